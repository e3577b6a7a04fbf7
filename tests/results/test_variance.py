"""The variance per path, against closed forms."""

import json
from pathlib import Path

import pytest

import jaxlr
from tests.support.examples import static

SWITCH = jaxlr.CTMC(0, lambda th: [[-th["a"], th["a"]], [th["b"], -th["b"]]])
RATES = {"a": 1.0, "b": 2.0}


def test_of_values_derivatives_and_derived_measures(tmp_path):
    """For X exponential with mean m, plain LR is Z (Z - 1) and IPA is Z, where Z = X / m."""
    one = static(lambda th, draw: draw("x", jaxlr.Exponential(mean=th["m"])))()
    measures = {"x": one.measure, "cube": jaxlr.Derived(lambda th, means: means["x"] ** 3)}
    methods = {"plain": jaxlr.LikelihoodRatio(causal=False, baseline=False), "ipa": "ipa"}
    comparison = jaxlr.compare(jaxlr.Problem(one.model, measures, one.horizon), {"m": 2.0}, methods=methods, paths=1e6)
    plain, ipa = comparison.results.values()
    assert ipa.value_variance == pytest.approx({"x": 4, "cube": (3 * 2**2) ** 2 * 4}, rel=0.02)
    assert ipa.variance["x"]["m"] == pytest.approx(1, rel=0.02)
    assert plain.variance["x"]["m"] == pytest.approx(24 - 2 * 6 + 2 - 1, rel=0.06)

    jaxlr.save_result(comparison, tmp_path / "x.json")
    stored = json.loads((tmp_path / "x.json").read_text())["methods"]["plain"]["measures"]["x"]
    assert stored["variance"] == plain.value_variance["x"]
    assert stored["gradient"]["m"]["variance"] == plain.variance["x"]["m"]
    assert jaxlr.load_result(tmp_path / "x.json").to_dict() == comparison.to_dict()
    assert plain.to_records()[1]["variance"] == comparison.to_records()[2]["variance"] == plain.variance["x"]["m"]
    assert all(f" {plain.variance['x']['m']:.1f} " in str(table) for table in (plain, comparison))


@pytest.mark.slow
def test_under_auto_each_derivative_has_that_of_its_own_method():
    """IPA alone can move the uniform's end, and gives U B. LR alone can move p, and gives U B / p."""
    problem = static(lambda th, draw: draw("u", jaxlr.Uniform(0, th["end"])) * draw("b", jaxlr.Bernoulli(th["p"])))()
    result = jaxlr.gradient(problem, {"end": 1.0, "p": 0.25}, plain=True)
    assert result.method == {"end": "ipa", "p": "lr"}
    assert result.variance == pytest.approx({"end": 1 / 12 - 1 / 64, "p": 4 / 3 - 1 / 4}, rel=0.03)


@pytest.mark.slow
def test_an_exact_result_has_none():
    result = jaxlr.gradient(jaxlr.Problem(SWITCH, jaxlr.Final(), jaxlr.Horizon(time=1)), RATES, method="exact")
    assert (result.value_variance, result.variance) == (0, {"a": 0, "b": 0})


@pytest.mark.slow
def test_by_cycles_it_is_that_of_the_regenerative_central_limit_theorem():
    """Var(Y - r T) / E[T]², where a cycle of length T is on for Y, and r = E[Y] / E[T]."""
    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda th, x: x == 0)
    result = jaxlr.gradient(jaxlr.Problem(SWITCH, jaxlr.Average(), horizon), RATES, order=0, paths=1_000_000)
    assert result.value_variance == pytest.approx(((2 / 3 / 2) ** 2 + (1 / 3) ** 2) / 1.5**2, rel=0.15)


@pytest.mark.slow
def test_in_long_runs_it_is_that_of_one_run():
    """The time average of a two-state chain has the variance 2 a b / (a + b)³ / time."""
    problem = jaxlr.Problem(SWITCH, jaxlr.Average(), jaxlr.Horizon(steady_state=True, time=200))
    result = jaxlr.gradient(problem, RATES, order=0, paths=8192)
    assert result.value_variance == pytest.approx(4 / 27 / 200, rel=0.06)


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
def test_a_result_that_was_stored_without_it_has_it():
    path = Path(__file__).parents[1] / "stored/released/grad.json"
    stored, result = json.loads(path.read_text()), jaxlr.load_result(path)
    stderr = stored["measures"]["late"]["gradient"]["mu[1]"]["stderr"]
    assert result.variance["late"]["mu"][1] == pytest.approx(stored["paths"] * stderr**2)
