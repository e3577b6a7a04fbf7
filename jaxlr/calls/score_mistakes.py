"""When a hand-derived score agrees with autodiff, and which of the usual mistakes would explain it if it does not.

A mistake is named only if making it reproduces the user's score on every path.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from jaxlr.calls.likelihood import ScoreTerms

_SMALL_SCORE = 1e-6
_MOST_ROUNDING = 1e-3


@dataclasses.dataclass(frozen=True)
class ComparedScores:
    """The two scores in one parameter. Each array has an entry for each of the `paths` that were checked."""

    paths: np.ndarray
    yours: np.ndarray
    autodiff: np.ndarray
    theta: float
    steps: np.ndarray
    tolerance: float
    in_float32: bool
    """Whether θ or the paths were given in float32."""

    @property
    def largest_gap(self) -> float:
        with np.errstate(invalid="ignore"):
            return float(np.max(np.abs(self.yours - self.autodiff) / (1 + np.abs(self.autodiff))))

    @functools.cached_property
    def fails(self) -> np.ndarray:
        return ~self.matches(self.autodiff, self.allowed)

    @property
    def comparable_failures(self) -> np.ndarray:
        """The failing paths on which autodiff has a score."""
        return self.paths[self.fails & np.isfinite(self.autodiff)]

    @property
    def needs_rounding(self) -> bool:
        """Whether it passes only because it is in float32."""
        return not (self.fails.any() or self.matches(self.autodiff, self._tolerated).all())

    def matches(self, scores: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.isfinite(self.yours - scores) & (np.abs(self.yours - scores) <= allowed)

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        """The largest difference that passes on each path."""
        with np.errstate(over="ignore"):
            # The values tell the precision even after a conversion such as float(x).
            is_float32 = np.array_equal(self.yours.astype(np.float32), self.yours, equal_nan=True)
        return self._tolerated + (self.rounding if is_float32 or self.in_float32 else 0)

    @property
    def rounding(self) -> np.ndarray:
        """A bound on the rounding in float32. It grows with the steps, as the terms of a score mostly cancel."""
        share = np.minimum(np.finfo(np.float32).eps * (16 + 2 * self.steps), _MOST_ROUNDING)
        return share * (self._typical + np.abs(self.autodiff))

    @property
    def _tolerated(self) -> np.ndarray:
        # A score in a mean life of 1e10 is near 1e-10, so any formula would be within 1e-9 of it.
        size = max(self._typical, 1 / max(abs(self.theta), 1))
        return self.tolerance * (min(1, size / _SMALL_SCORE) + np.abs(self.autodiff))

    @property
    def _typical(self) -> float:
        """The size of a score. Unlike a mean, an upper quartile is not set by one extreme path."""
        sizes = np.abs(self.autodiff[np.isfinite(self.autodiff) & (self.autodiff != 0)])
        return float(np.quantile(sizes, 0.75)) if sizes.size else 0.0


def likely_mistake(scores: ComparedScores, terms: ScoreTerms | None) -> str | None:
    """What the gap looks like, in words. None if the score passes, or if no usual mistake explains it."""
    if not scores.fails.any():
        return None
    if lost := np.sum(~np.isfinite(scores.autodiff)):
        return (
            f"Autodiff has no finite score on {lost:,} of the paths. "
            "They do not fit this θ and this horizon, or the likelihood has no derivative there."
        )
    if lost := np.sum(~np.isfinite(scores.yours)):
        return f"Yours is NaN or infinite on {lost:,} of the paths. Look for a division by 0, or the log of 0."
    for words, mistaken, allowed in _mistakes(scores, terms):
        if scores.matches(mistaken, allowed).all():
            return words
    return None


def _mistakes(scores: ComparedScores, terms: ScoreTerms | None) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each mistake in words, the scores that it would give, and how closely those must be met."""
    yours, right, allowed = scores.yours, scores.autodiff, scores.allowed
    yield "The sign is wrong: yours is minus autodiff's on every path.", -right, allowed
    if not yours.any():
        yield "Yours is 0 on every path.", yours, allowed
    for words, term in _omissions(terms) if terms else ():
        yield words, right - term[scores.paths], allowed
    # A fitted constant explains nothing unless the scores differ from path to path.
    if np.ptp(right) > 10 * allowed.min():
        largest = np.abs(right).argmax()
        factor = yours[largest] / right[largest]
        words = f"A constant factor is wrong: yours is {_constant(factor, 1)} times autodiff's on every path."
        yield words, factor * right, 2 * abs(factor) * allowed
    if np.ptp(right) > 10 * allowed.min() and len(np.unique(right)) > 2:
        offset = (yours - right)[allowed.argmin()]
        words = f"A constant term is wrong: yours is autodiff's {'plus' if offset > 0 else 'minus'} {abs(offset):.6g}"
        yield f"{words} on every path.", right + offset, 2 * allowed
    words = "The gap may be rounding in float32. Make the constants of the model and the score with NumPy."
    yield words, right, allowed + scores.rounding


def _omissions(terms: ScoreTerms) -> Iterator[tuple[str, np.ndarray]]:
    censored = {
        "the probability of no event between the last one and the horizon": terms.last_stay,
        "the survival of the clocks that still run at the end": terms.running_clocks,
        "the survival of the clocks that were cancelled": terms.cancelled_clocks,
    }
    for count in (1, 2, 3):
        for parts in itertools.combinations(censored, count):
            words = f"A censored stay is missing: yours lacks {', and '.join(parts)}."
            yield words, np.sum([censored[part] for part in parts], axis=0)
    words = 'Yours counts the density of each clock that did not run out. Censor them, or set likelihood="set".'
    yield words, terms.censoring
    yield "The term of the start is missing: yours lacks the draws that are made before step 1.", terms.by_step[:, 0]


def _constant(x: float, unlike: float) -> str:
    """A number to six digits, or to more if those do not tell it from another."""
    return f"{x:.6g}" if f"{x:.6g}" != f"{unlike:.6g}" else f"{x:.12g}"
