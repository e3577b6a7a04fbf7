"""The steady state from regeneration cycles (Glynn 1987, section 4).

Each cycle is treated as a terminating path, with its own score and its own weight. One lane of a tile runs many cycles
in turn, so that short and long ones even out, and its row is their sum.
"""

import dataclasses
import itertools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import DEFAULT_MAX_STEPS, Horizon
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.core.stages import PathState, require_in_time
from jaxlr.distributions.continuous import Exponential
from jaxlr.engine.kernel import Kernel, Tile, lanes_for
from jaxlr.engine.loop import Carry, Monitor, numbered
from jaxlr.engine.stage import Replay, Stage, zeros_like
from jaxlr.estimators.accumulator import Sums
from jaxlr.estimators.base import Vector
from jaxlr.estimators.objections import Kind
from jaxlr.estimators.rows import Rows
from jaxlr.estimators.second_order import log_weight_of_one
from jaxlr.models.gsmp.clocks import UNSET
from jaxlr.models.gsmp.step import GSMP, GSMPState
from jaxlr.schemes.base import Arguments, Batch, Job, Scheme, as_tile
from jaxlr.schemes.steady_state import ENDLESS
from jaxlr.tracing.cpu.lanes import vmap_paths
from jaxlr.tracing.operations import choose, held
from jaxlr.transforms.base import Wrapped, Wrapper, flattened
from jaxlr.transforms.importance import is_weighted, weight_of
from jaxlr.typing import Leaves, PyTree, Real, State, Theta

_OR_RUNS = "Or give the horizon a time or steps instead."
_NOT_ONE_STATE = (
    "it holds in more than one state, or after events that give a clock different laws, so cycles would not be alike. "
    f"Name one state, in every variable. {_OR_RUNS}"
)
_OLD_CLOCK = (
    "it holds while an old clock that is not exponential still runs, so cycles would not be independent. "
    f"Name another state. {_OR_RUNS}"
)


_CYCLES_PER_LANE, _PILOT_CYCLES_PER_LANE = (128, 4096), 32


