"""How results are displayed: as text tables, as HTML in a notebook, and as JSON."""

import abc
import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from jaxlr.errors import InputError, printable

if TYPE_CHECKING:
    import pandas  # pyright: ignore[reportMissingImports]

FORMAT = 1
"""The version of the JSON format."""

_STYLES = {"<": "text-align:left;white-space:pre", ">": "text-align:right;white-space:pre"}


class Table(NamedTuple):
    """A table of text. Cells may hold users' text, so they are escaped when it is rendered."""

    rows: Sequence[Sequence[str]]
    """The first row holds the headings."""
    sides: str
    """The alignment of each column: < for left, > for right."""
    title: str = ""

    def text(self) -> str:
        rows = [list(map(printable, row)) for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, self.sides, widths)).rstrip() for row in rows]
        return "\n".join([printable(self.title)] * bool(self.title) + lines)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            parts = (_element(tag, printable(x), _STYLES[side]) for x, side in zip(cells, self.sides, strict=True))
            return f"<tr>{''.join(parts)}</tr>"

        title = _element("caption", printable(self.title), "text-align:left;caption-side:top") * bool(self.title)
        body = "\n".join(row(cells, "td") for cells in self.rows[1:])
        return f"<table>{title}<thead>{row(self.rows[0], 'th')}</thead><tbody>\n{body}\n</tbody></table>"


class Shown(abc.ABC):
    """The base of results, which print as the same tables in a terminal and in a notebook."""

    @abc.abstractmethod
    def _blocks(self) -> Sequence[Table | str]:
        """The tables and paragraphs to show. Users' text in a paragraph must already be `printable`."""

    def _refusals(self) -> list[str]:
        return []

    def _records(self) -> Sequence[Mapping[str, object]]:
        """The rows of `to_pandas`. A report with no `to_records` gives the text of its first table."""
        if to_records := getattr(self, "to_records", None):
            return to_records()
        headings, *rows = next(block.rows for block in self._blocks() if isinstance(block, Table))
        return [dict(zip(headings, row, strict=True)) for row in rows]

    def to_pandas(self) -> "pandas.DataFrame":
        """The result as a data frame, with a row for each estimate. It needs pandas, which jaxlr does not install."""
        try:
            import pandas  # pyright: ignore[reportMissingImports]
        except ImportError:
            raise InputError("to_pandas needs pandas. Install it with pip, or use to_dict.") from None
        return pandas.DataFrame(self._records())

    def __repr__(self) -> str:
        return "\n\n".join(x if isinstance(x, str) else x.text() for x in self._blocks())

    def _repr_html_(self) -> str:
        # A notebook has no standard error, where a command would print the warnings and refusals.
        cautions = [f"warning: {x}" for x in getattr(self, "warnings", ())]
        cautions += [f"refused: {x}" for x in self._refusals()]
        blocks = [*self._blocks(), *map(printable, cautions)]
        parts = (_element("p", x, "white-space:pre-line") if isinstance(x, str) else x.html() for x in blocks)
        # The classes keep MathJax from reading a name with $ in it as a formula.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _element(tag: str, text: str, style: str) -> str:
    return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'


def finite_or_none(x: object) -> object:
    """Replace NaN and infinity, which JSON lacks, by None."""
    return None if isinstance(x, float) and not math.isfinite(x) else x
