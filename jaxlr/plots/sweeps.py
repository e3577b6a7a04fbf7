"""Plot a sweep: curves with confidence bands over one parameter, and maps over two."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxlr.errors import InputError
from jaxlr.plots.figures import MOST_PANELS, literal, note_omitted, panels
from jaxlr.results.estimates import Estimate
from jaxlr.results.result import estimates_of
from jaxlr.results.sweep_result import Sweep, as_tuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CONTOURS = 8


def check_plottable(parameters: int) -> None:
    if parameters > 2:
        raise InputError(f"A plot shows one or two parameters, and this sweep has {parameters}. Sweep fewer for it.")


def sweep_figure(sweep: Sweep) -> "Figure":
    """A panel for each measure, and for each of its first derivatives."""
    check_plottable(len(names := as_tuple(sweep.parameter)))
    series = list(zip(*([e for e in estimates_of(x) if not e.second] for x in sweep.results), strict=True))
    points, origins = np.reshape(sweep.values, (-1, len(names))), set(sweep.sampled_at)
    sampled = np.array([at in origins for at in sweep.values])
    figure, axes = panels(min(len(series), MOST_PANELS), height=2.4 + 0.6 * len(names), columns=1 + len(names))
    for axis, estimates in zip(axes, series, strict=False):
        (_draw_curve if len(names) == 1 else _draw_surface)(axis, points, estimates, sampled)
        axis.set(**{label: literal(name, 30) for label, name in zip(("xlabel", "ylabel"), names, strict=False)})
        axis.locator_params(axis="x", nbins=6)
    if len(names) == 1:
        axes[0].legend(fontsize="small")
    elif len(origins) < len(points):
        figure.suptitle("Paths were sampled at the circles, and reweighted for the rest", fontsize="medium")
    note_omitted(figure, len(axes), len(series), "estimates")
    return figure


def _draw_curve(axis: "Axes", points: np.ndarray, estimates: Sequence[Estimate], sampled: np.ndarray) -> None:
    x, (value, low, high) = points[:, 0], np.array([(e.value, e.low, e.high) for e in estimates]).T
    axis.fill_between(x, low, high, alpha=0.25, linewidth=0, label="95% interval")
    axis.plot(x, value, ".-", markersize=4, label="estimate")
    axis.plot(x[sampled], value[sampled], "ko", fillstyle="none", label="run here")
    axis.set_ylabel(_label(estimates))


def _draw_surface(axis: "Axes", points: np.ndarray, estimates: Sequence[Estimate], sampled: np.ndarray) -> None:
    """A cell for each point, which is blank if it was refused."""
    (xs, columns), (ys, rows) = (np.unique(x, return_inverse=True) for x in points.T)
    value = np.full((len(ys), len(xs)), np.nan)
    value[rows, columns] = [e.value for e in estimates]
    cells = axis.pcolormesh(_edges(xs), _edges(ys), value)
    axis.figure.colorbar(cells, label=_label(estimates))
    widest = max(((e.high - e.low) / 2 for e in estimates if not e.refused), default=0)
    # Contours that are closer than the intervals are wide would only trace the noise.
    span = np.ptp(finite) if (finite := value[np.isfinite(value)]).size else 0
    if min(value.shape) > 1 and span > 4 * widest:
        levels = _MOST_CONTOURS if span > 2 * widest * _MOST_CONTOURS else int(span / widest / 2)
        axis.contour(xs, ys, value, levels, colors="w", linewidths=0.6)
    if not sampled.all():
        axis.plot(*points[sampled].T, "o", color="w", markeredgecolor="k", markersize=5)
    axis.set_title(f"95% intervals are up to ± {widest:.2g}" * bool(widest), fontsize="small")


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.05, 0.05]) * (abs(centres[0]) or 1)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


def _label(estimates: Sequence[Estimate]) -> str:
    measure, wrt = literal(estimates[0].measure, 22), literal(estimates[0].parameter or "", 30)
    note = "\n(refused)" * all(e.refused for e in estimates)
    note += "\n(fd, biased)" * any(e.method == "fd" for e in estimates)
    return f"d {measure}{chr(10) if len(measure + wrt) > 25 else ' '}/ d {wrt}{note}" if wrt else measure
