import numpy as np
import pytest

import jaxlr
from tests.support import exact
from tests.support.exact import CONFIGS, assert_close, assert_matches
from tests.support.examples import run_study

QUEUE = """
[parameters]
arrival = 1.0
service = 1.25
[constants]
capacity = 3
[model]
kind = "events"
state = { queue = 0 }
[model.events.arrive]
when = "queue < capacity"
rate = "arrival"
then = { queue = "queue + 1" }
[model.events.serve]
when = "queue > 0"
rate = "service"
then = { queue = "queue - 1" }
[horizon]
time = 4
[measures]
average = { average = "queue" }
count = { count = "serve" }
final = { final = "queue" }
total = { total = "queue" }
"""


def test_events(study):
    def truth(th):
        up, down = th["arrival"] * np.eye(5, k=1), th["service"] * np.eye(5, k=-1)
        return exact.ctmc(up + down, np.eye(5)[0], np.arange(5.0), down, time=4)

    result, theta = run_study(study(QUEUE), {"capacity": 4, "service": 0.9})
    assert theta == {"arrival": 1.0, "service": 0.9}
    assert_matches(result, truth, theta)


def test_gene_expression():
    result, _ = run_study(CONFIGS / "gene-expression.toml", paths=40_000)
    assert_close(result.value["protein"], result.value_stderr["protein"], 79.941004, 0.2)
    expected = {"kr": (39.970502, 0.7), "kp": (7.994100, 0.8), "gr": (-318.072808, 5), "gp": (-79.921339, 8)}
    for name, (derivative, cap) in expected.items():
        assert_close(result.gradient["protein"][name], result.stderr["protein"][name], derivative, cap)


def test_recursion_that_skips_its_first_customers(study):
    text = (CONFIGS / "lindley.toml").read_text().replace("rate=1", "rate=1.5").replace("mean=service", "rate=service")
    text += 'later = { total = "sojourn / 200 if t >= 50 else 0" }'
    result, _ = run_study(study(text), {"service": 3, "customers": 250})
    assert_close(result.value["later"], result.value_stderr["later"], 0.66666485, 0.001)
    assert_close(result.gradient["later"]["service"], result.stderr["later"]["service"], -0.44442965, 0.004)


def test_order_of_a_step(study):
    """Totals see the state before the update, `then` is simultaneous, and 0 does not make a whole number."""
    text = """
    parameters = { lambda = 0.5, "λ" = 0.3 }
    horizon = { steps = 3 }
    [model]
    kind = "recursion"
    state = { a = 0, b = "bernoulli(p=λ)", pair = [1, "b"] }
    let = { unused = "1 / a", half = "lambda * (t + 1)" }
    then = { a = "b + half", b = "a", pair = "[pair[1], pair[0]]" }
    [measures]
    total = { total = "a + (unused if t == 9 else 0)" }
    final = { final = "a + t + pair[0]" }
    """
    result, theta = run_study(study(text))
    assert_matches(
        result,
        lambda th: {"total": th["λ"] + 3 * th["lambda"], "final": 2 * th["λ"] + 4 * th["lambda"] + 3},
        theta,
    )


def test_lists_and_draws_inside_expressions(study):
    text = """
    parameters = { mean = [1, 4], p = 0.25 }
    horizon = { steps = 1 }
    measures = { x = { total = "x" } }
    [model]
    kind = "recursion"
    [model.let]
    which = "categorical(p=[p, 1 - p])"
    x = "exponential(mean=mean[which]) + (poisson(mean=2 * which - 1) if which else 0)"
    """
    result, _ = run_study(study(text), {"mean[1]": 2}, paths=400_000)
    gradient = result.to_dict()["measures"]["x"]["gradient"]
    for name, derivative in {"mean[0]": 0.25, "mean[1]": 0.75, "p": -2}.items():
        assert_close(gradient[name]["value"], gradient[name]["stderr"], derivative, 0.02)


def test_python_model():
    result, theta = run_study(CONFIGS / "weather.toml")
    assert_matches(result, lambda th: {"wet_days": 30 * th["clouding"] / (th["clouding"] + th["clearing"])}, theta)


