"""Fit a model's parameters to paths that were observed on a real system."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxlr.calls.likelihood import log_likelihood, score_refusals
from jaxlr.core.parameters import names_of, split, values_at, with_values_at
from jaxlr.core.paths import Observed, step_count
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, RefusedError
from jaxlr.inputs.newton import NoMaximumError, maximize
from jaxlr.inputs.result import Fit, Fits, normal_interval

_FEW_PER_PARAMETER = 20


def fit_model(problem: Problem, observed: Observed, start: Any, wrt: str | Iterable[str] | None) -> Fits:
    with jax.enable_x64(True):
        leaves, layout = split(start)
        chosen = layout.select(wrt)
        if not chosen:
            raise InputError("There is nothing to fit. Give start: a θ at which the observed paths are possible.")
        names = names_of(layout, chosen)
        reasons = score_refusals(problem, layout)
        if refused := [f"{layout.names[at]!r} {reasons[at]}" for at in dict(chosen) if at in reasons]:
            raise RefusedError("\n".join([*refused, "Name only the other parameters in wrt, and fit those."]))

        total = jax.jit(jax.value_and_grad(lambda x: log_likelihood(problem, layout.join(x), observed).sum()))

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = jax.device_get(total(with_values_at(leaves, chosen, point)))
            return float(value), values_at(slopes, chosen)

        first = values_at(leaves, chosen)
        if not np.isfinite(objective(first)[0]):
            # Untraced, it says which path does not fit, and why.
            log_likelihood(problem, start, observed)
            raise InputError("The observed paths are impossible at start. Start from other values.")
        try:
            best = maximize(objective, first, 0.1 * np.where(first == 0, 1, np.abs(first)))
        except NoMaximumError as error:
            raise InputError(
                f"The paths do not settle {names[error.index]!r}: the search ended at {error.point[error.index]:.3g} "
                "with no peak. Its events may never have been seen, or it may be tied to another parameter. "
                "Hold it fixed by naming only the others in wrt, or observe more."
            ) from None

    parameters = dict(zip(names, best.point.tolist(), strict=True))
    stderr = np.sqrt(np.diag(best.covariance)).tolist()
    intervals = {name: normal_interval(parameters[name], error) for name, error in zip(names, stderr, strict=True)}
    theta = layout.join([leaf if leaf.ndim else float(leaf) for leaf in with_values_at(leaves, chosen, best.point)])
    warnings = _unused_rows(problem, observed, theta)
    if (steps := sum(map(step_count, observed.paths))) < _FEW_PER_PARAMETER * len(names):
        warnings.append(f"Only {steps} steps were observed, so the standard errors and intervals are rough.")
    fit = Fit("model", parameters, best.covariance, intervals, best.value, None, theta)
    return Fits([fit.warned(*warnings)], warnings)


def _unused_rows(problem: Problem, observed: Observed, theta: Any) -> list[str]:
    time, steps = problem.horizon.limits(problem.with_constants(theta))
    longer = sum(
        bool(step_count(path) > steps or (path.times is not None and path.times[-1] > time)) for path in observed.paths
    )
    cause = f"{longer} of the {len(observed)} observed paths have rows past the horizon, which were not used."
    return [f"{cause} Lengthen the horizon to use them."] * bool(longer)
