"""Make a table of data in memory: sequences, or the columns and frames of pandas and Polars. Neither is imported."""

import decimal
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from jaxlr.errors import InputError, shorten
from jaxlr.inputs.sheets import Cell, as_cell
from jaxlr.inputs.table import Column, Table, several_columns


class Frame(Protocol):
    """A data frame."""

    @property
    def columns(self) -> Sequence[object]: ...
    def __getitem__(self, name: object, /) -> object: ...


@runtime_checkable
class _Series(Protocol):
    def to_list(self) -> list[object]: ...


def frame_table(frame: Frame, column: str | None) -> Table:
    keys = list(frame.columns)
    header: list[Cell] = list(map(str, keys))
    if column is None and len(keys) != 1:
        raise several_columns(header)
    return Table(header, lambda at: _column(str(keys[at]), frame[keys[at]]), 0 if column is None else column)


def sequence_table(data: object, others: Mapping[str, object]) -> Table:
    """A table of the values, and of the sequences that options gave, each under its option's name."""
    columns = [_column("data", data), *(_column(name, given) for name, given in others.items())]
    for other in columns[1:]:
        if len(other.cells) != len(columns[0].cells):
            raise InputError(f"{other.name} must have an entry for each of the {len(columns[0].cells)} values.")
    name = getattr(data, "name", None)
    columns[0] = columns[0]._replace(name=name if name and isinstance(name, str) else "values")
    return Table(["", *others], columns.__getitem__, 0)


def _column(name: str, given: object) -> Column:
    try:
        array = np.array(given.to_list(), object) if isinstance(given, _Series) else np.ma.asarray(given)
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim != 1 or array.dtype.kind not in "biufOUMm":
        raise InputError(f"{name} must be a flat sequence of real numbers, not {shorten(repr(given), 60)}.")
    if array.dtype.kind in "Mm":
        # In nanoseconds, NumPy would give whole numbers with no unit.
        array = array.astype(f"{array.dtype.kind}8[us]")
    return Column(name, np.arange(len(array)), list(map(_cell, array.tolist())))


def _cell(value: object) -> Cell:
    if isinstance(value, float | int | numbers.Real | decimal.Decimal):
        return "" if math.isnan(value) else float(value)
    return as_cell(value)
