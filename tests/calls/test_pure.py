import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlr
from tests.support.exact import assert_close
from tests.support.examples import immigration_death, lindley, static

KEY = jax.random.key(0)


def over_keys(function, theta, keys=64):
    """The mean and standard error of a function of (θ, key)."""
    values = jax.jit(jax.vmap(function, in_axes=(None, 0)))(theta, jax.random.split(KEY, keys))
    values = jax.tree.map(np.asarray, values)
    return jax.tree.map(np.mean, values), jax.tree.map(lambda x: np.std(x, ddof=1) / np.sqrt(keys), values)


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_expectation_and_its_gradient(wide):
    with jax.enable_x64(wide):
        f = jaxlr.expectation(lindley(10), paths=2500)
        (value, gradient), (value_error, error) = over_keys(jax.value_and_grad(f), {"service": 0.5})
        assert f({"service": 0.5}, KEY).dtype == (jnp.float64 if wide else jnp.float32)
    assert_close(value, value_error, 0.82347517, 0.003)
    assert_close(gradient["service"], error["service"], 2.46339888, 0.016)


@pytest.mark.slow
def test_two_paths_are_unbiased():
    gradient, error = over_keys(jax.grad(jaxlr.expectation(lindley(10), paths=2)), {"service": 0.5}, keys=50_000)
    assert_close(gradient["service"], error["service"], 2.46339888, 0.03)


@pytest.mark.slow
def test_second_derivatives_up_to_a_time():
    f = jaxlr.expectation(immigration_death(jaxlr.Final(), jaxlr.Horizon(time=1)), paths=4000)
    theta = {"a": 2.0, "b": 0.7}
    truth = jax.hessian(lambda th: th["a"] / th["b"] * (1 - jnp.exp(-th["b"])))(theta)
    for triple in zip(*map(jax.tree.leaves, (*over_keys(jax.hessian(f), theta), truth)), strict=True):
        assert_close(*triple, 0.03)


@pytest.mark.slow
def test_third_derivative_in_reverse():
    f = jaxlr.expectation(static(lambda a, draw: a**2 * draw("x", jaxlr.Normal(a, 1)))(), paths=4000)
    assert_close(*over_keys(jax.grad(jax.grad(jax.grad(f))), 0.8), 6, 0.05)


@pytest.mark.slow
def test_vmap_over_theta_and_several_measures():
    measures = {"end": jaxlr.Final(), "last": jaxlr.PathFunction(lambda th, path: path.states[-1])}
    f = jaxlr.expectation(immigration_death(measures, jaxlr.Horizon(time=1, max_steps=32)), paths=500)
    thetas = {"a": jnp.array([1.0, 2.0]), "b": jnp.array([0.5, 0.7])}
    together = jax.vmap(jax.jacrev(f), in_axes=(0, None))(thetas, KEY)
    alone = jax.jacrev(f)({"a": 2.0, "b": 0.7}, KEY)
    np.testing.assert_allclose(together["end"]["a"][1], alone["end"]["a"], rtol=1e-4)
    np.testing.assert_allclose(alone["last"]["b"], alone["end"]["b"], rtol=1e-4)


def test_invalid_derivatives_raise_when_traced():
    def reward(theta, draw):
        x = draw("x", jaxlr.Uniform(0, theta["high"]))
        return jnp.maximum(x - theta["level"], 0)

    f = jaxlr.expectation(static(reward)(), paths=10_000)
    with pytest.raises(jaxlr.RefusedError, match="'high' moves the support"):
        jax.grad(f)({"high": 1.0, "level": 0.5}, KEY)

    def in_level(level):
        return f({"high": 1.0, "level": level}, KEY)

    assert_close(jax.grad(in_level)(0.5), 0.005, -0.5, 0.005)
    with pytest.raises(jaxlr.RefusedError, match="'level' reaches the kink"):
        jax.hessian(in_level)(0.5)


@pytest.mark.parametrize("b", [-1.0, 0.0], ids=["negative rate", "zero rate"])
def test_a_fault_makes_everything_nan(b):
    f = jaxlr.expectation(immigration_death(jaxlr.Final(), jaxlr.Horizon(time=1)), paths=100)
    assert np.isnan(jax.tree.leaves(jax.value_and_grad(f)({"a": 2.0, "b": b}, KEY))).all()


