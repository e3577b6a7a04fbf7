"""Observed paths that each have an end of their own."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlr
from jaxlr.transforms.observed import early_stops
from tests.support.exact import assert_matches
from tests.support.examples import immigration_death
from tests.transforms.test_observed import THETA, births_and_deaths, watch

slow = pytest.mark.slow
LIFE = jaxlr.CTMC(0, lambda th: [[-th["q"], th["q"]], [0, 0]])
FAILURES = jaxlr.Problem(LIFE, jaxlr.Final(), jaxlr.Horizon(time=10))
STAGGERED = [[0, 1], [0, 0]] * 20, [[0, 1], [0, 2], [0, 3], [0, 4]] * 10
FLIPS = jaxlr.DTMC(0, lambda th: [[1 - th["p"], th["p"]], [0.5, 0.5]])


def test_staggered_follow_up():
    [fit] = jaxlr.fit(FAILURES, jaxlr.Observed(*STAGGERED, ends=[1, 2, 3, 4] * 10), start={"q": 0.5})
    assert (fit.theta["q"], fit.stderr["q"]) == pytest.approx((20 / 100, 20**0.5 / 100), rel=1e-5)


@slow
def test_without_ends_paths_last_until_the_horizon_with_a_warning():
    observed, theta = jaxlr.Observed(*STAGGERED), {"q": 1 / 12}
    calls = [
        lambda: jaxlr.log_likelihood(FAILURES, theta, observed),
        lambda: jaxlr.score(FAILURES, theta, observed),
        lambda: jaxlr.gradient(FAILURES, theta, observed=observed),
        lambda: jaxlr.fit(FAILURES, observed, start={"q": 0.5}),
    ]
    for call in calls:
        with pytest.warns(jaxlr.AccuracyWarning) as caught:
            result = call()
        [warning] = [x for x in caught if "20 of the 40 observed paths stop early" in str(x.message)]
        assert warning.filename == __file__
    assert result[0].theta == pytest.approx(theta)
    for silent in (jaxlr.Observed([[0, 0]], [[0, 10]]), jaxlr.Observed([[0, 0]], [[0, 2]], ends=[np.inf])):
        assert jax.jit(lambda th, x=silent: jaxlr.log_likelihood(FAILURES, th, x))(theta) == pytest.approx(-10 / 12)


def test_which_last_rows_look_like_an_end():
    def warns(states, times, **more):
        return bool(early_stops(FAILURES, {"q": 1.0}, jaxlr.Observed([states], [times], **more)))

    assert warns([0, 0], [0, 2]) and warns([0, 1, 1], [0, 1, 2]) and warns([0, 0, 0], [0, 2, 2])
    assert not (warns([0], [0]) or warns([0, 0, 1], [0, 1, 2]) or warns([0, 1, 1], [0, 1, 1]))
    assert not (warns([0, 0], [0, 12]) or warns([0, 0], [0, 2], events=[["jump"]]))
    assert not warns({"x": [0, 0], "y": [0, 1]}, [0, 2])


@slow
@pytest.mark.parametrize("horizon", [{"time": 2}, {"steps": 100}])
def test_likelihood_and_score_by_hand(x64, horizon):
    problem, ends = immigration_death(jaxlr.Final(), jaxlr.Horizon(**horizon)), np.array([1.25, 1.3, 2, 7])
    observed = jaxlr.Observed([[0, 1, 2, 1]] * 4 + [[0]], [[0, 0.5, 1.0, 1.25]] * 4 + [[0]], ends=[*ends, 0])
    ends = np.minimum(ends, horizon.get("time", np.inf))
    held = 0.5 + 2 * 0.25 + ends - 1.25
    expected = np.log(2 * 2 * 1.4) - 2 * ends - 0.7 * held
    assert np.asarray(jaxlr.log_likelihood(problem, THETA, observed)) == pytest.approx([*expected, 0])
    assert np.asarray(jaxlr.score(problem, THETA, observed)["b"]) == pytest.approx([*(1 / 0.7 - held), 0])

    def by_hand(th, path):
        return {"a": (np.diff(path.states) > 0).sum() / th["a"] - min(path.end, horizon.get("time", np.inf))}

    assert jaxlr.check_score(problem, THETA, by_hand, paths=observed) < 1e-12


@slow
def test_clocks_are_censored_at_the_end_and_a_row_there_is_no_event(x64):
    process = jaxlr.SemiMarkov(0, [[0.4, 0.6], [1, 0]], lambda th, y: jaxlr.Weibull(th["shape"], 2))
    problem = jaxlr.Problem(process, jaxlr.Final(), jaxlr.Horizon(time=5))
    observed = jaxlr.Observed([[0, 1], [0, 0, 0]], [[0, 1], [0, 0.1, 0.3]], ends=[2.5, 0.3])
    life = stats.weibull_min(1.5, scale=2)
    expected = np.log([0.6, 0.4]) + life.logpdf([1, 0.1]) + life.logsf([1.5, 0.2])
    assert np.asarray(jaxlr.log_likelihood(problem, {"shape": 1.5}, observed)) == pytest.approx(expected)


@slow
def test_discrete_time():
    problem, states = jaxlr.Problem(FLIPS, jaxlr.Final(), jaxlr.Horizon(steps=3)), [[0, 1], [0, 0, 0], [0, 0, 1, 1, 0]]
    found = jaxlr.log_likelihood(problem, {"p": 0.2}, jaxlr.Observed(states, ends=[1, 2, 4]))
    assert np.exp(found) == pytest.approx([0.2, 0.8**2, 0.8 * 0.2 * 0.5], rel=1e-5)
    for ends in (None, [2, 2, 4]):
        with pytest.raises(jaxlr.SimulationError, match=r"path 0: .* stops before .* ends"):
            jaxlr.log_likelihood(problem, {"p": 0.2}, jaxlr.Observed(states, ends=ends))


def watched_for_one_or_two():
    states, times = watch(0, births_and_deaths(THETA), 2, 20_000)
    ends = np.resize([1.0, 2.0], 20_000)
    kept = [np.array(own) <= end for own, end in zip(times, ends, strict=True)]
    cut = ([np.array(x)[own] for x, own in zip(column, kept, strict=True)] for column in (states, times))
    return jaxlr.Observed(*cut, ends=ends)


def mean_at(th, t):
    return th["a"] / th["b"] * -np.expm1(-t * th["b"])


@slow
@pytest.mark.parametrize("method", ["auto", "ipa"])
def test_measures_stop_at_the_ends(method):
    def truth(th):
        ends = np.array([1, 2])
        totals = (th["a"] * ends - mean_at(th, ends)) / th["b"]
        return {"total": totals.mean(), "average": (totals / ends).mean(), "final": mean_at(th, ends).mean()}

    measures = {"total": jaxlr.Total(), "average": jaxlr.Average()} | (
        {"final": jaxlr.Final()} if method == "auto" else {}
    )
    problem = immigration_death(measures, jaxlr.Horizon(time=2))
    with pytest.warns(jaxlr.AccuracyWarning, match="10000 of the 20000 .* means over these ends"):
        result = jaxlr.gradient(problem, THETA, observed=watched_for_one_or_two(), method=method)
    assert_matches(result, truth, THETA)


@slow
@pytest.mark.parametrize("method", ["lr", "ctmc-ipa"])
def test_measures_stop_at_the_ends_in_discrete_time(method):
    states, random = np.zeros((20_000, 6), int), np.random.default_rng(0)
    for step in range(5):
        states[:, step + 1] = random.random(20_000) < np.where(states[:, step], 0.5, 0.2)
    ends = np.resize([2, 5], 20_000)
    observed = jaxlr.Observed([path[: end + 1] for path, end in zip(states, ends, strict=True)], ends=ends)

    def truth(th):
        means = [np.linalg.matrix_power([[1 - th["p"], th["p"]], [0.5, 0.5]], step)[0, 1] for step in range(5)]
        return (np.mean(means[:2]) + np.mean(means)) / 2

    problem = jaxlr.Problem(FLIPS, jaxlr.Average(), jaxlr.Horizon(steps=5))
    with pytest.warns(jaxlr.AccuracyWarning, match="have an end before the horizon"):
        assert_matches(jaxlr.gradient(problem, {"p": 0.2}, observed=observed, method=method), truth, {"p": 0.2})


@slow
def test_a_measure_that_is_read_at_the_first_end():
    problem = immigration_death(jaxlr.Final(time=1), jaxlr.Horizon(time=2))
    with pytest.warns(jaxlr.AccuracyWarning, match="have an end before the horizon"):
        result = jaxlr.gradient(problem, THETA, observed=watched_for_one_or_two())
    assert_matches(result, lambda th: mean_at(th, 1), THETA)


def test_ends_that_make_no_sense():
    for ends in (3, [3], [3, np.nan], [3, None], ["3", "4"], [True, False], [[3], [4]], [[3], 4]):
        with pytest.raises(jaxlr.InputError, match="one number for each path, 2 in all"):
            jaxlr.Observed([[0, 1], [0]], [[0, 1], [0]], ends=ends)
    for ends, message in (([0.5, 1], r"path 0: its end, 0\.5, comes before"), ([1, -1], "path 1: its end, -1")):
        with pytest.raises(jaxlr.InputError, match=message):
            jaxlr.Observed([[0, 1], [0]], [[0, 1], [0]], ends=ends)
    problem = jaxlr.Problem(FLIPS, jaxlr.Final(), jaxlr.Horizon(steps=3))
    for end in (0, 1.5):
        with pytest.raises(jaxlr.InputError, match="whole and at least 1"):
            jaxlr.score(problem, {"p": 0.2}, jaxlr.Observed([[0]], ends=[end]))
    late = jaxlr.Problem(LIFE, jaxlr.Final(time=3), jaxlr.Horizon(time=10))
    with pytest.raises(jaxlr.InputError, match="nothing can be read at 3"):
        jaxlr.gradient(late, {"q": 0.2}, observed=jaxlr.Observed(*STAGGERED, ends=[1, 2, 3, 4] * 10))
