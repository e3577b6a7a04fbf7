import json
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_close
from tests.support.examples import by_lr, customer, lindley, static

TEN, HUNDRED = lindley(10), lindley(100)


def variance(result):
    return result.stderr["service"] ** 2 * result.paths


@pytest.mark.parametrize(
    ("service", "value", "derivative"),
    [(0.2, 0.24219039, 1.45522577), (0.5, 0.82347517, 2.46339888), (0.9, 2.08008698, 3.74430316)],
)
@pytest.mark.parametrize("plain", [False, True])
def test_lecuyer_4_1(service, value, derivative, plain):
    result = by_lr(TEN, {"service": service}, paths=400_000, plain=plain)
    assert_close(result.value, result.value_stderr, value, 0.003)
    assert_close(result.gradient["service"], result.stderr["service"], derivative, 0.025)
    assert (result.paths, result.events) == (400_000, 4_000_000)


@pytest.mark.parametrize(
    ("problem", "service", "plain", "causal_centred"),
    [(TEN, 0.5, 82, 23), (HUNDRED, 0.5, 506, 31), (HUNDRED, 0.8, 3540, 730)],
)
def test_variances(problem, service, plain, causal_centred):
    theta = {"service": service}
    assert variance(by_lr(problem, theta, paths=400_000, plain=True)) == pytest.approx(plain, rel=0.1)
    assert variance(by_lr(problem, theta)) <= causal_centred


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
def test_intervals_cover():
    """Of 400 intervals at 95%, under 364 or over 394 cover with probability below 0.001."""
    results = [by_lr(TEN, {"service": 0.5}, paths=5000, seed=seed) for seed in range(400)]
    assert 364 <= sum(low < 2.46339888 < high for low, high in (r.interval["service"] for r in results)) <= 394
    assert 364 <= sum(low < 0.82347517 < high for low, high in (r.value_interval for r in results)) <= 394


def test_digits_do_not_depend_on_the_workers():
    one, three = (by_lr(TEN, {"service": 0.5}, paths=123_457, workers=n) for n in (1, 3))
    assert one.to_records() == three.to_records()
    assert one.to_records() != by_lr(TEN, {"service": 0.5}, paths=123_457, seed=1).to_records()


def test_theta_seed_and_paths_do_not_recompile():
    calls = []
    problem = jaxlr.Problem(
        jaxlr.Recursion(0.0, lambda *args: calls.append(1) or customer(*args)), TEN.measure, TEN.horizon
    )
    by_lr(problem, {"service": 0.5}, paths=5000)
    traces, compiles = len(calls), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiles.append(name))
    by_lr(problem, {"service": 1}, paths=70_001, seed=2**40)
    by_lr(problem, {"service": np.float64(0.7)}, precision=0.05)
    assert len(calls) == traces
    assert not [name for name in compiles if "backend_compile" in name]


def test_long_paths_that_do_end_are_run_whole():
    count = jaxlr.Recursion(0, lambda th, n, draw: (n + 1, {"x": draw("x", jaxlr.Bernoulli(th["p"]))}))
    problem = jaxlr.Problem(count, jaxlr.Total("x"), jaxlr.Horizon(until=lambda th, n: n == 40_000))
    result = by_lr(problem, {"p": 0.25}, paths=1000, order=0)
    assert result.events == 40_000_000
    assert_close(result.value, result.value_stderr, 10_000, 3)


def test_precision():
    result = by_lr(TEN, {"service": 0.5}, precision=0.005)
    low, high = result.interval["service"]
    assert 0.003 < (high - low) / 2 / result.gradient["service"] <= 0.005
    assert_close(result.gradient["service"], result.stderr["service"], 2.46339888, 0.01)


def test_precision_that_is_not_reached_warns():
    with pytest.warns(jaxlr.AccuracyWarning, match="not reached in max_paths = 9,000"):
        assert by_lr(TEN, {"service": 0.5}, precision=1e-4, max_paths=9000).paths == 9000


