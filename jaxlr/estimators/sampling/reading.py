"""The estimates in one run's moments, and what its paths show to be wrong with them."""

import functools
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from jaxlr.engine.guards import Edge
from jaxlr.engine.moments import Moments
from jaxlr.estimators.planning.columns import Columns, Term
from jaxlr.estimators.planning.delta import Line
from jaxlr.estimators.planning.validity import edge_reason

ROUNDING = 1e-11
# The share of the variance that one path may hold, by the order of the derivative. First derivatives have heavier
# tails than values by nature. Second ones hold a squared score, so they are skewed like sums over cycles.
_SHARE_BY_ORDER = 0.1, 0.33, 0.15
# The long run has only some hundreds of samples, so one of them often holds a tenth by chance.
# Sums over cycles are skewed, and cover under 93% by the time that a fifth is typical.
LONG_RUN_SHARE, CYCLES_SHARE = 0.2, 0.15


class Reading:
    """`edges` are those that the run saw move, by entry of θ."""

    def __init__(self, columns: Columns, moments: Moments, theta: list[Any], edges: dict[int, Edge]) -> None:
        self.columns, self.moments, self.theta, self._edges = columns, moments, theta, edges
        self.mean, self.stderr, self.share = map(columns.rows, (moments.mean, moments.stderr, moments.largest_share))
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

    def rests_on_few(self, measure: str, term: Term = (), long_run_share: float | None = None) -> bool:
        """Whether one path holds too much of the variance of a derivative, or with no `term` of the value.

        In the long run, what is earned and the time it takes go far out together and mostly cancel. So each
        counts as far as it explains the ratio, unless it is a rare reward, which most paths lack.
        """
        uses, explained = self.uses(measure), None
        column = self.columns.column(term) if term else -1
        shares = self.share.derivatives[uses, column] if term else self.share.values[uses]
        too_large = shares > _SHARE_BY_ORDER[len(term)]
        if long_run_share and explained is not None:
            is_rare = self.columns.rows(self._is_lopsided).values[uses]
            too_large = (too_large & is_rare) | (shares * explained[1 + column] > long_run_share)
        return bool(too_large.any())

    @property
    def _is_lopsided(self) -> np.ndarray:
        """Whether the mean is within a standard deviation of one end of the range."""
        x = self.moments
        return np.minimum(x.mean - x.low, x.high - x.mean) < x.stderr * np.sqrt(x.paths)

    def fault(self, measure: str, term: Term) -> str | None:
        """Why the paths show this derivative to be untrustworthy, if they do."""
        edges = {**self._edges, **self.line(measure).edges}
        for entry in term:
            if (column := self.columns.column((entry,))) in edges:
                return edge_reason(edges[column])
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
