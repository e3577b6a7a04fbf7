"""Fit one family of laws to a sample, by maximum likelihood."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlr.errors import InputError
from jaxlr.inputs.compiling import quickly_compiled
from jaxlr.inputs.families import REAL, Family
from jaxlr.inputs.newton import Maximum, NoMaximumError, maximize
from jaxlr.inputs.result import Fit, normal_interval
from jaxlr.inputs.sample import Sample
from jaxlr.results.input_error import SupportEnd

_MOST_TIES = 0.2

Weighted = tuple[np.ndarray, np.ndarray] | None


def fit_family(family: Family, sample: Sample) -> Fit:
    """Call it with 64-bit types. It raises InputError if this family cannot be fitted to these data."""
    _check(family, sample)
    edges = family.edges(sample) if family.edges else {}
    found, best = _search(family, sample, {name: edge.value for name, edge in edges.items()})
    names = [*found, *edges]
    parameters = found | {name: edge.value for name, edge in edges.items()}
    slopes = np.array([link.slope(found[name]) for name, link in family.links.items()])
    covariance = np.zeros((len(names), len(names)))
    covariance[: len(found), : len(found)] = best.covariance * np.outer(slopes, slopes)
    for one, other in itertools.product(edges, edges):
        covariance[names.index(one), names.index(other)] = _mean_product(edges[one], edges[other], one == other)

    intervals = {name: edge.interval() for name, edge in edges.items()}
    for index, (name, link) in enumerate(family.links.items()):
        low, high = normal_interval(link.inverse(found[name]), np.sqrt(best.covariance[index, index]))
        intervals[name] = float(link.forward(np, low)), float(link.forward(np, high))
    law = family.law(**parameters)
    return Fit(family.name, parameters, covariance, intervals, best.value, law, dict(parameters), edges)


def _check(family: Family, sample: Sample) -> None:
    if not (valid := family.support.holds(sample.values)).all():
        raise InputError(sample.fault(~valid, f"must be {family.support.words} for the {family.name} law. Correct it."))
    if len(sample.censored) and not family.censorable:
        raise InputError(f"the {family.name} law cannot be fitted to censored values. Choose another family.")
    if sample.ties > _MOST_TIES * len(sample.values) and family.name != "exponential":
        raise InputError("too many instants are tied to tell the shape of the gaps' law. Fit the exponential.")
    if sample.exact.min() == sample.values.max() and (len(family.links) > 1 or family.edges):
        raise InputError(f"every value seen in full is {sample.exact[0]:g}. Use deterministic(value=...) instead.")


def _search(family: Family, sample: Sample, fixed: dict[str, float]) -> tuple[dict[str, float], Maximum]:
    # Values such as 1e9 ± 0.001 leave too few digits to search in, until they are centred.
    shift = float(sample.values.mean()) if family.location else 0.0
    exact, censored = _weighted(sample.exact - shift), _weighted(sample.censored - shift)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = quickly_compiled(_log_likelihood_and_gradient, (1,))(point, family, fixed, exact, censored)
        return float(value), np.asarray(gradient)

    if not family.links:
        return {}, Maximum(np.zeros(0), objective(np.zeros(0))[0], np.zeros((0, 0)))
    with np.errstate(all="ignore"):
        guess, links = family.start(sample.values - shift), family.links.values()
        start = np.array([link.inverse(x) for link, x in zip(links, guess, strict=True)])
        # A parameter that may have either sign is a location, and the last one is its scale.
        units = np.array([guess[-1] if link is REAL else 1.0 for link in links]) / np.sqrt(len(sample.exact))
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


def _weighted(values: np.ndarray) -> Weighted:
    """The distinct values and their counts, padded so that samples of like size share compiled code."""
    if not len(values):
        return None
    distinct, counts = np.unique(values, return_counts=True)
    padding = 0, max(512, 1 << (len(distinct) - 1).bit_length()) - len(distinct)
    return np.pad(distinct, padding, mode="edge"), np.pad(counts.astype(float), padding)


@jax.value_and_grad
def _log_likelihood_and_gradient(
    point: Any, family: Family, fixed: dict[str, Any], exact: Weighted, censored: Weighted
) -> Any:
    searched = {name: link.forward(jnp, point[index]) for index, (name, link) in enumerate(family.links.items())}
    law = family.law(**searched, **fixed)
    parts: Any = (law.log_prob, exact), (law.log_survival, censored)
    return sum(term(given[0]) @ given[1] for term, given in parts if given)


def _mean_product(one: SupportEnd, other: SupportEnd, same: bool) -> float:
    """The mean product of two edges' errors. It takes in their bias, which is as large as their spread."""
    return (1 + same) * one.reach * other.reach / (one.size - 1) ** 2
