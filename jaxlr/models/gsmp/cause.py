"""What a clock's law may know of the transition that sets it: the state before, and the event (Glynn 1989, 4.7)."""

import inspect

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxlr.core.functions import UserFunction
from jaxlr.errors import InputError, unknown
from jaxlr.tracing.operations import choose
from jaxlr.typing import State

CAUSE_ARGUMENTS = "previous", "trigger"


class Cause(eqx.Module):
    """The latest transition. Before the first, `previous` is the initial state and `event` is negative."""

    previous: State
    event: Array
    event_names: tuple[str, ...] | None = eqx.field(static=True)
    """None accepts any name, for a law that is only inspected."""

    @classmethod
    def at_start(cls, state: State, event_names: tuple[str, ...] | None = None) -> "Cause":
        return cls(state, jnp.int32(-1), event_names)

    def after(self, previous: State, event: Array) -> "Cause":
        """The cause after a step from `previous`. A step with no event leaves it as it was."""
        return choose(event >= 0, Cause(previous, event.astype(jnp.int32), self.event_names), self)

    @property
    def arguments(self) -> dict[str, object]:
        return {"previous": self.previous, "trigger": _Trigger(self)}


class _Trigger:
    """A simulated event that can be compared with a name, as in `trigger == "repair"`."""

    def __init__(self, cause: Cause) -> None:
        self._event, self._names = cause.event, cause.event_names

    def __eq__(self, name: object) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        if self._names is None:
            return self._event == 0
        if not isinstance(name, str) or name not in self._names:
            raise InputError(f"A clock's trigger: {unknown('event', name, self._names)}")
        return self._event == self._names.index(name)

    def __ne__(self, name: object) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~self.__eq__(name)


def clock_law(law: object, label: str) -> UserFunction:
    """A user's law for a clock, which gets `previous` and `trigger` if it names them."""
    function = UserFunction(law, label, "theta state", " ".join(("t", *CAUSE_ARGUMENTS)))
    for name in set(function.extras).intersection(CAUSE_ARGUMENTS):
        # A default is how a lambda captures a loop's variable, which may well have one of these names.
        default = inspect.signature(law).parameters[name].default  # pyright: ignore[reportArgumentType]
        if default is not None and default is not inspect.Parameter.empty:
            function.extras.remove(name)
    return function
