"""Estimate the memory, the settling time and the period of a time series. Its axes are the segment and the run."""

from typing import NamedTuple

import numpy as np

SEGMENTS = 256
_HALF = SEGMENTS // 2
_BATCH_SIZES = 1, 2, 4, 8, 16, 32
# Neighbouring batches are this correlated when each is about six relaxation times long.
_FORGOTTEN = 0.1
_ALARM, _ROUNDING, _MOST_COMBINED = 5, 1e-9, 512
# A moving average that leaves this share of an oscillation is about a period long.
_SMOOTHED_OUT, _SPREADS_PER_AVERAGE = 0.1, 8


class Scales(NamedTuple):
    memory: float
    """About six relaxation times."""
    settling: float
    """How long the mean over runs takes to stop drifting."""
    spread: float
    """How widely to vary the start of the runs' measurements, so that a period averages out."""
    segment: float = 1

    @property
    def is_least(self) -> bool:
        return self == (self.segment, 0, self.segment, self.segment)

    @property
    def is_periodic(self) -> bool:
        return self.spread > self.segment

    def times(self, unit: float) -> "Scales":
        return Scales(*(x * unit for x in self))


def excess_of(earned: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """The rewards, less what the long-run rate would give."""
    with np.errstate(all="ignore"):
        excess = earned - elapsed * earned[_HALF:].sum() / elapsed[_HALF:].sum()
        return np.where(np.abs(excess) <= _ROUNDING * np.abs(earned).max(), 0, excess)


def scales_of(series: np.ndarray) -> Scales | None:
    """In segments, or None if the series is too short to tell."""
    if not np.isfinite(series).all():
        return None
    series = series / (np.abs(series).max() or 1)
    mean = series.mean(axis=1)
    own = series[_HALF:] - mean[_HALF:, None]
    # A large constant must not pass a small drift off as its rounding.
    rounding = _ROUNDING * np.ptp(series) + 1e-13
    if (memory := _memory_of(np.where(np.abs(own) <= rounding, 0, own))) > 16:
        return None
    noise, swing = _ALARM * own.std() / np.sqrt(series.shape[1]) + rounding, np.ptp(mean[_HALF:]) / 2
    for size in _BATCH_SIZES:
        box = np.ones(size) / size
        smooth = np.convolve(np.convolve(mean, box, "valid"), box, "valid")
        drift = np.abs(smooth - smooth[len(smooth) // 2 :].mean()) > max(noise, _SMOOTHED_OUT * swing)
        if (settled := _settled_after(drift)) <= _HALF // 2:
            # Where the mean swings by more than its noise, even one segment far out is part of a period.
            if size == 1 and drift[_HALF:].sum() > 2 and own.std() * _ALARM < swing:
                continue
            return Scales(memory, settled, size if size == 1 else _SPREADS_PER_AVERAGE * size)
    return None


def _memory_of(deviations: np.ndarray) -> int:
    """Twice the longest batch that is correlated with the next."""
    memory = 1
    for size in _BATCH_SIZES:
        batches = deviations.reshape(-1, size, deviations.shape[1]).sum(axis=1)
        noise, variance = 2 / np.sqrt(batches[1:].size), (batches**2).mean()
        # A period with a random phase is correlated for ever, but cancels within a batch.
        if variance < size * (deviations**2).mean() / 4:
            continue
        if (batches[1:] * batches[:-1]).mean() > (_FORGOTTEN + noise * (size > 2 * memory)) * variance:
            memory = 2 * size
    return memory


def _settled_after(drift: np.ndarray) -> int:
    """How many segments drift. A lone one far out is chance, where rewards are rare."""
    return int(np.flatnonzero(np.append(True, drift & np.append(True, drift[:-1])))[-1])


def slowest_combination(series: np.ndarray) -> np.ndarray:
    """Of several series, on a middle axis, the weighted sum that is most correlated from one segment to the next.

    The weights are fitted on the first half alone, so that the second can judge them (Molgedey and Schuster 1994).
    """
    early = series[_HALF // 4 : _HALF] - series[_HALF // 4 : _HALF].mean(axis=2, keepdims=True)
    size = np.abs(early).max(axis=(0, 2))
    varies = np.flatnonzero(size > 1e-13 * np.abs(series).max(axis=(0, 2)))[:_MOST_COMBINED]
    if len(varies) < 2:
        return np.zeros_like(series[:, 0])
    scaled = early[:, varies] / size[varies, None]
    now, later = (x.swapaxes(0, 1).reshape(len(varies), -1) for x in (scaled[:-1], scaled[1:]))
    variances, axes = np.linalg.eigh(now @ now.T + later @ later.T)
    kept = variances > 1e-12 * variances.max()
    whitened = axes[:, kept] / np.sqrt(variances[kept])
    lagged = whitened.T @ (now @ later.T) @ whitened
    weights = whitened @ np.linalg.eigh(lagged + lagged.T)[1][:, -1]
    return np.einsum("k,skr->sr", weights / size[varies], series[:, varies])


def is_converging(series: np.ndarray) -> bool:
    """Whether a longer pilot may see it settle: the runs forget the middle by the end, and their mean slows down."""
    if not np.isfinite(series).all():
        return False
    series = series / (np.abs(series).max() or 1)
    middle, between, end = (series[k - 8 : k].mean(axis=0) for k in (_HALF, _HALF * 3 // 2, SEGMENTS))
    forgets = np.cov(middle, end)[0, 1] <= 0.35 * middle.std() * end.std() + 1e-24
    noise = _ALARM * end.std() / np.sqrt(len(end))
    return bool(forgets and abs(end.mean() - between.mean()) <= 0.7 * abs(between.mean() - middle.mean()) + noise)
