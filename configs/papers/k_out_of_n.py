"""The life of a system that works while k of its N components do."""

import jax.numpy as jnp

import jaxlr


def component(theta):
    """Weibull with shape θ, or exponential with mean θ, which is Weibull with shape 1."""
    weibull = theta["weibull"] == 1
    return jaxlr.Weibull(jnp.where(weibull, theta["theta"], 1), jnp.where(weibull, 1, theta["theta"]))


def check_sizes(theta, draw):
    n, k = theta["N"], theta["k"]
    draw.require((k >= 1) & (k <= n) & (n % 1 == 0) & (k % 1 == 0), "N and k must be whole, with k from 1 to N.")


def sort_the_lives(theta, state, draw):
    check_sizes(theta, draw)
    lives = jnp.sort(draw("lives", component(theta), shape=int(theta["N"])))
    return state, {"life": lives[jnp.asarray(theta["N"] - theta["k"], int)]}


all_lives = jaxlr.Recursion((), sort_the_lives)
