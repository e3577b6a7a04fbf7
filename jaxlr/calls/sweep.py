"""A response curve or surface: values and slopes on a grid of θ, by reweighting few sets of paths (L'Ecuyer 1989)."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxlr.calls.gradient import estimate
from jaxlr.core.parameters import Entry, Layout, with_values_at
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, SimulationError, warn_of
from jaxlr.estimators.exact import Exact
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.results.result import Result, effective_paths_of
from jaxlr.results.sweep_result import Point, Sweep, as_tuple
from jaxlr.runner.options import Estimand, Options, checked_theta
from jaxlr.runner.resources import resources_for
from jaxlr.typing import Theta

# Paths serve another value while they keep this share of their effective size, and their weights a mean near 1.
_LEAST_SHARE, _MEAN_WEIGHT_SLACK = 0.25, 0.05
_MOST_POINTS_OF_A_SURFACE = 10_000

Index = tuple[int, ...]
"""A place in the grid."""


def sweep(
    problem: Problem,
    theta: Theta,
    parameter: str | Mapping[str, Iterable[float]],
    values: Iterable[float] | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Sweep:
    """The measures, and their derivatives in one `parameter`, at each of its `values`; or the same in several.

    Paths that are sampled at one value are reweighted for its neighbours, and sampled afresh where the weights
    degenerate or cannot be had.

    Args:
        parameter: a name; or a dict with the values of several parameters, which are swept in every combination.
        options: those of `gradient`. `wrt` names more parameters to differentiate in.

    Returns:
        A `Sweep`, with a result for each value. A refused derivative is NaN; see its `refusals`.

    Example:
        jaxlr.sweep(problem, theta, "service", [0.4, 0.5, 0.6])
        jaxlr.sweep(problem, theta, {"service": [0.4, 0.5, 0.6], "arrival": [0.9, 1.0, 1.1]})
    """
    axes, given = _checked_axes(parameter, values), Options(**options)
    others = given.wrt or ()
    wrt = [*axes, *([others] if isinstance(others, str) else others)]
    shared = dataclasses.replace(given, wrt=wrt, inputs=None).checked(problem)
    with jax.enable_x64(True):
        leaves, layout = checked_theta(theta)
    entries, shape = _entries(layout, axes), tuple(map(len, axes.values()))

    def point(index: Index) -> Point:
        numbers = tuple(axis[k] for axis, k in zip(axes.values(), index, strict=True))
        return numbers[0] if isinstance(parameter, str) else numbers

    def at(index: Index) -> Theta:
        return layout.join(with_values_at(leaves, entries, as_tuple(point(index))))

    special = problem.horizon.steady_state, shared.importance, shared.convert, shared.observed, shared.precision
    reweights = not (
        any(special) or shared.float32 or shared.order == 2 or isinstance(shared.estimator, FiniteDifferences | Exact)
    )

    def run(index: Index, origin: Index) -> Result:
        own = dataclasses.replace(shared, importance=at(origin)) if reweights else shared
        section = resources.section(f"{point(index)!r} from {point(origin) if reweights else None!r}")
        return estimate(Estimand.of(problem, at(index), own), own, section)

    names, points = parameter if isinstance(parameter, str) else tuple(axes), list(map(point, np.ndindex(shape)))
    found: dict[Index, tuple[Index, Result]] = {}
    with resources_for(Estimand.of(problem, theta, shared), shared, ("sweep", names, points)) as resources:
        for index, origin, result in _from_the_middle_out(shape, run, reweights):
            found[index] = origin, result
            if progress:
                progress(len(found), len(points))
    origins, results = zip(*(found[index] for index in np.ndindex(shape)), strict=True)
    for result in results:
        result.warnings.extend(given.left_out("sweep") + given.unused())
    swept = Sweep(names, points, list(results), list(map(point, origins)))
    warn_of(swept.warnings)
    return swept


def _checked_axes(
    parameter: str | Mapping[str, Iterable[float]], values: Iterable[float] | None
) -> dict[str, list[float]]:
    """Each parameter's values, in rising order."""
    given = parameter if values is None else {parameter: values} if isinstance(parameter, str) else None
    if not (isinstance(given, Mapping) and given and all(isinstance(name, str) for name in given)):
        raise InputError('Sweep a name and its values, or a dict of those, as in {"a": [1, 2], "b": [3, 4]}.')
    axes = {}
    for name, own in given.items():
        try:
            axes[name] = [] if isinstance(own, str) else sorted({float(value) for value in own})
        except (TypeError, ValueError):
            axes[name] = []
        if not axes[name] or not np.isfinite(axes[name]).all():
            raise InputError(f"A sweep needs a list of finite numbers for {name!r}.")
    if len(axes) > 1 and (count := math.prod(map(len, axes.values()))) > _MOST_POINTS_OF_A_SURFACE:
        raise InputError(f"The grid has {count:,} points. Make it {_MOST_POINTS_OF_A_SURFACE:,} or fewer.")
    return axes


def _entries(layout: Layout, names: Iterable[str]) -> list[Entry]:
    entries = []
    for name in names:
        if len(own := layout.select(name, option=None)) != 1:
            raise InputError(f"Sweep one number: {name!r} has {len(own)}. Name an entry, as in {name}[0].")
        if own[0] in entries:
            raise InputError(f"{name!r} is swept twice, under two names. Remove one.")
        entries += own
    return entries


def _from_the_middle_out(
    shape: Index, run: Callable[[Index, Index], Result], reweights: bool
) -> Iterator[tuple[Index, Index, Result]]:
    """Each place in the grid, the origin of its paths, and its result.

    A place tries the paths that its neighbours used, those from nearest by first, and else has its own.
    """
    origins, own = np.full(shape, None), {}
    middle = [size // 2 for size in shape]
    for index in sorted(np.ndindex(shape), key=functools.partial(math.dist, middle)):
        neighbours = origins[tuple(slice(max(k - 1, 0), k + 2) for k in index)]
        used = sorted(set(neighbours.flat) - {None}) if reweights else []
        for origin in sorted(used, key=functools.partial(math.dist, index)):
            if result := _reweighted(functools.partial(run, index, origin), own[origin]):
                break
        else:
            origin, result = index, run(index, index)
            own[index] = result
        origins[index] = origin
        yield index, origin, result


def _reweighted(run: Callable[[], Result], own: Result) -> Result | None:
    """The result on paths whose `own` result is given, if their weights can be trusted."""
    try:
        result = run()
    except SimulationError:
        return None
    # Each measure counts by itself, as a rare one may gain paths while the others lose nearly all of theirs.
    sizes = effective_paths_of(result)
    enough = all(sizes[name] >= _LEAST_SHARE * size for name, size in effective_paths_of(own).items())
    # Weights with no finite variance can look even enough, but they bring a warning.
    enough &= len(result.warnings) <= len(own.warnings)
    return result if enough and abs(result.details["mean_weight"] - 1) <= _MEAN_WEIGHT_SLACK else None
