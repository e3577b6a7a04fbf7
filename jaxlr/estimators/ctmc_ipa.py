"""IPA for a Markov chain (Glasserman 1992), on simulated or observed paths.

Give each arc x → y a clock: a unit exponential that runs down at the rate Q(x, y). The first to run out decides the
jump. When the chain jumps from x to z, the clock of each other arc x → y passes what it has left to the arc
z → K(x, y, z), where K is a successor of both y and z. So if θ makes the jumps to y and z change places, both orders
meet again at K, and a total h = Σ f(x_n) (T_{n+1} - T_n) stays continuous. Its derivative is

    ∇h = Σ f(x_n) (∇T_{n+1} - ∇T_n) + Σ ∇f(x_n) (T_{n+1} - T_n)

During a stay of length τ, each clock's derivative gains -τ ∇Q(x, y). The stay's own derivative is that of the winning
clock, over its rate. No clock is ever sampled: the path and Q are enough.

A chain in discrete time is run as the jumps of one whose rates are its probabilities, those of staying put included.
Every stay then has the mean 1, which stands in for τ. So the sum h = Σ f(x_n) has the same formula.

Conditions: any two successors y and z of a state have a common successor K (condition CM), and K is symmetric in y
and z. `common_successor` finds K unless the user gives it, and each jump checks it. The arcs out of a state can be
listed, and neither vary in time nor lead to states that θ moves. The measure is a total or an average of a function of
the state. The horizon has no `until` and no regeneration. In discrete time the long run is refused too, as the clocks
gather noise through the whole warm-up.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction, ignores_argument
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Measure, VisibleStep
from jaxlr.core.model import ENDED, Model, Step, updated
from jaxlr.estimators.analysis import Analysis
from jaxlr.estimators.common_successor import common_successors, key, keys
from jaxlr.estimators.gsmp_ipa import against_moving_events
from jaxlr.estimators.objections import Kind, Objection
from jaxlr.estimators.validity import Assignment, EventTimes, Findings, Verdict
from jaxlr.models.events import Events
from jaxlr.models.gsmp import arcs
from jaxlr.models.gsmp.arcs import Arc
from jaxlr.models.gsmp.step import GSMP
from jaxlr.tracing.operations import held, moved
from jaxlr.transforms.base import Rank, Wrapped, Wrapper, flattened, layer_of
from jaxlr.typing import PyTree, Real, State, Theta


@dataclasses.dataclass(frozen=True)
class ArcTimes(EventTimes):
    rank = Rank.CTMC_IPA

    def objection(self, analysis: Analysis, measure: Measure) -> Objection | None:
        if not analysis.has_events:
            has_fixed_end = not (analysis.horizon.until or analysis.horizon.steady_state)
            return None if has_fixed_end and _sums_states(analysis, measure) else Objection(Kind.NOT_A_SUM_OF_STATES)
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
    """The assignments for GSMP IPA and, if the model allows it, CTMC IPA. The more general one comes first."""
    if not analysis.has_events or analysis.arcs is None:
        return [on_clocks]
    covers_more = isinstance(analysis.model, Events) or cast(GSMP, analysis.model).common_successor is not None
    return [ON_ARCS, on_clocks] if covers_more else [on_clocks, ON_ARCS]


def loops_count(model: Model, horizon: Horizon) -> bool:
    """Whether a step back to the same state is a jump. It is only if it counts towards a number of steps."""
    return not model.continuous or (horizon.steps is not None and not horizon.steady_state)


def _sums_states(analysis: Analysis, measure: Measure) -> bool:
    """In discrete time: whether a measure is a total or an average that reads none of a step's draws."""

    def ignores_draws(model: Model, theta: Theta, x: State) -> bool:
        def reward(choice: Array) -> Array:
            step = Step(x, arcs.arc(model, theta, x, 0, choice).outputs)
            return measure.earn(VisibleStep(model, theta, x, jnp.zeros((), int), step), jnp.zeros(()))[0]

        return ignores_argument(reward, arcs.choices(model, theta, x)[0])

    return measure.is_integral and analysis.read(ignores_draws)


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


class _Derivatives(NamedTuple):
    """Zeros that carry derivatives."""

    clocks: Array
    """One for each arc."""
    log_likelihood: Array
    """Of the jumps. An arc that is too rare to be sampled biases IPA, and shows as a mean score that is not 0."""


def log_likelihood_of_jumps(model: Model, state: State) -> PyTree | None:
    """The leaf of a state whose derivative is the score of the jumps so far, if the model is under this estimator."""
    layer = layer_of(model, state, _PerturbedArcs)
    return layer and layer[1].own.log_likelihood


