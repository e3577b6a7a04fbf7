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

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.core.problem import Problem
from jaxlr.core.stages import PathState
from jaxlr.engine.faults import diagnose
from jaxlr.engine.kernel import Kernel, Tile, interruptibly
from jaxlr.engine.loop import BLOCK, Carry, Monitor, ValueOnly, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.analysis import Analysis
from jaxlr.runner.pilots.time_series import SEGMENTS, Scales, excess_of, is_converging, scales_of, slowest_combination
from jaxlr.schemes.base import time_until
from jaxlr.schemes.long_runs import MOST_PER_ARRAY, state_variables, watched
from jaxlr.schemes.simulation import Simulation
from jaxlr.schemes.steady_state import ENDLESS
from jaxlr.tracing.cpu.lanes import vmap_paths
from jaxlr.tracing.graph import Graph
from jaxlr.transforms.base import Wrapped, Wrapper
from jaxlr.transforms.importance import Importance
from jaxlr.typing import Leaves, PyTree, Real, Theta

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

    steps: np.ndarray
    elapsed: np.ndarray
    earned: np.ndarray
    variables: np.ndarray
    changed: np.ndarray
    """Whether any step changed each variable."""


class _Segments(Wrapper):
    """Runs a model so that it pauses after each segment, of a time or of a number of steps."""

    def __init__(self, inner: Model) -> None:
        super().__init__(inner)
        self.idles = True

    @property
    def settings(self) -> dict[str, PyTree]:
        return self.inner.settings | {"segment_steps": 1.0, "segment_time": 1.0}

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        return Wrapped(self.inner.start(theta, draw), (draw.settings["segment_time"], jnp.zeros(())))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        end, steps = state.own
        step = self.inner.step(theta, state.inner, t, time_until(end, t) if self.continuous else remaining, draw)
        ends = (step.event == ENDED) | (steps + 1 >= draw.settings["segment_steps"])
        own = jnp.where(ends, end + draw.settings["segment_time"], end), jnp.where(ends, 0, steps + 1)
        event = jnp.where(step.event == ENDED, IDLE, step.event)
        return step._replace(state=Wrapped(step.state, own), event=event, is_last=ends)

    def resumed(self, state: Wrapped) -> tuple[Wrapped, bool]:
        return state, True


class Variables:
    """What is known of each number that is `watched`, from the jaxpr of a step."""

    def __init__(self, program: Program) -> None:
        model, stage, named = program.problem.model, program.advance, {}

        def variables(path: Any) -> list[Array]:
            named.update(state_variables(model, path.state))
            return list(named.values())

        graph = Graph(jax.make_jaxpr(variables)(program.path_state))
        structure = jax.tree.structure(program.path_state)
        relevant = stage.leaves_behind(structure.unflatten(range(structure.num_leaves)).earned)[0]
        self.names: list[str] = []
        flags = []
        for (name, x), k in zip(named.items(), graph.outputs, strict=True):
            size = min(np.size(x), MOST_PER_ARRAY)
            self.names += [name] * size
            matters = not relevant.isdisjoint(graph.inputs_behind([k]))
            flags += [(matters, matters and k < structure.num_leaves and stage.leaves_behind([k])[1])] * size
        self.matters, self.is_random = np.array(flags, bool).reshape(-1, 2).T
        """Whether it bears on a measure, as a mere counter does not; and whether a draw may then change it too."""

    def named(self, which: np.ndarray) -> list[str]:
        return list(dict.fromkeys(name for name, is_named in zip(self.names, which, strict=True) if is_named))


class _Recorder(Monitor):
    """Waits for all runs to end a segment, records them, and sends them on."""

    def __init__(self, model: Model) -> None:
        self._watched = vmap_paths(functools.partial(watched, model))

    def _row(self, path: PathState) -> list[Array]:
        return [path.steps.astype(float), path.time.astype(float), jnp.stack(path.earned), self._now(path)]

    def _now(self, path: PathState) -> Array:
        return self._watched(path.state)

    def start(self, at: Carry) -> tuple[PathState, PyTree]:
        rows = [jnp.zeros((SEGMENTS + 2, *x.shape)).at[0].set(x) for x in self._row(at.path)]
        return at.path, (rows, jnp.ones((), int), self._now(at.path), jnp.zeros(rows[-1].shape[1:], bool))

    def before_step(self, at: Carry, notes: PyTree) -> Any:
        rows, segment, first, changed = notes
        return rows, segment, first, changed | (self._now(at.path) != first)

    def after_block(self, at: Carry, notes: PyTree, blocks: Array) -> tuple[PathState, PyTree]:
        (rows, segment, *rest), ended = notes, at.path.done.all()
        rows = [row.at[segment].set(x) for row, x in zip(rows, self._row(at.path), strict=True)]
        return at.path._replace(done=at.path.done & ~(ended & (segment < SEGMENTS))), (rows, segment + ended, *rest)


