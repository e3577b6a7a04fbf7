"""Processes on the states 0, 1, ..., n - 1, given by a matrix."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import Number, UserFunction, optional_function
from jaxlr.core.model import Model, Step
from jaxlr.distributions.discrete import Categorical
from jaxlr.distributions.weights import sums_to
from jaxlr.errors import InputError
from jaxlr.models.gsmp.clocks import Timer
from jaxlr.models.gsmp.step import GSMP, Fired, Order, Status
from jaxlr.typing import PyTree, Real, State, Theta

_Given = Real | Sequence[Sequence[Real]] | Callable[..., PyTree]


class _Matrix:
    """A square matrix that is given as numbers, or as a function of θ."""

    def __init__(self, given: _Given, label: str, extras: str = "") -> None:
        self.function = UserFunction(given, label, "theta", extras)

    def at(self, theta: Theta, t: Real = 0) -> Array:
        given = self.function(theta, t=jnp.asarray(t))
        try:
            matrix = jnp.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{self.function.label} must be a square array of numbers.") from None
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"{self.function.label} must be square, but has shape {matrix.shape}.")
        return matrix

    def require_rows(self, valid: Array, rule: str, matrix: Array, draw: Draw) -> None:
        row = jnp.argmin(valid)
        draw.require(valid, f"{rule}, but row {{}} is {{}}.", row, matrix[row], label=self.function.label)

    def require_probabilities(self, theta: Theta, draw: Draw) -> None:
        matrix = self.at(theta)
        self.require_rows((matrix >= 0).all(axis=1), "probabilities must not be negative", matrix, draw)
        self.require_rows(sums_to(matrix.sum(axis=1), 1, 1), "each row must sum to 1", matrix, draw)

    def as_state(self, state: State, theta: Theta, draw: Draw) -> Array:
        """Check that the initial `state` is one of the matrix's rows, and convert it to an integer."""
        if isinstance(state, list | tuple | dict) or jnp.ndim(state):
            raise InputError("initial must be one state. For a random start, give jaxlr.Categorical(p).")
        count = len(self.at(theta))
        valid = (state >= 0) & (state < count) & (state == jnp.floor(state))
        draw.require(valid, f"the states are 0 to {count - 1}, so it cannot be {{}}.", state, label="initial")
        return jnp.asarray(state).astype(int)

    def next_state(self, theta: Theta, state: Array, t: Real, draw: Draw) -> Array:
        return draw.within(label=f"a row of {self.function.label}")("next", Categorical(self.at(theta, t)[state]))


class DTMC(Model):
    """A discrete-time chain. `matrix` holds its transition probabilities, or is a function of θ that does.

    A function that has an argument named `t` gets the step's index, from 0.
    """

    def __init__(self, initial: State, matrix: _Given) -> None:
        super().__init__(initial)
        self._matrix = _Matrix(matrix, "the transition matrix", "t")

    def start(self, theta: Theta, draw: Draw) -> Array:
        self._matrix.require_probabilities(theta, draw)
        return self._matrix.as_state(super().start(theta, draw), theta, draw)

    def step(self, theta: Theta, state: State, t: Array, remaining: Real, draw: Draw) -> Step:
        return Step(self._matrix.next_state(theta, state, t, draw), {})


class _JumpProcess(GSMP):
    """A process whose one event is "jump"."""

    event_names = ("jump",)

    def event_of(self, physical: State, unit: Array) -> Array:
        return jnp.minimum(unit, 0)

    def order(self, theta: Theta, physical: State) -> Order:
        return Order(never_changes=True)


