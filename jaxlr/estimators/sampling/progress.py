"""What a run has merged so far, kept in a checkpoint.

Pilots and choices follow from the seed, so a resumed run repeats them, and skips only the chunks that were merged.
"""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlr.checkpoints.files import Checkpoint, Saved, notes_in
from jaxlr.results.moments import Moments
from jaxlr.tracing.guards import Singularity, SingularityKind

_SECONDS_BETWEEN_SAVES = 2.0
_UNUSED = "Some paths in the checkpoint are of a run that this release does not make. They are kept, but not used."


class Reached(NamedTuple):
    paths: int
    steps: int
    moments: Moments
    probe: np.ndarray
    singularities: dict[int, Singularity]
    rescaled: set[str]


@dataclasses.dataclass(eq=False)
class Record:
    """Where one run stood after its first chunk, which is quick to replay, and after each stretch."""

    states: list[Reached]
    key: str | None = None
    """The run's. A record from another build has none, until a run has inherited it."""
    is_inherited: bool = False
    format: int = 2
    """That of the file whose identity vouches for it."""


def has_earlier_pilots(path: Any) -> bool:
    """Whether a checkpoint's pilots learnt one tilt for importance sampling, and chose a warm-up from rewards alone."""
    notes = None if path is None else notes_in(path)
    return isinstance(notes, dict) and notes.get("pilots", 1) == 1


class Progress:
    def __init__(self, checkpoint: Checkpoint, earlier_pilots: bool = False, checks: int = 0) -> None:
        """`checks` is how many rows long runs have for those. A file with no note of its pilots lacks them."""
        self.checkpoint, self._saved_at, self._pilots = checkpoint, -np.inf, 1 if earlier_pilots else 2
        self.records: list[Record] = []
        self._settled: list[Any] = []
        if (saved := checkpoint.load()) and saved.format == 1:
            self.records = _from_format_1(saved)
        elif saved:
            self._settled = [saved.arrays[f"settled.{i}"] for i in range(saved.notes["settled"])]
            for i, (key, is_inherited, format_, notes) in enumerate(saved.notes["records"]):
                states = [_state(saved, f"{i}.{j}", note) for j, note in enumerate(notes)]
                self.records.append(Record(states, None if saved.is_foreign else key, is_inherited, format_))
        for record in self.records if saved and "pilots" not in saved.notes else ():
            record.states = [state._replace(moments=state.moments.padded(checks)) for state in record.states]

    @property
    def is_trusted(self) -> bool:
        """Whether the file is known to be of this run. Until then it is not written to."""
        return not self.records or any(record.key for record in self.records)

    @property
    def warnings(self) -> list[str]:
        return self.checkpoint.doubts + [_UNUSED] * any(record.key is None for record in self.records)

    def settled(self, *chosen: Any) -> Any:
        """What pilots chose when the run began, such as the warm-up. Another build's may choose otherwise."""
        leaves, structure = jax.tree.flatten(chosen)
        if list(map(np.shape, leaves)) != list(map(np.shape, self._settled)):
            self._settled = leaves
            return chosen
        return structure.unflatten([x if x.ndim else x.item() for x in self._settled])

    def record(self, key: str) -> Record | None:
        return next((record for record in self.records if record.key == key), None)

    def reached(self, key: str, paths: int) -> Reached | None:
        """The first state with this many paths, or else the latest."""
        record = self.record(key)
        return record and next((state for state in record.states if state.paths >= paths), record.states[-1])

    def note(self, key: str, first: int, reached: Reached) -> None:
        """A new state, on a stretch that began at the path `first`."""
        if not (record := self.record(key)):
            self.records.append(record := Record([], key))
        record.states = [*(x for i, x in enumerate(record.states) if not i or x.paths <= first), reached]
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        if not self.records or not self.is_trusted:
            return
        arrays, notes = {f"settled.{i}": x for i, x in enumerate(self._settled)}, []
        for i, record in enumerate(self.records):
            notes.append((record.key, record.is_inherited, record.format, list(map(_note, record.states))))
            for j, state in enumerate(record.states):
                named: dict[str, Any] = state.moments._asdict() | {"probe": state.probe}
                arrays |= {f"{i}.{j}.{name}": x for name, x in named.items()}
        self.checkpoint.save(arrays, {"settled": len(self._settled), "records": notes, "pilots": self._pilots})
        self._saved_at = time.monotonic()


def _note(state: Reached) -> tuple[Any, ...]:
    singularities = [
        (entry, int(singularity.kind), singularity.label) for entry, singularity in state.singularities.items()
    ]
    return state.paths, state.steps, singularities, sorted(state.rescaled)


def _state(saved: Saved, prefix: str, note: list[Any]) -> Reached:
    paths, steps, singularities, rescaled = note
    no_batches = {f"{prefix}.batches": np.zeros((len(saved.arrays[f"{prefix}.mean"]), 0))}
    stored = no_batches | {f"{prefix}.counts": np.zeros(0, int)} | saved.arrays
    count, *arrays, probe = (stored[f"{prefix}.{name}"] for name in (*Moments._fields, "probe"))
    singularities = {entry: Singularity(SingularityKind(kind), label) for entry, kind, label in singularities}
    return Reached(paths, steps, Moments(int(count), *arrays), probe, singularities, set(rescaled))


def _from_format_1(saved: Saved) -> list[Record]:
    """It lists the stretches as they were run, each plan's in turn, and does not say whose they are."""
    records: list[Record] = []
    for key, note in saved.notes.items():
        state = _state(saved, key, note)
        if earlier := [record for record in records if _may_follow(record.states[-1], state)]:
            min(earlier, key=lambda record: record.states[-1].paths).states.append(state)
        else:
            records.append(Record([state], format=1))
    return records


def _may_follow(before: Reached, after: Reached) -> bool:
    a, b = before.moments, after.moments
    if (
        after.paths <= before.paths
        or a.mean.shape != b.mean.shape
        or not before.singularities.keys() <= after.singularities.keys()
    ):
        return False
    return bool((((b.low <= a.low) & (b.high >= a.high) & (b.squares >= a.squares)) | ~np.isfinite(b.squares)).all())
