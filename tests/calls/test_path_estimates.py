import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_close
from tests.support.examples import customer, immigration_death, lindley, static

KEY = jax.random.key(0)


def assert_mean(rows, truth, cap):
    rows = np.asarray(rows, float)
    assert_close(rows.mean(axis=0), rows.std(axis=0) / np.sqrt(len(rows)), truth, cap)


def test_a_plain_row_is_the_value_times_the_score_plus_the_pathwise_derivative(x64):
    problem = static(lambda th, draw: th["c"].sum() * draw("x", jaxlr.Exponential(mean=th["m"])))()

    def rows(m):
        return jaxlr.path_estimates(problem, {"m": m, "c": np.array([1.0, 2.0])}, KEY, paths=1500, plain=True)

    means = np.array([0.5, 2.0])
    values, gradients = jax.jit(jax.vmap(rows))(means)
    x, m = values / 3, means[:, None]
    assert values.shape == (2, 1500) and len(np.unique(x)) == 3000
    np.testing.assert_allclose(gradients["m"], values * (x - m) / m**2, atol=1e-10)
    np.testing.assert_allclose(gradients["c"], np.stack([x, x], axis=-1))
    assert_mean(x.T, means, 0.06)


def test_refusals():
    problem, theta = static(lambda th, draw: th["c"] * draw("x", jaxlr.Uniform(0, th["high"])))(), {"c": 2.0, "high": 1}
    with pytest.raises(jaxlr.RefusedError, match="'high' moves the support"):
        jaxlr.path_estimates(problem, theta, KEY)
    values, gradients = jaxlr.path_estimates(problem, theta, KEY, paths=5, wrt="c")
    assert np.isnan(gradients["high"]).all() and gradients["c"] == pytest.approx(values / 2)
    with pytest.raises(jaxlr.InputError, match="cannot be differentiated"):
        jax.grad(lambda c: jaxlr.path_estimates(problem, theta | {"c": c}, KEY, 5, wrt="c")[0].var())(2.0)
    for method, message in (("exact", "runs no paths"), ("fd", "float64")):
        with pytest.raises(jaxlr.InputError, match=message):
            jaxlr.path_estimates(problem, theta, KEY, method=method)


class Textbook(jaxlr.Estimator):
    def finish(self, sums, path):
        return path.pathwise + path.value * path.score


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "variance"),
    [(Textbook(), 82), (jaxlr.LikelihoodRatio(baseline=False), 51), ("lr", 23), ("ipa", 3.6), ("fd", 3.6)],
)
def test_mean_and_variance_of_each_estimator(x64, method, variance):
    _, gradients = jaxlr.path_estimates(lindley(10), {"service": 0.5}, KEY, 400_000, method)
    assert_mean(gradients["service"], 2.46339888, 0.015)
    assert gradients["service"].var() == pytest.approx(variance, rel=0.1)


@pytest.mark.slow
def test_a_row_is_a_cycle_and_a_ratio_has_the_variance_of_the_delta_method(x64):
    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda th, wait: wait == 0)
    measures = {"sojourn": jaxlr.Average("sojourn"), "cost": jaxlr.Derived(lambda th, m: m["sojourn"] / th["service"])}
    problem, theta = jaxlr.Problem(jaxlr.Recursion(0.0, customer), measures, horizon), {"service": 0.3}
    values, gradients = jaxlr.path_estimates(problem, theta, KEY, 400_000, jaxlr.AlgorithmB())
    assert_mean(values["sojourn"], 0.3 / 0.7, 0.002)
    assert_mean(gradients["sojourn"]["service"], 1 / 0.7**2, 0.03)
    assert_mean(gradients["cost"]["service"], 1 / 0.7**2, 0.1)
    result = jaxlr.gradient(problem, theta, method=jaxlr.AlgorithmB(), paths=400_000)
    assert values["sojourn"].std() / 400_000**0.5 == pytest.approx(result.value_stderr["sojourn"], rel=0.1)


@pytest.mark.slow
def test_a_fault_makes_every_row_nan():
    problem = immigration_death(jaxlr.Final(), jaxlr.Horizon(time=1))
    rows = jax.vmap(lambda b: jaxlr.path_estimates(problem, {"a": 2.0, "b": b}, KEY, 50))(jnp.array([-1.0, 0.0, 1.0]))
    for x in jax.tree.leaves(rows):
        assert np.isnan(x[:2]).all() and np.isfinite(x[2]).all()


def test_an_array_measure_keeps_one_row_to_a_path(x64):
    walk = jaxlr.Recursion(0.0, lambda p, x, draw: (x + draw("step", jaxlr.Bernoulli(p)), {}))
    problem = jaxlr.Problem(walk, jaxlr.Final(time=[1, 3]), jaxlr.Horizon(steps=4))
    values, gradients = jaxlr.path_estimates(problem, 0.3, 0, paths=20_000)
    assert values.shape == gradients.shape == (20_000, 2)
    for column, steps in enumerate([1, 3]):
        rows = gradients[:, column]
        assert_close(rows.mean(), rows.std() / 20_000**0.5, steps, 0.05)
