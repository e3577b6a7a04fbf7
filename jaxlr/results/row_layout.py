"""Where each quantity lies once `Rows` are flattened into one array, which is how they are merged and stored."""

import functools
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.parameters import Entry, names_of
from jaxlr.engine.program import Program
from jaxlr.estimators.rows import Rows
from jaxlr.results.delta_method import Delta
from jaxlr.results.moments import Moments

Term = tuple[Entry, ...]
"""The one or two entries of θ that a derivative is in."""


def flattened_rows(rows: Rows) -> Array:
    """One array, by quantity and then by path. On a time grid, each time's quantities follow the last one's."""
    *times, _, paths = rows.values.shape
    parts = rows.values, rows.derivatives, rows.scores, *(x for _, x in sorted(rows.extras.items()))
    blocks = [x.reshape(*times, math.prod(x.shape[len(times) : -1]), paths) for x in parts]
    return jnp.concatenate(blocks, axis=-2).reshape(-1, paths)


class RowLayout:
    """The derivatives are the first in each active entry, and then the second in each pair."""

    def __init__(self, program: Program, active: Sequence[int], order: int = 1, like: Rows | None = None) -> None:
        self.program, self.measures, self.delta = program, len(program.problem.measures), Delta(program, active)
        self.entries = [(leaf, j) for leaf in active for j in range(program.size([leaf]))]
        self.pairs = np.transpose(np.triu_indices(len(self.entries) * (order == 2)))
        self.terms = [(x,) for x in self.entries] + [(self.entries[i], self.entries[j]) for i, j in self.pairs]
        self._columns: dict[Term, int] = {term: column for column, term in enumerate(self.terms)}
        self.copies, self.times = (like.derivatives.shape[-3], math.prod(like.values.shape[:-2])) if like else (1, 1)
        self.extras = {name: x.shape[-2] for name, x in sorted(like.extras.items())} if like else {}
        self._sizes = (
            self.measures,
            self.measures * self.copies * len(self.terms),
            len(self.entries),
            *self.extras.values(),
        )

    def column(self, term: Term) -> int:
        return self._columns[tuple(sorted(term))]

    def rows(self, array: Any) -> Rows:
        """The parts of an array whose first axis counts quantities. On a time grid, those of the last time."""
        ends = len(array) - sum(self._sizes) + np.cumsum([0, *self._sizes])
        values, derivatives, scores, *extras = (array[start:end] for start, end in itertools.pairwise(ends))
        derivatives = derivatives.reshape(self.measures, self.copies, len(self.terms), *array.shape[1:])
        return Rows(values, derivatives, scores, dict(zip(self.extras, extras, strict=True)))

    @functools.cached_property
    def names(self) -> list[str]:
        """A name for each quantity, by which another version of jaxlr can find it in a checkpoint."""
        layout, measures = self.program.layout, list(self.program.problem.measures)
        terms = [names_of(layout, term) for term in self.terms]
        names = [("value", measure) for measure in measures]
        names += [
            (kind, m, *term) for m in measures for kind in ("derivative", "check")[: self.copies] for term in terms
        ]
        names += [("score", *term) for term in terms[: len(self.entries)]]
        names += [(name, k) for name, size in self.extras.items() for k in range(size)]
        return [json.dumps([time, *name]) for time in range(self.times) for name in names]

    @property
    def is_check(self) -> np.ndarray:
        """For each quantity, whether it is a check, whose mean is 0 if all is well."""
        return np.array([json.loads(name)[1] in ("check", "settling") for name in self.names])

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """For each derivative, the quantities whose joint moments the derived measures need."""
        used, columns = np.array(self.delta.used, int), np.arange(len(self.terms))
        blocks = [np.append(columns[: len(self.entries)], side) for side in self.pairs.T if len(side)] + [columns]
        derivatives = [self.measures + used * self.copies * len(columns) + block[:, None] for block in blocks]
        groups = np.hstack([np.broadcast_to(used, derivatives[0].shape), *derivatives] if self.terms else [[used]] * 2)
        return np.concatenate([groups + sum(self._sizes) * time for time in range(self.times)])

    def by_time(self, moments: Moments) -> Iterator[Moments]:
        names = ("mean", "squares", "low", "high", "batches", "peaks", "products")
        for parts in zip(*(np.split(getattr(moments, name), self.times) for name in names), strict=True):
            yield moments._replace(groups=moments.groups[: len(parts[-1])], **dict(zip(names, parts, strict=True)))