RARE = static(lambda th, draw: draw("x", jaxlr.Exponential(rate=th["rate"])) > 1)()


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        (30.0, {}, "one value on every path"),
        (30.0, {"precision": 0.1, "max_paths": 50_000}, "not reached"),
        (1.0, {"paths": 20}, "only 20 paths"),
    ],
)
def test_doubtful_intervals_warn(rate, options, message):
    with pytest.warns(jaxlr.AccuracyWarning) as caught:
        result = by_lr(RARE, {"rate": rate}, **options)
    assert [str(warning.message) for warning in caught] == result.warnings
    assert any(message in warning for warning in result.warnings)


def test_a_heavy_tail_warns():
    with pytest.warns(jaxlr.AccuracyWarning, match="A few paths hold much of the variance of x"):
        by_lr(static(lambda th, draw: draw("x", jaxlr.Pareto(th["shape"], 1)))(), {"shape": 1.05})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlr.AccuracyWarning")
def test_a_skewed_second_derivative_seldom_misses_in_silence():
    # E[X] = θ, so the second derivative is 0.
    problem = static(lambda th, draw: draw("x", jaxlr.Exponential(mean=th["mean"])))()
    results = [by_lr(problem, {"mean": 1.0}, paths=2000, order=2, seed=seed) for seed in range(400)]
    rows = [result.to_records()[-1] for result in results]
    missed = np.array([not row["low"] <= 0 <= row["high"] for row in rows])
    warned = np.array([any("d² x" in warning for warning in result.warnings) for result in results])
    by_student = np.mean([abs(row["value"]) > 1.96 * row["stderr"] for row in rows])
    assert by_student > 0.07 >= (missed & ~warned).mean()
    assert not by_lr(problem, {"mean": 1.0}, paths=1_000_000, order=2).warnings


@pytest.mark.slow
def test_theta_as_a_network():
    network = eqx.nn.MLP(2, "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    problem = static(lambda net, draw: draw("x", jaxlr.Normal(net(jnp.array([1.0, -2.0])), 1)))()
    result = by_lr(problem, network)
    truth = eqx.filter_grad(lambda net: net(jnp.array([1.0, -2.0])))(network)
    for triple in zip(*map(jax.tree.leaves, (result.gradient, result.stderr, truth)), strict=True):
        assert_close(*triple, 0.02)
    assert "d/d layers[0].weight[3][1]" in str(result)


def test_forms_of_a_result():
    def rewards(theta, draw):
        x = draw("x", jaxlr.Exponential(mean=theta["z"] + theta["mu"] @ jnp.array([1.0, 2.0])))
        return {"mean": x, "tiny\x1b": 1e-9 * x}

    theta = {"z": 1, "mu": np.array([0.5, 0.25]), "unused": 3.0}
    result = by_lr(static(rewards)("mean", "tiny\x1b"), theta, wrt=["z", "mu[1]", "unused"])
    assert_close(result.gradient["mean"]["mu"][1], result.stderr["mean"]["mu"][1], 2, 0.03)
    assert np.isnan(result.gradient["mean"]["mu"][0])
    assert result.interval["mean"]["unused"] == (0, 0)
    records = json.loads(json.dumps(result.to_records(), allow_nan=False))
    assert [record["parameter"] for record in records] == [None, "z", "mu[1]", "unused"] * 2
    assert records[1]["value"] == result.to_dict()["measures"]["mean"]["gradient"]["z"]["value"]
    lines = str(result).splitlines()
    assert float(lines[2].split()[2]) == pytest.approx(records[1]["value"], abs=records[1]["stderr"] / 10)
    assert lines[5].startswith("tiny\\x1b") and "e-09" in lines[5]


def test_importing_and_running_change_no_global_setting():
    script = (
        "import os, sys, jaxlr; assert 'jax' not in sys.modules; flags = os.environ.get('XLA_FLAGS');"
        "from tests.support.examples import lindley; jaxlr.gradient(lindley(2), {'service': 1.0}); import jax;"
        "assert not jax.config.jax_enable_x64 and os.environ.get('XLA_FLAGS') == flags"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
