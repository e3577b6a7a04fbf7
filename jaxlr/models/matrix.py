"""Chains on the states 0, 1, ..., n - 1, given by a matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.core.model import Model, Step
from jaxlr.distributions.discrete import Categorical
from jaxlr.distributions.weights import sums_to
from jaxlr.errors import InputError
from jaxlr.models.events import race


class _MatrixChain(Model):
    def __init__(self, matrix: UserFunction, initial: Any) -> None:
        super().__init__(initial)
        self._matrix = matrix

    def _at(self, theta: Any, t: Any) -> Array:
        given = self._matrix(theta, t=t)
        try:
            matrix = jnp.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{self._matrix.label} must be a square array of numbers.") from None
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"{self._matrix.label} must be square, but has shape {matrix.shape}.")
        return matrix

    def _require_rows(self, valid: Array, rule: str, matrix: Array, draw: Draw) -> None:
        row = jnp.argmin(valid)
        draw.require(valid, f"{rule}, but row {{}} is {{}}.", row, matrix[row], label=self._matrix.label)

    def start(self, theta: Any, draw: Draw) -> Array:
        state = super().start(theta, draw)
        if isinstance(state, list | tuple | dict) or jnp.ndim(state):
            raise InputError("initial must be one state. For a random start, give jaxlr.Categorical(p).")
        count = len(self._at(theta, jnp.zeros((), int)))
        valid = (state >= 0) & (state < count) & (state == jnp.floor(state))
        draw.require(valid, f"the states are 0 to {count - 1}, so it cannot be {{}}.", state, label="initial")
        return jnp.asarray(state).astype(int)


class DTMC(_MatrixChain):
    """A discrete-time chain. `matrix` holds its transition probabilities, or is a function of θ that does.

    A function that has an argument named `t` gets the step's index, from 0.
    """

    def __init__(self, initial: Any, matrix: Any) -> None:
        super().__init__(UserFunction(matrix, "the transition matrix", "theta", "t"), initial)

    def start(self, theta: Any, draw: Draw) -> Array:
        matrix = self._at(theta, jnp.zeros((), int))
        self._require_rows((matrix >= 0).all(axis=1), "probabilities must not be negative", matrix, draw)
        self._require_rows(sums_to(matrix.sum(axis=1), 1, 1), "each row must sum to 1", matrix, draw)
        return super().start(theta, draw)

    def step(self, theta: Any, state: Any, t: Array, remaining: Any, draw: Draw) -> Step:
        row = self._at(theta, t)[state]
        return Step(draw.within(label="a row of the transition matrix")("next", Categorical(row)), {})


class CTMC(_MatrixChain):
    """A continuous-time chain. `generator` holds its rates, or is a function of θ that does.

    Each diagonal entry is minus the sum of the rest of its row, or else the whole diagonal is 0.
    There is one event, "jump".
    """

    continuous = True
    event_names = ("jump",)

    def __init__(self, initial: Any, generator: Any) -> None:
        super().__init__(UserFunction(generator, "the generator", "theta"), initial)

    def start(self, theta: Any, draw: Draw) -> Array:
        matrix = self._at(theta, None)
        rates = jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
        valid = ((rates >= 0) & (rates < jnp.inf)).all(axis=1)
        self._require_rows(valid, "rates must be finite and not negative", matrix, draw)
        balanced = sums_to(matrix.sum(axis=1), 0, rates.sum(axis=1)) | (jnp.diag(matrix) == 0).all()
        self._require_rows(balanced, "each row must sum to 0", matrix, draw)
        return super().start(theta, draw)

    def step(self, theta: Any, state: Any, t: Array, remaining: Any, draw: Draw) -> Step:
        row = self._at(theta, None)[state]
        rates = jnp.where(jnp.arange(len(row)) == state, 0, row)
        stay, winner = race(rates, remaining, draw.within(label="a row of the generator"))
        return Step(jnp.where(winner >= 0, winner, state), {}, stay, jnp.minimum(winner, 0))
