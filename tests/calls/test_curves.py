import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from tests.support.exact import assert_close


@pytest.mark.slow
def test_a_clock_that_runs_across_the_times_and_a_path_that_ends_early():
    """One life, with a Weibull law. Only its survival tells of θ at a time that it has not reached."""
    life = jaxlr.Event(clock=lambda th, x: jaxlr.Weibull(2.0, th["scale"]), then=lambda th, x, draw: 0.0)
    measures = {
        "alive": jaxlr.Final(),
        "lived": jaxlr.Total(),
        "scaled": jaxlr.Derived(lambda th, means: th["scale"] * means["alive"]),
    }
    problem = jaxlr.Problem(jaxlr.Events(1.0, {"die": life}), measures, jaxlr.Horizon(until=lambda th, x: x == 0))
    t = np.linspace(0, 3, 40)[[0, *range(4, 40)]]
    found = jaxlr.curves(problem, {"scale": 2.0}, t, paths=40_000)
    p = np.exp(-((t / 2) ** 2))
    lived, slope = 2 * np.sqrt(np.pi) * (stats.norm.cdf(t / np.sqrt(2)) - 0.5), p * t**2 / 4
    for curve, truth in [
        (found.mean["alive"], p),
        (found.sd["alive"], np.sqrt(p * (1 - p))),
        (found.gradient["alive"]["scale"], slope),
        (found.mean["lived"], lived),
        (found.gradient["lived"]["scale"], (lived - t * p) / 2),
        (found.gradient["scaled"]["scale"], p + 2 * slope),
    ]:
        assert_close(curve.value, curve.stderr, truth, 0.01, curve.measure)
    late = found.sd["alive"].stderr[-1]
    assert late == pytest.approx(abs(1 - 2 * p[-1]) / 2 / np.sqrt(40_000), rel=0.15)


WALK = """
parameters = { p = 0.3, size = 2, bar = 1.5 }
horizon = { steps = 20 }
measures = { "$x^" = { final = "x" }, mean = { average = "x" }, high = { final = "x > bar" } }
model = { kind = "recursion", state = { x = 0 }, then = { x = "x + size * bernoulli(p=p)" } }
"""


def test_command_in_discrete_time(study, tmp_path):
    plot = tmp_path / "curves.svg"
    done = CliRunner().invoke(app, ["curves", str(study(WALK)), "--paths", "20000", "--json", "--plot", str(plot)])
    printed = json.loads(done.stdout)
    t, x = np.array(printed["times"]), printed["measures"]["$x^"]
    assert (done.exit_code, printed["format"], printed["events"], t.tolist()) == (3, 1, 400_000, list(range(21)))
    assert "refused" in printed["measures"]["high"]["gradient"]["bar"] and plot.exists()
    assert printed["measures"]["mean"]["value"][0] is None and "mean (t = 0) is undefined" in done.stderr
    for curve, truth in [(x, 0.6 * t), (x["sd"], np.sqrt(0.84 * t)), (x["gradient"]["p"], 2 * t)]:
        assert_close(np.array(curve["value"]), np.array(curve["stderr"]), truth, 0.5)
    assert x["gradient"]["size"]["value"] == pytest.approx(np.array(x["value"]) / 2)


@pytest.mark.parametrize("times", ["2,1", "0:5", "0:5:1", "0.5,1", "0", "nan", "-1,2"])
def test_bad_times(study, times):
    done = CliRunner().invoke(app, ["curves", str(study(WALK)), "--times", times])
    assert done.exit_code == 2 and "times" in done.stderr


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
def test_a_curve_keeps_its_released_shape():
    found = jaxlr.load_result(Path(__file__).parents[1] / "stored/released/curves.json")
    fields = ("measure", "kind", "parameter", "value", "stderr", "low", "high", "refused")
    assert {curve._fields for curve in found.mean.values()} == {fields}
    assert tuple(found.to_records()[0]) == ("t", *fields)
    assert {method for own in found.method.values() for method in own.values()} == {"lr"}
