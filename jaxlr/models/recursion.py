"""A discrete-time model with any state, given by its step function."""

from collections.abc import Callable

from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.core.model import Model, Step, require_resolved, updated
from jaxlr.errors import InputError
from jaxlr.typing import PyTree, Real, State, Theta


class Recursion(Model):
    """A discrete-time model given by `step(theta, state, draw) -> (next state, dict of outputs)`.

    `initial` is a state, which may hold laws, or a function of (theta, draw) that gives one.
    A step that has an argument named `t` gets its index, from 0.

    Example:
        def walk(theta, x, draw):
            return x + draw("move", jaxlr.Normal(theta["drift"], 1)), {}

        model = jaxlr.Recursion(0.0, walk)
    """

    def __init__(self, initial: State, step: Callable[..., tuple[State, dict[str, PyTree]]]) -> None:
        super().__init__(initial)
        self._step = UserFunction(step, "step", "theta state draw", "t")

    def step(self, theta: Theta, state: State, t: Array, remaining: Real, draw: Draw) -> Step:
        result = self._step(theta, state, draw, t=t)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise InputError("step must return the next state and a dict of outputs, as in `return x, {}`.")
        require_resolved(state, after := updated(state, result[0], "step"), draw)
        return Step(after, result[1])
