"""Checkpoints that other builds wrote go on, and those of other studies do not.

If one in released/ is refused, so are users' files. Mend the code, and never write the file anew.
"""

import dataclasses
import functools
import json
import pickle
import shutil
import sys

import cloudpickle
import jax
import numpy as np
import pytest

import jaxlr
from jaxlr.checkpoints import files as checkpoints
from jaxlr.checkpoints import runs
from jaxlr.checkpoints.user_input import written, written_problem
from jaxlr.results.moments import Moments
from jaxlr.runner.selection import Selection
from jaxlr.schemes import terminating
from tests.support.kept_runs import RUNS, STUDIES, archive, assert_refused, copied, doubts, edited, loaded, released
from tests.support.sbml_text import event, reaction, sbml

slow = pytest.mark.slow
FORMATS = pytest.mark.parametrize("format_", [1, 2, 3])


def resumed(name, file, *arguments):
    """The result, once it is seen that no stored work was done again."""
    run, seen = RUNS[name], []
    result = run(*arguments, checkpoint=file, progress=lambda done, _: seen.append(done))
    assert min(seen) > run.stop if run.stop else not seen
    assert file.read_bytes().startswith(b"jaxlr checkpoint 3\n") and list(file.parent.glob("*.part")) == []
    return result


def assert_same_estimates(result, unbroken):
    assert result.paths == unbroken.paths
    for measure, value in unbroken.value.items():
        assert abs(result.value[measure] - value) <= 4 * result.value_stderr[measure] < abs(value) / 4
        assert result.value_stderr[measure] == pytest.approx(unbroken.value_stderr[measure], rel=0.1)
        for name, slope in unbroken.gradient[measure].items():
            # The method or its baseline may be another.
            stderr = np.hypot(result.stderr[measure][name], unbroken.stderr[measure][name])
            assert abs(result.gradient[measure][name] - slope) < 4 * stderr < abs(slope) / 4


@FORMATS
@pytest.mark.parametrize(
    "name",
    [
        "lr",
        *(pytest.param(x, marks=slow) for x in ("default", "plain", "cycles", "long-runs", "reliability", "python")),
    ],
)
def test_released_run_goes_on(tmp_path, name, format_):
    result = resumed(name, file := copied(name, format_, tmp_path))
    assert_same_estimates(result, RUNS[name]())
    is_unsure = format_ == 1 or (name == "python" and sys.version_info[:2] != (3, 11))
    assert len(doubts(result)) == 1 + is_unsure and "counted, as a stratum of their own" in doubts(result)[-1]
    again = RUNS[name](checkpoint=file, progress=pytest.fail)
    assert again.to_records() == result.to_records() and again.warnings == result.warnings


@slow
@FORMATS
@pytest.mark.parametrize("name", ["precision", "two-plans"])
def test_released_run_to_a_precision_goes_on(tmp_path, name, format_):
    file, seen, afresh = copied(name, format_, tmp_path), [], []
    result = RUNS[name](checkpoint=file, progress=lambda done, _: seen.append(done))
    unbroken = RUNS[name](progress=lambda done, _: afresh.append(done))
    # A second method had not begun the round that the first was stopped in, so it alone must catch up.
    behind = [done for done in seen if done <= RUNS[name].stop]
    assert behind == sorted(set(behind)) and bool(behind) == (name == "two-plans")
    assert min(seen) > 32_768 > min(afresh)
    for measure, value in unbroken.value.items():
        slope, stderr = result.gradient[measure]["service"], result.stderr[measure]["service"]
        assert abs(result.value[measure] - value) < 4 * result.value_stderr[measure]
        assert abs(slope - unbroken.gradient[measure]["service"]) < 4 * stderr
        assert 1.96 * stderr < RUNS[name].options["precision"] * slope
    assert len(doubts(result)) == 1 + (format_ == 1)


