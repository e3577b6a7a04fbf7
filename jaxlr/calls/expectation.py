"""An expectation as a plain JAX function, which `jax.grad` differentiates by the estimator asked for."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlr.core.parameters import Layout, split
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.engine.derivatives import Gradient
from jaxlr.errors import RefusedError, whole_number
from jaxlr.estimators.analysis import OWN_VALUE
from jaxlr.estimators.auto import Auto
from jaxlr.estimators.base import Estimator
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.hybrid import Hybrid
from jaxlr.estimators.ipa import IPA
from jaxlr.estimators.validity import Assignment
from jaxlr.runner.batches import Batches, pure_estimator
from jaxlr.typing import Leaves, PyTree, Theta

Watched = Callable[[list[Array], Array], tuple[Any, Any]]
"""A function of (θ leaves, seed) that also gives numbers whose derivatives must all be 0."""


def expectation(
    problem: Problem,
    paths: int,
    method: str | Estimator = "lr",
    order: int = 1,
    *,
    draws: Mapping[str, str] | None = None,
) -> Callable[[Theta, Any], PyTree]:
    """The mean of the problem's measures over some paths, as a JAX function whose derivatives estimate the true ones.

    It works under `jit`, `vmap`, `grad` and `hessian`, in the caller's precision. A derivative that the
    model's structure makes invalid raises `RefusedError` when it is traced. A fault found while running
    makes the value and every derivative NaN; `jaxlr.gradient` at the same θ says what it was.

    A mean and its derivatives are unbiased, unless the method is "fd". A derived measure is a function of the batch's
    means, and a long-run measure is a ratio of two. These and their derivatives have a bias of order 1 / paths. To
    optimise one with small batches, use `gradient_oracle`.

    Args:
        paths: in the long run, the number of cycles or of runs. Runs need a `warmup` in the horizon.
        method, draws: as for `gradient`. With no pilot, "auto" is the likelihood ratio wherever that is valid. In
            long runs its score covers the whole run, unless the estimator has a `window`.
        order: the highest derivative that a method with IPA draws may be asked for.

    Returns:
        A function of (θ, key).

    Example:
        jax.grad(jaxlr.expectation(problem, paths=1000))(theta, jax.random.key(0))
    """
    estimator = pure_estimator("expectation", problem, method, draws)
    has_ipa = estimator.draws or (isinstance(estimator, IPA | Hybrid) and not isinstance(estimator, Auto))
    most, count = whole_number("order", order, 0) if has_ipa else None, whole_number("paths", paths, 1)

    @functools.partial(jax.jit, static_argnums=0)
    def mean(layout: Layout, leaves: Leaves, seed: Array) -> PyTree:
        batches = Batches(problem, layout, estimator, count)
        means = _Mean(batches, most).differentiable()(leaves, seed)
        return batches.problem.like_measure(batches.reported(leaves, means))

    def function(theta: Theta, key: Any) -> PyTree:
        leaves, layout = split(theta)
        return mean(layout, leaves, seed_words(key))

    return function


@dataclasses.dataclass(frozen=True)
class _Mean:
    """The means of the measures that each path gives."""

    batches: Batches
    most_order: int | None

    def differentiable(self) -> Callable[[list[Array], Array], list[Array]]:
        values = jax.custom_jvp(lambda leaves, seed: self._means(Assignment(), (), 1, leaves, seed)[0][0])

        def rule(primals: Any, tangents: PyTree) -> tuple[list[Array], list[Array]]:
            steps = _perturbed(tangents[0])
            active = tuple(steps)
            first = functools.partial(self._means, self._assignment(active, min(2, self.most_order or 1), 1), active, 1)

            def weighted(again: tuple[int, ...], order: int) -> Watched:
                return functools.partial(
                    self._means, self._assignment(tuple(sorted({*active, *again})), 2, order), active, 2
                )

            (means, gradients), _ = self._again(first, weighted, 2)(*primals)
            return means, [_along(gradient, steps, mean) for mean, gradient in zip(means, gradients, strict=True)]

        values.defjvp(rule, symbolic_zeros=True)
        return values

    def _assignment(self, leaves: tuple[int, ...], smoothness: int, order: int) -> Assignment:
        """The assignment for a derivative of this `order`, which must be valid up to `smoothness`."""
        if order > 1 and isinstance(self.batches.estimator, FiniteDifferences):
            raise RefusedError("Differences give first derivatives only. For higher ones, use method='lr'.")
        if self.most_order is not None and order > self.most_order:
            raise RefusedError(
                f"This expectation has IPA draws and was made for derivatives up to order {self.most_order}, so a "
                f"higher one could be biased. Make it with order={order}, which checks that, or with method='lr'."
            )
        found = self.batches.assignment(leaves, smoothness)
        # What is valid for a second derivative is valid for any, but for this case.
        for draw in (x for x in self.batches.simulation.analysis.draws if order > 2 and x.name in found.pathwise):
            if draw.site.law.bends_density or OWN_VALUE in draw.density.kinks:
                raise RefusedError(
                    f"The density of {draw.site.label} has a kink, so IPA has no third derivative. Ask for two at most."
                )
        return found

    def _means(
        self, assignment: Assignment, active: tuple[int, ...], order: int, leaves: Leaves, seed: Array
    ) -> tuple[tuple[list[Array], list[Gradient]], Array | None]:
        """The values and their gradients, or NaN after a fault. With `order` 2 they can be differentiated again."""
        means = self.batches.run(self.batches.experiment(assignment, active, order), leaves, seed)
        return (list(means.values), [self.batches.by_leaf(own[0], active) for own in means.derivatives]), means.boundary

    def _again(self, plain: Watched, weighted: Callable[[tuple[int, ...], int], Watched], order: int) -> Watched:
        """`plain`, with the derivatives of `weighted(leaves, order)`. They go forward, as a loop has no reverse."""
        function = jax.custom_jvp(lambda leaves, seed: (plain(leaves, seed)[0], None))

        def rule(primals: Any, tangents: PyTree) -> Any:
            steps = _perturbed(tangents[0])

            def jacobian_for(again: tuple[int, ...], order: int) -> Watched:
                inner = weighted((*steps, *again), order)

                def jacobian(leaves: Leaves, seed: Array) -> tuple[Any, Any]:
                    def shifted(live: Gradient) -> Any:
                        return inner(list((dict(enumerate(leaves)) | live).values()), seed)

                    slopes, watched = jax.jacfwd(shifted)({leaf: leaves[leaf] for leaf in steps})
                    moves = jnp.stack([(x != 0).any() for x in jax.tree.leaves(watched)]).any()
                    return jax.tree.map(lambda x: x * jnp.where(moves, jnp.nan, 1), slopes), watched

                return jacobian

            result, _ = function(*primals)
            slopes, _ = self._again(jacobian_for((), order), jacobian_for, order + 1)(*primals)
            return (result, None), (
                jax.tree.map(lambda x, slope: _along(slope, steps, x), result, slopes),
                None,
            )

        function.defjvp(rule, symbolic_zeros=True)
        return function


def _perturbed(tangents: list[Any]) -> Gradient:
    return {leaf: step for leaf, step in enumerate(tangents) if not isinstance(step, SymbolicZero)}


def _along(gradient: Gradient, steps: Gradient, like: Array) -> Array:
    """The derivative in the direction of `steps`."""
    terms = (jnp.tensordot(gradient[leaf], step, axes=step.ndim) for leaf, step in steps.items())
    return sum(terms, jnp.zeros_like(like))
