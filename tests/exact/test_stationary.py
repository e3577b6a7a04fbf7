"""The whole stationary distribution, and its derivatives."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from tests.support.solving import queue


def test_a_random_chain_against_the_fundamental_matrix(x64):
    def matrix(logits):
        return jax.nn.softmax(logits, axis=1)

    logits = np.random.default_rng(0).normal(size=(4, 4))
    found = jaxlr.stationary_distribution(jaxlr.DTMC(0, matrix), logits)
    p, slopes = np.asarray(matrix(logits)), np.asarray(jax.jacfwd(matrix)(logits))
    pi = np.linalg.matrix_power(p, 200)[0]
    truth = np.einsum("x,xyij,yz->zij", pi, slopes, np.linalg.inv(np.eye(4) - p + pi))
    assert found.states.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(found.probabilities, pi, rtol=1e-10)
    np.testing.assert_allclose(found.gradient, truth, atol=1e-12)


@pytest.mark.slow
def test_tiny_probabilities_keep_their_digits():
    found = jaxlr.stationary_distribution(queue(99), {"arrival": 0.01, "service": 1.0}, wrt="arrival")
    n = np.arange(100)
    pi = 0.01**n / (0.01**n).sum()
    np.testing.assert_allclose(found.probabilities, pi, rtol=1e-9)
    np.testing.assert_allclose(found.gradient["arrival"], pi * (n - pi @ n) / 0.01, rtol=1e-9)
    assert np.isnan(found.gradient["service"]).all()
    assert "40 most probable of 100 states" in str(found)


@pytest.mark.slow
def test_a_periodic_chain_with_a_state_that_it_leaves_for_ever():
    chain = jaxlr.DTMC(3, lambda p: [[0, p, 1 - p, 0], [1, 0, 0, 0], [1, 0, 0, 0], [p, 0, 0, 1 - p]])
    found = jaxlr.stationary_distribution(chain, 0.2)
    np.testing.assert_allclose(
        [found.probabilities, found.gradient], [[0.5, 0.1, 0.4, 0], [0, 0.5, -0.5, 0]], atol=1e-14
    )
    with pytest.raises(jaxlr.RefusedError, match="no one long run"):
        jaxlr.stationary_distribution(jaxlr.DTMC(0, jnp.array([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]])), {})


LOSS = """
parameters = { load = 2, level = 0.5 }
horizon.time = 1
[model]
kind = "network"
[model.stations.line]
arrivals = "exponential(rate=load if level < 1 else 1)"
service = "erlang(k=3, mean=1)"
servers = 3
capacity = 3
"""


@pytest.mark.slow
def test_the_command_on_a_loss_system_whose_law_ignores_the_phases(study):
    done = CliRunner().invoke(app, ["stationary", str(study(LOSS)), "--json"])
    found, n = json.loads(done.stdout), np.arange(4)
    pi = np.array([1, 2, 2, 4 / 3]) * 3 / 19
    assert done.exit_code == 3 and "'level'" in found["gradient"]["level"]["refused"]
    assert found["states"] == {"line": [0, 1, 2, 3]}
    np.testing.assert_allclose([found["probabilities"], found["gradient"]["load"]], [pi, pi * (n - pi @ n) / 2])
