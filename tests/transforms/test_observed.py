"""Paths made here by NumPy stand in for a real system."""

import jax
import numpy as np
import pytest
from scipy import linalg, special, stats

import jaxlr
from tests.support.exact import assert_matches, explore
from tests.support.examples import immigration_death, lindley


def watch(first, moves, end, count):
    """States and times of a chain, of which only the changes are seen."""
    random, paths = np.random.default_rng(0), []
    for _ in range(count):
        states, times, t = [first], [0.0], 0.0
        while True:
            rates, afters, _ = zip(*moves(states[-1]), strict=True)
            if (t := t + random.exponential(1 / sum(rates))) > end:
                break
            if (after := afters[np.searchsorted(np.cumsum(rates), random.uniform(0, sum(rates)))]) != states[-1]:
                states, times = [*states, after], [*times, t]
        paths.append((np.array(states), times))
    return zip(*paths, strict=True)


def births_and_deaths(th):
    return lambda x: [(th["a"], x + 1, []), (th["b"] * x, max(x - 1, 0), [])]


POPULATION = immigration_death(jaxlr.Final(), jaxlr.Horizon(time=2))
THETA = {"a": 2.0, "b": 0.7}


@pytest.mark.filterwarnings("ignore:The mean score")
@pytest.mark.slow
def test_gradient_with_no_simulation():
    observed = jaxlr.Observed(*watch(0, births_and_deaths(THETA), 2, 20_000))
    result = jaxlr.gradient(POPULATION, THETA, observed=observed)
    assert_matches(result, lambda th: th["a"] / th["b"] * -np.expm1(-2 * th["b"]), THETA)
    assert (result.paths, result.events) == (20_000, sum(len(path.times) - 1 for path in observed.paths))
    with pytest.raises(jaxlr.RefusedError, match=r"'a' has a mean score .* do not come from this θ"):
        jaxlr.gradient(POPULATION, THETA | {"a": 2.5}, observed=observed)


def test_likelihood_and_score_by_hand(x64):
    observed = jaxlr.Observed([[0, 1, 2, 1, 2]], [[0, 0.5, 1.0, 1.25, 2.5]])
    held = 0.5 + 2 * 0.25 + 0.75
    assert jaxlr.log_likelihood(POPULATION, THETA, observed) == pytest.approx(np.log(2 * 2 * 1.4) - 4 - 0.7 * held)
    assert jaxlr.score(POPULATION, THETA, observed) == pytest.approx({"a": 2 / 2 - 2, "b": 1 / 0.7 - held})
    by_grad = jax.jit(jax.grad(lambda th: jaxlr.log_likelihood(POPULATION, th, observed).sum()))(THETA)
    assert float(by_grad["b"]) == pytest.approx(1 / 0.7 - held)


@pytest.mark.slow
def test_queue_lengths_of_a_network_with_unseen_losses_and_returns():
    def exponential(name):
        return lambda th, s: jaxlr.Exponential(rate=th[name])

    routing = {"b": lambda th, s: th["p"], "a": 0.2}
    a = jaxlr.Station(arrivals=exponential("arrival"), service=exponential("mu"), capacity=2, routing=routing)
    network = jaxlr.Network({"a": a, "b": jaxlr.Station(service=jaxlr.Exponential(rate=1), capacity=1)})

    def moves(th):
        return lambda s: [
            (th["arrival"], (min(s[0] + 1, 2), s[1]), []),
            (th["mu"] * th["p"] * (s[0] > 0), (max(s[0] - 1, 0), 1), []),
            (th["mu"] * (0.8 - th["p"]) * (s[0] > 0), (max(s[0] - 1, 0), s[1]), []),
            (s[1], (s[0], 0), []),
        ]

    theta = {"arrival": 1.5, "mu": 2.0, "p": 0.5}
    states, times = watch((0, 0), moves(theta), 3, 20_000)
    observed = jaxlr.Observed([{"a": path[:, 0], "b": path[:, 1]} for path in states], times)
    result = jaxlr.gradient(jaxlr.Problem(network, jaxlr.Total("b"), jaxlr.Horizon(time=3)), theta, observed=observed)
    assert_matches(result, lambda th: explore({(0, 0): 1}, moves(th), 3)[0](lambda s: s[1]), theta)
    with pytest.raises(jaxlr.SimulationError, match=r"Observed path \d+: .* the events"):
        jaxlr.gradient(jaxlr.Problem(network, jaxlr.Count("a.lost"), jaxlr.Horizon(time=3)), theta, observed=observed)


@pytest.mark.slow
def test_clocks_are_censored(x64):
    def life(th, s):
        return jaxlr.Weibull(th["shape"], 2)

    unit = jaxlr.Component(life=life, repair=jaxlr.Gamma(2, scale=0.5))
    problem = jaxlr.Problem(jaxlr.Reliability({"x": unit, "y": unit}), jaxlr.Final("x"), jaxlr.Horizon(time=4))
    observed = jaxlr.Observed([{"x": [1, 0, 0, 1], "y": [1, 1, 0, 0]}], [[0, 1, 1.5, 2.25]])
    lives, repairs = stats.weibull_min(1.5, scale=2), stats.gamma(2, scale=0.5)
    expected = lives.logpdf([1, 1.5]).sum() + lives.logsf(1.75) + repairs.logpdf(1.25) + repairs.logsf(1.75)
    assert jaxlr.log_likelihood(problem, {"shape": 1.5}, observed) == pytest.approx(expected)


