"""Observed paths as the source of a model's draws: the transform, and the rows that it reads."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Sum
from jaxlr.core.model import Model
from jaxlr.core.paths import CensoredPath, Observed, ObservedPath, by_element, last_time, step_count
from jaxlr.core.problem import Problem
from jaxlr.engine.loop import Recorded
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, RefusedError, unknown
from jaxlr.models.gsmp.step import GSMP
from jaxlr.transforms.base import Rank, Transform
from jaxlr.transforms.observed_jumps import ObservedJumps
from jaxlr.transforms.observed_steps import SEEN, ObservedRow, ObservedSteps
from jaxlr.typing import Real, Theta


@dataclasses.dataclass(frozen=True)
class Observation(Transform):
    """Replaces a model by one that follows observed paths of this form."""

    rank = Rank.SOURCE
    variables: tuple[str, ...]
    draws: tuple[Any, ...]
    has_events: bool
    counted: tuple[str, ...]
    has_ends: bool

    @classmethod
    def of(cls, problem: Problem, observed: Observed) -> "Observation":
        first, ends = observed.paths[0], observed.ends
        if observed.panel:
            raise RefusedError(
                "Panel data do not show what happened between visits, so measures cannot be taken on them. "
                "Use jaxlr.fit(problem, observed, start=theta), and then run at the fitted θ without observed."
            )
        if problem.model.continuous and (first.times is None or first.states is None or first.draws is not None):
            raise InputError("The observed paths of a continuous-time model need states and times, and no draws.")
        if not problem.model.continuous and (first.times is not None or first.events is not None):
            raise InputError(
                "The observed paths of a discrete-time model have a state per step, and no times or events. "
                "If only some steps were seen, give Observed panel=True."
            )
        if not problem.model.continuous and ends is not None and ((ends < 1) | (ends != np.floor(ends))).any():
            raise InputError("In discrete time, ends count steps, so each must be whole and at least 1.")
        draws = tuple((name, x.shape[1:]) for name, x in (first.draws or {}).items())
        counted = tuple(measure.event for measure in problem.measures.values() if isinstance(measure, Sum))
        return cls(tuple(by_element(first.states, 1)), draws, first.events is not None, counted, ends is not None)

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        draws = {name: np.zeros(shape) for name, shape in self.draws}
        blank = ObservedRow(False, 0.0, 0, dict.fromkeys(self.variables, 0.0), draws, 0.0 if self.has_ends else None)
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

    def rows(index: int, path: ObservedPath | CensoredPath) -> ObservedRow:
        for name in path.events or ():
            if name not in event_names:
                raise InputError(f"Observed path {index}: {unknown('event', name, event_names)}")
        return ObservedRow(
            np.arange(length) <= step_count(path),
            np.zeros(length) if path.times is None else padded(path.times),
            padded(np.array([event_names.index(name) for name in path.events or ()], int), 1, -1),
            jax.tree.map(padded, by_element(path.states, 1)),
            jax.tree.map(lambda x: padded(x, 1), path.draws or {}),
            None if observed.ends is None else np.full(length, observed.ends[index]),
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


def horizon_time(problem: Problem, theta: Theta) -> Real:
    """The time at which the horizon ends a path at the latest."""
    time, steps = problem.horizon.limits(problem.with_constants(theta))
    return time if problem.model.continuous or isinstance(time, Tracer) else np.minimum(time, steps)


def early_stops(problem: Problem, theta: Theta, observed: Observed) -> list[str]:
    """The warning for paths whose last row looks like the end of the watching, which it does not mean."""
    first, model = observed.paths[0], problem.model
    is_explained = observed.panel or observed.ends is not None or first.events is not None or model.repeats_are_events
    if is_explained or not model.continuous or isinstance(time := horizon_time(problem, theta), Tracer):
        return []

    def stops_early(path: ObservedPath | CensoredPath) -> bool:
        # Rows that repeat the time as well only pad the path.
        before = np.searchsorted(path.times, path.times[-1]) - 1
        repeats = before >= 0 and all((x[before:] == x[-1]).all() for x in jax.tree.leaves(path.states))
        return repeats and last_time(path) < float(time) * (1 - 1e-6) < np.inf

    count = sum(map(stops_early, observed.paths))
    return [
        f"{count} of the {len(observed)} observed paths stop early on a row that repeats the state, but count as "
        f"watched until the horizon, {float(time):g}. Give Observed each path's end in ends, or panel=True if the "
        "rows are visits."
    ] * bool(count)


def early_ends(problem: Problem, theta: Theta, observed: Observed) -> list[str]:
    """The warning that measures stop at the paths' ends. One that is read at a later time is refused."""
    if observed.ends is None:
        return []
    first = observed.ends.min()
    for label, last in problem.last_times.items():
        if last > first:
            raise InputError(
                f"{label}: nothing can be read at {last:.12g}, as observed path {observed.ends.argmin()} ends at "
                f"{first:.12g}. Read it earlier, or fit the model to the paths and run it at the fitted θ."
            )
    count = int((observed.ends < horizon_time(problem, theta)).sum())
    return [
        f"{count} of the {len(observed)} observed paths have an end before the horizon, and their measures stop there. "
        "So the results are means over these ends, which for IPA must not depend on the paths. For results at the "
        "horizon, fit the model to the paths and run it at the fitted θ."
    ] * bool(count)
