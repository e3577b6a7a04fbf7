"""Turn arrival instants into the gaps between them."""

import dataclasses

import numpy as np

from jaxlr.inputs.sample import Sample

_LEAST_RUN = 20
# An exponential gap is this many times its mean with probability 2e-9.
_PAUSE = 20


def gaps_between(instants: Sample, *, is_dated: bool, skips_ties: bool) -> Sample:
    """The interarrival times. The start of observation is unknown, so n instants give n - 1 gaps."""
    if len(instants.values) < 2:
        raise instants.error("a gap needs two instants, and there is one. Gather more data.")
    steps = np.diff(instants.values)
    if (steps < 0).any():
        if not is_dated:
            _check_one_day(instants)
        sorting = f"The instants were sorted, as {(steps < 0).sum():,} of them came after a later one."
        sorting += " That is wrong if they are of several days: then set date." * (not is_dated)
        instants = instants.only(np.argsort(instants.values, kind="stable")).warned(sorting)
    gaps = np.diff(instants.values)
    if not gaps.any():
        raise instants.error("the instants are all the same. Record them with a finer clock.")
    sample = dataclasses.replace(instants.only(slice(1, None)), name=f"gaps in {instants.name}", values=gaps)
    if (ties := int((gaps == 0).sum())) and not skips_ties:
        # Most laws have no density at 0. Arrivals within one tick lie, on average, evenly across it.
        tick = gaps[gaps > 0].min()
        _, first, group, size = np.unique(instants.values, return_index=True, return_inverse=True, return_counts=True)
        rank = np.arange(1, len(group) + 1) - first[group]
        spread = gaps + tick * np.diff(rank / (size[group] + 1))
        sample = dataclasses.replace(sample, values=spread * (gaps.sum() / spread.sum()), ties=ties).warned(
            f"{ties:,} of the {len(gaps):,} gaps are 0. Tied instants were spread evenly over {tick:.6g}, the least "
            'other gap, which keeps the mean gap. If customers truly come in groups, set zeros to "skip".'
        )
    pauses = gaps > _PAUSE * gaps[gaps > 0].mean()
    if (share := gaps[pauses].sum() / gaps.sum()) > 0.05:
        sample = sample.warned(
            f"Gaps of over {_PAUSE} times the mean, {pauses.sum():,} in all, take up {share:.0%} of the time. "
            "If no one could arrive then, as at night, pick one open period with where."
        )
    return sample


def _check_one_day(instants: Sample) -> None:
    """Refuse a clock that starts again: sorting would lay the days over each other, and multiply the rate."""
    steps = np.diff(instants.values)
    if (steps < 0).sum() > 2 * (steps > 0).sum():
        steps = -steps
    restarts = steps < -np.ptp(instants.values) / 2
    passes_midnight = instants.unit == "seconds" and restarts.sum() == 1 and steps.min() < -12 * 3600
    if restarts.sum() * _LEAST_RUN <= len(steps) or passes_midnight:
        instants.require(
            np.append(True, ~restarts),
            "is far from the instant before it, as if a new day began. Set date to the column of dates. "
            "If all are of one day, sort them, or set date to that day, as 2024-12-31.",
        )
