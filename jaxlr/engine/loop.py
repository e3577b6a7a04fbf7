"""The one simulation loop: many paths side by side, on the last axis."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.stages import PathState
from jaxlr.core.streams import path_address, step_stream
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage
from jaxlr.tracing.cpu.lanes import LiveLeaves, VectorizedStep, stored, vmap_paths
from jaxlr.tracing.operations import choose
from jaxlr.typing import Leaves, PyTree

BLOCK = 16


class Accumulator(Protocol):
    """What an estimator gathers along a path. The loop carries its `tangents` and `sums` without reading them.

    `tangents` belong to the path state, and are recorded with it.
    """

    def empty(self) -> Any:
        """The sums before a path begins."""
        ...

    def visit(
        self, stage: Stage, theta: Leaves, before: PyTree, tangents: PyTree, values: dict[str, PyTree], sums: PyTree
    ) -> tuple[Replay, PyTree, PyTree]:
        """Replay one stage of one path, and return the replay, the new tangents and the new sums."""
        ...


class Carry(NamedTuple):
    """Where paths have got to, and what they have gathered."""

    path: PathState
    tangents: PyTree
    sums: PyTree


class Monitor:
    """What sees all the paths of a tile together, and keeps notes. This one does nothing."""

    needs_last_values = True
    """Whether a path fails if a measure is undefined at its end."""

    def start(self, at: Carry) -> tuple[PathState, PyTree]:
        """The path states to begin with, and its first notes."""
        return at.path, None

    def before_step(self, at: Carry, notes: PyTree) -> Any:
        return notes

    def is_due(self, at: Carry, notes: PyTree) -> Array | None:
        """Whether the block must end here. None if it never ends early."""
        return None

    def after_block(self, at: Carry, notes: PyTree, blocks: Array) -> tuple[PathState, PyTree]:
        """The path states to go on with, and its new notes, after this many blocks of steps."""
        return at.path, notes


class ValueOnly:
    """The accumulator that gathers nothing."""

    def empty(self) -> Any:
        return None

    def visit(
        self, stage: Stage, theta: Leaves, before: PyTree, tangents: PyTree, values: dict[str, PyTree], sums: PyTree
    ) -> tuple[Replay, PyTree, PyTree]:
        return stage.replay(theta, before, values)[0], None, None


class Simulated(NamedTuple):
    """Draws that are sampled."""

    address: Any

    def noise(self, stage: Stage, step: Any) -> Any:
        return step_stream(self.address, step)

    @staticmethod
    def values(stage: Stage, theta: Leaves, before: PyTree, noise: PyTree) -> dict[str, Any]:
        return stage.sample(theta, before, noise)


class Recorded(NamedTuple):
    """Draws that are read from recorded paths."""

    initial_draws: dict[str, Any]
    draws: dict[str, Any]

    def noise(self, stage: Stage, step: Any) -> Any:
        if stage.name == "begin":
            return self.initial_draws
        return jax.tree.map(lambda x: x.at[step].get(mode="clip"), self.draws)

    @staticmethod
    def values(stage: Stage, theta: Leaves, before: PyTree, noise: PyTree) -> dict[str, Any]:
        return noise


def source_of(origin: Array | Recorded, paths: Array) -> Simulated | Recorded:
    """The draws of the paths with these indices. They come from a seed, or from a record of all paths."""
    if isinstance(origin, Recorded):
        return jax.tree.map(lambda x: jnp.take(x, paths, axis=-1, mode="clip"), origin)
    return Simulated(jax.vmap(path_address, in_axes=(None, 0))(origin, paths))


class PathResults(NamedTuple):
    """What the loop leaves, per path."""

    values: list[Array]
    tangents: PyTree
    sums: PyTree
    steps: Array
    failed: Array
    unfinished: Array
    """Whether the path outran the program's length, or the patience."""
    ending: PyTree
    """The last state, or all states if paths are recorded, and the initial draws. None if it was not asked for."""
    rounds: Any = None
    """At least as many as the longest path took, idle steps included."""
    notes: PyTree = None
    """The monitor's."""


class _Lane(NamedTuple):
    at: Carry
    failed: Array


