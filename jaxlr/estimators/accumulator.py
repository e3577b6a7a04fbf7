"""Runs an estimator inside the loop: differentiates each step, and hands the estimator its terms for each measure."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.stages import Interim, PathState
from jaxlr.engine.derivatives import Derivatives, Gradient
from jaxlr.engine.loop import last_state, numbered
from jaxlr.engine.stage import Replay, Stage, zeros_like
from jaxlr.errors import InputError
from jaxlr.estimators.base import Estimator, PathTerms, StepTerms, Vector, is_built_in
from jaxlr.estimators.baseline import Baseline
from jaxlr.estimators.ctmc_ipa import log_likelihood_of_jumps
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio, Past
from jaxlr.tracing.operations import held, stop_gradient
from jaxlr.typing import Leaves, PyTree

# XLA runs separate numbers faster than a short array, but compiles many of them slowly.
_SEPARATE_LEAVES_UP_TO = 16


class SparseVector(eqx.Module):
    """The `Vector` of a built-in estimator: an array for each leaf of θ, but none where the derivative is 0."""

    leaves: Gradient

    def __add__(self, other: "SparseVector") -> "SparseVector":
        both = self.leaves.keys() & other.leaves.keys()
        return SparseVector(self.leaves | other.leaves | {k: self.leaves[k] + other.leaves[k] for k in both})

    def __rmul__(self, factor: Array | float) -> "SparseVector":
        return SparseVector({k: factor * x for k, x in self.leaves.items()})

    def __sub__(self, other: "SparseVector") -> "SparseVector":
        return self + -1.0 * other


class Sums(NamedTuple):
    """What one path has accumulated. The lists go by measure."""

    score: Vector
    own: list[PyTree]
    """The estimator's sums."""
    forecasts: list[PyTree]
    when_set: list[dict[str, Array]]
    """For each number in `forecasts`, its value when each clock that may be censored was set."""
    singularity: Array
    log_likelihood: Array | None
    """This and the next are kept only for second derivatives."""
    boundary: Array | None
    unused_score: Array | None = None
    """At a path's end, the score of the jumps that CTMC IPA differentiates. It serves only to check its mean."""


