"""Long runs of systems that are slow, periodic or unstable in ways that their measure does not show."""

import numpy as np
import pytest

import jaxlr
from jaxlr.runner.pilots import time_series, warmup
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import run_study

slow = pytest.mark.slow


def recursion(state, let, then, measure, horizon="steps = 1000", a=1.0):
    return f"""
    parameters.a = {a}
    horizon = {{ steady_state = true, {horizon} }}
    measures.y.average = "{measure}"
    model = {{ kind = "recursion", state = {{ {state} }}, let = {{ {let} }}, then = {{ {then} }} }}
    """


def events(state, rules, measure, horizon="time = 100", a=1.0):
    return f"""
    parameters.a = {a}
    horizon = {{ steady_state = true, {horizon} }}
    measures.y = {{ {measure} }}
    model = {{ kind = "events", state = {{ {state} }}, events = {{ {", ".join(rules)} }} }}
    """


NOISY = 'z = "exponential(mean=a)", e = "normal(mean=0, sd=10)"'
SLOW = 'x = "0.999 * x + 0.001 * z"'
MEAN = 'z = "normal(mean=a, sd=0.1)"'
ON_AND_OFF = (
    'on = { when = "x == 0", clock = "%g", then = { x = 1 } }',
    'off = { when = "x == 1", clock = "%g", then = { x = 0 } }',
    'other = { rate = "a" }',
)
# The study, its long-run mean as a function of a, and the cap on the standard errors.
RIGHT = {
    "slow under noise": (recursion("x = 0", NOISY, SLOW, "x + e"), lambda a: a, 0.02),
    "slow from its mean": (recursion("x = 1", NOISY, SLOW, "x + e / 10"), lambda a: a, 0.002),
    "only its tangent is slow": (
        recursion("x = 1", 'e = "normal(mean=0, sd=1)"', 'x = "0.99 * x + 0.01 * a"', "x + e"),
        lambda a: a,
        0.002,
    ),
    "slow and far from 0": (
        recursion("x = 1e6", NOISY, 'x = "x + (1e6 + z - x) / 300"', "x - 1e6 + e"),
        lambda a: a,
        0.02,
    ),
    "slow only in a sum": (
        recursion(
            "x = 1, w = 1",
            'z = "normal(mean=a, sd=1)", e = "normal(mean=0, sd=5)", m = "0.995 * (x + w) / 2 + 0.005 * z"',
            'x = "m + e", w = "m - e"',
            "x",
        ),
        lambda a: a,
        0.01,
    ),
    "a rare switch": (
        recursion("on = 0", f'{MEAN}, e = "normal(mean=0, sd=10)"', 'on = "abs(on - bernoulli(p=1e-4))"', "z * on + e"),
        lambda a: a / 2,
        0.04,
    ),
    "infinite servers": (
        events(
            "n = 1000",
            (
                'come = { rate = "a", then = { n = "n + 1" } }',
                'go = { rate = "0.001 * n", then = { n = "n - 1" } }',
                'call = { rate = "0.02 * n" }',
            ),
            'count = "call"',
        ),
        lambda a: 20 * a,
        0.15,
    ),
    "period 24": (recursion("m = 0", MEAN, 'm = "(m + 1) % 24"', "z * (m < 8)", "steps = 100"), lambda a: a / 3, 0.005),
    "period 16": (recursion("m = 0", MEAN, 'm = "(m + 1) % 16"', "z * (m < 4)", "steps = 100"), lambda a: a / 4, 0.005),
    "period 2": (recursion("m = 0", MEAN, 'm = "1 - m"', "z * m", "steps = 101, warmup = 50"), lambda a: a / 2, 0.005),
    "period 1440": (
        recursion("m = 0", MEAN, 'm = "(m + 1) % 1440"', "z * (m < 480)", "steps = 2000"),
        lambda a: a / 3,
        0.01,
    ),
    "a random phase": (
        recursion('m = "binomial(n=6, p=0.2)"', MEAN, 'm = "(m + 1) % 7"', "z * (m < 2)", "steps = 100"),
        lambda a: 2 * a / 7,
        0.005,
    ),
    "periodic clocks": (
        events("x = 0", (ON_AND_OFF[0] % 1, ON_AND_OFF[1] % 2, ON_AND_OFF[2]), 'average = "x * a"'),
        lambda a: 2 * a / 3,
        0.005,
    ),
    "day and night": (
        events("x = 0", (ON_AND_OFF[0] % 960, ON_AND_OFF[1] % 480, ON_AND_OFF[2]), 'average = "x * a"', "time = 2000"),
        lambda a: a / 3,
        0.02,
    ),
    "a mere counter": (recursion("x = 0, n = 0", MEAN, 'x = "z", n = "n + 1"', "x"), lambda a: a, 0.001),
}
QUICK = {"slow under noise", "only its tangent is slow", "period 24", "period 16", "periodic clocks", "a mere counter"}


