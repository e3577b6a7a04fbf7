"""Run a trial on many seeds, and judge what its intervals cover."""

from typing import NamedTuple

import numpy as np

from experiments.calibration.trials import Trial

LEAST, MOST = 0.93, 0.97
_BEYOND_CHANCE = 3


class Score(NamedTuple):
    """Each pair is for the value and for the derivative."""

    seeds: int
    coverage: tuple[float, float]
    bias: tuple[float, float]
    """The mean error, in standard errors of one run."""
    warned: float
    silent_misses: tuple[float, float]
    """The share of runs whose interval missed, with no warning."""

    @property
    def is_calibrated(self) -> bool:
        is_biased = max(map(abs, self.bias)) * np.sqrt(self.seeds) > _BEYOND_CHANCE
        return not is_biased and all(LEAST <= x <= MOST for x in self.coverage)

    @property
    def verdict(self) -> str:
        """One that is not calibrated passes if it warns in most runs, and seldom misses in silence."""
        if self.is_calibrated:
            return "passes"
        return "warns" if self.warned > 0.5 and max(self.silent_misses) <= 1 - LEAST else "fails"


def score(trial: Trial, seeds: range) -> Score:
    samples, truths = [trial.run(seed) for seed in seeds], np.array(trial.truths())
    estimate, low, high = np.moveaxis([sample[:2] for sample in samples], -1, 0)
    covered, warned = (low <= truths) & (truths <= high), np.array([bool(sample.warnings) for sample in samples])
    bias, silent = (estimate.mean(axis=0) - truths) / estimate.std(axis=0, ddof=1), ~covered & ~warned[:, None]
    return Score(len(seeds), tuple(covered.mean(axis=0)), tuple(bias), warned.mean(), tuple(silent.mean(axis=0)))


def judged(trial: Trial, seeds: int) -> Score:
    """Chance puts some cells out. Those are run once more on four times as many fresh seeds, and that run decides."""
    first = score(trial, range(seeds))
    return first if first.is_calibrated else score(trial, range(seeds, 5 * seeds))
