"""The step of a generalised semi-Markov process, on which the continuous-time families build.

A family says which units are enabled and what firing one does. With no clocks this is the step of a CTMC.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw, DrawLimit, Named
from jaxlr.core.functions import UserFunction
from jaxlr.core.horizon import DEFAULT_MAX_STEPS
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.distributions.competing import CompetingRates, Jump
from jaxlr.distributions.continuous import Exponential
from jaxlr.distributions.discrete import Bernoulli
from jaxlr.errors import InputError, unknown
from jaxlr.models.gsmp import clocks
from jaxlr.models.gsmp.clocks import UNSET, ClockGroup, Clocks, LawTraits, NextClock, Timer
from jaxlr.tracing.operations import stop_gradient
from jaxlr.tracing.origins import place

JUMP = "jump"
"""The name of the draw that races the rates."""
LIKELIHOODS = ("censored", "set")
_MOST_AT_ONE_INSTANT = 10_000
# A rate on its bound would leave thinning no rejections, and the score infinite variance.
_THINNING_HEADROOM = 1.25
# Separate numbers run faster than an array, but many of them are slow to compile.
SEPARATE_RATES_UP_TO = 32


class Status(NamedTuple):
    """Per unit, as a list or an array. A unit of speed 0 keeps its clock."""

    enabled: Any
    speeds: Any = None


class Fired(NamedTuple):
    physical: Any
    outputs: dict[str, Any]
    details: Any = None


class GSMPState(eqx.Module):
    """A family's own state, its `physical`, with the clocks."""

    physical: Any
    clock_groups: tuple[ClockGroup, ...] = eqx.field(static=True)
    clocks: list[Clocks]
    next_clock: NextClock | None
    """Carried, or XLA would work it out for every consumer."""
    at_this_instant: Array | None
    rejections: Array | None


class Order(NamedTuple):
    """What a model's structure says of two events that change places."""

    matters: str | None = None
    """Why that changes what follows, if it is known to."""
    commutes: bool = False
    """Whether it is known not to. If neither is known, the paths are checked."""
    never_changes: bool = False
    """Whether only one event is ever under way."""


