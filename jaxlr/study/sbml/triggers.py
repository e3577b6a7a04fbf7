"""SBML's events. Each fires, by a clock of length 0, when its trigger turns from false to true, or after its delay."""

import dataclasses
from collections.abc import Callable, Mapping
from types import MappingProxyType

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.distributions.continuous import Deterministic
from jaxlr.distributions.discrete import Categorical
from jaxlr.models.events import Event, Events
from jaxlr.models.gsmp.step import Fired
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import Expression
from jaxlr.study.sbml.moments import Moment
from jaxlr.study.sbml.scale import Scale, Store
from jaxlr.study.scope import Labelled, Values, environment, labelled
from jaxlr.tracing.operations import stop_gradient
from jaxlr.tracing.origins import place
from jaxlr.typing import Real, State, Theta

MOST_PENDING = 64
_TURN = ":turn"
"""The state's entry for which of the events with priorities fires next, or -1 if none of them is due."""


@dataclasses.dataclass(frozen=True)
class Trigger:
    """An SBML event, and its memory in the state, under names that no expression can use.

    `name:was` is the condition's last value. `name:waiting` is true if it was triggered, but another event of the
    same instant fired first. `name:=x` is the value that it will then assign to x.
    """

    name: str
    condition: Labelled
    assignments: Mapping[str, tuple[Expression, Store]]
    priority: Expression | None
    scale: Scale
    was_true: bool
    """The condition's value before time 0."""
    persists: bool
    """Whether it still fires if the condition fails while it waits."""
    saves_values: bool
    """Whether it assigns the values computed when it was triggered, rather than when it fires."""
    may_tie: bool = dataclasses.field(default=True, kw_only=True)
    """Whether anything else can happen at the same instant."""

    def initial_memory(self) -> Values:
        memory: Values = {f"{self.name}:was": self.was_true, f"{self.name}:waiting": False}
        return memory | {f"{self.name}:={x}": 0.0 for x in self.assignments if self.saves_values and self.may_tie}

    def event(self, turn: int | None) -> Event:
        """The event, which also waits for this `turn` if the model has priorities."""

        def when(theta: Theta, state: State) -> Array:
            due = self.is_due(theta, state) if turn is None else self.is_due(theta, state) & (state[_TURN] == turn)
            return jnp.where(jnp.isnan(self.condition(theta, self.scale.amounts(state))), jnp.nan, due)

        label = self.condition.label
        at_once = labelled(lambda theta, state: Deterministic(0.0), label)
        then = labelled(lambda theta, state, draw, t: self._fired(theta, state, draw, t), label)
        return Event(clock=at_once, when=labelled(when, label), then=then)

    def is_due(self, theta: Theta, state: State) -> Array:
        holds = self._holds(theta, state)
        return (holds & ~state[f"{self.name}:was"]) | (state[f"{self.name}:waiting"] & (holds | self.persists))

    def next_memory(self, theta: Theta, before: State, t: Array, fired: Array, draw: Draw) -> Values:
        """The memory after a step from the state `before`."""
        holds = self._holds(theta, before)
        memory = {f"{self.name}:was": holds}
        if self.may_tie:
            again = holds & ~before[f"{self.name}:was"] & before[f"{self.name}:waiting"]
            message = "other events of one instant triggered it twice before it fired. Give it a delay of 0."
            draw.require(~again, message, label=self.condition.label)
            memory[f"{self.name}:waiting"] = self.is_due(theta, before) & ~fired
            for x, value in self._values(theta, before, t).items() if self.saves_values else ():
                memory[f"{self.name}:={x}"] = jnp.where(memory[f"{self.name}:waiting"], value, 0.0)
        return memory

    def number(self, formula: Expression, theta: Theta, state: State, t: Real) -> Array:
        return jnp.asarray(Evaluation(formula, environment(theta, self.scale.amounts(state), t)).number(), float)

    def _holds(self, theta: Theta, state: State) -> Array:
        return jnp.asarray(self.condition(theta, self.scale.amounts(state)) != 0)

    def _fired(self, theta: Theta, state: State, draw: Draw, t: Real) -> Values:
        return {x: self.assignments[x][1](value, state[x], draw) for x, value in self._values(theta, state, t).items()}

    def _current_values(self, theta: Theta, state: State, t: Real) -> Values:
        return {x: self.number(formula, theta, state, t) for x, (formula, _) in self.assignments.items()}

    def _values(self, theta: Theta, state: State, t: Real) -> Values:
        """The values that the event assigns if it fires now."""
        values = self._current_values(theta, state, t)
        if not (self.saves_values and self.may_tie):
            return values
        return {x: jnp.where(state[f"{self.name}:waiting"], state[f"{self.name}:={x}"], values[x]) for x in values}


