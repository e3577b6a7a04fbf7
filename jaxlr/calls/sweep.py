"""A response curve: values and slopes over a range of one parameter, by reweighting few sets of paths."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxlr.calls.gradient import estimate
from jaxlr.core.parameters import with_values_at
from jaxlr.core.problem import Problem
from jaxlr.display import FORMAT, Shown, Table
from jaxlr.errors import InputError, SimulationError, printable, shorten, warn_of
from jaxlr.estimators.exact import Exact
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.results.estimates import refusals, rounded
from jaxlr.results.result import Result, estimates_of, warnings_of
from jaxlr.runner.options import Estimand, Options, checked_theta
from jaxlr.runner.resources import resources_for
from jaxlr.typing import Theta

# Paths serve another value while they keep this share of their effective size, and their weights a mean near 1.
_LEAST_SHARE, _MEAN_WEIGHT_SLACK = 0.25, 0.05


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(Shown):
    """What `sweep` returns: for each of `values`, a result, and the value that its paths were sampled at."""

    parameter: str
    values: list[float]
    results: list[Result]
    sampled_at: list[float]

    @property
    def warnings(self) -> list[str]:
        places = warnings_of((f"{value:g}", x.warnings) for value, x in zip(self.values, self.results, strict=True))
        return [
            f"at {printable(self.parameter)} = {shorten(', '.join(at))}: {warning}" for warning, at in places.items()
        ]

    @property
    def refusals(self) -> list[str]:
        return refusals(e for result in self.results for e in estimates_of(result))

    def to_records(self) -> list[dict[str, Any]]:
        points = zip(self.values, self.sampled_at, self.results, strict=True)
        return [{"at": at, "sampled_at": origin} | row for at, origin, result in points for row in result.to_records()]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr sweep --json` prints."""
        points = zip(self.values, self.sampled_at, self.results, strict=True)
        points = [{"at": at, "sampled_at": origin} | result.to_dict() for at, origin, result in points]
        return {"format": FORMAT, "parameter": self.parameter, "points": points, "warnings": self.warnings}

    def _blocks(self) -> list[Table | str]:
        name, tables = self.parameter, []
        for measure in (e.measure for e in estimates_of(self.results[0]) if e.parameter is None):
            lines = [[e for e in estimates_of(x) if e.measure == measure and not e.second] for x in self.results]
            # With order 0 there is no slope, and its columns stay empty.
            slopes = [f"d/d {e.parameter}" for e in lines[0][1:]] or [f"d/d {name}"]
            rows = [(name, *(x for title in (measure, *slopes) for x in (title, "95% interval")), "sampled at")]
            for at, origin, line in zip(self.values, self.sampled_at, lines, strict=True):
                cells = []
                for e in line:
                    cells += ["refused", ""] if e.refused else [(x := rounded(e))[0], f"[{x[2]}, {x[3]}]"]
                rows.append((f"{at:.6g}", *[*cells, "", ""][: len(rows[0]) - 2], f"{origin:.6g}"))
            tables.append(Table(rows, f">{'><' * (1 + len(slopes))}>"))
        runs = len(set(self.sampled_at))
        footer = f"{len(self.values)} values from {runs} set{'s' * (runs > 1)} of {self.results[0].paths:,} paths"
        return [*tables, footer if self.results[0].paths else "exact"]

    def _refusals(self) -> list[str]:
        return self.refusals


def sweep(
    problem: Problem,
    theta: Theta,
    parameter: str,
    values: Iterable[float],
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Sweep:
    """The measures, and their derivatives in one `parameter`, at each of its `values`.

    Paths that are sampled at one value are reweighted for its neighbours, and sampled afresh where the weights
    degenerate or cannot be had.

    Args:
        options: those of `gradient`. `wrt` names more parameters to differentiate in.

    Returns:
        A `Sweep`, with a result for each value. A refused derivative is NaN; see its `refusals`.

    Example:
        jaxlr.sweep(problem, theta, "service", [0.4, 0.5, 0.6])
    """
    given = Options(**options)
    others = given.wrt or ()
    wrt = [parameter, *([others] if isinstance(others, str) else others)]
    shared = dataclasses.replace(given, wrt=wrt, inputs=None).checked(problem)
    with jax.enable_x64(True):
        leaves, layout = checked_theta(theta)
    if len(entries := layout.select(parameter, option=None)) != 1:
        raise InputError(f"Sweep one number: {parameter!r} has {len(entries)}. Name an entry, as in {parameter}[0].")
    try:
        points = sorted({float(value) for value in values})
    except (TypeError, ValueError):
        points = []
    if not points or not np.isfinite(points).all():
        raise InputError("A sweep needs a list of finite numbers.")

    def at(value: float) -> Theta:
        return layout.join(with_values_at(leaves, entries, [value]))

    def run(value: float, origin: float | None) -> Result:
        own = shared if origin is None else dataclasses.replace(shared, importance=at(origin))
        return estimate(Estimand.of(problem, at(value), own), own, resources.section(f"{value!r} from {origin!r}"))

    special = problem.horizon.steady_state, shared.importance, shared.convert, shared.observed, shared.precision
    reweights = not (
        any(special) or shared.float32 or shared.order == 2 or isinstance(shared.estimator, FiniteDifferences | Exact)
    )
    found: dict[float, tuple[float, Result]] = {}
    middle = len(points) // 2
    with resources_for(Estimand.of(problem, theta, shared), shared, ("sweep", parameter, points)) as resources:
        for side in (points[middle:], points[middle::-1]):
            origin = side[0]
            for value in (value for value in side if value not in found):
                again = functools.partial(run, value, origin)
                result = _reweighted(again, found[origin][1]) if reweights and found else None
                if not result:
                    origin, result = value, run(value, value if reweights else None)
                found[value] = origin, result
                if progress:
                    progress(len(found), len(points))
    for _, result in found.values():
        result.warnings.extend(given.left_out("sweep") + given.unused())
    swept = Sweep(parameter, points, [found[value][1] for value in points], [found[value][0] for value in points])
    warn_of(swept.warnings)
    return swept


def _reweighted(run: Callable[[], Result], own: Result) -> Result | None:
    """The result on paths whose `own` result is given, if their weights can be trusted."""
    try:
        result = run()
    except SimulationError:
        return None
    enough = result.details["effective_paths"] >= _LEAST_SHARE * own.details["effective_paths"]
    # Weights with no finite variance can look even enough, but they bring a warning.
    enough &= len(result.warnings) <= len(own.warnings)
    return result if enough and abs(result.details["mean_weight"] - 1) <= _MEAN_WEIGHT_SLACK else None
