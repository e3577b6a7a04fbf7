"""Parse a column's cells as numbers, or as yes and no. An ambiguous cell is refused."""

import math
import re
import unicodedata

import numpy as np

from jaxlr.errors import shorten
from jaxlr.inputs.sheets import Cell
from jaxlr.inputs.table import Column, is_missing

_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}((?P=group)\d{{3}})*)"
        rf"([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "no", "n")


def numbers(column: Column, decimal: str | None) -> tuple[np.ndarray, list[str]]:
    """The column's values, and warnings."""
    if not any(isinstance(cell, str) for cell in column.cells):
        values = np.array(column.cells)
        column.require(np.isfinite(values), "is not a finite number. Correct it, or leave it out.")
        return values, []
    cells = list(map(normalized, column.cells))
    readings = {mark: np.array([_number(cell, mark) for cell in cells]) for mark in decimal or _NUMBERS}
    unread = {mark: ~np.isfinite(values) for mark, values in readings.items()}
    if (invalid := np.all(list(unread.values()), axis=0)).any():
        raise column.error(invalid, _why_no_number(str(cells[invalid.argmax()]), decimal))
    complete = [mark for mark in readings if not unread[mark].any()]
    if not complete:
        fewest = min(unread.values(), key=np.count_nonzero)
        raise column.error(fewest, "has another decimal mark than other rows. Use just one.")
    if len(complete) == 2 and (differing := np.flatnonzero(readings["."] != readings[","]).tolist()):
        mark, warnings = _decimal_mark(column, list(map(str, cells)), differing)
        return readings[mark], warnings
    return readings[complete[0]], []


def flags(column: Column, option: str) -> np.ndarray:
    """A column of yes and no, true and false, or 1 and 0."""
    words = {cell: re.sub(r"[.,]0*$", "", str(normalized(cell)).lower()) for cell in dict.fromkeys(column.cells)}
    # F is false beside T, but failed beside S.
    known = (*_YES, *_NO, "f") if "t" in words.values() else (*_YES, *_NO)
    if any(wrong := [words[cell] not in known for cell in column.cells]):
        labels = [repr(cell) if isinstance(cell, str) else f"{cell:g}" for cell in words if not is_missing(cell)]
        name = column.name if column.name.isidentifier() else f"`{column.name}`"
        meaning = "seen in full, and not censored" if option == "observed" else "kept"
        raise column.error(
            wrong,
            f"is not yes or no, true or false, or 1 or 0. Say which label marks a row that is {meaning}, as in "
            f'{option} = "{shorten(name)} == {shorten(labels[0] if labels else "1")}". '
            f"The labels are {shorten(', '.join(labels), 120)}."
            + " For the upper ends of intervals, set upper."
            * (option == "observed" and min(words.values()).isdigit()),
        )
    return np.array([words[cell] in _YES for cell in column.cells])


def normalized(cell: Cell) -> Cell:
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
    if re.match(r"\d+:\d\d|\d{1,4}([/.-])\d\d?\1\d", text):
        return "seems to be a time or a date, among plain numbers. Write all rows one way."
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
        first = np.arange(len(cells)) == differing[0]
        choices = f"{_number(example, mark):g} or {_number(example, ',' if mark == '.' else '.'):g}"
        raise column.error(first, f'could be {choices}. Give the decimal mark: set decimal to "." or ",".')
    assumed = f"{example} in row {column.places[differing[0]]} was read as {_number(example, mark):g}."
    return mark, [f'{assumed} If its comma marks thousands, set decimal to ".".'] * (mark == ",")
