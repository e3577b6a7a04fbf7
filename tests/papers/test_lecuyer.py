"""The examples of L'Ecuyer (1989): exact derivatives, and the variance of each estimator per path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_biased, assert_close, assert_reproduces
from tests.support.examples import forced, refusal, static

PATHS = 400_000


def variance(half_width):
    """From a 95% half-width on 100,000 paths."""
    return 1e5 * (half_width / 1.96) ** 2


def queue(service):
    def customer(theta, wait, draw):
        sojourn = wait + service(theta["theta"], draw)
        return jnp.maximum(sojourn - draw("gap", jaxlr.Exponential(rate=1)), 0), {"sojourn": sojourn}

    return jaxlr.Problem(jaxlr.Recursion(0.0, customer), jaxlr.Average("sojourn"), jaxlr.Horizon(steps=10))


def by_chance(theta, draw, when=True):
    return 0.5 + draw("long", jaxlr.Bernoulli(theta), when=when)


def by_size(theta, draw):
    return theta * (1 + draw("double", jaxlr.Bernoulli(0.5)))


def either(theta, draw):
    first = draw("kind", jaxlr.Bernoulli(0.5)) == 1
    return jnp.where(first, by_chance(theta, draw, first), by_size(theta, draw))


# The service time; what auto must take; and at θ = 0.2, 0.5 and 0.9 the derivative and the textbook variance.
QUEUES = {
    "4.1": (
        lambda theta, draw: draw("work", jaxlr.Exponential(mean=theta)),
        "ipa",
        [(1.45522577, 0.739), (2.46339888, 3.54), (3.74430316, 6.07)],
    ),
    "4.2": (by_chance, "lr", [(2.91180049, 162), (3.54140683, 247), (4.26177857, 1450)]),
    "4.3": (by_size, "ipa", [(2.17951322, 0.602), (4.26151179, 4.54), (6.77448848, 4.53)]),
    "4.4": (
        either,
        "hybrid",
        [(2.55129113, variance(0.0388)), (3.98011319, variance(0.0567)), (5.52511719, variance(0.1635))],
    ),
    "4.5": (
        lambda theta, draw: 2 * theta * draw("any", jaxlr.Bernoulli(theta)),
        "hybrid",
        [(1.03779862, variance(0.0097)), (4.52942841, variance(0.0484)), (16.67117125, variance(0.3035))],
    ),
}


@pytest.mark.parametrize("example", QUEUES)
@pytest.mark.slow
def test_queues(example):
    service, method, rows = QUEUES[example]
    problem = queue(service)
    for theta, (derivative, textbook) in zip((0.2, 0.5, 0.9), rows, strict=True):
        plain = jaxlr.gradient(problem, {"theta": theta}, method=method, plain=True, paths=PATHS)
        assert_reproduces(plain, derivative, textbook)
        best = jaxlr.gradient(problem, {"theta": theta}, paths=PATHS)
        assert best.method["theta"] == method
        assert_close(best.gradient["theta"], best.stderr["theta"], derivative, 1.02 * plain.stderr["theta"])
    if example == "4.1":
        assert_reproduces(
            jaxlr.gradient(problem, {"theta": 0.5}, method="lr", plain=True, paths=PATHS), 2.46339888, 80.2
        )


def test_finite_differences_of_table_1():
    with pytest.warns(jaxlr.AccuracyWarning, match="biased"):
        result = jaxlr.gradient(queue(either), {"theta": 0.5}, method="fd", fd_step=0.02, paths=PATHS)
    assert result.method["theta"] == "fd"
    assert_reproduces(result, 3.980068, variance(0.0402))


def k_out_of_n(n, k, law):
    return static(lambda theta, draw: jnp.sort(draw("life", law(theta["theta"]), shape=n))[n - k])()


class OrderStatistic(jaxlr.Distribution):
    """The life of a 2-out-of-8 system, drawn at once. Its score is the paper's LR2."""

    life: jaxlr.Distribution
    moves_support = ()

    def log_prob(self, x):
        survival = self.life.log_survival(x)
        return jnp.log(56) + self.life.log_prob(x) + survival + 6 * jnp.log(-jnp.expm1(survival))

    def log_survival(self, x):
        cdf = -jnp.expm1(self.life.log_survival(x))
        return jnp.log1p(-(cdf**8) - 8 * cdf**7 * (1 - cdf))

    def quantile(self, u):
        def halve(_, low_and_width):
            low, width = low_and_width
            middle = low + width / 2
            return jnp.where(8 * middle**7 - 7 * middle**8 < u, middle, low), width / 2

        return self.life.quantile(jax.lax.fori_loop(0, 40, halve, (jnp.zeros_like(u), 1.0))[0])


