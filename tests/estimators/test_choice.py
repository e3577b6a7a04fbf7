"""Each way that a method goes wrong: forced it is biased, asked for it is refused, and auto is right or refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlr
from tests.support.exact import assert_biased, assert_close, assert_matches
from tests.support.examples import forced, immigration_death, lindley, loaded, refusal, static

ONE = {"theta": 1.0}


def of_theta(function):
    return static(lambda theta, draw: function(theta["theta"], draw))()


def race(measure, speed=None):
    """A uniform clock on (0, θ), or on (0, 1) at some speed, against one on (0, 2). Either ends the path."""
    first = (lambda th, x: jaxlr.Uniform(0, th["theta"])) if speed is None else jaxlr.Uniform(0, 1)
    events = {
        "first": jaxlr.Event(clock=first, speed=speed, then=lambda th, x, draw: 1),
        "second": jaxlr.Event(clock=jaxlr.Uniform(0, 2), then=lambda th, x, draw: 2),
    }
    return jaxlr.Problem(jaxlr.Events(0, events), measure, jaxlr.Horizon(until=lambda th, x: x > 0))


def losses():
    """One server with no waiting room, as clocks."""
    events = {
        "arrive": jaxlr.Event(clock=jaxlr.Exponential(rate=1), then=lambda th, x, draw: 1),
        "serve": jaxlr.Event(
            when=lambda th, x: x > 0, clock=lambda th, x: jaxlr.Exponential(rate=th["theta"]), then=lambda th, x, d: 0
        ),
    }
    return jaxlr.Problem(jaxlr.Events(0, events), jaxlr.Total(), jaxlr.Horizon(time=4))


def busy_time(mu):
    return (4 - (1 - np.exp(-4 * (1 + mu))) / (1 + mu)) / (1 + mu)


# The problem, the method that is wrong for it, its cause, the derivative, and what auto takes.
TRAPS = {
    "uniform": (of_theta(lambda a, draw: draw("x", jaxlr.Uniform(0, a))), "lr", "support", 0.5, "ipa"),
    "deterministic": (
        of_theta(lambda a, draw: draw("x", jaxlr.Deterministic(a)) + draw("y", jaxlr.Normal(0, 1))),
        "lr",
        "support",
        1,
        "ipa",
    ),
    "pareto": (of_theta(lambda a, draw: draw("x", jaxlr.Pareto(9, a))), "lr", "support", 9 / 8, "ipa"),
    "support and jump": (of_theta(lambda a, draw: draw("x", jaxlr.Uniform(0, a)) > 0.5), "ipa", "jump", 0.5, None),
    "speed": (race(jaxlr.Final(lambda th, x: x == 2), lambda th, x: th["theta"]), "lr", "speed", -0.25, None),
    "zero": (of_theta(lambda a, draw: draw("x", jaxlr.Bernoulli(a - 1))), "lr", "exactly 0", 1, None),
    "horizon": (
        immigration_death(jaxlr.Final(), jaxlr.Horizon(time=lambda th: th["theta"])),
        "lr",
        "horizon",
        np.exp(-1),
        None,
    ),
    "threshold": (of_theta(lambda a, draw: draw("x", jaxlr.Exponential(rate=1)) > a), "lr", "split", -np.exp(-1), None),
    "comparison": (
        of_theta(lambda a, draw: draw("x", jaxlr.Exponential(mean=a)) > 1),
        "ipa",
        "comparison",
        np.exp(-1),
        "lr",
    ),
    "floor": (of_theta(lambda a, draw: jnp.floor(draw("x", jaxlr.Normal(a, 1)))), "ipa", "floor", 1, "lr"),
    "discrete": (of_theta(lambda a, draw: draw("x", jaxlr.Poisson(a))), "ipa", "discrete", 1, "lr"),
    "competing risks": (race(jaxlr.Final(lambda th, x: x == 2)), "ipa", "only a total", 0.25, None),
    "losses": (losses(), "ipa", "order matters", (busy_time(1.0001) - busy_time(0.9999)) / 0.0002, "lr"),
}


@pytest.mark.parametrize("name", TRAPS)
def test_traps(name):
    problem, wrong, cause, truth, right = TRAPS[name]
    theta, options = ONE | {"a": 1.0, "b": 1.0}, {"wrt": "theta", "paths": 50_000}
    message = refusal(problem, theta, method=wrong, wrt="theta")
    assert message.startswith("'theta'") and cause in message
    assert_biased(forced(problem, theta, wrong, **options), truth)
    if right is None:
        assert refusal(problem, theta, wrt="theta").startswith("'theta'")
        return
    result = jaxlr.gradient(problem, theta, **options)
    assert f"--method {right}" in message and result.method["theta"] == right
    assert_close(result.gradient["theta"], result.stderr["theta"], truth, 0.03 * abs(truth))


@pytest.mark.slow
def test_a_speed_is_handled_where_the_order_does_not_matter():
    result = jaxlr.gradient(race(jaxlr.Total(1), lambda th, x: th["theta"]), ONE)
    assert_close(result.gradient["theta"], result.stderr["theta"], -1 / 3, 0.002)


@pytest.mark.slow
def test_the_pathwise_derivative_of_every_law():
    laws = {
        "rate": (lambda a: jaxlr.Exponential(rate=a), lambda a: stats.expon(scale=1 / a)),
        "gamma shape": (lambda a: jaxlr.Gamma(a, scale=2), lambda a: stats.gamma(a, scale=2)),
        "gamma of a mean": (lambda a: jaxlr.Gamma(a / 4, mean=a), lambda a: stats.gamma(a / 4, scale=4)),
        "weibull": (lambda a: jaxlr.Weibull(a, a), lambda a: stats.weibull_min(a, scale=a)),
        "normal": (lambda a: jaxlr.Normal(a, a), lambda a: stats.norm(a, a)),
        "lognormal": (lambda a: jaxlr.LogNormal(a / 2, a / 8), lambda a: stats.lognorm(a / 8, scale=np.exp(a / 2))),
        "pareto": (lambda a: jaxlr.Pareto(6 * a, a), lambda a: stats.pareto(6 * a, scale=a)),
        "uniform": (lambda a: jaxlr.Uniform(-a, 2 * a), lambda a: stats.uniform(-a, 3 * a)),
        "triangular": (lambda a: jaxlr.Triangular(0, a, a * a), lambda a: stats.triang(1 / a, scale=a * a)),
        "either": (
            lambda a: jaxlr.Either(True, jaxlr.Uniform(0, a), jaxlr.Weibull(-a, a)),
            lambda a: stats.uniform(0, a),
        ),
    }

    def squares(theta, draw):
        return {name: draw(name, law(theta["a"])) ** 2 for name, (law, _) in laws.items()}

    result = jaxlr.gradient(static(squares)(*laws), {"a": 2.0}, method="ipa")
    assert_matches(result, lambda th: {name: law(th["a"]).moment(2) for name, (_, law) in laws.items()}, {"a": 2.0})


MIXED = """
parameters = { mean = 1, high = 2 }
horizon.steps = 1
measures = { product.total = "x * y", above.total = "y * (x > 1)" }
[model]
kind = "recursion"
let = { x = "exponential(mean=mean)", y = "uniform(low=0, high=high * mean)" }
"""


def test_the_choice_is_per_draw_parameter_and_measure(study):
    def truth(th):
        half = th["high"] * th["mean"] / 2
        return {"product": th["mean"] * half, "above": half * np.exp(-1 / th["mean"])}

    problem, theta = loaded(study(MIXED))
    result = jaxlr.gradient(problem, theta)
    assert result.method == {"product": {"mean": "ipa", "high": "ipa"}, "above": {"mean": "hybrid", "high": "ipa"}}
    assert_matches(result, truth, theta)
    assert "lr is not valid: it moves the support" in result.to_dict()["measures"]["above"]["gradient"]["mean"]["why"]
    chosen = jaxlr.gradient(problem, theta, method="hybrid", draws={"y": "ipa"})
    assert chosen.method["product"] == {"mean": "hybrid", "high": "ipa"}
    assert_matches(chosen, truth, theta)
    assert "--method hybrid" in refusal(problem, theta, method="ipa")
    with pytest.raises(jaxlr.InputError, match="unknown draw 'z'"):
        jaxlr.gradient(problem, theta, method="hybrid", draws={"z": "ipa"})


def test_a_jump_that_the_search_for_jumps_misses_sets_off_the_alarm(monkeypatch):
    monkeypatch.setattr("jaxlr.runner.runner.JumpSearch.objection", lambda *_: None)
    problem = of_theta(lambda a, draw: jnp.tanh(1e12 * (draw("x", jaxlr.Normal(a, 1)) - 1)))
    with pytest.warns(jaxlr.AccuracyWarning, match="disagreed on a pilot"):
        result = jaxlr.gradient(problem, ONE)
    assert_close(result.gradient["theta"], result.stderr["theta"], 2 * stats.norm.pdf(0), 0.01)


def test_clocks_that_tie_are_a_kink():
    events = {
        "own": jaxlr.Event(clock=lambda th, x: jaxlr.Deterministic(th["theta"] / 10), then=lambda th, x, draw: x + 1),
        "other": jaxlr.Event(clock=jaxlr.Deterministic(0.3), then=lambda th, x, draw: x + 1),
    }
    problem = jaxlr.Problem(jaxlr.Events(0, events), jaxlr.Total(1), jaxlr.Horizon(steps=3))
    assert "kink" in refusal(problem, ONE)
    with pytest.warns(jaxlr.AccuracyWarning, match="one value"):
        assert jaxlr.gradient(problem, {"theta": 0.9}, paths=200).gradient["theta"] == pytest.approx(0.3)


@pytest.mark.slow
def test_a_queue_of_a_rate_and_a_clock_agrees_with_its_phases(study):
    text = """
    parameters = { arrival = 1, mean = 0.6 }
    horizon.time = 6
    measures.queue.average = "n"
    [model]
    kind = "events"
    state = { n = 0, half = 0 }
    """
    by_clock = """
    events.arrive = { rate = "arrival", when = "n < 30", then.n = "n + 1" }
    events.serve = { when = "n > 0", clock = "gamma(shape=2, mean=mean)", then.n = "n - 1" }
    """
    by_phases = by_clock.replace(
        'clock = "gamma(shape=2, mean=mean)"', 'rate = "2 / mean", then.half = "1 - half"'
    ).replace("n - 1", "n - half")
    exact = jaxlr.gradient(*loaded(study(text + by_phases)), method="exact").gradient["queue"]
    result = jaxlr.gradient(*loaded(study(text + by_clock)), method="ipa", paths=50_000)
    for name, truth in exact.items():
        assert_close(result.gradient["queue"][name], result.stderr["queue"][name], truth, 0.01 * truth)


@pytest.mark.slow
def test_second_derivatives():
    def rewards(theta, draw):
        x = draw("x", jaxlr.Normal(theta["mean"], theta["sd"]))
        return {"cube": x**3, "excess": jnp.maximum(x, 0)}

    base, theta = static(rewards)("cube", "excess"), {"mean": 0.5, "sd": 1.0}
    scaled = jaxlr.Derived(lambda th, means: th["sd"] * means["cube"] ** 2)
    problem = jaxlr.Problem(base.model, base.measure | {"scaled": scaled}, base.horizon)

    def exact(th):
        mean, sd = th["mean"], th["sd"]
        cube, z = mean**3 + 3 * mean * sd**2, mean / sd
        excess = mean * jax.scipy.stats.norm.cdf(z) + sd * jax.scipy.stats.norm.pdf(z)
        return {"cube": cube, "excess": excess, "scaled": sd * cube**2}

    result, truth = jaxlr.gradient(problem, theta, order=2), jax.hessian(exact)(theta)
    for measure, cap in (("cube", 0.08), ("excess", 0.03), ("scaled", 1.3)):
        found = (np.array(jax.tree.leaves(x[measure])) for x in (result.hessian, result.hessian_stderr, truth))
        assert_close(*found, cap, measure)
    printed = result.to_dict()["measures"]
    assert printed["excess"]["hessian"]["sd"]["mean"] == printed["excess"]["hessian"]["mean"]["sd"]
    assert [printed[name]["hessian"]["mean"]["mean"]["method"] for name in ("cube", "excess")] == ["ipa", "lr"]
    assert "kink of max" in refusal(problem, theta, method="ipa", order=2)
    assert forced(problem, theta, "ipa", order=2).hessian["excess"]["mean"]["mean"] == 0


@pytest.mark.slow
def test_expectation_by_ipa_and_its_order(x64):
    key, theta = jax.random.key(0), {"service": 0.5}
    first = jaxlr.expectation(lindley(10), 20_000, method="ipa")
    assert_close(jax.grad(first)(theta, key)["service"], np.sqrt(3.54 / 20_000), 2.46339888, 0.02)
    with pytest.raises(jaxlr.RefusedError, match="up to order 1"):
        jax.hessian(first)(theta, key)
    with pytest.raises(jaxlr.RefusedError, match="kink"):
        jax.hessian(jaxlr.expectation(lindley(10), 100, method="ipa", order=2))(theta, key)
    cube = of_theta(lambda a, draw: draw("x", jaxlr.Uniform(0, a)) ** 3)
    for f in (jaxlr.expectation(cube, 20_000, "ipa", 2), jaxlr.expectation(cube, 20_000, "auto")):
        second = jax.hessian(lambda a, f=f: f({"theta": a}, key))(1.0)
        assert_close(second, 6 * np.sqrt((1 / 7 - 1 / 16) / 20_000), 1.5, 0.02)
