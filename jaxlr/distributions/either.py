"""A choice between two laws, by a condition."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.distributions.adapter import Adapter, as_law
from jaxlr.distributions.base import Distribution, Stream
from jaxlr.distributions.stacked import Stacked, is_sampled_by_key
from jaxlr.errors import InputError
from jaxlr.tracing.operations import gate
from jaxlr.typing import PyTree, Real, Truth

_SIDES = "then", "otherwise"


def _of_both(attribute: str) -> Any:
    """A property that joins the two laws' lists of argument names, such as their `moves_support`."""

    def names(law: "Either") -> tuple[str, ...]:
        return tuple(f"{side}.{name}" for side in _SIDES for name in getattr(getattr(law, side), attribute))

    return property(names)


class Either(Distribution):
    """The law `then` where `condition` holds, and else `otherwise`. They may be of different families."""

    condition: Array = eqx.field(converter=lambda x: jnp.asarray(x, bool))
    then: Distribution = eqx.field(converter=as_law)
    otherwise: Distribution = eqx.field(converter=as_law)

    moves_support = _of_both("moves_support")
    bends_density = _of_both("bends_density")
    pathwise_once = _of_both("pathwise_once")  # pyright: ignore[reportIncompatibleMethodOverride]
    has_pathwise = property(lambda law: law.then.has_pathwise and law.otherwise.has_pathwise)  # pyright: ignore
    continuous = property(lambda law: law.then.continuous and law.otherwise.continuous)  # pyright: ignore

    def __check_init__(self) -> None:
        if any(is_sampled_by_key(law) and law.value_shape != self.value_shape for law in (self.then, self.otherwise)):
            raise InputError("Either cannot broadcast a law that has only sample and log_prob. Draw inside jax.vmap.")

    def _sides(self) -> list[tuple[Array, Distribution]]:
        """Where each law applies, and that law, gated so that invalid arguments elsewhere do no harm."""
        sides = (self.condition, self.then), (~self.condition, self.otherwise)
        return [(used, gated(law, used)) for used, law in sides]

    def _chosen(self, read: Callable[[Distribution], Array]) -> Array:
        return jnp.where(self.condition, *(read(law) for _, law in self._sides()))  # pyright: ignore

    def log_prob(self, x: Real) -> Array:
        return self._chosen(lambda law: law.log_prob(x))

    def log_survival(self, x: Real) -> Array:
        return self._chosen(lambda law: law.log_survival(x))

    def quantile(self, u: Real) -> Array:
        return self._chosen(lambda law: law.quantile(u))

    def pathwise(self, x: Array) -> Array:
        return self._chosen(lambda law: law.pathwise(x))

    def noise(self, stream: Stream) -> PyTree:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.then.noise(stream), self.otherwise.noise(stream)

    def sample(self, noise: PyTree) -> Array:
        return jnp.where(self.condition, self.then.sample(noise[0]), self.otherwise.sample(noise[1]))

    def requirements(self) -> dict[str, Truth]:
        rules: dict[str, Truth] = {}
        for used, law in self._sides():
            for rule, holds in law.requirements().items():
                rules[rule] = rules.get(rule, True) & (holds | ~used)
        return rules

    def boundaries(self) -> list[PyTree]:
        return [x for _, law in self._sides() for x in law.boundaries()]

    @property
    def arguments(self) -> dict[str, PyTree]:
        return {f"{side}.{name}": x for side in _SIDES for name, x in getattr(self, side).arguments.items()}

    @property
    def value_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.condition.shape, self.then.value_shape, self.otherwise.value_shape)


def gated(law: PyTree, used: Array, cut: Callable[[Array, Array], Array] = gate) -> PyTree:
    """Stop derivatives, even NaN ones, from passing through a law's arguments wherever it is not `used`."""
    if isinstance(law, Stacked):
        lanes = law.in_each_lane(lambda lane, used: gated(lane, used, cut), jnp.broadcast_to(used, law.value_shape))
        return Stacked(lanes, law.lanes, law.shape)
    if isinstance(law, Adapter):
        # Which elements of its arguments belong to which value is not known.
        used = used.any()

    def one(x: PyTree) -> PyTree:
        if isinstance(x, Distribution):
            return gated(x, used, cut)
        if not eqx.is_inexact_array(x):
            return x
        keep = used
        if used.ndim and isinstance(law, Distribution) and x.ndim > len(shape := law.value_shape):
            # The argument has extra trailing axes, such as a categorical law's axis of outcomes.
            keep = used.any(axis=tuple(range(max(0, used.ndim - len(shape)))))
            keep = keep.reshape(keep.shape + (1,) * (x.ndim - len(shape)))
        return cut(jnp.broadcast_to(jnp.asarray(x, float), jnp.broadcast_shapes(x.shape, keep.shape)), keep)

    return jax.tree.map(one, law, is_leaf=lambda x: x is not law and isinstance(x, Distribution))
