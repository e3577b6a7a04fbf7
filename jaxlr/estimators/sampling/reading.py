"""The estimates in one run's moments, and what its paths show to be wrong with them."""

import functools
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from jaxlr.estimators.planning.columns import Columns, Term
from jaxlr.estimators.planning.delta import Line
from jaxlr.estimators.planning.validity import edge_reason
from jaxlr.estimators.sampling.tails import LIMITS_BY_ORDER, SKEWNESS_FACTORS, TRUST_BY_ORDER, is_heavy, skewness
from jaxlr.results.confidence import interval
from jaxlr.results.moments import Moments
from jaxlr.tracing.guards import Singularity

ROUNDING = 1e-11


class Reading:
    """`singularities` are those that the run saw move, by entry of θ."""

    def __init__(
        self, columns: Columns, moments: Moments, theta: list[Any], singularities: dict[int, Singularity]
    ) -> None:
        self.columns, self.moments, self.theta, self._edges = columns, moments, theta, singularities
        self.mean, self.stderr = columns.rows(moments.mean), columns.rows(moments.stderr)
        self.alarm = float(stdtrit(moments.paths - 1, ndtr(5)))
        """How many standard errors are beyond chance."""
        self.line = functools.cache(self._line)

    def uses(self, measure: str) -> list[int]:
        """The per-path measures that a reported one rests on."""
        return self.columns.delta.uses[measure]

    def _line(self, measure: str) -> Line:
        if measure in self.columns.program.problem.derived:
            means, pairs = self.mean, self.columns.pairs
            return self.columns.delta.line(measure, self.theta, means.values, means.derivatives, self.moments, pairs)
        [m] = self.uses(measure)
        mean, stderr, batches = (
            np.concatenate([rows.values[m : m + 1], rows.derivatives[m]])
            for rows in (self.mean, self.stderr, self.columns.rows(self.moments.batches))
        )
        return Line(mean, stderr, batches=batches)

    def derivative(self, measure: str, term: Term) -> tuple[float, float]:
        line, column = self.line(measure), 1 + self.columns.column(term)
        return float(line.mean[column]), float(line.stderr[column])

    def shift(self, measure: str, term: Term) -> tuple[float, float]:
        """How much doubling the window adds to a derivative."""
        line, column = self.line(measure), 1 + len(self.columns.entries) + self.columns.column(term)
        return float(line.mean[column]), float(line.stderr[column])

    def scale(self, term: Term) -> float:
        """What makes a derivative comparable with its measure."""
        return float(np.prod([abs(self.theta[leaf].flat[element]) or 1 for leaf, element in term]))

    def interval(self, measure: str, term: Term = ()) -> tuple[float, float]:
        """That of a derivative or, with no `term`, of the value."""
        line, row, paths = self.line(measure), self._row(term), self.moments.paths
        skew = SKEWNESS_FACTORS[len(term)] * skewness(line.batches[row], paths, int(self.moments.counts.sum()))
        low, high = interval(line.mean[row], line.stderr[row], paths, np.clip(skew, -1, 1), TRUST_BY_ORDER[len(term)])
        return float(low), float(high)

    def rests_on_few(self, measure: str, term: Term = ()) -> bool:
        """Whether a few paths hold too much of the variance of a derivative or, with no `term`, of the value."""
        limits = LIMITS_BY_ORDER[len(term)]
        if self.moments.counts.sum() < self.moments.paths / 2:
            # An old checkpoint has no batches, but it knows its extreme paths.
            shares = self.columns.rows(self.moments.largest_share)
            own = shares.derivatives[:, self.columns.column(term)] if term else shares.values
            return bool((own[self.uses(measure)] > limits.share).any())
        return is_heavy(self.line(measure).batches[self._row(term)], limits)

    def _row(self, term: Term) -> int:
        return 1 + self.columns.column(term) if term else 0

    def fault(self, measure: str, term: Term) -> str | None:
        """Why the paths show this derivative to be untrustworthy, if they do."""
        singularities = {**self._edges, **self.line(measure).singularities}
        for entry in term:
            if (column := self.columns.column((entry,))) in singularities:
                return edge_reason(singularities[column])
        if not np.isfinite(self.derivative(measure, term)).all():
            return (
                "has a derivative that is not finite on some path, as when a value overflows, a draw underflows to 0, "
                "or a probability is exactly 0. Rescale the model, or leave it out with wrt."
            )
        return None

    def odd_score(self, term: Term) -> tuple[float, float] | None:
        """A mean score and its standard error, if that is far from 0."""
        for entry in term:
            column = self.columns.column((entry,))
            mean, stderr = self.mean.scores[column], self.stderr.scores[column]
            if abs(mean) > self.alarm * stderr and abs(mean) * self.scale((entry,)) >= ROUNDING:
                return float(mean), float(stderr)
        return None
