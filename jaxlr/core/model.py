"""The step protocol: all that the engine knows of a model."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import KeyPath

from jaxlr.core.arguments import KeepsArguments
from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.core.parameters import leaf_name
from jaxlr.distributions.adapter import is_law
from jaxlr.errors import InputError, unknown
from jaxlr.typing import PyTree, Real, State, Theta, Truth

ENDED = -1
"""The event index of a step that the horizon's time cut short."""
IDLE = -2
"""The event index of a step in which only time passed, as when thinning rejects a point."""

Occurrence = tuple[Array | bool, dict[str, PyTree]]
"""How many times something happened in a step, and the values that it carries, such as a customer's wait."""


class Step(NamedTuple):
    """One step: the state is held for `duration`, and then becomes `state`."""

    state: State
    outputs: dict[str, PyTree]
    """Named values that measures may use."""
    duration: Array | float = 1
    event: Array | int = 0
    """The index of the event that ended the step, or ENDED or IDLE."""
    details: PyTree = None
    """Anything else that the model's `occurrences` needs."""
    measured: Truth = True
    """Whether the step's rewards count. They do not during a warm-up."""
    is_last: Array | bool = False
    """Whether the model itself ends the path here."""
    weight: Array | float = 1
    """In discrete time, a factor on the step's rewards. It is 1, and may carry a derivative."""


class Model(KeepsArguments, abc.ABC):
    """The base of all models. A subclass defines `step`, and may override how a path starts and what users see."""

    continuous: bool = False
    """Whether time is continuous. Otherwise each step lasts 1."""

    event_names: tuple[str, ...] = ()

    idles: bool = False
    """Whether a step can be IDLE, so that a path can have more steps than events."""

    likelihood: str | None = None
    """How unfinished clocks enter the likelihood: "set", "censored", or None to let the estimator choose."""

    repeats_are_events: bool = False
    """Whether a repeated state in an observed continuous-time path means that an event fired."""

    def __init__(self, initial: State) -> None:
        self._initial = UserFunction(initial, "initial", "theta draw")

    def start(self, theta: Theta, draw: Draw) -> State:
        """The initial state, with each law in it replaced by a draw from that law."""

        def drawn(path: KeyPath, leaf: PyTree) -> PyTree:
            return draw(leaf_name(path, "state"), leaf) if is_law(leaf) else leaf

        initial = self._initial(theta, draw)
        return jax.tree.map_with_path(drawn, initial, is_leaf=is_law)

    def visible(self, state: State) -> State:
        """The part of the state that measures, `until` and recorded paths see."""
        return state

    def assigned(self, state: State) -> State:
        """The part of the state that the user's functions set, which must be checked for NaN and overflow."""
        return self.visible(state)

    @abc.abstractmethod
    def step(self, theta: Theta, state: State, t: Array, remaining: Real, draw: Draw) -> Step:
        """Take one step from `state` at time `t`. It may last at most `remaining`."""

    def close(self, theta: Theta, state: State, t: Array, draw: Draw) -> None:
        """At the end of a path, censor the draws whose clocks are still running."""

    def resumed(self, state: State) -> tuple[State, Truth]:
        """After a step with `is_last`: the state to continue from, and whether the path was only paused."""
        return state, False

    @property
    def countable(self) -> tuple[str, ...]:
        """The names that `Count` and `Sum` accept. One step may count towards several of them."""
        return self.event_names

    def occurrences(self, name: str, step: Step) -> list[Occurrence]:
        """The occurrences in `step` of one of the `countable` names."""
        return [(step.event == self.event_names.index(name), {})]

    @property
    def settings(self) -> dict[str, PyTree]:
        """Example values of the run-time inputs in `draw.settings`, which can change without recompiling."""
        return {}

    @property
    def base(self) -> "Model":
        """The user's model: this one, or the one that it wraps."""
        return self

    def base_state(self, state: State) -> State:
        """The state of the `base` model."""
        return state

    def with_event_values(self) -> "Model":
        """A version of this model that tracks the values which its events carry, and so may be slower."""
        return self


def updated(state: State, change: State, label: str) -> State:
    """Apply `change`, which is a whole new state or, for a dict, only the entries that differ."""
    if isinstance(state, dict) and isinstance(change, dict):
        for name in change:
            if name not in state:
                raise InputError(f"{label}: {unknown('state variable', name, state)}")
        change = state | change
    before, after = jax.tree.structure(state), jax.tree.structure(change)
    if before != after:
        raise InputError(f"{label} must give a state shaped like the initial one, {before}, not {after}.")
    return change


def require_resolved(state: State, after: State, draw: Draw) -> None:
    """Require that float32 can resolve each change of state. A count stalls at 2²⁴, where adding 1 has no effect."""
    for (path, old), new in zip(jax.tree.leaves_with_path(state), jax.tree.leaves(after), strict=True):
        if new is not old and jnp.result_type(old) == jnp.float32 and jnp.shape(old) == jnp.shape(new):
            size, change = jnp.abs(old), jnp.abs(new - old)
            message = "it is {}, where float32 cannot hold a change so small, as of a count by 1. Use float64."
            is_lost = (size >= 2.0**24) & (size < jnp.inf) & (change <= size * 2.0**-23)
            draw.require(~is_lost, message, size.max(initial=0), label=f"state variable {leaf_name(path, 'state')!r}")
