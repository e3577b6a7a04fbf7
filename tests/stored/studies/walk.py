import jax.numpy as jnp

import jaxlr

WALL = 80.0


def step(theta, x, draw):
    x += draw("move", jaxlr.Normal(theta["drift"], 1.0))
    return jnp.where(x > WALL, x - 7, x), {}


model = jaxlr.Recursion(0.0, step)
