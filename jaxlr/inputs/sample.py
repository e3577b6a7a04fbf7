"""The values that a law is fitted to, from a file or an array."""

import dataclasses
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxlr.errors import InputError, printable, shorten
from jaxlr.inputs import cells
from jaxlr.inputs.columns import read_columns, see_also

_LARGEST = 1e100

Data = ArrayLike | os.PathLike[str]
"""Numbers, or the name of a file that holds them."""


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    values: np.ndarray
    observed: np.ndarray
    """False for a right-censored value: the true value is only known to be larger."""
    places: np.ndarray
    """Each value's row in the file, or its index in the array."""
    name: str = "values"
    file: str = ""
    unit: str = ""
    ties: int = 0
    """How many gaps between instants were recorded as 0."""
    warnings: tuple[str, ...] = ()

    @property
    def exact(self) -> np.ndarray:
        return self.values[self.observed]

    @property
    def censored(self) -> np.ndarray:
        return self.values[~self.observed]

    def error(self, cause: str) -> InputError:
        return InputError(f"{printable(self.file)}: {cause}" if self.file else cause)

    def fault(self, wrong: np.ndarray, cause: str) -> str:
        """A message that quotes the first of the `wrong` values, and lists the places of the others."""
        first, *others = self.places[wrong].tolist()
        where = f"row {first}, column {shorten(self.name)!r}" if self.file else f"index {first}"
        return f"{where}: {self.values[wrong][0]:.12g} {cause}{see_also('row' if self.file else 'position', others)}"

    def require(self, valid: np.ndarray, cause: str) -> None:
        if not valid.all():
            raise self.error(self.fault(~valid, cause))


def load_sample(
    data: Data,
    column: str | None = None,
    *,
    observed: ArrayLike | None = None,
    instants: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Sample:
    if instants and observed is not None:
        raise InputError("Arrival instants cannot be censored. Give instants or observed, not both.")
    if isinstance(data, str | os.PathLike):
        sample = _from_file(Path(data), column, observed, instants, decimal, sheet)
    elif (column, decimal, sheet) != (None, None, None) or isinstance(observed, str):
        raise InputError('Columns, decimal and sheet are for files. Give the numbers themselves, as in table["hours"].')
    else:
        sample = _from_array(data, observed)
    size = np.abs(sample.values)
    sample.require(np.isfinite(size), "is not a finite number. Correct it, or leave it out.")
    sample.require((size < _LARGEST) & ((size > 1 / _LARGEST) | (size == 0)), "is too extreme. Use another unit.")
    sample = _gaps(sample) if instants else sample
    if len(sample.exact) < 2:
        kind = "gaps" if instants else "values that are not censored" if len(sample.censored) else "values"
        raise sample.error(f"a fit needs two or more {kind}, and there are {len(sample.exact)}. Gather more data.")
    return sample


def _from_file(
    path: Path, column: str | None, observed: object, instants: bool, decimal: str | None, sheet: str | None
) -> Sample:
    names = [name for name in (column, observed) if isinstance(name, str)]
    if len(names) != sum(x is not None for x in (column, observed)) or (column is None and names):
        raise InputError("With a file, column and observed are the names of two of its columns.")
    try:
        (first, *status), warnings = read_columns(path, names, sheet)
        values, unit, assumptions = cells.numbers(first, decimal=decimal, dates=instants)
        seen = cells.flags(status[0]) if status else np.ones(len(first.rows), bool)
    except InputError as error:
        raise InputError(f"{printable(str(path))}: {error}") from None
    if unit:
        warnings.append(f"The times were read as {unit}, so that is the unit of the fitted law.")
    *rest, last = values
    if len(rest) > 4 and not instants and len(set(rest)) > 2 and np.isclose(last, sum(rest), rtol=1e-9, atol=0):
        warnings.append(f"Row {first.rows[-1]} is the sum of the rows above. If it is a total, delete it.")
    rows = np.array(first.rows)
    return Sample(values, seen, rows, first.name, str(path), unit, warnings=(*warnings, *assumptions))


def _from_array(data: Data, observed: object) -> Sample:
    def as_numbers(name: str, given: object) -> np.ndarray:
        try:
            # Casting would turn dates into counts of some unit, and bring masked entries back.
            if (array := np.asarray(given)).dtype.kind in "biufO" and array.ndim == 1 and not np.ma.is_masked(given):
                return np.array(given, float)
        except (TypeError, ValueError):
            pass
        raise InputError(f"{name} must be a flat sequence of real numbers, not {shorten(repr(given), 60)}.")

    values = as_numbers("data", data)
    seen = np.ones(len(values)) if observed is None else as_numbers("observed", observed)
    if len(seen) != len(values) or not np.isin(seen, (0, 1)).all():
        raise InputError(f"observed must have a 1, or a 0 for censored, for each of the {len(values)} values.")
    return Sample(values, seen == 1, np.arange(len(values)))


def _gaps(instants: Sample) -> Sample:
    """The interarrival times. The start of observation is unknown, so n instants give n - 1 gaps."""
    gaps = np.diff(instants.values)
    instants.require(
        np.append(True, gaps >= 0)[: len(instants.values)],
        "is earlier than the instant before it. Sort the instants, and give dates if they pass midnight.",
    )
    ties, warnings = int((gaps == 0).sum()), list(instants.warnings)
    if ties and ties == len(gaps):
        raise instants.error("the instants are all the same. Record them with a finer clock.")
    if ties:
        # Most laws have no density at 0. Arrivals within one tick lie, on average, evenly across it.
        tick = gaps[gaps > 0].min()
        _, first, group, size = np.unique(instants.values, return_index=True, return_inverse=True, return_counts=True)
        rank = np.arange(1, len(group) + 1) - first[group]
        spread = gaps + tick * np.diff(rank / (size[group] + 1))
        gaps = spread * (gaps.sum() / spread.sum())
        warnings.append(
            f"{ties:,} of the {len(gaps):,} gaps are 0. Tied instants were spread evenly over {tick:.6g}, the least "
            "other gap, which keeps the mean gap. If customers truly come in groups, fit the groups' instants."
        )
    changes = {"values": gaps, "observed": instants.observed[1:], "places": instants.places[1:], "ties": ties}
    return dataclasses.replace(instants, name=f"gaps in {instants.name}", warnings=tuple(warnings), **changes)