class _PerturbedArcs(Wrapper):
    def __init__(self, inner: Model, horizon: Horizon) -> None:
        super().__init__(inner)
        self._is_steady, self._loops_count = horizon.steady_state, loops_count(inner, horizon)
        self._users_rule: UserFunction | None = getattr(inner.base, "common_successor", None)

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        state = self.inner.start(theta, draw)
        count = len(arcs.choices(self.base, theta, self._physical(state)))
        return Wrapped(state, _Derivatives(jnp.zeros(count), jnp.zeros(())))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        step = self.inner.step(held(theta), state.inner, held(t), held(remaining), draw)
        x, z = self._physical(state.inner), self._physical(step.state)
        choices = arcs.choices(self.base, theta, x)
        out = jax.vmap(lambda choice: self._arc(theta, x, held(t), choice))(choices)
        rates, open_ = out.rate, held(out.rate) > 0
        draw.watch(jnp.where(open_, 0, rates), Kind.ZERO_ARC.name)

        # Run the clocks down. The winner's derivative gives that of the stay.
        winners = open_ & (keys(out, x) == key(z, x)) & (step.event >= 0)
        jumped, winner = winners.any(), winners.argmax()
        clocks = state.own.clocks - step.duration * moved(rates)
        winning_rate = jnp.where(jumped, jnp.where(winners, rates, 0).sum(), 1)
        d_stay = jnp.where(winners, clocks, 0).sum() / held(winning_rate)
        log_likelihood = state.own.log_likelihood + moved(winning_rate) / held(winning_rate)
        log_likelihood -= step.duration * moved(rates).sum()
        took_unlisted_arc, losers = ~jumped & (flattened(z) != flattened(x)).any(), open_ & ~winners & jumped
        left = jnp.where(losers, clocks - held(rates) * d_stay, 0)

        # Pass each loser's clock to the arc from z to the common successor.
        def next_arc(start: State, slot: Array) -> Arc:
            return self._arc(held(theta), start, held(t + step.duration), choices[slot])

        onward = jax.vmap(lambda slot: next_arc(z, slot))(np.arange(len(choices)))
        if self._users_rule is None:
            targets = common_successors(self.base, next_arc, x, held(out), winner, onward, losers)
        else:
            targets, mirrored = jax.vmap(lambda y: self._by_users_rule(held(theta), x, y, z))(out.after)
            draw.watch(jnp.where(targets == mirrored, 0, left), Kind.ASYMMETRIC.name)
        fits = (targets[:, None] == keys(onward, x)) & (onward.rate > 0)
        draw.watch(jnp.where(took_unlisted_arc, clocks, jnp.where(fits.any(axis=1), 0, left)), Kind.CONDITION_CM.name)
        passes_to = fits & (fits.argmax(axis=1, keepdims=True) == np.arange(len(choices)))
        clocks = jnp.where(jumped, jnp.where(passes_to, left[:, None], 0).sum(axis=0), clocks)

        if not self.continuous:
            # The step itself ran with θ held, so its outputs get their derivatives from the arc.
            outputs = jax.tree.map(lambda own, by_arc: _with_tangent(own, by_arc[winner]), step.outputs, out.outputs)
            step = step._replace(outputs=outputs, weight=1 + d_stay)
        else:
            d_stay = jnp.where(step.event == ENDED, -moved(t), d_stay)
            # A path may go on after a fixed end, so its clocks run down by Q ∇τ here too. In the steady state that
            # only adds noise: leaving it out shifts all later times alike, which no long-run mean sees.
            clocks -= 0 if self._is_steady else jnp.where(step.event == ENDED, held(rates) * d_stay, 0)
            step = step._replace(duration=step.duration + d_stay)
        return step._replace(state=Wrapped(step.state, _Derivatives(clocks, log_likelihood)))

    def _physical(self, state: State) -> State:
        return jax.tree.map(jnp.asarray, arcs.physical_state(self.inner.base_state(state)))

    def _arc(self, theta: Theta, start: State, t: Real, choice: Array) -> Arc:
        arc = arcs.arc(self.base, theta, start, t, choice)
        is_jump = self._loops_count | (flattened(arc.after) != flattened(held(start))).any()
        return arc._replace(rate=jnp.where(is_jump, arc.rate, 0))

    def _by_users_rule(self, theta: Theta, x: State, y: State, z: State) -> list[Array]:
        """The keys of K(x, y, z) and of K(x, z, y)."""
        rule = self._users_rule
        assert rule is not None
        return [key(updated(x, rule(theta, x, *pair), rule.label), x) for pair in ((y, z), (z, y))]


def _with_tangent(value: Real, like: Array) -> Real:
    return value + moved(like) if like.dtype.kind == "f" else value
