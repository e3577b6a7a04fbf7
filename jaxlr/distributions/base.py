"""The base class of probability laws."""

import abc
import dataclasses
import inspect
from collections.abc import Callable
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
from jaxlr.typing import PyTree, Real, Truth


class Stream(Protocol):
    """The random numbers set aside for one draw."""

    def uniform(self, index: Array | int = 0) -> Array:
        """Uniforms on the open interval (0, 1), shaped like the draw and independent across `index`."""
        ...

    def key(self) -> Array:
        """Keys for `jax.random`, shaped like the draw."""
        ...


class Distribution(eqx.Module):
    """A probability law. Its fields are its arguments.

    To add one, subclass this and write `sample(key)` and `log_prob(x)`. A value may be an array. Such a law is
    differentiated by LR, in the arguments that are known to leave its support in place. Set `moves_support` to
    say which those are, if its sampler does not show it.

    For IPA, write `quantile` and `log_survival` in place of `sample`, and set `continuous` and `moves_support`.
    The fields must then broadcast against each other.

    Example:
        class Logistic(jaxlr.Distribution):
            centre: float

            def sample(self, key):
                return self.centre + jax.random.logistic(key)

            def log_prob(self, x):
                return jax.scipy.stats.logistic.logpdf(x, self.centre)
    """

    moves_support: ClassVar[tuple[str, ...]]
    """The arguments on which the support depends. The likelihood ratio method is invalid in them."""

    continuous: ClassVar[bool] = False
    """Whether the law is known to have a density. Only then are its unfinished clocks censored."""

    bends_density: ClassVar[tuple[str, ...]] = ()
    """The arguments in which the density has a kink. Second derivatives are invalid in them."""

    _runs_users_code: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if is_built_in(type(self)):
            return
        if not (has_quantile(self) or overrides(self, "sample")):
            raise InputError(f"{type(self).__name__} needs a method sample(self, key), or else quantile(self, u).")
        takes_key = overrides(self, "sample") and "key" in inspect.signature(self.sample).parameters
        if takes_key and has_quantile(self) and not overrides(self, "noise"):
            raise InputError(f"{type(self).__name__} has a quantile, by which it is sampled. Remove sample(self, key).")
        declared = getattr(self, "moves_support", None if has_quantile(self) else ())
        if not isinstance(declared, tuple | list) or not set(declared) <= self.arguments.keys():
            raise InputError(
                f"{type(self).__name__} must set moves_support: a tuple that names the arguments which "
                "change what values are possible, or () if none does."
            )

    @abc.abstractmethod
    def log_prob(self, x: PyTree) -> Array:
        """The log of the density, or of the probability if the law is discrete."""

    def log_survival(self, x: Real) -> Array:
        """log P(X > x), accurate far into the tail."""
        raise _lacks(self, "log_survival")

    def quantile(self, u: Real) -> Array:
        """The least x with P(X <= x) >= u."""
        raise _lacks(self, "quantile")

    def requirements(self) -> dict[str, Truth]:
        """The conditions on the arguments: each one in words, and whether it holds."""
        rules = {}
        for field in dataclasses.fields(self):
            if "rule" in field.metadata and (value := getattr(self, field.name)) is not None:
                words, holds = field.metadata["rule"]
                rules[f"{field.name} must {words}"] = holds(value)
        return rules

    def boundaries(self) -> list[PyTree]:
        """Quantities that are 0 just where an outcome becomes impossible, such as p and 1 - p for a Bernoulli law."""
        return []

    @classmethod
    def noise(cls, stream: Stream) -> PyTree:
        """Draw the random input of `sample`, which does not depend on the arguments. By default it is a uniform."""
        return stream.uniform()

    def sample(self, noise: PyTree) -> PyTree:
        """Turn `noise` into a value."""
        return self.quantile(noise)

    def pathwise(self, x: Array) -> Array:
        """Return x, with its IPA derivatives in the arguments: those at a fixed quantile.

        This default, dx = -dF(x) / f(x), suits any law with a density.
        """
        arguments, structure = jax.tree.flatten(self)

        def law_with(new: dict[int, Array]) -> Distribution:
            return structure.unflatten([new.get(k, old) for k, old in enumerate(arguments)])

        @jax.custom_jvp
        def at_quantile(x: Array, arrays: dict[int, Array]) -> Array:
            return x

        def rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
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
        """Whether IPA applies. It does not to a discrete law, nor to a law of vectors, which has no quantile."""
        has_tail = type(self).log_survival is not Distribution.log_survival or overrides(self, "pathwise")
        return self.continuous and has_tail and not overrides(self, "value_shape")

    @property
    def pathwise_once(self) -> tuple[str, ...]:
        """The arguments in which `pathwise` can be differentiated only once."""
        return tuple(self.arguments) if overrides(self, "pathwise") else ()

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of one value. A law of vectors must override this, and gets uniforms of that shape."""
        return jnp.broadcast_shapes(*(jnp.shape(x) for x in jax.tree.leaves(self) if eqx.is_array(x)))

    @property
    def arguments(self) -> dict[str, PyTree]:
        """The arguments that were given, by name."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in given.items() if value is not None}


