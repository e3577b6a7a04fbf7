"""How long a system remembers, how long it takes to settle, and whether it is periodic, from a pilot.

The pilot cuts 128 runs into 256 segments, and records each measure's reward and each state variable. A measure alone
would not do, as its noise can hide a slow state. The mean over runs shows drift and periods, and what is left of
each run shows the memory.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.model import Model
from jaxlr.core.stages import PathState
from jaxlr.engine.faults import diagnose
from jaxlr.engine.loop import BLOCK, Carry, Monitor, ValueOnly, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.engine.waiting import interruptibly
from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.planning.task import ENDLESS, Task
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.time_series import (
    SEGMENTS,
    Scales,
    excess_of,
    is_converging,
    scales_of,
    slowest_combination,
)
from jaxlr.estimators.sampling.variables import Variables, watched
from jaxlr.schemes.regenerative import Segments
from jaxlr.tracing.cpu.lanes import vmap_paths

_LANES = 128
USUAL_MOST_STEPS, _MOST_STEPS = 1 << 18, 1 << 22
_GROWTH = 4
# The mean length of a step often divides a period, which would then not show.
_IRRATIONAL = math.sqrt(0.8)


class Mixing(NamedTuple):
    scales: Scales
    """In the unit of the horizon."""
    step_time: float
    """The length of a step in that unit."""
    is_periodic: bool
    settled: np.ndarray
    """Which of the watched variables matter, and were seen to settle."""
    doubts: list[str]


class Series(NamedTuple):
    """By segment, then by measure or variable if there are several, and then by run."""

    steps: Any
    elapsed: Any
    earned: Any
    variables: Any
    changed: Any
    """Whether any step changed each variable."""


class _Recorder(Monitor):
    """The monitor that waits for all runs to end a segment, records them, and sends them on."""

    def __init__(self, model: Model) -> None:
        self._watched = vmap_paths(functools.partial(watched, model))

    def _row(self, cursor: PathState) -> list[Array]:
        return [cursor.steps.astype(float), cursor.time.astype(float), jnp.stack(cursor.earned), self._now(cursor)]

    def _now(self, cursor: PathState) -> Array:
        return self._watched(cursor.state)

    def start(self, at: Carry) -> tuple[PathState, Any]:
        rows = [jnp.zeros((SEGMENTS + 2, *x.shape)).at[0].set(x) for x in self._row(at.cursor)]
        return at.cursor, (rows, jnp.ones((), int), self._now(at.cursor), jnp.zeros(rows[-1].shape[1:], bool))

    def before_step(self, at: Carry, notes: Any) -> Any:
        rows, segment, first, changed = notes
        return rows, segment, first, changed | (self._now(at.cursor) != first)

    def after_block(self, at: Carry, notes: Any, blocks: Array) -> tuple[PathState, Any]:
        (rows, segment, *rest), ended = notes, at.cursor.done.all()
        rows = [row.at[segment].set(x) for row, x in zip(rows, self._row(at.cursor), strict=True)]
        return at.cursor._replace(done=at.cursor.done & ~(ended & (segment < SEGMENTS))), (rows, segment + ended, *rest)


@functools.lru_cache(maxsize=32)
def _compiled(task: Task) -> tuple[Program, Any, Variables]:
    problem = task.analysis.program.problem
    program = Program(dataclasses.replace(problem, model=Segments(problem.model), horizon=ENDLESS), task.layout)

    def record(inputs: list[Array], seed: Array, patience: Array) -> tuple[Any, Array, Array]:
        source, recorder = source_of(seed, jnp.arange(_LANES, dtype=jnp.uint32)), _Recorder(program.problem.model)
        results = run_paths(program, inputs, source, jnp.ones(_LANES, bool), ValueOnly(), patience, recorder, last=True)
        return results.notes, results.failed, results.unfinished.any()

    compiled = jax.jit(record).lower(program.inputs, np.zeros(2, np.uint32), np.float64(1)).compile()
    return program, compiled, Variables(task.analysis.program)


def variables_of(task: Task) -> Variables:
    return _compiled(task)[2]


def pilot_series(task: Task, theta: list[Any], seed: Any, steps: int, time: float = math.inf) -> Series | None:
    """Segments of this many steps or, if there is one, of this time. None if that time holds far more steps."""
    program, record, _ = _compiled(task)
    settings = {"segment_steps": np.float64(steps if time == math.inf else math.inf), "segment_time": np.float64(time)}
    inputs = theta + jax.tree.leaves(settings)
    patience = np.float64(max(_MOST_STEPS, 4 * steps * SEGMENTS))
    (rows, _, _, changed), failed, unfinished = interruptibly(record, inputs, seed, patience)
    if failed.any():
        raise diagnose(program, inputs, seed, int(failed.argmax()), float(patience))
    taken, elapsed, earned = (np.diff(x[: SEGMENTS + 1], axis=0) for x in rows[:3])
    return None if unfinished else Series(taken, elapsed, earned, rows[3][1 : SEGMENTS + 1], changed.any(axis=-1))


def mixing_of(task: Task, theta: list[Any], seed: Any, stopwatch: Stopwatch) -> Mixing:
    """The pilot grows until, in every series, its second half is steady and many times longer than the memory."""
    with stopwatch.compiling():
        program, _, variables = _compiled(task)
    horizon, measures = task.problem.horizon, [name.rpartition(" (")[0] for name in program.problem.measures]
    in_time = task.problem.model.continuous and horizon.time is not None
    length = float(min(horizon.limits(program.theta(theta)))) + (horizon.warmup or 0)
    # Clocks can keep a period in time, which segments of a number of steps would smear.
    by_time = in_time and task.analysis.timing.has_clocks
    # Fine segments come first there, as they show a short period for what it is.
    series, steps = pilot_series(task, theta, seed, BLOCK), 1 if by_time else BLOCK
    assert series is not None
    pace = _IRRATIONAL * _step_time(series) if by_time else math.inf
    known: dict[int, Scales] = {}
    while True:
        if by_time or steps > BLOCK:
            series = pilot_series(task, theta, seed, steps, steps * pace)
        if series is None:
            raise SimulationError(f"The events come ever faster: the system is unstable. {_CHECK}")
        lines = [excess_of(series.earned[:, m], series.elapsed) for m in range(len(measures))]
        lines += [series.variables[:, k] for k in np.flatnonzero(variables.matters)]
        found = list(map(scales_of, lines))
        # Fast changes can hide a slow mode in every single variable. A period needs no second look.
        steady = [x for x, own in zip(lines, found, strict=True) if own and not own.is_periodic]
        lines.append(slowest_combination(np.stack(steady or [np.zeros_like(lines[0])], axis=1)))
        found.append(scales_of(lines[-1]))
        unit = steps * pace if by_time else steps * _step_time(series) if in_time else steps
        for k, scales in enumerate(found):
            # What this pilot is too coarse to resolve keeps the finer scales of the last.
            if scales and not (scales.is_least and k in known):
                new, old = scales.times(unit), known.get(k)
                known[k] = new._replace(spread=old.spread, segment=old.segment) if old and old.is_periodic else new
        # Longer segments alias a period, which then looks like a drift.
        unsettled = [k for k, scales in enumerate(found) if not (scales or (k in known and known[k].is_periodic))]
        is_stuck = variables.is_random & ~_by_name(variables, series.changed)
        taken, step_time = int(series.steps.sum(axis=0).mean()), _step_time(series) if in_time else 1.0
        is_slow = bool(unsettled) and all(is_converging(lines[k]) for k in unsettled)
        most = max(_MOST_STEPS if is_slow else USUAL_MOST_STEPS, length / step_time)
        if not (unsettled or is_stuck.any() or steps < BLOCK) or taken * (1.5 if by_time else 1) >= most:
            break
        steps *= _GROWTH
    if unsettled and unsettled[0] < len(measures):
        raise SimulationError(
            f"{shorten(measures[unsettled[0]])} had not settled after {taken:,} steps: the system is unstable, never "
            f"forgets its start, or mixes very slowly. {_CHECK}"
        )
    is_unsettled = np.zeros_like(is_stuck)
    is_unsettled[variables.matters] = np.isin(np.arange(len(measures), len(lines) - 1), unsettled)
    unsettled_names = variables.named(is_unsettled) or ["a weighted sum of the state variables"] * bool(unsettled)
    doubts = [
        f"In the long run, {shorten(', '.join(names), 200)} {words.format(taken)}"
        for names, words in ((unsettled_names, _UNSETTLED), (variables.named(is_stuck), _STUCK))
        if names
    ]
    kept = [scales for k, scales in known.items() if k not in unsettled]
    scales, is_periodic = Scales(*np.max(kept, axis=0).tolist()), any(x.is_periodic for x in kept)
    if in_time and not (by_time or is_periodic):
        scales = scales._replace(spread=0.0)
    return Mixing(scales, step_time, is_periodic, variables.matters & ~is_unsettled, doubts)


def _by_name(variables: Variables, flags: np.ndarray) -> np.ndarray:
    """Whether any number of the same variable has the flag."""
    return np.isin(variables.names, variables.named(flags))


def _step_time(series: Series) -> float:
    return float(series.elapsed[SEGMENTS // 2 :].sum() / max(1, series.steps[SEGMENTS // 2 :].sum()))


_CHECK = "Check its load. If it is only slow, give a longer warmup."
_UNSETTLED = (
    "had not settled after {:,} steps: the system is unstable, never forgets its start, or mixes very slowly. "
    f"The results may then be far from the long run's. {_CHECK}"
)
_STUCK = (
    "never changed in {:,} steps. If it changes rarely and then stays so for long, the results miss that. "
    "If it cannot change, make it a constant."
)