LIVES = {
    "exponential": (lambda theta: jaxlr.Exponential(mean=theta), 1.71785714, (0.0419, 0.0366, 0.0045)),
    "weibull": (lambda theta: jaxlr.Weibull(theta, 1), -1.07559744, (0.0571, 0.0416, 0.0076)),
}


@pytest.mark.parametrize("name", LIVES)
@pytest.mark.slow
def test_k_out_of_n(name):
    law, derivative, (lr1, lr2, ipa) = LIVES[name]
    problem, at_once = k_out_of_n(8, 2, law), static(lambda th, draw: draw("x", OrderStatistic(law(th["theta"]))))()
    for model, method, half_width in ((problem, "lr", lr1), (at_once, "lr", lr2), (problem, "ipa", ipa)):
        result = jaxlr.gradient(model, {"theta": 1.0}, method=method, plain=True, paths=PATHS)
        assert_reproduces(result, derivative, variance(half_width))


def test_k_out_of_n_as_a_markov_chain():
    failure = jaxlr.Event(rate=lambda th, n: n / th["theta"], then=lambda th, n, draw: n - 1)
    problem = jaxlr.Problem(
        jaxlr.Events(8, {"fail": failure}), jaxlr.Total(1), jaxlr.Horizon(until=lambda th, n: n < 2)
    )
    for method, half_width in (("lr", 0.0403), ("ipa", 0.0045)):
        result = jaxlr.gradient(problem, {"theta": 1.0}, method=method, plain=True, paths=PATHS)
        assert_reproduces(result, 1.71785714, variance(half_width))


@pytest.mark.slow
def test_uniform_lives():
    problem, theta = k_out_of_n(8, 2, lambda theta: jaxlr.Uniform(0, theta)), {"theta": 1.0}
    result = jaxlr.gradient(problem, theta)
    assert result.method["theta"] == "ipa"
    assert_reproduces(result, 7 / 9, 0.01728)
    message = refusal(problem, theta, method="lr")
    assert all(part in message for part in ("'theta'", "'life' from Uniform", "--method ipa"))
    assert_biased(forced(problem, theta, "lr", plain=True), 7 / 9, mean=-56 / 9)


@pytest.mark.slow
def test_uniform_lives_as_a_reliability_model():
    units = jaxlr.Component(count=8, life=lambda th, state: jaxlr.Uniform(0, th["theta"]))
    horizon = jaxlr.Horizon(until=lambda th, state: state["unit"] < 2)
    result = jaxlr.gradient(jaxlr.Problem(jaxlr.Reliability({"unit": units}), jaxlr.Total(1), horizon), {"theta": 1.0})
    assert_reproduces(result, 7 / 9, 0.01728)


@pytest.mark.slow
def test_converted_semi_markov_process_up_to_a_hitting_time():
    def matrix(th):
        return jnp.array([[0, 1, 0], [th["back"], 0, 1 - th["back"]], [0, 0, 1]])

    holding = [lambda th, state: jaxlr.Uniform(0, th["high"]), lambda th, state: jaxlr.Weibull(2, th["scale"]), None]
    problem = jaxlr.Problem(
        jaxlr.SemiMarkov(0, matrix, holding), jaxlr.Total(1), jaxlr.Horizon(until=lambda th, x: x == 2)
    )
    theta, mean = {"back": 0.5, "high": 2.0, "scale": 1.0}, np.sqrt(np.pi) / 2
    truth = {"back": 4 * (1 + mean), "high": 1, "scale": 2 * mean}
    converted, usual = jaxlr.gradient(problem, theta, convert=True), jaxlr.gradient(problem, theta)
    for name in theta:
        assert_close(usual.gradient[name], usual.stderr[name], truth[name], 0.02 * truth[name])
        assert_close(converted.gradient[name], converted.stderr[name], truth[name], usual.stderr[name])
    assert usual.method == {"back": "lr", "high": "ipa", "scale": "ipa"}