@dataclasses.dataclass(frozen=True)
class Delayed(Trigger):
    """An event with a delay. It may be triggered again before it fires, so its memory has a slot for each firing.

    `name:times` has their times, or infinity in a free slot. The earliest, or 0 if there is none, is `name.next`.
    That is a moment, whose flag is `name:passed`.
    """

    delay: Expression
    slots: int

    @property
    def moment(self) -> Moment:
        return Moment(labelled(lambda theta, state: state[f"{self.name}.next"], self.delay.label), False)

    def initial_memory(self) -> Values:
        memory = {f"{self.name}:was": self.was_true, f"{self.name}:times": [jnp.inf] * self.slots}
        return memory | {f"{self.name}:={x}": [0.0] * self.slots for x in self.assignments if self.saves_values}

    def is_due(self, theta: Theta, state: State) -> Array:
        return state[f"{self.name}:passed"] & (state[f"{self.name}:times"].min() < jnp.inf)

    def next_memory(self, theta: Theta, before: State, t: Array, fired: Array, draw: Draw) -> Values:
        return {}

    def scheduled(self, theta: Theta, state: State, t: Real, draw: Draw) -> Values:
        """The memory on reaching `state`. A trigger that turned true takes a slot, and one that failed may free all."""
        holds, times = self._holds(theta, state), state[f"{self.name}:times"]
        rises, delay = holds & ~state[f"{self.name}:was"], self.number(self.delay, theta, state, t)
        draw = draw.within(when=rises, label=self.delay.label)
        draw.require(delay >= 0, "a delay cannot be negative, but it is {}.", delay)
        message = f"more than {self.slots} firings were pending, which is the limit. Model the delay by reactions."
        draw.require(times.max() == jnp.inf, message)
        slot = rises & (jnp.arange(self.slots) == times.argmax())
        times = jnp.where(holds | self.persists, jnp.where(slot, t + delay, times), jnp.inf)
        memory = {f"{self.name}:was": holds, f"{self.name}:times": times}
        for x, value in self._current_values(theta, state, t).items() if self.saves_values else ():
            memory[f"{self.name}:={x}"] = jnp.where(slot, value, state[f"{self.name}:={x}"])
        memory[f"{self.name}.next"] = jnp.where(times.min() < jnp.inf, times.min(), 0)
        return memory | {f"{self.name}:passed": self.moment.has_passed(theta, memory, t)}

    def _earliest(self, state: State) -> Array:
        return jnp.arange(self.slots) == state[f"{self.name}:times"].argmin()

    def _fired(self, theta: Theta, state: State, draw: Draw, t: Real) -> Values:
        times = jnp.where(self._earliest(state), jnp.inf, state[f"{self.name}:times"])
        return super()._fired(theta, state, draw, t) | {f"{self.name}:times": times}

    def _values(self, theta: Theta, state: State, t: Real) -> Values:
        if not self.saves_values:
            return self._current_values(theta, state, t)
        return {x: jnp.where(self._earliest(state), state[f"{self.name}:={x}"], 0).sum() for x in self.assignments}


class Triggered(Events):
    """Events with SBML's triggers and `moving` moments. Measures see amounts in the file's units, and no memories."""

    def __init__(
        self,
        initial: Callable[..., State],
        events: Mapping[str, Event],
        triggers: list[Trigger],
        moving: Mapping[str, Moment] = MappingProxyType({}),
        counts: Mapping[str, float] = MappingProxyType({}),
    ) -> None:
        scale = Scale(None, dict(counts))
        self._triggers, self._moving, self._scale = triggers, moving, scale
        self._ranked = [x for x in triggers if x.priority]
        self._delayed = [x for x in triggers if isinstance(x, Delayed)]
        clocks = {flag: moment.moving_clock(flag, scale) for flag, moment in moving.items()}
        clocks |= {f"{x.name}.next": x.moment.moving_clock(f"{x.name}:passed", scale) for x in self._delayed}
        turns = {x.name: turn for turn, x in enumerate(self._ranked)}
        own = {x.name: x.event(turns.get(x.name, -1) if turns else None) for x in triggers}
        resets = tuple(clocks)
        super().__init__(
            initial, {k: dataclasses.replace(x, resets=resets) for k, x in {**events, **clocks, **own}.items()}
        )

    def start_physical(self, theta: Theta, draw: Draw) -> State:
        memory = {name: jnp.asarray(x) for trigger in self._triggers for name, x in trigger.initial_memory().items()}
        state = super().start_physical(theta, draw) | memory
        return state | self._on_reaching(theta, state, 0.0, draw)

    def view(self, physical: State) -> State:
        return self._scale.amounts({name: x for name, x in physical.items() if ":" not in name})

    def fire(self, theta: Theta, physical: State, unit: Array, t: Array, draw: Draw) -> Fired:
        fired, memory = super().fire(theta, physical, unit, t, draw), {}
        draw = draw.within(when=unit >= 0)
        for trigger in self._triggers:
            memory |= trigger.next_memory(theta, physical, t, unit == self.event_names.index(trigger.name), draw)
        memory |= self._on_reaching(theta, fired.physical | memory, t, draw)
        memory = {name: jnp.where(unit >= 0, x, physical[name]) for name, x in memory.items()}
        return fired._replace(physical=fired.physical | memory)

    def _on_reaching(self, theta: Theta, state: State, t: Real, draw: Draw) -> Values:
        """The entries that follow from a new state: moving moments' flags, then pending firings, then the turn."""
        found: Values = {}
        for flag, moment in self._moving.items():
            found[flag] = moment.has_passed(theta, self._scale.amounts(state | found), t)
        for trigger in self._delayed:
            with place(trigger.delay.label):
                found |= trigger.scheduled(theta, state | found, t, draw)
        return found | {_TURN: self._turn(theta, state | found, t, draw)} if self._ranked else found

    def _turn(self, theta: Theta, state: State, t: Real, draw: Draw) -> Array:
        """Choose the due event of the highest priority. SBML asks for a random choice among equals."""
        due = jnp.stack([x.is_due(theta, state) for x in self._ranked])
        priorities = jnp.stack([x.number(x.priority, theta, state, t) for x in self._ranked if x.priority])
        draw = draw.within(label="the priorities of the events")
        draw.require(~(due & jnp.isnan(stop_gradient(priorities))), "one of them is undefined (NaN).")
        with place("the priorities of the events"):
            first = due & (priorities == jnp.where(due, priorities, -jnp.inf).max())
        chosen = draw("events.turn", Categorical(first / jnp.maximum(first.sum(), 1)), when=due.any())
        return jnp.where(due.any(), chosen, -1).astype(jnp.int32)
