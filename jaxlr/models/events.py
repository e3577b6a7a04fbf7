"""A continuous-time model given by its events, each with a rate or a clock. The states need not be listed."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import Law, Number, UserFunction, optional_function
from jaxlr.core.model import Occurrence, Step, require_resolved, updated
from jaxlr.errors import InputError, unknown
from jaxlr.models.gsmp.cause import clock_law
from jaxlr.models.gsmp.clocks import Timer
from jaxlr.models.gsmp.step import GSMP, Fired, Status
from jaxlr.tracing.operations import choose
from jaxlr.typing import Real, State, Theta, Truth


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """Something that can happen while `when(theta, state)` holds. It has a `rate` or a `clock`.

    Args:
        rate: a hazard rate, evaluated anew in every state. If it names an argument `t`, `max_rate` must bound it.
        clock: a law, drawn when the event becomes enabled, or has fired and is still enabled. The clock
            is discarded when the event is disabled.
        speed: how fast the clock runs down, or a factor on the rate. At 0 the clock is paused.
        then: `then(theta, state, draw)` gives the next state or, for a dict, the entries that change.
            Unless the state is a tuple, it may return a dict of values beside that, for `Sum` and `Mean`.
        resets: the names of other events. When this one fires, their clocks are discarded and drawn afresh.

    All but the last two are functions of (theta, state), or constants. `clock` and `then` may also name `t`.
    `clock` may also name `previous`, the state before the event that sets it, and `trigger`, that event, to compare
    with a name. At the start, `previous` is the initial state and `trigger` equals no name.

    Example:
        jaxlr.Event(clock=lambda theta, state, trigger: jaxlr.Weibull(2, jnp.where(trigger == "repair", 0.8, 1.0)))
    """

    rate: Number | None = None
    clock: Law | None = None
    then: Callable[..., State] | None = None
    when: Callable[..., Truth] | None = None
    speed: Number | None = None
    max_rate: Number | None = None
    resets: str | Sequence[str] = ()


class Events(GSMP):
    """A CTMC or, with clocks, a GSMP. Ties go to the event listed first, and with none enabled nothing changes.

    Args:
        initial: a state, which may hold laws, or a function of (theta, draw) that gives one.
        likelihood: how a clock enters the likelihood. With "set", by its density when it is set. With "censored",
            by its survival probability at the age that it reached, if it never runs out. By default the estimator
            chooses.
        common_successor: for IPA on a CTMC, a function of (theta, x, y, z). Given two successors y and z of the
            state x, it gives a state one jump from both. By default that is the state after both events.

    Example:
        birth = jaxlr.Event(rate=lambda theta, n: theta["rate"], then=lambda theta, n, draw: n + 1)
        model = jaxlr.Events(0, {"birth": birth})
    """

    def __init__(
        self,
        initial: State,
        events: Mapping[str, Event],
        *,
        likelihood: str | None = None,
        common_successor: Callable[..., State] | None = None,
    ) -> None:
        super().__init__(initial, likelihood, common_successor)
        if not (isinstance(events, Mapping) and events and all(isinstance(e, Event) for e in events.values())):
            raise InputError("events must be a dict from names to jaxlr.Event, with at least one entry.")
        self.event_names = tuple(events)
        reset_by = _resetting_events(events)
        self._rules = [_Rule(name, event, reset_by[name]) for name, event in events.items()]
        self.timers = [rule.timer for rule in self._rules]

    def status(self, theta: Theta, physical: State, draw: Draw) -> Status:
        enabled = [draw.condition(rule.when.number(theta, physical), rule.when.label) for rule in self._rules]
        if not any(rule.speed for rule in self._rules):
            return Status(enabled)
        return Status(
            enabled, [rule.speed_in(theta, physical, draw, on) for rule, on in zip(self._rules, enabled, strict=True)]
        )

    def fire(self, theta: Theta, physical: State, unit: Array, t: Array, draw: Draw) -> Fired:
        after, outputs = physical, {}
        for index, rule in enumerate(self._rules):
            fires = unit == index
            change = rule.then(theta, physical, draw.within(f"{rule.name}.", when=fires), t=t)
            if not isinstance(physical, tuple) and isinstance(change, tuple) and len(change) == 2:
                change, values = change
                if not isinstance(values, dict):
                    raise InputError(f"{rule.then.label} must give a state, or a state and a dict of values.")
                values = choose(fires, values, jax.tree.map(jnp.zeros_like, values))
                outputs |= {f"{rule.name}.{name}": value for name, value in values.items()}
            changed = updated(physical, change, rule.then.label)
            require_resolved(physical, changed, draw.within(when=fires))
            after = choose(fires, changed, after, unless=physical)
        return Fired(after, outputs)

    def occurrences(self, name: str, step: Step) -> list[Occurrence]:
        own = {key.removeprefix(f"{name}."): x for key, x in step.outputs.items() if key.startswith(f"{name}.")}
        return [(step.event == self.event_names.index(name), own)]


def _resetting_events(events: Mapping[str, Event]) -> dict[str, tuple[int, ...]]:
    """For each event, the indices of the other events that reset its clock."""
    found: dict[str, tuple[int, ...]] = dict.fromkeys(events, ())
    for index, (name, event) in enumerate(events.items()):
        targets, label = [event.resets] if isinstance(event.resets, str) else event.resets, f"The resets of {name!r}"
        if not (isinstance(targets, list | tuple | set) and all(isinstance(target, str) for target in targets)):
            raise InputError(f"{label} must be a list of the names of events.")
        for target in targets:
            if target not in events:
                raise InputError(f"{label}: {unknown('event', target, events)}")
            if events[target].clock is None:
                raise InputError(f"{label}: {target!r} has a rate, and so no clock to reset. Remove it from the list.")
            if target != name:
                found[target] += (index,)
    return found


class _Rule:
    """An `Event` with its functions checked and labelled."""

    def __init__(self, name: str, event: Event, reset_by: tuple[int, ...]) -> None:
        if (event.rate is None) == (event.clock is None):
            raise InputError(f"Event {name!r} needs exactly one of rate and clock.")
        self.name, of = name, f"of event {name!r}"
        self.when = UserFunction(True if event.when is None else event.when, f"the `when` {of}", "theta state")
        then = (lambda theta, state, draw: state) if event.then is None else event.then
        self.then = UserFunction(then, f"the `then` {of}", "theta state draw", "t")
        self.speed = optional_function(event.speed, f"the speed {of}", "theta state")
        rate = optional_function(event.rate, f"the rate {of}", "theta state", "t")
        if rate is not None and "t" in rate.extras and event.max_rate is None:
            raise InputError(f"{rate.label}: a rate that uses t needs max_rate, a bound on it. Add one.")
        if rate is None and event.max_rate is not None:
            raise InputError(f"Event {name!r} has a clock, so max_rate has no use. Remove it.")
        law = None if event.clock is None else clock_law(event.clock, f"the clock {of}")
        bound = optional_function(event.max_rate, f"the max_rate {of}", "theta state")
        cancellable = event.when is not None or bool(reset_by)
        self.timer = Timer(f"{name}.clock" if law else name, law, rate, bound, cancellable, reset_by)

    def speed_in(self, theta: Theta, state: State, draw: Draw, enabled: Array) -> Real:
        if self.speed is None:
            return 1.0
        speed = jnp.where(enabled, self.speed.number(theta, state).astype(float), 0)
        message = "a speed must be finite and not negative, but it is {}."
        draw.require((speed >= 0) & (speed < jnp.inf), message, speed, label=self.speed.label)
        return speed