class CTMC(_JumpProcess):
    """A continuous-time chain. `generator` holds its rates, or is a function of θ that does.

    Each diagonal entry is minus the sum of the rest of its row, or else the whole diagonal is 0.
    If the function names an argument `t`, `max_rate` must bound the total rate out of a state: a number,
    or a function of (theta, state). There is one event, "jump". `common_successor` is as for `Events`; by
    default it is y + z - x, which suits a birth-death chain.
    """

    def __init__(
        self,
        initial: State,
        generator: _Given,
        *,
        max_rate: Number | None = None,
        common_successor: Callable[..., State] | None = None,
    ) -> None:
        super().__init__(initial, None, common_successor)
        self._matrix = _Matrix(generator, "the generator", "t")
        if bool(self._matrix.function.extras) != (max_rate is not None):
            raise InputError("A generator needs max_rate if it names an argument t, and only then.")

        def total_rate(theta: Theta, state: Array, t: Real) -> Array:
            return self.rates_from(theta, state, t).sum()

        rate = UserFunction(total_rate, "a row of the generator", "theta state", "t")
        bound = optional_function(max_rate, "max_rate", "theta state")
        self.timers = [Timer("jump", None, rate, bound)]

    def rates_from(self, theta: Theta, state: Array, t: Real | None) -> Array:
        """The generator's row for `state`, with 0 on the diagonal."""
        row = self._matrix.at(theta, 0.0 if t is None else t)[state]
        return jnp.where(jnp.arange(len(row)) == state, 0, row)

    def start_physical(self, theta: Theta, draw: Draw) -> Array:
        matrix = self._matrix.at(theta, 0.0)
        rates = jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
        valid = ((rates >= 0) & (rates < jnp.inf)).all(axis=1)
        self._matrix.require_rows(valid, "rates must be finite and not negative", matrix, draw)
        balanced = sums_to(matrix.sum(axis=1), 0, rates.sum(axis=1)) | (jnp.diag(matrix) == 0).all()
        self._matrix.require_rows(balanced, "each row must sum to 0", matrix, draw)
        return self._matrix.as_state(super().start_physical(theta, draw), theta, draw)

    def status(self, theta: Theta, physical: State, draw: Draw) -> Status:
        return Status([jnp.asarray(True)])

    def fire(self, theta: Theta, physical: State, unit: Array, t: Array, draw: Draw) -> Fired:
        row = self.rates_from(theta, physical, t)
        destination = draw.within(label="a row of the generator")("next", Categorical(row / row.sum()), when=unit >= 0)
        return Fired(jnp.where(unit >= 0, destination, physical), {})


class SemiMarkov(_JumpProcess):
    """A process that stays in a state for a time drawn from `holding`, and then jumps by `matrix`.

    `matrix` is as for `DTMC`. `holding` is a function of (theta, state) that gives a law, or a list with
    a law or such a function for each state; None there makes the state absorbing. There is one event,
    "jump". `likelihood` is as for `Events`.
    """

    repeats_are_events = True

    def __init__(self, initial: State, matrix: _Given, holding: PyTree, *, likelihood: str | None = None) -> None:
        super().__init__(initial, likelihood)
        self._matrix = _Matrix(matrix, "the jump matrix", "t")
        self._listed = len(holding) if isinstance(holding, Sequence) else None
        laws = {i: law for i, law in enumerate(holding) if law is not None} if self._listed else {None: holding}
        if not laws:
            raise InputError("holding must give a law for at least one state.")
        self._states = list(laws)
        names = ["holding" if state is None else f"holding[{state}]" for state in laws]
        self.timers = [
            Timer(n, UserFunction(law, n, "theta state", "t")) for n, law in zip(names, laws.values(), strict=True)
        ]

    def start_physical(self, theta: Theta, draw: Draw) -> Array:
        if self._listed not in (None, count := len(self._matrix.at(theta))):
            raise InputError(f"holding lists {self._listed} laws, but the jump matrix has {count} states.")
        self._matrix.require_probabilities(theta, draw)
        return self._matrix.as_state(super().start_physical(theta, draw), theta, draw)

    def status(self, theta: Theta, physical: State, draw: Draw) -> Status:
        return Status([jnp.asarray(True) if state is None else physical == state for state in self._states])

    def fire(self, theta: Theta, physical: State, unit: Array, t: Array, draw: Draw) -> Fired:
        destination = self._matrix.next_state(theta, physical, t, draw.within(when=unit >= 0))
        return Fired(jnp.where(unit >= 0, destination, physical), {})
