"""Plot the iterates of an optimisation."""

from typing import TYPE_CHECKING, cast

import numpy as np

from jaxlr.optimization.result import Optimum, verdict_of
from jaxlr.plots.figures import literal, panels
from jaxlr.plots.intervals import Chart, Row, charts_figure
from jaxlr.results.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec

_MOST_APART, _MOST_RUNS, _MOST_TOGETHER = 7, 20, 150


def history_figure(optimum: Optimum) -> "Figure":
    """A panel for each parameter. Many parameters share one panel, beside a chart of their final intervals."""
    history, parameters = optimum.history, optimum.parameters()
    objective = optimum.objective, history.objective, "objective"
    ended = Chart("optimum", "value", [Row(literal(e.measure, 30), [e]) for e in parameters], None)
    if not history.objective.size:
        last = [Chart("objective", "value", [Row("", [optimum.objective])], None)] if optimum.objective else []
        figure = charts_figure([ended, *last], "charts")
    elif len(parameters) <= _MOST_APART:
        figure, axes = panels(len(parameters) + 1, height=3, columns=2)
        for axis, estimate in zip(axes, parameters, strict=False):
            _draw_iterates(axis, optimum, estimate, history.theta[estimate.measure], estimate.measure)
        _draw_iterates(axes[-1], optimum, *objective)
        printed = optimum.to_dict()
        for axis, entry in zip(axes, [*printed["parameters"].values(), printed["objective"] or {}], strict=True):
            both = np.array(entry.get("total_interval") or [None, None], float).reshape(-1, 2)[0]
            if np.isfinite(both).all():
                axis.axhspan(*both, color="C2", alpha=0.12, linewidth=0, label="with the data's error")
        axes[0].legend(fontsize="small")
    else:
        figure = charts_figure([ended], "charts", spare=True)
        spare = figure.axes[-1]
        halves = cast("SubplotSpec", spare.get_subplotspec()).subgridspec(2, 1)
        together, cost = figure.add_subplot(halves[0]), figure.add_subplot(halves[1])
        spare.remove()
        for values in list(history.theta.values())[:_MOST_TOGETHER]:
            together.plot(np.arange(1, optimum.iterations + 1), np.atleast_2d(values)[0], linewidth=0.6)
        together.set(xlabel="iteration", ylabel="parameters", xscale="log", xlim=(1, max(2, optimum.iterations)))
        _draw_iterates(cost, optimum, *objective)
        cost.legend(fontsize="small")
    figure.suptitle(verdict_of(optimum), fontsize="medium")
    return figure


def _draw_iterates(axis: "Axes", optimum: Optimum, estimate: Estimate | None, values: np.ndarray, name: str) -> None:
    """The axis of iterations is logarithmic, because θ moves most in the first few."""
    counts, first = np.arange(1, optimum.iterations + 1), optimum.history.averaged_from
    runs = np.atleast_2d(values)[:_MOST_RUNS]
    lines = axis.plot(counts, runs.T, color="C0", linewidth=0.8, alpha=0.8 if len(runs) == 1 else 0.3)
    lines[0].set_label("iterations")
    if estimate and np.isfinite(estimate.stderr):
        axis.axhspan(estimate.low, estimate.high, color="C2", alpha=0.4, label="95% interval")
    # The exact method has neither an average nor pilots.
    if optimum.history.stages:
        average = np.cumsum(runs[0, first:]) / counts[: len(counts[first:])]
        axis.plot(counts[first:], average, color="C1", label="their average")
        marks = np.add(optimum.history.stages, 1)
        axis.vlines(marks, 0, 0.04, transform=axis.get_xaxis_transform(), color="grey", label="pilots")
    axis.set(xlabel="iteration", ylabel=literal(name, 30), xscale="log", xlim=(1, max(2, optimum.iterations)))
