"""Projected stochastic approximation (Robbins and Monro 1951): x ← Π(x - aₙ H⁻¹ gₙ), with gₙ a noisy gradient.

The iterations run in compiled blocks, and the blocks in stages. A pilot opens each stage and estimates the Hessian H.
The stage ends when x leaves the trust region in which that pilot holds.
"""

import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxlr.engine.kernel import interruptibly
from jaxlr.errors import InputError, SimulationError, positive_number, shorten
from jaxlr.optimization.averaging import Averaging
from jaxlr.optimization.batch_gradient import BatchGradient, Iteration
from jaxlr.optimization.feasible_set import newton_step, project
from jaxlr.optimization.oracle import Search
from jaxlr.optimization.pilot import POWER, SETTLED, Pilot, Stage, StepRule, run_pilot
from jaxlr.optimization.result import Conclusion, Course
from jaxlr.results.input_error import Fitted
from jaxlr.tracing.cpu.compiler_options import WIDE_VECTORS, compiler_options
from jaxlr.typing import PyTree

_LONGEST_BLOCK = 16
_RUNS_TOGETHER = 8
_SECONDS_BETWEEN_SAVES = 1.0


def robbins_monro(gain: float = 1.0, *, offset: float = 0.0, power: float = 1.0) -> optax.GradientTransformation:
    """The classic step sizes: step n, from 1, is -gain / (n + offset)^power times the gradient (Glynn 1987, §2).

    Args:
        gain: with power 1, the error falls as n^(-1/2) only if this exceeds 1 / (2 × the objective's curvature).
        offset: shortens the first steps.
        power: between 0.5 and 1, the error of the iterates' average falls as n^(-1/2) for any gain.

    Returns:
        An optax transformation, for the `optimizer` of `optimize` or a loop of your own.

    Example:
        >>> import jax
        >>> gains = jaxlr.robbins_monro(2.0)
        >>> x = slope = jax.numpy.array(0.25)
        >>> step, state = gains.update(slope, gains.init(x))
        >>> float(step)
        -0.5
    """
    gain = positive_number("gain", gain)
    if positive_number("power", power) > 1:
        raise InputError(f"power must be at most 1, not {power!r}, or the steps may add up to too little to arrive.")
    if not (isinstance(offset, int | float) and 0 <= offset < math.inf):
        raise InputError(f"offset must be a number from 0 up, not {offset!r}.")
    return optax.scale_by_schedule(lambda count: -gain / (jnp.asarray(count, float) + 1 + offset) ** power)


_DEFAULT_GAINS = robbins_monro(offset=2, power=POWER)


class Schedule(NamedTuple):
    iterations: int
    paths: int | None
    runs: int
    optimizer: optax.GradientTransformation | None


class Iterate(NamedTuple):
    """What one iteration hands to the next: x, the running average of the moments, and the optimizer's state."""

    x: PyTree
    moments: PyTree
    state: PyTree


class Reached(NamedTuple):
    """The state between two blocks. It is replaced as a whole, so that Ctrl-C never finds half of one."""

    stages: tuple[Stage, ...]
    iterate: Iterate
    blocks: tuple[np.ndarray, ...]
    """The pieces of `Course.history`."""
    done: int = 0
    paths: int = 0
    events: int = 0


class _Record(NamedTuple):
    """What an iteration saw: its row of the history, whether anything went wrong, and the oracle's faults."""

    row: Array
    failed: Array
    faults: Array
    events: Array


class _Block(NamedTuple):
    """The arguments of `length` iterations. `done` came before them, and `age` of those in this stage."""

    arguments: PyTree
    rule: StepRule
    bounds: tuple[np.ndarray, np.ndarray]
    seed: np.ndarray
    done: np.ndarray
    age: np.ndarray
    length: np.ndarray


