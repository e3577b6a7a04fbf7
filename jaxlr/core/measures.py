"""What is measured on each path."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlr.core.functions import UserFunction, one_number
from jaxlr.core.model import Model, Step
from jaxlr.errors import InputError, unknown

Quantity = str | Callable[..., Any] | float | None


class Measure:
    """One number per path, built from a reward that each step earns and a last look at the end."""

    name: str
    label: str | None = None
    accrues: bool = False
    """Whether the result builds up along the path, rather than being settled at its end."""

    def check(self, model: Model) -> None:
        """Raise if this cannot be measured on `model`."""

    def earn(self, model: Model, theta: Any, state: Any, t: Array, step: Step) -> tuple[Any, Any]:
        """The step's reward, and a level that helps to forecast later ones."""
        return 0.0, 0.0

    def so_far(self, earned: Array, t: Array, progress: Any) -> Any:
        """Roughly what the rewards up to now will add to the result."""
        return earned

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
        return earned


class _OfQuantity(Measure):
    def __init__(self, quantity: Quantity = None) -> None:
        kind = type(self).__name__
        self.name = quantity if isinstance(quantity, str) else kind.lower()
        self.label = getattr(quantity, "label", None)
        self._quantity = quantity
        extras = "t" if isinstance(self, Final) else "t outputs"
        self._function = UserFunction(quantity, f"{kind}'s function", "theta state", extras)

    def _read(self, theta: Any, state: Any, t: Array, outputs: dict[str, Any]) -> Array:
        label = self.label or f"{type(self).__name__}({'' if self._quantity is None else repr(self.name)})"
        if self._quantity is None:
            value = state
        elif isinstance(self._quantity, str):
            known = named_variables(state) | outputs
            if self._quantity not in known:
                raise InputError(f"{label}: {unknown('name', self._quantity, known)}")
            value = known[self._quantity]
        else:
            value = self._function.number(theta, state, t=t, outputs=outputs)
        return one_number(value, label).astype(float)


class Total(_OfQuantity):
    """The sum of a quantity over the steps or, in continuous time, its integral.

    The quantity is the name of a step's output or of a state variable, a function of (theta, state),
    or a number; by default it is the state itself. It is read before the step changes the state.
    """

    accrues = True

    def check(self, model: Model) -> None:
        if model.continuous and "t" in self._function.extras:
            raise InputError(
                f"{self._function.label}: t changes between jumps, so it cannot stand in a total or an "
                "average in continuous time. Use a final value, or a state variable that events set from t."
            )

    def earn(self, model: Model, theta: Any, state: Any, t: Array, step: Step) -> tuple[Any, Any]:
        rate = self._read(theta, state, t, step.outputs)
        return rate * step.duration, rate


class Average(Total):
    """A path's `Total` divided by its own duration, which in discrete time is its number of steps."""

    def so_far(self, earned: Array, t: Array, progress: Any) -> Any:
        return earned * (progress / jnp.where(t > 0, t, 1))

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
        return earned / t


class Final(_OfQuantity):
    """A quantity, as for `Total`, read from the state at the end of the path."""

    def earn(self, model: Model, theta: Any, state: Any, t: Array, step: Step) -> tuple[Any, Any]:
        return 0.0, self._read(theta, step.state, t + step.duration, {})

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
        return self._read(theta, state, t, {})


class Count(Measure):
    """How many times an event fires."""

    accrues = True

    def __init__(self, event: str) -> None:
        self.name = event

    def check(self, model: Model) -> None:
        if not model.event_names:
            raise InputError("A count needs a model with events. In discrete time, total a condition instead.")
        if self.name not in model.event_names:
            raise InputError(f"count: {unknown('event', self.name, model.event_names)}")

    def earn(self, model: Model, theta: Any, state: Any, t: Array, step: Step) -> tuple[Any, Any]:
        return (step.event == model.event_names.index(self.name)).astype(float), 0.0


class PathFunction(Measure):
    """Any `function(theta, path)` of one whole path, given as `Paths` without the leading axis.

    Paths are then held in memory, a chunk at a time.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = "path_function"
        self._function = UserFunction(function, "PathFunction's function", "theta path")

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
        return self._function.number(theta, path).astype(float)


def named_variables(state: Any) -> dict[str, Any]:
    """The parts of a state that have names."""
    if isinstance(state, dict):
        return dict(state)
    return state._asdict() if hasattr(state, "_asdict") else {"state": state}
