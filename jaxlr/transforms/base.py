"""Wrappers."""

from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.model import Model, Step

_Layer = TypeVar("_Layer")


class Wrapped(NamedTuple):
    inner: Any
    own: Any


class Wrapper(Model):
    """A model that runs another in a way of its own. Its state is `Wrapped`."""

    def __init__(self, inner: Model) -> None:
        self.inner = inner
        self.continuous, self.event_names, self.idles = inner.continuous, inner.event_names, inner.idles
        self.likelihood = inner.likelihood

    def visible(self, state: Wrapped) -> Any:
        return self.inner.visible(state.inner)

    def assigned(self, state: Wrapped) -> Any:
        return self.inner.assigned(state.inner)

    def close(self, theta: Any, state: Wrapped, t: Array, draw: Draw) -> None:
        self.inner.close(theta, state.inner, t, draw)

    @property
    def countable(self) -> tuple[str, ...]:
        return self.inner.countable

    def occurrences(self, name: str, step: Step) -> list[tuple[Any, dict[str, Any]]]:
        return self.inner.occurrences(name, step)

    @property
    def settings(self) -> dict[str, Any]:
        return self.inner.settings

    @property
    def base(self) -> Model:
        return self.inner.base

    def base_state(self, state: Wrapped) -> Any:
        return self.inner.base_state(state.inner)


def layer_of(model: Model, kind: type[_Layer]) -> _Layer | None:
    """The model of this kind among those that wrap each other."""
    while not isinstance(model, kind) and isinstance(model, Wrapper):
        model = model.inner
    return model if isinstance(model, kind) else None
