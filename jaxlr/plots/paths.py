"""Plot sample paths and their mean."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxlr.core.path_table import PathTable
from jaxlr.core.paths import Paths
from jaxlr.errors import InputError
from jaxlr.plots.figures import MOST_PANELS, literal, note_omitted, panels
from jaxlr.results.confidence import half_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DRAWN, _LEAST_AVERAGED, _MOST_AVERAGED = 30, 30, 10_000
_GRID = 200


def paths_figure(sampled: Paths | PathTable) -> "Figure":
    """A panel for each variable of the state, or if there is none, for each output."""
    table = PathTable.of(sampled) if isinstance(sampled, Paths) else sampled
    first = {name: x for name, x in table.paths[0].items() if name != "t" and not isinstance(x[-1], str)}
    names = [name for name, x in first.items() if x[0] is not None] or [name for name in first if name != "event"]
    if not names:
        raise InputError("These paths have no state and no outputs to draw.")
    shown = names[:MOST_PANELS]
    paths = [
        np.array([x[name] for name in ("t", *shown)], float) for x in itertools.islice(table.paths, _MOST_AVERAGED)
    ]
    many = len(paths) >= _LEAST_AVERAGED
    colour, width = ("0.75", 0.5) if many else (None, 1)
    figure, axes = panels(len(shown), height=2.6 if len(shown) > 2 else 3.4, columns=2 if len(shown) < 9 else 3)
    for row, (axis, name) in enumerate(zip(axes, shown, strict=True), 1):
        for path in paths[:_MOST_DRAWN]:
            # The dot shows where a path ends.
            axis.step(path[0], path[row], ".-", where="post", markevery=[-1], alpha=0.8, color=colour, linewidth=width)
        if many:
            _draw_mean(axis, paths, row)
        axis.set(xlabel="t", ylabel=literal(name, 28))
    total = len(table.paths)
    title = f"{min(total, _MOST_DRAWN)} of " * (total > _MOST_DRAWN) + f"{total:,} path{'s' * (total > 1)}"
    figure.suptitle(title + f"; the mean of {len(paths):,}, with its 95% interval" * many, fontsize="medium")
    note_omitted(figure, len(shown), len(names), "variables")
    return figure


def _draw_mean(axis: "Axes", paths: list[np.ndarray], row: int) -> None:
    """Draw the mean with its band. A path that has ended keeps its last value, as in `curves`."""
    grid = np.linspace(0, max(path[0, -1] for path in paths[:_MOST_DRAWN]), _GRID)
    values = np.array([path[row, np.searchsorted(path[0], grid, "right") - 1] for path in paths])
    with np.errstate(invalid="ignore"):
        mean, stderr = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(paths))
    half = half_width(stderr, len(paths))
    axis.step(grid, mean, where="post", color="C0", marker="." * int(np.isfinite(mean).sum() == 1), zorder=4)
    axis.fill_between(grid, mean - half, mean + half, step="post", color="C0", alpha=0.4, linewidth=0, zorder=3)