def _lacks(law: Distribution, method: str) -> InputError:
    return InputError(
        f"This needs the {method} of the law {family_of(law)}, which has none. "
        "Use a law of jaxlr's, or one of your own with quantile and log_survival."
    )


def family_of(law: Distribution) -> str:
    """The name of the law's class, as the user knows it."""
    return getattr(law, "family", type(law).__name__) if is_built_in(type(law)) else type(law).__name__


def has_quantile(law: Distribution) -> bool:
    return type(law).quantile is not Distribution.quantile


def overrides(law: Distribution, attribute: str) -> bool:
    """Whether this attribute of the law is defined by a user's class rather than by jaxlr."""
    return not is_built_in(next(kind for kind in type(law).__mro__ if attribute in vars(kind)))


def users_laws(law: PyTree) -> list[Distribution]:
    """The user-defined laws within `law`, which may be one itself."""

    def is_users(x: object) -> bool:
        return isinstance(x, Distribution) and (x._runs_users_code or not is_built_in(type(x)))

    return [part for part in jax.tree.leaves(law, is_leaf=is_users) if is_users(part)]


def is_built_in(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxlr"


def log_density(law: Distribution, x: PyTree) -> Array:
    """`law.log_prob(x)`, without any custom derivative rules or stop_gradient that a user's law contains."""
    return call_without_custom_rules(lambda: law.log_prob(x)) if users_laws(law) else law.log_prob(x)


def log_tail(law: Distribution, x: PyTree) -> Array:
    """`law.log_survival(x)`, treated as in `log_density`."""
    return call_without_custom_rules(lambda: law.log_survival(x)) if users_laws(law) else law.log_survival(x)


def as_real(value: object) -> PyTree:
    """Convert `value` to floats. Plain numbers stay in NumPy, so that no precision is lost before a run."""
    if value is None:
        return None
    try:
        if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value, float)
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"Expected a number or an array of numbers, not {value!r}.") from None


class Argument(Protocol):
    """The type of a law's numeric field: it is given as numbers, and read as an array."""

    def __get__(self, law: object, owner: type) -> Array: ...
    def __set__(self, law: object, value: Real | None) -> None: ...


_Rule = tuple[str, Callable[[Array], Array]]
POSITIVE: _Rule = "be positive and finite", lambda x: (x > 0) & (x < jnp.inf)
FINITE: _Rule = "be finite", jnp.isfinite
A_NUMBER: _Rule = "be a number", lambda x: ~jnp.isnan(x)


def argument(converter: Callable[..., PyTree] = as_real, *, must_be: _Rule | None = None, **options: Any) -> Any:
    """Declare a numeric field of a law. `must_be` becomes one of the law's `requirements`."""
    return eqx.field(converter=converter, metadata={"rule": must_be} if must_be else {}, **options)


def unit_exponential(stream: Stream, index: Array | int = 0) -> Array:
    """An exponential with mean 1, as -log u. Floats are densest near 0, so this reaches far into the tail."""
    return -unit_log(stream.uniform(index))
