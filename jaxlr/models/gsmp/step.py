"""One step of a generalised semi-Markov process (GSMP): find the next event, fire it, and reset the clocks.

The state is a *physical state*, such as the lengths of queues, and the clocks. A `Timer` is a type of event, such as
a service at one station. A *unit* is one source of that event, such as one of the station's servers, and has its own
clock or rate. With rates alone, this is the step of a CTMC.
"""

import abc
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw, DrawLimit, Named
from jaxlr.core.functions import optional_function
from jaxlr.core.horizon import DEFAULT_MAX_STEPS
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.distributions.competing import CompetingRates, Jump
from jaxlr.distributions.continuous import Exponential
from jaxlr.distributions.discrete import Bernoulli, Poisson
from jaxlr.errors import InputError, unknown
from jaxlr.models.gsmp import clocks
from jaxlr.models.gsmp.cause import Cause
from jaxlr.models.gsmp.clocks import UNSET, ClockGroup, Clocks, LawTraits, Moment, NextClock, Timer
from jaxlr.tracing.operations import stop_gradient
from jaxlr.tracing.origins import place
from jaxlr.typing import PyTree, Real, State, Theta

JUMP = "jump"
"""The name of the draw that gives the holding time and the next event among those with rates."""
KEPT = ".kept"
"""The suffix of the name of the draw by which thinning keeps or rejects a point."""
LIKELIHOODS = ("censored", "set")
_MOST_AT_ONE_INSTANT = 10_000
# If a rate could reach its bound, thinning would never reject there, and the score would have infinite variance.
_THINNING_HEADROOM = 1.25
# Separate numbers run faster than an array, but many of them are slow to compile.
SEPARATE_RATES_UP_TO = 32

_Groups = tuple[ClockGroup, ...]


class Status(NamedTuple):
    """Whether each unit is enabled, and its speed, as lists or arrays. At speed 0 a clock is paused."""

    enabled: PyTree
    speeds: PyTree = None


class Fired(NamedTuple):
    """The result of an event: the new physical state, and the `outputs` and `details` of its `Step`."""

    physical: State
    outputs: dict[str, PyTree]
    details: PyTree = None


class GSMPState(eqx.Module):
    """The physical state, and the readings of each group of clocks."""

    physical: State
    clock_groups: _Groups = eqx.field(static=True)
    clocks: list[Clocks]
    next_clock: NextClock | None
    """Stored in the state, since XLA would otherwise recompute it for each use."""
    at_this_instant: Array | None
    rejections: Array | None
    """These two count consecutive events at one instant, and points rejected by thinning, to catch endless loops."""
    cause: Cause | None = None
    """Kept only if a clock's law sees it."""


class Order(NamedTuple):
    """What a model's structure tells about swapping the order of two events, which decides whether IPA is valid."""

    matters: str | None = None
    """The reason why the order matters, if it is known to."""
    commutes: bool = False
    """Whether Glasserman's commuting condition is known to hold. If neither is known, each path is checked."""
    never_changes: bool = False
    """Whether at most one event is ever enabled."""


