"""Laws that have only `sample(key)` and `log_prob(x)`: a user's own, or one from NumPyro or Distrax.

LR is valid only in the arguments that leave the support where it is. Those are known from the law's `moves_support`,
or else from its library, or else from its sampler. Neither library is imported.
"""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr

from jaxlr.distributions.base import Distribution, Stream, has_quantile, is_built_in
from jaxlr.errors import InputError
from jaxlr.tracing.closures import Skeleton, closure_converted
from jaxlr.tracing.graph import Graph
from jaxlr.tracing.support import random_numbers, support_movers
from jaxlr.typing import PyTree, Truth

# In these classes of NumPyro, `log_prob` is not the density of what `sample` gives.
_NOT_LAWS = ("CensoredDistribution", "ImproperUniform", "MaskedDistribution", "Unit")
# In these, `support` may be wider than the true one.
_NUMPYRO_UNSURE = frozenset({"Delta", "FoldedDistribution", "TransformedDistribution"})
# Distrax declares no supports. These classes have fixed ones, which their samplers do not show.
_DISTRAX_FIXED = frozenset(
    """Bernoulli Beta Categorical Dirichlet Gamma Gumbel Independent Laplace Logistic MixtureOfTwo MixtureSameFamily
    Multinomial MultivariateNormalDiag MultivariateNormalFullCovariance MultivariateNormalTri Normal OneHotCategorical
    VonMises""".split()  # noqa: SIM905
)


def is_law(x: object) -> bool:
    return hasattr(x, "log_prob") and hasattr(x, "sample") and not isinstance(x, type)


def as_law(x: PyTree) -> PyTree:
    """`x` as a `Distribution` that the engine can draw from. What is not a law is returned as it is."""
    is_ready = isinstance(x, Distribution) and (is_built_in(type(x)) or has_quantile(x))
    return x if is_ready or not is_law(x) else Adapter.of(x)


class Adapter(Distribution):
    """Such a law, held as its arrays. `value_shape` is that of its `log_prob`, and a value may have more axes."""

    arrays: list[Array]
    skeleton: Skeleton = eqx.field(static=True)
    family: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    movers: tuple[int, ...] = eqx.field(static=True)
    """The indices of the arrays that may move the support."""
    batch_shape: tuple[int, ...] = eqx.field(static=True)

    moves_support: ClassVar = ("moving",)
    _runs_users_code: ClassVar = True

    @classmethod
    def of(cls, law: PyTree) -> "Adapter":
        family = type(law).__name__
        for kind in (type(part).__name__ for part in _parts(law) if _library(part) == "numpyro"):
            if kind.endswith(_NOT_LAWS):
                raise InputError(f"NumPyro's {kind} cannot be drawn from: log_prob is not the density of its samples.")
        is_own = _library(law) is None
        name_of = {id(x): name.lstrip("_") for part in _parts(law) for name, x in _fields(part).items()}
        sampler, density, value = _traced(law)
        if any(isinstance(x, Tracer) for x in (*sampler.consts, *density.consts)):
            law = _Closed.of(law, value)
            sampler, density, value = _traced(law)
        batch_shape, shapes = density.out_avals[0].shape, [x.shape for x in sampler.out_avals]
        if any(shape[: len(batch_shape)] != batch_shape for shape in shapes):
            raise InputError(f"{family}.log_prob has shape {batch_shape}, which does not fit a sample of {shapes[0]}.")
        if is_own:
            _require_own_random_numbers(family, sampler, batch_shape)
        declared, ends = _trace(_declared_ends, law)
        movers = support_movers(sampler) if ends is None else _inputs_used(declared)
        arrays, skeleton = Skeleton.of(law)
        names = tuple(name_of.get(id(x), "") for x in arrays)
        return cls(arrays, skeleton, family, names, tuple(sorted(movers)), batch_shape)

    def noise(self, stream: Stream) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        return stream.key().ravel()[0]

    def sample(self, noise: Array) -> PyTree:
        return _sample(self._law, noise)

    def log_prob(self, x: PyTree) -> Array:
        return self._law.log_prob(x)

    def requirements(self) -> dict[str, Truth]:
        return _requirements(self._law)

    def boundaries(self) -> list[PyTree]:
        return _boundaries(self._law)

    @property
    def _law(self) -> PyTree:
        return self.skeleton.filled(self.arrays)

    @property
    def moving(self) -> list[Array]:
        return [self.arrays[k] for k in self.movers]

    @property
    def arguments(self) -> dict[str, PyTree]:
        return {name: x for name, x in zip(self.names, self.arrays, strict=True) if name}

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.batch_shape


