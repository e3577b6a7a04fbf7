"""The life of a system that works while k of its N components do, drawn in two ways."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import betaln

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


class KthLongest(jaxlr.Distribution):
    """The k-th longest of n lives."""

    life: jaxlr.Distribution
    k: jax.Array
    n: int = eqx.field(static=True)
    moves_support = ()

    def log_prob(self, x):
        alive = self.life.log_survival(x)
        others = (self.k - 1) * alive + (self.n - self.k) * jnp.log(-jnp.expm1(alive))
        return self.life.log_prob(x) + others - betaln(self.k, self.n - self.k + 1)

    def log_survival(self, x):
        return jnp.log(self.enough_alive(jnp.exp(self.life.log_survival(x))))

    def quantile(self, u):
        def halve(_, low_and_width):
            low, half = low_and_width[0], low_and_width[1] / 2
            return jnp.where(self.enough_alive(1 - low - half) > 1 - u, low + half, low), half

        low, width = jax.lax.fori_loop(0, 40, halve, (jnp.zeros_like(u), 1.0))
        return self.life.quantile(low + width / 2)

    def enough_alive(self, p):
        """The chance that k or more are alive, if each is with chance p. It is many times quicker than betainc."""
        total, power = 0.0, 1.0
        for alive in range(self.n + 1):
            total = total * (1 - p) + jnp.where(alive >= self.k, float(math.comb(self.n, alive)), 0) * power
            power = power * p
        return total


def draw_the_last_life(theta, state, draw):
    check_sizes(theta, draw)
    law = KthLongest(component(theta), jnp.asarray(theta["k"], float), int(theta["N"]))
    return state, {"life": draw("last", law)}


all_lives = jaxlr.Recursion((), sort_the_lives)
last_life = jaxlr.Recursion((), draw_the_last_life)
