"""The integrated-rate score, for events whose rates vary in time (Glynn 1989, example 4.6).

An event with the rate q(t), which fires at the times T_k, adds to the score

    Σ ∇ log q(T_k) - ∫ ∇q(t) dt

The path is still simulated by thinning. `LikelihoodRatio` scores the points that thinning rejects, and the integral
is the conditional mean of that term. So the variance is less, most of all where the rate is near `max_rate`.

Each step's integral is estimated at random times: an antithetic pair in each half of the step. They
are independent of the path, so the estimate is unbiased whatever the rate does. A jump or a fast oscillation only
adds variance, which the interval includes. That noise would bias a second derivative, which keeps thinning's score.

Conditions: those of the likelihood ratio.
"""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import Model, Step
from jaxlr.core.problem import Problem
from jaxlr.distributions.continuous import Uniform
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.validity import Assignment, Request
from jaxlr.models.gsmp.step import GSMP, KEPT, chance_to_keep
from jaxlr.tracing.operations import held
from jaxlr.transforms.base import Rank, Transform, Wrapped, Wrapper
from jaxlr.transforms.observed_steps import Factor
from jaxlr.typing import Real, Theta

_STRATA = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class IntegratedRate(LikelihoodRatio):
    """The likelihood ratio with each rate that varies in time integrated. This is `method="integrated-rate"`.

    Args:
        causal, baseline: as for `LikelihoodRatio`.

    Example:
        jaxlr.gradient(problem, theta, method=jaxlr.IntegratedRate())
    """

    def objection(self, problem: Problem) -> str | None:
        return None if problem.model.continuous else "it is for continuous time. Use method lr."

    def assignments(self, request: Request) -> list[Assignment]:
        analysis = request.analysis
        is_thinned = analysis.has_events and analysis.model.idles and not analysis.is_observed
        return [Assignment(likelihood=Integration() if is_thinned and request.order == 1 else None)]


@dataclasses.dataclass(frozen=True)
class Integration(Transform):
    rank = Rank.LIKELIHOOD

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        return _Integrated(model)


class _Integrated(Wrapper):
    """Takes each rejection out of the likelihood, and puts the integral of the rate in its place."""

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        return Wrapped(self.inner.start(theta, draw), None)

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        step = self.inner.step(theta, state.inner, t, remaining, draw)
        model, before, stay = cast(GSMP, self.base), self.base_state(state), step.duration
        visible, (enabled, speeds) = model.visible(before), model.status(theta, before.physical, Draw(None))
        offsets = draw("(nodes)", Uniform(0, 1), shape=_STRATA)
        nodes = t + stay * jnp.concatenate([jnp.arange(_STRATA) + x for x in (offsets, 1 - offsets)]) / _STRATA
        change = jnp.zeros(())
        for unit, timer in enumerate(model.timers):
            if timer.rate is None or timer.max_rate is None:
                continue
            rates = jax.vmap(lambda time, rate=timer.rate: rate.number(theta, visible, t=time))(nodes)
            # A speed also scales the rate of the proposed points, and keeps the score that it has there.
            speed = 1.0 if speeds is None else held(speeds[unit])
            change -= jnp.where(enabled[unit], speed * stay * rates.mean(), 0)
            kept = draw.record.sites[timer.name + KEPT]
            chance = chance_to_keep(timer, theta, visible, t + stay, Draw(None))
            change -= jnp.where(kept.when & (kept.value == 0), jnp.log1p(-chance), 0)
        draw.within(label="the rates")("(integral)", Factor(jnp.zeros(()), change))
        return step._replace(state=Wrapped(step.state, None))
