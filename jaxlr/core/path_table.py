"""Sample paths as rows, for a table, CSV or JSON."""

import csv
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

import jax
import numpy as np

from jaxlr.core.paths import Paths, by_element
from jaxlr.display import FORMAT, Shown, Table, finite_or_none
from jaxlr.errors import printable

_MOST_ROWS_SHOWN = 30


Cell = float | str | None
Columns = dict[str, list[Cell]]


@dataclasses.dataclass(frozen=True)
class _LazyPaths(Sequence[Columns]):
    """Converts one path at a time to lists, which take several times the memory of arrays."""

    convert: Callable[[int], Columns]
    size: int
    rows: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        return self.convert(index)


@dataclasses.dataclass(frozen=True, repr=False)
class PathTable(Shown):
    """Paths as a table, as `jaxlr simulate` prints them: a row for the start of each, and one after each step."""

    paths: Sequence[Columns]
    """Each path's columns: t, event, the state and the outputs. In the first row, event and outputs are None."""
    seed: int | None = None

    @classmethod
    def of(cls, paths: Paths, event_names: tuple[str, ...] = (), seed: int | None = None) -> "PathTable":
        mask, events = np.asarray(paths.mask), np.asarray(paths.events)
        last = np.arange(mask.shape[1]) == mask.sum(axis=1, keepdims=True) - 1
        columns = {"t": np.asarray(paths.times)}
        if event_names:
            columns["event"] = np.array([*event_names, None], object)[events]
        for group, tree in (("state", paths.states), ("output", paths.outputs)):
            for name, entries in by_element(jax.device_get(tree), 2, group).items():
                columns[f"{group}.{name}" if name in ("path", "step", *columns) else name] = entries

        # A point that thinning rejects is not a step of the model.
        taken = mask & ((events >= 0) | last)

        def path(index: int) -> Columns:
            steps = np.flatnonzero(taken[index])
            return {
                name: column[index, [0, *steps + 1]].tolist()
                if column.shape[1] > mask.shape[1]
                else [None, *column[index, steps].tolist()]
                for name, column in columns.items()
            }

        return cls(_LazyPaths(path, len(mask), len(mask) + int(taken.sum())), seed)

    def to_dict(self) -> dict[str, object]:
        """The object that `jaxlr simulate --json` prints."""
        paths = [{name: list(map(finite_or_none, column)) for name, column in path.items()} for path in self.paths]
        return {"format": FORMAT, "seed": self.seed, "paths": paths}

    def write_csv(self, file: TextIO) -> None:
        csv.writer(file, lineterminator="\n").writerows(map(_csv_cell, row) for row in self._rows())

    def _rows(self) -> Iterator[list[Cell]]:
        yield ["path", "step", *self.paths[0]]
        for index, path in enumerate(self.paths):
            yield from ([index, step, *row] for step, row in enumerate(zip(*path.values(), strict=True)))

    def _records(self) -> list[dict[str, Cell]]:
        headings, *rows = self._rows()
        return [dict(zip(map(str, headings), row, strict=True)) for row in rows]

    def _blocks(self) -> list[Table | str]:
        rows = [
            ["" if x is None else x if isinstance(x, str) else f"{x:.6g}" for x in row]
            for row in itertools.islice(self._rows(), _MOST_ROWS_SHOWN + 1)
        ]
        total = self.paths.rows if isinstance(self.paths, _LazyPaths) else sum(len(path["t"]) for path in self.paths)
        return [Table(rows, ">" * len(rows[0])), f"{len(rows) - 1} of {total:,} rows; {len(self.paths):,} paths"]


def _csv_cell(value: Cell) -> Cell:
    if isinstance(value, str):
        # A spreadsheet would run a name that looks like a formula.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer() and abs(value) < 1e15):
        return int(value)
    return value
