"""Derived measures and their derivatives, with standard errors by the delta method.

For g(θ, μ), with G the derivatives of the means μ, the derivative is D = ∂g/∂θ + ∂g/∂μ · G. Both are
smooth in (μ, G), so their variances follow from the joint moments of the per-path values and derivatives.
"""

import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlr.engine.program import Program
from jaxlr.errors import InputError
from jaxlr.results.moments import Moments
from jaxlr.tracing import guards
from jaxlr.tracing.custom_rules import call_without_custom_rules
from jaxlr.tracing.dependence import Dependence, follow
from jaxlr.tracing.guards import Singularity


class Line(NamedTuple):
    """A measure's value and then its derivatives."""

    mean: np.ndarray
    stderr: np.ndarray
    nearly_linear: bool = True
    """Whether it is so over the intervals of the means that it uses."""
    singularities: Mapping[int, Singularity] = MappingProxyType({})
    """Those that an entry of θ moves."""
    batches: np.ndarray = np.zeros((0, 0))
    """By estimate, its deviations summed in each batch of paths. A derived measure's are linearised."""


def derived_values(program: Program, leaves: list[Array], means: Sequence[Any]) -> list[Array]:
    problem = program.problem
    theta, known = problem.with_constants(program.layout.join(leaves)), dict(zip(problem.measures, means, strict=True))
    # Those with parts of their own need no other, and may be needed by any.
    for name, derived in sorted(problem.derived.items(), key=lambda item: not item[1].parts(item[0])):
        known[name] = call_without_custom_rules(functools.partial(derived.value, name, theta, known))
    return [known[name] for name in problem.derived]


@functools.lru_cache(maxsize=32)
def _traced(program: Program) -> tuple[Any, list[Dependence]]:
    """The derived measures as a function of θ's leaves and the means, and which of those move each."""
    leaves, means = [np.zeros(shape) for shape in program.layout.shapes], [np.zeros(())] * len(program.problem.measures)
    jaxpr = jax.make_jaxpr(functools.partial(derived_values, program))(leaves, means)
    return jaxpr, follow(jaxpr, [Dependence(frozenset({i})) for i in range(len(leaves) + len(means))])


