"""A table of data and its columns, whether it came from a file or from memory."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxlr.errors import InputError, shorten, unknown
from jaxlr.inputs.sheets import Cell, folded

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-", "--", "–", "—"}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def located(name: str, places: Sequence[int], in_file: bool, cause: str) -> str:
    """A message that gives the first place of a fault, and lists the others."""
    column = f", column {shorten(name)!r}" * (in_file or name != "values")
    others = see_also("row" if in_file else "position", places[1:])
    return f"{'row' if in_file else 'index'} {places[0]}{column}: {cause}{others}"


def see_also(noun: str, places: Sequence[int]) -> str:
    """A sentence that lists where else a fault occurs."""
    if not places:
        return ""
    more = f" and {len(places) - 5:,} more" * (len(places) > 5)
    return f" See also {noun}{'s' * (len(places) > 1)} {', '.join(map(str, places[:5]))}{more}."


class Column(NamedTuple):
    name: str
    places: np.ndarray
    """Each cell's row in a file, or its index in memory."""
    cells: list[Cell]
    delimiter: str = ","
    in_file: bool = False
    unit: str = ""
    """Its cell in a row of units."""

    @property
    def missing(self) -> np.ndarray:
        return np.array(list(map(is_missing, self.cells)), bool)

    def only(self, kept: np.ndarray) -> "Column":
        return self._replace(places=self.places[kept], cells=list(itertools.compress(self.cells, kept)))

    def error(self, wrong: Sequence[bool] | np.ndarray, cause: str) -> InputError:
        """An error that quotes the first of the `wrong` cells, and lists the places of the others."""
        cell = self.cells[int(np.argmax(wrong))]
        shown = "the cell" if cell == "" else repr(shorten(cell, 40)) if isinstance(cell, str) else f"{cell:.12g}"
        return InputError(located(self.name, self.places[wrong].tolist(), self.in_file, f"{shown} {cause}"))

    def require(self, valid: Sequence[bool] | np.ndarray, cause: str) -> None:
        if not np.all(valid):
            raise self.error(np.logical_not(valid), cause)


@dataclasses.dataclass(frozen=True)
class Table:
    header: list[Cell]
    at: Callable[[int], Column]
    """Gives the column at a position, so that only those in use are converted."""
    default: str | int
    """The name or the position of the column to fit."""
    warnings: list[str] = dataclasses.field(default_factory=list)

    def __contains__(self, name: str) -> bool:
        return folded(name) in map(folded, self.header)

    def __getitem__(self, key: str | int) -> Column:
        return self.at(key if isinstance(key, int) else position(self.header, key))


def position(header: list[Cell], name: str) -> int:
    alike = [at for at, cell in enumerate(header) if folded(cell) == folded(name) != ""]
    found = [at for at in alike if header[at] == name] or alike
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {shorten(name)!r}. Rename all but one.")
    if not found and not any(header):
        raise InputError(f"no header names the column {shorten(name)!r}. Add one above the numbers.")
    if not found:
        raise InputError(unknown("column", name, filter(None, header)))
    return found[0]


def several_columns(header: list[Cell]) -> InputError:
    names = shorten(", ".join(str(cell) for cell in header if cell), 200)
    return InputError(f"it has several columns: {names}. Name one with column.")
