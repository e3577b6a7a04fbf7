"""Plot fitted laws against their data."""

from typing import TYPE_CHECKING

import numpy as np

from jaxlr.inputs.empirical import SurvivalCurve, survival_curve
from jaxlr.inputs.fits import Fits
from jaxlr.inputs.maximum_likelihood import survival
from jaxlr.inputs.sample import Sample
from jaxlr.plots.figures import literal, new_figure
from jaxlr.plots.intervals import Chart, Row, charts_figure
from jaxlr.results.confidence import NORMAL_QUANTILE
from jaxlr.results.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LAWS = 4
_MOST_MARKS = 2000
_DASHES = ("-", "--", "-.", ":")


def fit_figure(fits: Fits) -> "Figure":
    """The best laws beside the data: on the left the body of the distribution, and on the right its tail."""
    if (sample := fits.sample) is None:
        return _parameters_figure(fits)
    figure = new_figure(figsize=(10, 4.2))
    body, tail = figure.subplots(1, 2)
    shown = [(fit, fit.law) for fit in fits if fit.law is not None][:_MOST_LAWS]
    continuous = all(law.continuous for _, law in shown)
    curve = survival_curve(sample)
    edges = _bin_edges(sample, curve, continuous)
    _draw_data(body, tail, sample, curve, edges)

    grid = np.linspace(edges[0], edges[-1], 400)
    # Counts are drawn at the middles of the bars, and densities between the points of the grid.
    cuts = grid if continuous else edges
    for rank, (fit, law) in enumerate(shown):
        above = survival(law, np.concatenate([grid, cuts]))
        style = {"color": f"C{rank}", "linestyle": _DASHES[rank], "zorder": 10 - rank}
        density = -np.diff(above[len(grid) :]) / np.diff(cuts)
        body.plot((cuts[1:] + cuts[:-1]) / 2, density, marker="" if continuous else "o", **style)
        tail.plot(grid, above[: len(grid)], label=f"{fit.family}, AIC {fit.aic:.1f}", **style)

    name = literal(sample.name) + f" ({sample.unit})" * bool(sample.unit)
    body.set(xlabel=name, ylabel="density" if continuous else "probability", title="Body")
    tail.set(xlabel=name, ylabel="probability of a larger value", title="Tail")
    tail.legend(frameon=False)
    best = f"The best {len(shown)} of {len(fits)} fits" if len(shown) < len(fits) else "Fit" + "s" * (len(fits) > 1)
    figure.suptitle(f"{best} to {sample.described()}")
    return figure


def _parameters_figure(fits: Fits) -> "Figure":
    """The parameters' intervals, for a fit with no sample: a model's, or one loaded from a command's JSON."""
    charts = []
    for fit in fits:
        found = [Estimate(x, None, fit.parameters[x], error, *fit.interval[x]) for x, error in fit.stderr.items()]
        rows = [Row(literal(e.measure, 30), [e]) for e in found]
        charts.append(Chart(f"{literal(fit.family)}, AIC {fit.aic:.1f}", "estimate", rows, None))
    return charts_figure(charts, "fits")


def _bin_edges(sample: Sample, curve: SurvivalCurve, continuous: bool) -> np.ndarray:
    low, high = sample.values.min(), max(sample.values.max(), curve.high[-1])
    if not continuous:
        width = np.ceil((high - low + 1) / 40)
        return np.arange(low - 0.5, high + width, width)
    if 0 < low < high / 4 or low == high > 0:
        low = 0
    if not sample.observed.any() and len(curve.low) <= 60:
        return np.unique([low, *curve.low, *curve.high, high])
    # Freedman and Diaconis's width, which a long tail does not stretch.
    quartiles = np.interp([0.25, 0.75], (1 - curve.levels[1:]) / (1 - curve.levels[-1]), curve.high)
    width = 2 * np.ptp(quartiles) / min(sample.failures, len(sample.values)) ** (1 / 3)
    return np.linspace(low, high, int(np.clip((high - low) / width if width else 0, 5, 60)) + 1)


def _draw_data(body: "Axes", tail: "Axes", sample: Sample, curve: SurvivalCurve, edges: np.ndarray) -> None:
    """Draw a histogram, and the data's survival curve with Greenwood's band. It is straight within intervals."""
    levels = curve.levels
    x, y = np.append(min(edges[0], curve.low[0]), np.column_stack([curve.low, curve.high])), np.repeat(levels, 2)[:-1]
    # The bars hold the drops of the curve: plain counts would put censored mass too early.
    heights = -np.diff(np.append(1, np.interp(edges[1:], x, y))) / np.diff(edges)
    body.stairs(heights, edges, fill=True, color="0.82")
    body.set_ylim(0, 1.5 * heights.max())
    method = " (Turnbull)" if sample.bounded.any() else " (Kaplan-Meier)" * bool(len(sample.censored))
    tail.plot(x, y, color="black", label=f"data{method}")
    if curve.log_variance is not None:
        # The band is normal in log(-log S), and NaN where the curve is 0 or 1.
        with np.errstate(all="ignore"):
            spread = np.repeat(np.exp(NORMAL_QUANTILE * np.sqrt(curve.log_variance) / np.log(levels)), 2)[:-1]
            tail.fill_between(x, y**spread, y ** (1 / spread), color="0.88", linewidth=0, label="its 95% interval")
    if len(marks := np.unique(sample.values[np.isinf(sample.highest)])):
        marks = marks[:: 1 + len(marks) // _MOST_MARKS]
        tail.plot(marks, np.interp(marks, x, y), "k|", label="censored")
    least = levels[levels > 0].min()
    if least < 0.1:
        tail.set(yscale="log", ylim=(least / 2, 1.1))
    else:
        tail.set_ylim(max(0, 1 - 1.3 * (1 - levels[-1])), 1.02)
