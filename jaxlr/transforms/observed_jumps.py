"""Follow an observed path in continuous time.

Its likelihood is, for each stay, the chance that nothing visible happens, times the total hazard of
all that could have made the jump. So it is the censored likelihood, with each rate integrated.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import ignores_argument
from jaxlr.core.model import ENDED, IDLE, Step
from jaxlr.core.paths import by_element
from jaxlr.distributions.either import gated
from jaxlr.errors import InputError
from jaxlr.models.gsmp import arcs, clocks
from jaxlr.models.gsmp.arcs import Candidates
from jaxlr.models.gsmp.clocks import UNSET, Clocks
from jaxlr.models.gsmp.step import GSMP, GSMPState, Status
from jaxlr.tracing.custom_rules import call_without_custom_rules
from jaxlr.tracing.operations import choose, held, stop_gradient
from jaxlr.transforms.base import Wrapped
from jaxlr.transforms.observed_steps import Factor, ObservedRow, ObservedSteps, agrees, require_more
from jaxlr.typing import Real, Theta

_PANELS, _NODES = 8, 12


class ObservedJumps(ObservedSteps):
    """A clock's `left` holds its age here. `counted` names the events that measures count."""

    def __init__(self, model: GSMP, blank: ObservedRow, counted: tuple[str, ...], has_events: bool) -> None:
        super().__init__(model, blank)
        self.gsmp, self.counted = model, counted
        self.sees_repeats = has_events or model.repeats_are_events

    def close(self, theta: Theta, state: Wrapped, t: Array, draw: Draw) -> None:
        """Each stay has already counted the survival of its clocks."""

    def first(self, theta: Theta, draw: Draw) -> tuple[GSMPState, Any]:
        model = self.gsmp
        shown = model.view(physical := model.start_physical(theta, draw))
        groups = clocks.group_clocks(model.timers, model.sizes(physical), model.clock_traits(theta, shown))
        for group in groups:
            if not group.has_density:
                raise InputError(f"Observed paths need clocks that have a density, which {group.name!r} lacks.")
        unset = GSMPState(physical, groups, [], None, None, None, model.first_cause(physical))
        return self._restarted(theta, unset, jnp.zeros(()), draw), shown

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        row = self.read(draw)
        watched = remaining if row.end is None else jnp.minimum(jnp.maximum(row.end - t, 0), remaining)
        step = self._stay(theta, state.inner, t, watched, row, draw)
        is_last = row.end is not None and (step.event == ENDED) & (watched < remaining)
        return step._replace(state=Wrapped(step.state, None), is_last=is_last)

    def _stay(self, theta: Theta, state: GSMPState, t: Array, remaining: Real, row: ObservedRow, draw: Draw) -> Step:
        model = self.gsmp
        gap, width = row.time - t, clocks.tie_width(row.time)
        in_time = row.exists & (gap <= remaining + width)
        stay = jnp.where(in_time, jnp.minimum(gap, remaining), remaining)
        require_more(stay < jnp.inf, draw)
        repeats = (gap < remaining - width) & model.repeats_are_events
        fires = in_time & (~agrees(self.gsmp.visible(state), row.state) | (row.event >= 0) | repeats)

        status = model.status(theta, state.physical, draw)
        hazards = jnp.asarray(model.rates(theta, state, status, t + stay, draw)[0])
        survival, aged = -self._integrated_rate(theta, state, status, t, stay, row, draw), []
        for group, ages in zip(state.clock_groups, state.clocks, strict=True):
            speed = 1.0 if status.speeds is None else group.take(status.speeds)
            running, law = ages.left >= 0, group.law(theta, self.gsmp.visible(state), t)
            law = gated(law if ages.arguments is None else eqx.combine(ages.arguments, law), running)
            age = jnp.where(running, ages.left + stay * speed, UNSET)
            survival += jnp.where(running, law.log_survival(age) - law.log_survival(ages.left), 0).sum()
            hazard = jnp.where(running, speed * jnp.exp(law.log_prob(age) - law.log_survival(age)), 0)
            hazards = hazards.at[group.positions].set(hazard)
            aged.append(ages._replace(left=age))

        candidates = arcs.candidates(model, theta, state.physical, t + stay, self.counted)
        weights = hazards[candidates.unit] * candidates.chance
        pick, matches = self._explain(state, candidates, stop_gradient(weights) > 0, row, fires, draw)
        jump = jnp.log(jnp.where(fires, jnp.where(matches, weights, 0).sum(), 1))
        draw.require(jnp.isfinite(survival + jump), "a stay or a jump has likelihood 0 at this θ.")
        draw.within(label="the rates")("(likelihood)", Factor(jnp.zeros(()), survival + jump, weights))

        nothing = jnp.where(in_time, IDLE, ENDED)
        unit = jnp.where(fires, candidates.unit[pick], nothing)
        unchanged = model.fire(theta, state.physical, jnp.int32(ENDED), t, Draw(None).forced(lambda _: 0))
        physical, outputs, details = choose(fires, jax.tree.map(lambda x: x[pick], candidates.fired), unchanged)
        event = jnp.where(fires, candidates.event[pick], nothing)
        aged = [
            ages._replace(left=jnp.where((group.positions == unit) | group.is_reset(event), UNSET, ages.left))
            for group, ages in zip(state.clock_groups, aged, strict=True)
        ]
        cause = state.cause and state.cause.after(model.visible(state), event)
        after = dataclasses.replace(state, physical=physical, clocks=aged, cause=cause)
        return Step(self._restarted(theta, after, t + stay, draw), outputs, stay, event, details)

    def _restarted(self, theta: Theta, state: GSMPState, t: Array, draw: Draw) -> GSMPState:
        status, groups, ages = self.gsmp.status(theta, state.physical, draw), state.clock_groups, []
        for group, before in zip(groups, state.clocks or [None] * len(groups), strict=True):
            enabled = group.take(status.enabled)
            fresh = enabled if before is None else enabled & (before.left < 0)
            law = group.law(theta, self.gsmp.visible(state), t, state.cause, draw, fresh)
            draw.within(when=fresh, label=group.name).check(law)
            new = Clocks(
                jnp.zeros(enabled.shape),
                None,
                None if group.state_independent else clocks.kept_arguments(law, enabled.shape),
            )
            kept = new if before is None else choose(fresh, new, before)
            ages.append(kept._replace(left=jnp.where(enabled, kept.left, UNSET)))
        return dataclasses.replace(state, clocks=ages)

    def _unseen(self, state: GSMPState, candidates: Candidates, row: ObservedRow) -> Array:
        """The candidates that would leave no trace in the observations."""
        now = by_element(jax.tree.map(lambda x: jnp.asarray(x, float), self.gsmp.visible(state)))
        now = {name: stop_gradient(x) for name, x in now.items() if name in row.state}
        return jax.vmap(lambda shown: agrees(shown, now))(candidates.visible) & (not self.sees_repeats)

    def _explain(
        self, state: GSMPState, candidates: Candidates, possible: Array, row: ObservedRow, fires: Array, draw: Draw
    ) -> tuple[Array, Array]:
        """The candidates that match the row, and one of them. They must not differ in anything that matters."""
        matches = jax.vmap(lambda shown: agrees(shown, row.state))(candidates.visible) & possible
        matches &= (row.event < 0) | (candidates.event == row.event)
        pick = matches.argmax()

        def as_in(tree: Any, like: Any) -> Array:
            pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(like), strict=True)
            equal = [(x == y).reshape(len(matches), -1).all(axis=1) for x, y in stop_gradient(list(pairs))]
            return jnp.stack([jnp.ones_like(matches), *equal]).all(axis=0)

        def as_picked(tree: Any) -> Array:
            return as_in(tree, jax.tree.map(lambda x: x[pick], tree))

        clocked = jnp.isin(
            candidates.unit, np.array([u for group in state.clock_groups for u in group.units], np.int32)
        )
        resetting = [event for timer in self.gsmp.timers for event in timer.reset_by]
        clocked |= jnp.isin(candidates.event, np.array(resetting, np.int32))
        # Like units with no memory are interchangeable, unless they reset a clock or a clock's law sees them.
        is_distinct = clocked | clocked[pick] | (state.cause is not None)
        alike = as_picked(candidates.fired.physical) | as_picked((candidates.event, candidates.visible))
        same = jnp.where(is_distinct, as_picked((candidates.unit, candidates.fired.physical)), alike)
        harmless = (
            ~clocked
            & as_in(candidates.fired.physical, state.physical)
            & as_in(candidates.counted, jax.tree.map(lambda _: 0, candidates.counted))
        )
        draw = draw.within(label="the observations")
        draw.require(candidates.valid | ~possible, "an event would make an invalid draw. Simulate to see which.")
        draw.require(
            ~(self._unseen(state, candidates, row) & possible) | harmless,
            "an event that matters could fire without changing the observed state. Give Observed the events too.",
        )
        jumps = draw.within(when=fires)
        message = "no event of the model can make the jump at t = {}. If the rows are visits, give Observed panel=True."
        jumps.require(matches.any(), message, row.time)
        message = "the jump at t = {} has several explanations. Give Observed the events, or more of the state."
        jumps.require(~matches | (same & as_picked(candidates.counted)), message, row.time)
        return pick, matches

    def _integrated_rate(
        self, theta: Theta, state: GSMPState, status: Status, t: Array, stay: Array, row: ObservedRow, draw: Draw
    ) -> Array:
        """The integral over the stay of the rate at which something would have been seen."""

        def rate(theta: Theta, time: Array) -> Array:
            candidates = arcs.candidates(self.gsmp, theta, state.physical, time, self.counted)
            rates = jnp.asarray(self.gsmp.rates(theta, state, status, time, Draw(None))[0])[candidates.unit]
            return jnp.where(
                self._unseen(state, candidates, row) | (stop_gradient(rates) == 0), 0, rates * candidates.chance
            ).sum()

        if ignores_argument(functools.partial(rate, theta), t):
            return stay * rate(theta, t)

        def gauss_legendre(theta: Theta, panels: int) -> Array:
            nodes, weights = np.polynomial.legendre.leggauss(_NODES)
            points = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
            rates = jax.vmap(functools.partial(rate, theta))(t + stay * points)
            return stay * (rates * np.tile(weights / 2 / panels, panels)).sum()

        def two_rules(theta: Theta) -> Array:
            return jnp.stack([gauss_legendre(theta, _PANELS), gauss_legendre(theta, _PANELS // 2 + 1)])

        # The score integrates the rate's derivative, which may be the rougher: that of a + b (t > 3) is at b = 0.
        integrals = two_rules(theta)
        fine, coarse = jnp.stack([integrals, _slope(two_rules, held(theta))], axis=1)
        message = (
            "a rate changes too sharply during the stay from t = {} to be integrated. "
            "Add rows that repeat the state, at the times where it jumps or bends."
        )
        differs = jnp.abs(fine - coarse) > jnp.sqrt(jnp.finfo(fine.dtype).eps) * (1 + jnp.abs(fine))
        draw.require(~differs, message, t, label="the observations")
        return integrals[0]


def _slope(function: Callable[[Theta], Array], theta: Theta) -> Array:
    """The derivative along a step in proportion to θ, in which no two parameters' effects are likely to cancel."""
    numbers, rest = eqx.partition(theta, lambda x: isinstance(x, Array) and eqx.is_inexact_array(x))
    random = np.random.default_rng(0)
    step = jax.tree.map(lambda x: (random.uniform(1, 2, x.shape) * jnp.where(x == 0, 1, x)).astype(x.dtype), numbers)

    def at(numbers: Theta) -> Array:
        return call_without_custom_rules(lambda: function(eqx.combine(numbers, rest)))

    return jax.jvp(at, (numbers,), (step,))[1]
