"""Give the work that another build stored to the runs that it belongs to, by running some of its paths again.

A path's random numbers have the same addresses in every release, so its results agree to rounding. Only a fitted
baseline may differ, and any baseline leaves a derivative unbiased.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.sampling.progress import Progress, Reached, Record
from jaxlr.estimators.sampling.run import Run
from jaxlr.estimators.sampling.sampler import Job

_EVENTS_REPLAYED, _SHARE_REPLAYED = 100_000_000, 0.05
"""A record of format 1 has nothing else to vouch for it, so the greater of these is spent on it."""
_ROUNDING, _FLOAT32_ROUNDING = 1e-9, 1e-4
# In float32, rounding sends a few paths another way.
_FLOAT32_STDERRS = 0.3
_ALARM = 6


class _Fit(NamedTuple):
    distance: float
    """Between the spreads. It tells apart plans whose means agree."""
    first: Reached
    """The replay, after its first chunk and at its end."""
    last: Reached


def inherit(kept: Progress, runs: Mapping[Plan, Run], first_goal: int, most: int) -> list[Plan]:
    """The plans whose runs go on from another build's. A file whose first record fits none is refused."""
    strays = [record for record in kept.records if record.key is None]
    heirs = [run for run in runs.values() if not kept.record(run.key)]
    for record in strays:
        fits = {run: fit for run in heirs if record.states[-1].paths <= most and (fit := _fit(run, record, first_goal))}
        if not fits and not kept.is_trusted:
            raise kept.checkpoint.of_another_run("study")
        if not fits:
            continue
        run, fit = min(fits.items(), key=lambda item: item[1].distance)
        if rival := kept.record(run.key):
            # Long runs begin again with a longer window, and others only with more room for the same paths.
            if run.sampler.in_long_runs:
                continue
            kept.records.remove(min(record, rival, key=lambda x: x.states[-1].paths))
        # In format 2 the user's text vouches for the rest.
        due = record.states[-1 if record.format == 1 else 0]
        if not _on_same_paths(due, fit.last) or (record.format == 1 and _is_float32()):
            checked = f"{fit.last.paths:,} of its {record.states[-1].paths:,} paths were run again, and fit it"
            kept.checkpoint.doubt("is of another release", checked)
        if fit.first.paths < record.states[0].paths:
            record.states.insert(0, fit.first)
        record.key, record.is_inherited, record.format = run.key, True, 2
    return [plan for plan, run in runs.items() if (own := kept.record(run.key)) and own.is_inherited]


def _fit(run: Run, record: Record, first_goal: int) -> _Fit | None:
    last, first, again = record.states[-1], None, None
    if not np.array_equal(last.moments.groups, run.sampler.columns.groups):
        return None
    budget = max(_EVENTS_REPLAYED, _SHARE_REPLAYED * last.steps) if record.format == 1 else math.inf
    states = {state.paths: state for state in record.states}
    for job, chunk, moments in run.afresh(_jobs(run, record, first_goal)):
        steps, moments = (again.steps, again.moments.merge(moments)) if again else (0, moments)
        again = Reached(job.first + job.paths, steps + chunk.steps, moments, run.arguments.probe, {}, set())
        first = first or again
        if (again is first or again.paths in states) and not _agree(run, states.get(again.paths, last), again):
            return None
        if again.steps > budget:
            break
    if not (first and again and _agree(run, last, again)):
        return None
    with np.errstate(all="ignore"):
        then, now = (x.moments.squares / x.moments.paths for x in (last, again))
        return _Fit(float(np.nansum(np.abs(then - now) / (then + now))), first, again)


def _jobs(run: Run, record: Record, first_goal: int) -> Iterator[Job]:
    ends = [state.paths for state in record.states[: None if record.format == 1 else 1]]
    if run.sampler.in_cycles:
        # Which cycles share a lane depends on a stretch's goal, and only the first goal is known.
        yield from itertools.takewhile(lambda job: job.first < ends[0], run.sampler.jobs(run.arguments, 0, first_goal))
        return
    for first, end in itertools.pairwise([0, *ends]):
        yield from run.sampler.jobs(run.arguments, first, end - first)


def _on_same_paths(one: Reached, other: Reached) -> bool:
    return (one.paths, one.moments.paths) == (other.paths, other.moments.paths)


def _is_float32() -> bool:
    return jnp.result_type(float) == jnp.float32


def _agree(run: Run, stored: Reached, again: Reached) -> bool:
    """To rounding on the same paths, and else within their noise."""
    sampler, then, now = run.sampler, stored.moments, again.moments
    if then.mean.shape != now.mean.shape:
        return False
    rows, is_single = sampler.columns.rows(np.arange(len(then.mean))), _is_float32()
    is_centred = np.isin(np.arange(len(then.mean)), rows.derivatives) & (sampler.fits_baseline or sampler.observed)
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.fmax(then.squares / then.paths, now.squares / now.paths))
        size, noise = np.abs(then.mean) + spread, spread * np.sqrt(1 / then.paths + 1 / now.paths)
        # A derivative or a score that is 0 holds the rounding of larger numbers.
        theta = np.abs(np.concatenate([[1.0], *map(np.ravel, run.arguments.theta)]))
        size[rows.derivatives] += 1e-3 * size[rows.values, None] / theta[theta > 0].min()
        size[rows.scores] += 1e-3 / theta[theta > 0].min()
        rounding = size * (_FLOAT32_ROUNDING if is_single else _ROUNDING)
        if _on_same_paths(stored, again):
            stderrs = np.where(is_centred, _ALARM, _FLOAT32_STDERRS * is_single)
            is_off = np.abs(then.mean - now.mean) > rounding + stderrs * noise
            return not (is_off | (np.isfinite(then.mean) != np.isfinite(now.mean))).any()
        mean, is_beyond = now.mean.copy(), (now.low < then.low - rounding) | (now.high > then.high + rounding)
        if sampler.in_cycles:
            # A lane holds as many cycles as it had time for.
            mean[: rows.extras[0]] *= stored.steps / then.paths / (again.steps / now.paths)
        is_off = np.abs(then.mean - mean) > rounding + _ALARM * noise
    if not (sampler.in_cycles or is_single):
        is_off |= is_beyond & ~is_centred
    return not is_off.any() and (bool(sampler.derivatives.scored) or not then.squares[rows.scores].any())