class EstimatorAccumulator:
    """All of its methods are for one path. With `order` 2, the estimates can be differentiated once more."""

    def __init__(
        self, estimator: Estimator, derivatives: Derivatives, probe: Gradient, baseline: Baseline, order: int = 1
    ) -> None:
        self.estimator, self.derivatives, self.program = estimator, derivatives, derivatives.program
        self.baseline, self.order, self._probe = baseline, order, probe
        self.measures = list(self.program.problem.measures.values())
        self.is_checked = not is_built_in(estimator)
        """Whether each estimate comes with its difference from the textbook's, whose mean must be 0."""
        scored, active = (self.program.size(leaves) for leaves in (derivatives.scored, derivatives.active))
        has_many = len(derivatives.scored) > _SEPARATE_LEAVES_UP_TO and 2 * scored >= active
        self._is_dense = self.is_checked or has_many

    def vector(self, gradient: Gradient) -> Vector:
        return self.derivatives.joined(gradient) if self._is_dense else SparseVector(gradient)

    def dense(self, vector: Vector) -> Array:
        return vector if self._is_dense else self.derivatives.joined(vector.leaves)

    def empty(self) -> Sums:
        zero, nothing = self.vector(self.derivatives.zeros(self.derivatives.scored)), [0.0] * len(self.measures)
        forecasts = self._forecasts(Interim(1.0, nothing, nothing, [True] * len(nothing)))
        clocks = self.program.finish.censored.keys() - self.program.pathwise
        clocks = sorted(clocks) if self.derivatives.likelihood != "set" else []
        unset = {name: jnp.zeros(self.program.advance.sites[name].shape) for name in clocks}
        own = jax.tree.map(jnp.asarray, [self.estimator.start(zero) for _ in self.measures])
        extra = jnp.zeros(()) if self.order == 2 else None
        return Sums(zero, own, forecasts, [unset] * len(jax.tree.leaves(forecasts)), jnp.int32(0), extra, extra)

    def visit(
        self, stage: Stage, theta: Leaves, before: PyTree, tangents: PyTree, values: dict[str, PyTree], sums: Sums
    ) -> tuple[Replay, PyTree, Sums]:
        if not self.derivatives.active:
            return stage.replay(theta, before, values)[0], {}, sums
        # Censoring takes back part of an earlier score, so it must meet the forecast that this score met.
        forecasts, structure = jax.tree.flatten(sums.forecasts)
        pairs = list(zip(sums.when_set, forecasts, strict=True))
        weights = [{name: then - now for name, then in when_set.items()} for when_set, now in pairs]
        step = self.derivatives.of(stage, theta, before, tangents or {}, values, self._probe, weights)
        corrections = structure.unflatten(map(self.vector, step.reweighted or [{}] * len(forecasts)))

        replay, score, is_last = step.replay, self.vector(step.score), stage is self.program.finish
        # Nothing is forecast at the end, which lets the loop drop forecasts that the estimator never reads.
        later = [] if is_last else self._forecasts(replay.interim)
        path = last_state(self.program, before[0]) if is_last else before or zeros_like(self.program.path_state)
        own = self.updated(sums, path, replay.after if is_last else later, score, corrections, stage)

        when_set = [
            {name: jnp.where(replay.made[name].when, now, x) if name in replay.made else x for name, x in then.items()}
            for then, now in pairs
            if not is_last
        ]
        singularity = sums.singularity if step.singularity is None else jnp.maximum(sums.singularity, step.singularity)
        likelihood = None if sums.log_likelihood is None else sums.log_likelihood + step.log_likelihood
        boundary = None if sums.boundary is None else sums.boundary + step.boundary
        sums = Sums(sums.score + score, own, later, when_set, singularity, likelihood, boundary)
        return replay, step.tangents, sums._replace(unused_score=self._unused_score(tangents) if is_last else None)

    def _unused_score(self, tangents: PyTree) -> Array | None:
        leaf = log_likelihood_of_jumps(self.program.problem.model, numbered(self.program.path_state).state)
        return None if leaf is None else self.derivatives.joined(self.derivatives.of_leaf(tangents or {}, leaf))

    def updated(
        self,
        sums: Sums,
        path: PathState,
        so_far: Sequence[Array],
        score: Vector,
        corrections: Sequence[PyTree],
        stage: Stage | None = None,
    ) -> list[PyTree]:
        """The estimator's sums after a step from the state `path`, by which the rewards have reached `so_far`."""
        state, time, found = *held((self.program.problem.model.visible(path.state), path.time)), []
        for m, (own, now, forecast) in enumerate(zip(sums.own, so_far, sums.forecasts, strict=True)):
            reward = jnp.zeros(()) if isinstance(self.estimator, LikelihoodRatio) else now - forecast
            is_known = stage is self.program.advance and self._is_reward_known(m)
            new = self.estimator.update(own, StepTerms(score, reward, state, time, forecast, corrections[m], is_known))
            found.append(_like(own, new, "update", "what start returns") if self.is_checked else new)
        return found

    def estimates(
        self, sums: Sums, values: Sequence[Array], pathwise: Sequence[Gradient], centres: Array
    ) -> list[list[Vector]]:
        """By measure, the estimate from a path that ends here, and its check if there is one."""
        found = []
        for m, value in enumerate(values):
            path = PathTerms(value, self.vector(pathwise[m]), sums.score, centres[m])
            own = self.estimator.finish(sums.own[m], path) if self.derivatives.active else path.pathwise
            if self.is_checked:
                own = _like(path.score, own, "finish", "path.score")
            found.append([own, path.pathwise + value * path.score - own] if self.is_checked else [own])
        return found

    def stacked(self, estimates: list[list[Vector]]) -> Array:
        return jnp.stack([jnp.stack(list(map(self.dense, own))) for own in estimates])

    def pathwise_so_far(self, tangents: PyTree) -> list[Gradient]:
        """The gradient of what each measure has earned, before the path's end."""
        return [self.derivatives.of_leaf(tangents, leaf) for leaf in numbered(self.program.path_state).earned]

    def _is_reward_known(self, measure: int) -> bool:
        leaves = numbered(self.program.path_state)
        # An average's reward depends on the time too.
        return not any(map(self.program.advance.is_drawn, (leaves.earned[measure], leaves.time)))

    def _forecasts(self, interim: Interim) -> list[PyTree]:
        forecasts: list[PyTree] = list(interim.so_far)
        if isinstance(self.estimator, LikelihoodRatio):
            for m, measure in enumerate(self.measures):
                past = Past(
                    interim.so_far[m], interim.remaining, interim.levels[m], measure.accrues, interim.undecided[m]
                )
                forecasts[m] = self.estimator.forecast(past, Baseline(*(x[m] for x in self.baseline)))
        return jax.tree.map(lambda x: stop_gradient(jnp.asarray(x, float)), forecasts)


def _like(example: PyTree, found: PyTree, function: str, name: str) -> PyTree:
    """What a user's function returned, once it is seen to have the right shapes."""
    wanted, shapes = (jax.tree.map(jnp.shape, x) for x in (example, found))
    if shapes != wanted:
        raise InputError(f"An estimator's {function} must return arrays shaped like {name}, {wanted}, not {shapes}.")
    return found
