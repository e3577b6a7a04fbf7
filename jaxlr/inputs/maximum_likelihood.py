"""Fit one family of laws to a sample, by maximum likelihood."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError
from jaxlr.inputs.families import REAL, Family
from jaxlr.inputs.fits import Fit, normal_interval
from jaxlr.inputs.newton import Maximum, NoMaximumError, maximize
from jaxlr.inputs.sample import Sample
from jaxlr.tracing.cpu.compiler_options import compiler_options
from jaxlr.typing import PyTree, Real

_MOST_TIES = 0.2
# A fit calls each function a few dozen times, so optimising the code would cost more than it saves.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

Weighted = tuple[np.ndarray, np.ndarray] | None
ZEROS = 'Set zeros to "skip" if a 0 means that nothing took place, or to "rounded" if it was too short for the clock.'


def fit_family(family: Family, sample: Sample) -> Fit:
    """Needs JAX's 64-bit mode. Raises InputError if the family cannot be fitted to the sample."""
    _check(family, sample)
    ends = family.support_ends(sample) if family.support_ends else {}
    fixed = {name: end.value for name, end in ends.items()}
    found, best = _search(family, sample, fixed)
    parameters, count = found | fixed, len(found)

    jacobian = np.array([link.derivative(found[name]) for name, link in family.links.items()])
    # The ends get mean products of errors, not covariances, because their bias is as large as their spread.
    reaches = np.array([end.reach for end in ends.values()])
    sizes = np.array([end.size for end in ends.values()])
    covariance = np.zeros((len(parameters), len(parameters)))
    covariance[:count, :count] = best.covariance * np.outer(jacobian, jacobian)
    covariance[count:, count:] = (1 + np.eye(len(ends))) * np.outer(reaches, reaches) / (sizes - 1) ** 2

    intervals = {name: end.interval() for name, end in ends.items()}
    for index, (name, link) in enumerate(family.links.items()):
        low, high = normal_interval(link.inverse(found[name]), np.sqrt(best.covariance[index, index]))
        intervals[name] = float(link.forward(np, low)), float(link.forward(np, high))
    law = family.law(**parameters)
    return Fit(family.name, parameters, covariance, intervals, best.value, law, dict(parameters), ends)


def survival(law: Distribution, x: np.ndarray) -> np.ndarray:
    """P(X > x) under a fitted law. `x` is padded, so that arrays of similar size share compiled code."""
    padded = np.resize(x, max(1024, 1 << (len(x) - 1).bit_length()))
    with jax.enable_x64(True):
        return np.exp(np.asarray(_jitted(type(law).log_survival)(law, padded))[: len(x)])


def outside(holds: Callable[[np.ndarray], np.ndarray], sample: Sample) -> np.ndarray:
    """Which values a support rules out. A value that is censored at 0 is only known to be positive."""
    return ~holds(sample.values) & (sample.observed | (sample.values != 0))


def _check(family: Family, sample: Sample) -> None:
    if (wrong := outside(family.support.holds, sample)).any():
        remedy = ZEROS if family.law.continuous and not sample.values[wrong].any() else "Correct it."
        cause = f"must be {family.support.description} for the {family.name} law. {remedy}"
        raise InputError(sample.fault(wrong, cause))
    if sample.failures < family.size:
        raise InputError("two parameters need two values that are not right-censored. Fit the exponential.")
    if (len(sample.censored) and not family.censorable) or (sample.bounded.any() and family.support_ends):
        raise InputError(f"the {family.name} law cannot be fitted to censored values. Choose another family.")
    if sample.ties > _MOST_TIES * len(sample.values) and family.name != "exponential":
        raise InputError("too many instants are tied to tell the shape of the gaps' law. Fit the exponential.")
    if sample.bounded.any() and not sample.values.any():
        raise InputError("every interval starts at 0, so the values could be as small as any. Inspect earlier.")
    if (least := sample.highest.min()) >= sample.values.max() and family.size > 1:
        if sample.bounded.any():
            raise InputError(f"every value could be {least:g}, so their spread is unknown. Fit the exponential.")
        raise InputError(f"every value seen in full is {least:g}. Use deterministic(value=...) instead.")


def _search(family: Family, sample: Sample, fixed: dict[str, float]) -> tuple[dict[str, float], Maximum]:
    # Values such as 1e9 ± 0.001 leave too few digits to search in, until they are centred.
    shift = float(sample.values.mean()) if family.location else 0.0
    ends, is_open = np.column_stack([sample.values, sample.upper]) - shift, ~sample.observed & ~sample.bounded
    data = [_weighted(ends[rows, 0], sample.counts[rows]) for rows in (sample.observed, is_open)]
    data.append(_weighted(ends[sample.bounded], sample.counts[sample.bounded]))
    typical = np.where(sample.bounded, (sample.values + sample.upper) / 2, sample.values)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _jitted(_log_likelihood_and_gradient, (1,))(point, family, fixed, *data)
        return float(value), np.asarray(gradient)

    if not family.links:
        return {}, Maximum(np.zeros(0), objective(np.zeros(0))[0], np.zeros((0, 0)))
    with np.errstate(all="ignore"):
        guess, links = family.start(typical[~is_open | (typical != 0)] - shift), family.links.values()
        start = np.array([link.inverse(x) for link, x in zip(links, guess, strict=True)])
        # A parameter that may have either sign is a location, and the last one is its scale.
        units = np.array([guess[-1] if link is REAL else 1.0 for link in links]) / np.sqrt(sample.failures)
        try:
            best = maximize(objective, start, units)
        except NoMaximumError as error:
            name = list(family.links)[error.index]
            raise InputError(
                f"the data do not settle the {family.name} law's {name}: the likelihood has no clear peak in it. "
                "Choose another family, or gather more varied data."
            ) from None
    found = {name: float(link.forward(np, z)) for (name, link), z in zip(family.links.items(), best.point, strict=True)}
    return {name: x + shift * (name == family.location) for name, x in found.items()}, best


def _weighted(values: np.ndarray, counts: np.ndarray) -> Weighted:
    """The distinct values or intervals and their counts, padded so that samples of similar size share compiled code."""
    if not len(values):
        return None
    distinct, group = np.unique(values, return_inverse=True, axis=0 if values.ndim > 1 else None)
    size = max(512, 1 << (len(distinct) - 1).bit_length())
    return distinct[np.minimum(np.arange(size), len(distinct) - 1)], np.bincount(group.ravel(), counts, size)


@jax.value_and_grad
def _log_likelihood_and_gradient(
    point: Array, family: Family, fixed: dict[str, Array], exact: Weighted, censored: Weighted, bounded: Weighted
) -> Real:
    searched = {name: link.forward(jnp, point[index]) for index, (name, link) in enumerate(family.links.items())}
    law = family.law(**searched, **fixed)

    def log_between(ends: Array) -> Array:
        lower, upper = law.log_survival(ends).T
        return lower + jnp.log(-jnp.expm1(upper - lower))

    terms = (law.log_prob, exact), (law.log_survival, censored), (log_between, bounded)
    return sum(term(jnp.asarray(data[0])) @ data[1] for term, data in terms if data)


@functools.cache
def _jitted(function: Callable[..., PyTree], static: tuple[int, ...] = ()) -> Callable[..., PyTree]:
    return jax.jit(function, static_argnums=static, compiler_options=compiler_options(_UNOPTIMIZED))
