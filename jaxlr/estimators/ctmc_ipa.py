"""IPA for a continuous-time Markov chain (Glasserman 1992), on simulated or observed paths.

Give each arc x → y a clock: a unit exponential that runs down at the rate Q(x, y). The first to run out decides the
jump. When the chain jumps from x to z, the clock of each other arc x → y passes what it has left to the arc
z → K(x, y, z), where K is a successor of both y and z. So if θ makes the jumps to y and z change places, both orders
meet again at K, and a total h = Σ f(x_n) (T_{n+1} - T_n) stays continuous. Its derivative is

    ∇h = Σ f(x_n) (∇T_{n+1} - ∇T_n) + Σ ∇f(x_n) (T_{n+1} - T_n)

During a stay of length τ, each clock's derivative gains -τ ∇Q(x, y). The stay's own derivative is that of the winning
clock, over its rate. No clock is ever sampled: the path and Q are enough.

Conditions: any two successors y and z of a state have a common successor K (condition CM), and K is symmetric in y
and z. Both are checked at each jump. The measure is a total or an average, and the horizon has no `until`.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Measure
from jaxlr.core.model import ENDED, Model, Step, updated
from jaxlr.estimators.analysis import Analysis
from jaxlr.estimators.gsmp_ipa import against_moving_events
from jaxlr.estimators.objections import Kind, Objection
from jaxlr.estimators.validity import Assignment, EventTimes, Findings, Verdict
from jaxlr.models.events import Events
from jaxlr.models.gsmp import arcs
from jaxlr.models.gsmp.step import GSMP, GSMPState
from jaxlr.tracing.operations import held, moved
from jaxlr.transforms.base import Rank, Wrapped, Wrapper, flattened
from jaxlr.typing import Real, State, Theta


@dataclasses.dataclass(frozen=True)
class ArcTimes(EventTimes):
    rank = Rank.CTMC_IPA

    def objection(self, analysis: Analysis, measure: Measure) -> Objection | None:
        if always := against_moving_events(analysis):
            return always
        if analysis.horizon.until:
            return Objection(Kind.HITTING_TIME)
        return None if measure.is_integral else Objection(Kind.NOT_AN_INTEGRAL)

    def pairs_checked(self, analysis: Analysis) -> int:
        return analysis.arcs or 0

    def verdict(self, analysis: Analysis, assignment: Assignment) -> Verdict:
        return _VerdictOnArcs(analysis, assignment)

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        return _PerturbedArcs(model, horizon)


ON_ARCS = Assignment(event_times=ArcTimes())


def in_order_of_preference(analysis: Analysis, on_clocks: Assignment) -> list[Assignment]:
    """An assignment for GSMP IPA, and CTMC IPA if the model allows that. It comes first where it covers more."""
    if analysis.arcs is None:
        return [on_clocks]
    covers_more = isinstance(analysis.model, Events) or cast(GSMP, analysis.model).common_successor is not None
    return [ON_ARCS, on_clocks] if covers_more else [on_clocks, ON_ARCS]


class _VerdictOnArcs(Verdict):
    """Every draw after the first state is part of an arc, and so moves the times of events."""

    def __init__(self, analysis: Analysis, assignment: Assignment) -> None:
        super().__init__(analysis, assignment)
        self.move_events = self.by_ipa = self.movers(k for x in analysis.draws if not x.at_start for k in x.law.moves)
        self.by_lr = {leaf: x.site.label for x in analysis.draws if x.at_start for leaf in self.movers(x.law.moves)}

    def against_first_derivatives(self, measure: int) -> Findings:
        yield from Verdict(self.analysis, Assignment()).against_first_derivatives(measure)
        yield self.analysis.move_state, Objection(Kind.MOVES_STATES)
        yield from super().against_first_derivatives(measure)


class _PerturbedArcs(Wrapper):
    """Its own state is a clock for each arc: a 0 that carries the clock's derivative."""

    def __init__(self, inner: Model, horizon: Horizon) -> None:
        super().__init__(inner)
        self._model, self._is_steady = cast(GSMP, inner.base), horizon.steady_state
        # A jump back to the same state is a jump only if it counts towards a number of steps.
        self._loops_count = horizon.steps is not None and not horizon.steady_state

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        state = self.inner.start(theta, draw)
        return Wrapped(state, jnp.zeros(len(arcs.choices(self._model, theta, self.inner.base_state(state).physical))))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        step = self.inner.step(held(theta), state.inner, held(t), held(remaining), draw)
        before, z = self.inner.base_state(state.inner), self.inner.base_state(step.state).physical
        x, choices = before.physical, arcs.choices(self._model, theta, before.physical)
        rates, ys = jax.vmap(lambda choice: self._arc(theta, before, x, choice))(choices)
        keys, open_ = jax.vmap(lambda y: _key(flattened(y) - flattened(x)))(ys), held(rates) > 0
        draw.watch(jnp.where(open_, 0, rates), Kind.ZERO_ARC.name)

        # Run the clocks down. The winner's derivative gives that of the stay.
        winners = open_ & (keys == _key(flattened(z) - flattened(x))) & (step.event >= 0)
        jumped = winners.any()
        clocks = state.own - step.duration * moved(rates)
        shift = jnp.where(winners, clocks, 0).sum() / jnp.where(jumped, jnp.where(winners, held(rates), 0).sum(), 1)
        strayed = ~jumped & (flattened(z) != flattened(x)).any()
        left = jnp.where(open_ & ~winners & jumped, clocks - held(rates) * shift, 0)

        # Pass each loser's clock to the arc from z to the common successor.
        rates_on, onward = jax.vmap(lambda choice: self._arc(held(theta), before, z, choice))(choices)
        onward = jax.vmap(flattened)(onward)
        first_alike = (open_ & (keys[:, None] == keys)).argmax(axis=1)

        def common_successor(y: State, slot: Array) -> Array:
            return self._common_successor(
                held(theta), before, y, z, choices[winners.argmax()], rates_on[slot], onward[slot]
            )

        targets = jax.vmap(common_successor)(ys, first_alike)
        if self._model.common_successor is not None:
            mirrored = jax.vmap(lambda y: self._users_rule(held(theta), x, z, y))(ys)
            draw.watch(jnp.where((targets == mirrored).all(axis=1), 0, left), Kind.ASYMMETRIC.name)
        target_keys, onward_keys = (jax.vmap(_key)(states - flattened(z)) for states in (targets, onward))
        fits = (target_keys[:, None] == onward_keys) & (rates_on > 0)
        draw.watch(jnp.where(strayed, clocks, jnp.where(fits.any(axis=1), 0, left)), Kind.CONDITION_CM.name)
        passes_to = fits & (fits.argmax(axis=1, keepdims=True) == np.arange(len(choices)))
        clocks = jnp.where(jumped, jnp.where(passes_to, left[:, None], 0).sum(axis=0), clocks)
        shift = jnp.where(step.event == ENDED, -moved(t), shift)
        if not self._is_steady:
            # A path may go on from a fixed time. In the steady state the time's origin is moved instead: less noise.
            clocks -= jnp.where(step.event == ENDED, held(rates) * shift, 0)
        duration = step.duration + shift
        return step._replace(state=Wrapped(step.state, clocks), duration=duration)

    def _arc(self, theta: Theta, state: GSMPState, physical: State, choice: Array) -> tuple[Array, Any]:
        """The rate of one of `arcs.choices`, and where it leads."""
        model, zero = self._model, jnp.zeros(())
        status = model.status(theta, physical, Draw(None))
        rates = model.rates(theta, dataclasses.replace(state, physical=physical), status, None, Draw(None))[0]
        rate, arc = jnp.asarray(rates)[choice[0]], arcs.candidate(model, theta, physical, zero, choice)
        after = held(arc.fired.physical)
        # A disabled event's chances may be undefined.
        rate *= jnp.where(held(rate) > 0, arc.chance, jnp.nan_to_num(held(arc.chance)))
        return jnp.where(self._loops_count | (flattened(after) != flattened(held(physical))).any(), rate, 0), after

    def _users_rule(self, theta: Theta, x: State, y: State, z: State) -> Array:
        rule = self._model.common_successor
        assert rule is not None
        return flattened(updated(x, rule(theta, x, y, z), rule.label))

    def _common_successor(
        self, theta: Theta, state: GSMPState, y: State, z: State, winner: Array, rate: Array, onward: Array
    ) -> Array:
        """K(x, y, z). `onward` is where y's event leads from z, at this `rate`."""
        model, x = self._model, state.physical
        if model.common_successor is not None:
            return self._users_rule(theta, x, y, z)
        both_changes = flattened(y) + flattened(z) - flattened(x)
        if (own := model.builtin_successor(x, y, z)) is not None:
            return jnp.where(own[1], flattened(own[0]), both_changes)
        if not isinstance(model, Events):
            return both_changes
        other_rate, other_way = self._arc(theta, state, y, winner)
        commute = (rate > 0) & (other_rate > 0) & (flattened(other_way) == onward).all()
        return jnp.where(commute, onward, both_changes)


def _key(change: Array) -> Array:
    """A hash of a change of state, so that matching arcs compares one number for each pair."""
    bits = lax.bitcast_convert_type(jnp.where(change == 0, 0, change).astype(jnp.float32), jnp.uint32)
    mixed = (bits ^ (bits >> 16)) * (np.random.default_rng(0).integers(2**32, size=len(change), dtype=np.uint32) | 1)
    return (mixed ^ (mixed >> 15)).sum(dtype=jnp.uint32)