class GSMP(Model):
    continuous = True
    timers: list[Timer]
    exponentials_as_rates = False
    """Whether, if every law is exponential and ignores the state, they race as rates."""

    notes: Sequence[str] = ()
    """Warnings about what the model means."""
    common_successor: UserFunction | None = None
    """The user's K(x, y, z) for Glasserman's estimator."""

    def __init__(self, initial: Any, likelihood: str | None) -> None:
        super().__init__(initial)
        if likelihood not in (None, *LIKELIHOODS):
            raise InputError(unknown("likelihood", likelihood, LIKELIHOODS))
        self.likelihood = likelihood

    @property
    def idles(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return any(timer.max_rate for timer in self.timers)

    def start_physical(self, theta: Any, draw: Draw) -> Any:
        """The physical at the start."""
        return super().start(theta, draw)

    def sizes(self, physical: Any) -> list[int]:
        """How many units each timer has. Units are numbered through the timers, in order."""
        return [1] * len(self.timers)

    def view(self, physical: Any) -> Any:
        """What users' functions see of the physical."""
        return physical

    @abc.abstractmethod
    def status(self, theta: Any, physical: Any, draw: Draw) -> Status: ...

    @abc.abstractmethod
    def fire(self, theta: Any, physical: Any, unit: Array, t: Array, draw: Draw) -> Fired:
        """What happens when `unit` fires at time t. A negative unit must leave the physical as it is."""

    def event_of(self, physical: Any, unit: Array) -> Array:
        """The index in `event_names` of a unit's event. A negative unit stays as it is."""
        sizes = self.sizes(physical)
        if max(sizes) == 1:
            return unit
        return jnp.where(unit < 0, unit, (unit >= np.cumsum(sizes)).sum(dtype=jnp.int32))

    def draw_limits(self, physical: Any) -> Mapping[str, DrawLimit]:
        """By a timer's name, how many clocks of its kind one event can set, where that is known."""
        return {}

    def order(self, theta: Any, physical: Any) -> Order:
        return Order(never_changes=sum(self.sizes(physical)) == 1)

    def relevant_state(self, physical: Any) -> Any:
        """All of the physical that bears on what happens next, in a form that two like states share."""
        return physical

    def builtin_successor(self, x: Any, y: Any, z: Any) -> tuple[Any, Array] | None:
        """The family's own common successor of the cores y and z, which follow x, and whether it has one."""
        return None

    def visible(self, state: GSMPState) -> Any:
        return self.view(state.physical)

    def clock_traits(self, theta: Any, shown: Any) -> dict[int, LawTraits]:
        """The laws of the timers that need clocks, by their index."""
        clocked = [timer for timer in self.timers if timer.law]
        steady = bool(clocked) and clocks.are_steady(clocked, theta, shown)
        found = {index: timer.traits(theta, shown, steady) for index, timer in enumerate(self.timers) if timer.law}
        markov = all(survey.family is Exponential and survey.state_independent for survey in found.values())
        return {} if self.exponentials_as_rates and markov else found

    def start(self, theta: Any, draw: Draw) -> GSMPState:
        # With plain numbers, a choice between laws would be settled once and for all.
        physical = jax.tree.map(
            lambda x: jnp.asarray(x) if isinstance(x, np.generic) else x, self.start_physical(theta, draw)
        )
        surveys = self.clock_traits(theta, self.view(physical))
        for index, survey in surveys.items() if self.exponentials_as_rates else ():
            if survey.family is Exponential and not survey.state_independent and (law := self.timers[index].law):
                draw.record.notes.append(
                    f"{law.label} is read once, when its clock is set, and does not follow the state or the time "
                    "after that. For a rate that does, write the model as events with rates."
                )
        draw.record.notes += [*self.notes, *clocks.likely_slips(self.timers, surveys)]
        groups = clocks.group_clocks(self.timers, self.sizes(physical), surveys)
        zero = jnp.zeros((), jnp.int32)
        rejections = zero if self.idles else None
        readings, next_clock = self._set_clocks(theta, physical, groups, [None] * len(groups), jnp.zeros(()), draw)
        return GSMPState(physical, groups, readings, next_clock, zero if groups else None, rejections)

    def step(self, theta: Any, state: GSMPState, t: Array, remaining: Any, draw: Draw) -> Step:
        status = self.status(theta, state.physical, draw)
        stay, unit = self._next_event(theta, state, status, t, remaining, draw)
        require_an_end(stay, draw)
        physical, outputs, details = self.fire(theta, state.physical, unit, t + stay, draw)
        event = self.event_of(state.physical, unit)

        run_down = []
        for group, reading in zip(state.clock_groups, state.clocks, strict=True):
            used = stay if status.speeds is None else stay * group.take(status.speeds)
            left = jnp.where(reading.running, not_below_zero(reading.left - used), UNSET)
            run_down.append(reading._replace(left=jnp.where(group.positions == unit, UNSET, left)))
        readings, next_clock = self._set_clocks(theta, physical, state.clock_groups, run_down, t + stay, draw)
        clocks.ration(state.clock_groups, self.draw_limits(physical), draw)
        stalls = self._count_stalls(state, stop_gradient(t + stay) == stop_gradient(t), event, draw)
        return Step(
            GSMPState(physical, state.clock_groups, readings, next_clock, *stalls), outputs, stay, event, details
        )

    def close(self, theta: Any, state: GSMPState, t: Array, draw: Draw) -> None:
        for group, reading in zip(state.clock_groups, state.clocks, strict=True):
            clocks.cut_short(group, reading, True, group.law(theta, self.view(state.physical), t), draw)

    def rates(self, theta: Any, state: GSMPState, status: Status, t: Any, draw: Draw) -> tuple[Any, tuple[str, ...]]:
        """Each unit's rate at time t, or its bound if t is None; 0 for a clock. And what to call each."""
        shown, rates, labels = self.view(state.physical), [], []
        sizes = self.sizes(state.physical)
        for timer, first, size in zip(self.timers, np.cumsum([0, *sizes]), sizes, strict=False):
            source = (timer.max_rate if t is None else None) or timer.rate or timer.law
            assert source is not None
            labels += [source.label] * size
            if timer.law and state.clock_groups:
                rates += [0.0] * size
                continue
            if timer.law:
                rate, enabled = timer.law_at(theta, shown, 0.0).hazard, True  # pyright: ignore
            else:
                rate, enabled = source.number(theta, shown, t=t).astype(float), status.enabled[first]
            message = (
                "a rate must be finite and not negative, but it is {}. Correct it, or disable the event there. "
                "A nan can come from an index out of range."
            )
            draw.within(when=enabled).require((rate >= 0) & (rate < jnp.inf), message, rate, label=source.label)
            if source is timer.max_rate:
                # The bound is held fixed, except that one of 0 must still be seen to move.
                held = stop_gradient(rate)
                rate = _THINNING_HEADROOM * jnp.where(held == 0, rate, held)
            rates += [rate] * size

        if len(rates) > SEPARATE_RATES_UP_TO and not isinstance(status.enabled, Sequence):
            speeds = 1 if status.speeds is None else status.speeds
            return jnp.where(status.enabled, jnp.stack(rates) * speeds, 0), ()
        if status.speeds is not None:
            rates = [rate * status.speeds[unit] for unit, rate in enumerate(rates)]
        return [jnp.where(status.enabled[unit], rate, 0.0) for unit, rate in enumerate(rates)], tuple(labels)

    def _next_event(self, theta: Any, state: GSMPState, status: Status, t: Array, remaining: Any, draw: Draw) -> Jump:
        limit, at_limit = remaining, jnp.int32(ENDED)
        if state.next_clock is not None:
            wait, unit, rounding = state.next_clock
            in_time = stop_gradient(wait) <= stop_gradient(remaining) + (0 if rounding is None else rounding)
            limit, at_limit = (
                jnp.where(stop_gradient(wait - remaining) <= 0, wait, remaining),
                jnp.where(in_time, unit, ENDED),
            )
            if all(timer.law for timer in self.timers):
                return Jump(limit, at_limit)
        rates, labels = self.rates(theta, state, status, None, draw)
        stay, unit = draw.within(label="the rates")(JUMP, CompetingRates(rates, limit, labels))
        for index, timer in enumerate(self.timers):
            if timer.max_rate:
                tried = draw.within(when=status.enabled[index] & (stop_gradient(stay) < jnp.inf))
                kept = _thinned(timer, theta, self.view(state.physical), t + stay, unit == index, tried)
                unit = jnp.where((unit == index) & ~kept, IDLE, unit)
        return Jump(stay, unit if state.next_clock is None else jnp.where(unit == ENDED, at_limit, unit))

    def _set_clocks(
        self,
        theta: Any,
        physical: Any,
        groups: tuple[ClockGroup, ...],
        old: Sequence[Clocks | None],
        t: Array,
        draw: Draw,
    ) -> tuple[list[Clocks], NextClock | None]:
        if not groups:
            return [], None
        status, shown, censor = self.status(theta, physical, draw), self.view(physical), self.likelihood != "set"
        readings = [
            clocks.renewed(group, reading, group.take(status.enabled), theta, shown, t, draw, censor)
            for group, reading in zip(groups, old, strict=True)
        ]
        with place("the race of the clocks"):
            return readings, clocks.soonest(groups, readings, status.speeds, t, draw)

    def _count_stalls(self, state: GSMPState, at_once: Array, event: Array, draw: Draw) -> tuple[Any, Any]:
        instant, rejections = state.at_this_instant, state.rejections
        if instant is not None:
            instant = jnp.where(at_once, instant + 1, 0)
            message = (
                f"{_MOST_AT_ONE_INSTANT:,} events fired at one instant, the last of them {{}}. "
                "Give a clock in that cycle a positive length, or a condition that ends the cycle."
            )
            draw.require(instant < _MOST_AT_ONE_INSTANT, message, Named(event, self.event_names), label="the clocks")
        if rejections is not None:
            rejections = jnp.where(event == IDLE, rejections + 1, 0)
            message = "the rates have stayed so far below it that the path may never end. Lower it, or add a time."
            draw.require(rejections < DEFAULT_MAX_STEPS, message, label="max_rate")
        return instant, rejections


def _thinned(timer: Timer, theta: Any, state: Any, t: Array, proposed: Array, draw: Draw) -> Array:
    """Whether a point proposed at the bound is kept. The rejected ones count in the likelihood too."""
    assert timer.rate is not None and timer.max_rate is not None
    rate, bound = timer.rate.number(theta, state, t=t), stop_gradient(timer.max_rate.number(theta, state))
    draw = draw.within(label=timer.rate.label)
    message = "a rate must lie between 0 and its max_rate, {}, but it is {} at t = {}. Correct one of them."
    draw.require((rate >= 0) & (rate <= bound * (1 + 1e-6)), message, bound, rate, t)
    chance = rate / (_THINNING_HEADROOM * jnp.where(bound > 0, bound, 1))
    return draw(f"{timer.name}.kept", Bernoulli(chance), when=proposed | (bound == 0)) == 1


def not_below_zero(x: Array) -> Array:
    """x, less any rounding below 0. Unlike a maximum, it has no kink."""
    return x - jnp.minimum(stop_gradient(x), 0)


def as_successor_rule(given: Any) -> UserFunction | None:
    return None if given is None else UserFunction(given, "common_successor", "theta x y z")


def require_an_end(stay: Array, draw: Draw) -> None:
    message = "no event can fire, so the path can never end. Add a time, or an until that holds in this state."
    draw.require(stay < jnp.inf, message, label="the horizon")


def first_of(among: Array, *keys: Any) -> Array:
    """A mask of the one entry `among` some with the least keys, or else the first. Empty if they are."""
    for key in (*keys, np.arange(among.shape[0], dtype=np.int32)):
        key = jnp.asarray(key)
        most = jnp.iinfo(key.dtype).max if jnp.issubdtype(key.dtype, jnp.integer) else jnp.inf
        among &= key == jnp.where(among, key, most).min()
    return among
