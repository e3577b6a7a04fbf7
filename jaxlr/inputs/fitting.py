"""The entry point for fits."""

from collections.abc import Iterable
from typing import Any

from jaxlr.core.paths import Observed
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, warn_of
from jaxlr.inputs.chains import fit_model
from jaxlr.inputs.ranking import rank
from jaxlr.inputs.result import Fits
from jaxlr.inputs.sample import load_sample


def fit(
    data: Any,
    column: str | Observed | None = None,
    *,
    family: str | Iterable[str] | None = None,
    observed: Any = None,
    instants: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    start: Any = None,
    wrt: str | Iterable[str] | None = None,
) -> Fits:
    """Fit laws to data by maximum likelihood, or with `fit(problem, observed, start=theta)` a model to its paths.

    Args:
        data: a CSV or .xlsx file, a sequence of numbers, or a `Problem`.
        column: the column's name, if the file has several. For a problem, its `Observed` paths.
        family: a name or several. By default every continuous family is fitted, and the values must be positive.
        observed: 1 for a value seen in full and 0 for a right-censored one: a column's name, or a sequence.
        instants: the data are arrival instants, and the gaps between them are fitted.
        decimal: "." or ",", where a file leaves that open.
        sheet: the sheet's name, where a workbook leaves that open.
        start: for a problem, a θ at which the paths are possible.
        wrt: for a problem, the parameters to fit. The others stay as in `start`.
    """
    if isinstance(data, Problem):
        given = [x for x in (column, observed) if x is not None]
        of_data = instants or any(x is not None for x in (family, decimal, sheet))
        if len(given) != 1 or not isinstance(given[0], Observed) or of_data:
            raise InputError("Fit a problem with fit(problem, jaxlr.Observed(...), start=theta), and optionally wrt.")
        fits = fit_model(data, given[0], start, wrt)
    elif start is not None or wrt is not None or isinstance(column, Observed):
        raise InputError("Observed paths, start and wrt need a jaxlr.Problem as the first argument.")
    else:
        fits = rank(
            load_sample(data, column, observed=observed, instants=instants, decimal=decimal, sheet=sheet), family
        )
    warn_of(fits.warnings)
    return fits
