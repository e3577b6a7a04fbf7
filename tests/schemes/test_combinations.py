"""Schemes, transforms and estimators together, each against a closed form or a chain's equations."""

import numpy as np
import pytest
from scipy import stats

import jaxlr
from tests.support.exact import assert_close, assert_matches, ctmc
from tests.support.two_states import derivative

slow = pytest.mark.slow
THETA = {"a": 1.0, "b": 2.0}


def queue(capacity):
    arrive = jaxlr.Event(rate=lambda th, n: th["a"], when=lambda th, n: n < capacity, then=lambda th, n, _: n + 1)
    serve = jaxlr.Event(rate=lambda th, n: th["b"], when=lambda th, n: n > 0, then=lambda th, n, _: n - 1)
    return jaxlr.Events(0, {"arrive": arrive, "serve": serve})


def stationary(theta, capacity):
    weights = (theta["a"] / theta["b"]) ** np.arange(capacity + 1)
    return weights / weights.sum()


def mean_length(theta):
    return stationary(theta, 4) @ np.arange(5)


def is_empty(theta, n):
    return n == 0


CYCLES = jaxlr.Horizon(steady_state=True, regeneration=is_empty)
BY_CYCLES = jaxlr.Problem(queue(4), jaxlr.Average(), CYCLES)
IN_RUNS = jaxlr.Problem(queue(4), jaxlr.Average(), jaxlr.Horizon(steady_state=True, time=300))
MILD = {"importance": {"a": 1.05}}


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (BY_CYCLES, {"importance": {"a": 1.5}}),
        (BY_CYCLES, {"convert": True}),
        pytest.param(BY_CYCLES, {"convert": True, "importance": {"a": 1.5}}, marks=slow),
        pytest.param(IN_RUNS, {"method": "lr", **MILD}, marks=slow),
        pytest.param(IN_RUNS, {"method": "ipa", **MILD}, marks=slow),
        pytest.param(IN_RUNS, {"method": "lr", "convert": True}, marks=slow),
        pytest.param(IN_RUNS, {"method": "ipa", "convert": True}, marks=slow),
    ],
)
def test_the_long_run_under_a_transform(problem, options):
    assert_matches(jaxlr.gradient(problem, THETA, **options), mean_length, THETA, cap=0.03)


def test_conversion_lowers_the_variance_of_cycles():
    simulated, converted = (jaxlr.gradient(BY_CYCLES, THETA, convert=x) for x in (False, True))
    assert converted.value_stderr < simulated.value_stderr and converted.stderr["b"] < simulated.stderr["b"]


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (BY_CYCLES, {"paths": 400_000}),
        pytest.param(BY_CYCLES, {"paths": 1_000_000, "method": jaxlr.AlgorithmB()}, marks=slow),
        pytest.param(BY_CYCLES, {"paths": 1_000_000, "convert": True, "importance": {"a": 1.3}}, marks=slow),
        pytest.param(IN_RUNS, {"paths": 8192}, marks=slow),
        pytest.param(IN_RUNS, {"paths": 8192, "convert": True}, marks=slow),
    ],
)
def test_second_derivatives_in_the_long_run(problem, options):
    result = jaxlr.gradient(problem, THETA, order=2, **options)
    for one, other in (("a", "a"), ("a", "b"), ("b", "b")):
        exact = derivative(mean_length, THETA, one, other)
        assert_close(result.hessian[one][other], result.hessian_stderr[one][other], exact, 0.1, one + other)


@pytest.mark.parametrize("importance", [{"a": 2.0, "b": 1.0}, pytest.param("auto", marks=slow)])
def test_a_rare_state_in_the_long_run(importance):
    """Under the proposal the queue would almost never empty, so it must be switched off."""
    problem = jaxlr.Problem(queue(30), jaxlr.Average(lambda theta, n: n == 30), CYCLES)
    result = jaxlr.gradient(problem, THETA, importance=importance, paths=200_000)
    assert_matches(result, lambda theta: stationary(theta, 30)[-1], THETA)
    assert_close(result.value, result.value_stderr, 2.0**-31, 0.03 * 2.0**-31)


@slow
@pytest.mark.parametrize("convert", [False, True])
def test_unavailability_by_balanced_failure_biasing(convert):
    life, repair = (lambda th, _: jaxlr.Exponential(rate=th["a"])), (lambda th, _: jaxlr.Exponential(rate=th["b"]))
    model = jaxlr.Reliability({"pump": jaxlr.Component(count=3, life=life, repair=repair)}, repairers=1)
    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda th, up: up["pump"] == 3)
    problem, theta = jaxlr.Problem(model, jaxlr.Average(lambda th, up: up["pump"] == 0), horizon), {"a": 1e-3, "b": 1.0}

    def truth(theta):
        weights = np.cumprod([1, *(theta["a"] / theta["b"] * np.array([3, 2, 1]))])
        return weights[-1] / weights.sum()

    result = jaxlr.gradient(problem, theta, importance="auto", convert=convert)
    assert_matches(result, truth, theta)
    assert result.value_stderr < 0.02 * truth(theta)


