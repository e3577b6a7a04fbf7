"""Read the estimates from a run's moments, and what its paths show to be wrong with them."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from jaxlr.core.parameters import Entry
from jaxlr.estimators.objections import Kind, Objection, Remedy
from jaxlr.results.confidence import (
    LIMITS_BY_ORDER,
    SKEWNESS_FACTORS,
    TRUST_BY_ORDER,
    half_width,
    has_heavy_tail,
    interval,
    lacks_variance,
    skewness,
)
from jaxlr.results.delta_method import Line
from jaxlr.results.estimates import Estimate
from jaxlr.results.moments import Moments
from jaxlr.results.row_layout import RowLayout, Term
from jaxlr.tracing.guards import Singularity
from jaxlr.typing import Leaves, Real

ROUNDING = 1e-11
_CHECK_ALARM = 3.5


class RunState(NamedTuple):
    """All that a run has found so far."""

    paths: int
    """Paths or cycles. The moments count lanes instead, each of which holds many cycles."""
    steps: int
    moments: Moments
    singularities: Mapping[int, Singularity] = MappingProxyType({})
    """By active entry of θ, a singularity that it was seen to move."""
    rescaled: frozenset[str] = frozenset()
    """The draws whose probabilities were seen not to keep their sum."""


class Reading:
    """The estimates of one run, at one time if it has several."""

    def __init__(self, layout: RowLayout, state: RunState, theta: Leaves) -> None:
        self.layout, self.state, self.moments, self.theta = layout, state, state.moments, theta
        self.mean, self.stderr = layout.rows(self.moments.mean), layout.rows(self.moments.stderr)
        self.alarm = float(stdtrit(self.moments.paths - 1, ndtr(5)))
        """How many standard errors are beyond chance."""
        self.line = functools.cache(self._line)

    def uses(self, measure: str) -> list[int]:
        """The per-path measures that a reported one depends on."""
        return self.layout.delta.uses[measure]

    def _line(self, measure: str) -> Line:
        if measure in self.layout.program.problem.derived:
            return self.layout.delta.line(measure, self.theta, self.mean, self.moments, self.layout.pairs)
        [m], index = self.uses(measure), self.layout.rows(np.arange(len(self.moments.mean)))
        rows = np.append(index.values[m], index.derivatives[m, 0])
        return Line(self.moments.mean[rows], self.moments.stderr[rows], rows[:, None], np.ones((len(rows), 1)))

    def _place(self, term: Term) -> int:
        return 1 + self.layout.column(term) if term else 0

    def estimate(self, measure: str, term: Term = ()) -> tuple[float, float]:
        """A derivative or, with no `term`, the value; and its standard error."""
        line, place = self.line(measure), self._place(term)
        return float(line.mean[place]), float(line.stderr[place])

    def batches(self, measure: str, term: Term) -> np.ndarray:
        """An estimate's deviations, summed in each batch of paths. A derived measure's are linearised."""
        weights, rows = self.line(measure).weights[self._place(term)], self.line(measure).rows[self._place(term)]
        with np.errstate(invalid="ignore", over="ignore"):
            return weights[weights != 0] @ self.moments.batches[rows[weights != 0]]

    def interval(self, measure: str, term: Term = ()) -> tuple[float, float]:
        paths, order = self.moments.paths, len(term)
        skew = SKEWNESS_FACTORS[order] * skewness(self.batches(measure, term), paths, int(self.moments.counts.sum()))
        low, high = interval(*self.estimate(measure, term), paths, np.clip(skew, -1, 1), TRUST_BY_ORDER[order])
        return float(low), float(high)

    def per_path(self, mean: Real) -> Real:
        """A mean over lanes as a mean over paths or cycles."""
        return mean * (self.moments.paths / self.state.paths)

    def scale(self, term: Term) -> float:
        """The factor that makes a derivative comparable with its measure."""
        return float(np.prod([abs(self.theta[leaf].flat[element]) or 1 for leaf, element in term]))

    def rounding(self, measure: str, term: Term) -> float:
        """The size below which a derivative may be only rounding."""
        return ROUNDING * abs(self.estimate(measure)[0]) / self.scale(term)

    def rests_on_few(self, measure: str, term: Term = ()) -> bool:
        """Whether a few paths hold too much of an estimate's variance."""
        limits = LIMITS_BY_ORDER[len(term)]
        if self.moments.counts.sum() < self.moments.paths / 2:
            # An old checkpoint has no batches, but it knows its extreme paths.
            shares = self.layout.rows(self.moments.largest_share)
            own = shares.derivatives[:, 0, self.layout.column(term)] if term else shares.values
            return bool((own[self.uses(measure)] > limits.share).any())
        return has_heavy_tail(self.batches(measure, term), limits)

    def has_wild_weights(self, measure: str, term: Term = ()) -> bool:
        """Whether the importance weights seem to have no finite variance, and the estimate none either."""
        return self._shares_the_tail(self.layout.rows(self.moments.peaks).extras.get("weight", ()), measure, term)

    def has_wild_score(self, measure: str, term: Term) -> bool:
        """The same, for the score of a derivative's parameter."""
        scores = self.layout.rows(self.moments.peaks).scores
        return self._shares_the_tail((scores[self.layout.column((entry,))] for entry in term), measure, term)

    def _shares_the_tail(self, factors: Iterable[np.ndarray], measure: str, term: Term) -> bool:
        # A factor's tail does no harm where the measure is 0. An estimate's own may only look like a power law.
        line, place, samples = self.line(measure), self._place(term), int(self.moments.counts.sum())
        own = self.moments.peaks[line.rows[place, line.weights[place] != 0]]
        return all(any(lacks_variance(x, samples) for x in rows) for rows in (factors, own))

    def fails_its_check(self, measure: str, term: Term) -> bool:
        """Whether the check of an estimate shows a bias: beyond chance, and a fair part of its standard error."""
        line, place, moments, layout = self.line(measure), self._place(term), self.moments, self.layout
        if not (layout.copies > 1 if term else "check" in layout.extras) or len(moments.counts) < 2:
            return False
        is_own = ((line.rows[place] >= layout.measures) == bool(term)) & (line.weights[place] != 0)
        offset = len(layout.terms) if term else layout.rows(np.arange(len(moments.mean))).extras["check"][0]
        weights, rows = line.weights[place, is_own], line.rows[place, is_own] + offset
        with np.errstate(invalid="ignore", over="ignore"):
            bias, batches = weights @ moments.mean[rows], weights @ moments.batches[rows]
            stderr = np.sqrt(batches.var(ddof=1) * len(batches) / (moments.counts.sum() * moments.paths))
        return bool(abs(bias) > max(_CHECK_ALARM * stderr, line.stderr[place] / 2, self.rounding(measure, term)))

    def objection(self, measure: str, term: Term, unchecked: bool = False) -> Objection | None:
        """Why the paths show a derivative to be untrustworthy, if they do."""
        singularities = {**({} if unchecked else self.state.singularities), **self.line(measure).singularities}
        for column in (self.layout.column((entry,)) for entry in term):
            if column in singularities:
                return Objection.to(singularities[column])
        if not np.isfinite(self.estimate(measure, term)).all():
            return Objection(Kind.NOT_FINITE, remedy=Remedy.RESCALE)
        return None

    def odd_score(self, term: Term, simplices: Sequence[Sequence[Entry]] = ()) -> tuple[float, float] | None:
        """A mean score and its standard error, if it is far from 0. Within a simplex only differences need be 0."""
        for members in (x for x in simplices if term[0] in x and set(x) <= set(self.layout.entries)):
            means, errors = (x.scores[[self.layout.column((y,)) for y in members]] for x in (self.mean, self.stderr))
            if (np.abs(means - means.mean()) <= self.alarm * (errors + errors.mean())).all():
                return None
        for entry in term:
            mean, stderr = (float(x.scores[self.layout.column((entry,))]) for x in (self.mean, self.stderr))
            if abs(mean) > self.alarm * stderr and abs(mean) * self.scale((entry,)) >= ROUNDING:
                return mean, stderr
        return None

    def standard_deviation(self, measure: str) -> Estimate:
        """On a time grid, the spread of a measure between paths. Its error comes from the fourth moment."""
        [m], count, (mean, stderr) = self.uses(measure), self.moments.paths, self.estimate(measure)
        squares, error = (float(x.extras["squared deviation"][m]) for x in (self.mean, self.stderr))
        # Weighted values have another spread than the measure's own.
        centred = squares - (mean - self.mean.extras["centre"][m]) ** 2 if "weight" in self.mean.extras else None
        sd = stderr * math.sqrt(count) if centred is None else math.sqrt(max(centred, 0))
        half = half_width(error := error / (2 * sd) if sd else 0.0, count)
        return Estimate(measure, None, sd, error, max(sd - half, 0), sd + half)

    def effective_sizes(self) -> np.ndarray:
        """Under importance sampling, (Σ w |h|)² / Σ (w h)² for each measure: the paths that count for it."""
        count, size = self.moments.paths, self.mean.extras["weighted size"]
        square = self.mean.extras.get(
            "weighted square", size**2 + self.stderr.extras["weighted size"] ** 2 * (count - 1)
        )
        return count * size**2 / np.where(square > 0, square, 1)
