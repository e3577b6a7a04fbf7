"""The baseline of the likelihood ratio's forecast, and its fit on a pilot.

Any baseline is unbiased in exact arithmetic, but a poor one adds variance, and heavy tails that hide it. Least squares
gives a huge factor to a term that is small on the pilot: one that is only rounding, or one that is large only in
outcomes which the pilot did not see. So the fit leaves out such terms, is shrunk by a ridge penalty, and is kept
only where it lowers the variance of paths that it was not fitted on.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.typing import Real

BASELINE_TERMS = 4
# Factors on the level's two terms, with which they round differently.
_MIX = np.array([0, 0, np.pi, np.e])
_LEAST_SHARE_OF_THE_SCORE = 1e-3
_FOLDS, _RIDGES = 4, (0.0, 0.01, 1.0)
_MOST_LOSS = 2
"""How many times its variance one parameter may be given, for the sake of the others."""
_ALARM = 5
_CAP_OVER_LARGEST_VALUE = 4


class Baseline(NamedTuple):
    """A forecast of the rewards to come. Its arrays have a leading axis of measures until one is picked."""

    coefficients: Any
    cap: Any
    """The most that it may forecast."""

    def to_come(self, remaining: Real, level: Real) -> Array:
        """Linear in the share of the horizon that is left, and in the `level`: the measure's current rate."""
        a, b, c, d = (self.coefficients[term] for term in range(BASELINE_TERMS))
        # A final value may be undefined on the way, and need only be finite at the end.
        level = jnp.where(jnp.isfinite(level), level, 0)
        return jnp.clip(a + b * remaining + (c + d * remaining) * level, -self.cap, self.cap)


def trial_baselines(measures: int) -> list[Baseline]:
    """No baseline, each term alone, and a mix that shows the rounding. The estimate is linear in the baseline."""
    rows = *np.eye(BASELINE_TERMS + 1, BASELINE_TERMS, k=-1), _MIX
    return [Baseline(np.tile(_trial_size() * row, (measures, 1)), np.full(measures, np.inf)) for row in rows]


def checked_baseline(
    run: Callable[[Baseline], np.ndarray], trials: np.ndarray, values: np.ndarray, tied: Sequence[int]
) -> Baseline:
    """The fitted baseline. It is fitted again with fewer terms if clipping its forecasts changes the estimates.

    `run` gives the pilot's estimates under a baseline.
    """
    cap = _CAP_OVER_LARGEST_VALUE * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=-1)
    allowed = np.full(len(values), BASELINE_TERMS)
    while (baseline := fit_baseline(trials, values, tied, allowed)).any():
        with np.errstate(all="ignore"):
            linear = trials[0] - np.einsum("mt,tmep->mep", baseline, _terms(trials)[:BASELINE_TERMS])
            noise = linear.std(axis=-1) + _half_the_digits() * _peak(trials[0])
            clipping = (run(Baseline(baseline, cap)) - linear).std(axis=-1)
            is_wild = (clipping > noise / 4).any(axis=-1) & baseline.any(axis=-1)
        if not is_wild.any():
            break
        is_wild[list(tied)] |= is_wild[list(tied)].any()
        allowed = np.where(is_wild, allowed - 2, allowed)
    return Baseline(baseline, cap)


def fit_baseline(
    trials: np.ndarray, values: np.ndarray, tied: Sequence[int] = (), allowed: np.ndarray | None = None
) -> np.ndarray:
    """The coefficients of least variance under cross-validation. `trials` is (trial, measure, parameter, path).

    `values` is (measure, path), and each measure may use the first `allowed` terms. The `tied` measures are combined
    later, as in a ratio. They get one kind of fit, so that their baselines combine as they do.
    """
    count = trials.shape[1]
    allowed = np.full(count, BASELINE_TERMS) if allowed is None else allowed
    found = [_candidates(trials[:, m], values[m], int(allowed[m])) for m in range(count)]
    fits, losses = (np.array(part) for part in zip(*found, strict=True))
    losses[list(tied)] = losses[list(tied)].sum(axis=0)
    return fits[np.arange(count), losses.argmin(axis=1)]


