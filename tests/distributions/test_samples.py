"""The engine's shortcuts give what a law's own methods do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr.core.streams import open_stream
from jaxlr.distributions.samples import Sample


class Squared(jaxlr.Weibull):
    """The square of a Weibull value."""

    def log_prob(self, x):
        return jaxlr.Weibull(self.shape / 2, self.scale**2).log_prob(x)

    def sample(self, noise):
        return super().sample(noise) ** 2


@pytest.mark.parametrize("family", [jaxlr.Weibull, jaxlr.LogNormal, Squared])
def test_value_and_score(family, x64):
    arguments = np.random.default_rng(0).uniform(0.2, 6, (2, 500))
    stream = open_stream(jnp.uint64(1), 0, "x", (500,))

    @jax.jit
    def both_ways(arguments):
        law = family(*arguments)
        sample, value = Sample.of(law, stream), law.sample(law.noise(stream))
        return (
            (sample.value, jax.grad(lambda x: sample.scored(family(*x)).sum())(arguments)),
            (value, jax.grad(lambda x: family(*x).log_prob(value).sum())(arguments)),
        )

    (value, score), (own_value, own_score) = both_ways(arguments)
    np.testing.assert_allclose(value, own_value, rtol=1e-14)
    np.testing.assert_allclose(score, own_score, rtol=1e-10, atol=1e-12)


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
def test_a_forced_draw_is_scored_at_its_value():
    def step(theta, state, draw):
        return draw.forced(lambda _: 3.0)("x", jaxlr.Weibull(2, theta)), {}

    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Final(), jaxlr.Horizon(steps=1))
    result = jaxlr.gradient(problem, 1.5, paths=100, method="lr", plain=True, unchecked=True)
    assert result.gradient == pytest.approx(3 * 2 / 1.5 * ((3 / 1.5) ** 2 - 1))
