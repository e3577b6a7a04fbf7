"""Curves with their intervals: as arrays, a table, plain records or JSON."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxlr.display import Shown, Table
from jaxlr.errors import printable
from jaxlr.results.confidence import CONFIDENCE
from jaxlr.results.estimates import Estimate, refusals, rounded
from jaxlr.results.result import run_to_dict, summary

_TABLE_WIDTH = 120


class Curve(NamedTuple):
    """Arrays with an entry for each time. `low` and `high` bound the 95% interval at that time alone."""

    measure: str
    kind: str
    """One of mean, sd and gradient."""
    parameter: str | None
    value: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    refused: str | None = None

    @property
    def points(self) -> list[list[float | None]]:
        """The value, standard error and interval at each time, with None for a gap."""
        rows = np.transpose([self.value, self.stderr, self.low, self.high]).tolist()
        return [[None if math.isnan(x) else x for x in row] for row in rows]

    def to_dict(self) -> dict[str, Any]:
        if self.refused:
            return {"refused": self.refused}
        value, stderr, low, high = map(list, zip(*self.points, strict=True))
        return {"value": value, "stderr": stderr, "interval": list(map(list, zip(low, high, strict=True)))}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Curves(Shown):
    """What `curves` returns. It prints as a table. What is refused or undefined is NaN."""

    times: np.ndarray
    theta: dict[str, float]
    """The values of the parameters that were differentiated, by name."""
    paths: int
    events: int
    seed: int
    seconds: dict[str, float]
    warnings: list[str]
    _curves: list[Curve]
    method: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    """The name of the estimator of each derivative that was not refused, by measure and then by parameter."""

    @property
    def mean(self) -> dict[str, Curve]:
        """By measure. Each has the arrays value, stderr, low and high."""
        return {x.measure: x for x in self._curves if x.kind == "mean"}

    @property
    def sd(self) -> dict[str, Curve]:
        """The standard deviation between paths, which a derived measure does not have."""
        return {x.measure: x for x in self._curves if x.kind == "sd"}

    @property
    def gradient(self) -> dict[str, dict[str, Curve]]:
        """The derivatives of the means, by measure and then by the parameter's name."""
        return {name: {x.parameter: x for x in self._curves if x.parameter and x.measure == name} for name in self.mean}

    def to_records(self) -> list[dict[str, Any]]:
        """One dict of plain values for each curve and time, as `pandas.DataFrame` and `csv` take them."""
        return [
            {"t": t} | dict(zip(Curve._fields, (*curve[:3], *point, curve.refused), strict=True))
            for curve in self._curves
            for t, point in zip(self.times.tolist(), curve.points, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr curves --json` prints."""
        measures = {name: mean.to_dict() for name, mean in self.mean.items()}
        for name, sd in self.sd.items():
            measures[name]["sd"] = sd.to_dict()
        for name, slopes in self.gradient.items():
            measures[name]["gradient"] = {parameter: x.to_dict() for parameter, x in slopes.items()}
            for parameter, method in self.method.get(name, {}).items():
                measures[name]["gradient"][parameter]["method"] = method
        return run_to_dict(self, {"times": self.times.tolist()}, measures)

    def _blocks(self) -> list[Table | str]:
        tables, times = [], ["t", *(f"{t:.10g}" for t in self.times)]
        for name in self.mean:
            blocks = [[times]]
            for column in (_column(x) for x in self._curves if x.measure == name):
                if sum(max(map(len, x)) + 2 for x in (*blocks[-1], column)) > _TABLE_WIDTH:
                    blocks.append([times])
                blocks[-1].append(column)
            tables += [Table(list(zip(*block, strict=True)), ">" * len(block), name) for block in blocks]
        methods = ", ".join(dict.fromkeys(printable(x) for own in self.method.values() for x in own.values()))
        key = f"± gives the {CONFIDENCE:.0%} interval at each time." + f" Derivatives are by {methods}." * bool(methods)
        return [*tables, f"{key}\n{summary(self)}"]

    def _refusals(self) -> list[str]:
        return refusals(self._curves)


def _column(curve: Curve) -> list[str]:
    cells = [f"d/d {curve.parameter}" if curve.parameter else curve.kind]
    for value, stderr, low, high in curve.points:
        if value is None or stderr is None or low is None or high is None:
            cells.append("refused" if curve.refused else "undefined")
        else:
            shown = rounded(Estimate("", None, value + 0.0, max(high - value, value - low), low, high))
            cells.append(f"{shown[0]} ± {shown[1]}")
    return cells
