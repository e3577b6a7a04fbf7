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
from jaxlr.estimators.objections import Kind, Objection, Remedy
from jaxlr.estimators.rows import Rows
from jaxlr.results.moments import Moments
from jaxlr.tracing import guards
from jaxlr.tracing.custom_rules import call_without_custom_rules
from jaxlr.tracing.dependence import Dependence, follow
from jaxlr.tracing.guards import Singularity
from jaxlr.typing import Leaves


class Line(NamedTuple):
    """The estimates of one reported measure: its value, and then its derivatives."""

    mean: np.ndarray
    stderr: np.ndarray
    rows: np.ndarray
    """For each estimate, the quantities that it depends on."""
    weights: np.ndarray
    """Its gradient in the means of those quantities."""
    nearly_linear: bool = True
    """Whether the measure is nearly linear over the intervals of the means that it uses."""
    singularities: Mapping[int, Singularity] = MappingProxyType({})
    """By entry of θ, a singularity of the measure's own formula that the entry moves."""


def derived_values(program: Program, leaves: Leaves, means: Sequence[Any]) -> list[Array]:
    problem = program.problem
    theta, known = problem.with_constants(program.layout.join(leaves)), dict(zip(problem.measures, means, strict=True))
    # A measure with parts of its own comes first: it needs no other, and any other may need it.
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
    """The derived measures of a program, and their derivatives in the `active` leaves of θ."""

    def __init__(self, program: Program, active: Sequence[int]) -> None:
        self._program, self._active = program, active
        problem, leaves = program.problem, len(program.layout.shapes)
        self._jaxpr, marks = _traced(program)
        self.marks = dict(zip(problem.derived, marks, strict=True))
        self.uses = {name: sorted(i - leaves for i in mark.moves if i >= leaves) for name, mark in self.marks.items()}
        """For each reported measure, the indices of the per-path measures that it depends on."""
        for name, mark in self.marks.items():
            for place in (place for i, place in mark.jumps.items() if i >= leaves):
                raise InputError(f"derived measure {name!r} must be smooth in the means, but one reaches {place}.")
        self.used = sorted({m for uses in self.uses.values() for m in uses})
        self.uses |= {name: [m] for m, name in enumerate(problem.measures)}
        self._singularities: dict[str, list[Singularity]] = {}
        self._linearised, self._second = (
            jax.jit(x, static_argnums=0) for x in (self._linearise, self._second_derivatives)
        )

    def objection(self, name: str, leaves: tuple[int, ...]) -> Objection | None:
        """Why a measure's own formula has no derivative in these one or two leaves of θ."""
        jumps = self.marks.get(name, Dependence()).jumps
        places = (jumps[leaf] for leaf in leaves if leaf in jumps)
        return next((Objection(Kind.JUMP_IN_FORMULA, detail=x, remedy=Remedy.HOLD_FIXED) for x in places), None)

    def line(self, name: str, theta: Leaves, means: Rows, moments: Moments, pairs: np.ndarray) -> Line:
        """The estimates of a derived measure. The moments are grouped as `RowLayout.groups` says."""
        own = np.array([self.used.index(m) for m in self.uses[name]], int)
        blocks = np.concatenate([own + k * len(self.used) for k in range(4 if len(pairs) else 2)])
        derivatives, count = means.derivatives[self.uses[name], 0], self._program.size(self._active)
        # The value has no group of its own, but every group starts with the means.
        groups = np.append(0, np.arange(derivatives.shape[1]))
        covariance = moments.covariance[np.ix_(groups, blocks, blocks)]
        with np.errstate(invalid="ignore", over="ignore"):
            of_means = np.sqrt(np.diag(covariance[0])[: len(own)])
            linearised = self._linearised(name, theta, means.values, derivatives[:, :count], of_means)
            value, first, by_mean, by_mean_of_first, bends, moves = map(np.asarray, linearised)
            mean, weights = np.append(value, first), np.zeros((len(groups), len(blocks)))
            weights[0, : len(own)], weights[1 : 1 + count, : len(own)] = by_mean, by_mean_of_first
            weights[1 : 1 + count, len(own) : 2 * len(own)] = by_mean
            if len(pairs):
                second, weights[1 + count :] = self._second(name, theta, means.values, derivatives, pairs)
                mean = np.append(mean, second)
            # A derivative that is not finite must not spoil the value.
            covariance[0, len(own) :] = covariance[0, :, len(own) :] = 0
            stderr = np.sqrt(np.maximum(np.einsum("pi,pij,pj->p", weights, covariance, weights), 0))
            nearly_linear = bool(np.all(bends <= stderr[0] + 1e-12 * abs(value)))
        moved = {int(entry): self._singularities[name][k] for k, entry in np.argwhere(moves)}
        return Line(mean, stderr, moments.groups[np.ix_(groups, blocks)], weights, nearly_linear, moved)

    def _second_derivatives(self, name: str, theta: Leaves, means: Array, derivatives: Array, pairs: Array) -> Any:
        """Each second derivative, and its gradient in the means and in their first and second derivatives."""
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

    def _linearise(self, name: str, theta: Leaves, means: Array, gradients: Array, stderr: Array) -> Any:
        uses, which = np.array(self.uses[name], int), list(self.marks).index(name)

        moving = [leaf in self._active for leaf in range(len(theta))] + [True] * len(means)

        def with_singularities(live: list[Array], own: Array) -> tuple[Array, Array]:
            leaves = list(theta)
            for leaf, x in zip(self._active, live, strict=True):
                leaves[leaf] = x
            needed = [other == name for other in self.marks]
            values, watched = guards.evaluate(self._jaxpr, [*leaves, *means.at[uses].set(own)], moving, needed)
            self._singularities[name] = [singularity for singularity, _ in watched]
            return values[which], jnp.array([jnp.sum(x) for _, x in watched], float)

        def value(live: list[Array], own: Array) -> Array:
            return with_singularities(live, own)[0]

        live, own = [theta[leaf] for leaf in self._active], means[uses]

        def derivatives(own: Array) -> Array:
            direct, by_mean = jax.jacfwd(value, argnums=(0, 1))(live, own)
            return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, direct)]) + by_mean @ gradients

        centre, by_mean = value(live, own), jax.jacfwd(value, argnums=1)(live, own)
        steps = 2 * jnp.concatenate([jnp.diag(stderr), -jnp.diag(stderr)])
        bends = jax.vmap(lambda step: jnp.abs(value(live, own + step) - centre - by_mean @ step))(steps)
        shifts = jax.jacfwd(lambda live: with_singularities(live, own)[1])(live) if live else []
        moves = [shift.reshape(len(shift), x.size) != 0 for shift, x in zip(shifts, live, strict=True)]
        moves = jnp.hstack(moves) if moves else jnp.zeros((0, 0), bool)
        return centre, derivatives(own), by_mean, jax.jacfwd(derivatives)(own), bends, moves