@slow
@FORMATS
@pytest.mark.parametrize("name", ["lr", "default"])
def test_another_engine_keeps_the_work(tmp_path, monkeypatch, name, format_):
    """It has other chunks, and so another baseline, and it ranks the plans the other way round."""
    ranked = Selection._ranked
    monkeypatch.setattr(terminating, "lanes_for", lambda *_, **__: 160)
    monkeypatch.setattr(Selection, "_ranked", lambda *x: (own := ranked(*x))._replace(candidates=own.candidates[::-1]))
    folder = edited(tmp_path)
    result = resumed(name, file := copied(name, format_, tmp_path), folder)
    assert_same_estimates(result, RUNS[name](folder))
    assert RUNS[name](folder, checkpoint=file, progress=pytest.fail).to_records() == result.to_records()


def test_a_migrated_file_survives_the_next_release(tmp_path, monkeypatch):
    result = resumed("lr", file := copied("lr", 1, tmp_path))
    monkeypatch.setattr(checkpoints, "build", lambda: "a later one")
    assert RUNS["lr"](checkpoint=file, progress=pytest.fail).to_records() == result.to_records()


def test_format_1_knows_its_study_only_by_its_paths(tmp_path):
    assert_refused("lr", copied("lr", 1, tmp_path), "study", edited(tmp_path, old="rate=1", new="rate=1.5"))


def test_paths_that_disagree_with_fresh_ones_are_kept_but_not_used(tmp_path, monkeypatch):
    """As if the version that wrote them had a fault."""
    merge = Moments.merge
    with monkeypatch.context() as patch:
        patch.setattr(Moments, "merge", lambda a, b: merge(a, b._replace(mean=1.3 * b.mean)))
        RUNS["lr"].keep(file := tmp_path / "kept")
    monkeypatch.setattr(checkpoints, "build", lambda: "a later one")
    result = RUNS["lr"](checkpoint=file)
    assert result.to_records() == RUNS["lr"]().to_records() and "kept, but not used" in doubts(result)[0]
    assert len(json.loads(np.load(archive(file))["__header__"].tobytes())["notes"]) == 2


def test_stored_rows_go_by_their_names(tmp_path, monkeypatch):
    """A later version may lay its rows out in another order."""
    RUNS["lr"].keep(file := tmp_path / "kept")
    monkeypatch.setattr(checkpoints, "build", lambda: "a later one")
    expected = RUNS["lr"](checkpoint=shutil.copy(file, tmp_path / "copy"))
    read = runs._READERS[3]

    def reversed_rows(saved):
        [record] = read(saved)
        state, names = record.stretches[-1].state, ("mean", "squares", "low", "high", "batches")
        moments = state.moments._replace(**{name: getattr(state.moments, name)[::-1] for name in names})
        stretch = runs.Stretch(
            0, 0, state._replace(moments=moments._replace(groups=len(moments.mean) - 1 - moments.groups))
        )
        return [runs.Record([stretch], record.rows[::-1])]

    monkeypatch.setitem(runs._READERS, 3, reversed_rows)
    assert RUNS["lr"](checkpoint=file).to_records() == expected.to_records()


@FORMATS
def test_other_options_or_parameters_are_refused(tmp_path, format_):
    file = copied("lr", format_, tmp_path)
    for options in ({"seed": 1}, {"paths": 200_000}, {"plain": True}, {"method": "ipa"}):
        assert_refused("lr", file, "options", **options)
    assert_refused("lr", file, "parameters", theta={"service": 0.500001})


@pytest.mark.parametrize("format_", [2, 3])
@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("lr", "rate=1", "rate=1.000001"),
        ("lr", "steps = 10", "steps = 11"),
        ("lr", "average", "total"),
        ("lr", "mean=service", "mean=2 * service ^ 2"),
        ("cycles", 'rate = "2"', 'rate = "2.000001"'),
    ],
)
def test_an_edited_study_is_refused(tmp_path, name, old, new, format_):
    folder = edited(tmp_path, f"{RUNS[name].study}.toml", old, new)
    assert_refused(name, copied(name, format_, tmp_path), "study", folder)


