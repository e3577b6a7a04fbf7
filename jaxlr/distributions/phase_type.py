"""Phase-type laws: the time until a finite continuous-time chain, whose states are called phases, ends.

With p the probabilities of the first phase, T the rates among the phases, and e = -T 1 the rates of ending,

    P(X > x) = p exp(T x) 1    and the density is    p exp(T x) e
"""

import abc
import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxlr.distributions.base import Distribution, Stream, argument, as_real, unit_exponential
from jaxlr.distributions.continuous import Gamma
from jaxlr.distributions.discrete import Categorical
from jaxlr.distributions.matrix_exponential import log_exponential_form
from jaxlr.distributions.special import log
from jaxlr.distributions.weights import as_weights, pick, total, weight_at
from jaxlr.errors import InputError, whole_number
from jaxlr.tracing.operations import choose, held
from jaxlr.typing import PyTree, Real, Truth

_MOST_PHASES = 32


class Erlang(Gamma):
    """The sum of `k` exponential phases. Give the `rate` of each phase, or the `mean` of the sum, by name.

    `k` is a fixed whole number. Under the method "exact", a clock with this law is expanded into its phases.

    Example:
        service = jaxlr.Erlang(3, mean=2.0)
    """

    def __init__(self, k: Real, *, rate: Real | None = None, mean: Real | None = None) -> None:
        if (rate is None) == (mean is None):
            raise InputError("An Erlang law takes exactly one of rate and mean.")
        if isinstance(k, Tracer):
            raise InputError("An Erlang law's k cannot depend on θ or the state. Make it a constant, or use a gamma.")
        with np.errstate(divide="ignore"):
            scale = None if rate is None else 1 / as_real(rate)
        super().__init__(whole_number("An Erlang law's k", np.asarray(k).tolist(), 1), scale=scale, mean=mean)

    @property
    def arguments(self) -> dict[str, PyTree]:
        return {"k": self.shape} | ({"mean": self.mean} if self.scale is None else {"rate": jnp.reciprocal(self.scale)})

    def requirements(self) -> dict[str, Truth]:
        return {rule.replace("scale", "rate"): holds for rule, holds in super().requirements().items()}


def _by_phase(values: PyTree) -> tuple[Array, ...]:
    """A list as separate numbers, so that the arguments of several clocks can be stacked like any others."""
    if not (isinstance(values, list | tuple) or np.ndim(values)) or not 0 < len(values) <= _MOST_PHASES:
        raise InputError(f"Give a list with one entry for each phase, and 1 to {_MOST_PHASES} phases.")
    entries = tuple(map(as_real, values))
    if any(np.ndim(x) or x is None for x in entries):
        raise InputError("Give one number for each phase.")
    return entries


def _by_two_phases(rows: PyTree) -> tuple[tuple[Array, ...], ...]:
    return tuple(map(_by_phase, rows if isinstance(rows, list | tuple) or np.ndim(rows) else [rows]))


def _stacked(entries: tuple[Array, ...]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)


