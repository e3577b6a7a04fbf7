"""What is refused, what is still estimated beside it, and faults that only simulation finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import by_lr, immigration_death, static


def refusals(problem, theta):
    with pytest.raises(jaxlr.RefusedError) as caught:
        by_lr(problem, theta, paths=400_000)
    records = caught.value.result.to_records()
    return caught.value.result, {(r["measure"], r["parameter"]): r["refused"] for r in records if r["refused"]}


BAD = {
    "high": (2.0, lambda a, draw: draw("u", jaxlr.Uniform(0, a)), "support of draw 'u' from Uniform"),
    "value": (2.0, lambda a, draw: draw("d", jaxlr.Deterministic(a)), "support of draw 'd'"),
    "scale": (2.0, lambda a, draw: draw("p", jaxlr.Pareto(9, a)), "argument scale"),
    "n": (3.0, lambda a, draw: draw("b", jaxlr.Binomial(a, 0.5)), "argument n"),
    "step": (1.5, lambda a, draw: draw("f", jaxlr.Poisson(jnp.floor(a))), "reaches floor"),
    "maybe": (1.5, lambda a, draw: draw("m", jaxlr.Poisson(1), when=a > 1), "reaches a comparison"),
    "never": (0.0, lambda a, draw: draw("z", jaxlr.Bernoulli(a)), "exactly 0 (or 1), in draw 'z'"),
    "always": (1.0, lambda a, draw: draw("o", jaxlr.Binomial(2, a)), "exactly 0 (or 1)"),
    "none": (0.0, lambda a, draw: draw("e", jaxlr.Poisson(a)), "exactly 0"),
    "empty": (0.0, lambda a, draw: draw("c", jaxlr.Categorical([a, 0.5, 0.5 - a])), "exactly 0"),
    "mode": (0.0, lambda a, draw: draw("t", jaxlr.Triangular(0, a, 1)), "exactly 0"),
    "servers": (2.0, lambda a, draw: jnp.minimum(a, draw("k", jaxlr.Poisson(2))), "kink of min"),
    "steep": (0.0, lambda a, draw: jnp.sqrt(a), "not finite"),
}


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
def test_each_invalid_parameter_is_refused_and_the_valid_one_is_not():
    def total(theta, draw):
        rest = sum(use(theta[name], draw) for name, (_, use, _) in BAD.items())
        return rest + draw("good", jaxlr.Exponential(mean=theta["good"]))

    result, reasons = refusals(static(total)(), {name: x for name, (x, _, _) in BAD.items()} | {"good": 2.0})
    assert {name for _, name in reasons} == BAD.keys()
    for name, (_, _, cause) in BAD.items():
        assert reasons["x", name].startswith(repr(name)) and cause in reasons["x", name]
        assert np.isnan(result.gradient[name])
    assert_close(result.gradient["good"], result.stderr["good"], 1, 0.02)


def test_a_threshold_in_one_measure_spares_the_other():
    def rewards(theta, draw):
        x = draw("x", jaxlr.Exponential(rate=1))
        return {"chance": x > theta["level"], "excess": jnp.maximum(x - theta["level"], 0)}

    problem = static(rewards)("chance", "excess")
    result, reasons = refusals(problem, {"level": 0.5})
    assert list(reasons) == [("chance", "level")]
    assert_close(result.gradient["excess"]["level"], result.stderr["excess"]["level"], -np.exp(-0.5), 0.01)
    assert by_lr(problem, {"level": 0.5}, paths=400_000, order=0).value == result.value


def test_theta_reaches_until_through_two_variables():
    def step(theta, s, draw):
        return {"a": s["a"] + theta["gain"] * draw("x", jaxlr.Exponential(mean=theta["m"])), "b": s["a"]}, {}

    horizon = jaxlr.Horizon(until=lambda th, s: s["b"] > 3)
    problem = jaxlr.Problem(jaxlr.Recursion({"a": 0, "b": 0}, step), jaxlr.Total(1), horizon)
    result, reasons = refusals(problem, {"gain": 1.0, "m": 1.0})
    assert list(reasons) == [("total", "gain")]
    assert_close(result.gradient["m"], result.stderr["m"], -3, 0.03)


def test_zero_rate_and_theta_in_the_horizon():
    problem = immigration_death(jaxlr.Final(), jaxlr.Horizon(time=lambda th: th["end"]))
    result, reasons = refusals(problem, {"a": 2.0, "b": 0.0, "end": 1.5})
    assert "exactly 0 (or 1), in the rate of event 'die'" in reasons["final", "b"]
    assert "horizon" in reasons["final", "end"]
    assert_close(result.gradient["a"], result.stderr["a"], 1.5, 0.02)


def test_a_jump_written_without_a_comparison(study):
    text = """
    parameters.c = 0.5
    horizon.steps = 1
    model = { kind = "recursion", let.u = "uniform(low=0, high=1)" }
    measures = { sign.total = "abs(u - c) / (u - c)", step.total = "0 ** max(u - c, 0)" }
    """
    loaded = jaxlr.load_study(study(text))
    assert list(refusals(loaded.problem, loaded.theta)[1]) == [("sign", "c"), ("step", "c")]


def test_a_probit_is_smooth_and_a_large_offset_is_centred_away():
    problem = static(lambda th, draw: 1e9 + draw("x", jaxlr.Bernoulli(jax.scipy.stats.norm.cdf(th["z"]))))()
    result = by_lr(problem, {"z": 0.0})
    assert_close(result.gradient["z"], result.stderr["z"] + 1e-6, 1 / np.sqrt(2 * np.pi), 0.005)


def test_a_draw_that_underflows_gives_no_number():
    problem = static(lambda th, draw: draw("x", jaxlr.Gamma(th["shape"], scale=1)) < 1e-3)()
    assert "underflows" in refusals(problem, {"shape": 0.003})[1]["x", "shape"]
    assert not np.isfinite(jax.grad(jaxlr.expectation(problem, 1000))({"shape": 0.02}, 0)["shape"])


def test_a_weibull_draw_that_underflows_gives_no_number():
    problem = static(lambda th, draw: draw("x", jaxlr.Weibull(th["shape"], 1)) < 1e-3)()
    assert "underflows" in refusals(problem, {"shape": 0.003})[1]["x", "shape"]


def test_the_rewritten_draw_that_the_refusal_suggests():
    problem = static(lambda th, draw: th["a"] * draw("u", jaxlr.Uniform(0, 1), shape=8).max())()
    assert_matches(by_lr(problem, {"a": 2.0}), lambda th: th["a"] * 8 / 9, {"a": 2.0})


def test_free_probabilities_are_rescaled_with_a_warning():
    problem = static(lambda th, draw: draw("x", jaxlr.Categorical([th["p"], th["q"]])))()
    with pytest.warns(jaxlr.AccuracyWarning, match="rescaled to sum to 1"):
        result = by_lr(problem, {"p": 0.3, "q": 0.7})
    assert_matches(result, lambda th: th["q"] / (th["p"] + th["q"]), {"p": 0.3, "q": 0.7})


def chain(model, **horizon):
    return jaxlr.Problem(model, jaxlr.Final(), jaxlr.Horizon(**horizon))


def never(theta, x):
    return x < 0


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (
            immigration_death(jaxlr.Final(), jaxlr.Horizon(time=9)),
            r"(?s)rate of event 'die'.* it is -1\..*state = 1",
        ),
        (chain(jaxlr.DTMC(0, [[0.5, 0.5], [0.5, 0.4]]), steps=2), r"sum to 1, but row 1 is \[0.5, 0.4\]"),
        (chain(jaxlr.DTMC(2, np.eye(2)), steps=2), "states are 0 to 1, so it cannot be 2"),
        (chain(jaxlr.CTMC(0, [[-1, 1], [2, -1]]), time=2), "sum to 0, but row 1"),
        (chain(jaxlr.CTMC(0, [[-1, 1], [0, 0]]), steps=2), "can never end"),
        (chain(jaxlr.DTMC(0, np.eye(2)), until=never, max_steps=50), "max_steps: .* after 50 steps"),
        (chain(jaxlr.DTMC(0, np.eye(2)), until=never), "max_steps: .* after 1,000,000 steps"),
        (chain(jaxlr.Recursion(1, lambda th, x, d: (10 * x, {})), steps=25), "int64 overflows"),
        (chain(jaxlr.DTMC(0, np.eye(2)), steps=51, max_steps=50), "max_steps"),
        (chain(jaxlr.Recursion(2.0, lambda th, x, d: (jnp.log(x), {})), steps=5), "(?s)became NaN.*t = 2"),
        (static(lambda th, d: d("x", jaxlr.Normal(0, th["b"])))(), "sd must be positive.*sd = -1"),
        (static(lambda th, d: 1 / d("x", jaxlr.Bernoulli(0.99)))(), "measure 'x': its value is inf"),
        (immigration_death(jaxlr.Average(), jaxlr.Horizon(until=lambda th, x: x == 0)), "ended at once"),
    ],
)
def test_faults(problem, message):
    with pytest.raises(jaxlr.SimulationError, match=message):
        by_lr(problem, {"a": 1.0, "b": -1.0}, paths=2000, order=0)
