"""Features together: each pair gives the right numbers, or says that it is not offered or not used."""

import json

import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_close, ctmc
from tests.support.sbml_text import rule, sbml, species
from tests.support.two_states import Case, derivative

NAMED = [
    "grad cycles inputs",
    "grad sbml cluster set wrt derived lr",
    "optimize importance lr",
    "curves lr cluster checkpoint",
]
BY_EXACT = ["grad exact inputs derived set", "grad exact cycles list wrt", "sweep sbml cycles exact"]
OTHERS = """
grad cycles inputs derived precision checkpoint
grad runs inputs derived checkpoint
grad clocks order2 derived inputs
grad clocks runs precision
grad clocks learnt
grad cycles importance
grad cycles learnt derived cluster checkpoint
grad runs order2
grad cycles convert checkpoint
grad importance order2
grad importance convert
grad float32 convert
grad cycles fd
grad fd inputs derived precision checkpoint cluster
grad fd runs
grad float32 inputs derived checkpoint cluster precision
grad convert inputs derived cluster checkpoint
grad python importance inputs cluster
grad python cluster learnt list checkpoint
grad network order2 list cluster checkpoint precision
grad network float32
grad reliability balanced inputs derived cluster
grad split runs cluster
grad split float32 list
grad sbml cycles cluster
grad sbml importance set
grad sbml order2
sweep list derived
sweep sbml importance
sweep split
sweep run.convert
curves inputs derived wrt set
curves split
curves list importance
curves fd cluster checkpoint
curves exact derived
sweep cluster checkpoint
compare cluster checkpoint
optimize cycles importance
optimize run.fd
compare order2 wrt
compare cycles list wrt
optimize learnt
optimize cycles inputs
optimize runs
optimize sbml derived set checkpoint
optimize list python
optimize split
optimize reliability balanced
""".strip().splitlines()


def untimed(x):
    if isinstance(x, dict):
        return {key: untimed(part) for key, part in x.items() if key not in ("seconds", "efficiency")}
    return list(map(untimed, x)) if isinstance(x, list) else x


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture(scope="module")
def scheduler():
    """One worker, in a process of its own, so that the model must travel."""
    cluster = pytest.importorskip("distributed").LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster:
        yield cluster.scheduler_address


@pytest.fixture
def case(words, tmp_path, request):
    return Case(words, tmp_path, request.getfixturevalue("scheduler") if "cluster" in words else None)


@pytest.mark.parametrize("words", [*NAMED, *BY_EXACT, *map(slow, OTHERS)])
def test_offered(case):
    first = case.check(case.run())
    if "checkpoint" in case.words:
        assert (case.folder / "kept").exists()
        before = (case.folder / "kept").read_bytes()
        assert untimed(json.loads(case.run().stdout)) == untimed(first)
        assert case.command == "optimize" or before.count(b'"stretches"') >= (
            3 if case.command in ("sweep", "compare") else 1
        )


@pytest.mark.slow
def test_compare_gives_each_method_only_its_own_options(tmp_path):
    case = Case("compare inputs importance fd_step wrt", tmp_path)
    methods = json.loads(case.run().stdout)["methods"]
    assert methods["fd"]["fd_step"] == 0.1 and len(methods["fd"]["warnings"]) == 2
    assert methods["lr"]["warnings"] == ["The intervals of compare leave out the error of the data in inputs."]


