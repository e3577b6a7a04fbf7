"""Read a run: its estimates, the derivatives it refuses, and the reasons to doubt the rest."""

import math

import numpy as np
from scipy.special import ndtr, stdtrit

from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.result import CONFIDENCE, Estimate
from jaxlr.estimators.run import Run
from jaxlr.estimators.validity import edge_reason

_FEW_PATHS = 100
_PATHS_TO_TRUST_ALARM = 1000
# The share of the variance that one path may hold. Derivative estimates have heavier tails by nature.
_VALUE_SHARE, _DERIVATIVE_SHARE = 0.1, 0.33
_ROUNDING = 1e-11


class Report:
    """`wanted` lists the (leaf, element) of θ to report, in order."""

    def __init__(self, run: Run, wanted: list[tuple[int, int]]) -> None:
        self._run, self._sampler = run, run.sampler
        moments, rows, layout = run.moments, run.sampler.rows, run.sampler.program.layout
        self._mean, self._stderr, share = (
            rows(moments.mean),
            rows(moments.stderr),
            rows(moments.largest_share),
        )
        self._spread = float(stdtrit(moments.paths - 1, (1 + CONFIDENCE) / 2))
        self._alarm = float(stdtrit(moments.paths - 1, ndtr(5)))
        self._theta: dict[str | None, float] = {}
        self.estimates: list[Estimate] = []
        self.warnings: list[str] = []

        column = {entry: j for j, entry in enumerate(run.sampler.entries)}
        names = [layout.entries(leaf) for leaf in range(len(layout.names))]
        thin, constant = [], []
        for m, measure in enumerate(run.sampler.program.problem.measures):
            value = self._estimate(measure, None, self._mean.values[m], self._stderr.values[m])
            if not math.isfinite(value.stderr):
                raise SimulationError(f"measure {measure!r}: its variance overflows. Measure its log, or rescale it.")
            self.estimates.append(value)
            constant += [measure] * (value.stderr == 0)
            thin += [measure] * bool(share.values[m] > _VALUE_SHARE)
            for leaf, element in wanted:
                name, j = names[leaf][element], column.get((leaf, element), -1)
                self._theta[name] = float(run.theta[leaf].flat[element])
                if reason := run.sampler.refusals[m].get(leaf) or self._found_reason(m, j, name):
                    self.estimates.append(Estimate(measure, name, refused=f"{name!r} {reason}"))
                    continue
                self.estimates.append(
                    self._estimate(measure, name, self._mean.gradients[m, j], self._stderr.gradients[m, j])
                )
                real = self._stderr.gradients[m, j] * abs(self._theta[name] or 1) > _ROUNDING * abs(value.value)
                thin += [f"d {measure}/d {name}"] * bool(real and share.gradients[m, j] > _DERIVATIVE_SHARE)
        self._warn(thin, constant)

    def _estimate(self, measure: str, parameter: str | None, mean: float, stderr: float) -> Estimate:
        mean, stderr = float(mean), float(stderr)
        half = self._spread * stderr
        return Estimate(measure, parameter, mean, stderr, mean - half, mean + half, parameter and "lr")

    def _found_reason(self, m: int, j: int, name: str) -> str | None:
        """Why the paths show this derivative to be untrustworthy, if they do."""
        if j in self._run.edges:
            return edge_reason(self._run.edges[j])
        if not np.isfinite([self._mean.gradients[m, j], self._stderr.gradients[m, j]]).all():
            return "has a derivative that is not finite on some path. Run at a nearby value, or leave it out with wrt."
        mean, stderr = self._mean.scores[j], self._stderr.scores[j]
        if abs(mean) <= self._alarm * stderr or abs(mean) * abs(self._theta[name] or 1) < _ROUNDING:
            return None
        reason = (
            f"has a mean score of {mean:.3g} ± {stderr:.2g}, which should be 0. Either an outcome that it "
            "controls is too rare for this many paths, so run more, or a law of your own is inconsistent."
        )
        if self._run.moments.paths >= _PATHS_TO_TRUST_ALARM:
            return reason
        if (warning := f"{name!r} {reason}") not in self.warnings:
            self.warnings.append(warning)
        return None

    def _warn(self, thin: list[str], constant: list[str]) -> None:
        paths = self._run.moments.paths
        if paths < _FEW_PATHS:
            self.warnings.append(f"With only {paths} paths the intervals may be too narrow. Run thousands.")
        elif thin:
            self.warnings.append(
                f"A few paths hold much of the variance of {shorten(', '.join(thin), 200)}, "
                "so the interval may be too narrow. Run more paths."
            )
        if constant:
            self.warnings.append(
                f"{shorten(', '.join(constant), 200)} had one value on every path. If it can take another, "
                "that is too rare for this many paths, and its intervals are too narrow."
            )
        self.warnings += [
            f"A parameter moves the sum of the probabilities in {label}. "
            "Its derivative is for all of them rescaled to sum to 1."
            for label in sorted(self._run.rescaled)
        ]

    def shortfall(self, precision: float) -> float:
        """How many times too wide the worst interval is.

        A value's half-width counts relative to the value, and that of θ × derivative relative to the
        measure's largest such product.
        """
        worst = 0.0
        for value in (e for e in self.estimates if e.parameter is None):
            rows = [e for e in self.estimates if e.measure == value.measure and e.parameter and not e.refused]
            largest = max((abs(self._theta[e.parameter] * e.value) for e in rows), default=0)
            widest = max((abs(self._theta[e.parameter] * e.stderr) for e in rows), default=0)
            # A value of exactly 0 is most likely an event that has not been seen yet.
            worst = max(worst, value.stderr / abs(value.value) if value.value else math.inf)
            if widest > _ROUNDING * abs(value.value):
                worst = max(worst, widest / largest if largest else math.inf)
        return worst * self._spread / precision
