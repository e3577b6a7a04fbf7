"""Weights and scores with no finite variance, and proposals that mislead the long run."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlr
from jaxlr.results.confidence import lacks_variance
from jaxlr.results.moments import Moments
from tests.support.exact import assert_close
from tests.support.examples import by_lr, static

slow = pytest.mark.slow


def seems_wild(samples):
    return lacks_variance(Moments.of(samples[None], np.zeros((1, 1), int)).peaks[0], len(samples))


@given(st.lists(st.integers(1, 700), min_size=2, max_size=4))
def test_any_split_gives_the_peaks_of_the_whole(sizes):
    samples, groups = np.random.default_rng(sizes).normal(size=(2, sum(sizes))), np.zeros((1, 1), int)
    merged, *parts = (Moments.of(part, groups) for part in np.split(samples, np.cumsum(sizes)[:-1], axis=1))
    for part in parts:
        merged = merged.merge(part)
    np.testing.assert_array_equal(merged.peaks.max(axis=1), np.abs(samples).max(axis=1))
    assert merged.peaks.min() > 0


@pytest.mark.parametrize("size", [5000, 50_000])
def test_a_power_law_is_told_from_light_tails_and_rare_events(size):
    random = np.random.default_rng(0)

    def share(make):
        return np.mean([seems_wild(make(random.exponential(size=size))) for _ in range(20)])

    assert share(lambda x: 1e-9 * np.exp(x / 1.6)) >= 0.9
    assert share(lambda x: np.exp(x / 3)) == share(lambda x: 2 * x - 1) == share(lambda x: 1 + np.log(x) * (1 - x)) == 0
    for hits in (20, 200, 1000):
        is_hit = np.arange(size) < hits
        assert share(lambda x, is_hit=is_hit: np.where(is_hit, 1e4 * x, -1)) <= 0.05


def life(th, draw):
    x = draw("x", jaxlr.Exponential(rate=th["rate"]))
    return {"x": x, "short": x < 0.01}


LIFE = static(life)("x", "short")


def test_weights_warn_only_where_their_tail_counts():
    """The weights have a finite variance if and only if the proposal's rate is under twice the law's."""
    with pytest.warns(jaxlr.AccuracyWarning, match="weights seem to have no finite variance.* for x, d x/d rate can"):
        by_lr(LIFE, {"rate": 1.0}, importance={"rate": 2.3})
    assert not by_lr(LIFE, {"rate": 1.0}, importance={"rate": 1.3}).warnings


@slow
def test_a_sweep_does_not_reweight_to_an_infinite_variance():
    problem = static(lambda th, draw: jnp.tanh(draw("x", jaxlr.Exponential(rate=th["rate"]))))()
    assert jaxlr.sweep(problem, {"rate": 1.0}, "rate", [0.43, 0.9, 1.0, 1.1]).sampled_at == [0.43, 1, 1, 1]


@slow
def test_a_score_with_no_finite_variance():
    """The score of a normal law's mean is z / sd, and this sd comes as near to 0 as a uniform does."""

    def noisy(th, draw):
        return 1 + draw("z", jaxlr.Normal(th["mean"], draw("u", jaxlr.Uniform(0, 1)) ** 0.6))

    with pytest.warns(jaxlr.AccuracyWarning, match="score seems to have no finite variance"):
        by_lr(static(noisy)(), {"mean": 0.0}, plain=True)
    result = jaxlr.gradient(static(noisy)(), {"mean": 0.0}, method="ipa")
    assert result.gradient["mean"] == pytest.approx(1) and not result.warnings


def move(th, x, draw):
    way = draw("way", jaxlr.Categorical([th["down"], 1 - th["up"] - th["down"], th["up"]]))
    return jnp.maximum(x + way - 1, 0), {}


def long_run(step, quantity=None, **horizon):
    return jaxlr.Problem(jaxlr.Recursion(0, step), jaxlr.Average(quantity), jaxlr.Horizon(steady_state=True, **horizon))


QUEUE, SWAPPED = {"up": 0.3, "down": 0.5}, {"up": 0.5, "down": 0.3}


@slow
def test_swapped_rates_by_cycles_and_by_runs():
    cycles = long_run(move, regeneration=lambda th, x: x == 0)
    result = jaxlr.gradient(cycles, QUEUE, order=0, importance=SWAPPED)
    assert_close(result.value, result.value_stderr, 1.5, 0.03)
    with pytest.raises(jaxlr.SimulationError, match=r"(?s)Under the proposal, .* unstable.*regeneration state"):
        jaxlr.gradient(long_run(move, steps=1000), QUEUE, order=0, importance=SWAPPED)


@slow
def test_a_slow_state_that_only_the_proposal_visits():
    def step(th, x, draw):
        switches = draw("switch", jaxlr.Bernoulli(jnp.where(x == 2, 0.002, th["fail"])))
        return jnp.where((x == 2) != (switches == 1), 2, draw("noise", jaxlr.Bernoulli(0.5))), {}

    problem = long_run(step, lambda th, x: 1000.0 * (x == 2) + x, steps=20_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
        result = jaxlr.gradient(problem, {"fail": 1e-8}, order=0, paths=256, importance={"fail": 2e-4})
    assert_close(result.value, result.value_stderr, 0.505, 0.001)
