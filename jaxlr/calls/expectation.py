"""An expectation as a plain JAX function, whose derivatives are unbiased."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlr.calls.paths import static_length
from jaxlr.core.parameters import Layout, split
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.engine.derivatives import Derivatives, Gradient
from jaxlr.engine.loop import Accumulator, PathResults, ValueOnly, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, RefusedError, whole_number
from jaxlr.estimators.planning.options import check_finite_horizon, check_problem, method_of
from jaxlr.estimators.planning.planner import Method, Planner
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.sampling.likelihood_ratio import LikelihoodRatio, centred_on_the_others, open_forecast
from jaxlr.tracing.guards import SingularityKind
from jaxlr.tracing.operations import moved

_MOST_LANES = 1024

Watched = Callable[[list[Array], Array], tuple[Any, Any]]
"""A function of (θ leaves, seed) that also gives numbers whose derivatives must all be 0."""


def expectation(
    problem: Problem, paths: int, method: str = "lr", order: int = 1, *, draws: Mapping[str, str] | None = None
) -> Callable[[Any, Any], Any]:
    """The mean of the problem's measures over `paths` paths, as a function of (θ, key).

    It works under `jit`, `vmap`, `grad` and `hessian`, in the caller's precision. A derivative that the
    model's structure makes invalid raises `RefusedError` when it is traced. A fault found while running
    makes the value and every derivative NaN; `jaxlr.gradient` at the same θ says what it was.

    `method` and `draws` are as for `gradient`, but with no pilot "auto" is the likelihood ratio wherever that
    is valid. `order` is the highest derivative that "ipa" or "hybrid" may be asked for.
    """
    check_problem(problem)
    check_finite_horizon(problem, "expectation")
    how = method_of(method, draws)
    if method in ("fd", "exact"):
        raise InputError(f"expectation has no method {method!r}. Use jaxlr.gradient for that.")
    if problem.derived:
        raise InputError(
            f"{next(iter(problem.derived))!r} is a function of means, which has no unbiased estimate from a batch. "
            "Use jaxlr.gradient, or take the expectations of its parts and combine them yourself."
        )
    most = whole_number("order", order, 0) if method in ("ipa", "hybrid") else None
    count = whole_number("paths", paths, 1)
    length = static_length(problem) if problem.needs_paths else None

    @functools.partial(jax.jit, static_argnums=0)
    def mean(layout: Layout, leaves: list[Array], seed: Array) -> list[Array]:
        return _Mean(Task(problem, layout, length), count, how, most).differentiable()(leaves, seed)

    def function(theta: Any, key: Any) -> Any:
        leaves, layout = split(theta)
        return problem.like_measure(mean(layout, leaves, seed_words(key)))

    return function


class _Mean:
    def __init__(self, task: Task, paths: int, method: Method, most_order: int | None) -> None:
        self.task, self.paths, self.method, self.most_order = task, paths, method, most_order

    def differentiable(self) -> Callable[[list[Array], Array], list[Array]]:
        @jax.custom_jvp
        def values(leaves: list[Array], seed: Array) -> list[Array]:
            program = self.task.program(Plan())
            return self._over_paths(program, leaves, seed, ValueOnly(), lambda results, _: (results.values, False))

        def rule(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
            steps = _perturbed(tangents[0])
            active = tuple(steps)
            first = functools.partial(self._first_order, self._plan(active, min(2, self.most_order or 1), 1), active)

            def weighted(again: tuple[int, ...], order: int) -> Watched:
                plan = self._plan(tuple(sorted({*active, *again})), 2, order)
                return functools.partial(self._first_order, plan, active, weighted=True)

            (means, gradients), _ = self._again(first, weighted, 2)(*primals)
            return means, [_along(gradient, steps, mean) for mean, gradient in zip(means, gradients, strict=True)]

        values.defjvp(rule, symbolic_zeros=True)
        return values

    def _plan(self, leaves: tuple[int, ...], smoothness: int, order: int) -> Plan:
        """For the derivative of this `order`. What is valid for the second is valid for any, but for one case."""
        if self.most_order is not None and order > self.most_order:
            raise RefusedError(
                f"This expectation by {self.method.name} was made for derivatives up to order {self.most_order}, and a "
                f"higher one could be biased. Make it with order={order}, which checks that, or with method='lr'."
            )
        plan = Planner(self.task.analysis, leaves, self.method).common_plan(leaves, smoothness)
        if isinstance(plan, dict):
            raise RefusedError("\n".join(f"{self.task.layout.names[leaf]!r} {reason}" for leaf, reason in plan.items()))
        if order > 2 and (label := self.task.analysis.kinked_density(plan)):
            raise RefusedError(
                f"The density of {label} has a kink, so IPA has no third derivative. Ask for two at most."
            )
        return plan

    def _first_order(
        self, plan: Plan, active: tuple[int, ...], leaves: list[Array], seed: Array, weighted: bool = False
    ) -> Any:
        """The causal estimator, centred on the mean of the other paths, which needs no pilot."""
        program = self.task.program(plan)
        # JAX has no second derivative of a gamma law's survival.
        derivatives = Derivatives(program, active, "set" if weighted else program.problem.model.likelihood or "cheap")
        accumulator = LikelihoodRatio(derivatives, derivatives.probe(), open_forecast, weighted=weighted)

        def per_path(results: PathResults, live: Array) -> tuple[Any, Any]:
            controls = centred_on_the_others(program.problem, results, live)
            estimates = results.values, accumulator.estimates(results, controls)
            if weighted:
                # The weight is 1, and its derivatives are the scores of every order (L'Ecuyer 1989).
                weight = jnp.exp(moved(results.sums.log_likelihood))
                estimates = jax.tree.map(lambda x: x * weight, estimates)
            return (estimates, results.sums.boundary), derivatives.is_at_least(
                results.sums.singularity, SingularityKind.KINK
            )

        return self._over_paths(program, leaves, seed, accumulator, per_path)

    def _again(self, plain: Watched, weighted: Callable[[tuple[int, ...], int], Watched], order: int) -> Watched:
        """`plain`, with the derivatives of `weighted(leaves, order)`. They go forward, as a loop has no reverse."""
        function = jax.custom_jvp(lambda leaves, seed: (plain(leaves, seed)[0], None))

        def rule(primals: Any, tangents: Any) -> Any:
            steps = _perturbed(tangents[0])

            def jacobian_for(again: tuple[int, ...], order: int) -> Watched:
                inner = weighted((*steps, *again), order)

                def jacobian(leaves: list[Array], seed: Array) -> tuple[Any, Any]:
                    def shifted(live: Gradient) -> Any:
                        return inner([live.get(i, x) for i, x in enumerate(leaves)], seed)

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

    def _over_paths(
        self,
        program: Program,
        leaves: list[Array],
        seed: Array,
        accumulator: Accumulator,
        per_path: Callable[[PathResults, Array], tuple[Any, Any]],
    ) -> Any:
        """The mean of what `per_path` gives, a tile at a time; NaN if any path fails, or `per_path` says so."""
        tiles = -(-self.paths // _MOST_LANES)
        lanes = -(-self.paths // tiles)

        @jax.jit
        def tile(first: Array) -> Any:
            paths = first + jnp.arange(lanes, dtype=jnp.uint32)
            live = paths < self.paths
            results = run_paths(program, leaves, source_of(seed, paths), live, accumulator)
            samples, spoilt = per_path(results, live)
            fault = (live & (results.failed | results.unfinished | spoilt)).any()
            share = jnp.where(fault, jnp.nan, 1 / self.paths)
            return jax.tree.map(lambda x: jnp.where(live, x, 0).sum(axis=-1) * share, samples)

        firsts = jnp.arange(tiles, dtype=jnp.uint32) * lanes
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(tile, firsts[0]))
        return lax.scan(lambda total, first: (jax.tree.map(jnp.add, total, tile(first)), None), zeros, firsts)[0]


def _perturbed(tangents: list[Any]) -> Gradient:
    return {leaf: step for leaf, step in enumerate(tangents) if not isinstance(step, SymbolicZero)}


def _along(gradient: Gradient, steps: Gradient, like: Array) -> Array:
    """A derivative in a direction."""
    terms = (jnp.tensordot(gradient[leaf], step, axes=step.ndim) for leaf, step in steps.items())
    return sum(terms, jnp.zeros_like(like))