@pytest.mark.slow
def test_second_order_with_a_gsmp():
    """An Erlang repair is two exponential stages, so the truth is that of a chain."""
    events = {
        "fail": jaxlr.Event(rate=lambda th, n: th["a"], when=lambda th, n: n == 0, then=lambda th, n, _: n + 1),
        "mend": jaxlr.Event(
            clock=lambda th, n: jaxlr.Gamma(shape=2.0, scale=th["b"]),
            when=lambda th, n: n == 1,
            then=lambda th, n, _: n - 1,
        ),
    }

    def truth(theta):
        rates = np.roll(np.diag([theta["a"], 1 / theta["b"], 1 / theta["b"]]), 1, axis=1)
        return ctmc(rates, np.eye(3)[0], np.array([0.0, 1, 1]), rates, time=2)["total"]

    problem, theta = jaxlr.Problem(jaxlr.Events(0, events), jaxlr.Total(), jaxlr.Horizon(time=2)), {"a": 1.0, "b": 0.5}
    result = jaxlr.gradient(problem, theta, order=2, method="lr", paths=300_000)
    for one, other in (("a", "a"), ("a", "b"), ("b", "b")):
        exact = derivative(truth, theta, one, other)
        assert_close(result.hessian[one][other], result.hessian_stderr[one][other], exact, 0.02, one + other)


def test_a_sweep_in_float32_samples_each_value_afresh():
    draw_one = jaxlr.Recursion(0.0, lambda th, x, draw: (draw("x", jaxlr.Exponential(mean=th["m"])), {}))
    problem = jaxlr.Problem(draw_one, jaxlr.Final(), jaxlr.Horizon(steps=1))
    swept = jaxlr.sweep(problem, {"m": 1.0}, "m", [1, 1.1], float32=True, method="ipa", paths=10_000)
    assert swept.sampled_at == swept.values
    for mean, result in zip(swept.values, swept.results, strict=True):
        assert_close(result.value, result.value_stderr, mean, 0.02)


def test_an_objective_takes_the_mean_of_an_sbml_rule_and_not_the_rule_of_the_means(study):
    study(sbml(Species=[species("X"), species("square")], Rules=[rule("square", "X * X")]), "model.xml")
    text = """model = { kind = "sbml", file = "model.xml" }
        horizon.time = 1
        optimize = { minimize = "square + a", over = { a = [1, 5] } }"""
    objective = jaxlr.load_study(study(text)).optimize["minimize"]
    assert objective({"a": 4.0, "b": 0.5}, {"X": 3.0, "square": 12.0}) == 16


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        *((f"grad float32 {x}", 2, "are not offered together: ") for x in ["cycles", "importance", "fd", "exact"]),
        *((f"grad order2 {x}", 2, f"order 2 and method {x} are not offered") for x in ("fd", "exact")),
        ("grad runs learnt", 3, "Give the horizon a regeneration state"),
        ("grad clocks exact", 3, "remembers its age"),
        ("grad split exact", 3, "--method auto works"),
        ("grad balanced", 3, 'for a reliability model with exponential laws. Use importance = "auto"'),
        ("curves cycles", 2, "give it a finite one"),
        ("curves runs", 2, "needs a finite horizon"),
        slow("grad split order2", 3, "Take first derivatives only"),
        slow("grad split importance", 3, "the proposal rules out values"),
    ],
)
def test_not_offered(case, status, message):
    done = case.run()
    assert done.exit_code == status and message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "warnings"),
    [
        ("grad exact checkpoint cluster", ["checkpoint is not used", "the scheduler or executor is not used"]),
        ("grad exact sbml inputs", ["Input 'gap': No expression uses it"]),
        ("grad exact inputs wrt", ["The data's error in 'on' is unknown"]),
        ("grad exact inputs importance precision", []),
        (
            "grad order0 level run.draws fd_step max_paths",
            [f"{name} is not used" for name in ("level", "draws", "fd_step", "max_paths")],
        ),
        slow("grad fd importance convert", ["are biased", "importance is not used", "convert is not used"]),
        ("sweep exact inputs", ["leave out the error of the data"]),
        slow("optimize level lr", ["level is not used"]),
        slow("curves run.convert", ["do not use these keys of [run]: convert"]),
    ],
)
def test_what_has_no_effect_is_named(case, warnings):
    done = case.run()
    found = json.loads(done.stdout)["warnings"]
    assert done.exit_code == 0 and len(found) == len(warnings), found
    assert all(part in warning for part, warning in zip(warnings, found, strict=True)), found
