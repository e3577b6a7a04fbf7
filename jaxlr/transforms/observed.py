"""Observed paths as the source of a model's draws: the transform, and the rows that it reads."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Sum
from jaxlr.core.model import Model
from jaxlr.core.paths import Observed, ObservedPath, by_element, step_count
from jaxlr.core.problem import Problem
from jaxlr.engine.loop import Recorded
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, unknown
from jaxlr.models.gsmp.step import GSMP
from jaxlr.transforms.base import Rank, Transform
from jaxlr.transforms.observed_jumps import ObservedJumps
from jaxlr.transforms.observed_steps import SEEN, ObservedRow, ObservedSteps


@dataclasses.dataclass(frozen=True)
class Observation(Transform):
    """Replaces a model by one that follows observed paths of this form."""

    rank = Rank.SOURCE
    variables: tuple[str, ...]
    draws: tuple[Any, ...]
    has_events: bool
    counted: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem, observed: Observed) -> "Observation":
        first = observed.paths[0]
        if problem.model.continuous and (first.times is None or first.states is None or first.draws is not None):
            raise InputError("The observed paths of a continuous-time model need states and times, and no draws.")
        if not problem.model.continuous and (first.times is not None or first.events is not None):
            raise InputError(
                "The observed paths of a discrete-time model have a state per step, and no times or events."
            )
        draws = tuple((name, x.shape[1:]) for name, x in (first.draws or {}).items())
        counted = tuple(measure.event for measure in problem.measures.values() if isinstance(measure, Sum))
        return cls(tuple(by_element(first.states, 1)), draws, first.events is not None, counted)

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        blank = ObservedRow(
            False, 0.0, 0, dict.fromkeys(self.variables, 0.0), {name: np.zeros(shape) for name, shape in self.draws}
        )
        return (
            ObservedJumps(model, blank, self.counted, self.has_events)
            if isinstance(model, GSMP)
            else ObservedSteps(model, blank)
        )


@functools.lru_cache(maxsize=32)
def following(problem: Problem, observation: Observation) -> Problem:
    return dataclasses.replace(problem, model=observation(problem.model, problem.horizon))


def as_rows(observed: Observed, event_names: tuple[str, ...]) -> ObservedRow:
    """All rows, by step and then by path. The first is the start."""
    # One more row stands for the stay after the last jump.
    length = max(map(step_count, observed.paths)) + 2

    def padded(x: np.ndarray, before: int = 0, filler: Any = 0) -> np.ndarray:
        return np.pad(x, [(before, length - before - len(x))] + [(0, 0)] * (x.ndim - 1), constant_values=filler)

    def rows(index: int, path: ObservedPath) -> ObservedRow:
        for name in path.events or ():
            if name not in event_names:
                raise InputError(f"Observed path {index}: {unknown('event', name, event_names)}")
        return ObservedRow(
            np.arange(length) <= step_count(path),
            np.zeros(length) if path.times is None else padded(path.times),
            padded(np.array([event_names.index(name) for name in path.events or ()], int), 1, -1),
            jax.tree.map(padded, by_element(path.states, 1)),
            jax.tree.map(lambda x: padded(x, 1), path.draws or {}),
        )

    return jax.tree.map(lambda *x: np.stack(x, axis=-1), *(rows(*pair) for pair in enumerate(observed.paths)))


def as_source(program: Program, rows: ObservedRow) -> Recorded:
    """The rows as recorded draws. The model's own draws are implied by them, so those are left blank."""
    steps, count = rows.exists.shape

    def filled(shapes: dict[str, Any], leading: tuple[int, ...], seen: ObservedRow) -> dict[str, Any]:
        blanks = jax.tree.map(lambda x: np.zeros((*leading, *x.shape, count), x.dtype), shapes)
        return blanks | {SEEN: jax.tree.map(lambda x, like: x.astype(like.dtype), seen, shapes[SEEN])}

    first, later = jax.tree.map(lambda x: x[0], rows), jax.tree.map(lambda x: x[1:], rows)
    return Recorded(
        filled(program.begin.value_shapes, (), first), filled(program.advance.value_shapes, (steps - 1,), later)
    )
