"""What every law provides."""

import abc
import dataclasses
from typing import Any, ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxlr.distributions.special import unit_log
from jaxlr.errors import InputError
from jaxlr.tracing.custom_rules import call_without_custom_rules
from jaxlr.typing import Real


class Stream(Protocol):
    """The random numbers set aside for one draw."""

    def uniform(self, index: Any = 0) -> Array:
        """Uniforms on the open interval (0, 1), shaped like the draw and independent across `index`."""
        ...


class Distribution(eqx.Module):
    """A probability law. Its fields are its arguments, and broadcast against each other.

    To add one, subclass this, set `moves_support`, and write `log_prob`, `log_survival` and `quantile`.
    """

    moves_support: ClassVar[tuple[str, ...]]
    """The arguments that change which values are possible. The likelihood ratio is invalid in them."""

    continuous: ClassVar[bool] = False
    """Whether the law is known to have a density. Only then are its unfinished clocks censored."""

    bends_density: ClassVar[tuple[str, ...]] = ()
    """The arguments in which the density has a kink. Second derivatives are invalid in them."""

    def __check_init__(self) -> None:
        declared = getattr(self, "moves_support", None)
        if not isinstance(declared, tuple | list) or not set(declared) <= self.arguments.keys():
            raise InputError(
                f"{type(self).__name__} must set moves_support: a tuple that names the arguments which "
                "change what values are possible, or () if none does."
            )

    @abc.abstractmethod
    def log_prob(self, x: Any) -> Array:
        """The log of the density, or of the probability if the law is discrete."""

    @abc.abstractmethod
    def log_survival(self, x: Real) -> Array:
        """log P(X > x), accurate far into the tail."""

    @abc.abstractmethod
    def quantile(self, u: Real) -> Array:
        """The least x with P(X <= x) >= u."""

    def requirements(self) -> dict[str, Any]:
        """What valid arguments satisfy: each rule in words, and whether it holds."""
        return {}

    def boundaries(self) -> list[Any]:
        """Quantities whose being 0 rules out an outcome that any other value allows."""
        return []

    @classmethod
    def noise(cls, stream: Stream) -> Any:
        """The part of sampling that needs no arguments."""
        return stream.uniform()

    def sample(self, noise: Any) -> Any:
        """Turn `noise` into a value."""
        return self.quantile(noise)

    def pathwise(self, x: Array) -> Array:
        """x, with the derivatives that it has in the arguments when its quantile is held fixed.

        This form suits any law with a density.
        """
        arguments, structure = jax.tree.flatten(self)

        def law_with(new: dict[int, Array]) -> Distribution:
            return structure.unflatten([new.get(k, old) for k, old in enumerate(arguments)])

        @jax.custom_jvp
        def at_quantile(x: Array, arrays: dict[int, Array]) -> Array:
            return x

        def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
            """Implicit differentiation of P(X > x). It calls `at_quantile` again, so it holds at every order."""
            x, arrays = at_quantile(*primals), primals[1]
            steps = {k: step for k, step in tangents[1].items() if not isinstance(step, SymbolicZero)}
            if not steps:
                return x, jnp.zeros_like(x)
            moving = {k: arrays[k] for k in steps}
            log_survival, change = jax.jvp(lambda live: log_tail(law_with(arrays | live), x), (moving,), (steps,))
            return x, change * jnp.exp(log_survival - log_density(law_with(arrays), x))

        at_quantile.defjvp(rule, symbolic_zeros=True)
        arrays = {k: argument for k, argument in enumerate(arguments) if isinstance(argument, Array)}
        arguments = [None if k in arrays else argument for k, argument in enumerate(arguments)]
        return at_quantile(x, arrays)

    @property
    def has_pathwise(self) -> bool:
        # A law of vectors has no quantile to hold.
        return self.continuous and not overrides(self, "value_shape")

    @property
    def pathwise_once(self) -> tuple[str, ...]:
        """The arguments in which `pathwise` gives no second derivative."""
        return tuple(self.arguments) if overrides(self, "pathwise") else ()

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of one value. A law of vectors must say it, and gets uniforms of that shape."""
        return jnp.broadcast_shapes(*(jnp.shape(x) for x in jax.tree.leaves(self) if eqx.is_array(x)))

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that were given, by name."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in given.items() if value is not None}


def overrides(law: Distribution, attribute: str) -> bool:
    """Whether a user's class defines this attribute of the law."""
    return _is_users(next(kind for kind in type(law).__mro__ if attribute in vars(kind)))


def users_laws(law: Any) -> list[Distribution]:
    """The laws of a user's own classes that a law is, or is made of."""
    parts = jax.tree.leaves(law, is_leaf=lambda x: isinstance(x, Distribution) and _is_users(type(x)))
    return [part for part in parts if isinstance(part, Distribution)]


def _is_users(kind: type) -> bool:
    return kind.__module__.partition(".")[0] != "jaxlr"


def log_density(law: Distribution, x: Any) -> Array:
    """`law.log_prob(x)`, for differentiating."""
    return call_without_custom_rules(lambda: law.log_prob(x)) if users_laws(law) else law.log_prob(x)


def log_tail(law: Distribution, x: Any) -> Array:
    """`law.log_survival(x)`, for differentiating."""
    return call_without_custom_rules(lambda: law.log_survival(x)) if users_laws(law) else law.log_survival(x)


def as_real(value: Any) -> Any:
    """`value` as floats. Plain numbers stay in NumPy, so that no precision is lost before a run."""
    if value is None:
        return None
    try:
        if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value, float)
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"Expected a number or an array of numbers, not {value!r}.") from None


def argument(converter: Any = as_real, **options: Any) -> Any:
    """A numeric field of a law."""
    return eqx.field(converter=converter, **options)


def positive(law: Distribution, *names: str) -> dict[str, Any]:
    """The requirement that those of `names` that were given be positive."""
    given = {name: value for name, value in law.arguments.items() if name in names}
    return {f"{name} must be positive and finite": (x > 0) & (x < jnp.inf) for name, x in given.items()}


def unit_exponential(stream: Stream, index: Any = 0) -> Array:
    """Exponential with mean 1. Uniforms are finest near 0, so the log of one reaches far into the tail."""
    return -unit_log(stream.uniform(index))
