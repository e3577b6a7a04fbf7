"""Save a Robbins-Monro run to a checkpoint, and resume it.

The build that wrote the file goes on to the same digits. Another build compares what the user wrote, goes on from the
stored iterates, and warns that it did. The final convergence test, on fresh paths, is what checks those iterates.
"""

import contextlib
import functools
import os
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxlr.checkpoints.files import Checkpoint, Identity, Saved, locked
from jaxlr.checkpoints.fingerprints import fingerprint, problem_fingerprint
from jaxlr.checkpoints.user_input import written, written_problem
from jaxlr.estimators.base import is_built_in
from jaxlr.optimization.feasible_set import FeasibleSet, project
from jaxlr.optimization.pilot import Stage
from jaxlr.optimization.robbins_monro import Iterate, Reached, RobbinsMonro
from jaxlr.typing import PyTree

_STAGE_ARRAYS = ("number", "first", "calm", "centre", "radius")
_ROUNDING = 1e-9
# optax works out some of its rates in float32.
_STEP_ROUNDING = 1e-5


@contextlib.contextmanager
def resuming(solver: RobbinsMonro, path: str | os.PathLike[str], measure: str, has_fits: bool) -> Iterator[list[str]]:
    """Lock the file, restore the solver from it, and have the solver save to it. Yields the warnings.

    `measure` is the objective's name, or empty if the objective is a function.
    """
    with locked(path):
        checkpoint = Checkpoint(path, _identity(solver, has_fits))
        if saved := checkpoint.load():
            if saved.arrays.get("measure", measure) != measure:
                raise checkpoint.of_another_run("model or objective")
            solver.reached = _restored(solver, checkpoint, saved)
        solver.save = functools.partial(_save, solver, checkpoint, measure)
        yield checkpoint.doubts


def _save(solver: RobbinsMonro, checkpoint: Checkpoint, measure: str) -> None:
    if (reached := solver.reached).done:
        arrays = {f"iterate{i}": x for i, x in enumerate(jax.tree.leaves(reached.iterate))}
        arrays |= dict(zip(_STAGE_ARRAYS, map(np.array, zip(*reached.stages, strict=True)), strict=True))
        arrays |= {"history": np.concatenate(reached.blocks, axis=1), "measure": measure}
        checkpoint.save(arrays, [reached.done, reached.paths, reached.events])


def _restored(solver: RobbinsMonro, checkpoint: Checkpoint, saved: Saved) -> Reached:
    arrays, history, optimizer = saved.arrays, saved.arrays["history"], solver.schedule.optimizer
    columns = [x.tolist() if x.ndim == 1 else x for x in (arrays[name] for name in _STAGE_ARRAYS)]
    stages = tuple(map(Stage._make, zip(*columns, strict=True)))
    if not saved.is_foreign:
        structure = jax.tree.structure(solver.reached.iterate)
        iterate = structure.unflatten([arrays[f"iterate{i}"] for i in range(structure.num_leaves)])
    else:
        x, region = arrays["iterate0"], solver.search.region
        state = _states(optimizer, region, history, x) if optimizer else optax.ScaleByScheduleState(arrays["iterate2"])
        if state is None:
            raise checkpoint.of_another_run("optimizer")
        # The stored moments are laid out for the other build's estimators, so a new pilot supplies them.
        iterate = Iterate(x, solver.reached.iterate.moments, state)
        checkpoint.doubt(
            "is of another release or machine", "the run went on from its iterates, which only the final test checks"
        )
    blocks = np.split(history, range(solver.block_size, history.shape[1], solver.block_size), axis=1)
    return Reached(stages, iterate, tuple(blocks), *saved.notes)


def _states(optimizer: optax.GradientTransformation, region: FeasibleSet, history: np.ndarray, x: np.ndarray) -> PyTree:
    """The optimizer's state in each run after the stored gradients, or None if it would not have taken those steps."""
    size = len(region.entries)
    iterates = np.concatenate([history[..., :size], x[:, None]], axis=1)

    def step(state: PyTree, row: Array) -> tuple[PyTree, Array]:
        update, state = optimizer.update(row[size + 1 :], state, row[:size])
        unbounded = jnp.asarray(optax.apply_updates(row[:size], update))
        return state, project(unbounded, region.low, region.high, region.simplices)

    states, moved = jax.device_get(jax.vmap(lambda rows: lax.scan(step, optimizer.init(rows[0, :size]), rows))(history))
    tolerance = _STEP_ROUNDING * np.abs(np.diff(iterates, axis=1)) + _ROUNDING * np.abs(iterates).max(axis=(0, 1))
    return states if (np.abs(moved - iterates[:, 1:]) <= tolerance).all() else None


def _identity(solver: RobbinsMonro, has_fits: bool) -> Identity:
    """The digests that a checkpoint must share with this run."""
    search, schedule, start = solver.search, solver.schedule, solver.reached.stages[0].centre
    problem, options, optimizer = search.problem, search.options, schedule.optimizer
    update = optimizer and jax.make_jaxpr(lambda x: optimizer.update(x, optimizer.init(x), x))(start)
    how, level = (options.method_identity, options.plain, options.convert), getattr(options.level, "label", None)
    how += (repr(search.differences),) if search.differences else ()
    common = {
        "bounds": fingerprint(search.region),
        "seed": fingerprint(options.seed),
        "iterations, paths or runs": fingerprint(schedule[:3]),
    }
    lasting = {
        "model or objective": fingerprint(search.layout.names, problem.horizon.warmup, search.sign),
        "parameters": written(search.leaves).text,
        "optimizer": fingerprint(optimizer is None),
        "method": fingerprint(how, written(options.importance).text, options.window, level),
    }
    traced = {
        "model or objective": problem_fingerprint(search.program()),
        "parameters": fingerprint(search.leaves),
        "optimizer": fingerprint(update),
    }
    in_format_1 = {"method": fingerprint((*how, jax.tree.flatten(options.importance), options.window), level)}
    # Format 1 hashed an optimizer's jaxpr and the last bits of a fit, which may be others now.
    for name, is_same in (("parameters", not has_fits), ("optimizer", optimizer is None)):
        in_format_1 |= {name: traced[name]} if is_same else {}
    by_user = {"model or objective": written_problem(problem)}
    if not is_built_in(options.estimator):
        by_user["method"] = written(options.estimator)
        traced["method"] = fingerprint(by_user["method"])
    return Identity(common | lasting, traced, by_user, common | in_format_1)
