"""Parse a column's cells as numbers, durations, dates or censoring flags. An ambiguous cell is refused."""

import datetime
import math
import re
import unicodedata

import numpy as np

from jaxlr.errors import InputError, shorten
from jaxlr.inputs.columns import Column
from jaxlr.inputs.sheets import Cell

_DURATION = re.compile(r"(-?)(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?", re.ASCII)
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}((?P=group)\d{{3}})*)"
        rf"([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def numbers(column: Column, *, decimal: str | None = None, dates: bool = False) -> tuple[np.ndarray, str, list[str]]:
    """The column's values, their unit, and warnings. Durations, and `dates` if allowed, become seconds."""
    if decimal not in (None, *_NUMBERS):
        raise InputError(f'decimal must be "." or ",", not {shorten(repr(decimal))}.')
    cells = list(map(_normalized, column.cells))
    if empty := [i for i, cell in enumerate(cells) if cell == ""]:
        raise column.error(empty, "is empty. Fill it in, or delete the row.")
    if dates and _DATE.fullmatch(str(cells[0])):
        return _dates(column, cells), "seconds", []
    if _DURATION.fullmatch(str(cells[0])):
        return _durations(column, cells), "seconds", []

    readings = {mark: np.array([_number(cell, mark) for cell in cells]) for mark in decimal or _NUMBERS}
    unread = {mark: ~np.isfinite(values) for mark, values in readings.items()}
    if invalid := np.flatnonzero(np.all(list(unread.values()), axis=0)).tolist():
        raise column.error(invalid, _why_no_number(str(cells[invalid[0]]), decimal))
    complete = [mark for mark in readings if not unread[mark].any()]
    if not complete:
        fewest = min(unread.values(), key=np.count_nonzero)
        raise column.error(np.flatnonzero(fewest).tolist(), "has another decimal mark than other rows. Use just one.")
    if len(complete) == 2 and (differing := np.flatnonzero(readings["."] != readings[","]).tolist()):
        mark, warnings = _decimal_mark(column, list(map(str, cells)), differing)
        return readings[mark], "", warnings
    return readings[complete[0]], "", []


def flags(column: Column) -> np.ndarray:
    """For each row, True if its value was seen in full and False if it was censored."""
    words = [re.sub(r"[.,]0*$", "", str(_normalized(cell)).lower()) for cell in column.cells]
    if others := [i for i, word in enumerate(words) if word not in _FLAGS]:
        raise column.error(others, "must be 1 for a value seen in full, or 0 for a censored one.")
    return np.array([_FLAGS[word] for word in words])


def _normalized(cell: Cell) -> Cell:
    """Replace typographic characters, and remove the quoting by which spreadsheets mark a number as text."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        # Superscripts and fractions are kept: 10² must not become 102.
        cell = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
    return (cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell).replace("−", "-").strip("' ")


def _number(cell: Cell, decimal: str) -> float:
    if not isinstance(cell, str):
        return cell
    if not (match := _NUMBERS[decimal].fullmatch(cell)):
        return math.nan
    return float(cell.replace(match["group"] or " ", "").replace(decimal, "."))


def _why_no_number(text: str, decimal: str | None) -> str:
    if _DURATION.fullmatch(text):
        return "is a duration among plain numbers, whose unit is unknown. Write all rows one way."
    if re.fullmatch(r"\d+:\d\d([.,]\d+)?", text):
        return "could be hours and minutes, or minutes and seconds. Write it as h:mm:ss."
    if _DATE.fullmatch(text):
        return "is a date. Dates are read as arrival instants: set instants, and give one in every row."
    if re.match(r"\d{1,4}([/.-])\d\d?\1\d{2,4}\b", text):
        return "seems to be a date, whose day and month could be mixed up. Write it as 2024-12-31 23:59:00."
    if text.startswith("="):
        return "is a formula with no saved value. Open the file in a spreadsheet, and save it again."
    return f"is not a number{f' with the decimal mark {decimal!r}' if decimal else ''}. Correct it, or delete the row."


def _decimal_mark(column: Column, cells: list[str], differing: list[int]) -> tuple[str, list[str]]:
    """Choose the decimal mark when it could also separate thousands in every row, as in 1.250."""
    example = cells[differing[0]]
    mark = "," if "," in example else "."
    usual = "," if column.delimiter == ";" else "."
    # No number format writes both 450 and 1.250 with a decimal mark.
    like_thousands = any(cells[i].endswith("0") for i in differing) and any(map(str.isdigit, cells))
    if mark != usual or like_thousands or not column.delimiter:
        choices = f"{_number(example, mark):g} or {_number(example, ',' if mark == '.' else '.'):g}"
        raise column.error(differing[:1], f'could be {choices}. Give the decimal mark: set decimal to "." or ",".')
    assumed = f"{example} in row {column.rows[differing[0]]} was read as {_number(example, mark):g}."
    return mark, [f'{assumed} If its comma marks thousands, set decimal to ".".'] * (mark == ",")


def _durations(column: Column, cells: list[Cell]) -> np.ndarray:
    matches = [_DURATION.fullmatch(str(cell)) for cell in cells]
    if others := [i for i, match in enumerate(matches) if not match]:
        raise column.error(others, "is not h:mm:ss, as the first row is. Write all rows one way.")
    return np.array(
        [
            (-1 if sign else 1) * (3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", ".")))
            for sign, hours, minutes, seconds in (match.groups() for match in matches if match)
        ]
    )


def _dates(column: Column, cells: list[Cell]) -> np.ndarray:
    """Seconds since the first row."""
    moments, seconds = [], []
    for index, cell in enumerate(map(str, cells)):
        try:
            moments.append(datetime.datetime.fromisoformat(cell if _DATE.fullmatch(cell) else ""))
            seconds.append((moments[-1] - moments[0]).total_seconds())
        except ValueError:
            raise column.error([index], "is not a date and time. Write it as 2024-12-31 23:59:00.") from None
        except TypeError:
            raise column.error([index], "and the first row must both have a time zone, or neither.") from None
    return np.array(seconds)
