"""The result of `sweep`: estimates at each point of a grid in one or several parameters."""

import dataclasses
from typing import Any, TypeVar

from jaxlr.display import FORMAT, Shown, Table
from jaxlr.errors import printable, shorten
from jaxlr.results.estimates import refusals, rounded
from jaxlr.results.result import Result, estimates_of, warnings_of

_One = TypeVar("_One", str, float)
Point = float | tuple[float, ...]
"""The value of one parameter, or those of several."""


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(Shown):
    """What `sweep` returns: for each of `values`, a result, and the value that its paths were sampled at.

    Over several parameters, `parameter` is a tuple of their names, and each value is a tuple too. The last parameter
    changes fastest, so an array by value can be reshaped to the grid.
    """

    parameter: str | tuple[str, ...]
    values: list[Point]
    results: list[Result]
    sampled_at: list[Point]

    @property
    def warnings(self) -> list[str]:
        places = warnings_of((_text(at), x.warnings) for at, x in zip(self.values, self.results, strict=True))
        return [
            f"at {printable(_text(self.parameter))} = {shorten(', '.join(at))}: {warning}"
            for warning, at in places.items()
        ]

    @property
    def refusals(self) -> list[str]:
        return refusals(e for result in self.results for e in estimates_of(result))

    def to_records(self) -> list[dict[str, Any]]:
        """A row for each value and estimate. Several parameters have a column each, as in "at.rate"."""

        def columns(key: str, at: Point) -> dict[str, float]:
            if isinstance(at, tuple):
                return {f"{key}.{name}": x for name, x in zip(self.parameter, at, strict=True)}
            return {key: at}

        return [
            columns("at", at) | columns("sampled_at", origin) | row
            for at, origin, result in zip(self.values, self.sampled_at, self.results, strict=True)
            for row in result.to_records()
        ]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr sweep --json` prints."""
        points = zip(self.values, self.sampled_at, self.results, strict=True)
        points = [{"at": _listed(at), "sampled_at": _listed(origin)} | x.to_dict() for at, origin, x in points]
        return {"format": FORMAT, "parameter": _listed(self.parameter), "points": points, "warnings": self.warnings}

    def _blocks(self) -> list[Table | str]:
        names, tables = as_tuple(self.parameter), []
        for measure in (e.measure for e in estimates_of(self.results[0]) if e.parameter is None):
            lines = [[e for e in estimates_of(x) if e.measure == measure and not e.second] for x in self.results]
            titles = [f"d/d {e.parameter}" if e.parameter else measure for e in lines[0]]
            rows = [(*names, *(x for title in titles for x in (title, "95% interval")), "sampled at")]
            for at, origin, line in zip(self.values, self.sampled_at, lines, strict=True):
                cells = list(map(_text, as_tuple(at)))
                for e in line:
                    cells += ["refused", ""] if e.refused else [(x := rounded(e))[0], f"[{x[2]}, {x[3]}]"]
                rows.append((*cells, _text(origin)))
            tables.append(Table(rows, f"{'>' * len(names)}{'><' * len(titles)}>"))
        runs = len(set(self.sampled_at))
        footer = f"{len(self.values)} values from {runs} set{'s' * (runs > 1)} of {self.results[0].paths:,} paths"
        return [*tables, footer if self.results[0].paths else "exact"]

    def _refusals(self) -> list[str]:
        return self.refusals


def as_tuple(given: _One | tuple[_One, ...]) -> tuple[_One, ...]:
    return given if isinstance(given, tuple) else (given,)


def _listed(given: object) -> object:
    return list(given) if isinstance(given, tuple) else given


def _text(given: Point | str | tuple[str, ...]) -> str:
    if isinstance(given, tuple):
        return f"({', '.join(map(_text, given))})"
    return given if isinstance(given, str) else f"{given:.6g}"
