"""Runs on unlike workers, on shared files, and on dependencies that behave otherwise than was assumed."""

import io
import os
import signal
import subprocess
import sys
import threading
import time
import zipfile
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import pytest

import jaxlr
from jaxlr.inputs.loading import load_sample
from jaxlr.runner import workers
from jaxlr.schemes import terminating
from jaxlr.tracing.cpu import compiler_options as compiling
from jaxlr.tracing.cpu import settings as tuning
from tests.cli.test_commands import invoke
from tests.inputs.test_reader import workbook
from tests.support.exact import CONFIGS, assert_close
from tests.support.examples import immigration_death, lindley, loaded


class Elsewhere(Executor):
    """It gets packed experiments, as another process would."""

    def __init__(self, before=lambda: None, after=lambda result: result):
        self._before, self._after, self._threads = before, after, ThreadPoolExecutor(4)

    def submit(self, function, *arguments):
        self._before()
        return self._threads.submit(lambda: self._after(function(*arguments)))


def test_no_path_is_lost_where_the_client_has_wider_tiles_than_its_workers(monkeypatch):
    own = terminating.lanes_for
    monkeypatch.setattr(terminating, "lanes_for", lambda *_, **__: 1 << 15)
    executor = Elsewhere(lambda: monkeypatch.setattr(terminating, "lanes_for", own))
    result = jaxlr.gradient(lindley(2), {"service": 0.5}, method="lr", executor=executor)
    assert result.events == 2 * result.paths == 200_000
    assert_close(result.value, result.value_stderr, 0.5 + 1 / 12, 0.002)


def test_a_chunk_that_comes_back_short_is_an_error():
    executor = Elsewhere(after=lambda x: (x[0], x[1]._replace(samples=x[1].samples[:, 1:]), x[2]))
    with pytest.raises(jaxlr.SimulationError, match=r"A worker ran .* paths of a chunk of"):
        jaxlr.gradient(lindley(1), {"service": 0.5}, order=0, executor=executor)


def test_the_threads_of_a_worker_share_one_experiment():
    workers._unpacked.cache_clear()
    jaxlr.gradient(lindley(1), {"service": 0.5}, order=0, executor=Elsewhere(), workers=4)
    assert workers._unpacked.cache_info().misses == 1


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (type("KilledWorker", (Exception,), {})(), "workers .* died"),
        (BrokenProcessPool(), "workers .* died"),
        (RuntimeError("Error during deserialization of the task graph."), "scheduler .* needs the same jaxlr"),
        (ModuleNotFoundError(name="my_model"), "cannot import my_model"),
    ],
)
def test_a_cluster_that_fails_gets_a_message(error, message):
    class Failing(Executor):
        def submit(self, *_):
            (future := Future()).set_exception(error)
            return future

    with pytest.raises(jaxlr.JaxlrError, match=message):
        jaxlr.gradient(QUEUE, {"service": 0.5}, order=0, executor=Failing())


QUEUE = lindley(3)


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling.FOR_THE_LOOP, "xla_cpu_no_such_option", True)
    assert set(compiling.FOR_THE_LOOP) - set(compiling.compiler_options(compiling.FOR_THE_LOOP)) == {
        "xla_cpu_no_such_option"
    }
    assert jaxlr.gradient(lindley(1), {"service": 0.5}, order=0).value == pytest.approx(0.5, abs=0.01)


def test_two_runs_cannot_share_a_checkpoint(tmp_path):
    errors = []

    def second_run():
        try:
            jaxlr.gradient(QUEUE, {"service": 0.6}, order=0, checkpoint=tmp_path / "run")
        except jaxlr.InputError as error:
            errors.append(str(error))

    def meanwhile(*_):
        if not errors:
            (thread := threading.Thread(target=second_run)).start()
            thread.join()

    first = jaxlr.gradient(QUEUE, {"service": 0.5}, order=0, checkpoint=tmp_path / "run", progress=meanwhile)
    assert "another run is using it" in errors[0] and os.listdir(tmp_path) == ["run"]
    assert jaxlr.gradient(QUEUE, {"service": 0.5}, order=0, checkpoint=tmp_path / "run").value == first.value


def test_the_compilation_cache_keeps_what_was_used_last(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    monkeypatch.setattr(tuning, "_MOST_CACHED_BYTES", 25)
    (folder := tmp_path / "jaxlr").mkdir()
    for name, used in {"a-cache": 3, "b-cache": 1, "c-cache": 2, "notes.txt": 0}.items():
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (used, 0))
    tuning.keep_compiled_code()
    assert sorted(os.listdir(folder)) == ["a-cache", "c-cache", "notes.txt"]


@pytest.mark.slow
def test_ctrl_c_stops_one_very_long_path(study):
    text = (CONFIGS / "gene-expression.toml").read_text().replace("[horizon]", "[horizon]\nmax_steps = 2000000000")
    # A shell's background job hands down an ignored SIGINT.
    script = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); from jaxlr.cli.main import main; main()"
    command = [sys.executable, "-c", script, "grad", study(text), "--order", "0", "--paths", "2", "--time", "1e7"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            time.sleep(15)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1] == "interrupted\n" and process.returncode == 130
        finally:
            process.kill()


def test_the_limit_on_parameters_counts_the_numbers_in_lists(study):
    text = (CONFIGS / "lindley.toml").read_text().replace("[parameters]", f"[parameters]\nmany = {[1.0] * 10_000}")
    with pytest.raises(jaxlr.InputError, match=r"parameters.*10,001 numbers"):
        loaded(study(text))


def test_simulate_reads_its_paths_as_grad_does():
    done = invoke("simulate", CONFIGS / "lindley.toml", "--paths", "1e1")
    assert done.stdout.splitlines()[-1].startswith("9,")
    assert invoke("simulate", CONFIGS / "lindley.toml", "--paths", "1.5").exit_code == 2


def test_a_sweep_differentiates_in_wrt_too():
    problem = immigration_death(jaxlr.Final(), jaxlr.Horizon(time=1e-3))
    swept = jaxlr.sweep(problem, {"a": 2000.0, "b": 0.7}, "b", [0.7, 0.8], wrt="a", method="lr", paths=20_000)
    for result in swept.results:
        assert_close(result.gradient["a"], result.stderr["a"], 1e-3, 2e-5)
    assert "d/d a" in str(swept) and "d/d b" in str(swept)


def test_a_formula_whose_saved_result_is_empty_is_an_empty_cell(tmp_path):
    saved = io.BytesIO()
    book = io.BytesIO(workbook(a=[["x"], [1], [2], [3], ['=IF(1,"",4)']]))
    with zipfile.ZipFile(book) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="A5">', b'<c r="A5" t="str">'))
    (tmp_path / "data.xlsx").write_bytes(saved.getvalue())
    assert load_sample(tmp_path / "data.xlsx", "x").values.tolist() == [1, 2, 3]
