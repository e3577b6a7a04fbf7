"""IPA for a generalised semi-Markov process: the derivatives of the times of its events (Glasserman 1992).

A clock that is set to X = F⁻¹(U; θ) at the time T runs out at T + X, so the derivative of an event's time is that of
the event that set its clock, plus dX/dθ. For a total h = Σ f(x_n) (T_{n+1} - T_n) this gives

    ∇h = Σ f(x_n) (∇T_{n+1} - ∇T_n) + Σ ∇f(x_n) (T_{n+1} - T_n)

An event with a rate q has a clock too: a unit exponential that runs down at the speed q. That clock is never sampled,
and only its derivative is kept.

Conditions: nothing jumps when two events change places. So no event cancels another, any two lead to the same state
in either order (the commuting condition), and the measure is a total or an average. If only one event is ever under
way and the horizon has no time, any measure will do.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Measure
from jaxlr.core.model import Model, Step
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.competing import CompetingRates, Jump
from jaxlr.distributions.weights import as_weights, weight_at
from jaxlr.estimators.analysis import Analysis
from jaxlr.estimators.objections import Kind, Objection
from jaxlr.estimators.validity import EventTimes
from jaxlr.models.gsmp.clocks import tie_width
from jaxlr.models.gsmp.step import GSMP, GSMPState
from jaxlr.tracing.operations import held, moved
from jaxlr.transforms.base import Rank, Wrapped, Wrapper, flattened
from jaxlr.typing import Real, State, Theta


@dataclasses.dataclass(frozen=True)
class ClockTimes(EventTimes):
    """If the model's structure does not prove the commuting condition, each step `checks_order` for it."""

    rank = Rank.GSMP_IPA
    checks_order: bool

    def objection(self, analysis: Analysis, measure: Measure) -> Objection | None:
        horizon, order = analysis.horizon, analysis.event_order
        if analysis.is_observed:
            return Objection(Kind.UNSEEN_CLOCKS)
        if (always := against_moving_events(analysis)) or (order.never_changes and horizon.time is None):
            return always
        if not measure.is_integral:
            return Objection(Kind.NOT_AN_INTEGRAL)
        if order.matters:
            return Objection(Kind.ORDER_MAY_MATTER, detail=order.matters)
        return Objection(Kind.HITTING_TIME) if order.commutes and horizon.until else None

    def pairs_checked(self, analysis: Analysis) -> int:
        return analysis.concurrent_events * self.checks_order

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        return _PerturbedClocks(cast(GSMP, model), horizon.until, self.checks_order)


def clock_times(analysis: Analysis) -> ClockTimes | None:
    """The form that a model needs, or None in discrete time."""
    order = analysis.event_order if analysis.has_events else None
    return None if order is None else ClockTimes(checks_order=not (order.commutes or order.never_changes))


def against_moving_events(analysis: Analysis) -> Objection | None:
    """What rules out any IPA on the times of events."""
    if analysis.model.idles:
        return Objection(Kind.VARYING_RATE)
    return Objection(Kind.CYCLES) if analysis.horizon.regeneration else None