def weibull_server():
    """M/G/1, whose mean length is that of Pollaczek and Khinchine."""
    arrive = jaxlr.Event(clock=lambda th, n: jaxlr.Exponential(rate=th["a"]), then=lambda th, n, _: n + 1)
    serve = jaxlr.Event(
        clock=lambda th, n: jaxlr.Weibull(2, 1 / th["b"]), when=lambda th, n: n > 0, then=lambda th, n, _: n - 1
    )

    def truth(theta):
        load, square = theta["a"] * np.sqrt(np.pi) / 2 / theta["b"], (theta["a"] / theta["b"]) ** 2
        return load + square / (2 * (1 - load))

    return jaxlr.Problem(jaxlr.Events(0, {"arrive": arrive, "serve": serve}), jaxlr.Average(), CYCLES), truth


@pytest.mark.parametrize(
    ("problem", "truth"),
    [(BY_CYCLES, mean_length), pytest.param(*weibull_server(), marks=slow)],
    ids=["rates", "clocks"],
)
def test_differences_by_cycles(problem, truth):
    with pytest.warns(jaxlr.AccuracyWarning, match="biased"):
        result = jaxlr.gradient(problem, THETA, method="fd", paths=200_000)
    # Two independent runs would have a standard error of 0.1.
    assert_matches(result, truth, THETA, cap=0.03)


def test_cycles_reset_the_clocks_of_a_transformed_model():
    """The arrival clock is old at the start of a cycle. Left running, its weight would be in the last cycle."""
    problem, truth = weibull_server()
    assert_matches(jaxlr.gradient(problem, THETA, importance={"a": 1.3}), truth, THETA, cap=0.03)


@slow
@pytest.mark.parametrize("options", [{"method": "fd"}, {"importance": {"a": 1.1}}])
def test_an_old_clock_is_seen_through_a_transform(options):
    events = {
        "arrive": jaxlr.Event(clock=lambda th, n: jaxlr.Weibull(2, 1 / th["a"]), then=lambda th, n, _: n + 1),
        "serve": jaxlr.Event(rate=lambda th, n: th["b"], when=lambda th, n: n > 0, then=lambda th, n, _: n - 1),
    }
    with pytest.raises(jaxlr.SimulationError, match="an old clock"):
        jaxlr.gradient(jaxlr.Problem(jaxlr.Events(0, events), jaxlr.Average(), CYCLES), THETA, **options)


@slow
@pytest.mark.parametrize("horizon", [CYCLES, jaxlr.Horizon(steady_state=True, time=500)])
def test_a_semi_markov_process_is_converted_in_the_long_run(horizon):
    """The likelihood ratio alone could not differentiate the end of a uniform law."""
    stays = [lambda th, _: jaxlr.Uniform(0, th["b"]), jaxlr.Weibull(1, 2.0)]
    model = jaxlr.SemiMarkov(0, lambda th: [[1 - th["a"] / 2, th["a"] / 2], [1, 0]], stays)
    result = jaxlr.gradient(jaxlr.Problem(model, jaxlr.Average(), horizon), THETA, convert=True)
    assert_matches(result, lambda theta: theta["a"] / (theta["a"] + theta["b"] / 2), THETA)


def transient(theta, measure="total", **horizon):
    rates = np.diag([theta["a"]] * 4, 1) + np.diag([theta["b"]] * 4, -1)
    return ctmc(rates, np.eye(5)[0], np.arange(5.0), rates, **horizon)[measure]


@pytest.mark.parametrize(
    ("horizon", "options"),
    [
        ({"steps": 8}, {"convert": True, "method": "lr"}),
        pytest.param({"steps": 8}, {"convert": True, "method": "ipa"}, marks=slow),
        pytest.param({"time": 3}, {"convert": 3.5, "method": "lr"}, marks=slow),
        pytest.param({"time": 3}, {"convert": 3.5, "method": "ipa"}, marks=slow),
    ],
)
def test_importance_sampling_with_conversion(horizon, options):
    problem = jaxlr.Problem(queue(4), jaxlr.Total(), jaxlr.Horizon(**horizon))
    result = jaxlr.gradient(problem, THETA, importance={"a": 1.3}, **options)
    assert_matches(result, lambda theta: transient(theta, **horizon), THETA)


@slow
def test_a_learnt_proposal_with_conversion():
    """The gambler's ruin, from 1 to 25."""
    horizon = jaxlr.Horizon(until=lambda th, n: (n == -1) | (n == 24))
    events = {
        "up": jaxlr.Event(rate=lambda th, n: th["a"], then=lambda th, n, _: n + 1),
        "down": jaxlr.Event(rate=lambda th, n: th["b"], then=lambda th, n, _: n - 1),
    }
    problem = jaxlr.Problem(jaxlr.Events(0, events), jaxlr.Final(lambda th, n: n >= 24), horizon)
    result = jaxlr.gradient(problem, THETA, importance="auto", convert=True)
    assert_matches(result, lambda th: (th["b"] / th["a"] - 1) / ((th["b"] / th["a"]) ** 25 - 1), THETA)


