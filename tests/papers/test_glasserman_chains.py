"""Glasserman's IPA with no rule from the user: finding K, checking condition CM, and sums in discrete time."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from jaxlr.exact.condition_cm import failures
from jaxlr.exact.duals import Arcs
from tests.papers.test_glasserman import RING, as_events, jackson
from tests.support.exact import assert_close, assert_matches, assert_reproduces, ctmc, dtmc
from tests.support.examples import loaded, refusal


def test_failures_of_random_graphs_against_the_definition():
    random = np.random.default_rng(0)
    for size, loops in itertools.product(range(1, 30), (False, True)):
        source, target = random.integers(size, size=(2, 3 * size))
        weight = random.integers(3, size=(1, 3 * size)).astype(float)
        counted = (weight[0] > 0) & (loops | (source != target))
        after, expected = [set(target[counted & (source == x)]) for x in range(size)], {}
        for x in range(size):
            for y, z in itertools.combinations(sorted(after[x]), 2):
                if after[y].isdisjoint(after[z]):
                    expected.setdefault((y, z), x)
        found = failures(Arcs(size, source, target, weight), loops)
        assert {(y, z): x for x, y, z in found} == expected


@pytest.mark.slow
def test_where_cm_fails_in_a_network():
    """A customer who leaves a is at b or at c. The two can meet again only if a has another customer to send."""
    theta = {"mu": 2.0, "p": 0.4}
    found = jaxlr.check_cm(jackson({"c": 1}, {"a": 1}), theta)
    assert not found and (found.x["a"] == 1).all() and (found.y["a"] + found.z["a"] == 0).all()
    assert "a = 1, b = " in str(found)
    assert jaxlr.check_cm(jackson({"a": 1}, {"a": 1}), theta)


@pytest.mark.slow
def test_events_on_a_complete_graph(study):
    path = study(
        RING.replace("(at + 1) % 4", "[1, 0, 0, 0][at]")
        .replace("(at + 2) % 4", "[2, 2, 1, 1][at]")
        .replace("(at + 3) % 4", "[3, 3, 3, 2][at]")
    )
    assert json.loads(CliRunner().invoke(app, ["check-cm", str(path), "--json"]).stdout)["failures"] == 0

    def truth(th):
        rates = 1 - np.eye(4)
        rates[0, 1] = th["theta"]
        return {"x": ctmc(rates, np.eye(4)[0], np.arange(4.0), rates, steps=3)["total"]}

    problem, theta = loaded(path)
    assert_matches(jaxlr.gradient(problem, theta, method="ipa", paths=400_000), truth, theta, cap=0.002)


@pytest.mark.slow
def test_random_generators_get_the_right_answer_just_if_cm_holds():
    def generator(th):
        return th["rates"] * jnp.exp(th["theta"] * th["slopes"])

    problem = jaxlr.Problem(jaxlr.CTMC(0, generator), jaxlr.Total(), jaxlr.Horizon(steps=4))
    random, verdicts = np.random.default_rng(0), []
    for _ in range(20):
        # Rates of 1 and 2 make many common successors equally good.
        rates = random.choice([0, 1.0, 2.0], (5, 5), p=[0.3, 0.4, 0.3]) * (1 - np.eye(5))
        rates[np.arange(5), np.arange(1, 6) % 5] = 1
        theta, after = {"theta": 0.0, "rates": rates, "slopes": random.normal(size=(5, 5))}, rates > 0
        verdicts.append(holds := (after @ after.T | ~(after.T @ after)).all())
        if not holds:
            assert "condition CM" in refusal(problem, theta, method="ctmc-ipa", wrt="theta")
            continue

        def truth(th, theta=theta):
            rates = theta["rates"] * np.exp(th["theta"] * theta["slopes"])
            jumps = rates / rates.sum(axis=1, keepdims=True)
            return dtmc(lambda _: jumps, np.eye(5)[0], np.arange(5) / rates.sum(axis=1), 4)["total"]

        assert_matches(jaxlr.gradient(problem, theta, method="ctmc-ipa", wrt="theta"), truth, {"theta": 0.0})
    assert 5 <= sum(verdicts) <= 15


@pytest.mark.slow
@pytest.mark.parametrize("is_discrete", [False, True])
def test_an_arc_that_is_too_rare_to_be_sampled(is_discrete):
    """The paths that take it are missing, and they hold most of the derivative."""
    in_time = jaxlr.Problem(as_events(), jaxlr.Total(), jaxlr.Horizon(time=4))
    problem, theta = (walk(jaxlr.Total(), steps=6), {"p": 1e-9}) if is_discrete else (in_time, {"theta": 1e-9})
    assert "too rare" in refusal(problem, theta, method="ctmc-ipa")


def walk_matrix(p):
    return (1 - p) * np.eye(5, k=-1) + p * np.eye(5, k=1) + (1 - p) * np.diag(np.eye(5)[0]) + p * np.diag(np.eye(5)[4])


def walk(measure, **horizon):
    def step(th, x, draw):
        up = draw("up", jaxlr.Bernoulli(th["p"]))
        return jnp.clip(x + 2 * up - 1, 0, 4), {"cost": th["p"] ** 2 * x, "up": up}

    return jaxlr.Problem(jaxlr.Recursion(0, step), measure, jaxlr.Horizon(**horizon))


def test_sums_in_discrete_time():
    def truth(th):
        masses = [np.linalg.matrix_power(walk_matrix(th["p"]), n)[0] @ np.arange(5) for n in range(12)]
        return {"mean": np.mean(masses), "cost": th["p"] ** 2 * 0.9 ** np.arange(12) @ masses}

    problem = walk({"mean": jaxlr.Average(), "cost": jaxlr.Total("cost", discount_factor=0.9)}, steps=12)
    assert_matches(jaxlr.gradient(problem, {"p": 0.45}, method="ctmc-ipa", paths=100_000), truth, {"p": 0.45}, 0.005)


@pytest.mark.slow
def test_the_variance_in_discrete_time_against_all_paths():
    """From x the losing step's clock passes to the same step from z, or at either end to the step that stays put."""
    p, mean, square = 0.45, 0, 0
    for ups in itertools.product((0, 1), repeat=8):
        x, clocks, estimate = 0, np.zeros(2), 0
        for up in ups:
            clocks = clocks - [-1, 1]
            shift = clocks[up] / [1 - p, p][up]
            left, y, z = (
                clocks[1 - up] - [p, 1 - p][up] * shift,
                np.clip(x + 1 - 2 * up, 0, 4),
                np.clip(x - 1 + 2 * up, 0, 4),
            )
            [common] = {max(y - 1, 0), min(y + 1, 4)} & {max(z - 1, 0), min(z + 1, 4)}
            estimate, x, clocks = estimate + x * shift, z, left * np.eye(2)[int(common == min(z + 1, 4))]
        chance = p ** sum(ups) * (1 - p) ** (8 - sum(ups))
        mean, square = mean + chance * estimate, square + chance * estimate**2
    problem = jaxlr.Problem(jaxlr.DTMC(0, lambda th: walk_matrix(th["p"])), jaxlr.Total(), jaxlr.Horizon(steps=8))
    assert mean == pytest.approx(jaxlr.gradient(problem, {"p": p}, method="exact").gradient["p"])
    assert_reproduces(jaxlr.gradient(problem, {"p": p}, method="ctmc-ipa"), mean, square - mean**2, "p")