class GSMP(Model):
    """The base of continuous-time models. A subclass sets `timers`, and defines `status` and `fire`."""

    continuous = True
    timers: list[Timer]
    exponentials_as_rates = False
    """Whether to simulate a CTMC, with no clocks, when every law is exponential and independent of the state."""

    def __init__(self, initial: State, likelihood: str | None, common_successor: object = None) -> None:
        super().__init__(initial)
        if likelihood not in (None, *LIKELIHOODS):
            raise InputError(unknown("likelihood", likelihood, LIKELIHOODS))
        self.likelihood = likelihood
        self.common_successor = optional_function(common_successor, "common_successor", "theta x y z")
        """The user's K(x, y, z) for Glasserman's estimator."""

    @property
    def idles(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return any(timer.max_rate for timer in self.timers)

    def start_physical(self, theta: Theta, draw: Draw) -> State:
        """The initial physical state."""
        return super().start(theta, draw)

    def sizes(self, physical: State) -> list[int]:
        """How many units each timer has. Units are numbered through the timers, in order."""
        return [1] * len(self.timers)

    def view(self, physical: State) -> State:
        """The physical state as users' functions see it."""
        return physical

    @abc.abstractmethod
    def status(self, theta: Theta, physical: State, draw: Draw) -> Status:
        """Which units are enabled, and at what speeds."""

    @abc.abstractmethod
    def fire(self, theta: Theta, physical: State, unit: Array, t: Array, draw: Draw) -> Fired:
        """Apply the event of `unit` at time t. A negative unit means no event, and must leave the state unchanged."""

    def event_of(self, physical: State, unit: Array) -> Array:
        """The index in `event_names` of a unit's event. A negative unit, ENDED or IDLE, is returned unchanged."""
        sizes = self.sizes(physical)
        if max(sizes) == 1:
            return unit
        return jnp.where(unit < 0, unit, (unit >= np.cumsum(sizes)).sum(dtype=jnp.int32))

    def draw_limits(self, physical: State) -> Mapping[str, DrawLimit]:
        """Bounds on how many clocks one event can set, by timer name. They are optional, and make steps faster."""
        return {}

    def order(self, theta: Theta, physical: State) -> Order:
        if sum(self.sizes(physical)) == 1:
            return Order(never_changes=True)
        if any(timer.reset_by for timer in self.timers):
            return Order("an event resets another's clock")
        if any(timer.sees_cause for timer in self.timers):
            return Order("a clock's law depends on the previous state or on the event that sets it")
        return Order()

    def relevant_state(self, physical: State) -> State:
        """The part of the physical state that affects the future, in a form that is equal for equivalent states."""
        return physical

    def builtin_successor(self, x: State, y: State, z: State) -> tuple[State, Array] | None:
        """A state one jump from both y and z, the successors of x, and whether it exists. None if there is no rule."""
        return None

    def visible(self, state: GSMPState) -> State:
        return self.view(state.physical)

    def clock_traits(self, theta: Theta, visible: State) -> dict[int, LawTraits]:
        """The traits of each timer that needs clocks, by its index."""
        clocked = {index: timer for index, timer in enumerate(self.timers) if timer.law}
        independent = bool(clocked) and clocks.are_state_independent(list(clocked.values()), theta, visible)
        traits = {index: timer.traits(theta, visible, independent) for index, timer in clocked.items()}
        is_markov = all(own.family is Exponential and own.state_independent for own in traits.values())
        return {} if self.exponentials_as_rates and is_markov else traits

    def first_cause(self, physical: State) -> Cause | None:
        is_needed = any(timer.sees_cause for timer in self.timers)
        return Cause.at_start(self.view(physical), self.event_names) if is_needed else None

    def laws_set_by_cause(self, theta: Theta, state: GSMPState) -> list[PyTree]:
        """The arguments that the running clocks' laws have if they are set now, if the cause can affect them."""
        found = []
        for group, reading in zip(state.clock_groups, state.clocks, strict=True) if state.cause else ():
            law = group.law(theta, self.view(state.physical), 0.0, state.cause)
            arguments = jax.tree.leaves(eqx.filter(law, eqx.is_array))
            found += [jnp.where(reading.running, x, 0) for x in arguments]
        return found

    def likely_slips(self, traits: Mapping[int, LawTraits]) -> Iterator[str]:
        """Warnings about what is valid but seldom meant. A law's function may bring its own, as `warning`."""
        for index, own in traits.items():
            law = self.timers[index].law
            assert law is not None
            if law.warning:
                yield law.warning
            if self.exponentials_as_rates and own.family is Exponential and not own.state_independent:
                yield (
                    f"{law.label} is read once, when its clock is set, and does not follow the state or the time "
                    "after that. For a rate that does, write the model as events with rates."
                )
            if own.family is Poisson:
                yield (
                    f"{law.label}: a Poisson law gives whole numbers, and here they are the times between events, so a "
                    "larger mean gives fewer events. For a Poisson process, use an exponential law with that rate."
                )

    def start(self, theta: Theta, draw: Draw) -> GSMPState:
        physical = self.start_physical(theta, draw)
        # NumPy scalars become arrays, or a law that branches on the state would keep its first branch for good.
        physical = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.generic) else x, physical)
        traits = self.clock_traits(theta, self.view(physical))
        for slip in self.likely_slips(traits):
            draw.warn(slip)
        groups = clocks.group_clocks(self.timers, self.sizes(physical), traits)
        zero = jnp.zeros((), jnp.int32)
        rejections = zero if self.idles else None
        unset = GSMPState(physical, groups, [], None, zero if groups else None, rejections, self.first_cause(physical))
        return self._with_new_clocks(theta, unset, None, jnp.zeros(()), draw)

    def step(self, theta: Theta, state: GSMPState, t: Array, remaining: Real, draw: Draw) -> Step:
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
        cause = state.cause and state.cause.after(self.view(state.physical), event)
        after = dataclasses.replace(state, physical=physical, clocks=run_down, cause=cause)
        after = self._with_new_clocks(theta, after, event, t + stay, draw)
        clocks.limit_draws(state.clock_groups, self.draw_limits(physical), draw)
        instant, rejections = self._count_stalls(state, stop_gradient(t + stay) == stop_gradient(t), event, draw)
        after = dataclasses.replace(after, at_this_instant=instant, rejections=rejections)
        return Step(after, outputs, stay, event, details)

    def close(self, theta: Theta, state: GSMPState, t: Array, draw: Draw) -> None:
        for group, reading in zip(state.clock_groups, state.clocks, strict=True):
            clocks.cut_short(group, reading, True, group.law(theta, self.view(state.physical), t), draw)

    def rates(
        self, theta: Theta, state: GSMPState, status: Status, t: Real | None, draw: Draw
    ) -> tuple[PyTree, tuple[str, ...]]:
        """Each unit's rate at time t, and its label. If t is None, a rate is its thinning bound. Clocks have rate 0."""
        visible, rates, labels = self.view(state.physical), [], []
        sizes = self.sizes(state.physical)
        for timer, first, size in zip(self.timers, np.cumsum([0, *sizes]), sizes, strict=False):
            source = (timer.max_rate if t is None else None) or timer.rate or timer.law
            assert source is not None
            labels += [source.label] * size
            if timer.law and state.clock_groups:
                rates += [0.0] * size
                continue
            if timer.law:
                rate, enabled = timer.law_at(theta, visible, 0.0).hazard, True  # pyright: ignore
            else:
                rate, enabled = source.number(theta, visible, t=t).astype(float), status.enabled[first]
            message = (
                "a rate must be finite and not negative, but it is {}. Correct it, or disable the event there. "
                "A nan can come from an index out of range."
            )
            draw.within(when=enabled).require((rate >= 0) & (rate < jnp.inf), message, rate, label=source.label)
            if source is timer.max_rate:
                # The bound is not differentiated, except at 0, where a dependence on θ must still be detected.
                held = stop_gradient(rate)
                rate = _THINNING_HEADROOM * jnp.where(held == 0, rate, held)
            rates += [rate] * size

        if len(rates) > SEPARATE_RATES_UP_TO and not isinstance(status.enabled, Sequence):
            speeds = 1 if status.speeds is None else status.speeds
            return jnp.where(status.enabled, jnp.stack(rates) * speeds, 0), ()
        if status.speeds is not None:
            rates = [rate * status.speeds[unit] for unit, rate in enumerate(rates)]
        return [jnp.where(status.enabled[unit], rate, 0.0) for unit, rate in enumerate(rates)], tuple(labels)

    def _next_event(
        self, theta: Theta, state: GSMPState, status: Status, t: Array, remaining: Real, draw: Draw
    ) -> Jump:
        """The time to the next event and its unit: the earliest of the rates, the clocks and the horizon."""
        limit, at_limit = remaining, jnp.int32(ENDED)
        if state.next_clock is not None:
            wait, unit, rounding = state.next_clock
            in_time = stop_gradient(wait) <= stop_gradient(remaining) + (0 if rounding is None else rounding)
            limit = jnp.where(stop_gradient(wait - remaining) <= 0, wait, remaining)
            at_limit = jnp.where(in_time, unit, ENDED)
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

    def _with_new_clocks(self, theta: Theta, state: GSMPState, event: Array | None, t: Array, draw: Draw) -> GSMPState:
        """Set the clocks that are needed after `event`, or at the start."""
        if not (groups := state.clock_groups):
            return state
        status, censor = self.status(theta, state.physical, draw), self.likelihood != "set"
        now = Moment(theta, self.view(state.physical), t, state.cause)
        readings = [
            clocks.renewed(group, reading, group.take(status.enabled), event, now, draw, censor)
            for group, reading in zip(groups, state.clocks or [None] * len(groups), strict=True)
        ]
        limits = {} if event is None else self.draw_limits(state.physical)
        with place("the race of the clocks"):
            next_clock = clocks.next_clock(groups, readings, status.speeds, t, draw, limits)
        return dataclasses.replace(state, clocks=readings, next_clock=next_clock)

    def _count_stalls(
        self, state: GSMPState, at_once: Array, event: Array, draw: Draw
    ) -> tuple[Array | None, Array | None]:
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