@pytest.mark.slow
def test_named_events_that_leave_the_state_as_it_is():
    renewals = jaxlr.Events(0, {"tick": jaxlr.Event(clock=lambda th, s: jaxlr.Gamma(2, scale=th["scale"]))})
    problem = jaxlr.Problem(renewals, jaxlr.Count("tick"), jaxlr.Horizon(time=3))
    instants = np.random.default_rng(0).gamma(2, 0.5, (20_000, 20)).cumsum(axis=1)
    times = [[0, *row[row < 3]] for row in instants]
    observed = jaxlr.Observed(
        [[0] * len(row) for row in times], times, events=[["tick"] * (len(row) - 1) for row in times]
    )
    result = jaxlr.gradient(problem, {"scale": 0.5}, observed=observed)
    assert_matches(result, lambda th: special.gammainc(2 * np.arange(1, 40), 3 / th["scale"]).sum(), {"scale": 0.5})


def test_semi_markov_with_a_random_start_and_a_jump_to_the_same_state(x64):
    process = jaxlr.SemiMarkov(
        lambda th, draw: jaxlr.Bernoulli(th["p"]), [[0.4, 0.6], [1, 0]], lambda th, y: jaxlr.LogNormal(y, 1)
    )
    problem = jaxlr.Problem(process, jaxlr.Final(), jaxlr.Horizon(time=5))
    observed = jaxlr.Observed([[1, 0, 0, 0]], [[0, 2, 3, 5]])
    expected = np.log(0.3 * 0.4) + stats.lognorm.logpdf([2, 1], 1, scale=[np.e, 1]).sum() + stats.lognorm.logsf(2, 1)
    assert jaxlr.log_likelihood(problem, {"p": 0.3}, observed) == pytest.approx(expected)


def test_discrete_time():
    def matrix(th):
        return [[1 - th["p"], th["p"]], [0.5, 0.5]]

    states, random = np.zeros((20_000, 6), int), np.random.default_rng(0)
    for step in range(5):
        states[:, step + 1] = random.random(20_000) < np.where(states[:, step], 0.5, 0.2)
    problem = jaxlr.Problem(jaxlr.DTMC(0, matrix), jaxlr.Final(), jaxlr.Horizon(steps=5))
    result = jaxlr.gradient(problem, {"p": 0.2}, observed=jaxlr.Observed(states))
    assert_matches(result, lambda th: linalg.fractional_matrix_power(matrix(th), 5)[0, 1], {"p": 0.2}, cap=0.03)


def test_the_draws_of_a_recursion():
    random = np.random.default_rng(0)
    draws = {"service": random.exponential(0.5, (20_000, 10)), "gap": random.exponential(1, (20_000, 10))}
    result = jaxlr.gradient(lindley(10), {"service": 0.5}, observed=jaxlr.Observed(draws=draws))
    assert_matches(result, lambda th: 0.82347517 + 2.46339888 * (th["service"] - 0.5), {"service": 0.5})


STEPPED = jaxlr.Events(
    0, {"up": jaxlr.Event(rate=lambda th, x, t: 1.0 + (t > 0.3), max_rate=2, then=lambda th, x, _: x + 1)}
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "arguments", "error", "message"),
    [
        (
            POPULATION,
            ([[0, 1], [0, 2]], [[0, 1], [0, 1]]),
            jaxlr.SimulationError,
            "path 1: .*no event .* jump at t = 1",
        ),
        (POPULATION, ([[3, 2]], [[0, 1]]), jaxlr.SimulationError, "starts in another state"),
        (POPULATION, ([0, 1], [0, 1]), jaxlr.InputError, r"write \[path\]"),
        (POPULATION, ([[0, 1]], [[0, 1, 2]]), jaxlr.InputError, "one length"),
        (POPULATION, ([[0, 1]], [[1, 0]]), jaxlr.InputError, "start at 0 and never decrease"),
        (POPULATION, ([[0, 1]],), jaxlr.InputError, "need states and times"),
        (POPULATION, ([{"x": [0, 1]}], [[0, 1]]), jaxlr.InputError, "unknown variable 'x'"),
        (
            immigration_death(jaxlr.Final(), jaxlr.Horizon(steps=3)),
            ([[0, 1]], [[0, 1]]),
            jaxlr.SimulationError,
            "stops before",
        ),
        (
            jaxlr.Problem(STEPPED, jaxlr.Final(), jaxlr.Horizon(time=2)),
            ([[0, 1]], [[0, 1]]),
            jaxlr.SimulationError,
            "too sharply",
        ),
        (
            jaxlr.Problem(jaxlr.DTMC(0, np.eye(2)), jaxlr.Final(), jaxlr.Horizon(steps=1)),
            ([[0, 1]],),
            jaxlr.SimulationError,
            "impossible",
        ),
        (lindley(1), ([[0, 1]],), jaxlr.InputError, "lack the draw 'service'"),
    ],
    ids=range(11),
)
def test_paths_that_do_not_fit(problem, arguments, error, message):
    with pytest.raises(error, match=message):
        jaxlr.log_likelihood(problem, THETA | {"service": 1.0}, jaxlr.Observed(*arguments))
