"""The course of an optimisation."""

from typing import TYPE_CHECKING

import numpy as np

from jaxlr.optimization.result import Optimum
from jaxlr.plots.figures import literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PARAMETERS, _MOST_RUNS = 11, 20


def history_figure(optimum: Optimum) -> "Figure":
    """The axis of iterations is logarithmic, as θ travels in the first few and settles in all the rest."""
    history, counts = optimum.history, np.arange(1, optimum.iterations + 1)
    curves = [(x, history.theta[x.measure], x.measure) for x in optimum.parameters()[:_MOST_PARAMETERS]]
    curves.append((optimum.objective, history.objective, "objective"))  # pyright: ignore[reportArgumentType]
    figure, axes = panels(len(curves), height=3, columns=2)
    for axis, (estimate, values, name) in zip(axes, curves, strict=True):
        runs, first = np.atleast_2d(values)[:_MOST_RUNS], history.averaged_from
        lines = axis.plot(counts, runs.T, color="C0", linewidth=0.8, alpha=0.8 if len(runs) == 1 else 0.3)
        lines[0].set_label("iterations")
        average = np.cumsum(runs[0, first:]) / counts[: len(counts) - first]
        axis.plot(counts[first:], average, color="C1", label="their average")
        if estimate and np.isfinite(estimate.stderr):
            axis.axhspan(estimate.low, estimate.high, color="C2", alpha=0.4, label="95% interval")
        marks = np.add(history.stages, 1)
        axis.vlines(marks, 0, 0.04, transform=axis.get_xaxis_transform(), color="grey", label="pilots")
        axis.set(xlabel="iteration", ylabel=literal(name, 30), xscale="log", xlim=(1, max(2, optimum.iterations)))
    axes[0].legend(fontsize="small")
    return figure
