"""Maximum-likelihood fitting: of laws to data, or of a model's parameters to paths observed on a real system."""

from collections.abc import Iterable

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlr.calls.likelihood import total_log_likelihood
from jaxlr.core.parameters import names_of, split, values_at, with_values_at
from jaxlr.core.paths import Observed, last_time, step_count
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, warn_of
from jaxlr.inputs.fits import Fit, Fits, normal_interval
from jaxlr.inputs.loading import Data, load_sample
from jaxlr.inputs.newton import Maximum, NoMaximumError, Objective, maximize
from jaxlr.inputs.ranking import rank
from jaxlr.transforms.observed import early_stops, horizon_time
from jaxlr.typing import Theta

_FEW_PER_PARAMETER = 20


def fit(
    data: Data | Problem,
    column: str | Observed | None = None,
    *,
    family: str | Iterable[str] | None = None,
    observed: ArrayLike | Observed | None = None,
    instants: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    start: Theta = None,
    wrt: str | Iterable[str] | None = None,
    where: str | None = None,
    count: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    end: ArrayLike | None = None,
    date: ArrayLike | None = None,
    zeros: str | None = None,
    unit: str | None = None,
    time_format: str | None = None,
) -> Fits:
    """Fit laws to data by maximum likelihood, or with `fit(problem, observed, start=theta)` a model to its paths.

    Args:
        data: a CSV or .xlsx file, a pandas or Polars frame or column, a sequence of numbers, or a `Problem`.
        column: the column's name, if there are several. For a problem, its `Observed` paths.
        family: a name or several. By default every continuous family is fitted, and the values must be positive.
        observed: which values were seen in full, and not right-censored: a column of yes and no, or a condition.
            If `data` is a sequence, so is each option that would name a column.
        instants: the data are arrival instants, and the gaps between them are fitted.
        decimal: "." or ",", where a file leaves that open.
        sheet: the sheet's name, where a workbook leaves that open.
        start: for a problem, a θ at which the paths are possible.
        wrt: for a problem, the parameters to fit. The others stay as in `start`.
        where: a condition that picks rows, such as "outcome == 'served'".
        count: the column that says how many units each row stands for.
        upper: the column of upper ends, for values that are known only to lie between `column` and these.
        end: the column of ends. The durations from `column` to these are fitted.
        date: the column of dates, where `column` has only times of day.
        zeros: "skip" if a 0 means that nothing took place, or "rounded" if it was too short for the clock.
        unit: the model's unit of time, such as "minutes", to which times are converted.
        time_format: what the data leave open: "h:mm" or "m:ss", "dmy", "mdy" or "ymd", or the unit of plain numbers.

    Returns:
        The fits, with standard errors and intervals, in order of AIC.

    Example:
        >>> fits = jaxlr.fit([1.2, 0.4, 3.1, 2.2, 0.9] * 4, family=["exponential", "gamma"])
        >>> round(fits["exponential"].parameters["mean"], 2)
        1.56
    """
    columns = {"count": count, "upper": upper, "end": end, "date": date}
    words = {
        "decimal": decimal,
        "sheet": sheet,
        "where": where,
        "zeros": zeros,
        "unit": unit,
        "time_format": time_format,
    }
    if isinstance(data, Problem):
        given = [x for x in (column, observed) if x is not None]
        of_data = instants or any(x is not None for x in (family, *columns.values(), *words.values()))
        if len(given) != 1 or not isinstance(given[0], Observed) or of_data:
            raise InputError("Fit a problem with fit(problem, jaxlr.Observed(...), start=theta), and optionally wrt.")
        fits = _fit_model(data, given[0], start, wrt)
    elif start is not None or wrt is not None or isinstance(column, Observed) or isinstance(observed, Observed):
        raise InputError("Observed paths, start and wrt need a jaxlr.Problem as the first argument.")
    else:
        sample = load_sample(data, column, observed=observed, instants=instants, **columns, **words)
        fits = rank(sample, family)
    warn_of(fits.warnings)
    return fits


def _fit_model(problem: Problem, observed: Observed, start: Theta, wrt: str | Iterable[str] | None) -> Fits:
    with jax.enable_x64(True):
        leaves, layout = split(start)
        chosen = layout.select(wrt)
        if not chosen:
            raise InputError("There is nothing to fit. Give start: a θ at which the observed paths are possible.")
        names = names_of(layout, chosen)
        objective, first = total_log_likelihood(problem, start, observed, chosen), values_at(leaves, chosen)
        try:
            best = maximize(objective, first, 0.1 * np.where(first == 0, 1, np.abs(first)))
        except NoMaximumError as error:
            raise InputError(
                f"The paths do not settle {names[error.index]!r}: the search ended at {error.point[error.index]:.3g} "
                "with no peak. Its events may never have been seen, or it may be tied to another parameter. "
                "Hold it fixed by naming only the others in wrt, or observe more."
                + " Rates that are fast against the gaps between visits leave no trace, so start low."
                * observed.panel
            ) from None
        flat = _flat_sides(objective, best, names) if observed.panel else []

    parameters = dict(zip(names, best.point.tolist(), strict=True))
    stderr = np.sqrt(np.diag(best.covariance)).tolist()
    intervals = {name: normal_interval(parameters[name], error) for name, error in zip(names, stderr, strict=True)}
    theta = layout.join([leaf if leaf.ndim else float(leaf) for leaf in with_values_at(leaves, chosen, best.point)])
    warnings = early_stops(problem, theta, observed) + _unused_rows(problem, observed, theta) + flat
    if (steps := sum(map(step_count, observed.paths))) < _FEW_PER_PARAMETER * len(names):
        warnings.append(f"Only {steps} steps were observed, so the standard errors and intervals are rough.")
    fitted = Fit("model", parameters, best.covariance, intervals, best.value, None, theta)
    return Fits([fitted.warned(*warnings)], warnings)


def _unused_rows(problem: Problem, observed: Observed, theta: Theta) -> list[str]:
    time, steps = horizon_time(problem, theta), problem.horizon.limits(problem.with_constants(theta))[1]
    lasts = np.array([last_time(path) for path in observed.paths])
    if observed.ends is not None:
        lasts = np.where(observed.ends < np.inf, observed.ends, lasts)
    longer = ((lasts > time) | (np.array([step_count(path) for path in observed.paths]) > steps)).sum()
    cause = f"{longer} of the {len(observed)} observed paths go on past the horizon, and that part was not used."
    return [f"{cause} Lengthen the horizon to use it."] * bool(longer)


def _flat_sides(objective: Objective, best: Maximum, names: list[str]) -> list[str]:
    """Warn of a likelihood that levels off, as that of panel data does in a rate that the visits can hardly resolve."""
    flat = [
        repr(name)
        for name, shift in zip(names, best.covariance / np.sqrt(np.diag(best.covariance))[:, None], strict=True)
        # Two standard errors away, a quadratic has fallen by 2.
        if any(best.value - objective(best.point + 2 * side * shift)[0] < 1 for side in (-1, 1))
    ]
    return [
        f"The likelihood levels off on one side of {', '.join(flat)}, so the truth may lie far outside the interval. "
        "The visits may be too far apart, or too few."
    ] * bool(flat)
