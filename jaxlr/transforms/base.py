"""A transform replaces a model by another that has the same expectations. A simulation has a tuple of them."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import Model, Step
from jaxlr.typing import PyTree, State, Theta

_Layer = TypeVar("_Layer")


class Rank(enum.IntEnum):
    """The order in which transforms wrap a model, from the innermost. A scheme's wrapper goes outside them all."""

    GSMP_IPA = enum.auto()
    CUT_OFF = enum.auto()
    CONVERSION = enum.auto()
    SOURCE = enum.auto()
    """Where the draws come from: observed data, an importance proposal, or a coupled pair of runs."""
    CTMC_IPA = enum.auto()
    LIKELIHOOD = enum.auto()
    """A change to the score alone. An importance weight keeps the likelihood of the draws."""


class Transform(abc.ABC):
    """Subclasses are frozen dataclasses, so that equal transforms share compiled code."""

    rank: ClassVar[Rank]

    @abc.abstractmethod
    def __call__(self, model: Model, horizon: Horizon) -> Model: ...


class Wrapped(NamedTuple):
    """The state of a `Wrapper`: that of the model inside it, and its own."""

    inner: State
    own: PyTree


class Wrapper(Model):
    """A model that runs another model, most often by intercepting its draws."""

    def __init__(self, inner: Model) -> None:
        self.inner = inner
        self.continuous, self.event_names, self.idles = inner.continuous, inner.event_names, inner.idles
        self.likelihood = inner.likelihood

    def visible(self, state: Wrapped) -> Any:
        return self.inner.visible(state.inner)

    def assigned(self, state: Wrapped) -> Any:
        return self.inner.assigned(state.inner)

    def close(self, theta: Theta, state: Wrapped, t: Array, draw: Draw) -> None:
        self.inner.close(theta, state.inner, t, draw)

    @property
    def countable(self) -> tuple[str, ...]:
        return self.inner.countable

    def occurrences(self, name: str, step: Step) -> list[tuple[Any, dict[str, Any]]]:
        return self.inner.occurrences(name, step)

    @property
    def settings(self) -> dict[str, PyTree]:
        return self.inner.settings

    @property
    def base(self) -> Model:
        return self.inner.base

    def base_state(self, state: Wrapped) -> Any:
        return self.inner.base_state(state.inner)

    def restarted(self, own: PyTree, draw: Draw) -> PyTree:
        """The wrapper's own state for the start of a regeneration cycle, which must not depend on the past."""
        return own


def layer_of(model: Model, state: State, kind: type[_Layer]) -> tuple[_Layer, State] | None:
    """Among models that wrap each other, the one of this kind and its state."""
    while not isinstance(model, kind) and isinstance(model, Wrapper):
        model, state = model.inner, state.inner
    return (model, state) if isinstance(model, kind) else None


def flattened(state: State) -> Array:
    """All the numbers of a state, as one vector."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x).astype(float) for x in jax.tree.leaves(state))])