@functools.lru_cache(maxsize=16)
def _compiled(
    gradient: BatchGradient, optimizer: optax.GradientTransformation | None, lanes: int
) -> Callable[..., tuple[Iterate, _Record]]:
    """One block of iterations for several independent runs. It gives records by run and iteration."""

    def step(now: Iterate, slope: Array, block: _Block) -> tuple[Array, PyTree]:
        if optimizer is not None:
            update, state = optimizer.update(slope, now.state, now.x)
            return project(jnp.asarray(optax.apply_updates(now.x, update)), *block.bounds, gradient.simplices), state
        rule, (free, basis, _) = block.rule, block.rule.coords
        update, state = _DEFAULT_GAINS.update(slope @ basis, now.state)
        u, longest = (now.x - rule.centre)[free], rule.radius / 2
        low, high = (jnp.clip(end - u, -longest, longest) for end in (rule.low, rule.high))
        move = newton_step(-jnp.asarray(update), rule.metric, low, high)
        return jnp.clip(rule.centre + basis @ (u + move), *block.bounds), state

    def iteration(now: Iterate, block: _Block, run: Array, index: Array) -> tuple[Iterate, _Record]:
        rule, seed = block.rule, jnp.array([run, block.done + index]).astype(jnp.uint32) + block.seed
        at = Iteration(now.x, seed, rule.paths, block.done + index + 1)
        found = gradient.estimate(block.arguments, at, lanes, now.moments, rule.blend)
        x, state = step(now, found.estimate[1:], block)
        failed = found.faults.any() | ~jnp.isfinite(found.estimate).all() | ~jnp.isfinite(x).all()
        record = _Record(jnp.append(now.x, found.estimate), failed, found.faults, found.events)
        return Iterate(x, found.averaged(now.moments, rule.memory, block.age + index), state), record

    def one_run(start: Iterate, block: _Block, run: Array) -> tuple[Iterate, _Record]:
        def advance(carry: tuple[Array, Iterate, _Record]) -> tuple[Array, Iterate, _Record]:
            index, now, records = carry
            after, record = iteration(now, block, run, index)
            # What follows a fault is not used, and may take long.
            following = jnp.where(record.failed, _LONGEST_BLOCK, index + 1)
            return following, after, jax.tree.map(lambda all_, new: all_.at[index].set(new), records, record)

        size, faults = len(start.x), jnp.zeros((gradient.batches, 3), int)
        blank = _Record(jnp.zeros(1 + 2 * size), jnp.zeros((), bool), faults, jnp.zeros((), int))
        empty = jax.tree.map(lambda x: jnp.stack([x] * _LONGEST_BLOCK), blank)
        return lax.while_loop(lambda carry: carry[0] < block.length, advance, (jnp.zeros((), int), start, empty))[1:]

    def all_runs(starts: Iterate, block: _Block, runs: Array) -> tuple[Iterate, _Record]:
        if len(runs) > 1:
            return jax.vmap(one_run, (0, None, 0))(starts, block, runs)
        # One run is faster without vmap, whose loops must mask every update.
        return jax.tree.map(lambda x: x[None], one_run(jax.tree.map(lambda x: x[0], starts), block, runs[0]))

    return jax.jit(all_runs, compiler_options=compiler_options(WIDE_VECTORS))