def test_python_problem_with_constants_and_lists(study):
    study(
        "import jaxlr\nfrom neighbour import step\n"
        "problem = jaxlr.Problem(jaxlr.Recursion((), step), jaxlr.Total('x'), jaxlr.Horizon(steps=2))",
        "model.py",
    )
    study(
        "import jaxlr\ndef step(th, s, d): return s, {'x': d('x', jaxlr.Poisson(th['m'] * th['k'])).sum()}",
        "neighbour.py",
    )
    text = 'parameters.m = [1, 2]\nconstants.k = 3\nmodel = { kind = "python", object = "model.py:problem" }'
    result, _ = run_study(study(text))
    assert_close(result.gradient["x"]["m"], result.stderr["x"]["m"], 6, 0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            'rate = "arrival"',
            'rate = "arival"',
            r'events.arrive.rate = "arival": unknown name.*Did you mean .arrival',
        ),
        (
            'when = "queue > 0"',
            'wen = "queue > 0"',
            "model.events.serve.wen: unknown key 'wen'. Did you mean 'when'",
        ),
        ("[horizon]", "[horizons]", "Did you mean 'horizon'"),
        ("time = 4", "tme = 4", "horizon.tme: .*Did you mean 'time'"),
        ("time = 4", "time = -4", "horizon: time must be a positive"),
        ("time = 4", 'time = "queue"', "horizon.time"),
        ("time = 4", "", "at least one of time, steps and until"),
        ("time = 4", 'until = "t > 4"', "horizon.until.*between jumps"),
        ('kind = "events"', 'kind = "event"', "model.kind: .*Did you mean 'events'"),
        ('kind = "events"', "", "model.kind: this is required"),
        ('{ queue = "queue + 1" }', '{ queu = "queue + 1" }', "then.queu: .*Did you mean 'queue'"),
        ('{ queue = "queue + 1" }', '"queue + 1"', "arrive.then.*must be a table"),
        ('count = "serve"', 'count = "served"', "measures.count: .*Did you mean 'serve'"),
        ('{ total = "queue" }', '{ total = "queue * t" }', "measures.total.total.*between jumps"),
        ('{ total = "queue" }', '{ total = "queue", final = "queue" }', "exactly one of"),
        ('{ total = "queue" }', '{ totl = "queue" }', "Did you mean 'total'"),
        ('when = "queue > 0"', 'when = "t > 0"', "serve.when.*between jumps"),
        ('rate = "service"', 'rate = "exponential(rate=1)"', "a distribution cannot stand here"),
        ("capacity = 3", "queue = 3\ncapacity = 3", "taken by constants.queue"),
        ("capacity = 3", "t = 3\ncapacity = 3", "reserved"),
        ("arrival = 1.0", 'arrival = "fast"', "parameters.arrival = 'fast': must be a number"),
        ("arrival = 1.0", "arrival = true", "must be a number"),
        ("arrival = 1.0", "arrival = 1,0", "(?s)not valid TOML.*line 3: arrival = 1,0"),
        ("[parameters]", "format = 2\n[parameters]", "reads studies of format 1"),
        ("[parameters]", "run.paths = 0\n[parameters]", "run.paths = 0: must be greater"),
    ],
)
def test_mistakes(study, old, new, message):
    assert old in QUEUE
    with pytest.raises(jaxlr.InputError, match=message) as caught:
        jaxlr.load_study(study(QUEUE.replace(old, new)))
    assert "study.toml" in str(caught.value)


def test_mistakes_come_together(study):
    with pytest.raises(jaxlr.InputError, match=r"(?s)arival.*\n.*servise"):
        jaxlr.load_study(study(QUEUE.replace('"arrival"', '"arival"').replace('"service"', '"servise"')))


def test_a_faulty_entry_is_not_also_called_missing(study):
    text = 'horizon.time = 1\nmeasures.x.final = "a"\n[model]\nkind = "reliability"\ncomponents.a.life = { mean = 1 }'
    with pytest.raises(jaxlr.InputError, match=r"life = .*in quotes\.$"):
        jaxlr.load_study(study(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends(tmp_path, encoding):
    text = QUEUE.replace("service = 1.25", '"débit" = "1.25"').replace('"service"', '"débit"')
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert jaxlr.load_study(tmp_path / "s.toml").theta == {"arrival": 1.0, "débit": 1.25}
