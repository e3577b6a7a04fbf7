"""Estimates as points with their 95% intervals."""

import math
from typing import TYPE_CHECKING, Any

from jaxlr.estimators.compare import Comparison
from jaxlr.estimators.elasticities import Elasticities
from jaxlr.estimators.result import Estimate, Result, estimates_of, rounded
from jaxlr.plots.figures import literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_PANELS = 60, 24
_COLOURS = {"lr": "C0", "ipa": "C1", "hybrid": "C2", "fd": "C3", "exact": "k"}


def result_figure(result: Result) -> "Figure":
    """A panel for each measure, with a row for each first derivative."""
    estimates = estimates_of(result)
    values = [e for e in estimates if e.parameter is None][:_MOST_PANELS]
    slopes = [[e for e in estimates if e.measure == x.measure and e.parameter and not e.second] for x in values]
    figure, axes = panels(len(values), height=1.3 + 0.22 * min(_MOST_ROWS, max(map(len, slopes))))
    for axis, value, rows in zip(axes, values, slopes, strict=True):
        kept = set(sorted(rows, key=lambda e: 0 if e.refused else -abs(e.value))[:_MOST_ROWS])
        shown = [e for e in rows if e in kept] or [value]
        _draw(
            axis,
            shown,
            [f"{literal(e.parameter, 30)} ({e.method or 'refused'})" if e.parameter else "value" for e in shown],
        )
        mean, _, low, high = rounded(value)
        axis.set_title(f"{literal(value.measure, 30)} = {mean}  [{low}, {high}]", fontsize="medium")
        part = f", the {len(shown)} largest of {len(rows):,}" * (len(shown) < len(rows))
        axis.set_xlabel(f"{'derivative' if rows else 'value'} and 95% interval{part}")
        if rows:
            axis.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    return figure


def elasticities_figure(elasticities: Elasticities) -> "Figure":
    """A panel for each measure, with the parameter that matters most at the top."""
    measures = list(elasticities.ranked.items())[:_MOST_PANELS]
    tallest = min(_MOST_ROWS, max(len(rows) for _, rows in measures))
    figure, axes = panels(len(measures), height=1.3 + 0.22 * tallest)
    for axis, (name, rows) in zip(axes, measures, strict=True):
        shown = rows[:_MOST_ROWS]
        axis.barh(range(len(shown)), [0 if e.refused else e.value for e in shown], height=0.6, color="0.85")
        _draw(axis, shown, [literal(e.parameter or "", 30) + " (none)" * bool(e.refused) for e in shown])
        axis.axvline(0, color="0.6", linewidth=0.8)
        axis.set_title(literal(name, 30), fontsize="medium")
        part = f", the {len(shown)} largest of {len(rows):,}" * (len(shown) < len(rows))
        axis.set_xlabel(f"elasticity and 95% interval{part}")
    return figure


def comparison_figure(comparison: Comparison) -> "Figure":
    """A panel for each first derivative, with a row for each method."""
    cells: dict[tuple[str, str | None], dict[str, Estimate]] = {}
    for method, result in comparison.results.items():
        for e in (e for e in estimates_of(result) if not e.second):
            cells.setdefault((e.measure, e.parameter), {})[method] = e
    keys = [key for key in cells if key[1]] or list(cells)
    figure, axes = panels(min(len(keys), _MOST_PANELS), height=1.3 + 0.22 * len(comparison.results))
    for axis, (measure, parameter) in zip(axes, keys, strict=False):
        rows = cells[measure, parameter]
        _draw(axis, list(rows.values()), ["fd (biased)" if method == "fd" else method for method in rows])
        if "exact" in rows and math.isfinite(rows["exact"].value):
            axis.axvline(rows["exact"].value, color="k", linewidth=0.8, linestyle="--", zorder=0)
        title = literal(measure, 25) if parameter is None else f"d {literal(measure, 25)} / d {literal(parameter, 25)}"
        axis.set_title(title, fontsize="medium")
        axis.set_xlabel("estimate and 95% interval")
    if len(keys) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(keys):,} derivatives")
    return figure


def _draw(axis: Any, estimates: list[Estimate], labels: list[str]) -> None:
    for row, e in enumerate(estimates):
        if not e.refused:
            colour = _COLOURS.get(e.method or "", "C0")
            axis.errorbar(e.value, row, xerr=e.high - e.value, fmt="o", color=colour, markersize=4, capsize=2)
    axis.set_yticks(range(len(labels)), labels, fontsize="small")
    axis.set_ylim(len(labels) - 0.5, -0.5)
    axis.locator_params(axis="x", nbins=5)
    axis.grid(axis="y", color="0.92")
