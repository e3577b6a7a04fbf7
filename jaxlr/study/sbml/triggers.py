"""SBML's events. Each fires, by a clock of length 0, when its trigger turns from false to true."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.distributions.continuous import Deterministic
from jaxlr.models.events import Event, Events
from jaxlr.models.gsmp.clocks import tie_width
from jaxlr.models.gsmp.step import Fired
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import Expression
from jaxlr.study.scope import Labelled, Values, environment, labelled
from jaxlr.tracing.origins import place
from jaxlr.typing import Real, State, Theta

Check = Callable[[Real, Real, Draw], Array]
"""Takes a variable's new and old values. Checks the new one, and returns it as the state holds it."""


class Trigger(NamedTuple):
    """An SBML event, and its memory in the state, under names that no expression can use.

    `name:was` is the condition's last value. `name:waiting` is true if it was triggered, but another event of the
    same instant fired first. `name:=x` is the value that it will then assign to x.
    """

    name: str
    condition: Labelled
    assignments: Mapping[str, tuple[Expression, Check]]
    was_true: bool
    """The condition's value before time 0."""
    persists: bool
    """Whether it still fires if the condition fails while it waits."""
    saves_values: bool
    """Whether it assigns the values computed when it was triggered, rather than when it fires."""
    may_tie: bool = True
    """Whether anything else can happen at the same instant."""

    def initial_memory(self) -> Values:
        memory: Values = {f"{self.name}:was": self.was_true, f"{self.name}:waiting": False}
        return memory | {f"{self.name}:={x}": 0.0 for x in self.assignments if self.saves_values and self.may_tie}

    def event(self) -> Event:
        def then(theta: Theta, state: State, draw: Draw, t: Real) -> Values:
            values = self._values(theta, state, t)
            return {x: self.assignments[x][1](value, state[x], draw) for x, value in values.items()}

        def due(theta: Theta, state: State) -> Array:
            holds = self.condition(theta, state)
            return jnp.where(jnp.isnan(holds), jnp.nan, self._due(holds != 0, state))

        label = self.condition.label
        at_once = labelled(lambda theta, state: Deterministic(0.0), label)
        return Event(clock=at_once, when=labelled(due, label), then=labelled(then, label))

    def next_memory(self, theta: Theta, before: State, t: Array, fired: Array, draw: Draw) -> Values:
        """The memory after a step from the state `before`."""
        holds = jnp.asarray(self.condition(theta, before) != 0)
        memory = {f"{self.name}:was": holds}
        if self.may_tie:
            again = holds & ~before[f"{self.name}:was"] & before[f"{self.name}:waiting"]
            message = "other events of one instant triggered it twice before it fired. List it before them."
            draw.require(~again, message, label=self.condition.label)
            memory[f"{self.name}:waiting"] = self._due(holds, before) & ~fired
            for x, value in self._values(theta, before, t).items() if self.saves_values else ():
                memory[f"{self.name}:={x}"] = jnp.where(memory[f"{self.name}:waiting"], value, 0.0)
        return memory

    def _due(self, holds: Array, state: State) -> Array:
        return (holds & ~state[f"{self.name}:was"]) | (state[f"{self.name}:waiting"] & (holds | self.persists))

    def _values(self, theta: Theta, state: State, t: Real) -> Values:
        """The values that the event assigns if it fires now."""
        known = environment(theta, state, t)
        values = {x: jnp.asarray(Evaluation(rule, known).number(), float) for x, (rule, _) in self.assignments.items()}
        if not (self.saves_values and self.may_tie):
            return values
        return {x: jnp.where(state[f"{self.name}:waiting"], state[f"{self.name}:={x}"], values[x]) for x in values}


class Triggered(Events):
    """Events with SBML triggers, whose memories are updated at every step and hidden from measures."""

    def __init__(self, initial: Callable[..., State], events: Mapping[str, Event], triggers: list[Trigger]) -> None:
        self._memory = {name: x for trigger in triggers for name, x in trigger.initial_memory().items()}
        super().__init__(initial, {**events, **{trigger.name: trigger.event() for trigger in triggers}})
        self._triggers = triggers

    def start_physical(self, theta: Theta, draw: Draw) -> State:
        return super().start_physical(theta, draw) | {name: jnp.asarray(x) for name, x in self._memory.items()}

    def view(self, physical: State) -> State:
        return {name: x for name, x in physical.items() if name not in self._memory}

    def fire(self, theta: Theta, physical: State, unit: Array, t: Array, draw: Draw) -> Fired:
        fired, memory = super().fire(theta, physical, unit, t, draw), {}
        for trigger in self._triggers:
            own = unit == self.event_names.index(trigger.name)
            memory |= trigger.next_memory(theta, physical, t, own, draw.within(when=unit >= 0))
        memory = {name: jnp.where(unit >= 0, x, physical[name]) for name, x in memory.items()}
        return fired._replace(physical=fired.physical | memory)


def time_flags(moments: Mapping[str, tuple[Labelled, bool]]) -> tuple[Callable[[Theta], Values], dict[str, Event]]:
    """Build the flags that say which fixed times have passed: their initial values, and the events that set them."""

    def time_of(flag: str, theta: Theta) -> Real:
        moment, strict = moments[flag]
        time = moment(theta, {})
        # A strict comparison turns true just late enough not to tie with the time itself.
        return time + 10 * tie_width(jnp.asarray(time, float)) + 1e-30 if strict else time

    def flags_at(time: Real, theta: Theta) -> Values:
        flags = {}
        for flag, (moment, _) in moments.items():
            with place(moment.label):
                flags[flag] = jnp.asarray(time_of(flag, theta) <= time)
        return flags

    def passing(flag: str) -> Event:
        def then(theta: Theta, state: State, draw: Draw) -> Values:
            return {x: state[x] | on for x, on in flags_at(time_of(flag, theta), theta).items()}

        clock = labelled(lambda theta, state: Deterministic(time_of(flag, theta)), moments[flag][0].label)
        return Event(clock=clock, when=lambda theta, state: ~state[flag], then=then)

    return lambda theta: flags_at(0.0, theta), {flag: passing(flag) for flag in moments}
