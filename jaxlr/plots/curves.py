"""Plot estimates with confidence bands, over time."""

from typing import TYPE_CHECKING

import numpy as np

from jaxlr.plots.figures import literal, note_omitted, panels
from jaxlr.results.curve_result import Curve, Curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MEASURES, _MOST_DERIVATIVES = 12, 6


def curves_figure(curves: Curves) -> "Figure":
    """A row for each measure: its mean and spread, and its derivatives, scaled so that they can be compared."""
    means, columns = list(curves.mean.items())[:_MOST_MEASURES], 1 + any(curves.gradient.values())
    figure, axes = panels(columns * len(means), height=2.9, columns=columns)
    for row, (name, mean) in enumerate(means):
        axis = axes[columns * row]
        _draw_band(axis, curves.times, mean, "mean", "k")
        if name in curves.sd:
            _draw_band(axis, curves.times, curves.sd[name], "standard deviation", "0.55")
        axis.set(xlabel="t", ylabel=literal(name, 30))
        axis.legend(fontsize="x-small")
        if columns == 2:
            _draw_derivatives(axes[2 * row + 1], curves, name)
    figure.suptitle("Bands are 95% intervals at each time", fontsize="medium")
    note_omitted(figure, len(means), len(curves.mean), "measures")
    return figure


def _draw_derivatives(axis: "Axes", curves: Curves, measure: str) -> None:
    derivatives = curves.gradient[measure]
    # A command's JSON has no θ to scale by.
    scales = {name: curves.theta.get(name, 1) for name, x in derivatives.items() if not x.refused}
    ranked = sorted(scales, key=lambda name: -np.abs(np.nan_to_num(scales[name] * derivatives[name].value)).mean())
    shown = ranked[:_MOST_DERIVATIVES]
    for name in shown:
        # With few parameters, each keeps its colour from panel to panel.
        colour = (list(derivatives) if len(derivatives) <= 10 else shown).index(name)
        # Without the space, a legend would leave out a name that starts with _.
        label = f" {literal(name, 25)}" + " (θ = 0: not scaled)" * (scales[name] == 0)
        label += " (biased)" * (curves.method.get(measure, {}).get(name) == "fd")
        _draw_band(axis, curves.times, derivatives[name], label, f"C{colour}", scales[name] or 1)
    notes = [f"the {_MOST_DERIVATIVES} largest of {len(ranked):,}"] * (len(ranked) > _MOST_DERIVATIVES)
    if refused := [name for name in derivatives if name not in scales]:
        notes.append(f"refused: {literal(', '.join(refused), 30)}")
    axis.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    axis.set(xlabel="t", ylabel="θ × " * bool(curves.theta) + f"d {literal(measure, 20)} / dθ")
    axis.set_title("; ".join(notes), fontsize="small")
    if ranked:
        axis.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_band(axis: "Axes", times: np.ndarray, curve: Curve, label: str, colour: str, scale: float = 1) -> None:
    axis.plot(times, scale * curve.value, ".-", markersize=2, linewidth=1, label=label, color=colour)
    axis.fill_between(times, scale * curve.low, scale * curve.high, color=colour, alpha=0.25, linewidth=0)
