"""Make a sample from data as they were exported: pick the rows, and combine the columns that the options name."""

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxlr.errors import InputError, printable, shorten
from jaxlr.inputs import times
from jaxlr.inputs.cells import numbers
from jaxlr.inputs.columns import read_table
from jaxlr.inputs.conditions import holds
from jaxlr.inputs.frames import Frame, frame_table, sequence_table
from jaxlr.inputs.gaps import gaps_between
from jaxlr.inputs.sample import Sample
from jaxlr.inputs.table import Column, Table, located

_LARGEST = 1e100
_MOST_COUNT = 1e12

Data = ArrayLike | os.PathLike[str] | Frame
"""Values, a data frame, or the name of a file."""


class _Options(NamedTuple):
    where: str | None
    instants: bool
    zeros: str | None
    unit: str | None
    formats: set[str]
    decimal: str | None


def load_sample(
    data: Data,
    column: str | None = None,
    *,
    observed: ArrayLike | None = None,
    instants: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    where: str | None = None,
    count: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    end: ArrayLike | None = None,
    date: ArrayLike | None = None,
    zeros: str | None = None,
    unit: str | None = None,
    time_format: str | None = None,
) -> Sample:
    """The options are those of `fit`."""
    others = {"observed": observed, "count": count, "upper": upper, "end": end, "date": date}
    others = {option: given for option, given in others.items() if given is not None}
    unit = None if unit is None else times.unit_of(unit)
    options = _Options(where, instants, zeros, unit, times.formats_of(time_format), decimal)
    _check(options, others)
    file = str(Path(data)) if isinstance(data, str | os.PathLike) else ""
    try:
        table, names = _table(data, file, column, sheet, where, others)
        sample, is_dated = _from_table(table, names, options)
    except InputError as error:
        raise InputError(f"{printable(file)}: {error}" if file else str(error)) from None

    sample = dataclasses.replace(sample, file=file)
    size = np.abs(sample.values)
    sample.require((size < _LARGEST) & ((size > 1 / _LARGEST) | (size == 0)), "is too extreme. Use another unit.")
    if instants:
        sample = gaps_between(sample, is_dated=is_dated, skips_ties=zeros == "skip")
    if unit:
        values, highest = (x / times.SECONDS[unit] for x in (sample.values, sample.upper))
        sample = dataclasses.replace(sample, values=values, upper=highest, unit=unit)
    if zeros:
        sample = _without_zeros(sample, zeros)
    if not sample.failures:
        raise sample.error("a fit needs a value that is not right-censored, and there is none. Gather more data.")
    return sample


def _check(options: _Options, others: Mapping[str, object]) -> None:
    for name, value, choices in ("decimal", options.decimal, ".,"), ("zeros", options.zeros, ("skip", "rounded")):
        if value not in (None, *choices):
            raise InputError(f'{name} must be "{choices[0]}" or "{choices[1]}", not {shorten(repr(value))}.')
    if options.instants and (extra := [name for name in others if name != "date"]):
        raise InputError(f"{extra[0]} is for durations, not for arrival instants. Give instants or {extra[0]}.")
    if "observed" in others and "upper" in others:
        raise InputError("Give observed or upper, not both. An empty upper end marks a right-censored row.")
    if "date" in others and not (options.instants or "end" in others):
        raise InputError("date is for times of day. Set instants or end too, or pick days with where.")


def _table(
    data: Data, file: str, column: str | None, sheet: str | None, where: str | None, others: Mapping[str, object]
) -> tuple[Table, dict[str, str]]:
    """The table, and what each of the other options names in it."""
    names = {option: given for option, given in others.items() if isinstance(given, str)}
    if not file and sheet is not None:
        raise InputError("sheet is for workbooks. Leave it out.")
    if not (file or hasattr(data, "columns")):
        if names or column is not None or where is not None:
            raise InputError('Names and where need a file or a data frame. Give the values, as in table["hours"].')
        return sequence_table(data, others), {option: option for option in others}
    if len(names) < len(others) or not all(isinstance(x, str | None) for x in (column, where)):
        raise InputError("With a file or a data frame, options name its columns. Give each as text.")
    if not file:
        return frame_table(cast(Frame, data), column), names
    words = re.findall(r"\w+", " ".join([where or "", *names.values()]))
    return read_table(Path(file), column, words, sheet), names


