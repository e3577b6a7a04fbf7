"""The likelihood ratio for a GSMP up to a time T, with each clock's law cut off there (Nakayama and Shahabuddin 1998).

If no clock runs faster than r, one that is set to r T or more cannot run out in time, and its value has no effect. So
its law may be replaced by that of min(X, r T), and the estimate is ∇h + h S, where each clock X adds to S

    ∇ log f(X)            if X < r T
    ∇ log (1 - F(r T))    otherwise

The cut is the same whenever the clock is set, and whether or not it is cancelled. `LikelihoodRatio` censors a clock
at the age that it reaches instead, which is never later, and so has no more variance.

Conditions: those of the likelihood ratio, a horizon with a time, and a bound r on the speeds, which each step checks.
"""

import dataclasses
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw, Handler, Site
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import Model, Step
from jaxlr.core.problem import Problem
from jaxlr.distributions.base import Distribution
from jaxlr.errors import positive_number
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.objections import Kind, Objection
from jaxlr.estimators.validity import Assignment, Request, Verdict
from jaxlr.models.gsmp.step import GSMP, GSMPState
from jaxlr.tracing.operations import held
from jaxlr.transforms.base import Rank, Transform, Wrapped, Wrapper
from jaxlr.typing import PyTree, Real, Theta


@dataclasses.dataclass(frozen=True, kw_only=True)
class NakayamaShahabuddin(LikelihoodRatio):
    """The likelihood ratio with each clock's law cut off at the horizon. This is `method="nakayama-shahabuddin"`.

    Args:
        max_speed: a bound on the speeds of the clocks.
        causal, baseline: as for `LikelihoodRatio`. By default they are off, as in the paper.

    Example:
        jaxlr.gradient(problem, theta, method=jaxlr.NakayamaShahabuddin(max_speed=2))
    """

    causal: bool = False
    baseline: bool | float = False
    max_speed: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        positive_number("max_speed", self.max_speed)

    def objection(self, problem: Problem) -> str | None:
        has_time = problem.model.continuous and problem.horizon.time is not None and not problem.horizon.steady_state
        return None if has_time else "it is for continuous time, up to a horizon that has a time. Use method lr."

    def assignments(self, request: Request) -> list[Assignment]:
        is_cut = request.analysis.has_clocks and request.order == 1
        return [Assignment(likelihood=CutOff(self.max_speed) if is_cut else None)]

    def own_objection(self, verdict: Verdict, leaves: tuple[int, ...]) -> Objection | None:
        return Objection(Kind.UNSEEN_LENGTHS) if verdict.analysis.is_observed and verdict.analysis.has_clocks else None


@dataclasses.dataclass(frozen=True)
class CutOff(Transform):
    rank = Rank.CUT_OFF
    max_speed: float

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        return _CutOffClocks(cast(GSMP, model), horizon, self.max_speed)


class _CutOffClocks(Wrapper):
    """Censors each clock as it is set, if it is beyond the cut, and never afterwards."""

    def __init__(self, model: GSMP, horizon: Horizon, max_speed: float) -> None:
        super().__init__(model)
        self.likelihood, self._model, self._horizon, self._max_speed = "censored", model, horizon, max_speed

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        made: dict[str, Site] = {}
        state = self._model.start(theta, draw.handled(_noting(made)))
        self._cut_off(theta, state, made, draw)
        return Wrapped(state, None)

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        made: dict[str, Site] = {}
        step = self._model.step(theta, state.inner, t, remaining, draw.handled(_noting(made)))
        self._cut_off(theta, step.state, made, draw)
        return step._replace(state=Wrapped(step.state, None))

    def close(self, theta: Theta, state: Wrapped, t: Array, draw: Draw) -> None:
        """A clock that still runs keeps the likelihood that it had when it was set."""

    def _cut_off(self, theta: Theta, state: GSMPState, made: dict[str, Site], draw: Draw) -> None:
        cut = self._max_speed * held(jnp.asarray(self._horizon.limits(held(theta), draw.settings)[0], float))
        speeds = self._model.status(theta, state.physical, Draw(None)).speeds
        for group in (group for group in state.clock_groups if group.traits.censorable):
            law, _, when, value, label = made[group.name]
            draw.censor(group.name, law, value, cut, when & (held(value) >= cut), costly=False)
            speed = jnp.max(1.0 if speeds is None else group.take(speeds))
            message = (
                f"it runs at the speed {{}}, which is above max_speed = {self._max_speed:g}. "
                "Give NakayamaShahabuddin a higher one, or use method lr."
            )
            draw.require(speed <= self._max_speed, message, speed, label=label)


def _noting(made: dict[str, Site]) -> Handler:
    """A handler that changes nothing, and notes each draw with the model's own law."""

    def note(draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> PyTree:
        made[name] = Site(law, shape, draw.when, draw(name, law, shape=shape), name)
        return made[name].value

    return note
