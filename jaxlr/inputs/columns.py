"""Find a data file's header, and extract the columns that the user named."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

from jaxlr.errors import InputError, shorten, unknown
from jaxlr.inputs import sheets
from jaxlr.inputs.files import read_bytes
from jaxlr.inputs.sheets import Cell, Row, folded

_MOST_BYTES = 200_000_000
# The comma is last, so that the decimal commas of a lone column do not split it.
_DELIMITERS = "\t;|,"
_TOP_ROWS = 200
_LIKE_A_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d\s.,:'+\-eETZ/]*")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|somme|gesamt|mean|average|avg|median):?")


class Column(NamedTuple):
    name: str
    rows: list[int]
    cells: list[Cell]
    delimiter: str

    def error(self, indices: list[int], cause: str) -> InputError:
        """An error that quotes the first of these cells, and lists the rows of the others."""
        cell = self.cells[indices[0]]
        shown = "the cell" if cell == "" else repr(shorten(str(cell), 40))
        others = see_also("row", [self.rows[index] for index in indices[1:]])
        return InputError(f"row {self.rows[indices[0]]}, column {shorten(self.name)!r}: {shown} {cause}{others}")


def see_also(noun: str, places: list[int]) -> str:
    """A sentence that lists where else a fault occurs."""
    if not places:
        return ""
    more = f" and {len(places) - 5:,} more" * (len(places) > 5)
    return f" See also {noun}{'s' * (len(places) > 1)} {', '.join(map(str, places[:5]))}{more}."


def read_columns(path: Path, names: list[str], sheet: str | None = None) -> tuple[list[Column], list[str]]:
    """Read the named columns, or the file's only column if `names` is empty. Also returns warnings."""
    data, wanted = read_bytes(path, _MOST_BYTES, "data", "Save only the columns to fit."), names[0] if names else None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an .xls workbook, or has a password. Save it as .xlsx or CSV, with none.")
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = _chosen_sheet(sheets.workbook_rows(data), wanted, sheet), ""
    elif sheet is not None:
        raise InputError("it is not a workbook, so it has no sheets. Leave sheet out.")
    else:
        text = sheets.decoded(data, names)
        delimiter = _delimiter(text, wanted)
        rows = list(sheets.text_rows(text, delimiter))
    header, body = _header_and_body(rows, wanted)
    positions = [_position(header, name) for name in names] or [_only_position(header, body)]
    if delimiter:
        _check_widths(header, body, delimiter)
    _check_no_summary(body)

    def cell(row: Row, position: int) -> Cell:
        return row.cells[position] if position < len(row.cells) else ""

    # Columns side by side need not have one length.
    length = len(body)
    while length and all(cell(body[length - 1], position) == "" for position in positions):
        length -= 1
    if not length:
        raise InputError("there are no values under the header. Put one in each row.")
    used, numbers = body[:length], [row.number for row in body]
    columns = [
        Column(str(header[at] or "values"), numbers[:length], [cell(row, at) for row in used], delimiter)
        for at in positions
    ]
    warnings = []
    if length < len(body):
        warnings.append(f"The column ends at row {numbers[length - 1]}, while the table goes on to row {numbers[-1]}.")
    # Beside other columns, a missing value shows as an empty cell. Alone, it looks like an empty row.
    if len(header) == 1 and (skipped := [a + 1 for a, b in itertools.pairwise(numbers) if b > a + 1]):
        warnings.append(f"Row {skipped[0]} is empty, and was skipped.{see_also('row', skipped[1:])}")
    return columns, warnings


def _named_header(rows: list[Row], name: str | None) -> int | None:
    """The index of the header row that holds `name`, passing over a title row that also holds it."""
    wanted = folded(name or "")
    holds = [bool(wanted) and wanted in map(folded, row.cells) for row in rows[:_TOP_ROWS]]
    if True not in holds:
        return None
    first = holds.index(True)
    above = rows[first - 1].cells if first else []
    if above and len(above) == len(rows[first].cells) > 1 and all(map(_is_like_a_number, above)):
        raise InputError(f"row {rows[first - 1].number} holds numbers, but is above the header. Move or delete it.")
    return first + 1 if holds[first + 1 : first + 2] == [True] else first


