"""Elasticities: the relative change in a measure per relative change in a parameter."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxlr.display import Shown, Table
from jaxlr.results.confidence import CONFIDENCE
from jaxlr.results.estimates import Estimate, as_refused, json_entry, rounded


@dataclasses.dataclass(frozen=True, repr=False)
class Elasticities(Shown):
    """θ / value × derivative, for each measure and parameter."""

    ranked: dict[str, list[Estimate]]
    """By measure, in falling order of magnitude. Refused elasticities come last."""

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

    def to_dict(self) -> dict[str, list[dict[str, object]]]:
        return {name: [{"parameter": e.parameter} | json_entry(e) for e in rows] for name, rows in self.ranked.items()}

    def _records(self) -> list[dict[str, float | str | None]]:
        return [e.record() for rows in self.ranked.values() for e in rows]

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


def _half_width(estimate: Estimate) -> float:
    return max(estimate.high - estimate.value, estimate.value - estimate.low)


def _elasticity(value: Estimate, derivative: Estimate, theta: float) -> Estimate:
    if derivative.refused:
        return derivative
    if value.low <= 0 <= value.high:
        reason = "The measure's interval includes 0, so it has no relative change. Use the derivative."
        return as_refused(derivative, reason)
    # The correlation of the two errors is unknown, so they are added as if it were perfect.
    scale, ratio = abs(theta / value.value), abs(derivative.value / value.value)
    half = scale * (_half_width(derivative) + ratio * _half_width(value))
    # To allow for a poorly known value, divide by the end of its interval that is nearer to 0.
    half *= abs(value.value) / min(abs(value.low), abs(value.high))
    centre, stderr = theta * derivative.value / value.value + 0.0, scale * (derivative.stderr + ratio * value.stderr)
    return derivative._replace(value=centre, stderr=stderr, low=centre - half, high=centre + half)
