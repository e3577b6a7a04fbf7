"""Every method side by side."""

import dataclasses
import math
from typing import Any

from jaxlr.calls.gradient import gradient
from jaxlr.core.problem import Problem
from jaxlr.display import FORMAT, Shown, Table
from jaxlr.errors import InputError, RefusedError, SimulationError, printable, quietly, warn_of
from jaxlr.estimators.planning.options import left_out
from jaxlr.results.estimates import Estimate, rounded, row_label
from jaxlr.results.result import Result, estimates_of, warnings_of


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
            estimate.record() | {"method": method, "seconds": result.seconds["run"], "efficiency": efficiency}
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
                noisy = e.stderr > 1e-12 * abs(e.value) and math.isfinite(work)
                rows.setdefault(key, []).append(
                    (method, result, e, unit.setdefault(key, work) / work if noisy else None)
                )
        return rows

    def _blocks(self) -> list[Table | str]:
        table: list[tuple[str, ...]] = [
            ("", "method", "estimate", "std. error", "95% interval", "seconds", "efficiency")
        ]
        notes = {method: [why] for method, why in self.reasons.items()}
        for (_, parameter, _), rows in self._rows().items():
            # The methods differ in their derivatives. One value will do, and the truth.
            shown = rows if parameter else [rows[0], *(row for row in rows[1:] if row[0] == "exact")]
            for k, (method, result, e, efficiency) in enumerate(shown):
                start = ("" if k else row_label(e), "fd (biased)" if method == "fd" and parameter else method)
                if e.refused:
                    notes.setdefault(method, []).append(e.refused)
                    table.append((*start, "refused", "", "", "", ""))
                    continue
                value, stderr, low, high = rounded(e)
                ratio = _factor(efficiency) if parameter and efficiency is not None else ""
                errors = ("", "") if method == "exact" else (stderr, f"[{low}, {high}]")
                table.append((*start, value, *errors, f"{result.seconds['run']:.2f}", ratio))
        lines = [printable(f"{method}: {why}") for method, reasons in notes.items() for why in dict.fromkeys(reasons)]
        footer = "Efficiency is 1 / (variance × seconds), against the first method that gave an estimate."
        return [Table(table, "<<>><>>"), "\n".join([footer, *lines])]


def _factor(x: float) -> str:
    return f"{x:,.0f}×" if x >= 10 else f"{x:.2g}×"


def compare(problem: Problem, theta: Any, **options: Any) -> Comparison:
    """Run every method on a problem, with the `options` of `gradient`. One that does not apply gives its reason."""
    shared = {
        name: x
        for name, x in options.items()
        if name not in ("method", "draws", "plain", "convert", "unchecked", "fd_step", "inputs", "checkpoint")
    }
    ways: dict[str, dict[str, Any]] = {"lr, plain": {"method": "lr", "plain": True}, "lr": {"method": "lr"}}
    ways |= {"ipa": {"method": "ipa"}, "hybrid": {"method": "hybrid", "draws": options.get("draws")}}
    if isinstance(problem, Problem) and problem.model.continuous:
        convert = options.get("convert") or True
        ways |= {f"{name}, converted": {"method": name, "convert": convert} for name in ("lr", "ipa")}
    step = {"fd_step": options["fd_step"]} if "fd_step" in options else {}
    ways["fd"] = {"method": "fd", "importance": None, "level": None, "window": None} | step
    ways["exact"] = {"method": "exact", "executor": None}

    results, reasons = {}, {}
    for method, own in ways.items():
        try:
            result, refusal = quietly(gradient, problem, theta, **shared | own)
            if refusal and all(e.refused for e in estimates_of(result) if e.parameter):
                raise refusal
            results[method] = result
        except RefusedError as error:
            reasons[method] = str(error).partition("\n")[0]
        except (InputError, SimulationError) as error:
            # A fault in the problem itself shows under the first method.
            if not results and not reasons:
                raise
            reasons[method] = str(error).splitlines()[0]
    for result in results.values():
        result.warnings.extend(left_out(options, "compare"))
    comparison = Comparison(results, reasons)
    warn_of(x for x in comparison.warnings if not x.startswith("fd: Finite differences are biased"))
    return comparison
