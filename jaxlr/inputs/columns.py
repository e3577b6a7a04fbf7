"""Find a data file's header, and the rows of data under it."""

import itertools
import re
from pathlib import Path

import numpy as np

from jaxlr.errors import InputError, shorten, unknown
from jaxlr.inputs import sheets
from jaxlr.inputs.cells import normalized
from jaxlr.inputs.files import read_bytes
from jaxlr.inputs.sheets import Cell, Row, folded
from jaxlr.inputs.table import Column, Table, is_missing, position, see_also, several_columns
from jaxlr.inputs.times import is_unit

_MOST_BYTES = 200_000_000
# The comma is last, so that the decimal commas of a lone column do not split it.
_DELIMITERS = "\t;|,"
_TOP_ROWS = 200
_LIKE_A_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d\s.,:'+\-eETZ/]*")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|somme|gesamt|mean|average|avg|median):?")
_LAST_ROWS = 5


def read_table(path: Path, wanted: str | None, words: list[str], sheet: str | None) -> Table:
    """The table that has the column `wanted`, or just one column. Other `words` in it help to tell its encoding."""
    data = read_bytes(path, _MOST_BYTES, "data", "Save only the columns to fit.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an .xls workbook, or has a password. Save it as .xlsx or CSV, with none.")
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = _chosen_sheet(sheets.workbook_rows(data), wanted, sheet), ""
    elif sheet is not None:
        raise InputError("it is not a workbook, so it has no sheets. Leave sheet out.")
    else:
        text = sheets.decoded(data, [wanted or "", *words])
        delimiter = _delimiter(text, wanted)
        rows = list(sheets.text_rows(text, delimiter))
    header, body = _header_and_body(rows, wanted)
    main = _only_position(header, body) if wanted is None else position(header, wanted)
    if delimiter:
        _check_widths(header, body, delimiter)

    warnings, units, above = [], Row(0, []), rows[: len(rows) - len(body)]
    # With no name to look for, a first value that is not a number passes for the header, and the header for a title.
    if (
        wanted is None
        and len(above) > 1
        and above[-2].number + 1 == above[-1].number
        and not is_unit(_cell(above[-1], main))
    ):
        name = shorten(str(_cell(above[-1], main)))
        warnings.append(f"Row {above[-1].number} ({name!r}) was taken as the header. To be sure of it, set column.")
    if len(body) > 1 and any(header) and _is_row_of_units(body[0], main):
        units, *body = body
        if not any(map(is_unit, units.cells)):
            warnings.append(
                f"Row {units.number} ({shorten(str(_cell(units, main)))!r}) was skipped, as a row of units."
            )
    body = _without_summaries(body, warnings)
    if not body:
        raise InputError("there are no values under the header. Put one in each row.")
    numbers = [row.number for row in body]
    # Beside other columns, a missing value shows as an empty cell. Alone, it looks like an empty row.
    if len(header) == 1 and (skipped := [x for a, b in itertools.pairwise(numbers) for x in range(a + 1, b)]):
        warnings.append(f"Row {skipped[0]} is empty, and was skipped.{see_also('row', skipped[1:])}")

    def column(at: int) -> Column:
        name, cells = str(_cell(Row(0, header), at) or "values"), [_cell(row, at) for row in body]
        return Column(name, np.array(numbers, int), cells, delimiter, True, str(_cell(units, at)))

    return Table(header, column, main, warnings)


def _cell(row: Row, at: int) -> Cell:
    return row.cells[at] if at < len(row.cells) else ""


def _has_digits(row: Row) -> bool:
    return any(re.search(r"\d", str(cell)) for cell in row.cells)


def _is_row_of_units(row: Row, main: int) -> bool:
    return not _has_digits(row) and (not is_missing(_cell(row, main)) or any(map(is_unit, row.cells)))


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
    return not isinstance(cell, str) or bool(_LIKE_A_NUMBER.fullmatch(str(normalized(cell))))


def _header_and_body(rows: list[Row], name: str | None) -> tuple[list[Cell], list[Row]]:
    """Split the rows at the header: the row that holds `name`, or else the row before the first number."""
    if not rows:
        raise InputError("it is empty. It needs a header, and a value in each row below.")
    at = _named_header(rows, name)
    if at is None:
        at = next((i for i, row in enumerate(rows[:_TOP_ROWS]) if any(map(_is_like_a_number, row.cells))), 1) - 1
        while at > 0 and all(map(is_missing, rows[at].cells)):
            at -= 1
        is_under_a_row = at > 0 and len(rows[at - 1].cells) == len(rows[at].cells) > 1 and all(rows[at - 1].cells)
        at -= is_under_a_row and all(is_unit(cell) or is_missing(cell) for cell in rows[at].cells)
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


def _only_position(header: list[Cell], body: list[Row]) -> int:
    filled = {at for cells in (header, *(row.cells for row in body)) for at, cell in enumerate(cells) if cell != ""}
    if len(filled) == 1:
        return filled.pop()
    if not any(header):
        raise InputError("it seems to have several columns, but no header. Add one above the numbers.")
    raise several_columns(header)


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


def _without_summaries(body: list[Row], warnings: list[str]) -> list[Row]:
    """Skip a total or a mean that closes the table. Such a word marks a summary only if no earlier row has it."""
    kept, last = body[:-_LAST_ROWS], body[-_LAST_ROWS:]
    ordinary = {folded(cell) for row in kept[:_TOP_ROWS] for cell in row.cells}
    summaries = []
    for row in last:
        if labels := [x for x in map(folded, row.cells) if _SUMMARY.fullmatch(x) and x not in ordinary]:
            summaries.append(row.number)
            warnings.append(f"Row {row.number} is a summary ({labels[0]!r}), and was skipped.")
        elif summaries and any(map(_is_like_a_number, row.cells)):
            raise InputError(f"row {summaries[0]} seems to be a summary, but data follow it. Delete it, or rename it.")
        elif not summaries:
            kept.append(row)
    return kept
