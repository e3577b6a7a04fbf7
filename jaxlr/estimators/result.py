"""Estimates with their intervals: as pytrees, a table, plain records or JSON."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlr.core.parameters import Layout
from jaxlr.errors import printable

CONFIDENCE = 0.95
FORMAT = 1


class Estimate(NamedTuple):
    """One row of a result: a measure's value, or its derivative in one parameter."""

    measure: str
    parameter: str | None
    value: float = math.nan
    stderr: float = math.nan
    low: float = math.nan
    high: float = math.nan
    method: str | None = None
    refused: str | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """What `gradient` returns. It prints as a table.

    If the problem has a dict of measures, each estimate below is a dict with the same keys.
    """

    paths: int
    events: int
    seed: int
    seconds: dict[str, float]
    warnings: list[str]
    _estimates: list[Estimate]
    _layout: Layout
    _keyed: bool

    @property
    def value(self) -> Any:
        """The measure's mean."""
        return self._of_values(lambda e: e.value)

    @property
    def value_stderr(self) -> Any:
        return self._of_values(lambda e: e.stderr)

    @property
    def value_interval(self) -> Any:
        """The 95% interval of `value`, as (low, high)."""
        return self._of_values(lambda e: (e.low, e.high))

    @property
    def gradient(self) -> Any:
        """The derivatives, shaped like θ. Those that were refused or not asked for are NaN."""
        return self._of_gradients(lambda column: column("value"))

    @property
    def stderr(self) -> Any:
        """The standard errors of `gradient`."""
        return self._of_gradients(lambda column: column("stderr"))

    @property
    def interval(self) -> Any:
        """The 95% intervals of `gradient`, with (low, high) in place of each leaf."""
        return self._of_gradients(lambda column: (column("low"), column("high")))

    def to_records(self) -> list[dict[str, Any]]:
        """One dict of plain values per row of the table, as `pandas.DataFrame` and `csv` take them."""
        return [
            {key: None if isinstance(x, float) and math.isnan(x) else x for key, x in estimate._asdict().items()}
            for estimate in self._estimates
        ]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr grad --json` prints."""
        measures: dict[str, Any] = {}
        for e in self._estimates:
            entry = {"value": e.value, "stderr": e.stderr, "interval": [e.low, e.high]}
            if e.parameter is None:
                measures[e.measure] = entry | {"gradient": {}}
            else:
                entry = {"refused": e.refused} if e.refused else entry | {"method": e.method}
                measures[e.measure]["gradient"][e.parameter] = entry
        head = {"format": FORMAT, "paths": self.paths, "events": self.events, "seed": self.seed}
        return head | {
            "confidence": CONFIDENCE,
            "seconds": dict(self.seconds),
            "measures": measures,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        rows = [("", "estimate", "std. error", f"{CONFIDENCE:.0%} interval", "method")]
        for e in self._estimates:
            label = printable(e.measure if e.parameter is None else f"  d/d {e.parameter}")
            if e.refused:
                rows.append((label, "refused", "", "", ""))
            else:
                value, stderr, low, high = _rounded(e)
                rows.append((label, value, stderr, f"[{low}, {high}]", e.method or ""))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(f"{x:{side}{n}}" for x, side, n in zip(row, "<>><<", widths, strict=True)) for row in rows]
        footer = (
            f"{self.paths:,} paths, {self.events:,} events, seed {self.seed}; "
            f"compiled in {self.seconds['compile']:.1f} s, ran in {self.seconds['run']:.1f} s"
        )
        return "\n".join([*map(str.rstrip, lines), "", footer])

    def _by_measure(self, values: dict[str, Any]) -> Any:
        return values if self._keyed else next(iter(values.values()))

    def _of_values(self, read: Callable[[Estimate], Any]) -> Any:
        return self._by_measure({e.measure: read(e) for e in self._estimates if e.parameter is None})

    def _of_gradients(self, read: Callable[[Callable[[str], Any]], Any]) -> Any:
        found = {(e.measure, e.parameter): e for e in self._estimates}

        def leaf(measure: str, index: int) -> Any:
            shape = self._layout.shapes[index]
            rows = [found.get((measure, name), Estimate(measure, name)) for name in self._layout.entries(index)]

            def column(field: str) -> Any:
                return np.reshape([getattr(row, field) for row in rows], shape) if shape else getattr(rows[0], field)

            return read(column)

        indices = range(len(self._layout.names))
        measures = [measure for measure, parameter in found if parameter is None]
        return self._by_measure(
            {m: self._layout.join([leaf(m, i) for i in indices], keep_others=False) for m in measures}
        )


def _rounded(estimate: Estimate) -> list[str]:
    """The value, standard error and interval, down to the second digit of the standard error."""
    numbers = estimate.value, estimate.stderr, estimate.low, estimate.high
    size = max(abs(estimate.low), abs(estimate.high))
    if estimate.stderr <= 1e-12 * size:
        return [f"{x:.10g}" if x is not estimate.stderr else f"{x:.1g}" for x in numbers]
    last = math.floor(math.log10(estimate.stderr)) - 1
    if 1e-3 <= size < 1e7:
        return [f"{x:.{max(0, -last)}f}" for x in numbers]
    return [f"{x:.{max(0, math.floor(math.log10(abs(x))) - last) if x else 0}e}" for x in numbers]
