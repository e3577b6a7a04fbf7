"""Plot estimates as points with their 95% intervals."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from jaxlr.plots.figures import MOST_PANELS, literal, note_omitted, panels
from jaxlr.results.comparison import Comparison
from jaxlr.results.elasticities import Elasticities
from jaxlr.results.estimates import Estimate, rounded
from jaxlr.results.result import Result, estimates_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_INCHES, _MOST_ROWS = 9.1, 150
_MOST_COMPARED_APART = 12
_MOST_SCALE_RATIO = 5
_COLOURS = {"lr": "C0", "ipa": "C1", "hybrid": "C2", "fd": "C3", "exact": "k"}
_COLOURS |= {"lr, plain": "C9", "lr, converted": "C4", "ipa, converted": "C5"}
_SPARE_COLOURS = ("C6", "C8", "C7", "navy", "lime", "gold")


class Row(NamedTuple):
    label: str
    estimates: list[Estimate]
    """Several are drawn one under another, and told apart by their methods' colours."""
    if_refused: str = "refused"


class Chart(NamedTuple):
    """Rows of estimates. A long chart spans several panels, which share a scale if their magnitudes are alike."""

    title: str
    quantity: str
    rows: list[Row]
    mark: float | None = 0
    """Where a vertical line is drawn."""
    colours: Mapping[str, str] = _COLOURS
    """By method."""


def result_figure(result: Result) -> "Figure":
    """A chart for each measure, with a row for each first derivative."""

    def row(e: Estimate) -> Row:
        method = f" ({method_label(e.method, e.method == 'fd')})" if e.method else ""
        return Row(literal(e.parameter or "", 30) + method, [e])

    estimates = estimates_of(result)
    totals = {name: x.get("total_interval") for name, x in result.to_dict()["measures"].items()}
    charts = []
    for value in (e for e in estimates if e.parameter is None):
        mean, _, low, high = rounded(value)
        title = f"{literal(value.measure, 24)} = {mean}" + f"  [{low}, {high}]" * (value.stderr > 0)
        if total := totals[value.measure]:
            title += f"\nwith the data's error: [{total[0]:.4g}, {total[1]:.4g}]"
        rows = [row(e) for e in estimates if e.measure == value.measure and e.parameter and not e.second]
        charts.append(Chart(title, "derivative", rows) if rows else Chart(title, "value", [Row("", [value])], None))
    return charts_figure(charts, "measures")


def elasticities_figure(elasticities: Elasticities) -> "Figure":
    """A chart for each measure, with the parameter that matters most at the top."""

    def row(e: Estimate) -> Row:
        label = literal(e.parameter or "", 30) + " (biased)" * (e.method == "fd")
        return Row(label, [e], "none: the value may be 0" if e.method else "refused")

    ranked = elasticities.ranked.items()
    return charts_figure([Chart(literal(name, 30), "elasticity", list(map(row, x))) for name, x in ranked], "measures")


def comparison_figure(comparison: Comparison) -> "Figure":
    """A chart for each first derivative, with a row for each method; or if there are many, one for each measure."""
    cells: dict[tuple[str, str | None], list[Estimate]] = {}
    labels = {name: method_label(name, name == "fd") for name in [*comparison.results, *comparison.reasons]}
    for name, result in comparison.results.items():
        if any(e.method == "fd" for e in estimates_of(result)):
            labels[name] = method_label(name, biased=True)
        for e in (e for e in estimates_of(result) if not e.second):
            cells.setdefault((e.measure, e.parameter), []).append(e._replace(method=name))
    colours = colours_of(comparison.results)
    keys = [key for key in cells if key[1]] or list(cells)
    if len(keys) > _MOST_COMPARED_APART and keys[0][1]:
        by_measure: dict[str, list[Row]] = {}
        for measure, parameter in keys:
            by_measure.setdefault(measure, []).append(Row(literal(parameter or "", 30), cells[measure, parameter]))
        charts = [Chart(literal(name, 30), "derivative", rows, 0, colours) for name, rows in by_measure.items()]
        figure = charts_figure(charts, "measures")
        for name in comparison.results:
            # Without the space, a legend would leave out a name that starts with _.
            figure.axes[0].plot([], [], "o", color=colours[name], label=" " * name.startswith("_") + labels[name])
        figure.legend(loc="outside right upper", fontsize="small")
        return figure

    charts, exact = [], [name for name, result in comparison.results.items() if "states" in result.details]
    for measure, parameter in keys:
        found = cells[measure, parameter]
        absent = [Estimate(measure, parameter, method=name, refused=why) for name, why in comparison.reasons.items()]
        rows = [Row(labels[e.method or ""], [e]) for e in found + absent]
        title = literal(measure, 40) if parameter is None else f"d {literal(measure, 18)} / d {literal(parameter, 18)}"
        truth = next((e.value for e in found if e.method in exact and not e.refused), None)
        charts.append(Chart(title, "estimate", rows, truth, colours))
    return charts_figure(charts or [Chart("No method applies", "estimate", [], None)], "estimates")


