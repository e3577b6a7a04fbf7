"""The baseline of the likelihood ratio's forecast, and its fit on a pilot.

Any baseline is unbiased in exact arithmetic. But a term whose effect is only rounding would be fitted with a huge
factor, and so turn that rounding into bias or variance. The fit leaves out such terms.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.stages import Outlook

BASELINE_TERMS = 4
# Factors on the level's two terms, with which they round differently.
_ECHO = np.array([0, 0, np.pi, np.e])
_LEAST_SHARE_OF_THE_SCORE = 1e-3


def fitted_forecast(baseline: Array) -> Callable[[Outlook], list[Any]]:
    """Forecasts that are linear in the share of the horizon that is left and in the measure's level."""

    def forecast(outlook: Outlook) -> list[Any]:
        forecasts = []
        for m, (so_far, level) in enumerate(zip(outlook.so_far, outlook.levels, strict=True)):
            a, b, c, d = (baseline[m, term] for term in range(BASELINE_TERMS))
            # A final value may be undefined on the way, and need only be finite at the end.
            level = jnp.where(jnp.isfinite(level), level, 0)
            forecasts.append(so_far + a + b * outlook.remaining + (c + d * outlook.remaining) * level)
        return forecasts

    return forecast


def trial_baselines(measures: int) -> list[np.ndarray]:
    """No baseline, each term alone, and the echo. The estimate is linear in the baseline, so these tell all."""
    rows = *np.eye(BASELINE_TERMS + 1, BASELINE_TERMS, k=-1), _ECHO
    return [np.tile(_trial_size() * row, (measures, 1)) for row in rows]


def fit_baseline(trials: np.ndarray, values: np.ndarray) -> np.ndarray:
    """That of least variance. `trials` is (trial, measure, parameter, path), and `values` is (measure, path)."""
    baseline = np.zeros((trials.shape[1], BASELINE_TERMS))
    for m in range(len(baseline)):
        runs = trials[:, m, np.isfinite(trials[:, m]).all(axis=(0, 2))]
        plain, terms = _centred(runs[0]), _real_terms(runs, values[m])
        # The first term is the score: dividing by its spread makes parameters count alike.
        spread = terms[0].std(axis=-1)
        scored = spread > 0
        design = (terms[:, scored] / spread[scored, None]).reshape(BASELINE_TERMS, -1).T
        target = (plain[scored] / spread[scored, None]).ravel()
        size = np.linalg.norm(design, axis=0)
        used = size > 0
        if used.any():
            fit = np.linalg.lstsq(design[:, used] / size[used], target, rcond=max(1e-6, _half_the_digits()))[0]
            baseline[m, used] = fit / size[used]
    return baseline


def _real_terms(runs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What each term takes from each parameter's estimate, centred. It is 0 where that may be mere rounding."""
    *terms, echo = (runs[0] - runs[1:]) / _trial_size()
    score, remaining, *by_level = map(_peak, terms)
    # The level has units of its own, so its rounding is measured: it is what strays from linearity.
    rounding = _peak(echo - np.tensordot(_ECHO, terms, 1))
    is_real = [
        score * _peak(values) > _LEAST_SHARE_OF_THE_SCORE * _peak(_centred(runs[0])),
        remaining > _half_the_digits() * score,
        *(_half_the_digits() * size > rounding for size in by_level),
    ]
    return np.where(np.array(is_real)[..., None], _centred(np.array(terms)), 0)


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
