"""The results of `compare`: methods side by side, at one horizon or at several."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxlr.display import FORMAT, Shown, Table
from jaxlr.errors import printable, shorten
from jaxlr.results.estimates import Estimate, is_noisy, refusals, row_label
from jaxlr.results.result import ESTIMATE_HEADINGS, Result, cells_of, estimates_of, record_of, warnings_of
from jaxlr.typing import PyTree

Quantity = tuple[str, str | None, str | None]
"""A measure, and the parameters that it is differentiated in."""
_Row = tuple[str, Result, Estimate, float | None]
"""A method, its result, one of its estimates, and that one's efficiency."""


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
        methods = warnings_of((method, x.warnings) for method, x in self.results.items())
        return [f"{', '.join(names)}: {warning}" for warning, names in methods.items()]

    def _rows(self) -> dict[Quantity, list[_Row]]:
        rows: dict[Quantity, list[_Row]] = {}
        unit: dict[Quantity, float] = {}
        for method, result in self.results.items():
            for e in estimates_of(result):
                key, work = (e.measure, e.parameter, e.second), e.stderr**2 * result.seconds["run"]
                efficiency = unit.setdefault(key, work) / work if is_noisy(e) and math.isfinite(work) else None
                rows.setdefault(key, []).append((method, result, e, efficiency))
        return rows

    def _blocks(self) -> list[Table | str]:
        table: list[tuple[str, ...]] = [("", "method", *ESTIMATE_HEADINGS, "seconds", "efficiency")]
        for (_, parameter, _), rows in self._rows().items():
            # The methods differ in their derivatives. One value will do, and the truth.
            shown = rows if parameter else [rows[0], *(row for row in rows[1:] if "states" in row[1].details)]
            for k, (method, result, e, efficiency) in enumerate(shown):
                cells = cells_of(result, e)
                if "states" in result.details:
                    cells = cells[0], "", "", ""
                seconds = "" if e.refused else f"{result.seconds['run']:.2f}"
                ratio = _factor(efficiency) if parameter and efficiency is not None else ""
                table.append(("" if k else row_label(e), _label(method, result, parameter), *cells, seconds, ratio))
        footer = "Efficiency is 1 / (variance × seconds), against the first method that gave an estimate."
        return [Table(table, "<<>><>>>"), "\n".join([footer, *_reasons(self)])]


@dataclasses.dataclass(frozen=True, repr=False)
class HorizonComparison(Shown):
    """What `compare` returns when it is given `horizons`. It prints as tables of the variance per path."""

    limit: str
    """What the horizons count: "time" or "steps"."""
    horizons: list[float]
    comparisons: list[Comparison]
    """One for each horizon."""

    @property
    def variance(self) -> dict[str, PyTree]:
        """By method, a result's `variance` with a first axis for the horizons. It is NaN where the method failed."""
        found = {}
        for method, result in methods_of(self).items():
            missing = jax.tree.map(lambda x: x * np.nan, result.variance)
            each = [x.results[method].variance if method in x.results else missing for x in self.comparisons]
            found[method] = jax.tree.map(lambda *x: np.stack(x), *each)
        return found

    @property
    def warnings(self) -> list[str]:
        """Those of the comparisons, each once, with its horizons unless it holds at all of them."""
        return self._located([x.warnings for x in self.comparisons])

    def to_records(self) -> list[dict[str, Any]]:
        """A row for each horizon, derivative and method."""
        points = zip(self.horizons, self.comparisons, strict=True)
        return [{"horizon": at} | row for at, comparison in points for row in comparison.to_records()]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr compare --horizons --json` prints."""
        points = [{"at": at} | x.to_dict() for at, x in zip(self.horizons, self.comparisons, strict=True)]
        return {"format": FORMAT, "limit": self.limit, "horizons": points, "warnings": self.warnings}

    def _located(self, notes: list[list[str]]) -> list[str]:
        places = warnings_of(zip((f"{at:.10g}" for at in self.horizons), notes, strict=True))
        return [
            f"at {self.limit} = {shorten(', '.join(at))}: " * (len(at) < len(self.horizons)) + note
            for note, at in places.items()
        ]

    def _blocks(self) -> list[Table | str]:
        tables, methods = [], methods_of(self)
        for (measure, parameter, second), found in estimates_by_horizon(self).items():
            rows = [(self.limit, *(_label(method, methods[method], parameter) for method in found))]
            for at, comparison in zip(self.horizons, self.comparisons, strict=True):
                cells = (cells_of(comparison.results[x], own[at])[-1] if at in own else "-" for x, own in found.items())
                rows.append((f"{at:.10g}", *cells))
            title = f"d² {measure} / d {parameter} d {second}" if second else f"d {measure} / d {parameter}"
            tables.append(Table(rows, ">" * len(rows[0]), f"variance per path of {title if parameter else measure}"))
        notes = self._located([_reasons(x) for x in self.comparisons])
        return [*tables, "\n".join(notes)] if notes else [*tables]


def methods_of(compared: HorizonComparison) -> dict[str, Result]:
    """The methods that ran at some horizon, each with one of its results."""
    return {method: result for x in compared.comparisons for method, result in x.results.items()}


def estimates_by_horizon(compared: HorizonComparison) -> dict[Quantity, dict[str, dict[float, Estimate]]]:
    """The derivatives that were not refused, by method and horizon. If there are none, the values."""
    found: dict[Quantity, dict[str, dict[float, Estimate]]] = {}
    for at, comparison in zip(compared.horizons, compared.comparisons, strict=True):
        for method, result in comparison.results.items():
            for e in (e for e in estimates_of(result) if not e.refused):
                found.setdefault((e.measure, e.parameter, e.second), {}).setdefault(method, {})[at] = e
    return {key: x for key, x in found.items() if key[1]} or found


def _factor(x: float) -> str:
    return f"{x:,.0f}×" if x >= 10 else f"{x:.2g}×"


def _label(method: str, result: Result, parameter: str | None) -> str:
    return method + " (biased)" * ("fd_step" in result.details and bool(parameter))


def _reasons(comparison: Comparison) -> list[str]:
    """Why some methods, or some of their derivatives, are missing."""
    found = [*comparison.reasons.items()]
    found += [(method, why) for method, x in comparison.results.items() for why in refusals(estimates_of(x))]
    return [printable(f"{method}: {why}") for method, why in found]
