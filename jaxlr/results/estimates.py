"""One estimate with its interval, and how any result writes it."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """One row of a result: a measure's value, or its derivative in a `parameter`, and perhaps a `second`."""

    measure: str
    parameter: str | None
    value: float = math.nan
    stderr: float = math.nan
    low: float = math.nan
    high: float = math.nan
    method: str | None = None
    refused: str | None = None
    second: str | None = None
    why: str | None = None
    """Why that method. What follows a colon is left out of the table."""

    def record(self) -> dict[str, Any]:
        return {key: None if isinstance(x, float) and math.isnan(x) else x for key, x in self._asdict().items()}


def numbers_of(estimate: Estimate) -> dict[str, Any]:
    """Its entry in a JSON result."""
    return {"value": estimate.value, "stderr": estimate.stderr, "interval": [estimate.low, estimate.high]}


def finite_or_none(x: Any) -> Any:
    """JSON has no NaN and no infinity."""
    return None if isinstance(x, float) and not math.isfinite(x) else x


def row_label(estimate: Estimate) -> str:
    if estimate.parameter is None:
        return estimate.measure
    if estimate.second is None:
        return f"  d/d {estimate.parameter}"
    return f"  d²/d {estimate.parameter} d {estimate.second}"


def refusals(rows: Iterable[Any]) -> list[str]:
    """Each reason once."""
    return [reason for reason in dict.fromkeys(row.refused for row in rows) if reason]


def rounded(estimate: Estimate) -> list[str]:
    """The value, standard error and interval, down to the second digit of the standard error."""
    numbers = estimate.value, estimate.stderr, estimate.low, estimate.high
    size = max(abs(estimate.low), abs(estimate.high))
    if estimate.stderr <= 1e-12 * size:
        return [f"{x:.10g}" if x is not estimate.stderr else f"{x:.1g}" for x in numbers]
    last = math.floor(math.log10(estimate.stderr)) - 1
    if 1e-3 <= size < 1e7:
        return [f"{x:.{max(0, -last)}f}" for x in numbers]
    return [f"{x:.{max(0, math.floor(math.log10(abs(x))) - last) if x else 0}e}" for x in numbers]
