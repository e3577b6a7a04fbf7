"""Every method side by side."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, overload

from jaxlr.calls.gradient import estimate
from jaxlr.calls.horizons import Horizons
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, RefusedError, SimulationError, warn_of
from jaxlr.estimators.auto import Auto
from jaxlr.estimators.base import Estimator
from jaxlr.estimators.exact import Exact
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.hybrid import Hybrid
from jaxlr.results.comparison import Comparison, HorizonComparison
from jaxlr.results.result import Result, estimates_of
from jaxlr.runner.options import Estimand, Options, check_problem, estimator_of
from jaxlr.runner.resources import resources_for
from jaxlr.typing import Theta

Methods = Mapping[str, str | Estimator]


@overload
def compare(
    problem: Problem, theta: Theta, *, methods: Methods | None = None, horizons: None = None, **options: Any
) -> Comparison: ...
@overload
def compare(
    problem: Problem, theta: Theta, *, methods: Methods | None = None, horizons: Iterable[float], **options: Any
) -> HorizonComparison: ...
def compare(
    problem: Problem,
    theta: Theta,
    *,
    methods: Methods | None = None,
    horizons: Iterable[float] | None = None,
    **options: Any,
) -> Comparison | HorizonComparison:
    """Run several methods on one problem. A method that does not apply gives its reason.

    Args:
        methods: names or estimators, under the keys that the comparison will use. By default, all built-in ones.
        horizons: numbers that replace the horizon's time in turn or, if it has none, its steps. They share compiled
            code. The default methods then leave out "exact", which has no variance.
        options: those of `gradient`, for all the methods.

    Returns:
        A `Comparison`, with the `results` of the methods that ran and the `reasons` of the others. With `horizons`,
        a `HorizonComparison`, which has one of those for each in `comparisons`, and their `variance` by method.

    Example:
        jaxlr.compare(problem, theta, methods={"centred": jaxlr.LikelihoodRatio(causal=False), "ipa": "ipa"})
        jaxlr.plot(jaxlr.compare(problem, theta, horizons=[10, 30, 100]), "variance.png")
    """
    check_problem(problem)
    given = Options(**options)
    shared = dataclasses.replace(given, method="lr", draws=None, inputs=None, fd_step=Options.fd_step)
    if methods is None:
        shared = dataclasses.replace(shared, plain=False, convert=False, unchecked=False)
        ways = _built_in(problem, given) | ({"exact": _own_options("exact", given)} if horizons is None else {})
    elif isinstance(methods, Mapping) and methods and all(isinstance(key, str) for key in methods):
        ways = {key: _own_options(method, given) for key, method in methods.items()}
    else:
        raise InputError('methods must be a dict of names or estimators, as in {"ipa": "ipa", "mine": Mine()}.')
    estimand = Estimand.of(problem, theta, checked := shared.checked(problem))
    several = None if horizons is None else Horizons(estimand, horizons)

    def run(length: float | None, key: str) -> Result:
        own = dataclasses.replace(shared, **ways[key]).checked(problem)
        if several and length:
            result = estimate(several.estimand(length, own), own, resources.section(f"{key} at {length!r}"))
        else:
            result = estimate(estimand, own, resources.section(key))
        result.warnings.extend(given.left_out("compare"))
        if isinstance(own.estimator, FiniteDifferences):
            known.add(f"{key}: {own.estimator.warning}")
        return result

    known: set[str] = set()
    call = ("compare", ways, several.lengths) if several else ("compare", ways)
    with resources_for(estimand, checked, call) as resources:
        lengths = several.lengths if several else [None]
        each = [_side_by_side(ways, functools.partial(run, length)) for length in lengths]
    found = HorizonComparison(several.limit, several.lengths, each) if several else each[0]
    warn_of(x for x in found.warnings if x not in known)
    return found


def _side_by_side(keys: Iterable[str], run: Callable[[str], Result]) -> Comparison:
    results, reasons = {}, {}
    for key in keys:
        try:
            result = run(key)
        except (RefusedError, InputError, SimulationError) as error:
            # A fault in the problem itself shows under the first method.
            if not (isinstance(error, RefusedError) or results or reasons):
                raise
            reasons[key] = str(error).partition("\n")[0]
            continue
        refused = [e.refused for e in estimates_of(result) if e.parameter]
        if refused and all(refused):
            reasons[key] = refused[0]
        else:
            results[key] = result
    return Comparison(results, reasons)


def _own_options(method: str | Estimator, given: Options) -> dict[str, Any]:
    """A method, and the options that only it takes."""
    estimator = estimator_of(method)
    if isinstance(estimator, FiniteDifferences | Exact):
        return {"method": method, "fd_step": given.fd_step, "window": None, "unchecked": False}
    takes_draws = isinstance(estimator, Hybrid) and not isinstance(estimator, Auto)
    return {"method": method, "draws": given.draws if takes_draws else None}


def _built_in(problem: Problem, given: Options) -> dict[str, dict[str, Any]]:
    ways = {"lr, plain": {"method": "lr", "plain": True}} | {x: _own_options(x, given) for x in ("lr", "ipa", "hybrid")}
    if problem.model.continuous:
        ways |= {f"{name}, converted": {"method": name, "convert": given.convert or True} for name in ("lr", "ipa")}
    return ways | {"fd": _own_options("fd", given)}
