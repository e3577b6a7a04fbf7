import csv
import io
import json
import os
import subprocess
import sys
import types

import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from jaxlr.cli.terminal import show
from tests.support.exact import CONFIGS, assert_close

LINDLEY = CONFIGS / "lindley.toml"
SHORT = ["--set", "customers=10", "--set", "service=0.5"]


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_json():
    done = invoke("grad", LINDLEY, *SHORT, "--paths", 50_001, "--seed", 7, "--method", "lr", "--plain", "--json")
    printed = json.loads(done.stdout)
    assert (done.exit_code, done.stderr) == (0, "")
    assert printed.pop("seconds").keys() == {"compile", "run"}
    sojourn = printed.pop("measures")["sojourn"]
    assert printed == {
        "format": 1,
        "paths": 50_001,
        "events": 500_010,
        "seed": 7,
        "confidence": 0.95,
        "warnings": [],
    }
    derivative = sojourn["gradient"]["service"]
    assert_close(derivative["value"], derivative["stderr"], 2.46339888, 0.05)
    half = 1.96 * derivative["stderr"]
    assert derivative["interval"] == pytest.approx([derivative["value"] - half, derivative["value"] + half], rel=1e-5)
    assert derivative["method"] == "lr"


def test_table_is_the_one_python_prints_and_flags_replace_the_precision():
    done = invoke("grad", CONFIGS / "overflow.toml", "--paths", 20_000, "--wrt", "service")
    study = jaxlr.load_study(CONFIGS / "overflow.toml")
    result = jaxlr.gradient(study.problem, study.theta, paths=20_000, wrt="service")
    assert done.stdout.splitlines()[:-1] == str(result).splitlines()[:-1]
    assert "d/d service" in done.stdout and "d/d arrival" not in done.stdout


def test_partial_refusal(study):
    text = LINDLEY.read_text().replace("exponential(rate=1)", "uniform(low=0, high=wide)")
    path = study(text.replace("[parameters]", "[parameters]\nwide = 2"))
    done = invoke("grad", path, *SHORT, "--json", "--method", "lr")
    gradient = json.loads(done.stdout)["measures"]["sojourn"]["gradient"]
    assert done.exit_code == 3 and "value" in gradient["service"] and list(gradient["wide"]) == ["refused"]
    for part in ("'wide'", "model.let.gap", "uniform", "--method ipa"):
        assert part in gradient["wide"]["refused"] and part in done.stderr
    assert invoke("grad", path, *SHORT, "--order", 0).exit_code == 0


@pytest.mark.parametrize(
    ("old", "new", "flags", "status", "message"),
    [
        ("", "", ["--set", "servise=1"], 2, "Did you mean 'service'"),
        ("", "", ["--set", "service"], 2, "write it as rate=1.5"),
        ("", "", ["--set", "service[0]=1"], 2, "no such entry"),
        ("", "", ["--paths", "0"], 2, "paths must be"),
        (
            "",
            "",
            ["--set", "service=-1"],
            3,
            'model.let.work = "exponential(mean=service)": mean must be positive',
        ),
        ("exponential(rate=1)", "categorical(p=[0.5, 0.4])", [], 3, "p must sum to 1, but p = [0.5, 0.4]"),
        ("max(0, sojourn - gap)", "1 if log(wait - 1) > 0 else 0", [], 3, "model.then.wait"),
        (
            "max(0, sojourn - gap)",
            "wait + (work > service)",
            [],
            3,
            'comparison in model.then.wait = "wait + (work',
        ),
    ],
)
def test_errors(study, old, new, flags, status, message):
    done = invoke("grad", study(LINDLEY.read_text().replace(old, new)), *SHORT, *flags)
    assert done.exit_code == status
    assert message in done.stderr and len(done.stderr.splitlines()) <= 3


def test_missing_file_and_broken_python_model(study):
    assert "cannot be read" in invoke("grad", "nowhere.toml").stderr
    study("print('noise')\n1 / 0", "model.py")
    done = invoke("grad", study('model = { kind = "python", object = "model.py:x" }'), "--json")
    assert (done.exit_code, done.stdout) == (2, "")
    assert "model.py, line 2: ZeroDivisionError" in done.stderr


def test_simulate(study):
    path = study((CONFIGS / "overflow.toml").read_text().replace("arrive =", '"=cmd, x" ='))
    rows = list(csv.DictReader(io.StringIO(invoke("simulate", path, "--paths", 20).stdout)))
    assert {row["event"] for row in rows} == {"", "serve", "'=cmd, x"}
    assert {row["queue"] for row in {row["path"]: row for row in rows}.values()} == {"0", "5"}
    paths = json.loads(invoke("simulate", path, "--paths", 20, "--json").stdout)["paths"]
    assert [t for path in paths for t in path["t"]] == [float(row["t"]) for row in rows]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal():
    reader, terminal = os.openpty()
    command = [sys.executable, "-m", "jaxlr", "grad", LINDLEY, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as job:
        os.close(terminal)
        shown = b""
        while b"100,000 of 100,000 paths" not in shown:
            shown += os.read(reader, 4096)
        assert json.loads(job.communicate()[0])["paths"] == 100_000
    os.close(reader)


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxlr", "--help"], capture_output=True, check=True
    )
    assert b"grad" in done.stdout and b"jaxlib" not in done.stderr


@pytest.mark.slow
def test_a_repeated_command_finds_its_compiled_code(tmp_path):
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    # With no least time, what is kept does not depend on the speed of the machine.
    settings |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run():
        command = [sys.executable, "-m", "jaxlr", "grad", LINDLEY, *SHORT, "--json"]
        done = subprocess.run(command, env=settings, capture_output=True, check=True)
        kept = {path.name: path.stat().st_mtime_ns for path in (tmp_path / "jaxlr").glob("*-cache")}
        return json.loads(done.stdout)["measures"], kept

    first = run()
    assert first[1] and run() == first


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
def test_a_reader_that_has_gone_does_not_lose_the_plot(tmp_path, monkeypatch):
    def write(_):
        raise BrokenPipeError

    result = jaxlr.load_result(CONFIGS.parent / "tests/stored/released/optimize.json")
    with monkeypatch.context() as patch, pytest.raises(BrokenPipeError):
        patch.setattr(sys, "stdout", types.SimpleNamespace(write=write))
        show(result, False, tmp_path / "plot.svg")
    assert "<svg" in (tmp_path / "plot.svg").read_text()
