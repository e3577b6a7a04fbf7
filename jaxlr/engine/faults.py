"""Say what went wrong on a path. The loop only flags a failure; this runs that path again to find out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Named
from jaxlr.core.model import Model
from jaxlr.core.parameters import leaf_name
from jaxlr.core.stages import PathState
from jaxlr.engine.kernel import interruptibly
from jaxlr.engine.loop import Carry, Monitor, Recorded, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage, zeros_like
from jaxlr.errors import SimulationError, shorten
from jaxlr.tracing.operations import choose
from jaxlr.typing import Leaves, PyTree


class _Witness:
    """The accumulator that keeps the checks of the first stage to fail, and the path state that it began with."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def empty(self) -> Any:
        checks = {
            stage.name: [(jnp.asarray(True), zeros_like(shown)) for _, shown in stage.shapes.checks]
            for stage in self.program.marks
        }
        return jnp.asarray(False), checks, zeros_like(self.program.path_state)

    def visit(
        self, stage: Stage, theta: Leaves, before: PyTree, tangents: PyTree, values: dict[str, PyTree], sums: PyTree
    ) -> tuple[Replay, PyTree, PyTree]:
        replay, _ = stage.replay(theta, before, values)
        failed, checks, reached = sums
        reached = before if stage is self.program.advance else reached
        latest = ~replay.valid, checks | {stage.name: replay.checks}, reached
        return replay, None, choose(failed, sums, latest)


class _Unpaused(Monitor):
    """It sends on a path that has only paused, as the monitor of its run did."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def after_block(self, at: Carry, notes: PyTree, blocks: Array) -> tuple[PathState, PyTree]:
        state, was_paused = self._model.resumed(at.path.state)
        return at.path._replace(state=state, done=at.path.done & ~jnp.asarray(was_paused)), notes


def diagnose(program: Program, theta: Leaves, origin: PyTree, path: int, patience: float = np.inf) -> SimulationError:
    """The error to raise for a path that failed."""
    borderline = SimulationError("A path failed a check by no more than rounding: some value sits on its limit.")
    return fault_of(program, theta, origin, path, patience) or borderline


def fault_of(
    program: Program, theta: Leaves, origin: PyTree, path: int, patience: float = np.inf
) -> SimulationError | None:
    """Run one path on its own, and describe its fault if it has one."""

    def rerun(theta: Leaves, origin: PyTree) -> Any:
        source = source_of(origin, jnp.array([path], jnp.uint32))
        monitor = _Unpaused(program.problem.model)
        return run_paths(program, theta, source, jnp.ones(1, bool), _Witness(program), patience, monitor).sums

    _, checks, reached = jax.tree.map(lambda x: np.asarray(x)[..., 0], interruptibly(jax.jit(rerun), theta, origin))
    for stage in program.marks:
        for fault, (holds, shown) in zip(stage.faults, checks[stage.name], strict=True):
            if not holds:
                message = f"{fault.label}: {fault.message.format(*map(_show, shown))}"
                if stage is program.advance:
                    leaves = jax.tree.leaves_with_path(program.problem.model.visible(reached.state))
                    state = "".join(f", {leaf_name(at, 'state')} = {_show(x)}" for at, x in leaves)
                    message += f"\nIt happened on the step from t = {_show(reached.time)}{shorten(state, 160)}."
                return SimulationError(f"Observed path {path}: {message}" if isinstance(origin, Recorded) else message)
    return None


def _show(value: PyTree) -> str:
    if isinstance(value, Named):
        return repr(value.names[value.index])
    if np.ndim(value):
        return shorten("[" + ", ".join(map(_show, value[:20])) + "]")
    return f"{float(value):.6g}" if value is not None else "..."
