"""One long run, with intervals by batch means."""

import json
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from jaxlr.runner.pilots import time_series, warmup
from tests.support.exact import CONFIGS, assert_close, assert_matches
from tests.support.examples import customer, lindley, loaded, refusal

slow = pytest.mark.slow
UP = {"up": 0.4}


def step(th, x, draw):
    return jnp.clip(x + 2 * draw("up", jaxlr.Bernoulli(th["up"])) - 1, 0, 4), {}


WALK = jaxlr.Problem(
    jaxlr.Recursion(0, step), jaxlr.Average(), jaxlr.Horizon(steady_state=True, steps=lambda th: th["steps"])
)


def mean_queue(th):
    return np.average(np.arange(5), weights=(th["up"] / (1 - th["up"])) ** np.arange(5))


SLOPE = (mean_queue({"up": 0.40001}) - mean_queue({"up": 0.39999})) / 2e-5


def one_walk(steps, **options):
    return jaxlr.gradient(WALK, UP | {"steps": steps}, wrt="up", paths=1, **options)


def test_one_run_and_its_length():
    result = one_walk(300_001)
    assert_matches(result, mean_queue, UP, cap=0.03)
    assert result.paths == 1 and result.details["batches"] == 32 and "1 path, " in str(result)
    assert 0 <= result.events - 300_001 - result.details["warmup"] < 100
    with pytest.warns(jaxlr.AccuracyWarning, match="short for 32 independent batches.*too narrow"):
        one_walk(4000)
    assert "no interval can be given" in refusal(WALK, UP | {"steps": 500}, wrt="up", paths=1)
    assert "2,000,000,000 steps" in refusal(WALK, UP | {"steps": 3e9}, wrt="up", paths=1)


def test_what_one_path_cannot_do():
    class Textbook(jaxlr.Estimator):
        def finish(self, sums, path):
            return path.pathwise + path.value * path.score

    assert "paths of 2 or more" in refusal(WALK, UP | {"steps": 1e5}, paths=1, method=Textbook())
    with pytest.raises(jaxlr.InputError, match="paths must be"):
        jaxlr.gradient(lindley(10), {"service": 0.5}, paths=1)


@slow
@pytest.mark.parametrize("options", [{}, {"plain": True, "window": 56}], ids=["default", "as printed"])
def test_the_intervals_cover(options):
    """Of 200 intervals of 95%, fewer than 178 cover with a chance of 1 in 5,000."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
        results = [one_walk(40_000, seed=seed, **options) for seed in range(200)]
    assert sum(x.interval["up"][0] < SLOPE < x.interval["up"][1] for x in results) >= 178
    assert sum(x.value_interval[0] < mean_queue(UP) < x.value_interval[1] for x in results) >= 178
    spread, stated = np.std([x.gradient["up"] for x in results]), np.mean([x.stderr["up"] for x in results])
    assert stated == pytest.approx(spread, rel=0.2) and sum(bool(x.warnings) for x in results) <= 10


MM1 = jaxlr.Problem(
    jaxlr.Recursion(0.0, customer), jaxlr.Average("sojourn"), jaxlr.Horizon(steady_state=True, steps=500_000)
)


@slow
@pytest.mark.filterwarnings("ignore:Finite differences are biased")
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "lr"}, {"method": "fd"}, {"method": "lr", "order": 2}, {"importance": {"service": 0.51}}],
    ids=str,
)
def test_with_other_options(options):
    result = jaxlr.gradient(MM1, {"service": 0.5}, paths=1, **options)
    assert_matches(result, lambda th: th["service"] / (1 - th["service"]), {"service": 0.5}, cap=0.08)
    assert result.details.get("mean_weight", 1) == pytest.approx(1, abs=0.02)
    if "order" in options:
        assert_close(result.hessian["service"]["service"], result.hessian_stderr["service"]["service"], 16, 8)


@slow
def test_a_checkpoint_and_a_stored_result(tmp_path):
    first, again = (one_walk(100_000, checkpoint=tmp_path / "run.json", workers=n) for n in (1, 2))
    assert first.to_records() == again.to_records()
    (tmp_path / "result.json").write_text(json.dumps(first.to_dict()))
    assert jaxlr.load_result(tmp_path / "result.json").details == first.details


@slow
def test_a_run_of_a_time_from_the_command():
    """Its events are more than the default max_steps."""
    done = CliRunner().invoke(app, ["grad", str(CONFIGS / "one-long-run.toml"), "--json"])
    found, (_, theta) = json.loads(done.stdout), loaded(CONFIGS / "one-long-run.toml")
    assert found["paths"] == 1 and found["events"] == pytest.approx(2e6, rel=0.06) and not found["warnings"]
    load, queue = theta["arrival"] * theta["service"], found["measures"]["queue"]
    assert_close(queue["value"], queue["stderr"], load + 0.75 * load**2 / (1 - load), 0.004)
    slope = queue["gradient"]["service"]
    assert_close(slope["value"], slope["stderr"], 1 + 0.75 * load * (2 - load) / (1 - load) ** 2, 0.03)


@slow
def test_the_batches_show_a_memory_that_the_pilot_missed(monkeypatch):
    def blind(*arguments):
        return mixing_of(*arguments)._replace(scales=time_series.Scales(16, 0, 16, 16))

    def slowly(a, x, draw):
        return 0.999 * x + 0.001 * draw("z", jaxlr.Normal(a, 1)), {}

    mixing_of = warmup.mixing_of
    monkeypatch.setattr(warmup, "mixing_of", blind)
    problem = jaxlr.Problem(jaxlr.Recursion(1.0, slowly), jaxlr.Average(), jaxlr.Horizon(steady_state=True, steps=5000))
    with pytest.warns(jaxlr.AccuracyWarning, match="Neighbouring batches are correlated"):
        jaxlr.gradient(problem, 1.0, paths=1, order=0)
