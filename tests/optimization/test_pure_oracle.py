"""The oracle in a loop of the user's own. The cost s / (1 - s) + 1 / s of an M/M/1 queue is least at s = 0.5."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlr
from tests.support.exact import assert_close
from tests.support.examples import customer, static

BY_CYCLES = jaxlr.Horizon(steady_state=True, regeneration=lambda theta, wait: wait == 0)
COST = jaxlr.Derived(lambda theta, means: means["sojourn"] + 1 / theta["service"])
QUEUE = jaxlr.Problem(jaxlr.Recursion(0.0, customer), {"sojourn": jaxlr.Average("sojourn"), "cost": COST}, BY_CYCLES)


def root(init, update, runs=32):
    """The mean over some runs of the average of their late iterates, and its standard error."""
    gains = jaxlr.robbins_monro(0.1, offset=10, power=0.7)

    def step(carry, key):
        theta, state, count = carry
        (_, gradient), state = update(theta, state, key)
        change, count = gains.update(gradient, count)
        theta = {"service": optax.apply_updates(theta, change)["service"].clip(0.1, 0.9)}
        return (theta, state, count), theta["service"]

    def run(key):
        keys, theta = jax.random.split(key, 4001), {"service": jnp.float32(0.9)}
        return jax.lax.scan(step, (theta, init(theta, keys[0]), gains.init(theta)), keys[1:])[1][1000:].mean()

    found = np.asarray(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), runs)))
    return found.mean(), found.std(ddof=1) / np.sqrt(runs)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "least"), [(jaxlr.AlgorithmA(), 0.65), ("lr", 0.65), ("ipa", 0.55)])
def test_four_cycles_move_the_root_of_a_ratio_but_not_of_the_oracle(method, least):
    f = jaxlr.expectation(QUEUE, 4, method)
    naive = jax.value_and_grad(lambda theta, key: f(theta, key)["cost"])
    moved, _ = root(lambda *_: None, lambda theta, state, key: (naive(theta, key), state))
    found = root(*jaxlr.gradient_oracle(QUEUE, "cost", 4, method))
    print(f"{method}: {moved:.3f} from the ratio, and {found[0]:.3f} from the oracle")
    assert moved > least
    assert_close(*found, 0.5, 0.003)


@pytest.mark.slow
def test_the_square_of_a_mean_from_one_path_at_a_time():
    """One path's square has mean 2 m², and not m²."""
    problem = static(lambda theta, draw: draw("x", jaxlr.Exponential(mean=theta["m"])))()
    [name] = problem.reported
    oracle = jaxlr.gradient_oracle(problem, lambda theta, means: means[name] ** 2 + theta["c"].prod(), 1, "ipa")
    theta = {"m": 2.0, "c": np.array([3.0, 5.0])}

    def step(state, key):
        found, state = oracle.update(theta, state, key)
        return state, found

    state, (values, gradients) = jax.lax.scan(step, oracle.init(theta, 0), jnp.arange(1, 20_001))
    for rows, truth in ((values, 19), (gradients["m"], 4)):
        assert_close(rows.mean(), rows.std() / np.sqrt(len(rows)), truth, 0.08)
    assert np.allclose(gradients["c"], [5, 3])

    (value, gradient), after = oracle.update(theta | {"m": -1.0}, state, 0)
    assert np.isnan(value) and np.isnan(gradient["c"]).all()
    assert jax.tree.all(jax.tree.map(np.array_equal, after, state))


def test_refusals():
    with pytest.raises(jaxlr.InputError, match="Did you mean 'cost'"):
        jaxlr.gradient_oracle(QUEUE, "costs", 4)
    oracle = jaxlr.gradient_oracle(QUEUE, lambda theta, means: means["cost"] + jnp.floor(theta["service"]), 4)
    with pytest.raises(jaxlr.RefusedError, match=r"'service' reaches .*floor"):
        oracle.init({"service": 0.5}, 0)
