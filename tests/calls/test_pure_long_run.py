"""`expectation` in the long run and with derived measures. An M/M/1 queue's mean sojourn is s / (1 - s)."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlr
from tests.support.exact import assert_close
from tests.support.examples import customer, immigration_death

slow = pytest.mark.slow
KEYS = jax.random.split(jax.random.key(0), 64)
BY_CYCLES = jaxlr.Horizon(steady_state=True, regeneration=lambda theta, x: x == 0)
MEASURES = {
    "sojourn": jaxlr.Average("sojourn"),
    "cost": jaxlr.Derived(lambda theta, means: means["sojourn"] + 1 / theta["service"]),
}


def queue(horizon, measures=MEASURES):
    return jaxlr.Problem(jaxlr.Recursion(0.0, customer), measures, horizon)


def assert_over_keys(function, theta, truths, caps):
    found = jax.tree.leaves(jax.jit(jax.vmap(function, (None, 0)))(theta, KEYS))
    for x, truth, cap in zip(map(np.asarray, found), truths, caps, strict=True):
        assert_close(x.mean(), x.std(ddof=1) / np.sqrt(len(x)), truth, cap)


@pytest.mark.parametrize(
    ("horizon", "paths", "method"),
    [
        (BY_CYCLES, 8000, "lr"),
        pytest.param(BY_CYCLES, 8000, jaxlr.AlgorithmA(), marks=slow),
        pytest.param(BY_CYCLES, 2000, "ipa", marks=slow),
        pytest.param(jaxlr.Horizon(steady_state=True, steps=500, warmup=50), 8, "ipa", marks=slow),
        pytest.param(jaxlr.Horizon(steady_state=True, steps=100, warmup=50), 1000, "lr", marks=slow),
        pytest.param(
            jaxlr.Horizon(steady_state=True, steps=1000, warmup=50), 50, jaxlr.LikelihoodRatio(window=50), marks=slow
        ),
    ],
)
def test_a_derived_measure_of_the_long_run(horizon, paths, method):
    f = jaxlr.expectation(queue(horizon), paths, method)
    cost = jax.value_and_grad(lambda theta, key: f(theta, key)["cost"])
    assert_over_keys(cost, {"service": 0.4}, [0.4 / 0.6 + 2.5, 1 / 0.6**2 - 6.25], [0.004, 0.06])


@slow
@pytest.mark.parametrize("horizon", [BY_CYCLES, jaxlr.Horizon(steady_state=True, time=40, warmup=15)])
def test_continuous_time_and_second_derivatives(horizon):
    f = jaxlr.expectation(immigration_death(jaxlr.Average(), horizon), 4000)

    def both(b, key):
        first = jax.grad(lambda b: f({"a": 1.0, "b": b}, key))
        return first(b), jax.grad(first)(b)

    assert_over_keys(both, 1.25, [-(1.25**-2), 2 * 1.25**-3], [0.01, 0.1])


@slow
def test_differences_by_cycles(x64):
    f = jaxlr.expectation(immigration_death(jaxlr.Average(), BY_CYCLES), 4000, "fd")
    assert_over_keys(jax.grad(f), {"a": 1.0, "b": 1.25}, [0.8, -0.64], [0.02, 0.02])
    with pytest.raises(jaxlr.RefusedError, match="first derivatives only"):
        jax.hessian(f)({"a": 1.0, "b": 1.25}, 0)


@slow
def test_a_plain_optax_loop_finds_the_optimum():
    f, optimizer = jaxlr.expectation(queue(BY_CYCLES), 1024), optax.adam(0.01)

    def step(carry, key):
        theta, state = carry
        update, state = optimizer.update(jax.grad(lambda theta: f(theta, key)["cost"])(theta), state)
        return (optax.apply_updates(theta, update), state), theta["service"]

    def run(key, start={"service": 0.3}):  # noqa: B006
        return jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, 200))[1][100:].mean()

    assert np.abs(jax.vmap(run)(KEYS[:4]) - 0.5).max() < 0.015


def test_what_needs_a_pilot_or_has_no_derivative_is_refused():
    with pytest.raises(jaxlr.InputError, match="cannot choose a warm-up"):
        jaxlr.expectation(queue(jaxlr.Horizon(steady_state=True, steps=100)), 8)
    stepped = MEASURES | {"cost": jaxlr.Derived(lambda theta, means: means["sojourn"] + jnp.floor(theta["service"]))}
    f = jaxlr.expectation(queue(jaxlr.Horizon(steps=1), stepped), 8)
    with pytest.raises(jaxlr.RefusedError, match=r"'service' reaches .*floor"):
        jax.eval_shape(jax.jacrev(f), {"service": 0.5}, 0)


@slow
def test_cycles_that_start_in_different_states_give_nan():
    model = jaxlr.Recursion(jaxlr.Bernoulli(0.5), lambda theta, x, draw: (x, {"y": x * theta}))
    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda theta, x: x >= 0)
    assert np.isnan(jaxlr.expectation(jaxlr.Problem(model, jaxlr.Average("y"), horizon), 1000)(1.0, 0))
