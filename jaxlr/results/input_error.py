"""Input uncertainty by the delta method: a measure's gradient times the error of the fits (Glynn 1987, §2)."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from jaxlr.errors import InputError, shorten, unknown
from jaxlr.results.confidence import CONFIDENCE, NORMAL_QUANTILE

_TAIL = (1 - CONFIDENCE) / 2
_DRAWS = 400_000
_MOST_NOISE = 0.1
_MOST_RELATIVE_ERROR = 0.25


class SupportEnd(NamedTuple):
    """An end of a law's support, estimated by the most extreme of `size` values.

    The true end is `value + reach * L`, where P(L > c) = (1 + c) ** (1 - size). So the error is one-sided and O(1/n).
    """

    value: float
    reach: float
    size: int
    logarithmic: bool = False
    """Whether that formula holds on the log scale."""

    def offset(self, tail: np.ndarray | float) -> np.ndarray:
        """The signed distance from `value` that the true end exceeds with probability `tail`."""
        linear = self.reach * np.expm1(np.log(tail) / (1 - self.size))
        return self.value * np.expm1(linear / self.value) if self.logarithmic else linear

    def interval(self) -> tuple[float, float]:
        """The shortest 95% interval, which has the estimate at one end."""
        far = self.value + float(self.offset(2 * _TAIL))
        return min(self.value, far), max(self.value, far)


class Fitted(Protocol):
    """The part of `inputs.Fit` that is needed here."""

    @property
    def covariance(self) -> np.ndarray: ...
    @property
    def parameters(self) -> Mapping[str, float]: ...
    @property
    def edges(self) -> Mapping[str, SupportEnd]: ...
    @property
    def warnings(self) -> Collection[str]: ...

    def entries(self, name: str) -> list[str]:
        """The parameters' names in θ, for an input called `name`."""
        ...


class Measured(NamedTuple):
    """A measure's estimate, with its derivatives by entry of θ. A refused derivative is NaN or absent."""

    value: float
    stderr: float
    gradient: Mapping[str, float]
    gradient_stderr: Mapping[str, float]
    interval: tuple[float, float] | None = None
    """The simulation's own 95% interval, if it is wider than a normal one."""


class InputUncertainty(NamedTuple):
    """The error in a measure that comes from the inputs' data. The fields are empty if a derivative is missing."""

    input_stderr: float | None
    total_interval: tuple[float, float] | None
    shares: dict[str, float]
    """Each input's part of the square of `input_stderr`."""
    needs_data: str | None
    """The input with the largest share."""

    def to_dict(self) -> dict[str, object]:
        """The keys that a measure gains in a JSON result."""
        return {
            "input_stderr": self.input_stderr,
            "total_interval": self.total_interval and list(self.total_interval),
            "input_shares": dict(self.shares),
            "needs_data": self.needs_data,
        }


def checked_inputs(inputs: object, theta: Mapping[str, float]) -> dict[str, Fitted]:
    """Take each input's best fit, and check that θ, given by entry, holds the fitted values."""
    if not isinstance(inputs, Mapping):
        raise InputError('inputs must be a dict of what jaxlr.fit returns, as in {"repair": fits}.')
    fits: dict[str, Fitted] = {name: getattr(given, "best", given) for name, given in inputs.items()}
    for name, fit in fits.items():
        key = f"inputs[{shorten(str(name))!r}]"
        if not hasattr(fit, "entries"):
            raise InputError(f"{key} must be what jaxlr.fit returns, not a {type(fit).__name__}.")
        for entry, fitted in zip(fit.entries(name), fit.parameters.values(), strict=True):
            if entry not in theta:
                raise InputError(f"{key} must be in θ: {unknown('parameter', entry, theta)}")
            if not math.isclose(theta[entry], fitted, rel_tol=1e-6):
                raise InputError(f"{key}: θ has {entry} = {theta[entry]:g}, but the fit gave {fitted:g}. Use that.")
    return fits


def input_uncertainty(
    measures: Mapping[str, Measured], inputs: Mapping[str, Fitted]
) -> tuple[dict[str, InputUncertainty], list[str]]:
    """Each measure's error from the data, and warnings. The inputs' data are taken to be independent."""
    warnings = [f"Input {name!r}: {warning}" for name, fit in inputs.items() for warning in fit.warnings]
    found = {}
    for name, measured in measures.items():
        found[name], doubts = _delta_method(measured, inputs)
        warnings += [f"The data's error in {name!r} {doubt}" for doubt in doubts]
    return found, warnings


def _delta_method(measured: Measured, inputs: Mapping[str, Fitted]) -> tuple[InputUncertainty, list[str]]:
    entries = {name: fit.entries(name) for name, fit in inputs.items()}
    needed = [entry for names in entries.values() for entry in names]
    if missing := [entry for entry in needed if not math.isfinite(measured.gradient.get(entry, math.nan))]:
        cause = f"is unknown, as it has no derivative in {shorten(', '.join(missing))}."
        return InputUncertainty(None, None, {}, None), [f"{cause} Its interval covers the simulation's error alone."]

    variances, normal_variance, noise, ends = {}, 0.0, 0.0, []
    for name, fit in inputs.items():
        gradient = np.array([measured.gradient[entry] for entry in entries[name]])
        variances[name] = max(0.0, float(gradient @ fit.covariance @ gradient))
        regular = np.where([parameter in fit.edges for parameter in fit.parameters], 0, gradient)
        normal_variance += max(0.0, float(regular @ fit.covariance @ regular))
        noise += np.square([measured.gradient_stderr[entry] for entry in entries[name]]) @ np.diag(fit.covariance)
        by_parameter = dict(zip(fit.parameters, gradient, strict=True))
        ends += [(by_parameter[at], end) for at, end in fit.edges.items() if by_parameter[at]]

    variance = sum(variances.values())
    simulation_stderr = measured.stderr
    if measured.interval:
        simulation_stderr = max(
            simulation_stderr, *(abs(end - measured.value) / NORMAL_QUANTILE for end in measured.interval)
        )
    below, above = _error_quantiles(math.sqrt(simulation_stderr**2 + normal_variance), ends)
    shares = {name: part / variance if variance else 0.0 for name, part in variances.items()}
    largest = max(shares, key=shares.__getitem__) if variance else None
    doubts = []
    if noise > _MOST_NOISE * (variance + simulation_stderr**2):
        doubts.append("rests on noisy derivatives, which tend to overstate it. Run more paths.")
    elif math.sqrt(variance) > _MOST_RELATIVE_ERROR * abs(measured.value):
        doubts.append(f"is too large for its linear approximation to be trusted. Gather more data on {largest!r}.")
    interval = measured.value + below, measured.value + above
    return InputUncertainty(math.sqrt(variance), interval, shares, largest), doubts


def _error_quantiles(normal_stderr: float, ends: list[tuple[float, SupportEnd]]) -> tuple[float, float]:
    """The central 95% of the truth minus the estimate: a normal error, plus derivative × error for each end."""
    if not ends:
        return -NORMAL_QUANTILE * normal_stderr, NORMAL_QUANTILE * normal_stderr
    # The sum has no closed form. A fixed seed keeps the digits the same from run to run.
    random = np.random.default_rng(0)
    errors = normal_stderr * random.standard_normal(_DRAWS)
    for derivative, end in ends:
        errors += derivative * end.offset(1 - random.random(_DRAWS))
    below, above = np.quantile(errors, [_TAIL, 1 - _TAIL])
    return float(below), float(above)
