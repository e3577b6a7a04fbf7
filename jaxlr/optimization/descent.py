"""The iterations, in stages. A stage ends when θ leaves the neighbourhood that its pilot was run in."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxlr.checkpoints.files import Checkpoint, Saved
from jaxlr.engine.faults import diagnose
from jaxlr.engine.waiting import interruptibly
from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.planning.validity import edge_reason
from jaxlr.optimization.inheritance import Opening, opening_of, optimizer_states
from jaxlr.optimization.iterations import BLOCK, DEFAULT_GAINS, Fault, Inputs, Iterate, Record, block_of, for_batch
from jaxlr.optimization.oracle import PATH_TOO_LONG
from jaxlr.optimization.search import Search
from jaxlr.optimization.tuning import SETTLED, Stage, Tuning, first_radius, tune

_RUNS_TOGETHER = 8
_SECONDS_BETWEEN_SAVES = 1.0


class Schedule(NamedTuple):
    iterations: int
    paths: int | None
    runs: int
    optimizer: Any


class Reached(NamedTuple):
    """The state between two blocks. It is replaced as a whole, so that Ctrl-C never finds half of one."""

    stages: tuple[Stage, ...]
    iterate: Iterate
    blocks: tuple[np.ndarray, ...]
    """By run and iteration: x, then the objective, then its gradient."""
    done: int = 0
    paths: int = 0
    events: int = 0


class Descent:
    def __init__(self, search: Search, schedule: Schedule, start: np.ndarray, checkpoint: Checkpoint | None) -> None:
        self.search, self.schedule, self._checkpoint = search, schedule, checkpoint
        self._tuned: tuple[int, Tuning] | None = None
        self.before_fault: list[np.ndarray] = []
        """The sound iterations of a block that met a fault."""
        self.trying = start
        """Where the model was last run, or is being run."""
        iterate = self._for_each_run(Iterate(start, np.zeros(0), (schedule.optimizer or DEFAULT_GAINS).init(start)))
        self.reached = Reached((Stage(0, 0, 0, start, first_radius(search, start)),), iterate, ())
        self._opening: Opening | None = None
        if checkpoint and (saved := checkpoint.load()):
            self.reached = self._restored(checkpoint, saved)

    @property
    def history(self) -> np.ndarray:
        empty = np.zeros((self.schedule.runs, 0, 1 + 2 * len(self.trying)))
        return np.concatenate([empty, *self.reached.blocks], axis=1)

    @property
    def tuning(self) -> Tuning:
        """That of the present stage. It follows from the stage alone, so a checkpoint need not hold it."""
        stage = self.reached.stages[-1]
        if self._tuned is None or self._tuned[0] != stage.number:
            self.trying = stage.centre
            self._tuned = stage.number, tune(self.search, stage, self.schedule.paths)
        return self._tuned[1]

    def run(self, progress: Callable[[int, int], None] | None) -> None:
        saved_at = -np.inf
        try:
            while self.reached.done < self.schedule.iterations:
                self.reached = self._staged(self._after_block())
                if time.monotonic() > saved_at + _SECONDS_BETWEEN_SAVES:
                    self._save()
                    saved_at = time.monotonic()
                if progress:
                    progress(self.reached.done, self.schedule.iterations)
        finally:
            self._save()

    def _after_block(self) -> Reached:
        (local, steps, moments, lanes, head_start), reached, region = self.tuning, self.reached, self.search.region
        iterate, age, optimizer = reached.iterate, reached.done - reached.stages[-1].first, self.schedule.optimizer
        if not reached.done:
            self._opening = Opening(int(steps.paths), moments[0, :, 0])
        # Another build may have shared the entries among more plans, or fewer.
        if not age or iterate.moments.shape[1:] != moments.shape:
            iterate = iterate._replace(moments=self._for_each_run(moments))
        if not age and optimizer is None:
            iterate = iterate._replace(
                state=self._for_each_run(optax.ScaleByScheduleState(np.array(head_start, np.int32)))
            )
        count = min(self._block_size, self.schedule.iterations - reached.done)
        counts = map(np.int64, (reached.done, age, count))
        inputs = Inputs(local.arguments, steps, (region.low, region.high), self.search.seed(0), *counts)
        iterate, records = self._all_runs(block_of(local.slopes, optimizer, region.simplices, lanes), iterate, inputs)

        faulty = records.faults[..., 0].any(axis=(0, 2))
        good = int(faulty.argmax()) if faulty.any() else count
        block = np.concatenate([records.x, records.estimate], axis=-1)[:, :good]
        if faulty.any():
            self.before_fault = [block]
            raise self._fault(Record(*(x[:, good] for x in records)), inputs, reached.done + good)
        paths, events = reached.paths + count * int(steps.paths), reached.events + int(records.events.sum())
        return Reached(reached.stages, iterate, (*reached.blocks, block), reached.done + count, paths, events)

    @property
    def _block_size(self) -> int:
        return int(np.clip(self.schedule.iterations // 32, 4, BLOCK))

    def _all_runs(self, block: Any, iterate: Iterate, inputs: Inputs) -> tuple[Iterate, Record]:
        """In groups of one size, which share compiled code and spread over the cores."""
        runs = self.schedule.runs
        size = min(runs, _RUNS_TOGETHER)
        groups = np.minimum(np.arange(-(-runs // size) * size), runs - 1).reshape(-1, size)

        def work(group: np.ndarray, inputs: Inputs = inputs) -> Any:
            with jax.enable_x64(True):
                return jax.device_get(block(jax.tree.map(lambda x: x[group], iterate), inputs, group))

        if not inputs.age:
            with self.search.stopwatch.compiling():
                work(groups[0], inputs._replace(count=np.int64(0)))
        parts = self.search.workers.executor.map(work, groups) if len(groups) > 1 else [interruptibly(work, groups[0])]
        return jax.tree.map(lambda *xs: np.concatenate(xs)[:runs], *parts)

    def _staged(self, reached: Reached) -> Reached:
        """With a new stage, if one is due."""
        stage, steps, region = reached.stages[-1], self.tuning.steps, self.search.region
        age, free = reached.done - stage.first, steps.chart.free
        lately = reached.blocks[-max(1, age // self._block_size // 4) :]
        recent = np.concatenate(lately, axis=1)[:, self._block_size // 2 :, : len(stage.centre)]
        if reached.done == self.schedule.iterations:
            return reached
        centre = np.clip(recent.mean(axis=(0, 1)), region.low, region.high)
        u = (centre - stage.centre)[free]
        end, bound = np.where(u < 0, [steps.low, region.low[free]], [steps.high, region.high[free]])
        is_bound = np.abs(stage.centre[free] + end - bound) <= 1e-9 * steps.radius
        left = np.abs(u) > 0.6 * np.where(is_bound, steps.radius, np.abs(end))
        if not left.any() and (stage.calm == SETTLED or age < self._block_size * 3**stage.calm):
            return reached
        radius = stage.radius.copy()
        radius[free] = steps.radius * np.where(np.abs(u) > 0.6 * steps.radius, 2, 1)
        if not left.any() and not stage.calm:
            # A radius that grew on the way says nothing about the scale here.
            radius = np.clip(np.abs(centre) / 2, radius / 4, radius * 2)
        following = Stage(stage.number + 1, reached.done, 0 if left.any() else stage.calm + 1, centre, radius)
        iterate = reached.iterate
        if self.schedule.optimizer is None:
            iterate = iterate._replace(x=self._for_each_run(centre))
        return reached._replace(stages=(*reached.stages, following), iterate=iterate)

    def _fault(self, record: Record, inputs: Inputs, iteration: int) -> SimulationError:
        run, k = np.unravel_index(record.faults[..., 0].argmax(), record.faults.shape[:2])
        (kind, detail), sampler = record.faults[run, k], self.tuning.local.slopes.samplers[k]
        self.trying = record.x[run]
        if kind == Fault.FAILED:
            theta = self.search.region.placed(self.search.leaves, self.trying)
            seed = inputs.seed + np.array([run, iteration], np.uint32)
            arguments = for_batch(inputs.arguments[k], theta, seed, inputs.steps.paths)
            return diagnose(sampler.program, arguments.inputs, seed, int(detail))
        if kind == Fault.EDGE:
            return SimulationError(f"A parameter {edge_reason(sampler.derivatives.singularity(int(detail)))}")
        if kind == Fault.UNFINISHED:
            return SimulationError(PATH_TOO_LONG)
        names = ["The objective", *(f"The gradient in {shorten(name)}" for name in self.search.region.names)]
        culprit = next((names[i] for i in np.flatnonzero(~np.isfinite(record.estimate[run]))), "The optimizer's step")
        return SimulationError(f"{culprit} is not finite.")

    def _for_each_run(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], self.schedule.runs, axis=0), tree)

    def _save(self) -> None:
        reached = self.reached
        if self._checkpoint and self._opening and reached.done:
            arrays = {f"iterate{i}": x for i, x in enumerate(jax.tree.leaves(reached.iterate))}
            arrays |= dict(zip(Stage._fields, map(np.array, zip(*reached.stages, strict=True)), strict=True))
            arrays |= {"history": self.history, "opening_paths": self._opening[0], "opening_means": self._opening[1]}
            self._checkpoint.save(arrays, [reached.done, reached.paths, reached.events])

    def _restored(self, checkpoint: Checkpoint, saved: Saved) -> Reached:
        arrays, history, optimizer = saved.arrays, saved.arrays["history"], self.schedule.optimizer
        columns = [x.tolist() if x.ndim == 1 else x for x in (arrays[name] for name in Stage._fields)]
        stages = tuple(map(Stage._make, zip(*columns, strict=True)))
        if saved.is_foreign and optimizer is not None:
            states = optimizer_states(self.search.region, optimizer, history, arrays["iterate0"])
            if states is None:
                raise checkpoint.of_another_run("optimizer")
            iterate = Iterate(arrays["iterate0"], arrays["iterate1"], states)
        else:
            structure = jax.tree.structure(self.reached.iterate)
            iterate = structure.unflatten([arrays[f"iterate{i}"] for i in range(structure.num_leaves)])
        self._opening = Opening(int(arrays["opening_paths"]), arrays["opening_means"]) if saved.format > 1 else None
        if saved.is_foreign:
            first_stage = history[0, : stages[1].first if stages[1:] else None]
            stored, paths = self._opening, self.schedule.paths
            self._opening = opening_of(self.search, self.tuning, first_stage, stored, paths)
            if self._opening is None and (self.search.problem.horizon.in_long_runs or self.search.options.learns):
                earlier = self.search._replace(earlier_pilots=True)
                self._opening = opening_of(
                    earlier, tune(earlier, self.reached.stages[0], paths), first_stage, stored, paths
                )
            if self._opening is None:
                raise checkpoint.of_another_run("model or objective")
        if saved.format == 1:
            checkpoint.doubt("is of another release", "its first iterations were run again, and agree")
        blocks = np.split(history, range(self._block_size, saved.notes[0], self._block_size), axis=1)
        return Reached(stages, iterate, tuple(blocks), *saved.notes)
