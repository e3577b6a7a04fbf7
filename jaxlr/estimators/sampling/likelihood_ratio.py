"""The likelihood-ratio estimators (Glynn 1987, 1989).

With h a path's measure and s(t) the score of step t, whose sum is S:

    plain                ∇h + h S
    causal and centred   ∇h + Σ s(t) (h - c(t))

c(t) is a forecast of h made before step t: the rewards so far, which that step cannot change, plus a
baseline for those to come. A score has mean 0 given the past, so any forecast leaves the estimate
unbiased, for any measure; a good one removes most of the variance. `validity` says when either is valid.

∇h passes through the pathwise draws, and S leaves them out. So the same formulas are IPA and the hybrids.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.core.problem import Problem
from jaxlr.core.stages import Interim
from jaxlr.engine.derivatives import JOINED, Derivatives, Gradient
from jaxlr.engine.loop import PathResults
from jaxlr.engine.stage import Replay, Stage
from jaxlr.tracing.operations import stop_gradient

_SEPARATE_LEAVES_UP_TO = 16


class Sums(NamedTuple):
    score: Gradient
    forecasts: list[Array]
    controls: list[Gradient]
    """Σ s(t) c(t), for each forecast."""
    held: list[dict[str, Array]]
    """Each forecast as it stood when a draw that may be censored was made, by the draw's name."""
    singularity: Array
    log_likelihood: Array | None
    boundary: Array | None


class LikelihoodRatio:
    """The accumulator of the score, and of its products with whatever `forecast` gives."""

    def __init__(
        self,
        derivatives: Derivatives,
        probe: Gradient,
        forecast: Callable[[Interim], list[Any]] = lambda _: [],
        *,
        weighted: bool = False,
        may_join: bool = False,
    ) -> None:
        """`weighted` also gathers what it takes to differentiate the estimate itself.

        With `may_join`, the gradients of many leaves come as one array, which is much quicker to compile.
        """
        sizes = [derivatives.program.size(leaves) for leaves in (derivatives.scored, derivatives.active)]
        self._joins = may_join and len(derivatives.scored) > _SEPARATE_LEAVES_UP_TO and 2 * sizes[0] >= sizes[1]
        self.derivatives, self.probe, self.forecast, self.weighted = derivatives, probe, forecast, weighted

    def empty(self) -> Sums:
        nothing = [0.0] * len(self.derivatives.program.problem.measures)
        forecasts = self._forecasts(Interim(1.0, nothing, nothing))
        zeros = (
            {JOINED: self.derivatives.joined({})} if self._joins else self.derivatives.zeros(self.derivatives.scored)
        )
        extra = jnp.zeros(()) if self.weighted else None
        program = self.derivatives.program
        names = program.finish.censored.keys() - program.pathwise if self.derivatives.likelihood != "set" else ()
        held = [{name: jnp.zeros(program.advance.sites[name].shape) for name in sorted(names)}] * len(forecasts)
        return Sums(zeros, forecasts, [zeros] * len(forecasts), held, jnp.zeros((), jnp.int32), extra, extra)

    def visit(
        self, stage: Stage, theta: list[Array], before: Any, tangents: Any, values: dict[str, Any], sums: Sums
    ) -> tuple[Replay, Any, Sums]:
        # Censoring takes back part of an earlier score, so it must meet the forecast which that score met.
        pairs = list(zip(sums.held, sums.forecasts, strict=True))
        weights = [{name: then - now for name, then in held.items()} for held, now in pairs]
        step = self.derivatives.of(stage, theta, before, tangents or {}, values, self.probe, weights)
        if self._joins and step.score:
            score, *reweighted = ({JOINED: self.derivatives.joined(x)} for x in (step.score, *step.reweighted))
            step = step._replace(score=score, reweighted=reweighted)
        controls = [plus(control, now, step.score) for control, now in zip(sums.controls, sums.forecasts, strict=True)]
        if step.reweighted:
            controls = [plus(control, 1, part) for control, part in zip(controls, step.reweighted, strict=True)]
        made, interim = step.replay.made, step.replay.interim
        sums = Sums(
            plus(sums.score, 1, step.score),
            sums.forecasts if interim is None else self._forecasts(interim),
            controls,
            [{n: jnp.where(made[n].when, now, x) if n in made else x for n, x in held.items()} for held, now in pairs],
            sums.singularity if step.singularity is None else jnp.maximum(sums.singularity, step.singularity),
            None if sums.log_likelihood is None else sums.log_likelihood + step.log_likelihood,
            None if sums.boundary is None else sums.boundary + step.boundary,
        )
        return step.replay, step.tangents, sums

    def _forecasts(self, interim: Interim) -> list[Array]:
        return [stop_gradient(jnp.asarray(forecast, float)) for forecast in self.forecast(interim)]

    def estimates(self, results: PathResults, controls: list[Gradient]) -> list[Gradient]:
        """For each measure, each path's ∇h + h S, less the measure's control if there are any."""
        estimates = []
        for m, value in enumerate(results.values):
            direct = results.tangents.get(m, {})
            if self._joins:
                estimate = {JOINED: self.derivatives.joined(direct, value.shape)}
            else:
                zeros = self.derivatives.zeros(self.derivatives.active)
                estimate = plus(
                    {leaf: zero[..., None] + jnp.zeros_like(value) for leaf, zero in zeros.items()}, 1, direct
                )
            estimates.append(plus(plus(estimate, value, results.sums.score), -1, controls[m] if controls else {}))
        return estimates


def plus(gradient: Gradient, factor: Any, other: Gradient) -> Gradient:
    return gradient | {leaf: gradient[leaf] + factor * term for leaf, term in other.items()}


def open_forecast(interim: Interim) -> list[Any]:
    """The parts of a forecast whose baseline `centred_on_the_others` supplies afterwards."""
    return [*interim.so_far, 1.0, interim.remaining]


def centred_on_the_others(problem: Problem, results: PathResults, live: Array) -> list[Gradient]:
    """Controls whose baseline is the mean of the other paths in the tile, which needs no pilot."""
    *earned, whole, to_come = results.sums.controls
    controls = []
    for measure, value, control in zip(problem.measures.values(), results.values, earned, strict=True):
        value = jnp.where(live, stop_gradient(value), 0)
        others = (value.sum() - value) / jnp.maximum(live.sum() - 1, 1)
        controls.append(plus(control, others, to_come if measure.accrues else whole))
    return controls
