import json

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from jaxlr.plots.fit import fit_figure

TIMES = np.random.default_rng(0).exponential(2, 50)
NAME = r"$\cost$"
LOG = """day,came,left,wait,end,talk,calls
1 Mar 2024,9:00:00,9:01:10,10,answered,60,1
1 Mar 2024,9:02:00,9:02:30,30,hung up,0,1
1 Mar 2024,9:04:00,9:06:05,5,answered,120,1
1 Mar 2024,9:01:00,9:01:40,40,hung up,0,1
1 Mar 2024,9:03:00,9:06:02.5,15,answered,90,2
"""
STUDY = """
model = { kind = "recursion", let = { job = "x()" } }
horizon = { steps = 1 }
measures = { job = { total = "job" } }

[inputs.x]
data = "log.csv"
family = "exponential"
"""


@pytest.fixture
def run(study):
    path = study("\n".join([NAME, *map(str, TIMES)]), "data.csv")
    return lambda *flags: CliRunner().invoke(app, ["fit", str(path), "--column", NAME, *map(str, flags)])


def test_json_and_a_plot_whose_label_is_not_mathematics(run, tmp_path):
    done = run("--family", "exponential", "--json", "--plot", tmp_path / "fit.svg")
    printed = json.loads(done.stdout)
    assert (done.exit_code, done.stderr, printed["format"], printed["warnings"]) == (0, "", 1, [])
    [fit] = printed["fits"]
    assert fit["parameters"]["mean"]["value"] == pytest.approx(TIMES.mean())
    assert fit["log_likelihood"] == pytest.approx(stats.expon(scale=TIMES.mean()).logpdf(TIMES).sum())
    assert "cost" in (tmp_path / "fit.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "mean"),
    [
        ({"column": "talk", "where": "end == 'answered'"}, 90),
        ({"column": "talk", "zeros": "skip", "time_format": "seconds", "unit": "minutes"}, 1.5),
        ({"column": "came", "instants": True, "date": "day"}, 60),
        ({"column": "came", "end": "left", "count": "calls"}, 630 / 6),
        ({"column": "wait", "observed": "end == 'hung up'"}, 50),
        ({"column": "wait", "upper": "wait"}, 20),
    ],
)
def test_the_command_the_function_and_a_study_take_the_same_options(study, options, mean):
    path = study(LOG, "log.csv")
    flags = [f"--{key.replace('_', '-')}" + f"={x}" * (x is not True) for key, x in options.items()]
    printed = json.loads(CliRunner().invoke(app, ["fit", str(path), "--family=exponential", "--json", *flags]).stdout)
    with pytest.warns(jaxlr.AccuracyWarning):
        assert jaxlr.fit(path, family="exponential", **options).to_dict() == printed
    assert printed["fits"][0]["parameters"]["mean"]["value"] == pytest.approx(mean)
    keys = "\n".join(f"{key} = {json.dumps(x)}" for key, x in options.items())
    assert jaxlr.load_study(study(STUDY + keys)).theta == pytest.approx({"x.mean": mean})


def test_table(run):
    rows = run("--family", "normal,exponential").stdout.splitlines()
    assert rows[1].split()[::5] == ["exponential", f"{TIMES.mean():.3f}"]
    assert rows[-1].endswith("50 values, from rows 2 to 51")


@pytest.mark.parametrize(("target", "message"), [("fit.doc", "must end in"), ("no/fit.png", "folder")])
def test_a_plot_that_cannot_be_saved_fails_first(run, tmp_path, target, message):
    done = run("--plot", tmp_path / target)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_censored_data_are_drawn_as_kaplan_and_meier_estimate_them():
    seen = np.arange(50) % 3 > 0
    steps = fit_figure(jaxlr.fit(TIMES, observed=seen, family="exponential")).axes[1].lines[0]
    expected = stats.ecdf(stats.CensoredData.right_censored(TIMES, ~seen)).sf
    assert steps.get_ydata() == pytest.approx(expected.evaluate(steps.get_xdata()))


def test_the_data_have_greenwoods_interval():
    band = fit_figure(jaxlr.fit(TIMES, family="exponential")).axes[1].collections[0].get_paths()[0].vertices
    at_median = band[band[:, 0] == np.sort(TIMES)[24], 1]
    spread = 1.959964 * np.sqrt(1 / 25 - 1 / 50) / np.log(2)
    assert all(np.isclose(at_median, 0.5 ** np.exp(x)).any() for x in (spread, -spread))
    assert band[:, 0].max() == pytest.approx(max(TIMES))
