"""Importance sampling, given and learnt, and sweeps."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxlr
from tests.support.exact import CONFIGS, assert_close, assert_matches
from tests.support.examples import immigration_death, lindley, loaded, run_study, static


def overflow(th):
    ratio = th["service"] / th["arrival"]
    return {"overflow": (ratio - 1) / (ratio**30 - 1)}


def assert_relative(result, truth, theta, cap):
    """`assert_matches` allows an absolute 1e-7, which would pass any tiny probability."""
    [(measure, value)] = truth(theta).items()
    assert_close(result.value[measure] / value, result.value_stderr[measure] / value, 1, cap)
    for name, x in theta.items():
        up, down = (truth(theta | {name: x * (1 + step)})[measure] for step in (1e-5, -1e-5))
        slope = (up - down) / (2e-5 * x)
        assert_close(result.gradient[measure][name] / slope, result.stderr[measure][name] / abs(slope), 1, cap, name)


@pytest.mark.parametrize("importance", ["auto", {"arrival": 2, "service": 1}], ids=str)
def test_overflow_of_one_in_a_billion(importance):
    result, theta = run_study(CONFIGS / "rare-overflow.toml", importance=importance)
    assert_relative(result, overflow, theta, 0.01)
    assert result.details["effective_paths"] > result.paths / 10 and "effective sample size" in str(result)


@pytest.mark.slow
def test_unreliability():
    problem, theta = loaded(CONFIGS / "unreliability.toml")
    result = jaxlr.gradient(problem, theta, importance="auto", precision=0.05)
    exact = jaxlr.gradient(problem, theta, method="exact")
    value = exact.value["unreliability"]
    assert 5e-7 < value < 2e-6
    assert_close(result.value["unreliability"] / value, result.value_stderr["unreliability"] / value, 1, 0.026)
    for name, x in theta.items():
        found = (r["unreliability"][name] * x / value for r in (result.gradient, result.stderr, exact.gradient))
        assert_close(*found, 0.06, name)


@pytest.mark.slow
def test_cross_entropy_keeps_both_ways_to_fail():
    """The pumps account for a third of the answer, and a proposal that is fitted freely often loses them."""
    problem, theta = loaded(CONFIGS / "unreliability.toml")
    truth = jaxlr.gradient(problem, theta, method="exact", order=0).value["unreliability"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
        options = {"importance": "auto", "level": lambda th, x: 6 - x["pump"] - x["valve"], "order": 0, "paths": 50_000}
        runs = [jaxlr.gradient(problem, theta, seed=seed, **options) for seed in range(6)]
    for run in runs:
        assert_close(run.value["unreliability"] / truth, run.value_stderr["unreliability"] / truth, 1, 0.15)


@pytest.mark.slow
def test_auto_tilts_the_draws_of_a_recursion():
    def step(th, x, draw):
        return x + draw("a", jaxlr.Normal(th["mean"], 1)) + draw("b", jaxlr.Normal(0, th["sd"])), {}

    problem = jaxlr.Problem(
        jaxlr.Recursion(0.0, step), {"p": jaxlr.Final(lambda th, x: x > 18)}, jaxlr.Horizon(steps=4)
    )
    theta = {"mean": 0.2, "sd": 1.0}
    result = jaxlr.gradient(problem, theta, importance="auto")
    assert_relative(result, lambda th: {"p": stats.norm.sf(18, 4 * th["mean"], 2 * np.hypot(1, th["sd"]))}, theta, 0.02)


@pytest.mark.slow
def test_auto_tilts_clocks_that_never_run_out():
    units = jaxlr.Component(count=4, life=lambda th, x: jaxlr.Weibull(2, th["life"]))
    problem = jaxlr.Problem(
        jaxlr.Reliability({"unit": units}), {"p": jaxlr.Final(lambda th, x: x["unit"] <= 1)}, jaxlr.Horizon(time=1)
    )
    result = jaxlr.gradient(problem, {"life": 30.0}, importance="auto", paths=20_000)
    assert_relative(
        result, lambda th: {"p": stats.binom.sf(2, 4, -np.expm1(-(th["life"] ** -2)))}, {"life": 30.0}, 0.02
    )


@pytest.mark.slow
def test_another_law_for_a_draw_with_ipa_and_lr():
    problem = static(lambda th, draw: {"excess": jnp.maximum(draw("x", jaxlr.Exponential(mean=th["m"])) - 20, 0)})(
        "excess"
    )
    for method in ("ipa", "lr"):
        result = jaxlr.gradient(problem, {"m": 1.0}, method=method, importance={"x": jaxlr.Gamma(40, mean=21)})
        assert_relative(result, lambda th: {"excess": th["m"] * np.exp(-20 / th["m"])}, {"m": 1.0}, 0.01)
    with pytest.raises(jaxlr.SimulationError, match="rules out values"):
        jaxlr.gradient(problem, {"m": 1.0}, order=0, importance={"x": jaxlr.Uniform(0, 30)})
    for given, cause in (({"n": 1}, "unknown parameter"), ({"x": jaxlr.Poisson(3)}, "density"), ("best", "unknown")):
        with pytest.raises(jaxlr.InputError, match=cause):
            jaxlr.gradient(problem, {"m": 1.0}, order=0, importance=given)


def test_a_rate_of_zero_has_a_derivative_when_it_is_sampled_elsewhere():
    problem = immigration_death(jaxlr.Final(), jaxlr.Horizon(time=1))
    result = jaxlr.gradient(problem, {"a": 2.0, "b": 0.0}, importance={"b": 0.5})
    assert_matches(result, lambda th: th["a"] * special.exprel(-th["b"]), {"a": 2.0, "b": 0.0}, cap=0.03)
    with pytest.raises(jaxlr.SimulationError, match="rules out values"):
        jaxlr.gradient(problem, {"a": 2.0, "b": 0.5}, importance={"b": 0})


def test_weights_that_degenerate_warn():
    with pytest.warns(jaxlr.AccuracyWarning) as caught:
        result = jaxlr.gradient(lindley(200), {"service": 0.8}, importance={"service": 0.5}, order=0, paths=20_000)
    assert result.details["effective_paths"] < 200 and any("effective sample size" in str(x.message) for x in caught)


def test_a_sweep_reweights_near_by_and_samples_afresh_far_away():
    problem = immigration_death(jaxlr.Final(), jaxlr.Horizon(time=2))
    swept = jaxlr.sweep(problem, {"a": 2.0, "b": 0.7}, "a", np.linspace(1, 9, 9), paths=20_000)
    assert 1 < len(set(swept.sampled_at)) < 7
    slope = -np.expm1(-1.4) / 0.7
    for a, result in zip(swept.values, swept.results, strict=True):
        assert_close(result.value, result.value_stderr, a * slope, 0.02 * a)
        assert_close(result.gradient["a"], result.stderr["a"], slope, 0.08)


def test_a_sweep_of_a_support_samples_afresh_where_it_must():
    problem = static(lambda th, draw: draw("x", jaxlr.Uniform(0, th["high"])))()
    swept = jaxlr.sweep(problem, {"high": 1.0}, "high", [1, 2, 3])
    assert swept.sampled_at == [2, 2, 3]
    for high, result in zip(swept.values, swept.results, strict=True):
        assert_matches(result, lambda th: th["high"] / 2, {"high": high})
