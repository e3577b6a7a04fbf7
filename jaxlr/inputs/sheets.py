"""Read a CSV file in any encoding, or an .xlsx workbook, as rows of cells."""

import csv
import datetime
import io
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxlr.errors import InputError, missing_extra, shorten
from jaxlr.inputs.files import UTF8, encoding_by_mark, tidied

_CODE_PAGES = (*(f"cp{n}" for n in range(1250, 1259)), "cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "macroman")

Cell = str | float


class Row(NamedTuple):
    number: int
    """Counted from 1, as an editor or a spreadsheet shows it."""
    cells: list[Cell]


def folded(name: Cell) -> str:
    """Normalise a name for comparison, ignoring letter case and extra spaces."""
    text = name if isinstance(name, str) else f"{name:g}"
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def decoded(data: bytes, names: list[str]) -> str:
    """Detect a file's encoding and decode it. The columns' `names` tell code pages apart."""
    encoding = encoding_by_mark(data)
    if encoding == UTF8 and data[:2000].count(0) > len(data[:2000]) / 8:
        encoding = "utf-16-be" if data[:2000:2].count(0) > data[1:2000:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _in_code_page(data, names) if encoding == UTF8 else "\0"
    if "\0" in text:
        raise InputError("it is not a text file, or is damaged. Save it as CSV or .xlsx.")
    return tidied(text)


def _in_code_page(data: bytes, names: list[str]) -> str:
    """Digits are the same in every code page, so the right one is any in which the most names can be found."""

    def found(page: str) -> int:
        top = folded(data[:100_000].decode(page, "replace"))
        return sum(folded(name) in top for name in names)

    return data.decode(max(("cp1252", "utf-8", *_CODE_PAGES), key=found), "replace")


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The non-empty rows of a CSV file."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for record in reader:
            cells: list[Cell] = [cell.strip() for cell in record]
            if any(cells) and not (number == 1 and text[:4].lower() == "sep="):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"row {number} has a cell that does not end. Look there for a stray quote.") from None


def workbook_rows(data: bytes) -> dict[str, list[Row]]:
    """The non-empty rows of a workbook, by sheet."""
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("reading .xlsx needs openpyxl", "xlsx") from None

    def sheets(*, computed: bool) -> dict[str, list[list[object]]]:
        found = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed).worksheets:
            # The size that a sheet declares can be too small, which would hide rows.
            sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
            found[sheet.title] = [list(map(_saved_value, row)) for row in sheet.iter_rows()]
        return found

    try:
        with warnings.catch_warnings(action="ignore"):
            values, formulas = sheets(computed=True), sheets(computed=False)
    except Exception as error:  # openpyxl has no one error for a damaged file.
        raise InputError(f"it is not a readable .xlsx workbook ({shorten(str(error))}). Save it as CSV.") from None
    return {
        name: [
            Row(number, cells)
            for number, pair in enumerate(zip(rows, formulas[name], strict=True), 1)
            if (cells := list(map(as_cell, *pair))).count("") < len(cells)
        ]
        for name, rows in values.items()
    }


def _saved_value(cell: Any) -> object:
    """openpyxl reads a formula's saved "" as None, and only the cell's type tells it from no result at all."""
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def as_cell(value: object, formula: object = None) -> Cell:
    if value is None:
        # A formula that was never computed must not pass for an empty cell.
        return "" if formula is None else str(formula)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{min(seconds, 59.999999):09.6f}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()