def test_a_probability_that_leaves_zero_at_second_order():
    f = jaxlr.expectation(static(lambda a, draw: draw("x", jaxlr.Bernoulli(a * a)))(), paths=100)
    assert jax.grad(f)(0.0, KEY) == 0
    assert np.isnan(jax.hessian(f)(0.0, KEY))


@pytest.mark.filterwarnings("ignore:A few paths")
def test_paths_likelihood_and_score_of_a_recursion(x64):
    problem, theta = lindley(10), {"service": 0.5}
    paths = jaxlr.simulate(problem, theta, paths=200, seed=3)
    service, gap = paths.draws["service"], paths.draws["gap"]
    np.testing.assert_allclose(paths.states[:, 1:], np.maximum(paths.states[:, :-1] + service - gap, 0))
    np.testing.assert_allclose(paths.values, paths.outputs["sojourn"].mean(axis=1))
    assert jaxlr.gradient(problem, theta, paths=200, seed=3, order=0).value == pytest.approx(paths.values.mean())

    by_scipy = (stats.expon.logpdf(service, scale=0.7) + stats.expon.logpdf(gap)).sum(axis=1)
    np.testing.assert_allclose(jaxlr.log_likelihood(problem, {"service": 0.7}, paths), by_scipy)
    by_hand = ((service - 0.5) / 0.25).sum(axis=1)
    np.testing.assert_allclose(jaxlr.score(problem, theta, paths)["service"], by_hand)
    by_grad = jax.jacrev(lambda th: jaxlr.log_likelihood(problem, th, paths))(theta)
    np.testing.assert_allclose(by_grad["service"], by_hand)


@pytest.mark.slow
def test_padded_paths_in_continuous_time(x64):
    problem, theta = immigration_death(jaxlr.Total(), jaxlr.Horizon(time=3)), {"a": 2.0, "b": 0.7}
    paths = jaxlr.simulate(problem, theta, paths=50)
    assert paths.mask[:, -1].any() and not paths.mask.all() and (paths.times[:, -1] == 3).all()
    arrivals, deaths = ((paths.events == event).sum(axis=1) for event in (0, 1))
    np.testing.assert_array_equal(paths.states[:, -1], arrivals - deaths)
    score = jax.jit(lambda th: jaxlr.score(problem, th, paths))(theta)
    np.testing.assert_allclose(score["a"], arrivals / 2 - 3, atol=1e-12)
    np.testing.assert_allclose(score["b"], deaths / 0.7 - paths.values, atol=1e-12)
    by_grad = jax.grad(lambda th: jaxlr.log_likelihood(problem, th, paths).sum())(theta)
    assert float(by_grad["b"]) == pytest.approx(score["b"].sum())
    assert np.isnan(jaxlr.log_likelihood(problem, {"a": -1.0, "b": 1.0}, paths)).all()


def test_simulate_under_jit_needs_a_length_and_marks_faults():
    def sampled(**limit):
        problem = immigration_death(jaxlr.Final(), jaxlr.Horizon(time=2, **limit))
        return jax.jit(lambda key: jaxlr.simulate(problem, {"a": 2.0, "b": 0.7}, paths=50, seed=key))(KEY)

    with pytest.raises(jaxlr.InputError, match="steps or max_steps"):
        sampled()
    paths = sampled(max_steps=6)
    cut_short = (paths.events >= 0).all(axis=1)
    assert cut_short.any() and not cut_short.all()
    np.testing.assert_array_equal(np.isnan(paths.values), cut_short)


def test_a_numpy_constant_serves_both_precisions_in_turn():
    weights, theta = np.array([0.3, 1.1]), {"x": 2.0}
    problem = static(lambda th, draw: draw("x", jaxlr.Exponential(mean=(weights * th["x"]).sum())))()
    before = jaxlr.gradient(problem, theta, method="lr")
    gradient, error = over_keys(jax.grad(jaxlr.expectation(problem, paths=1000)), theta)
    assert_close(gradient["x"], error["x"], 1.4, 0.03)
    for result in (before, jaxlr.gradient(problem, theta, method="ipa")):
        assert_close(result.gradient["x"], result.stderr["x"], 1.4, 0.03)
