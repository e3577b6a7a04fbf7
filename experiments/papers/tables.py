"""What a part of the command gives, and its text."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from experiments.papers.findings import MOST_STANDARD_ERRORS, Finding

DOUBTS = {
    "too far": f"! too far: over {MOST_STANDARD_ERRORS} standard errors from the exact value, rounding allowed for",
    "too narrow": "! too narrow: under half of what the paper's number of paths gives",
    "misses": "* misses: the interval does not hold the exact value, which chance or rounding explains",
}


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    findings: Sequence[Finding] = ()
    notes: Sequence[str] = ()
    """Lines to print below the findings."""
    other_failures: Sequence[str] = ()

    @property
    def failures(self) -> list[str]:
        return [*(x.failure for x in self.findings if x.failure), *self.other_failures]

    def __str__(self) -> str:
        doubts = {x.printed_doubt for x in self.findings}
        key = ["! misprint: it is not the exact value, rounded"] * any(x.exact_is_misprinted for x in self.findings)
        key += [words for doubt, words in DOUBTS.items() if doubt in doubts]
        blocks = [self.title, "=" * len(self.title)], _table(self.findings), key, self.notes
        return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def markdown(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table, whose first row is its head. Columns with only a head are left out."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    padded = [[x.ljust(n) for x in (head, "-" * n, *body)] for (head, *body), n in zip(columns, widths, strict=True)]
    return [f"| {' | '.join(row)} |" for row in zip(*padded, strict=True)]


def figures(x: float | None) -> str:
    """About three significant figures, with no exponent for a large number."""
    return "" if x is None else f"{x:,.0f}" if x >= 100 else f"{x:#.3g}"


def _ours(x: Finding) -> str:
    places = max(0, 1 - math.floor(math.log10(x.half_width))) if x.half_width > 0 else 6
    return f"{x.estimate: .{places}f} ± {x.half_width:.{places}f}"


def _printed(x: Finding) -> str:
    if x.printed is None:
        return ""
    mark = DOUBTS[x.printed_doubt].partition(":")[0] if x.printed_doubt else ""
    return f"{_signed(x.printed.estimate)} ± {x.printed.half_width} {mark}".rstrip()


def _signed(number: str) -> str:
    return number if number.startswith("-") else f" {number}"


_COLUMNS: dict[str, Callable[[Finding], str]] = {
    "": lambda x: x.row,
    "estimator": lambda x: x.estimator,
    "ours, 95%": _ours,
    "printed": _printed,
    "exact": lambda x: f"{x.exact: .6f}",
    "printed exact": lambda x: (
        _signed(x.printed_exact) + " ! misprint" * x.exact_is_misprinted if x.printed_exact else ""
    ),
    "error/s.e.": lambda x: f"{x.z:+.1f}" + " FAILED" * bool(x.failure),
    "variance": lambda x: figures(x.variance),
    "exact variance": lambda x: figures(x.exact_variance),
}


def _table(findings: Sequence[Finding]) -> list[str]:
    return markdown([list(_COLUMNS), *([cell(x) for cell in _COLUMNS.values()] for x in findings)])
