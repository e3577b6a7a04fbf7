"""What a run has merged so far, kept in a checkpoint.

Pilots and choices follow from the seed, so a resumed run repeats them, and skips only the chunks that were merged.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from jaxlr.engine.checkpoints import Checkpoint
from jaxlr.engine.guards import Edge, EdgeKind
from jaxlr.engine.moments import Moments

_SECONDS_BETWEEN_SAVES = 2.0


class Reached(NamedTuple):
    paths: int
    steps: int
    moments: Moments
    probe: np.ndarray
    edges: dict[int, Edge]
    rescaled: set[str]


class Progress:
    """One entry for each stretch of each run, by a key that tells them apart."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint, self._saved_at = checkpoint, -np.inf
        self._arrays, self._notes = checkpoint.load() or ({}, {})

    def reached(self, key: str) -> Reached | None:
        if key not in self._notes:
            return None
        paths, steps, edges, rescaled = self._notes[key]
        count, *arrays, probe = (self._arrays[f"{key}.{name}"] for name in (*Moments._fields, "probe"))
        edges = {entry: Edge(EdgeKind(kind), label) for entry, kind, label in edges}
        return Reached(paths, steps, Moments(int(count), *arrays), probe, edges, set(rescaled))

    def note(self, key: str, reached: Reached) -> None:
        arrays: dict[str, Any] = reached.moments._asdict() | {"probe": reached.probe}
        self._arrays |= {f"{key}.{name}": x for name, x in arrays.items()}
        edges = [(entry, int(edge.kind), edge.label) for entry, edge in reached.edges.items()]
        self._notes[key] = reached.paths, reached.steps, edges, sorted(reached.rescaled)
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        if self._notes:
            self._checkpoint.save(self._arrays, self._notes)
            self._saved_at = time.monotonic()
