"""Every method side by side."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxlr.calls.gradient import estimate
from jaxlr.core.problem import Problem
from jaxlr.display import FORMAT, Shown, Table
from jaxlr.errors import InputError, RefusedError, SimulationError, printable, warn_of
from jaxlr.estimators.auto import Auto
from jaxlr.estimators.base import Estimator
from jaxlr.estimators.exact import Exact
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.hybrid import Hybrid
from jaxlr.results.estimates import Estimate, is_noisy, row_label
from jaxlr.results.result import ESTIMATE_HEADINGS, Result, cells_of, estimates_of, record_of, warnings_of
from jaxlr.runner.options import Estimand, Options, check_problem, estimator_of
from jaxlr.runner.resources import resources_for
from jaxlr.typing import Theta


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Shown):
    """What `compare` returns. It prints as a table."""

    results: dict[str, Result]
    """By method, for those that ran. A method may still have refused some derivatives."""
    reasons: dict[str, str]
    """Why each of the others does not apply."""

    def to_records(self) -> list[dict[str, Any]]:
        """A row for each derivative and method. Efficiency is 1 / (variance × seconds), against the first method."""
        return [
            record_of(result, estimate) | {"method": method, "seconds": result.seconds["run"], "efficiency": efficiency}
            for rows in self._rows().values()
            for method, result, estimate, efficiency in rows
        ]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr compare --json` prints."""
        methods = {method: result.to_dict() for method, result in self.results.items()}
        for rows in self._rows().values():
            for method, _, e, efficiency in rows:
                if e.parameter and not (e.second or e.refused):
                    methods[method]["measures"][e.measure]["gradient"][e.parameter]["efficiency"] = efficiency
        return {
            "format": FORMAT,
            "methods": methods | {method: {"refused": why} for method, why in self.reasons.items()},
        }

    @property
    def warnings(self) -> list[str]:
        """Those of the methods, each once."""
        methods = warnings_of(self.results.items())
        return [f"{', '.join(names)}: {warning}" for warning, names in methods.items()]

    def _rows(self) -> dict[tuple[Any, ...], list[tuple[str, Result, Estimate, float | None]]]:
        rows: dict[tuple[Any, ...], list[Any]] = {}
        unit: dict[tuple[Any, ...], float] = {}
        for method, result in self.results.items():
            for e in estimates_of(result):
                key, work = (e.measure, e.parameter, e.second), e.stderr**2 * result.seconds["run"]
                efficiency = unit.setdefault(key, work) / work if is_noisy(e) and math.isfinite(work) else None
                rows.setdefault(key, []).append((method, result, e, efficiency))
        return rows

    def _blocks(self) -> list[Table | str]:
        table: list[tuple[str, ...]] = [("", "method", *ESTIMATE_HEADINGS, "seconds", "efficiency")]
        notes = {method: [why] for method, why in self.reasons.items()}
        for (_, parameter, _), rows in self._rows().items():
            # The methods differ in their derivatives. One value will do, and the truth.
            shown = rows if parameter else [rows[0], *(row for row in rows[1:] if "states" in row[1].details)]
            for k, (method, result, e, efficiency) in enumerate(shown):
                start = (
                    "" if k else row_label(e),
                    method + " (biased)" * ("fd_step" in result.details and bool(parameter)),
                )
                cells = cells_of(result, e)
                if e.refused:
                    notes.setdefault(method, []).append(e.refused)
                    table.append((*start, *cells, "", ""))
                    continue
                if "states" in result.details:
                    cells = cells[0], "", "", ""
                ratio = _factor(efficiency) if parameter and efficiency is not None else ""
                table.append((*start, *cells, f"{result.seconds['run']:.2f}", ratio))
        lines = [printable(f"{method}: {why}") for method, reasons in notes.items() for why in dict.fromkeys(reasons)]
        footer = "Efficiency is 1 / (variance × seconds), against the first method that gave an estimate."
        return [Table(table, "<<>><>>>"), "\n".join([footer, *lines])]


def _factor(x: float) -> str:
    return f"{x:,.0f}×" if x >= 10 else f"{x:.2g}×"


def compare(
    problem: Problem, theta: Theta, *, methods: Mapping[str, str | Estimator] | None = None, **options: Any
) -> Comparison:
    """Run several methods on one problem. A method that does not apply gives its reason.

    Args:
        methods: names or estimators, under the keys that the comparison will use. By default, all built-in ones.
        options: those of `gradient`, for all the methods.

    Returns:
        A `Comparison`, with the `results` of the methods that ran and the `reasons` of the others.

    Example:
        jaxlr.compare(problem, theta, methods={"centred": jaxlr.LikelihoodRatio(causal=False), "ipa": "ipa"})
    """
    check_problem(problem)
    given = Options(**options)
    shared = dataclasses.replace(given, method="lr", draws=None, inputs=None, fd_step=Options.fd_step)
    if methods is None:
        shared, ways = (
            dataclasses.replace(shared, plain=False, convert=False, unchecked=False),
            _built_in(problem, given),
        )
    elif isinstance(methods, Mapping) and methods and all(isinstance(key, str) for key in methods):
        ways = {key: _own_options(method, given) for key, method in methods.items()}
    else:
        raise InputError('methods must be a dict of names or estimators, as in {"ipa": "ipa", "mine": Mine()}.')
    estimand = Estimand.of(problem, theta, checked := shared.checked(problem))

    results, reasons, known = {}, {}, set()
    with resources_for(estimand, checked, ("compare", ways)) as resources:
        for key, own in ways.items():
            try:
                its = dataclasses.replace(shared, **own).checked(problem)
                result = estimate(estimand, its, resources.section(key))
            except (RefusedError, InputError, SimulationError) as error:
                # A fault in the problem itself shows under the first method.
                if not (isinstance(error, RefusedError) or results or reasons):
                    raise
                reasons[key] = str(error).partition("\n")[0]
                continue
            refused = [e.refused for e in estimates_of(result) if e.parameter]
            if refused and all(refused):
                reasons[key] = refused[0]
                continue
            results[key] = result
            result.warnings.extend(given.left_out("compare"))
            known |= {f"{key}: {its.estimator.warning}"} if isinstance(its.estimator, FiniteDifferences) else set()
    comparison = Comparison(results, reasons)
    warn_of(x for x in comparison.warnings if x not in known)
    return comparison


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
    return ways | {name: _own_options(name, given) for name in ("fd", "exact")}