def _candidates(runs: np.ndarray, values: np.ndarray, allowed: int) -> tuple[np.ndarray, np.ndarray]:
    """One measure's baselines, from none on, and the mean log of the factor that each puts on held-out variances."""
    runs = runs[:, np.isfinite(runs).all(axis=(0, 2))]
    plain, terms = _centred(runs[0]), _real_terms(runs, values)
    # The first term is the score: dividing by its spread makes parameters count alike.
    spread = terms[0].std(axis=-1)
    plain, terms = plain[spread > 0] / spread[spread > 0, None], terms[:, spread > 0] / spread[spread > 0, None]
    size = np.linalg.norm(terms, axis=(1, 2))
    terms, folds = terms / np.where(size > 0, size, 1)[:, None, None], np.arange(len(values)) % _FOLDS

    def fitted(paths: Any, used: np.ndarray, ridge: float) -> np.ndarray:
        design = np.vstack([terms[used][..., paths].reshape(used.sum(), -1).T, np.sqrt(ridge) * np.eye(used.sum())])
        target, fit = np.append(plain[:, paths], np.zeros(used.sum())), np.zeros(BASELINE_TERMS)
        fit[used] = np.linalg.lstsq(design, target, rcond=max(1e-6, _half_the_digits()))[0]
        return fit

    kinds = [(most, ridge) for most in (BASELINE_TERMS, 2) for ridge in _RIDGES]
    fits, losses = np.zeros((1 + len(kinds), BASELINE_TERMS)), np.zeros(1 + len(kinds))
    for k, (most, ridge) in enumerate(kinds, 1):
        if (used := (size > 0) & (np.arange(BASELINE_TERMS) < min(most, allowed))).any():
            by_fold = np.array([fitted(folds != fold, used, ridge) for fold in range(_FOLDS)])
            left = plain - np.einsum("pt,tep->ep", by_fold[folds], terms)
            floor = _half_the_digits() ** 2 * plain.var(axis=-1).max() + 1e-300
            factors = (left.var(axis=-1) + floor) / (plain.var(axis=-1) + floor)
            fits[k] = fitted(slice(None), used, ridge) / np.where(size > 0, size, 1)
            losses[k] = np.log(factors).mean() if factors.max() < _MOST_LOSS else np.inf
    return fits, losses


def _terms(runs: np.ndarray) -> np.ndarray:
    return (runs[0] - runs[1:]) / _trial_size()


def _real_terms(runs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What each term takes from each parameter's estimate, centred. It is 0 where the pilot cannot judge it."""
    *terms, mixed = _terms(runs)
    score, remaining, *by_level = map(_peak, terms)
    # The level has units of its own, so its rounding is measured: it is what strays from linearity.
    rounding = _peak(mixed - np.tensordot(_MIX, terms, 1))
    is_real = [
        score * _peak(values) > _LEAST_SHARE_OF_THE_SCORE * _peak(_centred(runs[0])),
        remaining > _half_the_digits() * score,
        *(_half_the_digits() * size > rounding for size in by_level),
    ]
    # Every term has mean 0. Where the pilot's has not, the outcomes that make up for it are missing.
    is_whole = np.abs(np.mean(terms, axis=-1)) * np.sqrt(len(values)) <= _ALARM * np.std(terms, axis=-1)
    return np.where((np.array(is_real) & is_whole)[..., None], _centred(np.array(terms)), 0)


def _centred(samples: np.ndarray) -> np.ndarray:
    """Deviations from the mean over paths; exactly 0 where they are only rounding."""
    rounding = 1e-9 if jnp.result_type(float) == jnp.float64 else 1e-5
    deviations = samples - samples.mean(axis=-1, keepdims=True)
    return np.where((_peak(deviations) > rounding * _peak(samples))[..., None], deviations, 0)


def _peak(samples: np.ndarray) -> np.ndarray:
    return np.abs(samples).max(axis=-1)


def _half_the_digits() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5


def _trial_size() -> float:
    """So large that a term's effect is not lost in the rounding of the estimate, whatever the measure's scale."""
    return 2.0 ** (200 if jnp.result_type(float) == jnp.float64 else 40)