@pytest.mark.parametrize(
    ("name", "file", "old", "new"),
    [
        ("lr", "queue.toml", "wait - 90", "wait - 91"),
        ("python", "walk.py", "WALL = 80.0", "WALL = 81.0"),
        pytest.param("python", "walk.py", "x - 7", "x + 7", marks=slow),
        pytest.param("long-runs", "desk.toml", "capacity = 90", "capacity = 91", marks=slow),
        pytest.param("long-runs", "desk.toml", "time = 200", "time = 200\nwarmup = 500", marks=slow),
        pytest.param("long-runs", "desk.toml", "90 }", "90, routing = { desk = 1e-12 } }", marks=slow),
        pytest.param("reliability", "pumps.toml", "[model]", '[model]\norder = "random"', marks=slow),
    ],
)
def test_an_edit_that_no_path_shows_is_refused(tmp_path, monkeypatch, name, file, old, new):
    RUNS[name].keep(kept := tmp_path / "kept")
    folder = edited(tmp_path, file, old, new)
    assert_refused(name, kept, "study", folder)
    monkeypatch.setattr(checkpoints, "build", lambda: "a later one")
    assert_refused(name, kept, "study", folder)


@slow
@pytest.mark.filterwarnings("ignore:The checkpoint is from another")
def test_observed_paths_are_kept_and_told_apart(tmp_path, monkeypatch):
    def run(seed, **options):
        states = np.random.default_rng(seed).integers(0, 2, (300, 6)) * (np.arange(6) > 0)
        return jaxlr.gradient(
            problem, 0.5, observed=jaxlr.Observed(list(states)), checkpoint=tmp_path / "kept", **options
        )

    chain = jaxlr.DTMC(0, lambda p: [[1 - p, p], [0.5, 0.5]])
    problem = jaxlr.Problem(chain, jaxlr.Total(), jaxlr.Horizon(steps=5))
    result = run(0)
    monkeypatch.setattr(checkpoints, "build", lambda: "a later one")
    assert run(0, progress=pytest.fail).to_records() == result.to_records()
    with pytest.raises(jaxlr.InputError, match="differs in its study"):
        run(1)


def test_what_users_wrote_has_the_same_digest_in_every_release():
    for file in sorted(STUDIES.glob("*.toml")):
        name = next(name for name, run in RUNS.items() if run.study == file.stem)
        stored = json.loads(np.load(archive(released(name, 2)))["__header__"].tobytes())
        assert written_problem(loaded(file).problem).text == stored["written"]["study"][0], name


def digest_of(model, measure=None):
    return written_problem(jaxlr.Problem(model, measure or jaxlr.Average("a"), jaxlr.Horizon(time=1))).text


def network(a=0.1, b=0.2, classes=("x", "y"), own=None, kind=jaxlr.Network, **settings):
    law = jaxlr.Exponential(rate=1.0)

    def station(to, chance, **settings):
        rules = {"x": jaxlr.CustomerClass(arrivals=law, routing={"c": chance}), "y": own or jaxlr.CustomerClass()}
        return jaxlr.Station(service=law, routing={to: 0.5}, classes=rules, **settings)

    return kind({"a": station("b", a, **settings), "b": station("a", b), "c": station("a", 0.3)}, classes=classes)


def test_written_sees_the_settings_of_a_network():
    class Own(jaxlr.Network):
        def __init__(self, stations, classes):
            super().__init__(stations, classes=classes)

    edits = [{}, {"a": 0.1000001}, {"a": 0.2, "b": 0.1}, {"servers": 2}, {"preemptive": True}, {"classes": ("y", "x")}]
    edits += [{"own": jaxlr.CustomerClass(priority=1)}, {"own": jaxlr.CustomerClass(routing={})}]
    edits += [{"kind": Own}, {"kind": Own, "a": 0.2}]
    assert len({digest_of(network(**edit)) for edit in edits}) == len(edits)


