"""IPA on the times of a GSMP's events, and the check that their order does not matter.

Clocks carry their own derivatives. A rate is a clock too: a budget that drains at that rate. Budgets are
never simulated. Each is held as a 0 whose derivative is the budget's.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.core.model import Step
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.competing import CompetingRates, Jump
from jaxlr.distributions.weights import as_weights, weight_at
from jaxlr.models.gsmp.clocks import tie_width
from jaxlr.models.gsmp.step import GSMP, GSMPState
from jaxlr.tracing.operations import held, moved
from jaxlr.transforms.base import Wrapped, Wrapper

_ORDER_MATTERS = (
    "moves events whose order matters: on these paths one cancels another, or two lead to different states "
    "when they change places, and IPA misses the jump."
)
_TIE = "moves one of two clocks that run out together, or one that ends with the horizon: a kink with no derivative."
_PAUSED = "moves a clock's speed of exactly 0, and what never happens is missing from the estimate."


class Timed(Wrapper):
    """With `checked`, each step makes sure that no other event could have come first to any lasting effect."""

    def __init__(self, model: GSMP, until: UserFunction | None, checked: bool) -> None:
        super().__init__(model)
        self._model, self._until, self._checked = model, until, checked

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        state = self._model.start(theta, draw)
        if state.clock_groups and all(timer.law for timer in self._model.timers):
            return Wrapped(state, None)
        return Wrapped(state, jax.tree.map(jnp.zeros_like, as_weights(self._rates(theta, state, state.physical))))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        before, budgets, winner = state.inner, state.own, jnp.int32(-1)

        def drain(draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
            nonlocal budgets, winner
            value = draw(name, law, shape=shape)
            if not isinstance(law, CompetingRates):
                return value
            stay, winner = held(value)
            budgets = jax.tree.map(lambda budget, rate: budget - stay * moved(rate), budgets, law.rates)
            to_limit = moved(jnp.where(held(law.limit) < jnp.inf, law.limit, 0))
            shift = jnp.where(
                winner < 0, to_limit, weight_at(budgets, winner, 0) / weight_at(held(law.rates), winner, 1)
            )
            budgets = jax.tree.map(lambda budget, rate: budget - held(rate) * shift, budgets, law.rates)
            return Jump(stay + shift, winner)

        step = self._model.step(theta, before, t, remaining, draw.handled(drain))
        unit = winner if before.next_clock is None else jnp.where(winner < 0, before.next_clock.unit, winner)
        self._watch(theta, before, step, unit, budgets, t, remaining, draw)
        return step._replace(state=Wrapped(step.state, budgets))

    def _watch(
        self, theta: Any, before: GSMPState, step: Step, unit: Array, budgets: Any, t: Array, remaining: Any, draw: Draw
    ) -> None:
        speeds = self._model.status(theta, before.physical, Draw(None)).speeds
        end = held(t + step.duration)
        gaps = jnp.zeros(sum(self._model.sizes(before.physical))) if budgets is None else jnp.asarray(budgets)
        for group, clocks in zip(before.clock_groups, before.clocks, strict=True):
            speed = 1.0 if speeds is None else group.take(speeds)
            left = jnp.where(clocks.running, clocks.left - step.duration * speed, 0)
            gap = left / jnp.where(end + held(left) > 0, end + held(left), 1)
            gaps = gaps.at[group.positions].set(gap) if self._checked else gaps
            if speeds is not None:
                draw.watch(jnp.where(clocks.running & (held(speed) == 0), speed, 0), _PAUSED)
            if not group.has_density:
                draw.watch(jnp.where(held(left) <= tie_width(end), gap, 0), _TIE)
        if before.next_clock is not None and not all(group.has_density for group in before.clock_groups):
            past_end = before.next_clock.wait - remaining
            draw.watch(jnp.where(jnp.abs(held(past_end)) <= tie_width(end), past_end, 0) / (end + (end == 0)), _TIE)
        if self._checked:
            harmless = self._harmless(held(theta), held(before), held(step.state.physical), unit, end)
            draw.watch(jnp.where(harmless | (step.event < 0), 0, gaps), _ORDER_MATTERS)

    def _rates(self, theta: Any, state: GSMPState, physical: Any) -> Any:
        status = self._model.status(theta, physical, Draw(None))
        return self._model.rates(theta, dataclasses.replace(state, physical=physical), status, None, Draw(None))[0]

    def _harmless(self, theta: Any, state: GSMPState, z: Any, winner: Array, t: Array) -> Array:
        """For each unit, whether all would be the same a moment later had it fired just before the winner."""
        model, x = self._model, state.physical
        units = jnp.arange(sum(model.sizes(x)), dtype=jnp.int32)
        clocked = jnp.isin(units, jnp.array([unit for group in state.clock_groups for unit in group.units], jnp.int32))

        def status(physical: Any) -> tuple[Array, Array]:
            """Which units keep a clock, and which are under way."""
            enabled, speeds = model.status(theta, physical, Draw(None))
            enabled = jnp.asarray(enabled)
            ticking = enabled if speeds is None else enabled & (jnp.asarray(speeds) > 0)
            return enabled & clocked, jnp.where(clocked, ticking, jnp.asarray(self._rates(theta, state, physical)) > 0)

        def stops(physical: Any) -> Array:
            return jnp.asarray(self._until is not None and self._until.number(theta, model.view(physical)), bool)

        def after(physical: Any, unit: Array) -> Any:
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


def flattened(state: Any) -> Array:
    """All the numbers of a state, in a row."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x).astype(float) for x in jax.tree.leaves(state))])