class _PerturbedClocks(Wrapper):
    """Its own state is a clock for each rate: a 0 that carries the clock's derivative."""

    def __init__(self, model: GSMP, until: UserFunction | None, checked: bool) -> None:
        super().__init__(model)
        self._model, self._until, self._checked = model, until, checked

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        state = self._model.start(theta, draw)
        if state.clock_groups and all(timer.law for timer in self._model.timers):
            return Wrapped(state, None)
        return Wrapped(state, jax.tree.map(jnp.zeros_like, as_weights(self._rates(theta, state, state.physical))))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        before, rate_clocks, winner = state.inner, state.own, jnp.int32(-1)

        def run_down(draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
            nonlocal rate_clocks, winner
            value = draw(name, law, shape=shape)
            if not isinstance(law, CompetingRates):
                return value
            stay, winner = held(value)
            rate_clocks = jax.tree.map(lambda clock, rate: clock - stay * moved(rate), rate_clocks, law.rates)
            to_limit = moved(jnp.where(held(law.limit) < jnp.inf, law.limit, 0))
            shift = jnp.where(
                winner < 0, to_limit, weight_at(rate_clocks, winner, 0) / weight_at(held(law.rates), winner, 1)
            )
            rate_clocks = jax.tree.map(lambda clock, rate: clock - held(rate) * shift, rate_clocks, law.rates)
            return Jump(stay + shift, winner)

        step = self._model.step(theta, before, t, remaining, draw.handled(run_down))
        unit = winner if before.next_clock is None else jnp.where(winner < 0, before.next_clock.unit, winner)
        self._watch(theta, before, step, unit, rate_clocks, t, remaining, draw)
        return step._replace(state=Wrapped(step.state, rate_clocks))

    def _watch(
        self,
        theta: Theta,
        before: GSMPState,
        step: Step,
        unit: Array,
        rate_clocks: Any,
        t: Array,
        remaining: Real,
        draw: Draw,
    ) -> None:
        speeds = self._model.status(theta, before.physical, Draw(None)).speeds
        end = held(t + step.duration)
        gaps = jnp.zeros(sum(self._model.sizes(before.physical))) if rate_clocks is None else jnp.asarray(rate_clocks)
        for group, clocks in zip(before.clock_groups, before.clocks, strict=True):
            speed = 1.0 if speeds is None else group.take(speeds)
            left = jnp.where(clocks.running, clocks.left - step.duration * speed, 0)
            gap = left / jnp.where(end + held(left) > 0, end + held(left), 1)
            gaps = gaps.at[group.positions].set(gap) if self._checked else gaps
            if speeds is not None:
                draw.watch(jnp.where(clocks.running & (held(speed) == 0), speed, 0), Kind.ZERO_SPEED.name)
            if not group.has_density:
                draw.watch(jnp.where(held(left) <= tie_width(end), gap, 0), Kind.TIE.name)
        if before.next_clock is not None and not all(group.has_density for group in before.clock_groups):
            past_end = before.next_clock.wait - remaining
            draw.watch(
                jnp.where(jnp.abs(held(past_end)) <= tie_width(end), past_end, 0) / (end + (end == 0)), Kind.TIE.name
            )
        if self._checked:
            harmless = self._harmless(held(theta), held(before), held(step.state.physical), unit, end)
            draw.watch(jnp.where(harmless | (step.event < 0), 0, gaps), Kind.ORDER_MATTERS.name)

    def _rates(self, theta: Theta, state: GSMPState, physical: State) -> Any:
        status = self._model.status(theta, physical, Draw(None))
        return self._model.rates(theta, dataclasses.replace(state, physical=physical), status, None, Draw(None))[0]

    def _harmless(self, theta: Theta, state: GSMPState, z: State, winner: Array, t: Array) -> Array:
        """The commuting condition: for each event, whether firing just before the winner would change nothing."""
        model, x = self._model, state.physical
        units = jnp.arange(sum(model.sizes(x)), dtype=jnp.int32)
        clocked = jnp.isin(units, jnp.array([unit for group in state.clock_groups for unit in group.units], jnp.int32))

        def status(physical: State) -> tuple[Array, Array]:
            """Which units keep a clock, and which are under way."""
            enabled, speeds = model.status(theta, physical, Draw(None))
            enabled = jnp.asarray(enabled)
            ticking = enabled if speeds is None else enabled & (jnp.asarray(speeds) > 0)
            return enabled & clocked, jnp.where(clocked, ticking, jnp.asarray(self._rates(theta, state, physical)) > 0)

        def stops(physical: State) -> Array:
            return jnp.asarray(self._until is not None and self._until.number(theta, model.view(physical)), bool)

        def after(physical: State, unit: Array) -> Any:
            return model.fire(theta, physical, unit, t, Draw(None)).physical

        def swapped(other: Array) -> Array:
            y = after(x, other)
            one_way, other_way = after(z, other), after(y, winner)
            (set_x, on_x), (set_y, on_y), (set_z, on_z) = map(status, (x, y, z))
            third = set_x & status(one_way)[0] & (units != winner) & (units != other)
            same = (flattened(model.relevant_state(one_way)) == flattened(model.relevant_state(other_way))).all()
            meet = on_z[other] & on_y[winner] & same & ~(third & (set_y != set_z)).any()
            both_stop = (stops(z) | (on_z[other] & stops(one_way))) & (stops(y) | (on_y[winner] & stops(other_way)))
            return (other == winner) | ~on_x[other] | both_stop | (meet & ~stops(y) & ~stops(z))

        return jax.vmap(swapped)(units)
