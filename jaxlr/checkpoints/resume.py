"""Resume from a checkpoint that another build of jaxlr wrote.

Its paths may have come from other random numbers, another baseline or another proposal, but they estimate the same
means. So they are counted as a stratum of their own, and new paths are added to them. They must first agree with fresh
paths, to within chance.
"""

import functools
import math
from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from jaxlr.checkpoints.runs import RunStore, Stretch
from jaxlr.results.moments import Moments
from jaxlr.results.reading import ROUNDING, Reading, RunState
from jaxlr.results.row_layout import RowLayout

_ALARM = 6
_FRESH_SHARE, _MOST_FRESH = 1 / 8, 1_000_000


class Resumable(Protocol):
    """What resuming needs of a run."""

    @functools.cached_property
    def key(self) -> str: ...
    @property
    def layout(self) -> RowLayout: ...
    def read(self, state: RunState) -> list[Reading]: ...
    def fresh(self, least: int) -> list[Reading]: ...


_Run = TypeVar("_Run", bound=Resumable)


def resume(store: RunStore, runs: Sequence[_Run], most_paths: int) -> list[_Run]:
    """Give each record of another build to the run that it agrees with. Return the runs that have such a record."""
    foreign = [x for x in store.records if x.key is None and x.stretches[-1].state.paths <= most_paths]
    # The longest first and, of those that are as long, the latest.
    for record in sorted(foreign, key=lambda x: x.stretches[-1].state.paths)[::-1]:
        state, fits = record.stretches[-1].state, []
        for run in (run for run in runs if not store.record(run.key)):
            if (moments := _rearranged(state.moments, record.rows, run.layout)) is None:
                continue
            own = state._replace(moments=moments)
            stored, fresh = run.read(own), run.fresh(min(_MOST_FRESH, int(_FRESH_SHARE * state.paths)))
            if all(map(_agree, stored, fresh)):
                fits.append((_difference_in_scores(stored[-1], fresh[-1]), run, own, fresh[-1].state.paths))
        if fits:
            _, run, own, record.checked_on = min(fits, key=lambda fit: fit[0])
            record.key, record.rows, record.stretches = run.key, run.layout.names, [Stretch(0, 0, own)]
    taken = [run for run in runs if (record := store.record(run.key)) and record.checked_on]
    if not store.is_vouched_for:
        if not taken:
            raise store.checkpoint.of_another_run("study")
        store.is_vouched_for = True
        store.checkpoint.doubt("is of format 1", "its paths agree with fresh ones, but its study was not kept")
    return taken


def _rearranged(moments: Moments, rows: list[str] | None, layout: RowLayout) -> Moments | None:
    """Stored moments in a run's layout, or None if they lack a row that it needs. A check that they lack is 0."""
    needed = np.flatnonzero(~layout.is_check)
    if rows is None:
        # Formats 1 and 2 had today's order, at first without the checks of the warm-up, which come last.
        if len(moments.mean) not in (len(layout.names), len(layout.names) - layout.extras.get("settling", 0)):
            return None
        rows = layout.names[: len(moments.mean)]
    place = {name: k for k, name in enumerate(rows)}
    index = np.array([place.get(name, -1) for name in layout.names])
    stored_groups = {tuple(group): k for k, group in enumerate(moments.groups.tolist())}
    groups = [stored_groups.get(tuple(group), -1) for group in index[layout.groups].tolist()]
    if (index[needed] < 0).any() or -1 in groups:
        return None
    parts = {name: getattr(moments, name) for name in ("mean", "squares", "low", "high", "batches", "peaks")}
    parts = {name: np.concatenate([x, np.zeros_like(x[:1])])[index] for name, x in parts.items()}
    return moments._replace(groups=layout.groups, products=moments.products[groups], **parts)


def _agree(stored: Reading, fresh: Reading) -> bool:
    """Whether the same entries have scores, and every estimate is the same within chance."""
    if (_spread_of_scores(stored) > ROUNDING).tolist() != (_spread_of_scores(fresh) > ROUNDING).tolist():
        return False
    sizes, scales = (stored.state.paths, fresh.state.paths), [1, *map(stored.scale, stored.layout.terms)]
    for measure in stored.layout.program.problem.reported:
        then, now = stored.line(measure), fresh.line(measure)
        # The larger of the two spreads, as the smaller sample may have missed a rare event.
        spread = np.fmax(then.stderr * math.sqrt(sizes[0]), now.stderr * math.sqrt(sizes[1]))
        noise = spread * math.sqrt(sum(1 / x for x in sizes))
        rounding = 1e-6 * (abs(then.mean) + abs(then.mean[0]) / scales)
        if (np.abs(then.mean - now.mean) > _ALARM * noise + rounding).any():
            return False
    return True


def _spread_of_scores(reading: Reading) -> np.ndarray:
    scales = np.array([reading.scale((entry,)) for entry in reading.layout.entries])
    return np.nan_to_num(reading.per_path(reading.stderr.scores) * math.sqrt(reading.state.paths) * scales)


def _difference_in_scores(stored: Reading, fresh: Reading) -> float:
    """This tells apart two hybrids, whose means agree."""
    return float(np.abs(np.log((_spread_of_scores(stored) + ROUNDING) / (_spread_of_scores(fresh) + ROUNDING))).sum())