class _Closed(NamedTuple):
    """A law that held traced values outside its pytree, as Distrax's bijectors do. Here they are all leaves."""

    sample: Callable[[Array], PyTree]
    log_prob: Callable[[PyTree], Array]
    rules: dict[str, Truth]
    edges: list[PyTree]
    ends: list[PyTree] | None

    @staticmethod
    def of(law: PyTree, value: PyTree) -> "_Closed":
        sample = closure_converted(functools.partial(_sample, law), _key_like())
        log_prob = closure_converted(lambda x: law.log_prob(x), value)
        return _Closed(sample, log_prob, _requirements(law), _boundaries(law), _declared_ends(law))


def _trace(read: Callable[..., PyTree], law: PyTree, *more: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr of `read(law, *more)`, whose first inputs are the law's arrays, and the shapes of its results."""
    arrays, skeleton = Skeleton.of(law)
    arrays = [jnp.asarray(x, float) if eqx.is_inexact_array(x) else x for x in arrays]
    return jax.make_jaxpr(lambda arrays, *more: read(skeleton.filled(arrays), *more), return_shape=True)(arrays, *more)


def _traced(law: PyTree) -> tuple[ClosedJaxpr, ClosedJaxpr, PyTree]:
    """The jaxprs of `sample` and `log_prob`, and the shapes of a value."""
    try:
        sampler, value = _trace(_sample, law, _key_like())
    except jax.errors.JAXTypeError:
        raise
    except TypeError as error:
        raise InputError(f"{type(law).__name__}.sample must take a JAX key and give one value, but: {error}") from error
    return sampler, _trace(lambda law, x: law.log_prob(x), law, value)[0], value


def _key_like() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _sample(law: PyTree, key: Array) -> PyTree:
    return law.sample(seed=key) if "seed" in inspect.signature(law.sample).parameters else law.sample(key)


def _library(law: object) -> str | None:
    package = type(law).__module__.partition(".")[0]
    return package if package in ("numpyro", "distrax") else None


def _fields(law: object) -> dict[str, PyTree]:
    return getattr(law, "__dict__", {})


def _parts(law: object) -> list[PyTree]:
    """The law, and all those that it is made of."""
    inner = filter(is_law, jax.tree.leaves(_fields(law), is_leaf=is_law))
    return [law, *(part for x in inner for part in _parts(x))]


def _requirements(law: PyTree) -> dict[str, Truth]:
    if isinstance(law, _Closed):
        return law.rules
    rules = dict(law.requirements()) if isinstance(law, Distribution) else {}
    for part in _parts(law):
        for name, constraint in getattr(part, "arg_constraints", {}).items():
            if (x := _fields(part).get(name)) is not None and "Dependent" not in type(constraint).__name__:
                rule = f"{name} must meet the constraint {type(constraint).__name__.lstrip('_')}"
                rules[rule] = rules.get(rule, True) & jnp.all(constraint(x))
    if _library(law) == "distrax" and (signs := [jnp.all(x >= 0) for x in _boundaries(law)]):
        rules["probabilities must lie in [0, 1], and rates must not be negative"] = jnp.stack(signs).all()
    return rules


def _boundaries(law: PyTree) -> list[PyTree]:
    if isinstance(law, _Closed):
        return law.edges
    if isinstance(law, Distribution):
        return law.boundaries()
    named = [(name.lstrip("_"), x) for part in _parts(law) for name, x in _fields(part).items() if x is not None]
    chances = [jnp.asarray(x) for name, x in named if name in ("probs", "gate")]
    return [*chances, *(1 - p for p in chances), *(jnp.asarray(x) for name, x in named if name == "rate")]


def _declared_ends(law: PyTree) -> list[PyTree] | None:
    """The values that set the support, if the law or its library says which they are."""
    if isinstance(law, _Closed):
        return law.ends
    if hasattr(law, "moves_support"):
        return eqx.filter(jax.tree.leaves([operator.attrgetter(x)(law) for x in law.moves_support]), eqx.is_array)
    parts = _parts(law)
    if all(_library(x) == "numpyro" and type(x).__name__ not in _NUMPYRO_UNSURE for x in parts):
        return jax.tree.leaves([x.support for x in parts])
    known = (_library(x) == "distrax" and type(x).__name__ in _DISTRAX_FIXED for x in parts)
    return [] if all(known) else None


def _inputs_used(closed: ClosedJaxpr) -> set[int]:
    graph = Graph(closed)
    return graph.inputs_behind(graph.outputs)


def _require_own_random_numbers(family: str, sampler: ClosedJaxpr, batch_shape: tuple[int, ...]) -> None:
    """Catch `mean + jax.random.normal(key)` with an array of means, where all elements would share one number."""
    made, reals = random_numbers(sampler), sum(x.size for x in sampler.out_avals if x.dtype.kind == "f")
    if made == 1 < reals or 0 < made < math.prod(batch_shape):
        raise InputError(
            f"{family}.sample makes fewer random numbers than it gives values, so they would be shared. "
            "Give the shape to jax.random, as in jax.random.normal(key, self.mean.shape)."
        )
