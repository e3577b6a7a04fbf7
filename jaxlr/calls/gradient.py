"""The main driver: values and derivatives, with intervals."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxlr.calls.driver import estimate
from jaxlr.core.paths import Observed
from jaxlr.core.problem import Problem
from jaxlr.errors import RefusedError, warn_of
from jaxlr.estimators.planning.options import Options, check_problem, method_of
from jaxlr.results.estimates import refusals
from jaxlr.results.result import Result, estimates_of


def gradient(
    problem: Problem,
    theta: Any,
    *,
    paths: int | None = None,
    precision: float | None = None,
    max_paths: int = 10_000_000,
    observed: Observed | None = None,
    seed: int = 0,
    method: str = "auto",
    draws: Mapping[str, str] | None = None,
    unchecked: bool = False,
    plain: bool = False,
    order: int = 1,
    wrt: str | Iterable[str] | None = None,
    convert: bool | float = False,
    fd_step: float = 0.02,
    importance: Any = None,
    level: Callable[..., Any] | None = None,
    window: int | None = None,
    inputs: Mapping[str, Any] | None = None,
    float32: bool = False,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Estimate the problem's measures and their derivatives in θ, in float64, on all cores.

    Args:
        theta: any pytree; all of its numbers are differentiated, or those that `wrt` names.
        paths: how many paths, or cycles, to run: 100,000, or 1,024 long runs, unless `precision` is given.
        precision: run until every 95% half-width is within this share of its value, or for a derivative,
            until that of θ × derivative is within this share of the measure's largest such product.
        max_paths: where a run to a precision stops, with a warning.
        observed: paths of a real system at θ, to use instead of simulating.
        method: "lr", "ipa", "hybrid", "fd" (biased) or "exact". "auto" takes the best valid one of the first three.
        draws: for a hybrid, "ipa" or "lr" by the draw's name. By default all that may be are IPA.
        unchecked: use the method even where it is not valid, for experiments.
        plain: use the textbook estimator, with no variance reduction.
        order: 0 for values alone, and 2 for second derivatives too.
        convert: replace holding times by their means. Up to a time, give the rate to uniformize at.
        fd_step: the step of finite differences, as a share of |θ|.
        importance: what to sample from instead: another θ, a dict with some parameters' values or some
            draws' laws, "auto" to learn it, or "balanced" for a reliability model.
        level: a function of (theta, state) that grows towards the rare event, for "auto" to climb.
        window: in the long run, how many steps of the past a reward's score covers. By default it is chosen.
        inputs: by name, what `fit` gave for the parameters name.shape and so on. Their error is then reported too.
        float32: simulate in float32, for an accelerator. Sums over paths are still in float64.
        workers: threads to use. The digits do not depend on it, nor on `executor`.
        executor: where to run the paths: a `concurrent.futures.Executor`, a Dask client or a scheduler's address.
        checkpoint: a file that keeps what has been run. The same call goes on from there, to the same digits.
        progress: called with the paths done and the paths planned.

    Raises:
        RefusedError: if some derivative has no valid estimate. Its `result` holds the others.
    """
    check_problem(problem)
    options = Options(
        paths=paths,
        precision=precision,
        max_paths=max_paths,
        observed=observed,
        seed=seed,
        method=method_of(method, draws, unchecked),
        plain=plain,
        order=order,
        convert=convert,
        fd_step=fd_step,
        importance=importance,
        level=level,
        window=window,
        inputs=inputs,
        float32=float32,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
    )
    unused = options.unused(draws)
    result = estimate(problem, theta, wrt, options.check(problem), progress)
    result.warnings.extend(unused)
    warn_of(result.warnings)
    if reasons := refusals(estimates_of(result)):
        raise RefusedError("\n".join(reasons), result)
    return result