def test_written_sees_the_settings_of_a_reliability_model():
    def digest(own=(), **settings):
        unit = {"life": jaxlr.Exponential(rate=1.0), "repair": jaxlr.Exponential(rate=2.0)}
        components = {"a": jaxlr.Component(**unit, **dict(own)), "b": jaxlr.Component(**unit)}
        return digest_of(jaxlr.Reliability(components, **settings))

    edits = [{}, {"order": "random"}, {"repairers": 2}, {"preemptive": True}]
    edits += [{"own": x} for x in ({"count": 2}, {"priority": 1}, {"needs": ["b"]}, {"propagates": {"b": 1}})]
    edits += [{"own": {"crew": "c"}, "crews": {"c": jaxlr.Crew(repairers=n)}} for n in (1, 2)]
    assert len({digest(**edit) for edit in edits}) == len(edits)


def test_written_sees_what_an_sbml_file_holds_outside_its_formulas(tmp_path):
    def digest(burst=1, **options):
        reactions, events = [reaction("arrive", "a", {"X": burst})], [event("clear", "X > 90", {"X": "0"}, **options)]
        (tmp_path / "cell.xml").write_text(sbml(Reactions=reactions, Events=events))
        (tmp_path / "cell.toml").write_text('model = { kind = "sbml", file = "cell.xml" }\nhorizon.time = 1')
        return written_problem(jaxlr.load_study(tmp_path / "cell.toml").problem).text

    others = [digest(burst=2), digest(was="true"), digest(persistent="false"), digest(saves="false")]
    assert digest() == digest() and len({digest(), *others}) == 5


def test_written_sees_what_a_measure_names():
    measures = [jaxlr.Count("a.lost"), jaxlr.Count("b.lost"), jaxlr.Final("a"), jaxlr.Final("b")]
    measures += [jaxlr.Mean("wait", at=f"{name}.started") for name in "ab"]
    measures += [jaxlr.Total("a", **{name: 0.5}) for name in ("discount_rate", "discount_factor")]
    assert len({digest_of(network(), {"m": measure}) for measure in measures}) == len(measures)


def test_defaults_and_later_changes_leave_no_mark():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Later(jaxlr.Station):
        __module__ = jaxlr.Station.__module__
        patience: float = 7

    def model(kind=jaxlr.Station, **settings):
        return jaxlr.Network({"a": kind(arrivals=law, service=law, routing=routing, **settings)})

    law, routing = jaxlr.Exponential(rate=1.0), {"a": 0.25}
    first, digest = model(), digest_of(model())
    assert digest == digest_of(model(servers=1.0, classes={})) == digest_of(model(Later))
    assert digest != digest_of(model(Later, patience=8))
    routing["a"] = 0.5
    assert digest == digest_of(first) != digest_of(model())


def test_a_copied_or_pickled_model_has_the_same_digest():
    model = network(servers=2, classes={"x": 0, "y": 1}.keys())
    copies = model.with_event_values(), pickle.loads(cloudpickle.dumps(model))
    assert {digest_of(copy) for copy in copies} == {digest_of(model)} != {digest_of(network())}


def test_written_sees_the_methods_of_a_law():
    def digest(cap):
        class Capped(jaxlr.Exponential):
            def quantile(self, u):
                return jax.numpy.minimum(super().quantile(u), cap)

        return written(lambda theta: Capped(rate=theta))

    assert digest(50) == digest(50) != digest(51)


def test_written_sees_what_a_function_names():
    class Costs:
        def __init__(self, table):
            self.table, self.own = table, self

    def digest(table=(1.0, 2.0), scale=1.0, law=jaxlr.Exponential, default=3):
        costs, inner = Costs(np.array(table)), jax.jit(functools.partial(lambda a, x: a * x, scale))
        laws = {"gap": law(rate=2.0)}
        return written(lambda x, n=default: (inner(x) * costs.table * n, laws))

    others = [digest(table=(2.0, 1.0)), digest(scale=1.00001), digest(default=4)]
    others.append(digest(law=lambda rate: jaxlr.Exponential(rate=rate + 1)))
    assert digest() == digest(table=(1.0, 2.0 + 1e-15)) and len({digest(), *others}) == 5
