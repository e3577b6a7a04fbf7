"""The objective and its gradient from one small batch of paths, for use under jit.

Both are smooth functions F of the moments m: the measures' means and those means' derivatives. F(m) on a batch is
biased by about 1 / paths, which would move the root. So this gives F(a) + F'(a) (m - a), where a is an average of
other batches. That is linear in the batch, and biased only by the square of the error in a.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlr.core.parameters import Entry
from jaxlr.engine.kernel import Chunk
from jaxlr.estimators.rows import Rows
from jaxlr.optimization.feasible_set import Simplices
from jaxlr.results.delta_method import Delta, derived_values
from jaxlr.runner.batches import run_batch
from jaxlr.runner.experiment import Experiment
from jaxlr.schemes.base import Arguments
from jaxlr.transforms.coupling import paired
from jaxlr.typing import Leaves, PyTree, Real


class Iteration(NamedTuple):
    x: Real
    seed: Real
    paths: Real
    number: Real
    """It counts from 1."""


class Estimated(NamedTuple):
    estimate: Array
    """The objective, followed by its gradient."""
    moments: Array
    """By experiment and measure, the mean and then its derivative in each entry."""
    faults: Array
    """For each batch that was run, its failed path, unfinished path and singularity. They are 0 if there is none."""
    events: Array

    def averaged(self, average: Array, memory: Real, age: Real) -> Array:
        """The next running average. It covers about `memory` batches, and an eighth of the `age` that came since."""
        return average + (self.moments - average) / (memory + age / 8)


@dataclasses.dataclass(frozen=True)
class BatchGradient:
    """Equal ones share compiled code."""

    experiments: tuple[Experiment, ...]
    owners: tuple[int, ...]
    """The experiment that serves each entry."""
    entries: tuple[Entry, ...]
    simplices: Simplices
    objective: str
    sign: float

    @property
    def batches(self) -> int:
        """How many batches an iteration runs."""
        return len(self.experiments)

    @functools.cached_property
    def delta(self) -> Delta:
        return Delta(self.experiments[0].program, ())

    def estimate(self, given: PyTree, at: Iteration, lanes: int, average: Array, blend: Real) -> Estimated:
        """`given` holds each experiment's arguments. The point a is `average`, moved by `blend` towards this batch."""
        chunks = [run_batch(*self.batch(given, at, k), at.paths, lanes) for k in range(self.batches)]
        moments = self.moments([chunk.samples for chunk in chunks])
        estimate = self.linearised(given[0].theta, at.x, average + blend * (moments - average), moments)
        faults, events = jnp.stack(list(map(faults_of, chunks))), jnp.stack([chunk.steps for chunk in chunks]).sum()
        return Estimated(estimate, moments, faults, events)

    def batch(self, given: PyTree, at: Iteration, k: int) -> tuple[Experiment, Arguments]:
        """What the k-th batch of an iteration runs."""
        experiment, theta = self.experiments[k], self.placed(given[k].theta, at.x)
        probe = along_simplices(given[k].probe, entries_of(experiment), theta, self.entries, self.simplices)
        return experiment, moved(given[k]._replace(probe=probe), theta, at.seed, at.paths)

    def moments(self, means: Sequence[Rows]) -> Array:
        """From the means of each experiment's rows."""
        moments = []
        for k, (experiment, rows) in enumerate(zip(self.experiments, means, strict=True)):
            columns = {entry: column for column, entry in enumerate(entries_of(experiment))}
            own = np.array([columns.get(entry, 0) for entry in self.entries])
            found = jnp.column_stack([rows.values, rows.derivatives[:, 0, own]])
            moments.append(jnp.where(np.append(True, np.equal(self.owners, k)), found, 0))
        return self.only_used(jnp.stack(moments))

    def only_used(self, moments: Array) -> Array:
        """The measures that the objective does not use need not be finite."""
        return jnp.where(np.isin(np.arange(moments.shape[1]), self.delta.uses[self.objective])[:, None], moments, 0)

    def linearised(self, theta: Leaves, x: Real, about: Array, moments: Array) -> Array:
        at, change = jax.jvp(lambda own: self._of_moments(theta, x, own), (about,), (moments - about,))
        return at + change

    def _of_moments(self, theta: Leaves, x: Real, moments: Array) -> Array:
        program, which = self.experiments[0].program, list(self.delta.marks).index(self.objective)

        def objective(x: Real, means: Array) -> Array:
            return self.sign * derived_values(program, self.placed(theta, x), list(means))[which]

        def of_experiment(own: Array) -> Array:
            value, (direct, by_mean) = jax.value_and_grad(objective, (0, 1))(x, own[:, 0])
            used = np.array(self.delta.uses[self.objective], int)
            return jnp.append(value, direct + by_mean[used] @ own[used, 1:])

        return jax.vmap(of_experiment)(moments)[np.array([0, *self.owners]), np.arange(1 + len(self.entries))]

    def placed(self, theta: Leaves, x: Real) -> list[Array]:
        flat, unflatten = ravel_pytree(theta)
        starts = np.cumsum([0, *map(np.size, theta)])
        return unflatten(flat.at[np.array([starts[leaf] + element for leaf, element in self.entries])].set(x))


def entries_of(experiment: Experiment) -> list[Entry]:
    return [(leaf, j) for leaf in experiment.active for j in range(experiment.program.size([leaf]))]


def faults_of(chunk: Chunk) -> Array:
    return jnp.array([chunk.failed_path + 1, chunk.unfinished_path + 1, chunk.singularity], int)


def moved(arguments: Arguments, theta: Leaves, seed: Real, paths: Real) -> Arguments:
    """The arguments for a batch at another θ."""
    cycles = {"cycles": paths * 1.0} if "cycles" in arguments.settings else {}
    return arguments._replace(theta=theta, origin=seed, settings=paired(arguments.settings, theta) | cycles)


def along_simplices(
    probe: Real, columns: list[Entry], theta: Sequence[Real], entries: tuple[Entry, ...], simplices: Simplices
) -> Array:
    """The direction in which singularities are watched, turned so that each simplex keeps its sum."""
    probe = jnp.asarray(probe)
    for members in ([entries[i] for i in simplex] for simplex in simplices):
        if set(members) <= set(columns):
            own, step = np.array([columns.index(entry) for entry in members]), np.sqrt(1 + np.arange(len(members)))
            # A probe is read in proportion to θ.
            size = jnp.stack([jnp.ravel(theta[leaf])[i] for leaf, i in members])
            probe = probe.at[own].set((step - step.mean()) / len(own) / jnp.where(size == 0, 1, size))
    return probe
