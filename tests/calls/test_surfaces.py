"""`sweep` over several parameters."""

import itertools
import json
import math
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxlr
from jaxlr.calls.sweep import _from_the_middle_out
from jaxlr.cli.main import app
from tests.support.exact import CONFIGS, assert_close, assert_matches
from tests.support.examples import immigration_death, static

ALIVE, RATES = immigration_death(jaxlr.Final(), jaxlr.Horizon(time=2)), {"a": 2.0, "b": 0.7}
OVERFLOW = str(CONFIGS / "overflow.toml")


def alive(theta):
    return -theta["a"] / theta["b"] * np.expm1(-2 * theta["b"])


def test_a_surface_from_one_set_of_paths_and_then_from_several(tmp_path):
    grid = {"b": [0.8, 0.6, 0.7], "a": [1.6, 1.8, 2, 2.2]}
    near = jaxlr.sweep(ALIVE, RATES, grid, method="lr", paths=50_000)
    assert near.parameter == ("b", "a") and near.values == list(itertools.product([0.6, 0.7, 0.8], grid["a"]))
    assert set(near.sampled_at) == {(0.7, 2)} and "12 values from 1 set of 50,000 paths" in str(near)
    wide = jaxlr.sweep(ALIVE, RATES, {"b": [0.6, 0.7, 0.8], "a": [2, 8]}, method="lr", paths=50_000)
    assert set(wide.sampled_at) == {(0.7, 2), (0.7, 8)}
    for (b, a), result in zip(near.values + wide.values, near.results + wide.results, strict=True):
        assert_matches(result, alive, {"a": a, "b": b}, cap=0.04)

    jaxlr.save_result(near, tmp_path / "x.json")
    again = jaxlr.load_result(tmp_path / "x.json")
    assert (again.to_dict(), again.to_records(), str(again)) == (near.to_dict(), near.to_records(), str(near))
    assert list(again.to_records()[0].items())[:3] == [("at.b", 0.6), ("at.a", 1.6), ("sampled_at.b", 0.7)]
    axis = jaxlr.plot(again).axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("b", "a") and axis.lines[0].get_xydata().tolist() == [[0.7, 2]]
    np.testing.assert_equal(axis.collections[0].get_array().T.ravel().tolist(), [x.value for x in near.results])

    (tmp_path / "x.json").write_text(json.dumps(near.to_dict() | {"parameter": ["a"]}))
    with pytest.raises(jaxlr.InputError, match="a number for each parameter"):
        jaxlr.load_result(tmp_path / "x.json")


SOUND = {"details": {"mean_weight": 1}, "_effective_paths": {"rare": 0, "common": 100}, "warnings": []}
GUARDS = [{"details": {"mean_weight": 0.9}}, {"_effective_paths": {"rare": 9, "common": 20}}, {"warnings": ["tail"]}]


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.floats(0, 6), st.sampled_from(GUARDS))
def test_each_point_uses_paths_that_pass_the_guards(shape, reach, failure):
    def run(index, origin):
        fields = SOUND | (failure if math.dist(index, origin) > reach else {})
        return SimpleNamespace(**fields, ran=(index, origin))

    found = list(_from_the_middle_out(tuple(shape), run, reweights=True))
    origins, middle = {index: origin for index, origin, _ in found}, tuple(size // 2 for size in shape)
    assert sorted(index for index, *_ in found) == list(np.ndindex(*shape))
    for index, origin, result in found:
        assert result.ran == (index, origin) and math.dist(index, origin) <= reach and origins[origin] == origin
        assert origin == middle or math.dist(middle, (0,) * len(shape)) > reach


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *[(x, "a name and its values, or a dict") for x in (["a"], [{}], [["a", "b"], [[1], [2]]], [{"a": [1]}, [1]])],
        *[([{"a": [1], "mu[0]": x}], r"finite numbers for 'mu\[0\]'") for x in (2, [], "12", [np.nan], [[1, 2]])],
        ([{"a": [1], "c": [1]}], "unknown parameter 'c'"),
        ([{"a": [1], "mu": [1]}], "Sweep one number"),
        ([{"one": [1], "one[0]": [2]}], "swept twice"),
        ([{"a": range(101), "mu[0]": range(100)}], "10,100 points"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.sweep(ALIVE, {"a": 1.0, "mu": np.ones(2), "one": np.ones(1)}, *arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["arrival=1:2", "arrival=2:3"], "two ranges"),
        (["arrival=1:2", "level=3:5"], "'level' is a constant"),
        (["arrival=1:2", "service"], "write the range as"),
        (["a=1:2", "b=1:2", "c=1:2", "--plot", "x.png"], "one or two parameters"),
    ],
)
def test_mistakes_in_the_command(arguments, message):
    done = CliRunner().invoke(app, ["sweep", OVERFLOW, *arguments])
    assert done.exit_code == 2 and message in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lr", "exact"])
def test_the_command(method, tmp_path):
    flags = ["--points", "3", "--paths", "50000", "--method", method, "--json", "--plot", str(tmp_path / "x.png")]
    done = CliRunner().invoke(app, ["sweep", OVERFLOW, "arrival=0.9:1.1", "service=1.2:1.4", *flags])
    printed = json.loads(done.stdout)
    assert printed["parameter"] == ["arrival", "service"] and (tmp_path / "x.png").exists()
    assert len({tuple(x["sampled_at"]) for x in printed["points"]}) == (1 if method == "lr" else 9)
    for point in printed["points"]:
        (arrival, service), found = point["at"], point["measures"]["overflow"]
        r, slope = service / arrival, found["gradient"]["service"]
        assert_close(found["value"], found["stderr"], (r - 1) / (r**5 - 1), 0.003)
        assert_close(
            slope["value"], slope["stderr"], (1 - 5 * r**4 * (r - 1) / (r**5 - 1)) / (r**5 - 1) / arrival, 0.01
        )


@pytest.mark.slow
def test_three_parameters_of_a_law_a_support_and_the_measure():
    def product(th, draw):
        return th["c"] ** 2 * draw("u", jaxlr.Uniform(0, th["end"])) * draw("x", jaxlr.Exponential(mean=th["m"]))

    grid = {"end": [1, 2, 3], "m": [0.9, 1], "c": [1, 5]}
    swept = jaxlr.sweep(static(product)(), dict.fromkeys(grid, 1.0), grid)
    for at, origin, result in zip(swept.values, swept.sampled_at, swept.results, strict=True):
        assert origin == (max(at[0], 2), 1, 5)
        assert_matches(result, lambda th: th["c"] ** 2 * th["end"] / 2 * th["m"], dict(zip(grid, at, strict=True)))
    with pytest.raises(jaxlr.InputError, match="one or two parameters"):
        jaxlr.plot(swept)


@pytest.mark.slow
def test_a_rare_measure_does_not_hide_the_weights_of_another():
    """A shift of 1.4 leaves a normal's weights the share exp(-1.96) of the paths, and a mean near 1."""

    def rewards(mu, draw):
        x = draw("x", jaxlr.Normal(mu, 1))
        return {"rare": x < -5, "wave": 2 + jnp.sin(x) / 10}

    with pytest.warns(jaxlr.AccuracyWarning, match="rare"):
        swept = jaxlr.sweep(static(rewards)("rare", "wave"), 0.0, "theta", [0, 1.4, 1.5], order=0)
    assert swept.sampled_at == [0, 1.4, 1.4]
