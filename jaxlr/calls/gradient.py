"""Values and derivatives, with intervals."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax

from jaxlr.core.parameters import by_name
from jaxlr.core.paths import Observed
from jaxlr.core.problem import Problem
from jaxlr.errors import RefusedError, warn_of
from jaxlr.estimators.base import Estimator
from jaxlr.estimators.exact import Exact
from jaxlr.results.estimates import refusals
from jaxlr.results.input_error import checked_inputs, input_uncertainty
from jaxlr.results.result import Result, estimates_of
from jaxlr.runner.exact import exact_output
from jaxlr.runner.options import Estimand, Options
from jaxlr.runner.resources import Resources, Stopwatch, resources_for
from jaxlr.runner.runner import Output, Runner
from jaxlr.typing import Theta


def gradient(
    problem: Problem,
    theta: Theta,
    *,
    paths: int | None = None,
    precision: float | None = None,
    max_paths: int = 10_000_000,
    observed: Observed | None = None,
    seed: int = 0,
    method: str | Estimator = "auto",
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
            One long run gets its intervals from batch means.
        precision: run until every 95% half-width is within this share of its value, or for a derivative,
            until that of θ × derivative is within this share of the measure's largest such product.
        max_paths: where a run to a precision stops, with a warning.
        observed: paths of a real system at θ, to use instead of simulating.
        method: "lr", "ipa", "hybrid", "fd" (biased), "exact", or an `Estimator`. "auto" takes the best valid one of
            the first three.
        draws: for a hybrid, "ipa" or "lr" by the draw's name. By default all that may be are IPA.
        unchecked: use the method even where it is not valid, for experiments.
        plain: use the textbook estimator, with no variance reduction.
        order: 0 for values alone, and 2 for second derivatives too.
        convert: replace holding times by their means. Up to a time, give the rate to uniformize at.
        fd_step: the step of finite differences, as a share of |θ|.
        importance: what to sample from instead: another θ, a dict with some parameters' values or some
            draws' laws, "auto" to learn it, "derivative" to learn one that is aimed at the derivatives, or
            "balanced" for a reliability model.
        level: a function of (theta, state) that grows towards the rare event, for "auto" to climb.
        window: in the long run, how many steps of the past a reward's score covers. By default it is chosen.
        inputs: by name, what `fit` gave for the parameters name.shape and so on. Their error is then reported too.
        float32: simulate in float32, for an accelerator. Sums over paths are still in float64.
        workers: threads to use. The digits do not depend on it, nor on `executor`.
        executor: where to run the paths: a `concurrent.futures.Executor`, a Dask client or a scheduler's address.
        checkpoint: a file that keeps what has been run. The same call goes on from there, to the same digits.
        progress: called with the paths done and the paths planned.

    Returns:
        A `Result`. Its `gradient`, `stderr` and `interval` are shaped like θ.

    Raises:
        RefusedError: if some derivative has no valid estimate. Its `result` holds the others.

    Example:
        result = jaxlr.gradient(problem, {"service": 0.5}, precision=0.01)
        result.gradient["service"], result.interval["service"]
    """
    options = Options(**{name: x for name, x in locals().items() if name not in ("problem", "theta")})
    estimand = Estimand.of(problem, theta, checked := options.checked(problem))
    with resources_for(estimand, checked) as resources:
        result = estimate(estimand, checked, resources)
    result.warnings.extend(options.unused())
    warn_of(result.warnings)
    if reasons := refusals(estimates_of(result)):
        raise RefusedError("\n".join(reasons), result)
    return result


def output_for(estimand: Estimand, options: Options, resources: Resources, stopwatch: Stopwatch) -> Output:
    with jax.enable_x64(not options.float32):
        if isinstance(options.estimator, Exact):
            return exact_output(estimand)
        return Runner(estimand, options, resources, stopwatch).run()


def estimate(estimand: Estimand, options: Options, resources: Resources) -> Result:
    """The result, with any refusals inside it. `options` are checked."""
    stopwatch, theta = Stopwatch(), by_name(estimand.layout, estimand.leaves)
    fits = None if options.inputs is None else checked_inputs(options.inputs, theta)
    [report], details, warnings, paths, events = output_for(estimand, options, resources, stopwatch)
    from_data, doubts = input_uncertainty(report.measured(), fits) if fits else ({}, [])
    head = paths, events, options.seed, stopwatch.seconds, warnings + doubts
    keyed, shapes = estimand.problem.is_keyed, estimand.problem.shapes
    private = {"_theta": theta, "_shapes": shapes, "_effective_paths": report.effective_paths}
    return Result(*head, report.estimates, estimand.layout, keyed, details, from_data, **private)