class Delta:
    def __init__(self, program: Program, active: Sequence[int]) -> None:
        self._program, self._active = program, active
        problem, leaves = program.problem, len(program.layout.shapes)
        self._jaxpr, marks = _traced(program)
        self.marks = dict(zip(problem.derived, marks, strict=True))
        self.uses = {name: sorted(i - leaves for i in mark.moves if i >= leaves) for name, mark in self.marks.items()}
        """The measures that each one depends on, by index."""
        for name, mark in self.marks.items():
            for place in (place for i, place in mark.jumps.items() if i >= leaves):
                raise InputError(f"derived measure {name!r} must be smooth in the means, but one reaches {place}.")
        self.used = sorted({m for uses in self.uses.values() for m in uses})
        self.uses |= {name: [m] for m, name in enumerate(problem.measures)}
        self._edges: dict[str, list[Singularity]] = {}

    @functools.cached_property
    def _linearised(self) -> Any:
        return jax.jit(self._linearise, static_argnums=0)

    @functools.cached_property
    def _second(self) -> Any:
        return jax.jit(self._second_derivatives, static_argnums=0)

    def objection(self, name: str, leaves: tuple[int, ...]) -> str | None:
        """Why a measure's own formula has no derivative in these one or two leaves of θ."""
        mark = self.marks.get(name, Dependence())
        for leaf in leaves:
            if leaf in mark.jumps:
                return f"reaches {mark.jumps[leaf]}, where a small change makes the result jump."
        return None

    def line(
        self,
        name: str,
        theta: list[Any],
        means: np.ndarray,
        derivatives: np.ndarray,
        moments: Moments,
        pairs: np.ndarray,
    ) -> Line:
        """A derived measure. The arguments are laid out as `Columns` says."""
        own = np.array([self.used.index(m) for m in self.uses[name]], int)
        blocks = np.concatenate([own + k * len(self.used) for k in range(4 if len(pairs) else 2)])
        covariance, rows = moments.covariance[:, blocks][:, :, blocks], moments.groups[:, blocks]
        derivatives = derivatives[self.uses[name]]
        of_values, count = covariance[0, : len(own), : len(own)], self._program.size(self._active)
        mean, weights = [], []
        with np.errstate(invalid="ignore", over="ignore"):
            # A window's shifts combine just as the first derivatives do.
            for start in range(0, max(1, derivatives.shape[1] - len(pairs)), max(1, count)):
                slopes = derivatives[:, start : start + count]
                linearised = self._linearised(name, theta, means, slopes, np.sqrt(np.diag(of_values)))
                value, first, by_mean, by_mean_of_first, bends, moves = map(np.asarray, linearised)
                unused = np.zeros((count, len(blocks) - 2 * len(own)))
                mean.append(first)
                weights.append(np.hstack([by_mean_of_first, np.broadcast_to(by_mean, by_mean_of_first.shape), unused]))
            if len(pairs):
                second, by_moments = self._second(name, theta, means, derivatives, pairs)
                mean.append(np.asarray(second))
                weights.append(np.asarray(by_moments))
            weight = np.concatenate(weights)
            variances = np.einsum("pi,pij,pj->p", weight, covariance[: len(weight)], weight)
            stderr = np.sqrt(np.maximum(np.append(by_mean @ of_values @ by_mean, variances), 0))  # pyright: ignore
            of_value = by_mean @ moments.batches[rows[0, : len(own)]]  # pyright: ignore
            batches = np.vstack([of_value, np.einsum("pi,pib->pb", weight, moments.batches[rows[: len(weight)]])])
            nearly_linear = bool(np.all(bends <= stderr[0] + 1e-12 * abs(value)))  # pyright: ignore
        singularities = {int(entry): self._edges[name][singularity] for singularity, entry in np.argwhere(moves)}  # pyright: ignore
        return Line(np.concatenate([[value], *mean]), stderr, nearly_linear, singularities, batches)  # pyright: ignore

    def _second_derivatives(self, name: str, theta: list[Array], means: Array, derivatives: Array, pairs: Array) -> Any:
        """Each, and its gradient in the means, their two first derivatives and their second."""
        uses, which, count = (
            np.array(self.uses[name], int),
            list(self.marks).index(name),
            derivatives.shape[1] - len(pairs),
        )
        flat, unflatten = ravel_pytree([theta[leaf] for leaf in self._active])

        def mixed(moments: Array, pair: Array) -> Array:
            def value(s: Array, t: Array) -> Array:
                live = dict(zip(self._active, unflatten(flat.at[pair[0]].add(s).at[pair[1]].add(t)), strict=True))
                own = moments[0] + s * moments[1] + t * moments[2] + s * t * moments[3]
                leaves = [live.get(i, x) for i, x in enumerate(theta)]
                return derived_values(self._program, leaves, list(means.at[uses].set(own)))[which]

            return jax.jacfwd(jax.jacfwd(value, 0), 1)(0.0, 0.0)

        def one(pair: Array, second: Array) -> tuple[Array, Array]:
            moments = jnp.stack([means[uses], derivatives[:, pair[0]], derivatives[:, pair[1]], second])
            return mixed(moments, pair), jax.jacfwd(mixed)(moments, pair).ravel()

        return jax.vmap(one)(pairs, derivatives[:, count:].T)

    def _linearise(self, name: str, theta: list[Array], means: Array, slopes: Array, stderr: Array) -> Any:
        uses, which = np.array(self.uses[name], int), list(self.marks).index(name)

        moving = [leaf in self._active for leaf in range(len(theta))] + [True] * len(means)

        def with_edges(live: list[Array], own: Array) -> tuple[Array, Array]:
            leaves = list(theta)
            for leaf, x in zip(self._active, live, strict=True):
                leaves[leaf] = x
            needed = [other == name for other in self.marks]
            values, watched = guards.evaluate(self._jaxpr, [*leaves, *means.at[uses].set(own)], moving, needed)
            self._edges[name] = [singularity for singularity, _ in watched]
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
