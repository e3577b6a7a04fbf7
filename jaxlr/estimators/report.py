"""Read a run: its estimates, the derivatives it refuses, and the reasons to doubt the rest."""

import math

import numpy as np
from scipy.special import ndtr, stdtrit

from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.delta import Line
from jaxlr.estimators.result import CONFIDENCE, Estimate
from jaxlr.estimators.run import Run
from jaxlr.estimators.validity import Reasons, edge_reason, roughness

_FEW_PATHS = 100
_PATHS_TO_TRUST_ALARM = 1000
# The share of the variance that one path may hold. Derivative estimates have heavier tails by nature.
_VALUE_SHARE, _DERIVATIVE_SHARE = 0.1, 0.33
_ROUNDING = 1e-11


class Report:
    """`wanted` lists the (leaf, element) of θ to report, in order."""

    def __init__(self, run: Run, wanted: list[tuple[int, int]]) -> None:
        self._run, self._sampler = run, run.sampler
        self._spread = float(stdtrit(run.moments.paths - 1, (1 + CONFIDENCE) / 2))
        self._alarm = float(stdtrit(run.moments.paths - 1, ndtr(5)))
        self._mean, self._stderr, self._share = map(
            run.sampler.rows, (run.moments.mean, run.moments.stderr, run.moments.largest_share)
        )
        layout, problem = run.sampler.program.layout, run.sampler.program.problem
        names = [layout.entries(leaf) for leaf in range(len(layout.names))]
        column = {entry: j for j, entry in enumerate(run.sampler.entries)}
        self._wanted = [(names[leaf][element], leaf, column.get((leaf, element), -1)) for leaf, element in wanted]
        self._theta: dict[str | None, float] = {names[leaf][j]: float(run.theta[leaf].flat[j]) for leaf, j in wanted}
        self.estimates: list[Estimate] = []
        self.warnings = list(run.sampler.program.begin.notes)
        self._flat: list[str] = []
        self._thin: list[str] = []
        self._constant: list[str] = []
        for measure in problem.reported:
            if measure in problem.derived:
                self._add_derived(measure)
            else:
                m = list(problem.measures).index(measure)
                line = Line(*(np.append(rows.values[m], rows.gradients[m]) for rows in (self._mean, self._stderr)))
                self._add(measure, line, [m], {})
        self._warn()

    def _add_derived(self, measure: str) -> None:
        delta, covariance = self._sampler.delta, self._run.moments.covariance
        line, nearly_linear, edges = delta.line(
            measure, self._run.theta, self._mean.values, self._mean.gradients, covariance
        )
        if not np.isfinite([line.mean[0], line.stderr[0]]).all():
            raise SimulationError(
                f"{self._sampler.program.problem.derived[measure].label or f'derived measure {measure!r}'}: its value "
                "is not finite. A mean that it divides by may be 0, as when an event never happened: run more paths."
            )
        if not nearly_linear:
            self.warnings.append(
                f"{shorten(measure)} is far from linear over the intervals of the means that it uses, "
                "so its own intervals cannot be trusted. Run more paths."
            )
        reasons = {self._sampler.entries[j][0]: edge_reason(edge) for j, edge in edges.items()}
        self._add(measure, line, delta.uses[measure], reasons | roughness(delta.marks[measure], 1))

    def _add(self, measure: str, line: Line, uses: list[int], own_reasons: Reasons) -> None:
        """The rows of one measure, which rests on the per-path measures that it `uses`."""
        value = self._estimate(measure, None, line.mean[0], line.stderr[0])
        if not math.isfinite(value.stderr):
            raise SimulationError(f"measure {measure!r}: its variance overflows. Measure its log, or rescale it.")
        self.estimates.append(value)
        self._constant += [measure] * (value.stderr == 0 and bool(uses))
        self._thin += [measure] * bool((self._share.values[uses] > _VALUE_SHARE).any())
        for name, leaf, j in self._wanted:
            known = [own_reasons, *(self._sampler.refusals[m] for m in (uses if j >= 0 else [*uses, 0]))]
            reason = next((reasons[leaf] for reasons in known if leaf in reasons), None)
            if reason := reason or self._found_reason(line, j, name):
                self.estimates.append(Estimate(measure, name, refused=f"{name!r} {reason}"))
                continue
            self.estimates.append(self._estimate(measure, name, line.mean[1 + j], line.stderr[1 + j]))
            real = line.stderr[1 + j] * abs(self._theta[name] or 1) > _ROUNDING * abs(value.value)
            if real and (self._share.gradients[uses, j] > _DERIVATIVE_SHARE).any():
                self._thin.append(f"d {measure}/d {name}")
            marks = self._sampler.program.marks[self._sampler.program.finish].after
            if value.stderr and line.mean[1 + j] == 0 and any(leaf in marks[m].kinks for m in uses):
                self._flat.append(f"d {measure}/d {name}")

    def _estimate(self, measure: str, parameter: str | None, mean: float, stderr: float) -> Estimate:
        mean, stderr = float(mean), float(stderr)
        half = self._spread * stderr
        return Estimate(measure, parameter, mean, stderr, mean - half, mean + half, parameter and "lr")

    def _found_reason(self, line: Line, j: int, name: str) -> str | None:
        """Why the paths show this derivative to be untrustworthy, if they do."""
        if j in self._run.edges:
            return edge_reason(self._run.edges[j])
        if not np.isfinite([line.mean[1 + j], line.stderr[1 + j]]).all():
            return (
                "has a derivative that is not finite on some path, as when a value overflows or a draw "
                "underflows to 0. Rescale the model, or leave it out with wrt."
            )
        mean, stderr = self._mean.scores[j], self._stderr.scores[j]
        if abs(mean) <= self._alarm * stderr or abs(mean) * abs(self._theta[name] or 1) < _ROUNDING:
            return None
        other_cause = (
            "the paths do not come from this θ" if self._sampler.observed else "a law of your own is inconsistent"
        )
        reason = (
            f"has a mean score of {mean:.3g} ± {stderr:.2g}, which should be 0. Either an outcome that it "
            f"controls is too rare for this many paths, so use more, or {other_cause}."
        )
        trusted = self._run.moments.paths >= _PATHS_TO_TRUST_ALARM
        start = f"The mean score of {name!r} is not 0." if trusted else f"{name!r} {reason}"
        if (warning := f"{start} The values and the other derivatives may be off too.") not in self.warnings:
            self.warnings.append(warning)
        return reason if trusted else None

    def _warn(self) -> None:
        paths, thin, constant = self._run.moments.paths, self._thin, self._constant
        if paths < _FEW_PATHS:
            self.warnings.append(f"With only {paths} paths the intervals may be too narrow. Use thousands.")
        elif thin:
            self.warnings.append(
                f"A few paths hold much of the variance of {shorten(', '.join(thin), 200)}, "
                "so the interval may be too narrow. Run more paths."
            )
        if self._flat:
            self.warnings.append(
                f"{shorten(', '.join(self._flat), 200)} was 0 on every path, though the parameter reaches the measure. "
                "If the measure jumps with it, or moves over a range that no path hit, the true derivative is not 0."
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
