"""Intervals cover as often as they say, warnings come where they do not, and a new seed costs no tracing."""

import sys

import numpy as np
import pytest
from scipy import stats

import jaxlr
from experiments.calibration import __main__ as command
from experiments.calibration import families, trials
from experiments.calibration.judging import judged, score
from tests.support.examples import static

pytestmark = pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
WALK = families.dtmc()


@pytest.mark.parametrize(("case", "paths"), [(WALK.cycles, 4000), (WALK.runs, 256)], ids=["cycles", "window"])
@pytest.mark.slow
def test_the_long_run_covers_and_seldom_warns(case, paths):
    """A true 95% falls under 87 of 100 one time in 2,000."""
    found = score(trials.by_gradient(case, paths=paths), range(100))
    assert min(found.coverage) >= 0.87 and max(map(abs, found.bias)) < 0.4 and found.warned < 0.2


def test_cycles_that_are_too_few_to_cover_warn():
    found = score(trials.by_gradient(families.recursion().cycles, paths=300, plain=True), range(100))
    assert found.coverage[1] < 0.93 and found.warned > 0.7


@pytest.mark.slow
def test_skewed_cycles_cover_and_seldom_warn():
    """Student's interval for the derivative covers 92.5%."""
    found = score(trials.by_gradient(families.ctmc().cycles, paths=trials.CYCLES, plain=True), range(1000))
    assert min(found.coverage) > 0.93 and found.warned < 0.05


def test_a_reward_that_is_rare_in_the_long_run_warns():
    """Each of 7 runs has 14% of the variance."""

    def step(theta, state, draw):
        return state, {"x": draw("x", jaxlr.Bernoulli(theta["p"]))}

    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda theta, state: state == 0)
    problem = jaxlr.Problem(jaxlr.Recursion(0, step), jaxlr.Average("x"), horizon)
    results = [jaxlr.gradient(problem, {"p": 7 / 4096}, paths=4096, order=0, seed=seed) for seed in range(20)]
    few = [result for result in results if 6 <= round(result.value * 4096) <= 9]
    assert len(few) >= 5 and all("A few paths" in result.warnings[0] for result in few)


def test_a_second_run_traces_nothing():
    traces = []

    def square(theta, means):
        traces.append(1)
        return means["x"] ** 2

    inner = static(lambda theta, draw: {"x": draw("x", jaxlr.Normal(theta["mean"], 1))})("x")
    problem = jaxlr.Problem(inner.model, inner.reported | {"square": jaxlr.Derived(square)}, inner.horizon)
    jaxlr.gradient(problem, {"mean": 1.0}, paths=1000, method="ipa")
    traced = len(traces)
    jaxlr.gradient(problem, {"mean": 2.0}, paths=1000, method="ipa", seed=1)
    assert len(traces) == traced


@pytest.mark.parametrize(
    ("width", "shift", "warnings", "verdict"),
    [
        (1.96, 0, [], "passes"),
        (1.7, 0, [], "fails"),
        (2.4, 0, [], "fails"),
        (2, 0.2, [], "fails"),
        (1, 0, ["!"], "warns"),
    ],
)
def test_the_judge(width, shift, warnings, verdict):
    def run(seed):
        x = shift + stats.norm.ppf((seed % 100 + 0.5) / 100)
        return trials.Sample((x, x - width, x + width), (x, x - width, x + width), warnings)

    found = judged(trials.Trial(run, lambda: (0, 0)), 500)
    assert (found.verdict, found.seeds) == (verdict, 500 if verdict == "passes" else 2000)


def test_the_truths_against_closed_forms():
    queue, bursts = families.ctmc(), families.sbml()
    assert trials.truths_of(queue.cycles) == pytest.approx((0.4 / 0.6, 1 / 0.6**2))
    assert queue.passage.exact(0.4) == pytest.approx(2 / 0.4 + 1 / 0.4**2)
    assert families.recursion().cycles.exact(0.6) == pytest.approx(0.6 * 0.36 / 0.64)
    assert bursts.total.exact(0.5) == pytest.approx(4 + np.exp(-5))


def test_the_command_takes_up_where_it_stopped(monkeypatch, tmp_path, capsys):
    def printed():
        with pytest.raises(SystemExit) as stop:
            command.main()
        assert not stop.value.code
        return capsys.readouterr()

    def sample(seed):
        x = stats.norm.ppf((seed + 0.5) / 100)
        return trials.Sample((x, x - 1.9, x + 1.9), (x, x - 2.1, x + 2.1), [])

    monkeypatch.setitem(trials.ESTIMATORS, "plain LR", lambda family: trials.Trial(sample, lambda: (0, 0)))
    arguments = ["--seeds", "100", "--keep", str(tmp_path / "cells.jsonl"), "plain LR, DTMC", "balanced, DTMC"]
    monkeypatch.setattr(sys, "argv", ["calibration", *arguments])
    first = printed()
    assert "| 94.0 96.0 |" in first.out and "does not apply: Balanced failure biasing" in first.err
    monkeypatch.setattr(command, "measured", None)
    assert printed() == first
