"""Independent draws from one family of laws, along leading axes: those of a `vmap`, a `scan` or `shape=`."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.distributions.adapter import Adapter
from jaxlr.distributions.base import Distribution, Stream, family_of, users_laws
from jaxlr.distributions.discrete import Categorical
from jaxlr.typing import PyTree, Real, Truth


def _of_the_law(attribute: str) -> Any:
    """A property that gives one of the inner law's lists of argument names."""
    return property(lambda stacked: tuple(f"law.{name}" for name in getattr(stacked.law, attribute)))


class Stacked(Distribution):
    """A user's law under `jax.vmap`. Each of its arrays starts with the axes `lanes`, and each lane draws a `shape`."""

    law: Distribution
    lanes: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    moves_support = _of_the_law("moves_support")
    bends_density = _of_the_law("bends_density")
    pathwise_once = _of_the_law("pathwise_once")  # pyright: ignore[reportIncompatibleMethodOverride]
    has_pathwise = property(lambda stacked: stacked.law.has_pathwise)  # pyright: ignore
    continuous = property(lambda stacked: stacked.law.continuous)  # pyright: ignore
    arguments = property(lambda stacked: stacked.law.arguments)  # pyright: ignore
    value_shape = property(lambda stacked: stacked.lanes + stacked.shape)  # pyright: ignore
    family = property(lambda stacked: family_of(stacked.law))
    _runs_users_code: ClassVar = True

    def in_each_lane(self, function: Callable[[Distribution, Any], PyTree], given: PyTree = None) -> PyTree:
        """`function` of each lane's law and its part of `given`. All lanes share the scalars in `given`."""
        axes = jax.tree.map(lambda x: 0 if eqx.is_array(x) and x.ndim else None, (self.law, given))
        for size in reversed(self.lanes):
            function = eqx.filter_vmap(function, in_axes=axes, axis_size=size)
        return function(self.law, given)

    def log_prob(self, x: PyTree) -> Array:
        def of_lane(law: Distribution, x: PyTree) -> Array:
            terms = law.log_prob(x)
            # A vector's one term is spread over its elements, as `when` has their shape.
            return terms if terms.shape == self.shape else jnp.full(self.shape, terms.sum() / math.prod(self.shape))

        return self.in_each_lane(of_lane, x)

    def log_survival(self, x: Real) -> Array:
        return self.in_each_lane(lambda law, x: law.log_survival(x), jnp.broadcast_to(x, self.value_shape))

    def quantile(self, u: Real) -> Array:
        return self.in_each_lane(lambda law, u: law.quantile(u), jnp.broadcast_to(u, self.value_shape))

    def pathwise(self, x: Array) -> Array:
        return self.in_each_lane(lambda law, x: law.pathwise(x), x)

    @classmethod
    def noise(cls, stream: Stream) -> Stream:
        return stream

    def sample(self, noise: Stream) -> PyTree:
        return self.in_each_lane(lambda law, stream: law.sample(law.noise(stream)), noise)

    def requirements(self) -> dict[str, Truth]:
        def of_lane(law: Distribution, _: None) -> dict[str, Array]:
            return {rule: jnp.full(self.shape, jnp.all(holds)) for rule, holds in law.requirements().items()}

        return self.in_each_lane(of_lane)

    def boundaries(self) -> list[PyTree]:
        return self.in_each_lane(lambda law, _: list(map(jnp.asarray, law.boundaries())))


def stacked(law: Distribution, lanes: tuple[int, ...], shape: tuple[int, ...]) -> Distribution:
    """The law of a draw of `shape` in each of the `lanes`, from one whose arrays all start with those axes."""
    if users_laws(law):
        return Stacked(law, lanes, shape)

    # Built-in laws broadcast, and keep their types, which importance sampling and the exact method go by.
    def aligned(x: PyTree, outcomes: bool = False) -> PyTree:
        if isinstance(x, Categorical):
            return jax.tree.map(lambda p: aligned(p, outcomes=not isinstance(x.p, tuple)), x)
        if not eqx.is_array(x):
            return x
        return jnp.expand_dims(x, range(len(lanes), 2 * len(lanes) + len(shape) + outcomes - x.ndim))

    return jax.tree.map(aligned, law, is_leaf=lambda x: isinstance(x, Categorical))


def repeated(law: Distribution, shape: tuple[int, ...]) -> Distribution:
    """The law of a draw of this shape. One that is sampled from a key does not broadcast, so it is stacked."""
    if shape == law.value_shape or not is_sampled_by_key(law):
        return law
    lanes = shape[: len(shape) - len(law.value_shape)]
    spread = jax.tree.map(lambda x: jnp.broadcast_to(x, lanes + x.shape) if eqx.is_array(x) else x, law)
    return Stacked(spread, lanes, law.value_shape)


def is_sampled_by_key(law: PyTree) -> bool:
    """Whether any part of the law has only `sample` and `log_prob`."""
    return any(isinstance(x, Adapter) for x in jax.tree.leaves(law, is_leaf=lambda x: isinstance(x, Adapter)))
