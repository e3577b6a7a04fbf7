"""`plot`, which chooses the figure for each kind of result."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxlr.core.path_table import PathTable
from jaxlr.core.paths import Paths
from jaxlr.errors import InputError
from jaxlr.inputs.fits import Fits
from jaxlr.optimization.result import Optimum
from jaxlr.plots.curves import curves_figure
from jaxlr.plots.figures import add_warnings, save
from jaxlr.plots.fit import fit_figure
from jaxlr.plots.history import history_figure
from jaxlr.plots.intervals import comparison_figure, elasticities_figure, result_figure
from jaxlr.plots.paths import paths_figure
from jaxlr.plots.sweeps import sweep_figure
from jaxlr.plots.variances import variance_figure
from jaxlr.results.comparison import Comparison, HorizonComparison
from jaxlr.results.curve_result import Curves
from jaxlr.results.elasticities import Elasticities
from jaxlr.results.result import Result
from jaxlr.results.sweep_result import Sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES: dict[type, Callable[..., "Figure"]] = {
    Result: result_figure,
    Comparison: comparison_figure,
    HorizonComparison: variance_figure,
    Sweep: sweep_figure,
    Curves: curves_figure,
    Elasticities: elasticities_figure,
    Fits: fit_figure,
    Optimum: history_figure,
    Paths: paths_figure,
    PathTable: paths_figure,
}


def plot(result: object, path: str | os.PathLike[str] | None = None) -> "Figure":
    """Draw a result with its 95% intervals.

    Args:
        result: what `gradient`, `compare`, `sweep`, `curves`, `optimize`, `fit` or `simulate` returned,
            or a result's `elasticities`.
        path: a file to save the figure to. Its suffix chooses the format.

    Returns:
        The matplotlib figure.

    Example:
        >>> figure = jaxlr.plot(jaxlr.fit(range(1, 31), family="gamma"), "fit.png")
    """
    if type(result) not in _FIGURES:
        raise InputError(f"plot takes one of {', '.join(x.__name__ for x in _FIGURES)}, not a {type(result).__name__}.")
    figure = _FIGURES[type(result)](result)
    if doubts := getattr(result, "warnings", None):
        add_warnings(figure, doubts)
    if path is not None:
        save(figure, path)
    return figure