@dataclasses.dataclass(frozen=True)
class Regenerative(Scheme):
    def lanes(self, rows: int, carried: int) -> int:
        return lanes_for(rows + carried, most=256, least=256)

    def lay_out(self, model: Model, horizon: Horizon) -> tuple[Model, Horizon]:
        return _Cycles(model, horizon), ENDLESS

    def tile(self, batch: Batch) -> Tile:
        accumulator = batch.accumulator
        results = batch.run(_ByCycle(batch), monitor=_Allocation(batch.arguments.settings["cycles"]))
        totals, origin = results.sums, results.ending[0].state.own.origin
        extras = {"origin": jnp.sqrt(2.0 + jnp.arange(len(origin)))[None] @ origin} | totals.weights
        derivatives, scores = vmap_paths(lambda x: (accumulator.stacked(x.estimates), accumulator.dense(x.score)))(
            totals
        )
        rows = Rows(jnp.stack(results.values), derivatives, scores, extras, totals.cycle.boundary)
        return as_tile(rows, results, totals.cycle.singularity)

    def jobs(self, arguments: Arguments, first: int, count: int, kernel: Kernel) -> Iterator[Job]:
        least, most = (kernel.lanes * n for n in _CYCLES_PER_LANE)
        chunks = max(1, min(count // least, 8), -(-count // most))
        for start, end in itertools.pairwise(first + count * k // chunks for k in range(chunks + 1)):
            settings = arguments.settings | {"cycles": np.asarray(float(end - start))}
            yield Job(arguments._replace(settings=settings), start, min(end - start, kernel.lanes), end - start)

    def pilot_size(self, paths: int, lanes: int, affordable: int) -> int:
        return max(lanes * _PILOT_CYCLES_PER_LANE, paths // 64)


class _Totals(NamedTuple):
    """The sums of the cycle under way, and the totals over the cycles that have ended."""

    cycle: Sums
    values: list[Array]
    estimates: list[list[Vector]]
    score: Vector
    weights: dict[str, Array]


class _ByCycle:
    """The accumulator that finishes the estimator at the end of each cycle, and starts it again."""

    def __init__(self, batch: Batch) -> None:
        self._inner, self._centres, self._program = batch.accumulator, batch.centres, batch.accumulator.program

    def empty(self) -> _Totals:
        inner, sums, count = self._inner, self._inner.empty(), len(self._inner.measures)
        zero = inner.vector(inner.derivatives.zeros(inner.derivatives.active))
        weights = _weight_rows(jnp.zeros(()), [jnp.zeros(())] * count) if is_weighted(self._program) else {}
        return _Totals(sums, [jnp.zeros(())] * count, [[zero] * (1 + inner.is_checked)] * count, sums.score, weights)

    def visit(
        self,
        stage: Stage,
        theta: Leaves,
        before: PyTree,
        tangents: PyTree,
        values: dict[str, PyTree],
        sums: _Totals,
    ) -> tuple[Replay, PyTree, _Totals]:
        if stage is self._program.finish:
            return stage.replay(theta, (before[0]._replace(earned=sums.values), before[1]), values)[0], {}, sums
        replay, tangents, cycle = self._inner.visit(stage, theta, before, tangents, values, sums.cycle)
        path, ends = replay.after, replay.after.state.own.is_new
        if before is not None:
            sums = choose(ends & before.state.own.begun, self._with_cycle(sums, cycle, theta, path, tangents), sums)

        earned = numbered(self._program.path_state).earned
        tangents = {k: choose(ends, zeros_like(x), x) if k in earned else x for k, x in tangents.items()}
        forecasts = [x if x is None else x - held(own) for x, own in zip(cycle.forecasts, path.earned, strict=True)]
        fresh = self._inner.empty()._replace(
            forecasts=forecasts, singularity=cycle.singularity, boundary=cycle.boundary
        )
        path = path._replace(earned=choose(ends, zeros_like(path.earned), path.earned))
        return replay._replace(after=path), tangents, sums._replace(cycle=choose(ends, fresh, cycle))

    def _with_cycle(self, totals: _Totals, cycle: Sums, theta: Leaves, path: PathState, tangents: PyTree) -> _Totals:
        inner, values, weights = self._inner, path.earned, totals.weights
        if inner.order == 2:
            # The end of a path is a step too. Its reward is 0, but carries the derivative of all the others.
            zero = inner.vector({})
            cycle = cycle._replace(own=inner.updated(cycle, path, values, zero, [zero] * len(values)))
        estimates = inner.estimates(cycle, values, inner.pathwise_so_far(tangents), self._centres)
        if weights or inner.order == 2:
            weight = jnp.exp(log_weight_of_one(cycle) + (weight_of(self._program, theta, path).log if weights else 0))
            values, estimates = jax.tree.map(lambda x: jnp.where(weight == 0, 0, weight * x), (values, estimates))
            weights = weights and jax.tree.map(jnp.add, weights, _weight_rows(weight, values))
        estimates = [list(map(operator.add, *pair)) for pair in zip(totals.estimates, estimates, strict=True)]
        return _Totals(
            totals.cycle, list(map(jnp.add, totals.values, values)), estimates, totals.score + cycle.score, weights
        )


def _weight_rows(weight: Array, weighted_values: list[Array]) -> dict[str, Array]:
    values = jnp.stack(weighted_values)
    return {"weight": weight[None], "weighted size": jnp.abs(values), "weighted square": values**2}


class _Allocation(Monitor):
    """Shares a tile's cycles out among its lanes, so that all of them end at about the same time."""

    def __init__(self, cycles: Array) -> None:
        self._cycles = cycles.astype(jnp.int32)

    def start(self, at: Carry) -> tuple[PathState, PyTree]:
        return self._shared(at.path, self._cycles - (~at.path.done).sum(dtype=jnp.int32)), None

    def after_block(self, at: Carry, notes: PyTree, blocks: Array) -> tuple[PathState, PyTree]:
        unused = jnp.where(at.path.done, 0, at.path.state.own.allowed)
        return self._shared(at.path, unused.sum(dtype=jnp.int32)), None

    @staticmethod
    def _shared(path: PathState, allowed: Array) -> PathState:
        rank = jnp.cumsum(~path.done, dtype=jnp.int32)
        each, spare = jnp.divmod(allowed, jnp.maximum(rank[-1], 1))
        cycle = path.state.own._replace(allowed=each + (rank <= spare))
        return path._replace(state=path.state._replace(own=cycle))


class _Cycle(NamedTuple):
    begun: Array
    """Whether the first cycle has begun. The way there from the initial state is not measured."""
    is_new: Array
    """Whether the latest step reached the state that starts a cycle."""
    allowed: Array
    """How many more cycles this path may start."""
    steps: Array
    origin: Array
    """The state that the first cycle started in."""


class _Cycles(Wrapper):
    """Runs a model for a number of cycles, and checks that they are alike and independent."""

    def __init__(self, inner: Model, horizon: Horizon) -> None:
        super().__init__(inner)
        assert horizon.regeneration is not None
        self.likelihood, self.idles = "set", True
        self._condition, self._limit = horizon.regeneration, horizon.max_steps or DEFAULT_MAX_STEPS

    @property
    def settings(self) -> dict[str, PyTree]:
        return self.inner.settings | {"cycles": 1.0}

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        state = self.inner.start(theta, draw)
        there, allowed = self._holds(theta, state, draw), draw.settings["cycles"].astype(jnp.int32)
        if isinstance(base := self.inner.base_state(state), GSMPState) and base.cause:
            # No event set the first clocks, so their laws may differ from those that start a cycle.
            there = jnp.asarray(False)
        return Wrapped(state, _Cycle(there, there, allowed, jnp.zeros((), jnp.int32), self._relevant(theta, state)))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        before, cycle = state
        before = choose(cycle.is_new, _restarted(self.inner, before, draw), before)
        has_clocks = _has_clocks(self.inner.base_state(before))
        if has_clocks:
            # A cycle opens with a step of no length that sets every clock afresh, so their scores are its own.
            remaining = jnp.where(cycle.is_new, 0, remaining)
        step = self.inner.step(theta, before, t, remaining, draw)
        arrives = (jnp.asarray(step.event) >= 0) & self._holds(theta, step.state, draw)
        closes, relevant = arrives & cycle.begun, self._relevant(theta, step.state)

        checked = draw.within(label=self._condition.label)
        checked.within(when=closes).require(jnp.isclose(relevant, cycle.origin, rtol=1e-9, atol=1e-12), _NOT_ONE_STATE)
        size = jnp.where(held(cycle.origin) == 0, 1, jnp.abs(held(cycle.origin)))
        checked.within(when=closes).watch((relevant - cycle.origin) / size, Kind.UNLIKE_CYCLES.name)
        after = self.inner.base_state(step.state)
        for group, clocks in zip(after.clock_groups, after.clocks, strict=True) if has_clocks else ():
            if not (
                group.state_independent and isinstance(group.law(theta, self.inner.visible(before), t), Exponential)
            ):
                checked.within(when=arrives).require(~clocks.running | draw.record.where_made[group.name], _OLD_CLOCK)
        steps = jnp.where(arrives, 0, cycle.steps + 1)
        require_in_time(
            steps < self._limit, self._limit, draw, "a cycle", "the system is stable and returns to that state"
        )

        origin = jnp.where(cycle.begun, cycle.origin, relevant)
        after = Wrapped(step.state, _Cycle(cycle.begun | arrives, arrives, cycle.allowed - closes, steps, origin))
        event = jnp.where(step.event == ENDED, IDLE, step.event)
        return step._replace(state=after, event=event, measured=cycle.begun, is_last=closes & (cycle.allowed <= 0))

    def _holds(self, theta: Theta, state: State, draw: Draw) -> Array:
        # Cycles only cut up the one long path, so where they are cut need not be smooth in θ.
        value = self._condition.number(*held((theta, self.inner.visible(state))))
        return draw.condition(value, self._condition.label)

    def _relevant(self, theta: Theta, state: State) -> Array:
        model, state = self.inner.base, self.inner.base_state(state)
        if isinstance(model, GSMP):
            return flattened((model.relevant_state(state.physical), model.laws_set_by_cause(theta, state)))
        return flattened(state)


def _has_clocks(state: State) -> bool:
    return isinstance(state, GSMPState) and state.next_clock is not None


def _restarted(model: Model, state: State, draw: Draw) -> State:
    """The state with no clock running, and with each transform's memory of the last cycle cleared."""
    if isinstance(model, Wrapper):
        return Wrapped(_restarted(model.inner, state.inner, draw), model.restarted(state.own, draw))
    if not _has_clocks(state):
        return state
    clocks = [reading._replace(left=jnp.full_like(reading.left, UNSET)) for reading in state.clocks]
    return dataclasses.replace(state, clocks=clocks, next_clock=state.next_clock._replace(wait=jnp.asarray(jnp.inf)))
