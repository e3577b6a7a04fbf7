"""Clocks and laws at their extremes, optima that are none, and likely slips."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxlr
from jaxlr.distributions.special import gamma_quantile, log_gamma_survival
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import run_study, static

slow = pytest.mark.slow


def race(first, second, delay=1, horizon='until = "x == 2"', a=0.05):
    return f"""
    parameters.a = {a}
    horizon.{horizon}
    measures.y.final = "won"
    [model]
    kind = "events"
    state = {{ x = 0, won = 0 }}
    events.go = {{ when = "x == 0", clock = "{delay}", then = {{ x = 1 }} }}
    events.A = {{ when = "x == 1", clock = "{first}", then = {{ x = 2, won = 1 }} }}
    events.B = {{ when = "x == 1", clock = "{second}", then = {{ x = 2 }} }}
    """


@slow
def test_a_race_between_gamma_clocks_of_small_shape(study):
    result, theta = run_study(study(race("gamma(shape=a, scale=1)", "gamma(shape=0.05, scale=1)")), paths=40_000)
    assert_matches(result, lambda th: {"y": special.betainc(th["a"], 0.05, 0.5)}, theta)


@slow
@pytest.mark.filterwarnings("ignore:.*had one value on every path")
@pytest.mark.parametrize(
    ("text", "chance"),
    [
        (race("gamma(shape=a, scale=1) if won == 0 else 1", "gamma(shape=a, scale=1) if won == 0 else 1"), 0.5),
        (race("2e-5", "1e-5", delay=1e6), 0),
        (race("weibull(shape=a, scale=1)", "0"), 0),
        (race("gamma(shape=a, scale=1)", "5", horizon="time = 1"), 0),
    ],
    ids=["a choice of laws", "short and late", "against an instant", "past the horizon"],
)
def test_rounding_decides_no_real_race(study, text, chance):
    result, _ = run_study(study(text), order=0, paths=20_000)
    assert_close(result.value["y"], result.value_stderr["y"], chance, 0.004)


def test_a_race_that_underflows_is_an_error(study):
    with pytest.raises(jaxlr.SimulationError, match="too small to hold"):
        run_study(study(race("gamma(shape=a, scale=1)", "gamma(shape=a, scale=1)", a=0.001)), order=0)


@slow
@pytest.mark.parametrize("method", ["ipa", "lr"])
def test_a_gamma_law_of_huge_shape(method):
    problem = static(lambda k, draw: {"mean": (x := draw("x", jaxlr.Gamma(k, scale=1.0))), "square": (x - 1e9) ** 2})
    for shape in (1e9, 1e9 + 1e5):
        result = jaxlr.gradient(problem("mean", "square"), shape, method=method)
        assert_close(result.gradient["mean"], result.stderr["mean"], 1, 0.01)
        assert_close(result.gradient["square"], result.stderr["square"], 1 + 2 * (shape - 1e9), 2000)


@pytest.mark.parametrize(("shape", "float32"), [(1e16, False), (1e7, True)])
def test_its_sampler_keeps_its_variance(shape, float32):
    problem = static(lambda k, draw: (draw("x", jaxlr.Gamma(k, scale=1.0)) - k) ** 2 / k)()
    result = jaxlr.gradient(problem, shape, order=0, float32=float32)
    assert_close(result.value, result.value_stderr, 1, 0.005)


@slow
@pytest.mark.parametrize("shape", [9e3, 1.1e4, 1e6])
def test_its_tail_and_quantiles(x64, shape):
    x, u = shape + np.array([-4, -1, 0, 0.5, 3, 20]) * np.sqrt(shape), np.array([1e-4, 0.3, 0.9, 1 - 1e-9])
    assert log_gamma_survival(shape, x) == pytest.approx(stats.gamma.logsf(x, shape), abs=1e-6)
    assert gamma_quantile(shape, u) == pytest.approx(stats.gamma.ppf(u, shape), abs=1e-5 * np.sqrt(shape))


class Binormal(jaxlr.Distribution):
    mu: jax.Array
    cov: jax.Array
    moves_support = ()
    continuous = True

    def log_prob(self, x):
        return jax.scipy.stats.multivariate_normal.logpdf(x, self.mu, self.cov)

    def log_survival(self, x):
        raise NotImplementedError

    def quantile(self, u):
        return self.mu + jnp.linalg.cholesky(self.cov) @ jax.scipy.special.ndtri(u)


class Shaped(Binormal):
    value_shape = property(lambda law: law.mu.shape)


def test_a_law_of_vectors_must_say_its_shape():
    def orthant(law):
        def both(th, draw):
            return (draw("x", law(jnp.zeros(2), jnp.array([[1, th["r"]], [th["r"], 1]]))) > 0).all()

        return jaxlr.gradient(static(both)(), {"r": 0.5})

    with pytest.raises(jaxlr.InputError, match=r"shape \(2, 2\).*value_shape"):
        orthant(Binormal)
    assert_matches(orthant(Shaped), lambda th: 0.25 + np.arcsin(th["r"]) / (2 * np.pi), {"r": 0.5})


def optimum(function, start):
    problem = static(lambda th, draw: {"y": function(**th) + 0.01 * sum(th.values()) * draw("z", jaxlr.Normal(0, 1))})
    return jaxlr.optimize(problem("y"), start, minimize="y", over=(-5, 5))


@slow
@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda a: (a - 1) ** 3, {"a": 2.0}),
        pytest.param(lambda a, b: (a + b - 1) ** 3 + (a - b) ** 2, {"a": 1.5, "b": 1.0}, marks=slow),
        pytest.param(lambda a: (a - 1) ** 5, {"a": 2.0}, marks=slow),
    ],
    ids=["cubic", "along a diagonal", "quintic"],
)
def test_a_point_of_inflection_is_no_optimum(function, start):
    with pytest.warns(jaxlr.AccuracyWarning, match="not converged"):
        assert not optimum(function, start).converged


@slow
@pytest.mark.filterwarnings("ignore:It has not converged")
@pytest.mark.parametrize("power", [2, 4])
def test_the_interval_of_a_flat_minimum_holds_it(power):
    result = optimum(lambda a: (a - 1) ** power, {"a": 2.0})
    low, high = result.interval["a"]
    assert abs((low + high) / 2 - 1) < high - low and (result.converged or power == 4)


def station(keys):
    return f"""
    parameters.rate = 1.0
    horizon.time = 5
    measures.queue.average = "desk"
    [model]
    kind = "network"
    {"classes = ['a', 'b']" * ("classes" in keys)}
    stations.desk = {{ service = "exponential(rate=1.25)", {keys} }}
    """


CLASSES = (
    'classes.a.arrivals = "exponential(rate=rate)", classes.b = { arrivals = "exponential(rate=1)", priority = %d }'
)


@slow
@pytest.mark.parametrize(
    ("keys", "method", "warning"),
    [
        ('arrivals = "poisson(mean=rate)"', "lr", "a Poisson law gives whole numbers"),
        ('arrivals = "rate"', "lr", "a fixed time between arrivals, and not a rate"),
        ("arrivals = 2", "lr", "a fixed time between arrivals, and not a rate"),
        (f"servers = 2, capacity = 2, preemptive = true, {CLASSES % 1}", "exact", "no waiting room"),
        (f"capacity = 2, preemptive = true, {CLASSES % 0}", "exact", "one priority"),
    ],
)
def test_a_likely_slip_is_warned_of(study, keys, method, warning):
    with pytest.warns(jaxlr.AccuracyWarning, match=warning):
        run_study(study(station(keys)), method=method, order=0, paths=1000)


def test_a_fixed_time_that_is_written_as_one_is_no_slip(study):
    assert not run_study(study(station('arrivals = "deterministic(value=2)"')), order=0, paths=1000)[0].warnings


def test_a_count_cannot_stall_in_float32():
    def counted(model, **horizon):
        return jaxlr.gradient(jaxlr.Problem(model, jaxlr.Final(), jaxlr.Horizon(**horizon)), {}, float32=True)

    by_events = jaxlr.Events(2.0**24 - 3, {"add": jaxlr.Event(rate=1, then=lambda th, n, draw: n + 1)})
    by_steps = jaxlr.Recursion(3e7, lambda th, n, draw: (n + draw("add", jaxlr.Bernoulli(0.5)), {}))
    for model in (by_events, by_steps):
        with pytest.raises(jaxlr.SimulationError, match="float32 cannot hold"):
            counted(model, steps=10)
    growing = jaxlr.Recursion(3e7, lambda th, x, draw: (x * draw("gain", jaxlr.Uniform(1.1, 1.3)), {}))
    assert counted(growing, steps=2).value == pytest.approx(3e7 * 1.44, rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("rare", [{"rate": lambda a, n: a}, {"clock": lambda a, n: jaxlr.Exponential(rate=a)}])
def test_ipa_warns_of_an_event_that_never_fired(rare):
    events = {
        "usual": jaxlr.Event(clock=jaxlr.Weibull(2.0, 1.0), then=lambda a, n, draw: n + 1),
        "rare": jaxlr.Event(**rare, then=lambda a, n, draw: n + 1),
    }
    problem = jaxlr.Problem(jaxlr.Events(0, events), jaxlr.Average(), jaxlr.Horizon(time=10))
    with pytest.warns(jaxlr.AccuracyWarning, match="too rare to have fired"):
        jaxlr.gradient(problem, 1e-7, method="ipa", paths=2000)
