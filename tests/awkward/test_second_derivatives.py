"""Every law, at both orders, by both methods: each derivative is right or refused. And kinks that hide."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxlr
from jaxlr.errors import quietly
from tests.support import examples
from tests.support.exact import assert_close
from tests.support.examples import refusal, static


class Rayleigh(examples.Rayleigh):
    continuous = True


class Laplace(jaxlr.Distribution):
    m: float
    moves_support = ()
    continuous = True

    def log_prob(self, x):
        return -jnp.abs(x - self.m) - jnp.log(2.0)

    def log_survival(self, x):
        below = jnp.log1p(-0.5 * jnp.exp(jnp.minimum(x - self.m, 0)))
        return jnp.where(x > self.m, self.m - x - jnp.log(2.0), below)

    def quantile(self, u):
        return self.m + jnp.where(u < 0.5, jnp.log(2 * u), -jnp.log(2 * (1 - u)))


class Kumaraswamy(jaxlr.Distribution):
    """Its density compares its argument with a number, which is no kink along a path."""

    a: float
    moves_support = ()
    continuous = True

    def log_prob(self, x):
        return jnp.where(self.a > 0, jnp.log(self.a) + (self.a - 1) * jnp.log(x), jnp.nan)

    def log_survival(self, x):
        return jnp.log1p(-(x**self.a))

    def quantile(self, u):
        return u ** (1 / self.a)


def either(a, b):
    return jaxlr.Either(True, jaxlr.Triangular(0.0, a, 1.0), jaxlr.Exponential(rate=b))


# The law, its twin in SciPy, θ, and by method the pairs of arguments that have no second derivative.
ALL = "all"
LAWS = {
    "exponential rate": (lambda a: jaxlr.Exponential(rate=a), lambda a: stats.expon(0, 1 / a), [1.5], {}),
    "exponential mean": (lambda a: jaxlr.Exponential(mean=a), lambda a: stats.expon(0, a), [0.8], {}),
    "gamma": (lambda a, b: jaxlr.Gamma(a, scale=b), lambda a, b: stats.gamma(a, 0, b), [2.5, 0.5], {"ipa": {(0, 0)}}),
    "gamma mean": (
        lambda a, b: jaxlr.Gamma(a, mean=b),
        lambda a, b: stats.gamma(a, 0, b / a),
        [2.5, 1.2],
        {"ipa": {(0, 0)}},
    ),
    "weibull": (jaxlr.Weibull, lambda a, b: stats.weibull_min(a, 0, b), [1.7, 1.2], {}),
    "normal": (jaxlr.Normal, stats.norm, [0.6, 0.8], {}),
    "lognormal": (jaxlr.LogNormal, lambda a, b: stats.lognorm(b, 0, np.exp(a)), [0.1, 0.4], {}),
    "pareto": (jaxlr.Pareto, lambda a, b: stats.pareto(a, 0, b), [9.0, 1.1], {"lr": {(0, 1), (1, 1)}}),
    "uniform": (jaxlr.Uniform, lambda a, b: stats.uniform(a, b - a), [0.2, 1.5], {"lr": ALL}),
    "triangular": (
        jaxlr.Triangular,
        lambda a, b, c: stats.triang((b - a) / (c - a), a, c - a),
        [0.1, 0.5, 1.4],
        {"lr": ALL},
    ),
    "deterministic": (jaxlr.Deterministic, lambda a: stats.norm(a, 1e-9), [0.7], {"lr": ALL}),
    "bernoulli": (jaxlr.Bernoulli, stats.bernoulli, [0.3], {"ipa": ALL}),
    "binomial": (lambda a: jaxlr.Binomial(4, a), lambda a: stats.binom(4, a), [0.3], {"ipa": ALL}),
    "geometric": (jaxlr.Geometric, stats.geom, [0.6], {"ipa": ALL}),
    "poisson": (jaxlr.Poisson, stats.poisson, [1.3], {"ipa": ALL}),
    "categorical": (
        lambda a: jaxlr.Categorical([(1 - a) ** 2, 2 * a * (1 - a), a**2]),
        lambda a: stats.binom(2, a),
        [0.3],
        {"ipa": ALL},
    ),
    "either": (lambda a: either(a, 1.0), lambda a: stats.triang(a), [0.3], {"lr": ALL}),
    "rayleigh": (Rayleigh, lambda a: stats.rayleigh(0, a), [0.9], {}),
    "laplace": (Laplace, stats.laplace, [0.4], {"lr": ALL}),
    "kumaraswamy": (Kumaraswamy, lambda a: stats.beta(a, 1), [2.0], {}),
}
QUICK = {"triangular", "rayleigh", "laplace", "gamma"}


def exact_derivatives(function, theta, step=1e-3):
    def at(*moves):
        return function(*(theta + step * sum(moves, np.zeros(len(theta)))))

    units = np.eye(len(theta))
    second = [[(at(u, v) - at(u, -v) - at(-u, v) + at(-u, -v)) / (4 * step**2) for v in units] for u in units]
    return [(at(u) - at(-u)) / (2 * step) for u in units], second


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "ipa"])
@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in LAWS])
def test_every_law(name, method):
    law, twin, theta, refused = LAWS[name]
    problem = static(lambda th, draw: draw("x", law(*th)) ** 2)()
    result, _ = quietly(jaxlr.gradient, problem, theta, method=method, order=2, paths=2_000_000)
    first, second = exact_derivatives(lambda *th: twin(*th).var() + twin(*th).mean() ** 2, np.array(theta))
    cap = 0.04 * max(1, np.abs(second).max(), np.abs(first).max())
    for i, j in itertools.combinations_with_replacement(range(len(theta)), 2):
        if refused.get(method) == ALL or (i, j) in refused.get(method, ()):
            assert np.isnan(result.hessian[i][j])
        else:
            # The exact value is itself a difference.
            assert_close(result.hessian[i][j], result.hessian_stderr[i][j] + 1e-5 * cap / 0.04, second[i][j], cap)
            assert np.isfinite(result.gradient[i])
    for i in np.flatnonzero(np.isfinite(result.gradient)):
        assert_close(result.gradient[i], result.stderr[i] + 1e-5 * cap / 0.04, first[i], cap)


@pytest.mark.slow
def test_a_split_draw():
    def excess(mean, draw):
        x, above = draw.split("x", jaxlr.Exponential(mean=mean), at=1.0)
        return jnp.where(above, x**2, x)

    def exact(m):
        return m * special.gammainc(2, 1 / m) + 2 * m**2 * special.gammaincc(3, 1 / m)

    result = jaxlr.gradient(static(excess)(), 0.8, order=2, method="hybrid", paths=400_000)
    assert_close(result.hessian, result.hessian_stderr, exact_derivatives(exact, np.array([0.8]))[1][0][0], 0.05)


@pytest.mark.slow
def test_a_law_of_ones_own_has_every_derivative_in_the_pure_layer(x64):
    def third(law, theta):
        mean = jaxlr.expectation(static(lambda a, draw: draw("x", law(a)) ** 3)(), 100_000, "ipa", order=3)
        return jax.grad(jax.grad(jax.grad(mean)))(theta, jax.random.key(0))

    assert third(Rayleigh, 1.0) == pytest.approx(6 * stats.rayleigh.moment(3), rel=0.02)
    with pytest.raises(jaxlr.RefusedError, match="no third derivative"):
        third(lambda a: jaxlr.Triangular(0.0, a, 1.0), 0.3)


KINKS = {
    "norm": lambda x: jnp.linalg.norm(jnp.atleast_1d(x)),
    "std": lambda x: 2 * jnp.stack([x, 0 * x]).std(),
    "sqrt": lambda x: jnp.sqrt(x**2),
    "power": lambda x: (x * x) ** 0.5,
    "nearly": lambda x: jnp.sqrt(x**2 + 1e-18),
    "softplus": lambda x: 2 * jax.nn.softplus(1e9 * x) / 1e9 - x,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINKS)
def test_a_hidden_kink(name):
    """Each is |x|."""
    direct = static(lambda a, draw: KINKS[name](a + draw("z", jaxlr.Normal(0.0, 1.0))))()
    assert "kink" in refusal(direct, 0.3, order=2)
    if name in ("norm", "nearly"):
        result = jaxlr.gradient(static(lambda a, draw: KINKS[name](draw("z", jaxlr.Normal(a, 1.0))))(), 0.3, order=2)
        assert_close(result.hessian, result.hessian_stderr, 2 * stats.norm.pdf(0.3), 0.02)


def test_a_root_that_never_touches_0_has_a_second_derivative():
    def spread(a, draw):
        z = draw("z", jaxlr.Normal(0.0, jnp.sqrt(a**2 + 1)))
        return jnp.sqrt(a * z**2 + 1) ** 2

    with warnings.catch_warnings(action="ignore", category=jaxlr.AccuracyWarning):
        result = jaxlr.gradient(static(spread)(), 0.5, order=2, method="ipa")
    assert_close(result.hessian, result.hessian_stderr, 6 * 0.5, 0.02)
