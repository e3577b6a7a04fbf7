"""Elasticities: the share by which a measure changes, per share of change in a parameter."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxlr.results.confidence import CONFIDENCE
from jaxlr.results.estimates import Estimate, numbers_of, rounded
from jaxlr.results.tables import Shown, Table


@dataclasses.dataclass(frozen=True, repr=False)
class Elasticities(Shown):
    """θ / value × derivative. It prints as a table."""

    ranked: dict[str, list[Estimate]]
    """By measure, from the largest in size to the smallest. Those that have none come last, with the reason."""

    @classmethod
    def of(cls, estimates: Sequence[Estimate], theta: Mapping[str, float]) -> "Elasticities":
        values = {e.measure: e for e in estimates if e.parameter is None}
        found: dict[str, list[Estimate]] = {name: [] for name in values}
        for e in estimates:
            if e.parameter is not None and e.parameter in theta and not e.second:
                found[e.measure].append(_elasticity(values[e.measure], e, float(theta[e.parameter])))
        return cls(
            {name: sorted(rows, key=lambda e: 1 if e.refused else -abs(e.value)) for name, rows in found.items()}
        )

    def to_dict(self) -> dict[str, list[dict[str, Any]]]:
        def entry(e: Estimate) -> dict[str, Any]:
            return {"parameter": e.parameter} | ({"refused": e.refused} if e.refused else numbers_of(e))

        return {name: list(map(entry, rows)) for name, rows in self.ranked.items()}

    def _blocks(self) -> list[Table | str]:
        rows = [("", "elasticity", f"{CONFIDENCE:.0%} interval", "")]
        for name, ranked in self.ranked.items():
            rows.append((name, "", "", ""))
            for e in ranked:
                label = f"  {e.parameter}"
                if e.refused:
                    rows.append((label, "none", "", "(the value may be 0)") if e.method else (label, "refused", "", ""))
                else:
                    value, _, low, high = rounded(e)
                    rows.append((label, value, f"[{low}, {high}]", "(biased)" * (e.method == "fd")))
        key = "An elasticity of 2 means that 1% more of the parameter gives 2% more of the measure."
        return [Table(rows, "<><<"), key]


def _reach(estimate: Estimate) -> float:
    return max(estimate.high - estimate.value, estimate.value - estimate.low)


def _elasticity(value: Estimate, slope: Estimate, theta: float) -> Estimate:
    if slope.refused:
        return slope
    if value.low <= 0 <= value.high:
        reason = "The measure's interval includes 0, so it has no relative change. Use the derivative."
        return slope._replace(value=math.nan, stderr=math.nan, low=math.nan, high=math.nan, refused=reason)
    # The two errors are added, not their squares: that holds whatever their correlation, which is not kept.
    scale, ratio = abs(theta / value.value), abs(slope.value / value.value)
    half = scale * (_reach(slope) + ratio * _reach(value))
    # Dividing by the end of the interval that is nearer to 0 covers a value that is poorly known.
    half *= abs(value.value) / min(abs(value.low), abs(value.high))
    centre, stderr = theta * slope.value / value.value + 0.0, scale * (slope.stderr + ratio * value.stderr)
    return slope._replace(value=centre, stderr=stderr, low=centre - half, high=centre + half)