@slow
@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=slow) for x in RIGHT])
def test_the_right_answer_and_no_warning(study, name):
    text, mean, cap = RIGHT[name]
    result, theta = run_study(study(text))
    assert_matches(result, lambda th: {"y": mean(th["a"])}, theta, cap)


@slow
@pytest.mark.parametrize("method", ["lr", "fd"])
@pytest.mark.filterwarnings("ignore:Finite differences are biased")
def test_a_slow_sum_by_other_methods(study, method):
    let = 'z = "exponential(mean=a)", e = "normal(mean=0, sd=3)", m = "0.99 * (x + w) / 2 + 0.01 * z"'
    text = recursion("x = 1, w = 1", let, 'x = "m + e", w = "m - e"', "x", "steps = 4000")
    result, _ = run_study(study(text), method=method)
    assert_close(result.gradient["y"]["a"], result.stderr["y"]["a"], 1, 0.08)


OVERLOADED = """
parameters.a = 1.1
horizon = { steady_state = true, time = 1000 }
measures.q.count = "d.served"
model = { kind = "network", stations.d = { arrivals = "exponential(rate=a)", service = "exponential(rate=1)" } }
"""
DOUBTFUL = {
    "'d' had not settled.*unstable": OVERLOADED,
    "'on' never changed": recursion("on = 0", MEAN, 'on = "abs(on - bernoulli(p=1e-12))"', "z * (1 + on)"),
    "'x' had not settled.*never forgets": recursion('x = "normal(mean=a, sd=0.01)"', NOISY, 'x = "x"', "x + e"),
    "the derivative of the state variable 'x' had not settled": recursion(
        "x = 1", 'e = "normal(mean=0, sd=1)"', 'x = "0.999 * x + 0.001 * a"', "x + e", "steps = 500, warmup = 200"
    ),
}


@slow
@pytest.mark.parametrize("warning", DOUBTFUL)
def test_a_warning_names_the_variable(study, warning):
    with pytest.warns(jaxlr.AccuracyWarning, match=warning):
        run_study(study(DOUBTFUL[warning]), order=int("derivative" in warning))


@slow
def test_the_runs_catch_what_the_pilot_missed(study, monkeypatch):
    """From a stationary start nothing drifts, but the runs remember."""

    def blind(*arguments):
        return mixing_of(*arguments)._replace(scales=time_series.Scales(16, 0, 16, 16))

    mixing_of = warmup.mixing_of
    monkeypatch.setattr(warmup, "mixing_of", blind)
    let = 'z = "normal(mean=a, sd=1)"'
    text = recursion('x = "normal(mean=1, sd=0.07)"', let, 'x = "0.99 * x + 0.01 * z"', "x", "steps = 20")
    result, _ = run_study(study(text), method="lr", paths=4096)
    assert_close(result.gradient["y"]["a"], result.stderr["y"]["a"], 1, 0.05)
    assert result.details["window"] > 400


def test_a_fault_after_the_pause_is_named(study):
    text = recursion("x = 0", 'z = "uniform(low=0, high=1)"', 'x = "sqrt(z - 1e-6)"', "x", "steps = 20000")
    with pytest.raises(jaxlr.SimulationError, match="not finite"):
        run_study(study(text), order=0)


@pytest.mark.parametrize("seed", range(5))
def test_the_scales_of_an_autoregression(seed):
    random = np.random.default_rng(seed)
    relaxation, series = random.uniform(0.7, 2), [random.normal(size=128)]
    kept = np.exp(-1 / relaxation)
    for _ in range(time_series.SEGMENTS - 1):
        series.append(kept * series[-1] + np.sqrt(1 - kept**2) * random.normal(size=128))
    scales = time_series.scales_of(np.array(series) * 10.0 ** random.integers(-30, 30))
    assert 4 * relaxation < scales.memory < 16 * relaxation and not scales.is_periodic
    assert time_series.scales_of(np.array(series) + np.linspace(0, 5, time_series.SEGMENTS)[:, None]) is None
    assert time_series.scales_of(np.cumsum(series, axis=0)) is None
