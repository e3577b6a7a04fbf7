"""L'Ecuyer's second likelihood ratio estimator for a system of components (L'Ecuyer 1989, example 4.6).

The system's life X is that of the last component to fail. Of the others it matters only whether they failed before X,
and not when. So the estimate is ∇h + h S, where each component adds to S

    ∇ log f(X)          if it is the last to fail
    ∇ log (1 - F(X))    if it still works
    ∇ log F(X)          if it failed earlier

The paper has k out of N like components. Here they may differ, any coherent structure may end the path, and so may a
time, which then stands for X. S is the conditional mean of the usual score, so the estimate has no more variance.

Conditions: those of the likelihood ratio; independent lives that have densities, and no repair; a measure that only
the last state and time decide; and an `until` that more failures cannot undo. Each step checks the last two.
"""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Ever, Final, Measure, Total
from jaxlr.core.model import Model, Step
from jaxlr.core.problem import Problem
from jaxlr.distributions.base import log_density, log_tail
from jaxlr.distributions.either import gated
from jaxlr.errors import InputError, RefusedError
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.objections import Kind
from jaxlr.estimators.validity import Assignment, Request
from jaxlr.models.reliability import Reliability
from jaxlr.tracing.operations import held, moved
from jaxlr.transforms.base import Rank, Transform, Wrapped, Wrapper, layer_of
from jaxlr.transforms.conversion import MeanStays, Uniformized
from jaxlr.transforms.observed_steps import Factor
from jaxlr.typing import Real, State, Theta


@dataclasses.dataclass(frozen=True, kw_only=True)
class LR2(LikelihoodRatio):
    """L'Ecuyer's second estimator, for a `Reliability` model with no repair. This is `method="lr2"`.

    Args:
        baseline: as for `LikelihoodRatio`. By default there is none, as in the paper.

    Example:
        jaxlr.gradient(problem, theta, method=jaxlr.LR2(baseline=True))
    """

    causal: bool = False
    baseline: bool | float = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.causal:
            raise InputError("LR2 has no causal form, as its score is known only at the end of a path.")

    def objection(self, problem: Problem) -> str | None:
        model, horizon = problem.model, problem.horizon
        if not (isinstance(model, Reliability) and model.has_independent_lives) or horizon.steady_state:
            return "it is for a reliability model with no repair, needs or propagates, up to a horizon. Use method lr."
        for name, measure in problem.measures.items():
            if not isinstance(measure, Final | Ever | Total) or measure.times is not None:
                return f"measure {name!r} may depend on when components fail. Read it at the end, or use method lr."
        return None

    def assignments(self, request: Request) -> list[Assignment]:
        return [Assignment(likelihood=LastFailure(tuple(request.analysis.measures)) if request.order == 1 else None)]


@dataclasses.dataclass(frozen=True)
class LastFailure(Transform):
    rank = Rank.LIKELIHOOD
    measures: tuple[Measure, ...]

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        return _ScoredAtTheEnd(model, horizon, self.measures)


class _ScoredAtTheEnd(Wrapper):
    """Its own state is the log-likelihood if the path ended now. The model's own draws have no score."""

    def __init__(self, inner: Model, horizon: Horizon, measures: tuple[Measure, ...]) -> None:
        super().__init__(inner)
        self.likelihood, self._model = "set", cast(Reliability, inner.base)
        self._until, self._measures = horizon.until, measures

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        state = self.inner.start(held(theta), draw)
        if layer_of(self.inner, state, MeanStays) or layer_of(self.inner, state, Uniformized):
            raise RefusedError("LR2 does not apply: it needs the time of the last failure. Run without convert.")
        return Wrapped(state, jnp.zeros(()))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        step = self.inner.step(held(theta), state.inner, t, remaining, draw)
        new = self._model.view(self._model.start_physical(held(theta), Draw(None)))
        after = self.inner.visible(step.state)
        so_far = self._log_likelihood(theta, new, after, t + step.duration, step.event)
        draw.within(label="the lives")("(lives)", Factor(jnp.zeros(()), so_far - state.own))
        by_measure = self._sees_earlier_failures(held(theta), new, self.visible(state), after, t)
        draw.watch(jnp.where(by_measure, moved(so_far), 0), Kind.EARLIER_FAILURES.name)
        draw.watch(jnp.where(self._is_incoherent(held(theta), state, t), moved(so_far), 0), Kind.INCOHERENT.name)
        return step._replace(state=Wrapped(step.state, so_far))

    def _log_likelihood(self, theta: Theta, new: State, state: State, t: Array, event: Array | int) -> Array:
        total = jnp.zeros(())
        for index, (timer, name) in enumerate(zip(self._model.timers, self._model.component_names, strict=True)):
            law, is_last = timer.law_at(theta, new, 0.0), jnp.asarray(event == index)
            if not law.continuous:
                raise RefusedError(f"LR2 does not apply: the life of {name!r} has no density. Use method lr.")
            working, earlier = state[name], new[name] - state[name] - is_last
            total += jnp.where(is_last, log_density(gated(law, is_last), t), 0)
            total += jnp.where(working > 0, working * log_tail(gated(law, working > 0), t), 0)
            total += jnp.where(earlier > 0, earlier * jnp.log(-jnp.expm1(log_tail(gated(law, earlier > 0), t))), 0)
        return total

    def _sees_earlier_failures(self, theta: Theta, new: State, before: State, after: State, t: Array) -> Array:
        """Whether a total's rate has changed since the start, or a condition of `Ever` stops holding."""
        found = jnp.asarray(False)
        for measure in self._measures:
            if isinstance(measure, Total):
                found |= measure.read(theta, before, t, {}) != measure.read(theta, new, t, {})
            elif isinstance(measure, Ever):
                found |= (measure.read(theta, before, t, {}) != 0) & (measure.read(theta, after, t, {}) == 0)
        return found

    def _is_incoherent(self, theta: Theta, state: Wrapped, t: Array) -> Array:
        """Whether the path would have ended with one failure fewer. If it never would, their order cannot matter."""
        if (until := self._until) is None:
            return jnp.asarray(False)
        fewer = self._model.with_one_failure_fewer(theta, self.base_state(state).physical)
        return jax.vmap(lambda visible: until.number(theta, visible, t=t))(fewer).any()
