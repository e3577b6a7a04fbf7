"""The likelihood ratio, or score function, method (Glynn 1987, 1989).

With h a path's measure, s(t) the score of step t, and S the sum of those scores:

    plain      ∇h + h S
    centred    ∇h + (h - c) S             for a constant c
    causal     ∇h + Σ s(t) (h - c(t))

c(t) is a forecast of h that is made before step t: the rewards so far, which that step cannot change, plus a baseline
for the rewards to come. A score has mean 0 given the past, so any forecast leaves the estimate unbiased, and a good one
removes most of its variance.

Conditions: θ moves no law's support and no clock's speed, and reaches no jump itself. See `validity`.

By regeneration cycles the plain form is `algorithm_a`, and the causal form is `algorithm_b` with a baseline. In long
runs the score is cut to a window: see `truncated_score`.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxlr.errors import InputError, shorten
from jaxlr.estimators.base import Estimator, PathTerms, StepTerms, Vector
from jaxlr.estimators.baseline import Baseline
from jaxlr.estimators.objections import Objection
from jaxlr.estimators.validity import Assignment, Request, Verdict
from jaxlr.typing import PyTree, Real, Truth


class Past(NamedTuple):
    """What a forecast of one measure may depend on."""

    rewards: Real
    remaining: Real
    """The share of the horizon that is left."""
    current_rate: Real
    """The measure's latest reward rate, or its value if the path ended now."""
    accrues: bool
    is_undecided: Truth
    """False once the measure has been read. Its forecast is then exact, so later scores add no noise."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class LikelihoodRatio(Estimator):
    """Every draw is differentiated through its score. This is `method="lr"`.

    Args:
        causal: whether each step's score meets only the rewards from that step on.
        baseline: True to fit one on a pilot, False for none, or a constant.
        window: in long runs, how many past steps a reward's score covers. By default a pilot chooses.

    Example:
        jaxlr.gradient(problem, theta, method=jaxlr.LikelihoodRatio(causal=False, baseline=False))
    """

    causal: bool = True
    baseline: bool | float = True
    window: int | None = None
    # A field of its own, as a baseline of 1 would otherwise compare equal to True.
    fits_baseline: bool = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.baseline, int | float | None) and math.isfinite(self.baseline or 0)):
            raise InputError(f"baseline must be True, False or a number, not {shorten(repr(self.baseline))}.")
        object.__setattr__(self, "fits_baseline", self.baseline is True)

    def forecast(self, past: Past, baseline: Baseline) -> PyTree:
        if not self.causal:
            return None
        return past.rewards + past.is_undecided * baseline.to_come(past.remaining, past.current_rate)

    def start(self, zero: Vector) -> PyTree:
        return zero if self.causal else None

    def update(self, sums: PyTree, step: StepTerms) -> PyTree:
        return sums + step.forecast * step.score + step.correction if self.causal else None

    def finish(self, sums: PyTree, path: PathTerms) -> Vector:
        if self.causal:
            return path.pathwise + path.value * path.score - sums
        return path.pathwise + (path.value - path.centre) * path.score

    # `choice` asks the rest. IPA and the hybrids share the formulas above, and differ only here.

    def assignments(self, request: Request) -> list[Assignment]:
        """The assignments of draws to LR and IPA that the method may use, in order of preference."""
        return [Assignment()]

    def own_objection(self, verdict: Verdict, leaves: tuple[int, ...]) -> Objection | None:
        """Why the method does not use an assignment that is valid, if it does not."""
        return None

    def label(self, verdict: Verdict, leaves: tuple[int, ...]) -> str:
        return "lr"


@dataclasses.dataclass(frozen=True, kw_only=True)
class LeaveOneOut(LikelihoodRatio):
    """The causal form for when there is no pilot. The baseline, the other paths' mean, is applied at the end."""

    def forecast(self, past: Past, baseline: Baseline) -> PyTree:
        return past.rewards, past.remaining if past.accrues else 1.0 * past.is_undecided

    def start(self, zero: Vector) -> PyTree:
        return zero, zero

    def update(self, sums: PyTree, step: StepTerms) -> PyTree:
        terms = zip(sums, step.forecast, step.correction, strict=True)
        return tuple(control + forecast * step.score + correction for control, forecast, correction in terms)

    def finish(self, sums: PyTree, path: PathTerms) -> Vector:
        return path.pathwise + path.value * path.score - sums[0] - path.centre * sums[1]


def fits_baseline(estimator: Estimator) -> bool:
    return isinstance(estimator, LikelihoodRatio) and estimator.fits_baseline


PLAIN = LikelihoodRatio(causal=False, baseline=False)
