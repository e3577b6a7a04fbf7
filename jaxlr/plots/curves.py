"""Curves: a sweep with its band, and sample paths."""

from typing import TYPE_CHECKING

import numpy as np

from jaxlr.core.observed import by_element
from jaxlr.core.paths import Paths
from jaxlr.errors import InputError
from jaxlr.estimators.result import estimates_of
from jaxlr.estimators.sweep import Sweep
from jaxlr.plots.figures import literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_PATHS = 24, 50


def sweep_figure(sweep: Sweep) -> "Figure":
    curves = list(zip(*([e for e in estimates_of(x) if not e.second] for x in sweep.results), strict=True))[
        :_MOST_PANELS
    ]
    name, sampled = literal(sweep.parameter, 30), np.isin(sweep.values, sweep.sampled_at)
    figure, axes = panels(len(curves), height=3, columns=2)
    for axis, curve in zip(axes, curves, strict=True):
        value, low, high = np.array([(e.value, e.low, e.high) for e in curve]).T
        axis.fill_between(sweep.values, low, high, alpha=0.25, linewidth=0, label="95% band")
        axis.plot(sweep.values, value, ".-", markersize=4, label="estimate")
        axis.plot(np.array(sweep.values)[sampled], value[sampled], "ko", fillstyle="none", label="run here")
        measure = literal(curve[0].measure, 25)
        refused = " (refused)" * all(e.refused for e in curve)
        axis.set(xlabel=name, ylabel=measure if curve[0].parameter is None else f"d {measure} / d {name}{refused}")
    axes[0].legend(fontsize="small")
    return figure


def paths_figure(paths: Paths) -> "Figure":
    variables = by_element(paths.states, 2)
    if not variables:
        raise InputError("These paths have no state to draw.")
    figure, axes = panels(min(len(variables), _MOST_PANELS), height=2.4, columns=2)
    for axis, (name, values) in zip(axes, variables.items(), strict=False):
        for times, path in zip(np.asarray(paths.times)[:_MOST_PATHS], np.asarray(values), strict=False):
            axis.step(times, path, where="post", linewidth=1, alpha=0.8)
        axis.set(xlabel="t", ylabel=literal(name, 30))
    return figure
