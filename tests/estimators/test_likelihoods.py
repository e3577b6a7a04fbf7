"""The estimators that score a path by a likelihood of their own. Means and variances are held against exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxlr
from tests.models.test_gsmp import SEASONS, WORKSHOP, workshop
from tests.support.exact import assert_close, assert_matches, assert_reproduces
from tests.support.examples import run_study


def one_life(horizon, speed=None):
    """A life with the mean θ. The measure is whether it has not ended."""
    life = jaxlr.Event(
        clock=lambda th, s: jaxlr.Exponential(mean=th["theta"]),
        when=lambda th, s: s == 1,
        then=lambda *_: 0,
        speed=speed,
    )
    return jaxlr.Problem(jaxlr.Events(1, {"life": life}), jaxlr.Final(), horizon)


def test_a_clock_is_cut_off_at_the_horizon_and_not_at_its_age():
    # At half speed it reaches the age 1/2. Its score is X - 1 up to the cut at 1, and 1 beyond it.
    result = jaxlr.gradient(one_life(jaxlr.Horizon(time=1), 0.5), {"theta": 1.0}, method="nakayama-shahabuddin")
    square = integrate.quad(lambda x: (x - 1) ** 2 * np.exp(-x), 0.5, 1)[0] + np.exp(-1)
    derivative = 0.5 * np.exp(-0.5)
    assert_reproduces(result, derivative, square - derivative**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({}, {"paths": 200_000}),
        ({"causal": True, "baseline": True}, {}),
        ({}, {"importance": {"patience": 0.8, "pause": 0.3}}),
    ],
)
def test_the_cut_with_speeds_cancellation_and_laws_that_read_the_state(study, options, more):
    # The horizon is short enough for many clocks to be cut.
    text = WORKSHOP.replace("patience = 0.6", "patience = 0.9").replace("pause = 0.7", "pause = 0.2")
    result, theta = run_study(study(text), method=jaxlr.NakayamaShahabuddin(max_speed=3, **options), **more)
    assert_matches(result, workshop, theta, cap=0.04)


@pytest.mark.slow
def test_a_speed_above_the_bound_is_an_error():
    with pytest.raises(jaxlr.SimulationError, match="speed 2, which is above max_speed = 1"):
        jaxlr.gradient(one_life(jaxlr.Horizon(time=1), 2), {"theta": 1.0}, method="nakayama-shahabuddin")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With only 2 paths")
def test_observed_paths_have_no_clocks_to_cut_off():
    seen = jaxlr.Observed([[1, 0], [1]], [[0, 0.5], [0]])
    with pytest.raises(jaxlr.RefusedError, match="observed paths do not show"):
        jaxlr.gradient(one_life(jaxlr.Horizon(time=1)), {"theta": 1.0}, observed=seen, method="nakayama-shahabuddin")


def system(up, measure, time=None, life=None):
    """Two pumps and a valve."""
    components = {
        "pump": jaxlr.Component(count=2, life=life or (lambda th, s: jaxlr.Weibull(th["shape"], 1.0))),
        "valve": jaxlr.Component(life=lambda th, s: jaxlr.Exponential(mean=th["valve"])),
    }
    return jaxlr.Problem(
        jaxlr.Reliability(components, up=up), measure, jaxlr.Horizon(time=time, until=lambda th, s: ~s["up"])
    )


def in_series(th, s):
    return (s["pump"] > 0) & (s["valve"] > 0)


def reliability(th, t):
    return (1 - np.expm1(-(t ** th["shape"])) ** 2) * np.exp(-t / th["valve"])


LIVES = {"shape": 1.5, "valve": 2.0}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"importance": {"valve": 1.5}}, {"method": jaxlr.LR2(baseline=True)}])
def test_lr2_on_unlike_components_up_to_a_time(options):
    measures = {"life": jaxlr.Total(lambda th, s: th["pay"] * s["up"]), "down": jaxlr.Ever(lambda th, s: ~s["up"])}

    def truth(th):
        life = integrate.quad(lambda t: reliability(th, t), 0, 1.5)[0]
        return {"life": th["pay"] * life, "down": 1 - reliability(th, 1.5)}

    theta = LIVES | {"pay": 1.2}
    assert_matches(jaxlr.gradient(system(in_series, measures, 1.5), theta, **{"method": "lr2"} | options), truth, theta)


@pytest.mark.slow
def test_lr2_on_a_grid_of_times():
    times = np.array([0, 0.5, 1.5])
    found = jaxlr.curves(system(in_series, jaxlr.Final("up"), 1.5), LIVES, times=times, method="lr2")
    curve = found.gradient["up"]["shape"]
    slope = (reliability(LIVES | {"shape": 1.501}, times) - reliability(LIVES | {"shape": 1.499}, times)) / 0.002
    assert_close(curve.value, curve.stderr, slope, 0.003)


def parallel(count):
    unit = jaxlr.Component(count=count, life=lambda th, s: jaxlr.Exponential(mean=th["theta"]))
    model = jaxlr.Reliability({"unit": unit})
    return jaxlr.Problem(model, jaxlr.Total(1), jaxlr.Horizon(until=lambda th, s: s["unit"] == 0))


def test_lr2_has_the_variance_of_its_formula():
    def square(x):
        score = x - 1 - 3 * x / np.expm1(x)
        return (x * score) ** 2 * 4 * np.exp(-x) * (-np.expm1(-x)) ** 3

    derivative = 1 + 1 / 2 + 1 / 3 + 1 / 4
    result = jaxlr.gradient(parallel(4), {"theta": 1.0}, method="lr2", paths=400_000)
    assert_reproduces(result, derivative, integrate.quad(square, 0, 60)[0] - derivative**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (system(in_series, jaxlr.Total("pump")), "which a measure depends on"),
        (system(in_series, jaxlr.Ever(lambda th, s: s["pump"] == 1)), "which a measure depends on"),
        (system(lambda th, s: (s["pump"] == 1) | (s["valve"] > 0), jaxlr.Total(1), 3), "a failure can undo until"),
        (system(in_series, jaxlr.Total(1), life=jaxlr.Deterministic(1)), "'pump' has no density"),
    ],
)
def test_lr2_is_refused_where_the_paths_show_that_it_is_biased(problem, message):
    with pytest.raises(jaxlr.RefusedError, match=message):
        jaxlr.gradient(problem, LIVES, method="lr2", paths=2000)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (one_life(jaxlr.Horizon(steps=1)), {"method": "nakayama-shahabuddin"}, "a horizon that has a time"),
        (one_life(jaxlr.Horizon(steps=1)), {"method": "lr2"}, "for a reliability model with no repair"),
        (system(in_series, jaxlr.Count("down")), {"method": "lr2"}, "may depend on when components fail"),
        (system(in_series, jaxlr.Final("up", time=1)), {"method": "lr2"}, "may depend on when components fail"),
        (parallel(2), {"method": "lr2", "convert": True}, "without convert"),
    ],
)
def test_problems_that_an_estimator_does_not_apply_to(problem, options, message):
    with pytest.raises(jaxlr.RefusedError, match=message):
        jaxlr.gradient(problem, {"theta": 1.0}, **options)


def test_options_that_cannot_work():
    with pytest.raises(jaxlr.InputError, match="no causal form"):
        jaxlr.LR2(causal=True)
    with pytest.raises(jaxlr.InputError, match="max_speed"):
        jaxlr.NakayamaShahabuddin(max_speed=0)


def poisson(shape):
    """The count of a Poisson process with the rate 1 + θ shape(t), up to the time 2."""
    tick = jaxlr.Event(rate=lambda th, s, t: 1 + th["theta"] * shape(t), max_rate=2, then=lambda th, n, draw: n + 1)
    return jaxlr.Problem(jaxlr.Events(0, {"tick": tick}), jaxlr.Count("tick"), jaxlr.Horizon(time=2))


TEXTBOOK = jaxlr.IntegratedRate(causal=False, baseline=False)


def test_the_integrated_rate_has_the_variance_of_its_formula():
    # The rate is 2, so the estimate is N (N - 4) / 2 for a Poisson N with mean 4.
    n = np.arange(60)
    square = stats.poisson.pmf(n, 4) @ (n * (n - 4) / 2) ** 2
    result = jaxlr.gradient(poisson(lambda t: 1 + 0 * t), {"theta": 1.0}, method=TEXTBOOK)
    assert_reproduces(result, 2.0, square - 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "integral", "cap"),
    [
        (lambda t: t > 1.37, 0.63, 0.006),
        (lambda t: (t > 0.001) & (t < 0.021), 0.02, 0.001),
        (lambda t: jnp.cos(4000 * np.pi * t), 0.0, 0.007),
        (lambda t: (1000 * t) % 1 < 0.1, 0.2, 0.003),
    ],
    ids=["step", "pulse", "oscillation", "many pulses"],
)
def test_a_rough_rate_does_not_bias_the_integral(shape, integral, cap):
    result = jaxlr.gradient(poisson(shape), {"theta": 0.5}, method=TEXTBOOK, paths=400_000)
    assert_close(result.gradient["theta"], result.stderr["theta"], integral, cap)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"importance": {"base": 2.2}, "paths": 400_000}])
def test_the_integrated_rate_with_a_condition_a_speed_and_another_event(study, options):
    # Arrivals start after an exponential time.
    text = SEASONS.replace("state.x = 0", "state = { x = 0, open = 0 }\nevents.open = { rate = 1, then.open = 1 }")
    text = text.replace("arrive = { ", 'arrive = { when = "open", speed = "death", ')

    def truth(th):
        def survivors(t):
            rate = th["death"] * th["base"] * (1 + th["swing"] * np.sin(th["omega"] * t))
            return -np.expm1(-t) * rate * np.exp(-th["death"] * (4 - t))

        return {"x": integrate.quad(survivors, 0, 4)[0]}

    result, theta = run_study(study(text), method="integrated-rate", **options)
    assert_matches(result, truth, theta)


@pytest.mark.slow
def test_the_integrated_rate_of_a_generator_and_its_second_derivative_in_the_pure_layer():
    chain = jaxlr.CTMC(0, lambda th, t: jnp.array([[0, th * t, 0.5], [0, 0, 0], [0, 0, 0]]), max_rate=4)
    problem = jaxlr.Problem(chain, jaxlr.Final(lambda th, y: y == 1), jaxlr.Horizon(time=2))
    mean, keys = jaxlr.expectation(problem, 4000, method="integrated-rate"), jax.random.split(jax.random.key(0), 50)

    def truth(a):
        return integrate.quad(lambda t: a * t * np.exp(-a * t * t / 2 - 0.5 * t), 0, 2)[0]

    low, middle, high = map(truth, (0.999, 1, 1.001))
    exact = (high - low) / 0.002, (high - 2 * middle + low) / 1e-6
    for derivative, value in zip((jax.grad(mean), jax.hessian(mean)), exact, strict=True):
        found = jax.vmap(derivative, (None, 0))(1.0, keys)
        assert_close(found.mean(), found.std(ddof=1) / 50**0.5, value, 0.01)


@pytest.mark.slow
def test_an_observed_stay_is_not_integrated_over_a_jump_in_the_derivative_of_its_rate(x64):
    problem = poisson(lambda t: t > 1.37)
    with pytest.raises(jaxlr.JaxlrError, match="changes too sharply"):
        jaxlr.score(problem, {"theta": 0.0}, jaxlr.Observed([[0]], [[0]]))
    with_a_row = jaxlr.Observed([[0, 0]], [[0, 1.37]], ends=[2])
    assert jaxlr.score(problem, {"theta": 0.0}, with_a_row)["theta"] == pytest.approx(-0.63)