@slow
@pytest.mark.parametrize("options", [{"importance": {"a": 1.3}}, {"convert": 3.0}, {"float32": True}])
def test_second_derivatives_under_a_transform(options):
    problem = jaxlr.Problem(queue(4), jaxlr.Total(), jaxlr.Horizon(time=2))
    result = jaxlr.gradient(problem, THETA, order=2, paths=400_000, **options)
    for one, other in (("a", "a"), ("a", "b"), ("b", "b")):
        exact = derivative(lambda theta: transient(theta, time=2), THETA, one, other)
        assert_close(result.hessian[one][other], result.hessian_stderr[one][other], exact, 0.03, one + other)


TIMES = [0.5, 2, 6]
TOTAL = jaxlr.Problem(queue(4), jaxlr.Total(), jaxlr.Horizon(time=1))


@pytest.mark.filterwarnings("ignore:Finite differences")
@pytest.mark.parametrize(
    ("options", "label"),
    [
        ({"method": "ipa"}, "ipa"),
        ({"method": "exact"}, "exact"),
        ({"method": "fd"}, "fd"),
        pytest.param({"method": jaxlr.GSMPIPA()}, "ipa", marks=slow),
        pytest.param({"method": "lr", "plain": True}, "lr", marks=slow),
        pytest.param({"method": "lr", "importance": {"a": 1.1}}, "lr", marks=slow),
        pytest.param({"method": "lr", "importance": "derivative"}, "lr", marks=slow),
        pytest.param({}, "ipa", marks=slow),
    ],
)
def test_curves_by_each_method(options, label):
    found = jaxlr.curves(TOTAL, THETA, TIMES, **options)

    def truth(theta):
        return np.array([transient(theta, time=t) for t in TIMES])

    assert_close(found.mean["total"].value, found.mean["total"].stderr, truth(THETA), 0.02)
    for name, curve in found.gradient["total"].items():
        slack = 1e-3 if label == "fd" else 1e-5
        assert_close(curve.value, curve.stderr + slack, derivative(truth, THETA, name), 0.1, name)
        assert found.method["total"][name] == label


@slow
def test_curves_by_ipa_with_clocks():
    """A renewal process alternates between uniform stays. Up to t = 1 it is off for t - t² / 2b on average."""
    events = {
        "on": jaxlr.Event(clock=lambda th, n: jaxlr.Uniform(0, th["b"]), when=is_empty, then=lambda th, n, _: n + 1),
        "off": jaxlr.Event(clock=jaxlr.Uniform(1, 2), when=lambda th, n: n == 1, then=lambda th, n, _: n - 1),
    }
    problem, times = (
        jaxlr.Problem(jaxlr.Events(0, events), jaxlr.Total(), jaxlr.Horizon(time=1)),
        np.array([0.25, 0.5, 1]),
    )
    curve = jaxlr.curves(problem, {"b": 2.0}, times).gradient["total"]["b"]
    assert_close(curve.value, curve.stderr, -(times**2) / 8, 0.001)


@slow
def test_the_spread_of_curves_under_importance_sampling():
    """Arrivals alone are Poisson, with a standard deviation of √t."""
    problem = jaxlr.Problem(queue(1000), jaxlr.Count("arrive"), jaxlr.Horizon(time=1))
    sd = jaxlr.curves(problem, THETA, TIMES, order=0, importance={"a": 1.2}).sd["arrive"]
    assert_close(sd.value, sd.stderr, np.sqrt(TIMES), 0.01)


def test_exact_curves_in_discrete_time():
    chain = jaxlr.DTMC(0, lambda p: [[1 - p, p], [0, 1]])
    problem = jaxlr.Problem(chain, {"on": jaxlr.Final(), "steps on": jaxlr.Total()}, jaxlr.Horizon(steps=1))
    found, n = jaxlr.curves(problem, 0.3, [0, 1, 5], method="exact"), np.array([0, 1, 5])
    assert found.mean["on"].value == pytest.approx(1 - 0.7**n)
    assert found.gradient["on"]["theta"].value == pytest.approx(n * 0.7 ** (n - 1.0))
    assert found.mean["steps on"].value == pytest.approx(n - (1 - 0.7**n) / 0.3, abs=1e-12)


@slow
def test_curves_of_a_rare_event_with_a_learnt_proposal():
    arrivals = jaxlr.Events(0, {"arrive": jaxlr.Event(rate=lambda a, n: a, then=lambda a, n, _: n + 1)})
    problem, times = (
        jaxlr.Problem(arrivals, jaxlr.Final(lambda a, n: n >= 8), jaxlr.Horizon(time=1)),
        np.array([0.8, 1]),
    )
    found = jaxlr.curves(problem, 1.0, times, importance="auto")
    [mean], [slopes] = found.mean.values(), found.gradient.values()
    assert_close(mean.value, mean.stderr, stats.poisson.sf(7, times), 2e-7)
    assert_close(slopes["theta"].value, slopes["theta"].stderr, times * stats.poisson.pmf(7, times), 2e-6)
