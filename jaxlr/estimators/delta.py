"""Derived measures and their derivatives, with standard errors by the delta method.

For g(θ, μ), with G the derivatives of the means μ, the derivative is D = ∂g/∂θ + ∂g/∂μ · G. Both are
smooth in (μ, G), so their variances follow from the joint moments of the per-path values and derivatives.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.engine import guards
from jaxlr.engine.dependence import Mark, follow
from jaxlr.engine.guards import Edge
from jaxlr.engine.program import Program
from jaxlr.errors import InputError


class Line(NamedTuple):
    """A measure's value and then its derivatives."""

    mean: np.ndarray
    stderr: np.ndarray


class Delta:
    def __init__(self, program: Program, active: Sequence[int]) -> None:
        self._program, self._active = program, active
        layout, problem = program.layout, program.problem
        leaves, count = len(layout.shapes), len(problem.measures)
        self._jaxpr = jax.make_jaxpr(self._values)(
            [jnp.zeros(shape) for shape in layout.shapes], [jnp.zeros(())] * count
        )
        marks = follow(self._jaxpr, [Mark(frozenset({i})) for i in range(leaves + count)])
        self.marks = dict(zip(problem.derived, marks, strict=True))
        self.uses = {name: sorted(i - leaves for i in mark.moves if i >= leaves) for name, mark in self.marks.items()}
        """The measures that each derived one depends on, by index."""
        for name, mark in self.marks.items():
            for place in (place for i, place in mark.jumps.items() if i >= leaves):
                raise InputError(f"derived measure {name!r} must be smooth in the means, but one reaches {place}.")
        self.used = sorted({m for uses in self.uses.values() for m in uses})
        self._edges: dict[str, list[Edge]] = {}
        self._linearised = {name: jax.jit(functools.partial(self._linearise, name)) for name in problem.derived}

    def groups(self, entries: int) -> np.ndarray:
        """The rows of a sampler whose joint moments are needed: for each entry of θ, the values and derivatives."""
        used, count = np.array(self.used, int), len(self._program.problem.measures)
        derivatives = count + used * entries + np.arange(entries)[:, None] if entries else used[None]
        return np.hstack([np.broadcast_to(used, derivatives.shape), derivatives])

    def line(
        self, name: str, theta: list[Any], means: np.ndarray, slopes: np.ndarray, covariance: np.ndarray
    ) -> tuple[Line, bool, dict[int, Edge]]:
        """A derived measure, whether it is nearly linear over the means' intervals, and the edges that θ moves."""
        own = np.array([self.used.index(m) for m in self.uses[name]], int)
        both = np.concatenate([own, len(self.used) + own])
        covariance = covariance[:, both][:, :, both]
        of_values = covariance[0, : len(own), : len(own)]
        linearised = self._linearised[name](theta, means, slopes[self.uses[name]], np.sqrt(np.diag(of_values)))
        value, derivatives, by_mean, by_mean_of_derivatives, bends, moves = map(np.asarray, linearised)
        weights = np.hstack([by_mean_of_derivatives, np.broadcast_to(by_mean, by_mean_of_derivatives.shape)])
        with np.errstate(invalid="ignore", over="ignore"):
            variances = np.einsum("pi,pij,pj->p", weights, covariance[: len(weights)], weights)
            stderr = np.sqrt(np.maximum(np.append(by_mean @ of_values @ by_mean, variances), 0))
            nearly_linear = bool(np.all(bends <= stderr[0] + 1e-12 * abs(value)))
        edges = {int(entry): self._edges[name][edge] for edge, entry in np.argwhere(moves)}
        return Line(np.append(value, derivatives), stderr), nearly_linear, edges

    def _values(self, leaves: list[Array], means: Sequence[Any]) -> list[Array]:
        problem = self._program.problem
        theta, known = (
            problem.with_constants(self._program.layout.join(leaves)),
            dict(zip(problem.measures, means, strict=True)),
        )
        for name, derived in problem.derived.items():
            known[name] = derived.value(name, theta, known)
        return [known[name] for name in problem.derived]

    def _linearise(self, name: str, theta: list[Array], means: Array, slopes: Array, stderr: Array) -> Any:
        uses, which = np.array(self.uses[name], int), list(self.marks).index(name)

        moving = [leaf in self._active for leaf in range(len(theta))] + [True] * len(means)

        def with_edges(live: list[Array], own: Array) -> tuple[Array, Array]:
            leaves = list(theta)
            for leaf, x in zip(self._active, live, strict=True):
                leaves[leaf] = x
            needed = [other == name for other in self.marks]
            values, watched = guards.evaluate(self._jaxpr, [*leaves, *means.at[uses].set(own)], moving, needed)
            self._edges[name] = [edge for edge, _ in watched]
            return values[which], jnp.array([jnp.sum(x) for _, x in watched], float)

        def value(live: list[Array], own: Array) -> Array:
            return with_edges(live, own)[0]

        live, own = [theta[leaf] for leaf in self._active], means[uses]

        def derivatives(own: Array) -> Array:
            direct, by_mean = jax.jacfwd(value, argnums=(0, 1))(live, own)
            return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, direct)]) + by_mean @ slopes

        centre, by_mean = value(live, own), jax.jacfwd(value, argnums=1)(live, own)
        steps = 2 * jnp.concatenate([jnp.diag(stderr), -jnp.diag(stderr)])
        bends = jax.vmap(lambda step: jnp.abs(value(live, own + step) - centre - by_mean @ step))(steps)
        shifts = jax.jacfwd(lambda live: with_edges(live, own)[1])(live) if live else []
        moves = [shift.reshape(len(shift), x.size) != 0 for shift, x in zip(shifts, live, strict=True)]
        moves = jnp.hstack(moves) if moves else jnp.zeros((0, 0), bool)
        return centre, derivatives(own), by_mean, jax.jacfwd(derivatives)(own), bends, moves
