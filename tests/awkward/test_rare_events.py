"""Events with several ways to them, baselines that a pilot cannot judge, and skewed or heavy-tailed estimates."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxlr
from jaxlr.results import confidence
from jaxlr.results.confidence import half_width, interval
from jaxlr.results.moments import Moments
from jaxlr.runner.pilots import mixture
from tests.support.exact import assert_close
from tests.support.examples import loaded, run_study

slow = pytest.mark.slow
sf = stats.norm.sf


def two_draws(condition, second="normal(mean=0, sd=1)"):
    return f"""
    parameters.p = 0.1
    horizon.steps = 1
    measures.y.final = "{condition}"
    run = {{ importance = "auto", paths = 40000 }}
    [model]
    kind = "recursion"
    state = {{ x = 0, w = 0 }}
    then = {{ x = "normal(mean=p, sd=1)", w = "{second}" }}
    """


def both_tails(p):
    return sf(5 - p) + sf(5 + p)


WAYS = {
    "abs": (two_draws("abs(x) >= 5"), both_tails),
    "square": (two_draws("x ** 2 >= 25"), both_tails),
    "even": (two_draws("(x - 0.1) ** 2 >= 25"), lambda p: both_tails(p - 0.1)),
    "or": (two_draws("x > 5 or 1000 * w > 5000"), lambda p: sf(5 - p) + sf(5)),
    "max": (two_draws("max(x, w) > 5", "normal(mean=4.9, sd=0.02)"), lambda p: sf(5 - p) + sf(5)),
    "four": (two_draws("max(x ** 2, w ** 2) > 25"), lambda p: both_tails(p) + both_tails(0)),
    "beyond a dip": (
        two_draws("w / 14 + 1e-6 / w > 1", "exponential(mean=1)"),
        lambda p: np.exp(-14) + 1e-6,
    ),
    "unlike laws": (two_draws("x > 5 or w > 14.5", "exponential(mean=1)"), lambda p: sf(5 - p) + np.exp(-14.5)),
}


@slow
@pytest.mark.parametrize("name", [x if x in ("abs", "square", "or") else pytest.param(x, marks=slow) for x in WAYS])
def test_every_way_to_the_event_is_found(study, name):
    text, chance = WAYS[name]
    problem, theta = loaded(study(text))
    truth, slope = chance(0.1), (chance(0.1001) - chance(0.0999)) / 2e-4
    for seed in range(3):
        result = jaxlr.gradient(problem, theta, importance="auto", paths=40_000, seed=seed)
        assert_close(result.value["y"] / truth, result.value_stderr["y"] / truth, 1, 0.02)
        assert_close(result.gradient["y"]["p"] / truth, result.stderr["y"]["p"] / truth, slope / truth, 0.1)


@slow
def test_a_walk_that_can_leave_by_either_end():
    model = jaxlr.Recursion(0, lambda p, x, draw: (x + 2 * draw("up", jaxlr.Bernoulli(p)) - 1, {}))
    problem = jaxlr.Problem(model, jaxlr.Final(lambda p, x: jnp.abs(x) >= 30), jaxlr.Horizon(steps=40))
    truth = stats.binom.sf(34, 40, 0.505) + stats.binom.cdf(5, 40, 0.505)
    result = jaxlr.gradient(problem, 0.505, importance="auto", order=0)
    assert_close(result.value / truth, result.value_stderr / truth, 1, 0.01)


@slow
def test_independent_pilots_show_up_a_way_that_was_left_out(study, monkeypatch):
    monkeypatch.setattr(mixture, "_LEAST_GAIN", np.inf)
    text = two_draws("x > 5 or 1000 * w > 4500")
    with pytest.warns(jaxlr.AccuracyWarning, match="misses a way to the event"):
        run_study(study(text), order=0)


BARRIER = """
parameters = { S0 = 100.0, sigma = 0.2 }
constants = { r = 0.05, K = 100, B = 90, dt = 0.02 }
horizon.steps = 50
measures.call.final = "exp(-r) * max(S - K, 0)"
[model]
kind = "recursion"
state = { S = "S0", alive = 1 }
let.z = "split(normal(mean=0, sd=1), at=(log(B/S) - (r - sigma^2/2)*dt)/(sigma*sqrt(dt)))"
let.S1 = "S * exp((r - sigma^2/2)*dt + sigma*sqrt(dt)*z)"
then = { S = "S1", alive = "alive and z.above" }
"""


@slow
def test_a_baseline_is_no_worse_than_none(study):
    """The vega of Black and Scholes. The pilot seldom sees the barrier crossed from far above."""
    problem, theta = loaded(study(BARRIER))
    for seed in range(6):
        result = jaxlr.gradient(problem, theta, wrt="sigma", paths=20_000, seed=seed)
        # The plain estimator's standard error is 0.96.
        assert_close(result.gradient["call"]["sigma"], result.stderr["call"]["sigma"], 100 * stats.norm.pdf(0.35), 1)


def judged(samples, truth):
    """The shares of runs that cover without and with the correction for skewness, and that warn."""
    found = []
    for run in samples:
        moments = Moments.of(run[None] * 1.0, np.zeros((1, 0), int))
        mean, stderr, batches = moments.mean[0], moments.stderr[0], moments.batches[0]
        low, high = interval(mean, stderr, len(run), confidence.skewness(batches, len(run), len(run)), 0.5)
        is_plain_near = abs(mean - truth) <= half_width(stderr, len(run))
        found.append(
            (is_plain_near, low <= truth <= high, confidence.has_heavy_tail(batches, confidence.LIMITS_BY_ORDER[0]))
        )
    return np.mean(found, axis=0)


def test_the_correction_for_skewness_restores_the_coverage():
    samples = np.random.default_rng(0).gamma(0.02, size=(2000, 2000))
    plain, corrected, _ = judged(samples, 0.02)
    assert plain < 0.935 < 0.94 < corrected < 0.975


@pytest.mark.parametrize(
    ("law", "is_bad"),
    [
        (stats.norm(), False),
        (stats.expon(), False),
        (stats.lognorm(1), False),
        (stats.t(3), False),
        (stats.bernoulli(0.02), False),
        (stats.bernoulli(0.08), False),
        (stats.pareto(1.5), True),
        (stats.lognorm(2.5), True),
        (stats.bernoulli(0.002), True),
    ],
    ids=lambda x: getattr(getattr(x, "dist", None), "name", None),
)
def test_the_warning_is_rare_where_intervals_cover_and_usual_where_they_do_not(law, is_bad):
    _, covered, warned = judged(law.rvs((1000, 2000), random_state=np.random.default_rng(0)), law.mean())
    assert warned > 0.6 if is_bad else warned < 0.05 and covered > 0.93


@pytest.mark.parametrize("sizes", [(5, 7), (256, 256), (300, 1, 1000), (100, 200, 300)])
def test_batches_merge_as_if_the_paths_came_at_once(sizes):
    samples, groups = special.exp10(np.random.default_rng(0).normal(size=(2, sum(sizes)))), np.array([[0, 1]])
    parts = [Moments.of(part, groups) for part in np.split(samples, np.cumsum(sizes)[:-1], axis=1)]
    merged, whole = functools.reduce(Moments.merge, parts), Moments.of(samples, groups)
    assert merged.batches == pytest.approx(whole.batches) and (merged.counts == whole.counts).all()