def charts_figure(charts: list[Chart], things: str, spare: bool = False) -> "Figure":
    """Lay out the charts. `things` names them in the title if some do not fit. `spare` adds an empty panel."""
    shown: list[tuple[Chart, list[list[Row]]]] = []
    for chart in charts:
        parts = _split_into_panels(chart.rows)
        if sum(len(x) for _, x in shown) + len(parts) > MOST_PANELS:
            break
        shown.append((chart, parts))
    tallest = max(sum(_inches(row) for row in part) for _, parts in shown for part in parts)
    widest = max(len(parts) for _, parts in shown)
    count = sum(len(parts) for _, parts in shown)
    columns = count + 1 if spare else widest if widest > 1 else 2 if count == 4 else 3
    figure, axes = panels(count + spare, height=max(1.4 + tallest, 5 * spare), columns=columns)
    longest = max((len(row.label) for _, parts in shown for part in parts for row in part), default=0)
    figure.set_figwidth(figure.get_figwidth() + min(columns, count) * max(0, 0.07 * longest - 1))
    free = iter(axes)
    for chart, parts in shown:
        own = [next(free) for _ in parts]
        magnitudes = list(map(_magnitude, parts))
        alike = max(magnitudes) <= _MOST_SCALE_RATIO * min(magnitudes)
        for axis in own[1:] if alike else ():
            axis.sharex(own[0])
        continued = "continued" if alike else "continued, on its own scale"
        drawn = sum(map(len, parts))
        left_out = f"\nthe {drawn} largest of {len(chart.rows):,}" * (drawn < len(chart.rows))
        for axis, part in zip(own, parts, strict=True):
            _draw(axis, part, chart.colours)
            axis.set_title(chart.title if axis is own[0] else continued, fontsize="medium")
            axis.set_xlabel(f"{chart.quantity} and 95% interval{left_out}")
            if chart.mark is not None:
                axis.axvline(chart.mark, color="0.5", linewidth=0.8, zorder=0)
    note_omitted(figure, len(shown), len(charts), things)
    return figure


def _draw(axis: "Axes", rows: list[Row], colours: Mapping[str, str]) -> None:
    for place, (_, estimates, if_refused) in enumerate(rows):
        for k, e in enumerate(estimates):
            y, colour = place + 0.8 * ((k + 0.5) / len(estimates) - 0.5), colours.get(e.method or "", "C0")
            if not e.refused and math.isfinite(e.stderr):
                axis.plot([e.low, e.high], [y, y], "|-", color=colour, markersize=4 if len(estimates) == 1 else 0)
            if not e.refused:
                axis.plot(e.value, y, "o", color=colour, markersize=4 if len(estimates) == 1 else 2.5)
        if all(e.refused or math.isnan(e.stderr) for e in estimates):
            note = if_refused if estimates[0].refused else "no interval"
            axis.text(0.02, place, note, transform=axis.get_yaxis_transform(), va="center", size="small", color="C3")
    axis.set_yticks(range(len(rows)), [row.label for row in rows], fontsize="small")
    axis.set_ylim(max(1, len(rows)) - 0.5, -0.5)
    axis.locator_params(axis="x", nbins=4)
    axis.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
    axis.grid(axis="y", color="0.92")


def _split_into_panels(rows: list[Row]) -> list[list[Row]]:
    """Keep the largest rows, in their order, and divide them evenly among as few panels as possible."""

    def size(index: int) -> float:
        return max((abs(e.value) for e in rows[index].estimates if not e.refused), default=0)

    kept = [rows[index] for index in sorted(sorted(range(len(rows)), key=size, reverse=True)[:_MOST_ROWS])]
    if not kept:
        return [[]]
    each = math.ceil(len(kept) / math.ceil(sum(map(_inches, kept)) / _PANEL_INCHES))
    return [kept[start : start + each] for start in range(0, len(kept), each)]


def _magnitude(rows: list[Row]) -> float:
    ends = (abs(x) for row in rows for e in row.estimates for x in (e.value, e.low, e.high))
    return max(filter(math.isfinite, ends), default=0)


def _inches(row: Row) -> float:
    return max(0.18, 0.055 * len(row.estimates))


def method_label(name: str, biased: bool) -> str:
    return literal(name, 30) + ", biased" * biased


def colours_of(methods: Iterable[str]) -> dict[str, str]:
    """A built-in method has its own colour in every figure. Other names take the spare ones in turn."""
    spare = itertools.cycle(_SPARE_COLOURS)
    return {name: _COLOURS.get(name) or next(spare) for name in methods}
