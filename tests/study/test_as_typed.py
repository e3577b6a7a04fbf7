"""Study files as people save them, their limits, and a seeded fuzz test of every reader."""

import json
import random
import re

import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from jaxlr.inputs.loading import load_sample
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import parse
from tests.study.test_load import QUEUE
from tests.support.exact import CONFIGS


@pytest.mark.parametrize(("text", "value"), [("2^3^2", 512), ("-2^2", -4), ("3 * 2^2 + 1", 13), ("2^-1", 0.5)])
def test_caret_is_a_power(text, value):
    assert Evaluation(parse("x", text), {}).number() == value


@pytest.mark.parametrize(
    ("name", "encoding"), [("débit", "cp1252"), ("größe", "cp1250"), ("λ", "utf-8"), ("de\u0301bit", "utf-8")]
)
def test_names_with_accents_need_no_quotes(tmp_path, name, encoding):
    text = "# 5 € – ok\n" + QUEUE.replace("service", name).replace("time = 4", 'time\xa0= "4"\n[run]\npaths = "1e3"')
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    loaded = jaxlr.load_study(tmp_path / "s.toml")
    assert (loaded.theta, loaded.options) == ({"arrival": 1, name.replace("e\u0301", "é"): 1.25}, {"paths": 1000})


def test_an_ambiguous_code_page_is_not_guessed(tmp_path):
    (tmp_path / "s.toml").write_bytes(QUEUE.replace("service", "mèche").encode("cp1252"))
    with pytest.raises(jaxlr.InputError, match=r"code page.*line 4.*mèche.*mčche.*UTF-8"):
        jaxlr.load_study(tmp_path / "s.toml")


def test_mistakes_of_every_stage_come_at_once_and_cause_no_others(study):
    changes = {
        "parameters.arrival": ("1.0", '"fast"'),
        "model.events.serve.rat": ('rate = "service"', 'rat = "service"'),
        "model.events.arrive.when": ("< capacity", "< capasity"),
        "horizon": ("time = 4", "time = -4"),
        "measures.count": ('"serve"', '"served"'),
        "measures.total.total": ('total = "queue"', 'total = "queue +"'),
    }
    text = QUEUE
    for old, new in changes.values():
        text = text.replace(old, new)
    with pytest.raises(jaxlr.InputError) as caught:
        jaxlr.load_study(study(text))
    assert sorted(re.findall(r"^  ([\w.]+)", str(caught.value), re.MULTILINE)) == sorted(changes)


LIMITS = {
    "model.events: .*2,000": QUEUE + "".join(f"[model.events.e{k}]\nrate = 1\n" for k in range(2000)),
    "stations: .*1,000": 'model.kind = "network"\n'
    + "".join(f"model.stations.s{k}.service = 1\n" for k in range(1001)),
    "nested too deeply": "a" + ".a" * 100_000 + " = 1",
    "rate.*nested too deeply": QUEUE.replace('"service"', f'"{"(" * 300}1{")" * 300}"'),
    "10,000,000 bytes": "#" * 10_000_001,
}


@pytest.mark.parametrize("message", LIMITS)
def test_limits(study, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.load_study(study(LIMITS[message]))


def test_schema_command():
    schema = json.loads(CliRunner().invoke(app, ["schema"]).stdout)
    assert "sbml" in schema["properties"]["model"]["discriminator"]["mapping"]
    assert "rate" in schema["$defs"]["EventTable"]["properties"] and not schema["additionalProperties"]


PIECES = [
    *"( ) [ ] { } , . = == ^ ** - / % // \" ' # < > ; if else not and t x 0 1 -1 0.5 1e999 inf nan true é λ".split(),  # noqa: SIM905
    *("min(", "log(", "normal(mean=", "split(", "[]", "{}", '""', "9" * 400, "\n", "\0", "\\", "\t", " ", "[[a]]"),
]


def mutated(rng, text):
    words = re.findall(r'"[^"\n]*"|\w+|.' if rng.random() < 0.5 else r"\w+|.", text, re.DOTALL)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(words))
        like = [x for x in words if (x[:1] == '"', x.isalnum()) == (words[at][:1] == '"', words[at].isalnum())]
        words[at] = rng.choice([rng.choice(PIECES), rng.choice(like), rng.choice(like), ""])
    return "".join(words).encode(rng.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace")


def fuzz(read, inputs):
    """Any error but an InputError fails the test, as does a reader that takes or rejects everything."""
    outcomes = set()
    for given in inputs:
        try:
            read(given)
            outcomes.add("result")
        except jaxlr.InputError as error:
            assert 0 < len(str(error)) < 8000 and str(error).replace("\n", "").isprintable(), given
            outcomes.add("error")
    assert outcomes == {"result", "error"}


def test_fuzz_of_expressions():
    rng = random.Random(0)
    texts = (" ".join(rng.choices(PIECES, k=rng.randint(1, 6))) for _ in range(10_000))
    fuzz(lambda text: Evaluation(parse("key", text), {"x": 2.0, "t": 0.0, "é": [1.0, 2.0]}).value(), texts)


@pytest.mark.parametrize(
    "name", ["call-centre.toml", "repairable.toml", "inventory.toml", "overflow.toml", "dosing.xml", "fitted-queue.csv"]
)
def test_fuzz_of_files(tmp_path, name):
    rng, path = random.Random(0), tmp_path / name
    text = re.sub(r"#.*|  +(?=<)", "", (CONFIGS / name).read_text(encoding="utf-8"))

    def read(data):
        path.write_bytes(data)
        if name.endswith("csv"):
            return load_sample(path, "service")
        return jaxlr.load_study(path, time=5 if name.endswith("xml") else None)

    fuzz(read, (mutated(rng, text[:400] if name.endswith("csv") else text) for _ in range(250)))


def test_time_leaves_the_rest_of_a_python_problems_horizon(study):
    model = "jaxlr.Recursion(0, lambda th, x, draw: (x + 1, {}))"
    horizon = "jaxlr.Horizon(until=lambda th, x: x == 2)"
    study(f"import jaxlr\nproblem = jaxlr.Problem({model}, jaxlr.Final(), {horizon})", "model.py")
    horizon = jaxlr.load_study(
        study('model = { kind = "python", object = "model.py:problem" }'), time=5
    ).problem.horizon
    assert horizon.time == 5 and horizon.until({}, 2)
