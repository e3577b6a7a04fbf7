"""Sample paths as rows: one for the start of each path, and one after each step."""

import csv
import math
from typing import Any, TextIO

import jax
import numpy as np

from jaxlr.core.parameters import element_names, leaf_name
from jaxlr.core.paths import Paths
from jaxlr.errors import printable

FORMAT = 1


class PathTable:
    def __init__(self, paths: Paths, event_names: tuple[str, ...]) -> None:
        mask = np.asarray(paths.mask)
        last = np.arange(mask.shape[1]) == mask.sum(axis=1, keepdims=True) - 1
        # A point that thinning rejects is no step of the model's.
        self._steps = mask & ((np.asarray(paths.events) >= 0) | last)
        self._columns: dict[str, np.ndarray] = {"t": np.asarray(paths.times)}
        if event_names:
            self._columns["event"] = np.array([*event_names, None], object)[np.asarray(paths.events)]
        for group, tree in (("state", paths.states), ("output", paths.outputs)):
            for at, leaf in jax.tree.leaves_with_path(tree):
                entries = np.asarray(leaf).reshape(*leaf.shape[:2], -1)
                for j, name in enumerate(element_names(leaf_name(at, group), leaf.shape[2:])):
                    taken = name in ("path", "step", *self._columns)
                    self._columns[f"{group}.{name}" if taken else name] = entries[:, :, j]
        self._rows = self._columns["t"].shape[1]

    def _path(self, index: int) -> dict[str, list[Any]]:
        """A path's columns. What belongs to a step is empty in the row of the start."""
        steps = np.flatnonzero(self._steps[index])
        return {
            name: column[index, [0, *steps + 1]].tolist()
            if column.shape[1] == self._rows
            else [None, *column[index, steps].tolist()]
            for name, column in self._columns.items()
        }

    def to_dict(self, seed: int) -> dict[str, Any]:
        def finite(x: Any) -> Any:
            return None if isinstance(x, float) and not math.isfinite(x) else x

        paths = (self._path(index) for index in range(len(self._steps)))
        return {
            "format": FORMAT,
            "seed": seed,
            "paths": [{k: list(map(finite, x)) for k, x in p.items()} for p in paths],
        }

    def write_csv(self, file: TextIO) -> None:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, ["path", "step", *self._columns]))
        for index in range(len(self._steps)):
            rows = zip(*self._path(index).values(), strict=True)
            writer.writerows([index, step, *map(_cell, row)] for step, row in enumerate(rows))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run a name that looks like a formula.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
    whole = isinstance(value, bool) or (isinstance(value, float) and value.is_integer() and abs(value) < 1e15)
    return int(value) if whole else value
