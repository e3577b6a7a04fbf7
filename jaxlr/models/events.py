"""Continuous time, from events and their rates, with no list of states."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.core.model import Model, Step, choose, updated
from jaxlr.distributions.race import Jump, Race
from jaxlr.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """Something that happens at `rate(theta, state)` while `when(theta, state)` holds.

    `then(theta, state, draw)` gives the next state or, for a dict, the entries that change. If it has an
    argument named `t` it gets the time of firing.
    """

    rate: Callable[..., Any] | float
    then: Callable[..., Any] | None = None
    when: Callable[..., Any] | None = None


class Events(Model):
    """A continuous-time chain driven by named events. With none enabled, the state stays as it is.

    `initial` is a state, which may hold laws, or a function of (theta, draw) that gives one.
    """

    continuous = True

    def __init__(self, initial: Any, events: Mapping[str, Event]) -> None:
        super().__init__(initial)
        if not (isinstance(events, Mapping) and events and all(isinstance(e, Event) for e in events.values())):
            raise InputError("events must be a dict from names to jaxlr.Event, with at least one entry.")
        self.event_names = tuple(events)
        self._rules = [_Rule(name, event) for name, event in events.items()]

    def step(self, theta: Any, state: Any, t: Array, remaining: Any, draw: Draw) -> Step:
        rates = [rule.rate_in(theta, state, draw) for rule in self._rules]
        stay, winner = race(rates, remaining, draw, tuple(rule.rate.label for rule in self._rules))
        after = state
        for index, rule in enumerate(self._rules):
            fires = winner == index
            change = rule.then(theta, state, draw.within(f"{rule.name}.", when=fires), t=t + stay)
            after = choose(fires, updated(state, change, rule.then.label), after, unless=state)
        return Step(after, {}, stay, winner)


class _Rule:
    def __init__(self, name: str, event: Event) -> None:
        self.name = name
        self.rate = UserFunction(event.rate, f"the rate of event {name!r}", "theta state")
        when = True if event.when is None else event.when
        self.when = UserFunction(when, f"`when` of event {name!r}", "theta state")
        then = (lambda theta, state, draw: state) if event.then is None else event.then
        self.then = UserFunction(then, f"`then` of event {name!r}", "theta state draw", "t")

    def rate_in(self, theta: Any, state: Any, draw: Draw) -> Array:
        enabled = draw.condition(self.when.number(theta, state), self.when.label)
        rate = jnp.where(enabled, self.rate.number(theta, state).astype(float), 0.0)
        message = "a rate must be finite and not negative, but it is {}. Correct it, or disable the event with when."
        draw.require((rate >= 0) & (rate < jnp.inf), message, rate, label=self.rate.label)
        return rate


def race(rates: Any, remaining: Any, draw: Draw, labels: tuple[str, ...] = ()) -> Jump:
    """How long the state lasts, and which of `rates` ends it."""
    jump = draw("jump", Race(rates, remaining, labels))
    message = "no event can fire, so the path can never end. Add a time, or an until that holds in this state."
    draw.require(jump.stay < jnp.inf, message, label="the horizon")
    return jump
