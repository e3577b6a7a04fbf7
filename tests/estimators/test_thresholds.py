"""Split draws and finite differences."""

import numpy as np
import pytest
from scipy import integrate

import jaxlr
from tests.support.exact import CONFIGS, assert_close, assert_matches
from tests.support.examples import immigration_death, loaded, refusal, run_study, static


def test_age_replacement():
    def truth(th):
        survival = np.exp(-((th["age"] / th["scale"]) ** 2))
        cost, length = 5 - 4 * survival, integrate.quad(lambda x: np.exp(-((x / th["scale"]) ** 2)), 0, th["age"])[0]
        return {"cost": cost, "length": length, "cost_rate": cost / length}

    result, theta = run_study(CONFIGS / "age-replacement.toml")
    assert_matches(result, truth, theta, cap=0.01)


def test_a_threshold_outside_the_support():
    def pay(theta, draw):
        x, above = draw.split(
            "x", jaxlr.Uniform(0, theta["high"]), at=theta["at"] + 5 * draw("far", jaxlr.Bernoulli(0.5))
        )
        return above + x

    theta = {"high": 2.0, "at": 0.5}
    assert_matches(jaxlr.gradient(static(pay)(), theta), lambda th: (1 - th["at"] / th["high"] + th["high"]) / 2, theta)


@pytest.mark.parametrize(
    "let", ["split(poisson(mean=1), at=2)", "1 + split(exponential(mean=1), at=2)", "split(3, at=2)"]
)
def test_mistaken_splits(study, let):
    with pytest.raises(jaxlr.InputError, match=r"model.let.d.*split"):
        run_study(
            study(f'horizon.steps = 1\nmeasures.x.total = "d"\nmodel = {{ kind = "recursion", let.d = "{let}" }}')
        )


def differences(problem, theta, **options):
    with pytest.warns(jaxlr.AccuracyWarning, match="biased"):
        return jaxlr.gradient(problem, theta, method="fd", **options)


def test_the_split_coupling_has_its_known_variance():
    """The twins differ by the extra arrivals that are still alive: a Poisson number."""
    result = differences(immigration_death(jaxlr.Final(), jaxlr.Horizon(time=2)), theta := {"a": 2.0, "b": 0.7})
    assert_matches(result, lambda th: th["a"] / th["b"] * -np.expm1(-2 * th["b"]), theta)
    assert result.stderr["a"] ** 2 * result.paths == pytest.approx(-np.expm1(-1.4) / 0.7 / 0.08, rel=0.1)


def test_twins_that_stop_at_different_times():
    problem, theta = loaded(CONFIGS / "overflow.toml")
    result, exact = differences(problem, theta), jaxlr.gradient(problem, theta, method="exact")
    for measure, slopes in exact.gradient.items():
        for name, truth in slopes.items():
            assert_close(result.gradient[measure][name], result.stderr[measure][name], truth, 0.1)


@pytest.mark.slow
def test_clocks_stay_in_step_when_events_change_places():
    stations = {
        "a": jaxlr.Station(
            arrivals=jaxlr.Uniform(0, 2), service=lambda th, x: jaxlr.Uniform(0, th["high"]), routing={"b": 0.7}
        ),
        "b": jaxlr.Station(service=jaxlr.Uniform(0, 2), routing={"a": 0.2}),
    }
    problem = jaxlr.Problem(
        jaxlr.Network(stations), jaxlr.Average(lambda th, x: x["a"] + x["b"]), jaxlr.Horizon(time=30)
    )
    result, by_ipa = differences(problem, {"high": 1.2}, paths=5000), jaxlr.gradient(problem, {"high": 1.2}, paths=5000)
    stderr = np.hypot(result.stderr["high"], by_ipa.stderr["high"])
    assert_close(result.gradient["high"], stderr, by_ipa.gradient["high"], 1.5 * by_ipa.stderr["high"])


@pytest.mark.slow
def test_group_replacement_needs_differences():
    problem, theta = loaded(CONFIGS / "group-replacement.toml")
    assert "--method fd" in refusal(problem, theta)
    result = differences(problem, theta, fd_step=0.1, paths=20_000)
    for name, x in theta.items():
        high, low = (
            jaxlr.gradient(problem, theta | {name: x * (1 + s)}, order=0, seed=1 + (s > 0)) for s in (0.1, -0.1)
        )
        slope = (high.value["cost"] - low.value["cost"]) / (0.2 * x)
        stderr = np.hypot(high.value_stderr["cost"] * np.sqrt(2) / (0.2 * x), result.stderr["cost"][name])
        assert_close(result.gradient["cost"][name], stderr, slope, 3)


def test_a_step_at_which_the_model_fails_is_refused():
    problem = static(lambda th, draw: th["b"] * draw("x", jaxlr.Bernoulli(th["p"])))()
    message = refusal(problem, {"p": 0.99, "b": 2.0}, method="fd")
    assert message.startswith("'p' cannot be moved") and "'b'" not in message