class RobbinsMonro:
    """The solver: it runs the blocks from the host, opens new stages, and averages the last one."""

    def __init__(self, search: Search, schedule: Schedule, start: np.ndarray) -> None:
        self.search, self.schedule = search, schedule
        self.block_size = int(np.clip(schedule.iterations // 32, 4, _LONGEST_BLOCK))
        self.trying = start
        """Where the model was last run, or is being run."""
        self.save: Callable[[], None] = lambda: None
        """Called about once a second, and at the end."""
        iterate = self._for_each_run(Iterate(start, np.zeros(0), (schedule.optimizer or _DEFAULT_GAINS).init(start)))
        self.reached = Reached((Stage(0, 0, 0, start, search.region.first_radius(start)),), iterate, ())
        self._before_fault: list[np.ndarray] = []
        self._piloted: tuple[int, Pilot] | None = None

    def course(self) -> Course:
        """The iterations so far, with the sound ones of a block that met a fault."""
        reached, size, first = self.reached, len(self.trying), self.reached.stages[-1].first
        empty = np.zeros((self.schedule.runs, 0, 1 + 2 * size))
        history = np.concatenate([empty, *reached.blocks, *self._before_fault], axis=1)
        # The start of the last stage is not averaged. Another optimizer's gains are unknown, so it gets longer.
        first += (reached.done - first) // (16 if self.schedule.optimizer is None else 2)
        x = history[:, first:, :size].mean(axis=1) if first < reached.done else reached.iterate.x
        return Course(history, x, [stage.first for stage in reached.stages], first, reached.paths, reached.events)

    def solve(self, fits: Mapping[str, Fitted], progress: Callable[[int, int], None]) -> Conclusion:
        saved_at = -np.inf
        try:
            while self.reached.done < self.schedule.iterations:
                self.reached = self._with_next_stage(self._after_block())
                if time.monotonic() > saved_at + _SECONDS_BETWEEN_SAVES:
                    self.save()
                    saved_at = time.monotonic()
                progress(self.reached.done, self.schedule.iterations)
        finally:
            self.save()
        has_arrived, has_own_gains = self.reached.stages[-1].stays > 0, self.schedule.optimizer is not None
        averaging = Averaging(self.search, self._pilot, self.course(), has_arrived, has_own_gains)
        self.trying = averaging.centre
        return averaging.conclude(fits)

    @property
    def _pilot(self) -> Pilot:
        """The present stage's pilot. It follows from the stage alone, so a checkpoint need not hold it."""
        stage = self.reached.stages[-1]
        if self._piloted is None or self._piloted[0] != stage.number:
            self.trying = stage.centre
            self._piloted = stage.number, run_pilot(self.search, stage, self.schedule.paths)
        return self._piloted[1]

    def _after_block(self) -> Reached:
        (oracle, rule, moments, lanes, head_start), reached, region = self._pilot, self.reached, self.search.region
        iterate, age, optimizer = reached.iterate, reached.done - reached.stages[-1].first, self.schedule.optimizer
        if not age or not iterate.moments.size:
            iterate = iterate._replace(moments=self._for_each_run(moments))
        if not age and optimizer is None:
            state = optax.ScaleByScheduleState(np.array(head_start, np.int32))
            iterate = iterate._replace(state=self._for_each_run(state))
        count = min(self.block_size, self.schedule.iterations - reached.done)
        counts = map(np.array, (reached.done, age, count))
        block = _Block(oracle.arguments, rule, (region.low, region.high), self.search.seed(0), *counts)
        iterate, records = self._all_runs(_compiled(oracle.batch, optimizer, lanes), iterate, block)
        rows = np.asarray(records.row[:, :count])
        if records.failed.any():
            index, run = np.argwhere(records.failed.T)[0]
            self._before_fault = [rows[:, :index]]
            seed = block.seed + np.array([run, reached.done + index], np.uint32)
            raise self._error(rows[run, index], np.asarray(records.faults[run, index]), seed, reached.done + index + 1)
        paths, events = (
            reached.paths + count * int(rule.paths) * oracle.sides,
            reached.events + int(records.events.sum()),
        )
        return Reached(reached.stages, iterate, (*reached.blocks, rows), reached.done + count, paths, events)

    def _all_runs(self, compiled: Callable[..., PyTree], iterate: Iterate, block: _Block) -> tuple[Iterate, _Record]:
        """Run a block for groups of runs. The groups have one size, to share compiled code, and spread over cores."""
        runs = self.schedule.runs
        size = min(runs, _RUNS_TOGETHER)
        groups = np.minimum(np.arange(-(-runs // size) * size), runs - 1).reshape(-1, size)

        def work(group: np.ndarray, block: _Block = block) -> PyTree:
            with jax.enable_x64(True):
                return jax.device_get(compiled(jax.tree.map(lambda x: x[group], iterate), block, group))

        if not block.age:
            with self.search.stopwatch.compiling():
                work(groups[0], block._replace(length=np.array(0)))
        parts = (
            self.search.resources.workers.executor.map(work, groups)
            if len(groups) > 1
            else [interruptibly(work, groups[0])]
        )
        return jax.tree.map(lambda *xs: np.concatenate(xs)[:runs], *parts)

    def _with_next_stage(self, reached: Reached) -> Reached:
        """Open a new stage if x has left the trust region, or has stayed in it for long enough."""
        if reached.done == self.schedule.iterations:
            return reached
        stage, rule, region = reached.stages[-1], self._pilot.rule, self.search.region
        age, free = reached.done - stage.first, rule.coords.free
        lately = reached.blocks[-max(1, age // self.block_size // 4) :]
        recent = np.concatenate(lately, axis=1)[:, self.block_size // 2 :, : len(stage.centre)]
        centre = np.clip(recent.mean(axis=(0, 1)), region.low, region.high)
        u = (centre - stage.centre)[free]
        end, bound = np.where(u < 0, [rule.low, region.low[free]], [rule.high, region.high[free]])
        is_bound = np.abs(stage.centre[free] + end - bound) <= 1e-9 * rule.radius
        has_left = (np.abs(u) > 0.6 * np.where(is_bound, rule.radius, np.abs(end))).any()
        if not has_left and (stage.stays == SETTLED or age < self.block_size * 3**stage.stays):
            return reached
        radius = stage.radius.copy()
        radius[free] = rule.radius * np.where(np.abs(u) > 0.6 * rule.radius, 2, 1)
        if not has_left and not stage.stays:
            # A radius that grew on the way says nothing about the scale here.
            radius = np.clip(np.abs(centre) / 2, radius / 4, radius * 2)
        following = Stage(stage.number + 1, reached.done, 0 if has_left else stage.stays + 1, centre, radius)
        x = self._for_each_run(centre) if self.schedule.optimizer is None else reached.iterate.x
        return reached._replace(stages=(*reached.stages, following), iterate=reached.iterate._replace(x=x))

    def _error(self, row: np.ndarray, faults: np.ndarray, seed: np.ndarray, number: int) -> SimulationError:
        self.trying, estimate = np.split(row, [len(self.trying)])
        if faults.any():
            return self._pilot.oracle.error(faults, Iteration(self.trying, seed, self._pilot.rule.paths, number))
        names = ["The objective", *(f"The gradient in {shorten(name)}" for name in self.search.region.names)]
        culprit = next((names[i] for i in np.flatnonzero(~np.isfinite(estimate))), "The optimizer's step")
        return SimulationError(f"{culprit} is not finite.")

    def _for_each_run(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], self.schedule.runs, axis=0), tree)
