"""An array of draws of which only some are made, from a law whose argument is itself an array."""

import jax.numpy as jnp
import pytest

import jaxlr


@pytest.mark.parametrize("size", [40, 5], ids=["as many values as outcomes", "more values"])
def test_categorical(size):
    """Two are made, and each has the mean 0.2 + 2 θ."""

    def step(theta, state, draw):
        law = jaxlr.Categorical(jnp.zeros(40).at[:3].set(jnp.array([0.8 - theta, 0.2, theta])))
        return draw("x", law, shape=size, when=jnp.arange(size) < 2).sum() * 1.0, {}

    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Final(lambda theta, x: x), jaxlr.Horizon(steps=1))
    value, slope = jaxlr.gradient(problem, 0.3, paths=20_000).to_records()
    for row, truth in ((value, 1.6), (slope, 4)):
        assert abs(row["value"] - truth) < 4 * row["stderr"] < 0.2