def _from_table(table: Table, names: Mapping[str, str], options: _Options) -> tuple[Sample, bool]:
    """The sample, in seconds if its unit is to be changed, and whether its times had dates."""
    main = table[table.default]
    columns = {"column": main} | {x: table[names[x]] for x in ("end", "upper") if x in names}
    if date := names.get("date"):
        is_a_day = date not in table and re.fullmatch(r"\d{4}-\d\d-\d\d", date)
        columns["date"] = main._replace(name="date", cells=[date] * len(main.cells)) if is_a_day else table[date]
    # Rows that `where` leaves out may still show the order of day and month.
    options = options._replace(formats=times.with_settled_order(options.formats, columns.values()))

    kept = np.ones(len(main.cells), bool)
    if options.where is not None:
        kept = holds("where", options.where, table, kept, options.formats, options.decimal)
    kept = _filled_rows(columns, kept, table.warnings)
    columns = {option: column.only(kept) for option, column in columns.items()}
    values, upper, unit, is_dated = _measured(columns, options, table.warnings)

    seen, counts = upper == values, np.ones(len(values))
    if "upper" not in names:
        condition = names.get("observed")
        seen = (
            ~seen if condition is None else holds("observed", condition, table, kept, options.formats, options.decimal)
        )
    if "count" in names:
        counts = _counts(table[names["count"]].only(kept), options.decimal, table.warnings)
    name = " to ".join(columns[x].name for x in ("column", "end") if x in columns)
    name = f"between {name} and {columns['upper'].name}" if "upper" in columns and main.in_file else name
    upper = np.where(seen, np.inf, upper)
    sample = Sample(values, seen, main.places[kept], name, "", unit, 0, tuple(table.warnings), upper, counts)
    return sample.only(counts > 0), is_dated


