"""Optimisations that other builds stored go on, and those of other studies do not.

If a file in released/ is refused, so are users' files. Mend the code, and never write the file anew.
"""

import numpy as np
import optax
import pytest

import jaxlr
from jaxlr.checkpoints import files as checkpoints
from jaxlr.optimization import pilot
from tests.support.kept_runs import RUNS, archive, assert_refused, copied, doubts, edited, released

slow = pytest.mark.slow
FORMATS = pytest.mark.parametrize("format_", [1, 2])


@slow
@FORMATS
@pytest.mark.parametrize("name", ["optimize", "adam"])
def test_released_optimisation_goes_on(tmp_path, monkeypatch, name, format_):
    # Another engine counts other operations, so its pilots and batches have other sizes.
    monkeypatch.setattr(pilot, "OPERATIONS_PER_ITERATION", pilot.OPERATIONS_PER_ITERATION / 50)
    with np.load(archive(released(name, format_))) as stored:
        iterates = stored["history"][0, :, 0]
    file, seen = copied(name, format_, tmp_path), []
    result = RUNS[name](checkpoint=file, progress=lambda done, _: seen.append(done))
    assert all(done > len(iterates) for done in seen)
    assert result.iterations == 128 and (result.history.theta["service"][: len(iterates)] == iterates).all()
    assert result.theta["service"] == pytest.approx(RUNS[name]().theta["service"], abs=0.01)
    assert len(doubts(result)) == 1 and "went on from its iterates" in doubts(result)[0]
    again = RUNS[name](checkpoint=file, progress=pytest.fail)
    assert again.theta == result.theta and again.warnings == result.warnings


@FORMATS
def test_another_optimizer_is_refused(tmp_path, format_):
    for name, optimizer in (("adam", optax.adam(0.01, b2=0.99)), ("adam", None), ("optimize", optax.sgd(0.01))):
        assert_refused(name, copied(name, format_, tmp_path), "optimizer", optimizer=optimizer)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("adam", "rate=1", "rate=1.000001"),
        ("adam", "wait - 90", "wait - 91"),
        ("optimize", "1 / service", "2 / service"),
    ],
)
def test_an_edited_study_is_refused(tmp_path, name, old, new):
    assert_refused(name, copied(name, 2, tmp_path), "model or objective", edited(tmp_path, old=old, new=new))


@slow
def test_format_1_iterates_of_an_edited_study_fail_the_convergence_test(tmp_path):
    assert RUNS["optimize"](checkpoint=copied("optimize", 1, tmp_path)).converged
    folder = edited(tmp_path, old="1 / service", new="2 / service")
    result = RUNS["optimize"](folder, checkpoint=copied("optimize", 1, tmp_path))
    assert not result.converged and doubts(result) and "still slopes" in result.warnings[1]


@slow
@pytest.mark.filterwarnings("ignore::jaxlr.AccuracyWarning")
def test_another_build_goes_on_in_mid_stage_but_not_for_another_measure(tmp_path, monkeypatch):
    def step(theta, _, draw):
        x = draw("x", jaxlr.Normal(theta, 1.0))
        return 0.0, {"a": (x - 1) ** 2, "b": (x - 2) ** 2}

    def press(done, _):
        if done == 400:
            raise KeyboardInterrupt

    def run(measure, **options):
        return jaxlr.optimize(problem, 3.0, minimize=measure, over=(0, 5), checkpoint=tmp_path / "run", **options)

    measures = {name: jaxlr.Total(name) for name in "ab"}
    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), measures, jaxlr.Horizon(steps=1))
    stopped = run("a", progress=press)
    monkeypatch.setattr(checkpoints, "build", lambda: "a later one")
    with pytest.raises(jaxlr.InputError, match="differs in its model or objective"):
        run("b")
    result = run("a")
    assert result.converged and abs(result.theta - 1) < 4 * result.stderr and doubts(result)
    assert (result.history.objective[:400] == stopped.history.objective).all()
