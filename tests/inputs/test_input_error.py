import math

import numpy as np
import pytest
from scipy import optimize, stats

import jaxlr
from jaxlr.results.input_error import Measured, checked_inputs, input_uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
RANDOM = np.random.default_rng(0)
GAPS, WORKS, SHARES = RANDOM.exponential(2, 900), RANDOM.exponential(1, 300), RANDOM.uniform(0, 3, 30)
STUDY = """
[inputs.work]
data = "work.csv"
column = "hours"
family = "gamma"

[model]
kind = "recursion"
let = { x = "work()" }

[horizon]
steps = 1

[measures]
x = { total = "x" }
"""


def of(value, stderr, gradient, inputs, noise=0.0):
    found, warnings = input_uncertainty(
        {"m": Measured(value, stderr, gradient, dict.fromkeys(gradient, noise))}, inputs
    )
    return found["m"], " ".join(warnings)


def test_the_number_in_an_mm1_queue():
    inputs = {"gap": jaxlr.fit(GAPS, family="exponential")[0], "work": jaxlr.fit(WORKS, family="exponential")[0]}
    a, s = GAPS.mean(), WORKS.mean()
    value, gradient = s / (a - s), {"gap.mean": -s / (a - s) ** 2, "work.mean": a / (a - s) ** 2}
    found, warnings = of(value, 0.05, gradient, inputs)
    expected = (s / a) / (1 - s / a) ** 2 * math.sqrt(1 / 900 + 1 / 300)
    assert found.input_stderr == pytest.approx(expected)
    assert found.total_interval == pytest.approx(stats.norm.interval(0.95, value, math.hypot(expected, 0.05)))
    assert (found.shares, found.needs_data, warnings) == (pytest.approx({"gap": 0.25, "work": 0.75}), "work", "")

    assert "Run more paths" in of(value, 0.05, gradient, inputs, noise=1)[1]
    assert "linear approximation" in of(value / 10, 0.05, gradient, inputs)[1]
    found, warnings = of(value, 0.05, gradient | {"gap.mean": math.nan}, inputs)
    assert found.to_dict() == {"input_stderr": None, "total_interval": None, "input_shares": {}, "needs_data": None}
    assert "no derivative in gap.mean" in warnings


def test_a_uniform_end_gives_a_lopsided_interval():
    found, warnings = of(0, 0, {"u.low": 0, "u.high": -2}, {"u": jaxlr.fit(SHARES, family="uniform")[0]})

    # The range takes up a share of (high - least value) that is distributed as the largest of 29 uniforms.
    def beyond(chance):
        return optimize.brentq(lambda d: stats.beta(29, 1).cdf(np.ptp(SHARES) / (np.ptp(SHARES) + d)) - chance, 0, 9)

    assert found.total_interval == pytest.approx([-2 * beyond(0.025), -2 * beyond(0.975)], rel=0.04)
    assert "not asymptotically normal" in warnings


def test_theta_must_hold_the_fit():
    fits = jaxlr.fit(WORKS, family="exponential")
    assert checked_inputs({"w": fits}, {"w.mean": WORKS.mean()}) == {"w": fits[0]}
    for theta, message in ({"mean": 1.0}, "must be in θ"), ({"w.mean": 5.0}, "but the fit gave"):
        with pytest.raises(jaxlr.InputError, match=message):
            checked_inputs({"w": fits}, theta)


@pytest.fixture
def with_data(study):
    study("hours\n" + "\n".join(map(str, WORKS)), "work.csv")
    return study


def test_a_study_draws_from_its_input(with_data):
    study = jaxlr.load_study(with_data(STUDY))
    shape, _, scale = stats.gamma.fit(WORKS, floc=0)
    assert study.theta == pytest.approx({"work.shape": shape, "work.scale": scale})
    result = jaxlr.gradient(study.problem, study.theta, paths=200_000)
    measured = Measured(result.value["x"], result.value_stderr["x"], result.gradient["x"], result.stderr["x"])
    found, warnings = input_uncertainty({"x": measured}, study.options["inputs"])
    # The fitted mean is the data's mean. Without the covariance of shape and scale, its error would be far larger.
    assert found["x"].input_stderr == pytest.approx(scale * math.sqrt(shape / 300), rel=0.03)
    assert warnings == []


def test_the_error_of_grouped_inspections(study):
    study("from,to,units,site\n0,10,300,a\n10,,700,a\n0,5,40,b\n5,,60,b\n", "work.csv")
    keys = 'data = "work.csv"\ncolumn = "from"\nupper = "to"\ncount = "units"\nfamily = "exponential"\n'
    tables = "".join(f"[inputs.{x}]\n{keys}where = \"site == '{at}'\"\n" for x, at in zip("abc", "abb", strict=True))
    text = tables + STUDY[STUDY.index("[model]") :].replace("work()", "a() + b() + c()")
    inputs = jaxlr.load_study(study(text)).options["inputs"]
    assert ["same data" in " ".join(fit.warnings) for fit in inputs.values()] == [False, False, True]
    # The chance of lasting until the inspection is a binomial proportion.
    mean = inputs["a"].parameters["mean"]
    found, _ = of(0.7, 0, {"a.mean": 0.7 * 10 / mean**2}, {"a": inputs["a"]})
    assert [math.exp(-10 / mean), found.input_stderr] == pytest.approx([0.7, math.sqrt(0.7 * 0.3 / 1000)])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("work()", "work(shape=2)", "takes no arguments"),
        ("work()", "work", r"written work\(\)"),
        ("work.csv", "lost.csv", "inputs.work: .*lost.csv: it cannot be read"),
        ("column", "colum", "Did you mean 'column'"),
        ("inputs.work", "inputs.gamma", "already has a meaning"),
        ("[model]", '[parameters]\n"work.shape" = 1\n[model]', "taken by parameters.work.shape"),
    ],
)
def test_mistakes_in_a_study(with_data, old, new, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.load_study(with_data(STUDY.replace(old, new)))