def _filled_rows(columns: Mapping[str, Column], kept: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Leave out the rows that lack a value. An interval needs only one of its ends."""
    lower = "end" if "end" in columns else "column"
    for option, column in columns.items():
        empty = kept & column.missing & (option != "upper")
        if option == lower and "upper" in columns:
            empty &= columns["upper"].missing
        if (empty == kept).all():
            raise InputError(f"there are no values in column {shorten(column.name)!r}. Put one in each row.")
        if empty.any():
            cause = "it is empty or NA."
            cause += " If it has not ended, give the time it was last seen, and set observed." * (option == "end")
            skipped = located(column.name, column.places[empty].tolist(), column.in_file, cause)
            warnings.append(f"Skipped {empty.sum():,} of {kept.sum():,} rows, the first at {skipped}")
        kept = kept & ~empty
    return kept


def _measured(
    columns: Mapping[str, Column], options: _Options, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray, str, bool]:
    """Each row's value and upper end, their unit, and whether they came from dates."""
    main, date = columns["column"], columns.get("date")
    formats = options.formats | {"h:mm"} if date and "m:ss" not in options.formats else options.formats
    read = {x: times.read(column, formats, options.decimal) for x, column in columns.items() if x != "date"}
    warnings += [warning for reading in read.values() for warning in reading.warnings]
    kind, *others = {x.kind for x in read.values() if not np.isnan(x.values).all()}
    if others or (date and kind == "dates"):
        forms = "A column with its own dates needs no date." if date else "Write them one way."
        raise InputError(f"the columns {', '.join(repr(x.name) for x in columns.values())} do not match. {forms}")
    are_instants = options.instants or "end" in columns
    if kind == "dates" and not are_instants:
        raise main.error(np.arange(len(main.cells)) == 0, "is a date. Set instants, or end for durations.")

    found, unit = {x: reading.values for x, reading in read.items()}, "seconds"
    if kind == "numbers":
        unit = next((x for x in times.SECONDS if x in formats), "")
        if options.unit or date:
            found = {x: found[x] * times.SECONDS[unit or _stated_unit(columns[x], warnings)] for x in found}
            unit = "seconds"
        elif are_instants and not unit:
            warnings += times.hidden_dates(found["column"])
    if unit == "seconds" and not options.unit and unit not in formats:
        warnings.append("The times were read as seconds, so that is the unit of the fitted law. Set unit to change it.")

    start = found["column"]
    if "end" in columns:
        passes_midnight = kind == "times" and "m:ss" not in formats
        found = {x: _elapsed(columns[x], start, found[x], passes_midnight, warnings) for x in found if x != "column"}
        found["column"] = found["end"]
    elif date:
        midnights = times.midnights(date, formats)
        found["column"] = start + (midnights - midnights.min())
    elif kind == "dates":
        found["column"] = start - start[0]
    if kind == "dates" or date:
        # Seconds since 1970 have rounding errors below a microsecond.
        found = {x: np.round(values, 6) for x, values in found.items()}

    values = np.nan_to_num(found["column"])
    upper = np.nan_to_num(found.get("upper", np.full(len(values), np.nan)), nan=np.inf, posinf=np.inf)
    if "upper" in columns:
        columns["upper"].require(upper >= values, "is below the lower end. Leave it empty for a unit that still works.")
    if "end" not in columns and not options.instants:
        warnings += _total_warning(main, values)
    return values, upper, unit, bool(date) or kind == "dates"


def _stated_unit(column: Column, warnings: list[str]) -> str:
    if (unit := times.stated_unit(column)) is None:
        raise InputError(
            f"column {shorten(column.name)!r} holds plain numbers, whose unit is unknown. "
            'Set time_format to it, such as "seconds", or "days" for Excel\'s serial dates.'
        )
    warnings.append(f"Column {shorten(column.name)!r} was read as {unit}, by its header. If wrong, set time_format.")
    return unit


def _elapsed(
    column: Column, start: np.ndarray, end: np.ndarray, may_pass_midnight: bool, warnings: list[str]
) -> np.ndarray:
    elapsed = end - start
    overnight = may_pass_midnight & (elapsed <= -times.DAY / 2) & (start < times.DAY)
    if overnight.any():
        cause = "it is earlier in the day than its start."
        places = located(column.name, column.places[overnight].tolist(), column.in_file, cause)
        warnings.append(f"Took {overnight.sum():,} of the ends to be on the next day, the first at {places}")
    elapsed = elapsed + times.DAY * overnight
    column.require(~(elapsed < 0), "is before its start. Correct it, give both with dates, or leave it out with where.")
    return elapsed


def _total_warning(column: Column, values: np.ndarray) -> list[str]:
    """A total with no label cannot be told from a value."""
    rest = values[:-1]
    if column.in_file and len(np.unique(rest)) > 2 and len(rest) > 4 and np.isclose(values[-1], rest.sum(), 1e-9, 0):
        return [f"Row {column.places[-1]} is the sum of the rows above. If it is a total, delete it."]
    return []


def _counts(column: Column, decimal: str | None, warnings: list[str]) -> np.ndarray:
    cause = "must be a whole number from 0 to 1e12, as it counts units. Correct it."
    column.require(~column.missing, cause)
    # A count has no decimals, so the mark in 1,250 separates thousands. But 2.000 may be 2.
    grouped = (re.fullmatch(r"[1-9]\d{0,2}([.,])(?!000)\d{3}", x) for x in column.cells if isinstance(x, str))
    counts, assumptions = numbers(column, decimal or next(("." if x[1] == "," else "," for x in grouped if x), None))
    column.require((counts >= 0) & (counts % 1 == 0) & (counts <= _MOST_COUNT), cause)
    warnings += assumptions
    return counts


def _without_zeros(sample: Sample, zeros: str) -> Sample:
    is_zero = sample.observed & (sample.values == 0)
    if not is_zero.any():
        return sample
    if not (sample.values > 0).any():
        raise sample.error("every value is 0. Record them with a finer clock.")
    share = f"{sample.size(is_zero):,} of the {sample.size():,} values are 0"
    if zeros == "skip":
        return sample.only(~is_zero).warned(f"{share}, and were skipped. The fitted law is that of the others.")
    limit = sample.values[sample.values > 0].min() / 2
    rounded = dataclasses.replace(
        sample, observed=sample.observed & ~is_zero, upper=np.where(is_zero, limit, sample.upper)
    )
    return rounded.warned(f"{share}. They were taken as at most {limit:.6g}, half the least other value.")
