"""Algorithms A and B of Glynn (1987) have the exact variances of the formulas that the paper prints."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import customer

UP = 0.4


def printed(algorithm, capacity):
    """The derivative, and its variance per step, for a queue in discrete time whose reward is its length.

    A cycle's sums are linear in those of its rest after one step, so their first two moments solve linear systems.
    """
    states = np.arange(capacity + 1)
    mean = np.average(states, weights=(UP / (1 - UP)) ** states)
    one, reward, length, score, by_reward, by_length = range(6)
    system, known = np.eye(36 * len(states)).reshape(len(states), 36, len(states), 36), np.zeros((len(states), 36))
    for x in states:
        for move, chance in ((1, UP), (-1, 1 - UP)):
            y, s, step = np.clip(x + move, 0, capacity), move / chance, np.eye(6)
            step[[reward, length, score], one] = x - mean, 1, s
            step[by_reward, reward] = step[by_length, length] = s
            if algorithm == "A":
                step[by_reward] += (x - mean) * step[score]
                step[by_length] += step[score]
            system[x, :, y] -= chance * np.kron(step, step) * (y > 0)
            known[x] += chance * np.kron(step, step)[:, 0] * (y == 0)
    moments = np.linalg.solve(system.reshape(known.size, -1), known.ravel())[:36].reshape(6, 6)
    means, error = moments[one], np.zeros(6)
    slope = means[by_reward] / means[length]
    error[[by_reward, length, reward]] = 1, -slope, -means[by_length] / means[length]
    return slope, error @ moments @ error / means[length]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A", "B"])
def test_the_variance_is_that_of_the_printed_formula(name):
    def step(up, x, draw):
        return jnp.clip(x + 2 * draw("up", jaxlr.Bernoulli(up)) - 1, 0, 2), {}

    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda up, x: x == 0)
    problem, (slope, variance) = jaxlr.Problem(jaxlr.Recursion(0, step), jaxlr.Average(), horizon), printed(name, 2)
    result = jaxlr.gradient(problem, UP, method=getattr(jaxlr, f"Algorithm{name}")(), paths=1_000_000)
    assert_close(result.gradient, result.stderr, slope, 0.02)
    # It is estimated from 2,048 sums of cycles, and so has a standard error of 3%.
    assert result.stderr**2 * result.events == pytest.approx(variance, rel=0.13)


@pytest.mark.slow
def test_a_reward_that_uses_its_own_step_meets_that_score():
    def queue(th):
        return {name: th["service"] ** k / (1 - th["service"]) for k, name in enumerate(measures, 1)}

    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda th, wait: wait == 0)
    measures = {"sojourn": jaxlr.Average("sojourn"), "wait": jaxlr.Average()}
    problem, theta = jaxlr.Problem(jaxlr.Recursion(0.0, customer), measures, horizon), {"service": 0.5}
    result = jaxlr.gradient(problem, theta, method=jaxlr.AlgorithmB(), paths=1_000_000)
    assert_matches(result, queue, theta)
