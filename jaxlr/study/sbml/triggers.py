"""SBML's events. Each fires, by a clock of length 0, when its trigger turns from false to true."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.distributions.continuous import Deterministic
from jaxlr.models.events import Event, Events
from jaxlr.models.gsmp.clocks import tie_width
from jaxlr.models.gsmp.step import Fired
from jaxlr.study.scope import labelled
from jaxlr.tracing.origins import place

Settle = Callable[[Any, Any, Draw], Any]
"""Checks a value, given the one that it replaces, and gives it as the state holds it."""


class Trigger(NamedTuple):
    """Its memory is in the state, under names that no expression can have.

    It is `waiting` if it came due but another event of the same instant fired first.
    """

    name: str
    condition: Any
    assignments: Mapping[str, tuple[Any, Settle]]
    was_true: bool
    """Before time 0."""
    persists: bool
    """Whether it still fires if the condition fails while it waits."""
    saves_values: bool
    """Whether it assigns the values of the moment that it came due."""
    has_rivals: bool = True
    """Whether anything else can happen at the same instant."""

    def memory(self) -> dict[str, Any]:
        memory: dict[str, Any] = {f"{self.name}:was": self.was_true, f"{self.name}:waiting": False}
        return memory | {f"{self.name}:={x}": 0.0 for x in self.assignments if self.saves_values and self.has_rivals}

    def event(self) -> Event:
        def then(theta: Any, state: Any, draw: Draw, t: Any) -> dict[str, Any]:
            values = self._values(theta, state, t)
            return {x: self.assignments[x][1](value, state[x], draw) for x, value in values.items()}

        def due(theta: Any, state: Any) -> Array:
            holds = self.condition(theta, state)
            return jnp.where(jnp.isnan(holds), jnp.nan, self._due(holds != 0, state))

        label = self.condition.label
        at_once = labelled(lambda theta, state: Deterministic(0.0), label)
        return Event(clock=at_once, when=labelled(due, label), then=labelled(then, label))

    def remembered(self, theta: Any, before: Any, t: Array, fired: Array, draw: Draw) -> dict[str, Any]:
        """The memory after a step from the state `before`."""
        holds = jnp.asarray(self.condition(theta, before) != 0)
        memory = {f"{self.name}:was": holds}
        if self.has_rivals:
            again = holds & ~before[f"{self.name}:was"] & before[f"{self.name}:waiting"]
            message = "other events of one instant triggered it twice before it fired. List it before them."
            draw.require(~again, message, label=self.condition.label)
            memory[f"{self.name}:waiting"] = self._due(holds, before) & ~fired
            for x, value in self._values(theta, before, t).items() if self.saves_values else ():
                memory[f"{self.name}:={x}"] = jnp.where(memory[f"{self.name}:waiting"], value, 0.0)
        return memory

    def _due(self, holds: Any, state: Any) -> Array:
        return (holds & ~state[f"{self.name}:was"]) | (state[f"{self.name}:waiting"] & (holds | self.persists))

    def _values(self, theta: Any, state: Any, t: Any) -> dict[str, Any]:
        values = {x: formula(theta, state, t) for x, (formula, _) in self.assignments.items()}
        if not (self.saves_values and self.has_rivals):
            return values
        return {x: jnp.where(state[f"{self.name}:waiting"], state[f"{self.name}:={x}"], values[x]) for x in values}


class Triggered(Events):
    """Events, and after them `triggers`, whose memories follow every step and are not shown."""

    def __init__(self, initial: Callable[..., Any], events: Mapping[str, Event], triggers: list[Trigger]) -> None:
        self._memory = {name: x for trigger in triggers for name, x in trigger.memory().items()}
        super().__init__(initial, {**events, **{trigger.name: trigger.event() for trigger in triggers}})
        self._triggers = triggers

    def start_physical(self, theta: Any, draw: Draw) -> Any:
        return super().start_physical(theta, draw) | {name: jnp.asarray(x) for name, x in self._memory.items()}

    def view(self, physical: Any) -> Any:
        return {name: x for name, x in physical.items() if name not in self._memory}

    def fire(self, theta: Any, physical: Any, unit: Array, t: Array, draw: Draw) -> Fired:
        fired, memory = super().fire(theta, physical, unit, t, draw), {}
        for trigger in self._triggers:
            own = unit == self.event_names.index(trigger.name)
            memory |= trigger.remembered(theta, physical, t, own, draw.within(when=unit >= 0))
        return fired._replace(
            physical=fired.physical | {name: jnp.where(unit >= 0, x, physical[name]) for name, x in memory.items()}
        )


def passings(moments: Mapping[str, tuple[Any, bool]]) -> tuple[Callable[[Any], dict[str, Any]], dict[str, Event]]:
    """The first values of the flags that say which moments have passed, and the clocks that set them."""

    def time_of(flag: str, theta: Any) -> Any:
        moment, strict = moments[flag]
        time = moment(theta, {})
        # Just beyond the width within which two times tie.
        return time + 10 * tie_width(jnp.asarray(time, float)) + 1e-30 if strict else time

    def flags_at(time: Any, theta: Any) -> dict[str, Any]:
        flags = {}
        for flag, (moment, _) in moments.items():
            with place(moment.label):
                flags[flag] = jnp.asarray(time_of(flag, theta) <= time)
        return flags

    def passing(flag: str) -> Event:
        clock = labelled(lambda theta, state: Deterministic(time_of(flag, theta)), moments[flag][0].label)
        return Event(
            clock=clock,
            when=lambda theta, state: ~state[flag],
            then=lambda theta, state, draw: {
                x: state[x] | on for x, on in flags_at(time_of(flag, theta), theta).items()
            },
        )

    return lambda theta: flags_at(0.0, theta), {flag: passing(flag) for flag in moments}