class Pilot:
    """The compiled pilot of one problem. Under a proposal its series are those that are sampled, with no weights."""

    def __init__(self, analysis: Analysis, importance: Importance | None = None) -> None:
        model = importance(analysis.model, analysis.horizon) if importance else analysis.model
        problem = dataclasses.replace(analysis.program.problem, model=_Segments(model), horizon=ENDLESS)
        self.analysis, self.variables = analysis, Variables(analysis.program)
        self._program, self._kernel = Program(problem, analysis.program.layout), Kernel(self._tile, _LANES)
        inputs = [np.zeros(x.shape) for x in self._program.inputs]
        self._kernel.trace((inputs, np.zeros(2, np.uint32), np.float64(1)))()

    def _tile(self, arguments: tuple[list[Array], Array, Array], paths: Array, live: Array) -> Tile:
        (inputs, seed, patience), recorder = arguments, _Recorder(self._program.problem.model)
        results = run_paths(self._program, inputs, source_of(seed, paths), live, ValueOnly(), patience, recorder, True)
        rows, _, _, changed = results.notes
        return Tile((rows, changed), results.steps, results.failed, results.unfinished)

    def series(self, theta: Leaves, seed: np.ndarray, steps: int, time: float = math.inf) -> Series:
        """Segments of this many steps or, if there is one, of this time."""
        inputs = [*theta, np.float64(steps if time == math.inf else math.inf), np.float64(time)]
        patience = np.float64(max(_MOST_STEPS, 4 * steps * SEGMENTS))
        chunk = interruptibly(self._kernel.run, (inputs, seed, patience), 0, _LANES)
        if chunk.failed_path >= 0:
            raise diagnose(self._program, inputs, seed, int(chunk.failed_path), float(patience))
        if chunk.unfinished_path >= 0:
            raise SimulationError(f"The events come ever faster: the system is unstable. {_CHECK}")
        (*totals, variables), changed = chunk.samples
        taken, elapsed, earned = (np.diff(x[: SEGMENTS + 1], axis=0) for x in totals)
        return Series(taken, elapsed, earned, variables[1 : SEGMENTS + 1], changed.any(axis=-1))


pilot_of = functools.lru_cache(maxsize=32)(Pilot)


def in_steps(simulation: Simulation, theta: Leaves, seed: np.ndarray) -> Simulation:
    """Long runs of about as many steps as their time holds. A converted model and batch means count steps."""
    horizon, analysis = simulation.problem.horizon, simulation.analysis
    step_time = _step_time(pilot_of(analysis).series(theta, seed, BLOCK))
    lengths = float(horizon.limits(analysis.program.theta(theta))[0]), horizon.warmup
    # Rounded, so that a nearby θ can share the compiled code.
    steps, warmup = (x and math.ceil(float(f"{x / step_time:.2g}")) for x in lengths)
    return dataclasses.replace(simulation, problem=_with_steps(simulation.problem, steps, warmup))


@functools.lru_cache(maxsize=32)
def _with_steps(problem: Problem, steps: int, warmup: int | None) -> Problem:
    return dataclasses.replace(problem, horizon=Horizon(steady_state=True, steps=steps, warmup=warmup))


def mixing_of(pilot: Pilot, theta: Leaves, seed: np.ndarray) -> Mixing:
    """The pilot grows until, in every series, its second half is steady and many times longer than the memory."""
    analysis, variables, horizon = pilot.analysis, pilot.variables, pilot.analysis.horizon
    measures = [name.rpartition(" (")[0] for name in analysis.program.problem.measures]
    in_time = analysis.model.continuous and horizon.time is not None
    length = float(min(horizon.limits(analysis.program.theta(theta)))) + (horizon.warmup or 0)
    # Clocks can keep a period in time, which segments of a number of steps would smear.
    by_time = in_time and analysis.has_clocks
    # Fine segments come first there, as they show a short period for what it is.
    series, steps = pilot.series(theta, seed, BLOCK), 1 if by_time else BLOCK
    pace = _IRRATIONAL * _step_time(series) if by_time else math.inf
    known: dict[int, Scales] = {}
    while True:
        if by_time or steps > BLOCK:
            series = pilot.series(theta, seed, steps, steps * pace)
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
        is_stuck = variables.is_random & ~_in_any_element(variables, series.changed)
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


def _in_any_element(variables: Variables, flags: np.ndarray) -> np.ndarray:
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
