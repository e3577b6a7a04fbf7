"""released/ holds what version 0.1.0 printed with --json. Those files must always load."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxlr
from tests.support.exact import CONFIGS

pytestmark = pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
RELEASED = Path(__file__).parent / "released"
KINDS = ["grad", "inputs", "compare", "sweep", "curves", "optimize", "fit", "simulate"]


class Rates(NamedTuple):
    mu: np.ndarray
    pair: tuple


def step(theta, state, draw):
    work = draw("work", jaxlr.Exponential(mean=theta["rates"].mu[1] * theta["rates"].pair[0]))
    return state + work, {"work": work}


PROBLEM = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Total("work"), jaxlr.Horizon(steps=2))
THETA = {"rates": Rates(np.array([1.0, 2.0]), (0.5, "a label"))}


@pytest.fixture
def again(tmp_path):
    def through_a_file(result):
        jaxlr.save_result(result, tmp_path / "result.json")
        json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
        return jaxlr.load_result(tmp_path / "result.json")

    return through_a_file


@pytest.mark.parametrize("kind", KINDS)
def test_released_json_loads_whole(kind, again):
    printed, loaded = json.loads((RELEASED / f"{kind}.json").read_text()), jaxlr.load_result(RELEASED / f"{kind}.json")
    assert loaded.to_dict() == printed == again(loaded).to_dict()
    assert str(again(loaded)) == str(loaded)


@pytest.mark.parametrize("order", [sorted, reversed])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "compare"])
def test_the_order_of_keys_does_not_matter(tmp_path, kind, order):
    """But to a comparison, whose efficiencies are against the method that comes first."""
    text = (RELEASED / f"{kind}.json").read_text()
    (tmp_path / "x").write_text(json.dumps(json.loads(text, object_pairs_hook=lambda pairs: dict(order(pairs)))))
    assert jaxlr.load_result(tmp_path / "x").to_dict() == json.loads(text)


def test_a_reordered_fit_keeps_each_row_of_its_covariance_or_is_refused(tmp_path):
    def loaded(variances):
        covariance = np.diag(variances) + np.array([[0, 0.1, 0.2], [0.1, 0, 0.3], [0.2, 0.3, 0]])
        rows = zip("cab", np.sqrt(variances), strict=True)
        entries = {name: {"value": 0, "stderr": x, "interval": [-2 * x, 2 * x]} for name, x in rows}
        fit = {"family": "model", "parameters": entries, "covariance": covariance.tolist(), "log_likelihood": 0}
        (tmp_path / "x").write_text(json.dumps({"format": 1, "fits": [fit], "warnings": []}, sort_keys=True))
        return jaxlr.load_result(tmp_path / "x").best

    fit = loaded([2, 3, 1])
    assert list(fit.parameters) == ["c", "a", "b"] and fit.covariance[0].tolist() == [2, 0.1, 0.2]
    with pytest.raises(jaxlr.InputError, match="cannot be told apart"):
        loaded([1, 1, 3])


def test_released_json_gives_its_numbers_and_warnings():
    with pytest.warns(jaxlr.AccuracyWarning, match="A few paths"):
        result = jaxlr.load_result(RELEASED / "grad.json")
    late = json.loads((RELEASED / "grad.json").read_text())["measures"]["late"]
    assert result.gradient["late"]["mu"].tolist() == [late["gradient"][f"mu[{k}]"]["value"] for k in (0, 1)]
    assert result.hessian["late"]["mu"]["mu"][1, 0] == late["hessian"]["mu[0]"]["mu[1]"]["value"]
    assert math.isnan(result.gradient["late"]["cut"])


def test_theta_keeps_its_shape(again):
    result = jaxlr.gradient(PROBLEM, THETA, paths=1000, method="lr", plain=True)
    loaded, rates = again(result), result.gradient["rates"]
    assert (loaded.value, loaded.to_records(), str(loaded)) == (result.value, result.to_records(), str(result))
    assert str(loaded.elasticities) == str(result.elasticities)
    np.testing.assert_equal(loaded.gradient, {"rates": {"mu": rates.mu, "pair": (rates.pair[0], None)}})


def test_paths_come_back_as_arrays(again):
    paths = jaxlr.simulate(PROBLEM, THETA, paths=3)
    paths = dataclasses.replace(paths, values=np.array([np.nan, np.inf, -np.inf]))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), again(paths), jax.device_get(paths))


@pytest.mark.slow
def test_paths_in_continuous_time_come_back_with_their_table(again):
    desk = jaxlr.Station(arrivals=jaxlr.Exponential(rate=1.0), service=lambda mu, _: jaxlr.Weibull(shape=2, scale=mu))
    problem = jaxlr.Problem(jaxlr.Network({"desk": desk}), {"n": jaxlr.Average("desk")}, jaxlr.Horizon(time=9))
    paths = jaxlr.simulate(problem, 0.5, paths=4)
    loaded = again(paths)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), loaded, jax.device_get(paths))
    page = paths._repr_html_()
    assert page == loaded._repr_html_() and ">desk</th>" in page and f"30 of {paths.mask.sum() + 4} rows" in page
    assert jax.tree.map(lambda x: x[0], paths)._repr_html_() is None


def test_a_fit_still_serves_as_an_input(again):
    fits = jaxlr.fit(CONFIGS / "fitted-queue.csv", "service", family=["uniform", "pareto"])
    loaded = again(fits)
    assert str(loaded) == str(fits) and (loaded.sample.values == fits.sample.values).all()
    for own, other in zip(fits, loaded, strict=True):
        assert (other.theta, other.warnings, type(other.law)) == (own.theta, own.warnings, type(own.law))
        assert other.edges == {name: pytest.approx(edge) for name, edge in own.edges.items()}


def test_several_unfinished_runs_keep_their_history_and_bounds(again):
    one = jaxlr.load_result(RELEASED / "optimize.json")
    answer = one._answer._make([*(np.vstack([x, x]) for x in one._answer[:-1]), ["", "doubt"]])
    answer.stderr[1], answer.low[1], answer.high[1] = np.nan, 0.5, np.inf
    course = np.array([[1.0, 2.0], [3.0, np.nan]])
    history = one.history._make([{"speed": course}, -course, {"speed": 2 * course}, [0], 1])
    result = dataclasses.replace(one, runs=2, iterations=2, history=history, _answer=answer)
    loaded = again(result)
    assert loaded.to_dict() == result.to_dict() and loaded.converged == [True, False]
    np.testing.assert_equal((loaded.history, loaded.interval), (history, result.interval))
    assert jaxlr.plot(loaded).axes[0].lines[0].get_ydata().tolist() == [1, 2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_output_that_a_windows_shell_redirected(tmp_path, encoding):
    text = (RELEASED / "fit.json").read_text()
    (tmp_path / "x").write_text(text, encoding, newline="\r\n")
    assert jaxlr.load_result(tmp_path / "x").to_dict() == json.loads(text)


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("grad", '"format": 1', '"format": 2', "of format 2.*Upgrade"),
        ("grad", '"format": 1', '"version": 1', "not a result"),
        ("grad", '"warnings"', "", "damaged: its JSON breaks at line 1"),
        ("grad", '"stderr"', '"stdout"', "damaged: measures.stay.stderr: Field required"),
        ("grad", '"value": 0.6', '"value": 0.7', "outside its interval"),
        ("grad", '"late"', '"stay"', "stands twice"),
        ("inputs", '"speed"', '"speed[99999999999]"', "damaged"),
        ("curves", '"times": [', '"times": [9, ', "a number for each time"),
        ("fit", '"gamma"', '"os.system"', "'os.system' is missing or unknown"),
        ("fit", '"stderr": 0.3', '"stderr": 0.4', "covariance does not match"),
        ("simulate", '"t": [', '"t": [0, ', "same columns"),
    ],
)
def test_damaged_and_foreign_files(tmp_path, kind, old, new, message):
    (tmp_path / "x.json").write_text((RELEASED / f"{kind}.json").read_text().replace(old, new, 1))
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.load_result(tmp_path / "x.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = jaxlr.load_result(RELEASED / "grad.json"), tmp_path / "x.json"
    path.write_text("old")
    for what, where, message in ((path, result, "and then the file's name"), (result, tmp_path, "not a file")):
        with pytest.raises(jaxlr.InputError, match=message):
            jaxlr.save_result(what, where)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jaxlr.InputError, match="No space left"):
        jaxlr.save_result(result, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
