"""The same digits on any workers and after any stop; float32; and code that lowers for a GPU."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr.core.parameters import split
from jaxlr.estimators.ctmc_ipa import ON_ARCS
from jaxlr.estimators.gsmp_ipa import ClockTimes
from jaxlr.estimators.validity import Assignment
from jaxlr.runner.experiment import Experiment, formula_of
from jaxlr.runner.options import Options
from jaxlr.runner.pilots.proposals import choose_proposal
from jaxlr.runner.resources import Stopwatch
from jaxlr.schemes.long_runs import LongRuns
from jaxlr.schemes.regenerative import Regenerative
from jaxlr.schemes.simulation import Simulation
from jaxlr.schemes.terminating import Terminating
from jaxlr.transforms.conversion import Conversion
from jaxlr.transforms.coupling import Coupling
from jaxlr.transforms.importance import Importance
from tests.support.exact import CONFIGS, assert_close
from tests.support.examples import lindley, loaded

GRAD = [sys.executable, "-m", "jaxlr", "grad", str(CONFIGS / "lindley.toml"), "--method", "lr", "--json"]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_digits():
    distributed = pytest.importorskip("distributed")
    problem, theta = loaded(CONFIGS / "lindley.toml")
    options = {"paths": 400_000, "method": "lr"}
    local = jaxlr.gradient(problem, theta, workers=1, **options)
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done, total):
            if victims and done > total / 4:
                os.kill(victims.pop(), signal.SIGKILL)

        remote = jaxlr.gradient(problem, theta, executor=cluster.scheduler_address, progress=kill_one, **options)
    assert not victims and remote.to_records() == local.to_records() and remote.events == local.events


def test_an_address_with_no_scheduler():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{unused.getsockname()[1]}", "tcp://127.0.0.1:port"):
            with pytest.raises(jaxlr.InputError, match="No Dask scheduler answers"):
                jaxlr.gradient(lindley(1), {"service": 0.5}, executor=address)


@pytest.mark.slow
def test_a_run_that_is_killed_goes_on_to_the_same_digits_on_several_devices(tmp_path):
    file, paths = tmp_path / "run.checkpoint", 3_000_000
    devices = os.environ | {"XLA_FLAGS": os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=3"}
    with subprocess.Popen(
        [*GRAD, "--paths", str(paths), "--checkpoint", str(file)], env=devices, stdout=subprocess.PIPE
    ) as job:
        while not file.exists() and job.poll() is None:
            time.sleep(0.005)
        job.kill()
        assert job.wait() == -signal.SIGKILL

    problem, theta = loaded(CONFIGS / "lindley.toml")
    kept, options = file.read_bytes(), {"paths": paths, "method": "lr"}
    for other, cause in ((theta | {"service": 0.7}, "parameters"), (theta, "study")):
        with pytest.raises(jaxlr.InputError, match=f"differs in its {cause}"):
            jaxlr.gradient(lindley(9) if cause == "study" else problem, other, checkpoint=file, **options)
    (damaged := tmp_path / "damaged").write_bytes(kept[:-9])
    with pytest.raises(jaxlr.InputError, match="damaged"):
        jaxlr.gradient(problem, theta, checkpoint=damaged, **options)
    assert file.read_bytes() == kept and damaged.read_bytes() == kept[:-9]

    resumed = subprocess.run(
        [*GRAD, "--paths", str(paths), "--checkpoint", str(file)], env=devices, capture_output=True, check=True
    )
    unbroken, ran = jaxlr.gradient(problem, theta, **options), []
    assert json.loads(resumed.stdout)["measures"] == unbroken.to_dict()["measures"]
    again = jaxlr.gradient(problem, theta, checkpoint=file, progress=lambda *at: ran.append(at), **options)
    assert not ran and again.to_records() == unbroken.to_records()


def test_a_run_to_a_precision_resumes(tmp_path):
    def interrupt(done, total):
        if done > 10_000:
            raise KeyboardInterrupt

    problem, theta, options = lindley(10), {"service": 0.5}, {"precision": 0.005, "method": "ipa"}
    with pytest.raises(KeyboardInterrupt):
        jaxlr.gradient(problem, theta, checkpoint=tmp_path / "file", progress=interrupt, **options)
    ran = []
    resumed = jaxlr.gradient(
        problem, theta, checkpoint=tmp_path / "file", progress=lambda n, _: ran.append(n), **options
    )
    assert min(ran) > 10_000 and resumed.to_records() == jaxlr.gradient(problem, theta, **options).to_records()


def test_float32():
    result = jaxlr.gradient(lindley(10), {"service": 0.5}, float32=True, paths=400_000)
    assert_close(result.value, result.value_stderr, 0.82347517, 0.001)
    assert_close(result.gradient["service"], result.stderr["service"], 2.46339888, 0.004)


LOWERED = {
    "recursion, IPA": ("lindley", {"assignment": Assignment(frozenset({"work"}))}),
    "second order": ("lindley", {"order": 2}),
    "matrix": ("weather", {}),
    "arcs": ("overflow", {"assignment": ON_ARCS}),
    "converted": ("overflow", {"convert": True}),
    "differences": ("overflow", {"fd": True}),
    "reliability, weighted": ("unreliability", {"importance": "balanced"}),
    "network, cycles": ("steady-queue", {}),
    "network, IPA": (
        "steady-queue",
        {"assignment": Assignment(frozenset({"desk.service"}), ClockTimes(False)), "runs": True},
    ),
}


@pytest.mark.parametrize("name", LOWERED)
def test_the_loop_lowers_for_cuda_with_no_callback(name, x64, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    config, how = LOWERED[name]
    problem, theta = loaded(CONFIGS / f"{config}.toml")
    if "runs" in how:
        problem = jaxlr.Problem(problem.model, problem.measure, jaxlr.Horizon(steady_state=True, time=100))
    leaves, layout = split(theta)
    scheme = LongRuns() if "runs" in how else Regenerative() if problem.horizon.steady_state else Terminating()
    simulation, active = Simulation(problem, layout, scheme), tuple(range(len(leaves)))
    if "convert" in how:
        simulation = simulation.under(Conversion())
    if "fd" in how:
        simulation = simulation.under(Coupling(simulation.analysis.program))
    if "importance" in how:
        proposal = choose_proposal(simulation, leaves, Options(importance=how["importance"]), Stopwatch()).proposal
        simulation = simulation.under(Importance(proposal, ()))
    formula = formula_of(jaxlr.FiniteDifferences() if "fd" in how else jaxlr.LikelihoodRatio(), simulation)
    experiment = Experiment(simulation, formula, how.get("assignment", Assignment()), active, how.get("order", 1))
    flat, tree = jax.tree.flatten(experiment.arguments(leaves, np.zeros(2, np.uint32)))
    paths = np.arange(experiment.kernel.lanes, dtype=np.uint32)
    tile = jax.jit(lambda flat, paths: tuple(experiment.flat_tile(tree.unflatten(flat), paths, paths < 5)))
    text = jax.export.export(tile, platforms=["cuda"])(flat, paths).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text) and len(paths) >= 4096


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
def test_in_float32_a_tie_by_rounding_is_no_kink_but_a_true_one_is():
    """Near 64, float32 has 2¹⁷ values to the unit. The mean of max(θ + U, 64.5) has the slope θ - 63.5."""

    def step(theta, state, draw):
        return jnp.maximum(theta[0] + draw("u", jaxlr.Uniform(0, 1)), 64.5) + jnp.abs(theta[1]), {}

    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Final(lambda theta, x: x), jaxlr.Horizon(steps=1))
    options = {"paths": 2_000_000, "method": "ipa", "float32": True}
    for row, truth in zip(jaxlr.gradient(problem, [64.0, 1.0], **options).to_records()[1:], (0.5, 1), strict=True):
        assert abs(row["value"] - truth) <= 4 * row["stderr"] < 0.002
    with pytest.raises(jaxlr.RefusedError, match="kink"):
        jaxlr.gradient(problem, [64.0, 0.0], **options)
