"""Erlang, hyperexponential and general phase-type laws."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxlr
from tests.distributions.test_laws import LEVELS, sample
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import refusal, static


@eqx.filter_jit
def described(law, levels):
    x = law.quantile(levels)
    return x, law.log_survival(x), law.log_prob(x)


@pytest.mark.slow
def test_random_laws_against_the_matrix_exponential(x64):
    random = np.random.default_rng(0)
    for _ in range(20):
        p, rates = random.dirichlet(np.ones(3)), 10 ** random.uniform(-2, 2, (3, 3)) * 10.0 ** random.integers(-9, 9)
        generator = rates - np.diag(rates.sum(axis=1) + np.diag(rates))
        x, log_survival, log_prob = described(jaxlr.PhaseType(p, generator), LEVELS)
        masses = np.array([p @ linalg.expm(generator * float(time)) for time in x])
        np.testing.assert_allclose([np.exp(log_survival), masses.sum(axis=1)], [1 - LEVELS] * 2, rtol=1e-7)
        np.testing.assert_allclose(np.exp(log_prob), masses @ np.diag(rates), rtol=1e-7)


SERIES = 2 * (np.eye(8, k=1) - np.eye(8))


@pytest.mark.slow
@pytest.mark.parametrize("law", [jaxlr.Erlang(8, rate=2), jaxlr.PhaseType(np.eye(8)[0], SERIES)])
def test_a_series_of_phases_is_a_gamma_law(law, x64):
    gamma, x = stats.gamma(8, scale=0.5), np.array([1e-6, 0.3, 4, 300])
    np.testing.assert_allclose(eqx.filter_jit(law.log_prob)(x), gamma.logpdf(x), rtol=1e-9)
    np.testing.assert_allclose(eqx.filter_jit(law.log_survival)(x), gamma.logsf(x), rtol=1e-9, atol=1e-14)
    levels = np.append(LEVELS[1:], [0, 1])
    np.testing.assert_allclose(eqx.filter_jit(law.quantile)(levels), gamma.ppf(levels), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    "law", [jaxlr.Hyperexponential([0.7, 0.3], [100, 0.01]), jaxlr.PhaseType([0.7, 0.3], [[-100, 0], [0, -0.01]])]
)
def test_samples_follow_a_stiff_law(law, wide):
    with jax.enable_x64(wide):
        values = sample(law, 20_000).astype(float)
        tail = float(eqx.filter_jit(law.log_survival)(1e6))
    assert tail == pytest.approx(np.log(0.3) - 1e4, rel=1e-6 if wide else 1e-2)
    assert stats.kstest(values, lambda x: 1 - 0.7 * np.exp(-100 * x) - 0.3 * np.exp(-0.01 * x)).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "ipa"])
def test_derivatives_of_the_means(method):
    def draws(th, draw):
        p, rate = th["p"], th["rate"]
        laws = {
            "erlang": jaxlr.Erlang(3, rate=rate),
            "mixture": jaxlr.Hyperexponential([p, 1 - p], [rate, 0.5]),
            "coxian": jaxlr.PhaseType([1, 0], [[-rate, p * rate], [0, -1]]),
        }
        return {name: draw(name, law) for name, law in laws.items()}

    def truth(th):
        p, rate = th["p"], th["rate"]
        return {"erlang": 3 / rate, "mixture": p / rate + 2 * (1 - p), "coxian": 1 / rate + p}

    theta = {"p": 0.4, "rate": 2.0}
    result = jaxlr.gradient(static(draws)(*truth(theta)), theta, method=method, paths=30_000)
    assert_matches(result, truth, theta, cap=0.03)


@pytest.mark.slow
def test_second_derivatives():
    problem = static(lambda th, draw: draw("x", jaxlr.PhaseType([1, 0], [[-th, 1], [0, -1]])))()
    result = jaxlr.gradient(problem, 2.0, order=2, paths=30_000)
    assert_close(result.hessian, result.hessian_stderr, 0.5, 0.05)


@pytest.mark.slow
def test_a_phase_that_is_never_entered():
    problem = static(lambda p, draw: draw("x", jaxlr.Hyperexponential([1 - p, p], [1, 0.01])))()
    assert "exactly 0" in refusal(problem, 0.0, method="lr")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxlr.Erlang(2.5, mean=1), "k must be a whole number"),
        (lambda: jaxlr.Erlang(2), "exactly one of rate and mean"),
        (lambda: jax.jit(lambda k: jaxlr.Erlang(k, mean=1))(2), "k cannot depend"),
        (lambda: jaxlr.Hyperexponential([0.5, 0.5], [1]), "one rate for each"),
        (lambda: jaxlr.Hyperexponential(0.5, 1), "one entry for each phase"),
        (lambda: jaxlr.PhaseType([1, 0], [[-1, 1], [-1]]), "a row and a column"),
        (lambda: jaxlr.PhaseType([1, 0], [-1, -1]), "one entry for each phase"),
    ],
)
def test_arguments_of_the_wrong_form(make, message):
    with pytest.raises(jaxlr.InputError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("generator", "rule"),
    [([[-1, 1], [1, -1]], "must lead to"), ([[-1, 2], [0, -1]], "more than 0"), ([[-1, -1], [0, -1]], "not negative")],
)
def test_invalid_generators(generator, rule):
    [broken] = [words for words, holds in jaxlr.PhaseType([1, 0], generator).requirements().items() if not holds]
    assert rule in broken