def run_paths(
    program: Program,
    theta: Leaves,
    source: Simulated | Recorded,
    live: Array,
    accumulator: Accumulator,
    patience: Any = np.inf,
    monitor: Monitor = Monitor(),  # noqa: B008
    last: bool = False,
    with_ending: bool = True,
) -> PathResults:
    """Run the paths of `source` to their ends. Those that are not `live` only fill up the lanes.

    It stops early if one fails, or after `patience` steps. `last` promises that nothing will differentiate
    the results, which allows faster code. So does going without the `ending`, if no monitor reads the path states.
    """
    advance, size = program.advance, _block_size(program)
    true = live.any()  # A True that XLA cannot foresee, for the fusion barriers.

    def begin(source: Any, live: Array) -> tuple[_Lane, dict[str, Any]]:
        values = source.values(program.begin, theta, None, source.noise(program.begin, 0))
        values = values if last else dict(values)
        replay, tangents, sums = accumulator.visit(program.begin, theta, None, None, values, accumulator.empty())
        path = replay.after._replace(done=replay.after.done | ~live)
        return _Lane(Carry(path, tangents, sums), live & ~replay.valid), dict(values)

    def step(lane: _Lane, noise: PyTree) -> _Lane:
        path, tangents, sums = lane.at
        values = source.values(advance, theta, path, noise)
        values = values if last else stored(dict(values), true)
        replay, tangents, sums = accumulator.visit(advance, theta, path, tangents, values, sums)
        return choose(path.done, lane, _Lane(Carry(replay.after, tangents, sums), lane.failed | ~replay.valid))

    def finish(lane: _Lane, trail: Carry | None, initial_draws: dict[str, Any], live: Array) -> PathResults:
        trail, path = trail or lane.at, lane.at.path
        ending = trail.path, initial_draws
        replay, tangents, sums = accumulator.visit(program.finish, theta, ending, trail.tangents, {}, lane.at.sums)
        failed = lane.failed | (live & path.done & ~replay.valid & monitor.needs_last_values)
        ending = ending if with_ending else None
        return PathResults(replay.after, tangents, sums, path.steps, failed, ~path.done, ending)

    def noise_at(number: Array) -> Any:
        return vmap_paths(lambda source: source.noise(advance, number))(source)

    first, initial_draws = vmap_paths(begin)(source, live)
    path, notes = monitor.start(first.at)
    first, rounds = first._replace(at=first.at._replace(path=path)), jnp.zeros((), jnp.uint32)
    step_all, finish_all = vmap_paths(step), vmap_paths(finish)
    if last and jax.default_backend() == "cpu":
        outcome = None
        if not with_ending and program.length is None:
            finish_all = VectorizedStep(finish, (first, None, initial_draws, live), true)
            outcome = LiveLeaves(finish_all.reads, numbered(first).at.path.done)
        step_all = VectorizedStep(step, (first, jax.eval_shape(noise_at, rounds)), true, outcome)

    def one_step(carry: tuple[_Lane, Any, Array], _: None) -> tuple[tuple[_Lane, Any, Array], Carry | None]:
        lane, notes, rounds = carry
        notes, lane = monitor.before_step(lane.at, notes), step_all(lane, noise_at(rounds))
        return (lane, notes, rounds + 1), None if program.length is None else lane.at._replace(sums=None)

    def block(carry: tuple[_Lane, Any, Array]) -> tuple[_Lane, Any, Array]:
        if monitor.is_due(carry[0].at, carry[1]) is None:
            lane, notes, rounds = lax.scan(one_step, carry, length=size)[0]
        else:
            lane, notes, rounds = lax.while_loop(
                lambda now: (now[2] < carry[2] + size) & ~jnp.asarray(monitor.is_due(now[0].at, now[1])),
                lambda now: one_step(now, None)[0],
                carry,
            )
        path, notes = monitor.after_block(lane.at, notes, rounds // size)
        return lane._replace(at=lane.at._replace(path=path)), notes, rounds

    def going(carry: tuple[_Lane, Any, Array]) -> Array:
        return ~carry[0].at.path.done.all() & ~carry[0].failed.any() & (carry[2] < patience)

    if program.length is None:
        final, notes, rounds = lax.while_loop(going, block, (first, notes, rounds))
        trail = None
    else:
        (final, notes, rounds), steps = lax.scan(one_step, (first, notes, rounds), length=program.length)
        trail = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first.at._replace(sums=None), steps)
    return finish_all(final, trail, initial_draws, live)._replace(rounds=rounds, notes=notes)


def numbered(tree: PyTree) -> PyTree:
    """The same tree, with each leaf replaced by its index."""
    structure = jax.tree.structure(tree)
    return structure.unflatten(range(structure.num_leaves))


def _block_size(program: Program) -> int:
    """Steps between two looks at whether all paths have ended. A known length is divided evenly."""
    length = program.problem.step_limit
    if length is None:
        return BLOCK
    divisor = max(size for size in range(1, BLOCK + 5) if length % size == 0)
    return divisor if divisor >= min(length, BLOCK // 2) else BLOCK


def last_state(program: Program, ending: PathState) -> PathState:
    """A path's state at its end. If whole paths are recorded, `ending` holds all of its states."""
    return ending if program.length is None else jax.tree.map(lambda x: x[-1], ending)
