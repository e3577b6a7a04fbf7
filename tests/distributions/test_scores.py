"""Every argument of every law that the likelihood ratio allows, against the closed form of the mean."""

import numpy as np
import pytest
from scipy.special import gamma

import jaxlr
from tests.support.exact import assert_matches
from tests.support.examples import Rayleigh, by_lr, static

LAWS = {
    "exponential": (lambda a, b: jaxlr.Exponential(rate=a * b), lambda a, b: 1 / (a * b)),
    "gamma": (lambda a, b: jaxlr.Gamma(a, scale=b), lambda a, b: a * b),
    "gamma by mean": (lambda a, b: jaxlr.Gamma(b, mean=a), lambda a, b: a),
    "weibull": (jaxlr.Weibull, lambda a, b: b * gamma(1 + 1 / a)),
    "lognormal": (jaxlr.LogNormal, lambda a, b: np.exp(a + b * b / 2)),
    "normal": (jaxlr.Normal, lambda a, b: a),
    "pareto": (lambda a, b: jaxlr.Pareto(4 * a, 2), lambda a, b: 8 * a / (4 * a - 1)),
    "triangular": (lambda a, b: jaxlr.Triangular(0, a, 4), lambda a, b: (a + 4) / 3),
    "bernoulli": (lambda a, b: jaxlr.Bernoulli(b), lambda a, b: b),
    "binomial": (lambda a, b: jaxlr.Binomial(7, b), lambda a, b: 7 * b),
    "geometric": (lambda a, b: jaxlr.Geometric(b), lambda a, b: 1 / b),
    "poisson": (lambda a, b: jaxlr.Poisson(a), lambda a, b: a),
    "categorical": (
        lambda a, b: jaxlr.Categorical([b, 0.1 * a, 1 - b - 0.1 * a]),
        lambda a, b: 2 - 2 * b - 0.1 * a,
    ),
}


def test_derivatives_of_the_mean():
    theta = {"a": 1.7, "b": 0.4}
    problem = static(lambda th, draw: {name: draw(name, law(th["a"], th["b"])) for name, (law, _) in LAWS.items()})
    result = by_lr(problem(*LAWS), theta, paths=1_000_000)
    assert_matches(result, lambda th: {name: mean(**th) for name, (_, mean) in LAWS.items()}, theta)


class Inconsistent(Rayleigh):
    def quantile(self, u):
        return 1.1 * super().quantile(u)


def test_a_law_of_ones_own():
    problem = static(lambda th, draw: draw("x", Rayleigh(th["s"]), shape=3).sum())()
    result = by_lr(problem, {"s": 2.0})
    assert_matches(result, lambda th: 3 * th["s"] * np.sqrt(np.pi / 2), {"s": 2.0})


def test_a_law_must_say_what_moves_its_support():
    class Careless(Rayleigh):
        moves_support = ("sigm",)

    with pytest.raises(jaxlr.InputError, match="Careless must set moves_support"):
        Careless(1.0)


@pytest.mark.filterwarnings("ignore:The mean score")
def test_a_law_whose_density_and_quantile_disagree_sets_off_the_alarm():
    with pytest.raises(jaxlr.RefusedError, match=r"'s' has a mean score of .* should be 0"):
        by_lr(static(lambda th, draw: draw("x", Inconsistent(th["s"])))(), {"s": 2.0})