@pytest.mark.slow
def test_probabilities_that_vary_in_time_and_a_random_start():
    def matrix(p, t):
        return walk_matrix(p / (1 + t % 3))

    def truth(th):
        start = [1 - th["p"], th["p"], 0, 0, 0]
        return dtmc(lambda t: matrix(th["p"], t), start, np.arange(5.0), 6)["total"]

    chain = jaxlr.DTMC(lambda th, draw: draw("first", jaxlr.Bernoulli(th["p"])), lambda th, t: matrix(th["p"], t))
    problem = jaxlr.Problem(chain, jaxlr.Total(), jaxlr.Horizon(time=6))
    assert_matches(jaxlr.gradient(problem, {"p": 0.7}, method="ctmc-ipa"), truth, {"p": 0.7}, 0.01)


@pytest.mark.slow
def test_discrete_time_in_the_pure_layer():
    def truth(p):
        return sum(np.linalg.matrix_power(walk_matrix(p), n)[0] @ np.arange(5) for n in range(6))

    _, found = jaxlr.path_estimates(
        walk(jaxlr.Total(), steps=6), {"p": 0.45}, jax.random.key(0), paths=40_000, method="ctmc-ipa"
    )
    assert_close(found["p"].mean(), found["p"].std() / 200, (truth(0.4501) - truth(0.4499)) / 2e-4, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (walk({"up": jaxlr.Total("up"), "last": jaxlr.Final()}, steps=3), "of the state alone"),
        (walk(jaxlr.Total(), until=lambda th, x: x == 2), "not up to until"),
        (walk(jaxlr.Average(), steady_state=True, regeneration=lambda th, x: x == 0), "nor in the long run"),
        (
            jaxlr.Problem(
                jaxlr.DTMC(0, lambda th: [[0, th["p"], 1 - th["p"]], [0, 1, 0], [0, 0, 1]]),
                jaxlr.Total(),
                jaxlr.Horizon(steps=3),
            ),
            "condition CM",
        ),
    ],
)
def test_what_is_refused_in_discrete_time(problem, message):
    with pytest.raises(jaxlr.RefusedError, match=message) as caught:
        jaxlr.gradient(problem, {"p": 0.45}, method="ctmc-ipa", paths=4096)
    gradient = caught.value.result.gradient
    assert np.isnan([x["p"] for x in (gradient.values() if "up" in gradient else [gradient])]).all()