def _thinned(timer: Timer, theta: Theta, state: State, t: Array, proposed: Array, draw: Draw) -> Array:
    """Thinning: whether to keep a point proposed at the bounding rate. Rejections enter the likelihood too."""
    assert timer.rate is not None and timer.max_rate is not None
    draw = draw.within(label=timer.rate.label)
    # A bound of 0 proposes nothing, but a θ that moves a rate of 0 must still be seen.
    is_tried = proposed | (stop_gradient(timer.max_rate.number(theta, state)) == 0)
    return draw(timer.name + KEPT, Bernoulli(chance_to_keep(timer, theta, state, t, draw)), when=is_tried) == 1


def chance_to_keep(timer: Timer, theta: Theta, state: State, t: Array, draw: Draw) -> Array:
    assert timer.rate is not None and timer.max_rate is not None
    rate, bound = timer.rate.number(theta, state, t=t), stop_gradient(timer.max_rate.number(theta, state))
    message = "a rate must lie between 0 and its max_rate, {}, but it is {} at t = {}. Correct one of them."
    draw.require((rate >= 0) & (rate <= bound * (1 + 1e-6)), message, bound, rate, t)
    return rate / (_THINNING_HEADROOM * jnp.where(bound > 0, bound, 1))


def not_below_zero(x: Array) -> Array:
    """Round x up to 0 if it is negative, but keep its derivative, which a maximum would not."""
    return x - jnp.minimum(stop_gradient(x), 0)


def require_an_end(stay: Array, draw: Draw) -> None:
    message = "no event can fire, so the path can never end. Add a time, or an until that holds in this state."
    draw.require(stay < jnp.inf, message, label="the horizon")
