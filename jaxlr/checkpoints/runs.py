"""The runs in a checkpoint: the moments that each has merged so far, with the names of their rows.

Pilots follow from the seed, so a resumed run repeats them, and skips only the chunks that were merged.
"""

import dataclasses
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxlr.checkpoints.files import Checkpoint, Saved
from jaxlr.results.moments import Moments
from jaxlr.results.reading import RunState
from jaxlr.tracing.guards import Singularity, SingularityKind

_SECONDS_BETWEEN_SAVES = 2.0


class Stretch(NamedTuple):
    """How far a run got on its way from the path `first` to a `goal`. A run to a precision has several."""

    first: int
    goal: int
    state: RunState


@dataclasses.dataclass(eq=False)
class Record:
    stretches: list[Stretch]
    rows: list[str] | None = None
    """The names of the rows. Formats 1 and 2 have none."""
    section: str = ""
    key: str | None = None
    """The run's. A record from another build has none until a run takes it over."""
    checked_on: int = 0
    """If it began with another build's paths, how many fresh ones they were compared with."""


@dataclasses.dataclass
class RunStore:
    """The records of one section: one method of a comparison, one point of a sweep, or else the whole file."""

    checkpoint: Checkpoint
    all_records: list[Record]
    is_vouched_for: bool
    """False while a file of format 1 has yet to agree with fresh paths. Until then it is not written to."""
    name: str = ""

    @classmethod
    def open(cls, checkpoint: Checkpoint) -> "RunStore":
        saved = checkpoint.load()
        return cls(checkpoint, _READERS[saved.format](saved) if saved else [], not saved or saved.format > 1)

    def section(self, name: str) -> "RunStore":
        return dataclasses.replace(self, name=name)

    @property
    def records(self) -> list[Record]:
        return [record for record in self.all_records if record.section == self.name]

    def record(self, key: str) -> Record | None:
        return next((record for record in self.records if record.key == key), None)

    def latest(self, key: str, goal: int) -> Stretch | None:
        """The first stretch that reached this many paths, or else the last."""
        record = self.record(key)
        return record and next((x for x in record.stretches if x.state.paths >= goal), record.stretches[-1])

    def note(self, key: str, rows: list[str], stretch: Stretch) -> None:
        if not (record := self.record(key)):
            self.all_records.append(record := Record([], rows, self.name, key))
        record.stretches = [*(x for x in record.stretches if x.goal != stretch.goal), stretch]
        if time.monotonic() - self.checkpoint.saved_at > _SECONDS_BETWEEN_SAVES:
            self.save()

    def warnings(self, used: Iterable[str]) -> list[str]:
        """What became of the paths that another build stored. `used` has the keys of the runs in the result."""
        found, strata = list(self.checkpoint.doubts), [x for x in map(self.record, used) if x and x.checked_on]
        found += [
            f"The checkpoint is from another version of jaxlr or another machine. Its {x.stretches[0].state.paths:,} "
            f"paths are counted, as a stratum of their own. They agree with {x.checked_on:,} fresh ones."
            for x in strata[:1]
        ]
        if any(record.key is None for record in self.records):
            found.append("Some paths in the checkpoint do not fit what this version runs. They are kept, but not used.")
        return found

    def save(self) -> None:
        arrays, notes = {}, []
        for i, record in enumerate(self.all_records):
            stretches = [(x.first, x.goal, _note(x.state)) for x in record.stretches]
            notes.append(vars(record) | {"stretches": stretches})
            for j, stretch in enumerate(record.stretches):
                arrays |= {f"{i}.{j}.{name}": x for name, x in stretch.state.moments._asdict().items()}
        if notes and self.is_vouched_for:
            self.checkpoint.save(arrays, notes)


def _note(state: RunState) -> tuple[Any, ...]:
    singularities = [(entry, int(x.kind), x.label) for entry, x in state.singularities.items()]
    return state.paths, state.steps, singularities, sorted(state.rescaled)


def _state(saved: Saved, prefix: str, note: list[Any]) -> RunState:
    paths, steps, singularities, rescaled = note
    no_batches = {f"{prefix}.batches": np.zeros((len(saved.arrays[f"{prefix}.mean"]), 0))}
    stored = no_batches | {f"{prefix}.counts": np.zeros(0, int)} | saved.arrays
    stored.setdefault(f"{prefix}.peaks", np.zeros_like(stored[f"{prefix}.batches"]))
    count, *arrays = (stored[f"{prefix}.{name}"] for name in Moments._fields)
    singularities = {entry: Singularity(SingularityKind(kind), label) for entry, kind, label in singularities}
    return RunState(paths, steps, Moments(int(count), *arrays), singularities, frozenset(rescaled))


def _from_format_3(saved: Saved) -> list[Record]:
    records = []
    for i, note in enumerate(saved.notes):
        stretches = [Stretch(x[0], x[1], _state(saved, f"{i}.{j}", x[2])) for j, x in enumerate(note["stretches"])]
        records.append(Record(**note | {"stretches": stretches} | ({"key": None} if saved.is_foreign else {})))
    return records


def _from_format_2(saved: Saved) -> list[Record]:
    last = ((f"{i}.{len(notes) - 1}", notes[-1]) for i, (*_, notes) in enumerate(saved.notes["records"]))
    return [Record([Stretch(0, 0, _state(saved, *x))]) for x in last]


def _from_format_1(saved: Saved) -> list[Record]:
    """It lists the states of all runs in one row. A run's last state is the one that no other contains."""

    def contains(later: RunState, state: RunState) -> bool:
        a, b = state.moments, later.moments
        if later.paths <= state.paths or a.mean.shape != b.mean.shape:
            return False
        if ((a.squares == 0) != (b.squares == 0)).any():
            # Rows that are constant, such as the scores of IPA, lie within those of any other method.
            return False
        return bool(
            (((b.low <= a.low) & (b.high >= a.high) & (b.squares >= a.squares)) | ~np.isfinite(b.squares)).all()
        )

    states = [_state(saved, key, note) for key, note in saved.notes.items()]
    return [Record([Stretch(0, 0, x)]) for x in states if not any(contains(later, x) for later in states)]


_READERS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3}