def _is_like_a_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_LIKE_A_NUMBER.fullmatch(cell))


def _header_and_body(rows: list[Row], name: str | None) -> tuple[list[Cell], list[Row]]:
    """Split the rows at the header: the row that holds `name`, or else the row before the first number."""
    if not rows:
        raise InputError("it is empty. It needs a header, and a value in each row below.")
    at = _named_header(rows, name)
    if at is None:
        at = next((i for i, row in enumerate(rows[:_TOP_ROWS]) if any(map(_is_like_a_number, row.cells))), 1) - 1
    return ([""] * len(rows[0].cells) if at < 0 else rows[at].cells), rows[at + 1 :]


def _delimiter(text: str, name: str | None) -> str:
    """Choose the delimiter with which `name` is found in the header, and then the one with the most columns."""

    def merit(delimiter: str) -> tuple[bool, int]:
        top = list(itertools.islice(sheets.text_rows(text[:100_000], delimiter), _TOP_ROWS))
        return _named_header(top, name) is not None, len(_header_and_body(top, name)[0]) if top else 0

    return max(_DELIMITERS, key=merit)


def _chosen_sheet(book: dict[str, list[Row]], name: str | None, sheet: str | None) -> list[Row]:
    if sheet is not None:
        for title, rows in book.items():
            if folded(title) == folded(sheet):
                return rows
        raise InputError(unknown("sheet", sheet, book))
    filled = [title for title, rows in book.items() if rows]
    titles = [title for title in filled if _named_header(book[title], name) is not None] or filled
    if len(titles) > 1:
        raise InputError(f"the data could be in any of the sheets {shorten(', '.join(titles))}. Name one with sheet.")
    return book[titles[0]] if titles else []


def _position(header: list[Cell], name: str) -> int:
    alike = [at for at, cell in enumerate(header) if folded(cell) == folded(name) != ""]
    found = [at for at in alike if header[at] == name] or alike
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {shorten(name)!r}. Rename all but one.")
    if not found and not any(header):
        raise InputError(f"no header names the column {shorten(name)!r}. Add one above the numbers.")
    if not found:
        raise InputError(unknown("column", name, filter(None, header)))
    return found[0]


def _only_position(header: list[Cell], body: list[Row]) -> int:
    filled = {at for cells in (header, *(row.cells for row in body)) for at, cell in enumerate(cells) if cell != ""}
    if len(filled) == 1:
        return filled.pop()
    if not any(header):
        raise InputError("it seems to have several columns, but no header. Add one above the numbers.")
    names = shorten(", ".join(str(cell) for cell in header if cell), 200)
    raise InputError(f"it has several columns: {names}. Name one with column.")


def _check_widths(header: list[Cell], body: list[Row], delimiter: str) -> None:
    ragged = delimiter == "," and len({len(row.cells) for row in body}) > 1
    for row in body:
        # A decimal comma shifts the cells after it, and may push only an empty one past the header.
        shifted = ragged and len(row.cells) > len(header) and re.search(r"\d,\d+,", ",".join(map(str, row.cells)))
        if shifted or any(row.cells[len(header) :]):
            remedy = "Put quotes round a cell that holds the separator, such as a number with a decimal comma."
            raise InputError(f"row {row.number} has {len(row.cells)} cells, but the header has {len(header)}. {remedy}")
        for cell in map(str, row.cells):
            if "\n" in cell and cell.partition("\n")[2].count(delimiter) >= len(header) - 1:
                raise InputError(f"row {row.number} opens a quote that takes in the rows below. Close or remove it.")


def _check_no_summary(body: list[Row]) -> None:
    """Refuse a total or a mean in the last rows. Such a word marks a summary only if no earlier row has it."""
    ordinary = {folded(cell) for row in body[:-5][:_TOP_ROWS] for cell in row.cells}
    for row in body[-5:]:
        for cell in row.cells:
            if _SUMMARY.fullmatch(folded(cell)) and folded(cell) not in ordinary:
                raise InputError(f"row {row.number} is a summary ({shorten(str(cell))!r}), not data. Delete it.")
