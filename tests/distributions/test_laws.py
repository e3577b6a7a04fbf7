import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxlr
from jaxlr.core.streams import open_stream, path_address, seed_words
from jaxlr.distributions.special import exp, log

CONTINUOUS = [
    (jaxlr.Exponential(rate=2.5), stats.expon(scale=0.4)),
    (jaxlr.Exponential(mean=3), stats.expon(scale=3)),
    (jaxlr.Gamma(0.3, scale=2), stats.gamma(0.3, scale=2)),
    (jaxlr.Gamma(40, mean=10), stats.gamma(40, scale=0.25)),
    (jaxlr.Weibull(1.5, 0.9), stats.weibull_min(1.5, scale=0.9)),
    (jaxlr.LogNormal(0.2, 0.7), stats.lognorm(0.7, scale=np.exp(0.2))),
    (jaxlr.Normal(-1, 2), stats.norm(-1, 2)),
    (jaxlr.Uniform(-1, 3), stats.uniform(-1, 4)),
    (jaxlr.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    (jaxlr.Triangular(1, 5, 5), stats.triang(1, 1, 4)),
    (jaxlr.Pareto(2.5, 3), stats.pareto(2.5, scale=3)),
]
P20 = np.arange(20) / 190
DISCRETE = [
    (jaxlr.Bernoulli(0.3), stats.bernoulli(0.3)),
    (jaxlr.Binomial(12, 0.8), stats.binom(12, 0.8)),
    (jaxlr.Binomial(5000, 0.31), stats.binom(5000, 0.31)),
    (jaxlr.Geometric(0.15), stats.geom(0.15)),
    (jaxlr.Poisson(2.2), stats.poisson(2.2)),
    (jaxlr.Poisson(900), stats.poisson(900)),
    (jaxlr.Categorical([0.2, 0.0, 0.45, 0.35]), stats.rv_discrete(values=(range(4), [0.2, 0, 0.45, 0.35]))),
    (jaxlr.Categorical(P20), stats.rv_discrete(values=(range(20), P20))),
]
LEVELS = np.array([1e-12, 1e-5, 0.013, 0.31, 0.503, 0.77, 0.999, 1 - 1e-10])


def cases(laws):
    return pytest.mark.parametrize(("law", "reference"), laws, ids=[type(law).__name__ for law, _ in laws])


def sample(law, count):
    def one(path):
        address = path_address(jnp.asarray(seed_words(1)), path)
        return law.sample(law.noise(open_stream(address, 0, "x", ())))

    return np.asarray(jax.jit(jax.vmap(one))(jnp.arange(count)))


@cases(CONTINUOUS + DISCRETE)
def test_agrees_with_scipy(law, reference, x64):
    x = reference.ppf(LEVELS)
    np.testing.assert_allclose(eqx.filter_jit(law.quantile)(LEVELS), x, rtol=1e-6)
    x = np.append(x[1:-1], [-7.0, 0.5])
    log_prob = getattr(reference, "logpdf" if is_continuous(law) else "logpmf")
    np.testing.assert_allclose(eqx.filter_jit(law.log_prob)(x), log_prob(x), rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(np.exp(eqx.filter_jit(law.log_survival)(x)), reference.sf(x), rtol=1e-8, atol=1e-15)


def is_continuous(law):
    return any(law is other for other, _ in CONTINUOUS)


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@cases(CONTINUOUS + DISCRETE)
def test_samples_follow_the_law(law, reference, wide):
    with jax.enable_x64(wide):
        values = np.sort(sample(law, 50_000))
    points = np.unique(values[::250])
    distance = np.abs(np.searchsorted(values, points, side="right") / len(values) - reference.cdf(points))
    # By the Dvoretzky-Kiefer-Wolfowitz bound, a false alarm has probability under 1e-5.
    assert distance.max() < 2.5 / np.sqrt(len(values))


@pytest.mark.parametrize(
    ("law", "x", "expected"),
    [
        (jaxlr.Exponential(rate=2), 1e4, -2e4),
        (jaxlr.Weibull(2, 1), 100.0, -1e4),
        (jaxlr.Pareto(30, 1), 1e20, -600 * np.log(10)),
        (jaxlr.Normal(0, 1), 100.0, special.log_ndtr(-100)),
        (jaxlr.LogNormal(0, 0.1), 1e3, special.log_ndtr(-10 * np.log(1e3))),
        (jaxlr.Gamma(3, scale=1), 2000.0, -2000 + np.log(1 + 2000 + 2000**2 / 2)),
        (jaxlr.Gamma(0.5, scale=1), 900.0, np.log(2) + special.log_ndtr(-np.sqrt(1800))),
        (jaxlr.Gamma(400, scale=1), 2000.0, special.logsumexp(stats.poisson.logpmf(np.arange(400), 2000))),
        (jaxlr.Geometric(0.5), 5000.0, -5000 * np.log(2)),
        (jaxlr.Poisson(3), 400.0, special.logsumexp(stats.poisson.logpmf(np.arange(401, 600), 3))),
        (
            jaxlr.Binomial(2000, 0.1),
            1500.0,
            special.logsumexp(stats.binom.logpmf(np.arange(1501, 2001), 2000, 0.1)),
        ),
    ],
)
def test_survival_holds_where_the_probability_underflows(law, x, expected, x64):
    assert float(eqx.filter_jit(law.log_survival)(x)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_gamma_derivatives_in_the_shape(x64):
    def slope(function, at):
        return (function(at + 1e-6) - function(at - 1e-6)) / 2e-6

    quantile = jax.grad(lambda a: jaxlr.Gamma(a, scale=1).quantile(0.8))(2.5)
    assert float(quantile) == pytest.approx(slope(lambda a: stats.gamma.ppf(0.8, a), 2.5), rel=1e-6)
    tail = jax.grad(lambda a: jaxlr.Gamma(a, scale=1).log_survival(1000.0))(2.5)
    assert float(tail) == pytest.approx(np.log(1000) - special.digamma(2.5), rel=1e-3)


def test_deterministic(x64):
    law = jaxlr.Deterministic(2)
    assert law.quantile(0.3) == 2
    assert law.log_prob(np.array([2.0, 2.1])).tolist() == [0, -np.inf]
    assert law.log_survival(np.array([1.9, 2.0])).tolist() == [0, -np.inf]


@pytest.mark.parametrize(
    ("law", "value"),
    [(jaxlr.Poisson(0), 0), (jaxlr.Binomial(4, 1), 4), (jaxlr.Binomial(0, 0.4), 0), (jaxlr.Geometric(1), 1)],
)
def test_degenerate_counts(law, value, x64):
    assert set(sample(law, 100)) == {value}
    assert float(law.log_prob(value)) == pytest.approx(0, abs=1e-12)


@given(st.floats(1e-300, 1e300))
def test_fast_log_is_accurate(x):
    with jax.enable_x64(True):
        assert float(log(x)) == pytest.approx(np.log(x), rel=1e-15, abs=1e-300)


def test_fast_log_and_exp_on_a_dense_grid(x64):
    near = np.linspace(-1, 1, 100_001)
    for x in near, near * 707:
        np.testing.assert_allclose(jax.jit(exp)(x), np.exp(x), rtol=5e-16)
        np.testing.assert_allclose(jax.jit(log)(np.exp(x)), np.log(np.exp(x)), rtol=1e-15)


def test_fast_exp_at_the_ends(x64):
    x = np.array([0, -np.inf, -800, 709.78, 709.79, np.inf, np.nan])
    np.testing.assert_allclose(exp(jnp.asarray(x)), [1, 0, 0, np.exp(709.78), np.inf, np.inf, np.nan], rtol=5e-16)


def test_fast_log_at_the_ends(x64):
    np.testing.assert_array_equal(log(np.array([0, np.inf, -1, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


def test_one_of_two_arguments():
    with pytest.raises(jaxlr.InputError, match="exactly one of rate and mean"):
        jaxlr.Exponential(rate=1, mean=1)
    with pytest.raises(jaxlr.InputError, match="exactly one of scale and mean"):
        jaxlr.Gamma(2)