class Phased(Distribution):
    """A law that is given by the probabilities `p` of its first phase, and by its `rates`."""

    p: PyTree = argument(_by_phase)
    continuous: ClassVar = True
    moves_support: ClassVar = ()

    @abc.abstractmethod
    def rates(self) -> tuple[Array, Array]:
        """The rates from each phase to each other, with 0 on the diagonal, and the rate of ending in each phase."""

    @abc.abstractmethod
    def _log_mean(self, by_phase: Array, x: Array) -> Array:
        """log(p exp(T x) by_phase), for a finite x that is not negative."""

    @property
    def first(self) -> Array:
        """`p`, divided by its sum as for a categorical law."""
        return _stacked(self.p) / jnp.asarray(total(self.p))[..., None]

    @property
    def subgenerator(self) -> Array:
        moves, ends = self.rates()
        return moves - np.eye(len(self.p)) * (moves.sum(axis=-1) + ends)[..., None]

    def log_prob(self, x: Real) -> Array:
        inside = (x >= 0) & (x < jnp.inf)
        return jnp.where(inside, self._log_mean(self.rates()[1], jnp.where(inside, x, 0.0)), -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        inside = (x >= 0) & (x < jnp.inf)
        return jnp.where(x < jnp.inf, self._log_mean(jnp.ones(len(self.p)), jnp.where(inside, x, 0.0)), -jnp.inf)

    def quantile(self, u: Real) -> Array:
        """By bisection on the log of the value, in units of the shortest mean stay in a phase."""
        law, goal = held(self), held(jnp.log1p(-u))
        unit = 1 / jnp.abs(law.subgenerator).max(axis=(-2, -1)) + jnp.zeros_like(goal)

        def narrowed(k: Array, x: Array) -> Array:
            return x * jnp.exp(jnp.where(law.log_survival(x) > goal, 20, -20) * 0.5**k)

        x = self.pathwise(lax.fori_loop(0, 56, narrowed, unit))
        return jnp.where(u <= 0, 0, jnp.where(u >= 1, jnp.inf, x))

    @property
    def pathwise_once(self) -> tuple[str, ...]:
        """The sampler picks phases, and so does not hold the quantile as any argument moves."""
        return tuple(self.arguments)

    def requirements(self) -> dict[str, Truth]:
        return Categorical(_stacked(self.p)).requirements()

    def boundaries(self) -> list[PyTree]:
        return list(self.p)


class PhaseType(Phased):
    """The time until a chain ends, if it starts in a phase with the probabilities `p` and moves by `generator`.

    Args:
        p: a list that sums to 1.
        generator: a square matrix of the rates between phases. Its diagonal is minus the total rate out of each
            phase, so that a row sums to minus the rate of ending there.

    Example:
        coxian = jaxlr.PhaseType([1, 0], [[-3, 2], [0, -1]])
    """

    generator: PyTree = argument(_by_two_phases)

    def __check_init__(self) -> None:
        if {len(self.generator), *map(len, self.generator)} != {len(self.p)}:
            raise InputError("A phase-type law's generator must have a row and a column for each entry of p.")

    @property
    def _matrix(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*map(_stacked, self.generator)), axis=-2)

    @property
    def _leaving(self) -> Array:
        return held(-jnp.diagonal(self._matrix, axis1=-2, axis2=-1))

    def rates(self) -> tuple[Array, Array]:
        ends = -self._matrix.sum(axis=-1)
        # A row that is meant to sum to 0 may miss that by rounding.
        is_zero = held(ends) <= 16 * jnp.finfo(ends.dtype).eps * self._leaving
        return self._matrix * (1 - np.eye(len(self.p))), ends - jnp.where(is_zero, held(ends), 0)

    def _log_mean(self, by_phase: Array, x: Array) -> Array:
        return log_exponential_form(self.first, self.subgenerator * x[..., None, None], by_phase)

    @classmethod
    def noise(cls, stream: Stream) -> Stream:
        return stream

    def sample(self, noise: Stream) -> Array:
        """Run the chain. Its end counts as one more phase, after the last."""
        (moves, ends), end = self.rates(), len(self.p)
        exits = jnp.concatenate([moves, ends[..., None]], axis=-1)

        def jump(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            index, phase, time = carry
            rates = as_weights(weight_at(as_weights(jnp.swapaxes(exits, -1, -2)), phase[..., None], 1.0))
            after = pick(rates, noise.uniform(index)), time + unit_exponential(noise, index + 1) / total(rates)
            return index + 2, *choose(phase < end, after, (phase, time))

        # A chain with invalid arguments might never end.
        is_valid = functools.reduce(jnp.logical_and, self.requirements().values())
        first = jnp.where(is_valid, pick(self.p, noise.uniform()), end)
        start = jnp.ones((), jnp.uint32), first, jnp.zeros(first.shape)
        return lax.while_loop(lambda carry: (carry[1] < end).any(), jump, start)[2]

    def requirements(self) -> dict[str, Truth]:
        moves, ends = self.rates()
        can_end = ends > 0
        for _ in self.p[1:]:
            can_end |= ((moves > 0) & can_end[..., None, :]).any(axis=-1)
        rules = {
            "the rates between phases must be finite and not negative": ((moves >= 0) & (moves < jnp.inf)).all(axis=-1),
            "no row of the generator may sum to more than 0": self._matrix.sum(axis=-1) <= 1e-5 * self._leaving,
            "every phase must lead to one whose row sums to less than 0": can_end & (ends < jnp.inf),
        }
        return super().requirements() | {rule: holds.all(axis=-1) for rule, holds in rules.items()}

    def boundaries(self) -> list[PyTree]:
        between = [x for i, row in enumerate(self.generator) for j, x in enumerate(row) if i != j]
        return [*self.p, *between, self.rates()[1] / self._leaving]


class Hyperexponential(Phased):
    """An exponential whose rate is `rate[i]` with probability `p[i]`.

    Example:
        repair = jaxlr.Hyperexponential([0.9, 0.1], [2.0, 0.1])
    """

    rate: PyTree = argument(_by_phase)

    def __check_init__(self) -> None:
        if len(self.p) != len(self.rate):
            raise InputError("A hyperexponential law needs one rate for each entry of p.")

    def rates(self) -> tuple[Array, Array]:
        ends = _stacked(self.rate)
        return jnp.zeros((*ends.shape, len(self.p))), ends

    def _log_mean(self, by_phase: Array, x: Array) -> Array:
        phases = list(zip(self.p, self.rate, strict=True))
        # Without the slowest phase's decay, the sum cannot underflow. Only a phase of probability 0 can be slower.
        slowest = held(functools.reduce(jnp.minimum, (jnp.where(held(p) > 0, rate, jnp.inf) for p, rate in phases)))
        terms = tuple(
            p * by_phase[..., i] * jnp.exp(jnp.minimum((slowest - rate) * x, 80)) for i, (p, rate) in enumerate(phases)
        )
        return log(total(terms) / total(self.p)) - slowest * x

    @classmethod
    def noise(cls, stream: Stream) -> tuple[Array, Array]:
        return unit_exponential(stream), stream.uniform(1)

    def sample(self, noise: tuple[Array, Array]) -> Array:
        return noise[0] / weight_at(self.rate, pick(self.p, noise[1]), 1.0)

    def requirements(self) -> dict[str, Truth]:
        valid = (_stacked(self.rate) > 0) & (_stacked(self.rate) < jnp.inf)
        return super().requirements() | {"each rate must be positive and finite": valid.all(axis=-1)}
