"""One estimate beside its exact and printed values: whether ours is wrong, and whether the paper's is."""

import dataclasses
import decimal
import math
from typing import Any, NamedTuple

import jaxlr

MOST_STANDARD_ERRORS = 4
VARIANCE_TOLERANCE = 0.25
"""The sample variance of a score with heavy tails is itself uncertain, by 13% in the worst of these tables."""
NORMAL_QUANTILE = 1.96


class Printed(NamedTuple):
    """A paper's estimate and 95% half-width, as text so that their digits are known, and its number of paths."""

    estimate: str
    half_width: str
    paths: int

    @classmethod
    def read(cls, cell: str, paths: int) -> "Printed":
        estimate, half_width = cell.split("±")
        return cls(estimate, half_width, paths)

    @property
    def variance(self) -> float:
        return self.paths * (float(self.half_width) / NORMAL_QUANTILE) ** 2


def rows_of(table: str) -> list[list[str]]:
    return [line.split() for line in table.strip().splitlines()]


def rounding(number: str) -> float:
    """Half a unit in the last printed place."""
    return 0.5 * 10.0 ** int(decimal.Decimal(number).as_tuple().exponent)


@dataclasses.dataclass(frozen=True)
class Finding:
    row: str
    estimator: str
    estimate: float
    stderr: float
    half_width: float
    paths: int
    exact: float
    """The estimator's exact mean."""
    exact_variance: float | None = None
    printed: Printed | None = None
    printed_exact: str | None = None

    @classmethod
    def of(
        cls, row: str, estimator: str, result: jaxlr.Result, measure: str, parameter: str | None, **known: Any
    ) -> "Finding":
        """From a result's derivative in `parameter`, or with none from its value."""
        (ours,) = (x for x in result.to_records() if (x["measure"], x["parameter"]) == (measure, parameter))
        half_width = (ours["high"] - ours["low"]) / 2
        return cls(row, estimator, ours["value"], ours["stderr"], half_width, result.paths, **known)

    @property
    def variance(self) -> float:
        """Per path."""
        return self.stderr**2 * self.paths

    @property
    def z(self) -> float:
        """Our error, in standard errors."""
        return (self.estimate - self.exact) / self.stderr if self.stderr else math.inf

    @property
    def failure(self) -> str | None:
        name = f"{self.row}, {self.estimator}"
        if not abs(self.z) <= MOST_STANDARD_ERRORS:
            return f"{name}: {self.estimate:.6g} is {abs(self.z):.1f} standard errors from {self.exact:.6g}"
        if self.exact_variance and not abs(self.variance / self.exact_variance - 1) <= VARIANCE_TOLERANCE:
            return f"{name}: the variance is {self.variance:.4g}, and should be {self.exact_variance:.4g}"
        return None

    @property
    def exact_is_misprinted(self) -> bool:
        printed = self.printed_exact
        return printed is not None and abs(float(printed) - self.exact) > rounding(printed)

    @property
    def printed_doubt(self) -> str | None:
        """What is amiss with the paper's interval. Only "misses" can be put down to chance and rounding."""
        if self.printed is None:
            return None
        estimate, half_width, paths = self.printed
        error, stderr = abs(float(estimate) - self.exact), math.sqrt((self.exact_variance or self.variance) / paths)
        if error - rounding(estimate) > MOST_STANDARD_ERRORS * stderr:
            return "too far"
        if 2 * (float(half_width) + rounding(half_width)) < NORMAL_QUANTILE * stderr:
            return "too narrow"
        return "misses" if error > float(half_width) else None
