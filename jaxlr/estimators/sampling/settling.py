"""The long runs' own check of their warm-up and window.

Each run pauses once, late in its warm-up. If the system has settled by then, each state variable and its tangent have
the same mean there as at the run's end. If it has also forgotten that moment by the end, the two are uncorrelated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.stages import PathState
from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.loop import Carry, Monitor
from jaxlr.estimators.sampling.reading import Reading
from jaxlr.estimators.sampling.variables import watched
from jaxlr.tracing.cpu.lanes import vmap_paths

CHECKS_PER_VARIABLE = 3
# What is left of a transient without noise, at the pause. Far less is left when the warm-up ends.
_SHARE_OF_THE_WAY, _ROUNDING = 1e-6, 1e-12


class _Notes(NamedTuple):
    inner: Any
    first: Array
    """The variables and their tangents: at the start, at the pause, and of late."""
    paused: Array
    latest: Array


class SettlingCheck(Monitor):
    """The monitor that notes each run at its pause, and sends it on. `inner` oversees all else."""

    def __init__(self, inner: Monitor, derivatives: Derivatives, theta: list[Array]) -> None:
        self._inner, self._derivatives = inner, derivatives
        self._step = {i: x * jnp.where(theta[i] == 0, 1, theta[i]) for i, x in derivatives.probe().items()}

    def _watched(self, at: Carry) -> Array:
        def of_one_run(cursor: PathState, tangents: Any) -> Array:
            leaves, structure = jax.tree.flatten(cursor)

            def variables(live: dict[int, Array]) -> Array:
                state = structure.unflatten([live.get(k, x) for k, x in enumerate(leaves)]).state
                return watched(self._derivatives.program.problem.model, state)

            tangents = self._derivatives.along(tangents or {}, self._step)
            return jnp.stack(jax.jvp(variables, ({k: leaves[k] for k in tangents},), (tangents,)))

        return vmap_paths(of_one_run)(at.cursor, at.tangents)

    def start(self, at: Carry) -> tuple[PathState, _Notes]:
        (cursor, inner), first = self._inner.start(at), self._watched(at)
        return cursor, _Notes(inner, first, first, first)

    def after_block(self, at: Carry, notes: _Notes, blocks: Array) -> tuple[PathState, _Notes]:
        (cursor, inner), now = self._inner.after_block(at, notes.inner, blocks), self._watched(at)
        state, was_paused = self._derivatives.program.problem.model.resumed(cursor.state)
        notes = _Notes(inner, notes.first, jnp.where(was_paused, now, notes.paused), now)
        return cursor._replace(state=state, done=cursor.done & ~was_paused), notes

    @staticmethod
    def rows(notes: _Notes, live: Array, is_on: Array) -> Array:
        """By run, numbers whose means are 0 if all is well: the changes, the tangents' changes, and the products."""
        _, first, paused, last = notes
        negligible = _SHARE_OF_THE_WAY * jnp.abs(last - first) + _ROUNDING * jnp.abs(last)
        changes = jnp.where(jnp.abs(last - paused) <= negligible, 0, last - paused)
        # The difference between two runs has mean 0, whatever the mean of one.
        then, now = (x[0] - jnp.roll(x[0], 1, axis=-1) for x in (paused, last))
        products = jnp.where(live & jnp.roll(live, 1) & (jnp.abs(now) > negligible[0]), then * now, 0)
        return jnp.where(is_on, jnp.concatenate([*changes, products]), 0)


def failed_checks(reading: Reading) -> np.ndarray:
    """By check and variable: whether it drifts, whether its tangent does, and whether it remembers."""
    mean, stderr = (x.extras.reshape(CHECKS_PER_VARIABLE, -1) for x in (reading.mean, reading.stderr))
    # Neighbouring products share a run, which makes their mean a quarter noisier than it seems.
    return np.stack([*np.abs(mean[:2]), mean[2] / 1.25]) > reading.alarm * stderr
