"""Jumps, kinks and derivative rules that a jaxpr does not plainly show."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import betainc, betaln, log_ndtr, ndtr
from scipy import integrate, special, stats

import jaxlr
from jaxlr.tracing.custom_rules import without_custom_rules
from jaxlr.tracing.dependence import Dependence, follow
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import refusal, static

slow = pytest.mark.slow
NAMES = ["solve", "inv", "_log", "softplus", "ndtr", "tie_width", "_pathwise", "elu", "logsumexp"]


def normal(draw, mean=0.0, name="z", **options):
    return draw(name, jaxlr.Normal(mean, 1.0), **options)


def mark(function):
    return follow(without_custom_rules(jax.make_jaxpr(function)(1.0, 1.0)), [Dependence(frozenset({0})), Dependence()])[
        0
    ]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f, jax.checkpoint])
def test_a_name_earns_no_trust(name, wrap):
    def step(c, x):
        return jnp.where(x > c, 1.0, 0.0) + 0.1 * c

    step.__name__, step.__code__ = name, step.__code__.replace(co_name=name)
    assert 0 in mark(wrap(step)).jumps


def test_nor_does_a_copy_of_all_that_names_a_function():
    @jax.jit
    @functools.wraps(jax.nn.softplus)
    def mine(x):
        return jax.nn.softplus(x) + (x > 0)

    assert 0 in mark(lambda c, x: mine(c)).jumps


@pytest.mark.parametrize(
    "function",
    [
        ndtr,
        log_ndtr,
        lambda c: jax.vmap(jax.nn.softplus)(c * jnp.ones(3))[0],
        lambda c: jax.scipy.special.xlogy(c, c) + jax.scipy.special.xlog1py(c, c) + jax.nn.log_sigmoid(c),
        lambda c: jax.nn.softmax(c * jnp.arange(3.0))[0] + jax.nn.log_softmax(c * jnp.arange(3.0))[0],
        lambda c: jax.scipy.linalg.expm(c * jnp.eye(2))[0, 0] + jnp.linalg.inv(c * jnp.eye(2))[0, 0],
    ],
)
def test_the_functions_of_jax_itself_stay_smooth(function):
    assert mark(lambda c, x: function(c)) == Dependence(frozenset({0}))


def test_a_function_named_like_a_smooth_one_is_refused():
    @jax.jit
    def solve(x, c):
        return jnp.where(x > c, 1.0, 0.0) + 0.1 * c

    problem = static(lambda c, draw: solve(draw("x", jaxlr.Exponential(mean=1.0)), c))()
    assert "a comparison" in refusal(problem, 1.0)


JUMPS = {
    "arctan": lambda x: jnp.arctan(1 / x),
    "sign": lambda x: x / jnp.abs(x),
    "sigmoid": lambda x: jax.nn.sigmoid(1e8 * x),
    "ramp": lambda x: jnp.clip(1e7 * x, 0, 1) + x,
    "under a curve": lambda x: 0.2 * jnp.tanh(1e6 * x) + jnp.exp(x / 4),
    "root": lambda x: x * lax.rsqrt(x * x),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_of_continuous_operations_is_refused(name):
    problem = static(lambda a, draw: JUMPS[name](a + normal(draw)))()
    for a in (0.3, 1e-5, 0.0):
        assert "makes the result jump on a pilot" in refusal(problem, a, paths=40_000)


def test_only_the_parameter_and_the_measure_that_jump_are_refused():
    def outputs(th, draw):
        x = normal(draw, th["a"] + th["b"])
        return {"jumps": jnp.arctan(1 / (x - th["a"])), "smooth": jnp.tanh(x - th["a"])}

    with pytest.raises(jaxlr.RefusedError) as caught:
        jaxlr.gradient(static(outputs)("jumps", "smooth"), {"a": 0.3, "b": 0.2}, method="lr")
    found, stderr = caught.value.result.gradient, caught.value.result.stderr
    assert np.isnan(found["jumps"]["a"])
    slope = integrate.quad(lambda z: z * stats.norm.pdf(z) * np.arctan(1 / (z + 0.2)), -9, 9, points=[-0.2])[0]
    assert_close(found["jumps"]["b"], stderr["jumps"]["b"], slope, 0.01)
    assert_close(found["smooth"]["a"], stderr["smooth"]["a"], 0, 0.01)


def test_auto_gives_up_ipa_for_a_draw_that_meets_a_hidden_jump():
    problem = static(lambda th, draw: jax.nn.sigmoid(1e8 * normal(draw, th["a"])))()
    result = jaxlr.gradient(problem, {"a": 0.3})
    assert_matches(result, lambda th: special.ndtr(th["a"]), {"a": 0.3})
    assert result.method["a"] == "lr" and "makes the result jump" in refusal(problem, {"a": 0.3}, method="ipa")


@slow
def test_a_hidden_jump_behind_a_sampler_that_rejects():
    problem = static(lambda a, draw: jnp.tanh(1e9 * (draw("x", jaxlr.Gamma(a, scale=1.0)) - 2)))()
    assert "makes the result jump" in refusal(problem, 2.0, method="ipa")


@slow
def test_hidden_jumps_in_a_law_a_state_the_long_run_and_curves():
    def law(a, draw):
        return draw("b", jaxlr.Bernoulli(0.5 + jnp.arctan(1 / (a + normal(draw))) / 4))

    assert "jump" in refusal(static(law)(), 0.3)
    model = jaxlr.Recursion(0.0, lambda a, x, draw: (x / 2 + jnp.arctan(1 / (a + normal(draw))), {}))
    assert "jump" in refusal(jaxlr.Problem(model, jaxlr.Average(), jaxlr.Horizon(steady_state=True, steps=50)), 0.3)
    with pytest.raises(jaxlr.RefusedError, match="jump"):
        jaxlr.curves(jaxlr.Problem(model, jaxlr.Final(), jaxlr.Horizon(steps=5)), 0.3, [2, 5])


@slow
@pytest.mark.parametrize(
    ("function", "theta", "mean"),
    [
        (lambda a, z: jax.nn.sigmoid(100 * (a + z)), 0.3, None),
        (lambda a, z: (2 + jnp.tanh(z)) / (1 - a), 0.93, lambda a: 2 / (1 - a)),
        (lambda a, z: jnp.sin(a + z) / (a + z), 0.3, None),
        (lambda a, z: jnp.sqrt(jnp.abs(3 * a + z / 10)), 0.3, None),
    ],
    ids=["steep but seen", "a pole nearby", "a harmless crossing", "a root"],
)
def test_what_is_smooth_enough_is_not_refused(function, theta, mean):
    def by_quadrature(a):
        grid = np.linspace(-7, 7, 20_000)
        with jax.enable_x64(True):
            return np.asarray(function(a, grid)) @ stats.norm.pdf(grid) * (grid[1] - grid[0])

    result = jaxlr.gradient(static(lambda th, draw: function(th["a"], normal(draw)))(), {"a": theta})
    assert_matches(result, lambda th: (mean or by_quadrature)(th["a"]), {"a": theta})


@jax.custom_jvp
def halved(x):
    return x


halved.defjvp(lambda primals, tangents: (primals[0], tangents[0] / 2))


@jax.custom_vjp
def clipped(x):
    return x


clipped.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.1, 0.1),))
IDENTITIES = {
    "stop_gradient": lax.stop_gradient,
    "custom_jvp": halved,
    "custom_vjp": clipped,
    "in a scan": lambda x: lax.scan(lambda y, _: (lax.stop_gradient(halved(y)), None), x, length=2)[0],
    "in a cond": lambda x: lax.cond(jnp.asarray(True), jax.jit(lax.stop_gradient), clipped, x),
    "mapped": lambda x: jax.tree.map(lax.stop_gradient, [x])[0],
}


@slow
@pytest.mark.parametrize("name", IDENTITIES)
def test_a_rule_for_derivatives_changes_no_derivative_of_an_expectation(name):
    same = IDENTITIES[name]
    problem = static(lambda th, draw: same(th["a"]) * same(draw("x", jaxlr.Exponential(mean=same(th["a"])))))()
    for method in ("ipa", "lr")[: 2 if name == "stop_gradient" else 1]:
        assert_matches(jaxlr.gradient(problem, {"a": 2.0}, method=method), lambda th: th["a"] ** 2, {"a": 2.0})


def test_nor_in_a_derived_measure_an_exact_answer_or_the_pure_layer():
    inner = static(lambda p, draw: {"x": draw("x", jaxlr.Bernoulli(lax.stop_gradient(p)))})("x")
    derived = {"y": jaxlr.Derived(lambda p, means: halved(means["x"]) * lax.stop_gradient(p))}
    problem = jaxlr.Problem(inner.model, inner.reported | derived, inner.horizon)
    assert jaxlr.gradient(problem, 0.3, method="exact").gradient == pytest.approx({"x": 1, "y": 0.6})
    slope = jax.grad(lambda p: jaxlr.expectation(inner, 20_000)(p, jax.random.key(0))["x"])(0.3)
    assert slope == pytest.approx(1, abs=0.03)


def test_nor_under_ipa_in_the_pure_layer(x64):
    """Its model is first traced inside a rule for derivatives, where JAX keeps no stacks."""
    problem = static(lambda a, draw: jax.nn.softplus(lax.stop_gradient(draw("x", jaxlr.Weibull(2.0, 100 * a)))))()
    mean, slope = jax.value_and_grad(jaxlr.expectation(problem, 1000, "ipa"))(1.0, jax.random.key(0))
    assert slope == pytest.approx(float(mean), rel=1e-3) and mean == pytest.approx(50 * np.sqrt(np.pi), rel=0.05)


def test_stop_gradient_hides_no_threshold():
    assert "a comparison" in refusal(static(lambda c, draw: 1.0 * (normal(draw) > lax.stop_gradient(c)))(), 0.3)


class Stopped(jaxlr.Distribution):
    """An exponential law."""

    mean: float
    moves_support = ()
    continuous = True

    def log_prob(self, x):
        return self.log_survival(x) - jnp.log(lax.stop_gradient(self.mean))

    def log_survival(self, x):
        return -x / halved(self.mean)

    def quantile(self, u):
        return -self.mean * jnp.log1p(-u)


class Inconsistent(Stopped):
    def quantile(self, u):
        return -(self.mean**2) * jnp.log1p(-u)


@pytest.mark.parametrize("method", ["lr", "ipa"])
def test_nor_in_a_law(method):
    problem = static(lambda th, draw: draw("x", Stopped(th["a"])))()
    assert_matches(jaxlr.gradient(problem, {"a": 2.0}, method=method), lambda th: th["a"], {"a": 2.0})


def test_a_pathwise_derivative_that_is_not_that_of_the_paths_is_refused():
    problem = static(lambda a, draw: draw("x", Inconsistent(a)))()
    assert "differs from the change in the same paths" in refusal(problem, 1.0, method="ipa")


class PowerLaw(jaxlr.Distribution):
    """Beta(a, 1), whose survival JAX cannot differentiate as it is written."""

    a: float
    moves_support = ()
    continuous = True

    def log_prob(self, x):
        return (self.a - 1) * jnp.log(x) - betaln(self.a, 1.0)

    def log_survival(self, x):
        return jnp.log(betainc(1.0, self.a, 1 - x))

    def quantile(self, u):
        return u ** (1 / self.a)


def test_auto_takes_lr_where_ipa_cannot_be_traced():
    problem = static(lambda th, draw: draw("x", PowerLaw(th["a"])))()
    assert_matches(jaxlr.gradient(problem, {"a": 2.0}), lambda th: th["a"] / (th["a"] + 1), {"a": 2.0})
    assert "JAX cannot differentiate" in (why := refusal(problem, {"a": 2.0}, method="ipa")) and "--method lr" in why


@slow
def test_and_does_not_censor_such_a_clock():
    ring = jaxlr.Event(clock=lambda th, n: PowerLaw(th["a"]), when=lambda th, n: n == 0, then=lambda th, n, draw: 1)
    problem = jaxlr.Problem(jaxlr.Events(0, {"ring": ring}), jaxlr.Total(), jaxlr.Horizon(time=0.5))
    assert_matches(jaxlr.gradient(problem, {"a": 2.0}), lambda th: 0.5 ** (th["a"] + 1) / (th["a"] + 1), {"a": 2.0})


@slow
def test_only_the_branch_that_is_taken_has_kinks_and_singularities():
    def branching(taken, never):
        return static(lambda a, draw: lax.cond(normal(draw) < 50, taken, never, a) + normal(draw, name="noise"))()

    def kinked(a):
        return jnp.maximum(a, 1.0) + 0 * jnp.sqrt(a)

    assert "kink" in refusal(branching(kinked, jnp.square), 1.0)
    result = jaxlr.gradient(branching(jnp.square, lambda a: kinked(a) + jnp.sqrt(a - 1)), 1.0)
    assert result.gradient == pytest.approx(2)
