"""Many parameters take other routes through the engine, to the same answers."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr

MEANS = np.linspace(0.5, 2, 20)


@pytest.mark.parametrize("theta", [MEANS, list(MEANS)], ids=["one array", "many leaves"])
def test_each_entry_gets_its_own_derivative(theta):
    """With x[k] exponential, the mean of Σ k θ[k] x[k] is Σ k θ[k]²."""

    def step(theta, state, draw):
        means = jnp.stack([theta[k] for k in range(20)])
        return (jnp.arange(20) * means * draw("x", jaxlr.Exponential(mean=means))).sum(), {}

    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Final(lambda theta, x: x), jaxlr.Horizon(steps=1))
    _, *rows = jaxlr.gradient(problem, theta, paths=400_000, method="lr").to_records()
    for row, truth in zip(rows, 2 * np.arange(20) * MEANS, strict=True):
        assert abs(row["value"] - truth) < 4 * row["stderr"] < 3
