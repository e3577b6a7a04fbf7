"""What each row of a run's samples means."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlr.core.parameters import Entry
from jaxlr.engine.program import Program
from jaxlr.estimators.planning.delta import Delta

Term = tuple[Entry, ...]
"""The one or two entries that a derivative is in."""


class Rows(NamedTuple):
    """The rows of the samples, or of any statistic of them, by meaning."""

    values: np.ndarray
    derivatives: np.ndarray
    """By measure and then by column."""
    scores: np.ndarray
    extras: np.ndarray


class Columns:
    """The derivatives are the first in each entry; then the second in each pair, or the first's `shifts`."""

    def __init__(self, program: Program, active: Sequence[int], order: int = 1, shifts: bool = False) -> None:
        self.program, self.measures, self.has_shifts = program, len(program.problem.measures), shifts
        self.entries = [(leaf, j) for leaf in active for j in range(math.prod(program.layout.shapes[leaf]))]
        count = len(self.entries)
        self.pairs = np.array(
            list(itertools.combinations_with_replacement(range(count), 2)) if order == 2 else [], int
        ).reshape(-1, 2)
        terms = [(entry,) for entry in self.entries] + [(self.entries[i], self.entries[j]) for i, j in self.pairs]
        self._columns: dict[Term, int] = {term: column for column, term in enumerate(terms)}
        self.width = len(terms) + count * shifts
        self.delta = Delta(program, active)

    def column(self, term: Term) -> int:
        return self._columns[tuple(sorted(term))]

    def rows(self, array: np.ndarray) -> Rows:
        ends = np.cumsum([self.measures, self.measures * self.width, len(self.entries)])
        values, derivatives, scores, extras = np.split(array, ends)
        return Rows(values, derivatives.reshape(self.measures, self.width, *array.shape[1:]), scores, extras)

    @property
    def groups(self) -> np.ndarray:
        """For each column, the rows whose joint moments the derived measures need."""
        used, columns = np.array(self.delta.used, int), np.arange(self.width)
        if not self.width:
            return np.hstack([used, used])[None]
        blocks = [columns]
        if len(self.pairs):
            first = columns[: len(self.entries)]
            blocks = [np.append(first, self.pairs[:, 0]), np.append(first, self.pairs[:, 1]), columns]
        derivatives = [self.measures + used * self.width + block[:, None] for block in blocks]
        return np.hstack([np.broadcast_to(used, derivatives[0].shape), *derivatives])
