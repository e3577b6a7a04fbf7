"""The families that can be fitted: which values each allows, and where its search starts."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxlr.distributions import continuous, discrete
from jaxlr.distributions.base import Distribution
from jaxlr.inputs.sample import Sample
from jaxlr.results.input_error import SupportEnd
from jaxlr.typing import Real


class Link(NamedTuple):
    """A link function: a map from the real line, where the search runs, onto a parameter's valid values."""

    forward: Callable[[ModuleType, Real], Real]
    """Takes the array module, NumPy or jax.numpy, and the point."""
    inverse: Callable[[float], float]
    derivative: Callable[[float], float]
    """The derivative of `forward`, in terms of the parameter."""


REAL = Link(lambda _, z: z, lambda x: x, lambda x: 1.0)
POSITIVE = Link(lambda xp, z: xp.exp(z), np.log, lambda x: x)
LOGISTIC = Link(lambda xp, z: 1 / (1 + xp.exp(-z)), lambda p: np.log(p) - np.log1p(-p), lambda p: p * (1 - p))


class Support(NamedTuple):
    holds: Callable[[np.ndarray], np.ndarray]
    description: str


_ANY = Support(np.isfinite, "finite")
_LIFETIME = Support(lambda x: x > 0, "positive")
_COUNT = Support(lambda x: (x >= 0) & (x % 1 == 0), "a whole number from 0 on")
_TRIALS = Support(lambda x: (x >= 1) & (x % 1 == 0), "a whole number from 1 on")
_BINARY = Support(lambda x: (x == 0) | (x == 1), "0 or 1")


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    name: str
    law: type[Distribution]
    support: Support
    links: dict[str, Link]
    """The parameters that are found by Newton's method."""
    start: Callable[[np.ndarray], tuple[float, ...]]
    support_ends: Callable[[Sample], dict[str, SupportEnd]] | None = None
    """Estimates the other parameters, which are ends of the support, by the most extreme values."""
    censorable: bool = True
    location: str | None = None
    """A parameter that moves with a shift of the data."""

    @property
    def size(self) -> int:
        """The number of its parameters. Each family with an end of its support has two."""
        return 2 if self.support_ends else len(self.links)


def _gamma_start(x: np.ndarray) -> tuple[float, float]:
    shape = 1 / (x / x.mean()).var()
    return shape, x.mean() / shape


def _weibull_start(x: np.ndarray) -> tuple[float, float]:
    shape = np.pi / np.sqrt(6) / np.log(x).std()
    return shape, x.max() * np.mean((x / x.max()) ** shape) ** (1 / shape)


def _uniform_ends(sample: Sample) -> dict[str, SupportEnd]:
    low, high, count = float(sample.values.min()), float(sample.values.max()), sample.size()
    return {"low": SupportEnd(low, low - high, count), "high": SupportEnd(high, high - low, count)}


def _pareto_ends(sample: Sample) -> dict[str, SupportEnd]:
    """The logs are exponential above log(scale), so their mean excess sets the error of the least value."""
    scale = float(sample.exact.min())
    above = sample.values >= scale
    excess = float(np.average(np.log(sample.values[above] / scale), weights=sample.counts[above]))
    return {"scale": SupportEnd(scale, -scale * excess, sample.failures, logarithmic=True)}


_SHAPE_AND_SCALE = {"shape": POSITIVE, "scale": POSITIVE}
FAMILIES = {
    family.name: family
    for family in (
        Family("exponential", continuous.Exponential, _LIFETIME, {"mean": POSITIVE}, lambda x: (x.mean(),)),
        Family("gamma", continuous.Gamma, _LIFETIME, _SHAPE_AND_SCALE, _gamma_start),
        Family("weibull", continuous.Weibull, _LIFETIME, _SHAPE_AND_SCALE, _weibull_start),
        Family(
            "lognormal",
            continuous.LogNormal,
            _LIFETIME,
            {"mu": REAL, "sigma": POSITIVE},
            lambda x: (np.log(x).mean(), np.log(x).std()),
        ),
        Family(
            "normal",
            continuous.Normal,
            _ANY,
            {"mean": REAL, "sd": POSITIVE},
            lambda x: (x.mean(), x.std()),
            location="mean",
        ),
        Family("uniform", continuous.Uniform, _ANY, {}, lambda x: (), _uniform_ends, censorable=False),
        Family(
            "pareto",
            continuous.Pareto,
            _LIFETIME,
            {"shape": POSITIVE},
            lambda x: (1 / np.log(x / x.min()).mean(),),
            _pareto_ends,
        ),
        Family("poisson", discrete.Poisson, _COUNT, {"mean": POSITIVE}, lambda x: (x.mean(),)),
        Family("geometric", discrete.Geometric, _TRIALS, {"p": LOGISTIC}, lambda x: (1 / x.mean(),)),
        Family("bernoulli", discrete.Bernoulli, _BINARY, {"p": LOGISTIC}, lambda x: (x.mean(),), censorable=False),
    )
}
