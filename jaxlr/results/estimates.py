"""One estimate with its interval, and its formatting for tables and JSON."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """One row of a result: a measure's value, its derivative in `parameter`, or that one's derivative in `second`."""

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
    """Why the method was chosen. The table shows only the part before a colon."""

    def record(self) -> dict[str, float | str | None]:
        return {key: None if isinstance(x, float) and math.isnan(x) else x for key, x in self._asdict().items()}


def as_refused(estimate: Estimate, reason: str) -> Estimate:
    return estimate._replace(value=math.nan, stderr=math.nan, low=math.nan, high=math.nan, refused=reason)


def is_noisy(estimate: Estimate) -> bool:
    """Whether it has a standard error that is more than rounding."""
    return 1e-12 * abs(estimate.value) < estimate.stderr < math.inf


def json_entry(estimate: Estimate) -> dict[str, object]:
    if estimate.refused:
        return {"refused": estimate.refused}
    return {"value": estimate.value, "stderr": estimate.stderr, "interval": [estimate.low, estimate.high]}


def row_label(estimate: Estimate) -> str:
    if estimate.parameter is None:
        return estimate.measure
    if estimate.second is None:
        return f"  d/d {estimate.parameter}"
    return f"  d²/d {estimate.parameter} d {estimate.second}"


def refusals(rows: Iterable[Any]) -> list[str]:
    """The distinct reasons for which estimates or curves were refused."""
    return [reason for reason in dict.fromkeys(row.refused for row in rows) if reason]


def rounded(estimate: Estimate) -> list[str]:
    """The value, standard error and interval ends as text, rounded to two digits of the standard error."""
    numbers = estimate.value, estimate.stderr, estimate.low, estimate.high
    size = max(abs(estimate.low), abs(estimate.high))
    if estimate.stderr <= 1e-12 * size:
        return [f"{x:.10g}" if x is not estimate.stderr else f"{x:.1g}" for x in numbers]
    last = math.floor(math.log10(estimate.stderr)) - 1
    if 1e-3 <= size < 1e7:
        return [f"{x:.{max(0, -last)}f}" for x in numbers]
    return [f"{x:.{max(0, math.floor(math.log10(abs(x))) - last) if x else 0}e}" for x in numbers]
