"""How every result shows itself: the same tables and notes, as text and in a notebook."""

import abc
import html
from collections.abc import Sequence
from typing import NamedTuple

from jaxlr.errors import printable

_STYLES = {"<": "text-align:left;white-space:pre", ">": "text-align:right;white-space:pre"}


class Table(NamedTuple):
    """It escapes its cells, which may hold users' text."""

    rows: Sequence[Sequence[str]]
    """The first holds the headings."""
    sides: str
    """For each column, < or >."""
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
    """A result that prints as tables."""

    @abc.abstractmethod
    def _blocks(self) -> Sequence[Table | str]:
        """Tables, and paragraphs in which users' text has been made `printable`."""

    def _refusals(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return "\n\n".join(x if isinstance(x, str) else x.text() for x in self._blocks())

    def _repr_html_(self) -> str:
        # A notebook's table must not be read without what a command sends to standard error.
        cautions = [f"warning: {x}" for x in getattr(self, "warnings", ())] + [
            f"refused: {x}" for x in self._refusals()
        ]
        blocks = [*self._blocks(), *map(printable, cautions)]
        parts = (_element("p", x, "white-space:pre-line") if isinstance(x, str) else x.html() for x in blocks)
        # The classes keep MathJax from reading a name with $ in it as a formula.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _element(tag: str, text: str, style: str) -> str:
    return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'
