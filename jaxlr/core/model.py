"""The step protocol: all that the engine knows of a model."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.arguments import KeepsArguments
from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.core.parameters import leaf_name
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError, unknown

ENDED = -1
"""In place of an event: the horizon's time came first."""
IDLE = -2
"""In place of an event: time passed and the path goes on, as when thinning rejects a point."""


class Step(NamedTuple):
    """One step: the state is held for `duration`, and then becomes `state`."""

    state: Any
    outputs: dict[str, Any]
    """Named values that measures may use."""
    duration: Any = 1
    event: Any = 0
    """The index of the event that ended the step, or ENDED or IDLE."""
    details: Any = None
    """Whatever the model's own `occurrences` needs."""
    measured: Any = True
    """Whether what the step earns counts, as it does not in a warm-up."""
    is_last: Any = False
    """Whether the model itself ends the path here."""


class Model(KeepsArguments, abc.ABC):
    """A model family: how a path starts, and how it takes one step."""

    continuous: bool = False
    """Whether steps have durations of their own."""

    event_names: tuple[str, ...] = ()

    idles: bool = False
    """Whether a step can be IDLE, so that a path can take more of them than it has events."""

    likelihood: str | None = None
    """How clocks that do not run out count: "set", "censored", or None to let the estimator choose."""

    repeats_are_events: bool = False
    """Whether, in continuous time, an observed state that repeats means that an event fired."""

    def __init__(self, initial: Any) -> None:
        self._initial = UserFunction(initial, "initial", "theta draw")

    def start(self, theta: Any, draw: Draw) -> Any:
        """The first state. Any law in it is drawn from."""

        def settle(path: Any, leaf: Any) -> Any:
            return draw(leaf_name(path, "state"), leaf) if isinstance(leaf, Distribution) else leaf

        initial = self._initial(theta, draw)
        return jax.tree.map_with_path(settle, initial, is_leaf=lambda x: isinstance(x, Distribution))

    def visible(self, state: Any) -> Any:
        """The part of the state that measures, `until` and recorded paths see."""
        return state

    def assigned(self, state: Any) -> Any:
        """The part of the state that the user's functions set, which must be checked for NaN and overflow."""
        return self.visible(state)

    @abc.abstractmethod
    def step(self, theta: Any, state: Any, t: Array, remaining: Any, draw: Draw) -> Step:
        """The step from `state` at time `t`. It may last at most `remaining`."""

    def close(self, theta: Any, state: Any, t: Array, draw: Draw) -> None:
        """Censor the draws that the end of the path leaves unfinished."""

    def resumed(self, state: Any) -> tuple[Any, Any]:
        """For a path that the model itself has ended: the state to go on from, and whether that was only a pause."""
        return state, False

    @property
    def countable(self) -> tuple[str, ...]:
        """The names of what can be counted. One step may be several of them."""
        return self.event_names

    def occurrences(self, name: str, step: Step) -> list[tuple[Any, dict[str, Any]]]:
        """How many times a countable thing happened in a step, each with the values that it carries."""
        return [(step.event == self.event_names.index(name), {})]

    @property
    def settings(self) -> dict[str, Any]:
        """Examples of the arrays that it reads from `draw.settings`. They can change with no new compiling."""
        return {}

    @property
    def base(self) -> "Model":
        """The user's model, if this one wraps it."""
        return self

    def base_state(self, state: Any) -> Any:
        return state

    def with_event_values(self) -> "Model":
        """This model, keeping track of the values that its events carry even if that costs time."""
        return self


def updated(state: Any, change: Any, label: str) -> Any:
    """The state after `change`: a whole new state or, for a dict, just the entries that differ."""
    if isinstance(state, dict) and isinstance(change, dict):
        for name in change:
            if name not in state:
                raise InputError(f"{label}: {unknown('state variable', name, state)}")
        change = state | change
    before, after = jax.tree.structure(state), jax.tree.structure(change)
    if before != after:
        raise InputError(f"{label} must give a state shaped like the initial one, {before}, not {after}.")
    return change


def require_resolved(state: Any, after: Any, draw: Draw) -> None:
    """In float32 a count stalls at 2²⁴, as adding 1 to it then changes nothing."""
    for (path, old), new in zip(jax.tree.leaves_with_path(state), jax.tree.leaves(after), strict=True):
        if new is not old and jnp.result_type(old) == jnp.float32 and jnp.shape(old) == jnp.shape(new):
            size, change = jnp.abs(old), jnp.abs(new - old)
            message = "it is {}, where float32 cannot hold a change so small, as of a count by 1. Use float64."
            is_lost = (size >= 2.0**24) & (size < jnp.inf) & (change <= size * 2.0**-23)
            draw.require(~is_lost, message, size.max(initial=0), label=f"state variable {leaf_name(path, 'state')!r}")
