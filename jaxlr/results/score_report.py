"""What `check_score` found: a table by parameter, and the shortest failing path step by step."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxlr.core.paths import Paths, by_element
from jaxlr.display import Shown, Table
from jaxlr.errors import printable, shorten
from jaxlr.models.gsmp.step import JUMP

MOST_PARAMETERS_SHOWN = 20
_MOST_SCORE_COLUMNS, _MOST_VARIABLES = 3, 5
_FIRST_STEPS_SHOWN, _LAST_STEPS_SHOWN = 15, 5


class ParameterCheck(NamedTuple):
    """The outcome for one number of θ."""

    gap: float
    """The largest of |yours - autodiff| / (1 + |autodiff|)."""
    failed: int
    checked: int
    """These two count paths."""
    hint: str | None
    """The mistake that would explain the gap, if a usual one does."""


class FailingPath(NamedTuple):
    """One path on which the scores differ."""

    number: int
    path: Paths
    event_names: tuple[str, ...] | None
    """None in discrete time."""
    terms: dict[str, np.ndarray]
    """By failing parameter, the terms of autodiff's score: of the start, of each step, and of the end."""
    yours: dict[str, float]


class ScoreReport(Shown, float):
    """The largest gap between two scores. It is a float, which prints as a report."""

    def __new__(cls, gap: float, *_: object, **__: object) -> Self:
        return super().__new__(cls, gap)

    def __init__(
        self,
        gap: float,
        parameters: Mapping[str, ParameterCheck] | None = None,
        unchecked: Sequence[str] = (),
        shortest: FailingPath | None = None,
        *,
        needed_rounding: bool = False,
    ) -> None:
        self.parameters, self.unchecked = dict(parameters or {}), list(unchecked)
        self._shortest, self._needed_rounding = shortest, needed_rounding

    def __format__(self, specification: str) -> str:
        return format(float(self), specification)

    def _blocks(self) -> list[Table | str]:
        ranked = sorted(self.parameters.items(), key=lambda item: not item[1].failed)
        shown, others = ranked[:MOST_PARAMETERS_SHOWN], [own for _, own in ranked[MOST_PARAMETERS_SHOWN:]]
        rows = [("parameter", "largest gap", "paths that fail")]
        rows += [(name, f"{own.gap:.2g}", f"{own.failed:,} of {own.checked:,}") for name, own in shown]
        lines = []
        if others:
            lines.append(f"Of {len(others):,} more parameters, {sum(own.failed > 0 for own in others):,} fail.")
        for hint in dict.fromkeys(own.hint for _, own in shown if own.hint):
            lines.append(f"{shorten(', '.join(name for name, own in shown if own.hint == hint))}: {hint}")
        if self.unchecked:
            lines.append(f"Not checked, as your score leaves them out: {shorten(', '.join(self.unchecked), 200)}")
        if self._needed_rounding:
            lines.append("θ, the paths or the score are in float32, so its rounding was allowed beyond the tolerance.")
        blocks = [Table(rows, "<>>"), "\n".join(map(printable, lines)), self._shortest and _by_step(self._shortest)]
        return [block for block in blocks if block]


def _by_step(failing: FailingPath) -> Table:
    steps, names = len(failing.path.mask), list(failing.terms)[:_MOST_SCORE_COLUMNS]
    terms = np.transpose([failing.terms[name] for name in names])
    columns = _columns(failing)

    def row(label: str, scores: np.ndarray, step: int | None = None) -> list[str]:
        cells = ["" if step is None else _cell(column[step]) for column in columns.values()]
        return [label, *cells, *map(_cell, scores)]

    rows = [row(str(step or "start"), terms[step], step) for step in range(steps + 1)]
    if steps > _FIRST_STEPS_SHOWN + _LAST_STEPS_SHOWN + 1:
        skipped = slice(_FIRST_STEPS_SHOWN + 1, steps + 1 - _LAST_STEPS_SHOWN)
        rows[skipped] = [row(f"{skipped.start} to {skipped.stop - 1}", terms[skipped].sum(axis=0))]
    if terms[-1].any():
        rows.append(row("censoring", terms[-1]))
    autodiff, yours = terms.sum(axis=0), np.array([failing.yours[name] for name in names])
    rows += [row("autodiff", autodiff), row("yours", yours), row("difference", yours - autodiff)]
    headings = ["step", *columns, *(f"score in {name}" for name in names)]
    title = f"The shortest failing path is path {failing.number}. Each step has its term of autodiff's score."
    return Table([headings, *rows], "<" + ">" * (len(headings) - 1), title)


def _columns(failing: FailingPath) -> dict[str, list[float | str | None]]:
    """The time, the event, and the first few variables and draws, at the start and after each step."""
    path, columns = failing.path, {}
    if failing.event_names is not None:
        events = [failing.event_names[event] if event >= 0 else "(none)" for event in path.events]
        columns = {"t": list(path.times), "event": [None, *events]}
    states = by_element(path.states, 1)
    changing = {name: list(x) for name, x in states.items() if np.ptp(x.astype(float)) or len(states) == 1}

    def users(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        # The time and the event already show the jump. Names in parentheses are jaxlr's own.
        return {name: x for name, x in draws.items() if not (name.startswith("(") or (name == JUMP and columns))}

    first, later = by_element(users(path.initial_draws)), by_element(users(path.draws), 1)
    draws = {f"draw {name}": [first.get(name), *later.get(name, [None] * len(path.mask))] for name in (*later, *first)}
    made = {name: x for name, x in draws.items() if any(x) or not columns}
    for group in (changing, made):
        columns |= {f"state.{x}" if x in columns else x: group[x] for x in itertools.islice(group, _MOST_VARIABLES)}
    return columns


def _cell(value: float | str | None) -> str:
    return "" if value is None else value if isinstance(value, str) else f"{float(value) + 0.0:.6g}"
