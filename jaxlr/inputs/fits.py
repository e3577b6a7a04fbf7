"""The result of `fit`: fitted parameters with their errors, as objects, a table or JSON."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlr.display import FORMAT, Shown, Table
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.inputs.sample import Sample
from jaxlr.results.confidence import CONFIDENCE, NORMAL_QUANTILE
from jaxlr.results.input_error import SupportEnd
from jaxlr.typing import Theta


def normal_interval(value: float, stderr: float) -> tuple[float, float]:
    half = NORMAL_QUANTILE * stderr
    return value - half, value + half


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """A maximum-likelihood fit of one family of laws, or of a model's parameters."""

    family: str
    parameters: dict[str, float]
    covariance: np.ndarray
    """In the order of `parameters`. For `edges` it holds mean squared errors."""
    interval: dict[str, tuple[float, float]]
    log_likelihood: float
    law: Distribution | None
    """None for a model."""
    theta: Theta
    """The parameters; for a model, all of θ in its own shape."""
    edges: dict[str, SupportEnd] = dataclasses.field(default_factory=dict)
    """The parameters that end the support. Their errors are one-sided, and not normal."""
    warnings: tuple[str, ...] = ()
    ks_distance: float | None = None
    """The largest gap between the law's distribution function and the data's own. None for a model."""

    @property
    def stderr(self) -> dict[str, float]:
        return dict(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def aic(self) -> float:
        """Akaike's criterion: lower is better."""
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    def entries(self, name: str) -> list[str]:
        """The parameters' names in θ, for an input called `name`."""
        return [parameter if self.law is None else f"{name}.{parameter}" for parameter in self.parameters]

    def warned(self, *warnings: str) -> "Fit":
        return dataclasses.replace(self, warnings=(*self.warnings, *warnings))

    def to_dict(self) -> dict[str, Any]:
        stderr = self.stderr
        return {
            "family": self.family,
            "parameters": {
                name: {"value": value, "stderr": stderr[name], "interval": list(self.interval[name])}
                | ({"one_sided": True} if name in self.edges else {})
                for name, value in self.parameters.items()
            },
            "covariance": self.covariance.tolist(),
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
        } | ({} if self.ks_distance is None else {"ks_distance": self.ks_distance})

    def _records(self) -> list[dict[str, object]]:
        about: dict[str, object] = {
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "ks_distance": self.ks_distance,
        }
        keys = "family", "parameter", "value", "stderr", "low", "high"
        rows = ((self.family, x, self.parameters[x], error, *self.interval[x]) for x, error in self.stderr.items())
        return [{**dict(zip(keys, row, strict=True)), **about} for row in rows]

    def _blocks(self) -> list[Table | str]:
        return [_table([self])]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits(Shown):
    """What `fit` returns: fits in order of AIC, the best first. Index it by rank or by family.

    Each has `family`, `parameters`, `stderr`, `interval`, `covariance`, `log_likelihood`, `aic`, `ks_distance`,
    `law` and `theta`.
    """

    _fits: list[Fit]
    warnings: list[str]
    sample: Sample | None = None
    """The values that were fitted, unless they were a model's paths."""
    _counts: dict[str, int] = dataclasses.field(default_factory=dict)
    """The sample's sizes, for a fit that was loaded from JSON without its sample."""

    @property
    def best(self) -> Fit:
        return self._fits[0]

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits)

    def __getitem__(self, key: int | str) -> Fit:
        if not isinstance(key, str):
            return self._fits[key]
        by_family = {fit.family: fit for fit in self}
        if key not in by_family:
            raise InputError(unknown("fitted family", key, by_family))
        return by_family[key]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr fit --json` prints."""
        sample = self.sample
        counts = sample and {"observations": sample.size(), "censored": sample.size(~sample.observed)}
        fits = {"fits": [fit.to_dict() for fit in self], "warnings": list(self.warnings)}
        return {"format": FORMAT, "confidence": CONFIDENCE} | (counts or self._counts) | fits

    def _records(self) -> list[dict[str, object]]:
        return [row for fit in self for row in fit._records()]

    def _blocks(self) -> list[Table | str]:
        if (sample := self.sample) is None:
            return [_table(self._fits)]
        about = f"{shorten(sample.name)}: {sample.described()}"
        about += f", from rows {sample.places.min()} to {sample.places.max()}" * bool(sample.file)
        return [_table(self._fits), about]


def _table(fits: list[Fit]) -> Table:
    # A model has no distance, nor has a fit that was stored without one.
    width = 3 if fits[0].ks_distance is None else 4
    head = ("family", "log-likelihood", "AIC", "KS distance")[:width]
    rows: list[tuple[str, ...]] = [(*head, "parameter", "estimate", "std. error", f"{CONFIDENCE:.0%} interval")]
    for fit in fits:
        head = (fit.family, f"{fit.log_likelihood:.2f}", f"{fit.aic:.2f}", f"{fit.ks_distance or 0:#.2g}")[:width]
        for name, stderr in fit.stderr.items():
            value, low, high = (_rounded(x, stderr) for x in (fit.parameters[name], *fit.interval[name]))
            interval = f"[{low}, {high}]" + " one-sided" * (name in fit.edges)
            rows.append((*head, name, value, _rounded(stderr, stderr), interval))
            head = ("",) * width
    return Table(rows, "<>>>"[:width] + "<>><")


def _rounded(x: float, stderr: float) -> str:
    """Round to three digits of the standard error: one more than usual, as users copy fits into models."""
    last = math.floor(math.log10(stderr)) - 2
    if not x or not math.isfinite(x):
        return f"{x:g}"
    if -9 < last < 5:
        return f"{x:.{max(0, -last)}f}"
    return f"{x:.{min(16, max(0, math.floor(math.log10(abs(x))) - last))}e}"
