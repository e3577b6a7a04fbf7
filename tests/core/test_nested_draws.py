"""Draws inside jit, vmap, cond and scan."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxlr
from jaxlr import Bernoulli, Exponential, Normal
from jaxlr.core import nested_draws
from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from tests.distributions.test_adapter import Binormal, Lifetime, orthant
from tests.support.exact import assert_matches
from tests.support.examples import Rayleigh, customer, refusal, static

slow = pytest.mark.slow


@jax.jit
def life(mean, draw):
    return draw("life", Exponential(mean=mean))


def walk(a, draw, steps=3, **options):
    """Each law depends on the draw before."""
    return lax.scan(lambda x, _: (draw("x", Normal(a * x, 1.0)),) * 2, 1.0, length=steps, **options)


def noisy(a, draw):
    return lax.fori_loop(0, 4, lambda k, x: x / 2 + draw("z", Normal(a * k, 1.0)), 0.0)


def branches(a, draw):
    """The branch that is not taken has an invalid law."""

    def one(sign):
        def up():
            return draw("up", Exponential(mean=sign * a))

        return lax.cond(sign > 0, up, lambda: -draw("down", Exponential(mean=-sign * a)))

    return jax.vmap(one)(jnp.array([2.0, -1.0]))


def sites(function, *arguments):
    """Run a function on draws whose values count up, and give its result and its draws."""
    used = [0]

    def counting(name, law, shape):
        used.append(used[-1] + int(np.prod(shape)))
        return 1.0 + jnp.arange(used[-2], used[-1]).reshape(shape)

    draw = Draw(counting)
    return UserFunction(function, "it", "a draw")(*arguments, draw), draw.record.sites


def three(function):
    return lambda a, draw: jax.vmap(lambda _: function(a, draw))(jnp.zeros(3))


WRAPPERS = {
    "vmap": three,
    "scan": lambda f: lambda a, draw: lax.map(lambda _: f(a, draw), jnp.zeros(2)),
    "carried": lambda f: lambda a, draw: lax.scan(lambda draw, _: (draw, f(a, draw)), draw, length=2)[1],
    "cond": lambda f: lambda a, draw: lax.cond(a > 0, f, f, a, draw),
    "jit": lambda f: lambda a, draw: jnp.stack([(g := jax.jit(f))(a, draw), g(a, draw)]),
    "static": lambda f: lambda a, draw: jnp.stack([(g := jax.jit(f, static_argnums=1))(a, draw), g(a, draw)]),
    "remat": lambda f: jax.checkpoint(eqx.filter_jit(f)),
}


@pytest.mark.parametrize("inner", ["vmap", "scan", "cond", "jit"])
@pytest.mark.parametrize("outer", [pytest.param(x, marks=[] if x == "vmap" else slow) for x in WRAPPERS])
def test_every_value_is_a_draw_of_its_own_and_only_those_are_made(outer, inner):
    def run(a):
        result, drawn = sites(WRAPPERS[outer](WRAPPERS[inner](life)), a)
        return result, jnp.concatenate([site.value.ravel() for site in drawn.values()])

    result, values = map(np.ravel, jax.jit(run)(1.0))
    assert len(set(result)) == len(result) and sorted(result) == sorted(values[values != 0])


def test_the_names_and_shapes_of_the_draws():
    def shapes(function):
        found = jax.eval_shape(lambda a: {name: x.value for name, x in sites(function, a)[1].items()}, 1.0)
        return {name: x.shape for name, x in found.items()}

    assert shapes(noisy) == {"z": (4,)}
    assert shapes(three(noisy)) == {"z": (4, 3)}
    assert shapes(walk) == {"x": (), "x#2": (), "x#3": ()}
    assert shapes(lambda a, draw: draw("life", Normal(a, 1)) + life(a, draw)) == {"life": (), "life#2": ()}


def test_a_model_that_draws_at_the_top_level_is_traced_as_it_is(monkeypatch):
    monkeypatch.setattr(nested_draws, "hoisted", None)
    assert list(sites(lambda a, draw: customer({"service": a}, 0.0, draw), 1.0)[1]) == ["service", "gap"]


def everything(th, draw):
    a, first = th["a"], draw("first", Exponential(mean=th["a"]))
    return {
        "jit": first * life(a, draw) * life(a, draw),
        "vmap": three(life)(a, draw).min(),
        "scan": noisy(a, draw) ** 2,
        "walk": walk(a, draw)[0],
        "cond": branches(a, draw).prod(),
    }


def truth_of_everything(th):
    a = th["a"]
    return {"jit": a**3, "vmap": a / 3, "scan": (4.25 * a) ** 2 + 85 / 64, "walk": a**3, "cond": -2 * a**2}


@pytest.mark.parametrize("method", [pytest.param("lr", marks=slow), "ipa", pytest.param("fd", marks=slow)])
@pytest.mark.filterwarnings("ignore:Finite differences")
def test_against_exact_answers(method):
    theta = {"a": 0.8}
    problem = static(everything)(*truth_of_everything(theta))
    result = jaxlr.gradient(problem, theta, method=method, paths=1_000_000 if method == "lr" else 50_000)
    assert_matches(result, truth_of_everything, theta, cap=0.03)


def chosen(th, draw):
    def of_mean(mean):
        return lambda: draw("x", Exponential(mean=mean))

    side = draw("side", jaxlr.Categorical([th["p"], 0.25, 0.75 - th["p"]]))
    return lax.switch(side, [of_mean(th["a"]), of_mean(2 * th["a"]), lambda: jnp.zeros(())])


@slow
@pytest.mark.parametrize(
    "options",
    [{"method": "lr"}, {"method": "hybrid", "draws": {"x": "ipa"}}, {"importance": {"p": 0.4, "a": 2.5}}],
    ids=str,
)
def test_a_switch_on_a_draw(options):
    theta = {"p": 0.3, "a": 2.0}
    result = jaxlr.gradient(static(chosen)(), theta, paths=100_000, **options)
    assert_matches(result, lambda th: th["a"] * (th["p"] + 0.5), theta)


@slow
def test_the_likelihood_and_the_score_count_only_the_branch_taken(x64):
    problem = static(lambda th, draw: three(chosen)(th, draw).sum())()
    paths = jaxlr.simulate(problem, {"p": 0.3, "a": 2.0}, paths=20)
    side, x = paths.draws["side"][:, 0], (paths.draws["x"] + paths.draws["x#2"])[:, 0]
    assert set(np.ravel(side)) == {0, 1, 2} and np.array_equal(x == 0, side == 2)

    def by_hand(th):
        density = jax.scipy.stats.expon.logpdf(x, scale=th["a"] * (1 + side))
        return (jnp.log(jnp.array([th["p"], 0.25, 0.75 - th["p"]])[side]) + jnp.where(side < 2, density, 0)).sum(1)

    theta = {"p": 0.5, "a": 1.5}
    np.testing.assert_allclose(jaxlr.log_likelihood(problem, theta, paths), by_hand(theta))
    for name, score in jaxlr.score(problem, theta, paths).items():
        np.testing.assert_allclose(score, jax.jacfwd(by_hand)(theta)[name], atol=1e-12)


@slow
@pytest.mark.parametrize("reverse", [False, True])
def test_the_stored_path_of_an_unrolled_loop(reverse, x64):
    problem = static(lambda a, draw: walk(a, draw, reverse=reverse)[1] @ jnp.array([1.0, 10, 100]))()
    paths = jaxlr.simulate(problem, 0.5, paths=4)
    x = np.hstack([np.ones((4, 1)), *(paths.draws[name] for name in ("x", "x#2", "x#3"))])
    np.testing.assert_allclose(paths.values, x[:, 1:] @ np.array([1, 10, 100])[:: -1 if reverse else 1])
    expected = stats.norm.logpdf(x[:, 1:], 0.7 * x[:, :-1]).sum(axis=1)
    np.testing.assert_allclose(jaxlr.log_likelihood(problem, 0.7, paths), expected)


class Continuous(Rayleigh):
    continuous = True

    def quantile(self, u):
        # Right for one number, but not if `sigma` were simply given an array.
        return jnp.max(self.sigma) * jnp.sqrt(-2 * jnp.log1p(-u))


@slow
@pytest.mark.parametrize("draws", [{}, {"own": "ipa", "gamma": "ipa"}], ids=str)
def test_other_laws_in_lanes(draws):
    def measures(th, draw):
        def lane(k):
            value, above = draw.split("split", Exponential(mean=k), at=th["r"])
            return {
                "own": draw("own", Continuous(k * th["r"]), when=k > 1),
                "gamma": draw("gamma", jaxlr.Gamma(k * th["r"], scale=1.0), shape=2).prod(),
                "vector": (draw("vector", Binormal(jnp.zeros(2), th["r"] / k), shape=2) > 0).all(axis=1).sum(),
                "keyed": lax.cond(k > 1, lambda: draw("keyed", Lifetime((k - 1) * th["r"])), lambda: 0.0),
                "many": draw("many", jaxlr.Categorical(jnp.full(20, (1 - th["r"] / k) / 19).at[0].set(th["r"] / k)))
                == 0,
                "split": above + 0 * value,
            }

        return jax.tree.map(jnp.sum, jax.vmap(lane)(jnp.array([1.0, 2.0])))

    def truth(th):
        r = th["r"]
        vector, split = 2 * (orthant(th) + orthant({"r": r / 2})), np.exp(-r) + np.exp(-r / 2)
        return {
            "own": r * np.sqrt(2 * np.pi),
            "gamma": 5 * r**2,
            "vector": vector,
            "keyed": 1 / r,
            "many": 1.5 * r,
            "split": split,
        }

    problem, theta = static(measures)(*truth({"r": 0.5})), {"r": 0.5}
    result = jaxlr.gradient(
        problem, theta, method="hybrid", draws=draws | {"split": "ipa", "split.above": "lr"}, paths=200_000
    )
    assert_matches(result, truth, theta, cap=0.03)


@slow
@pytest.mark.parametrize("method", ["exact", "lr"])
def test_in_an_event(method):
    def arrive(th, n, draw):
        def again(going, _):
            going = lax.cond(going, lambda: draw("more", Bernoulli(th["p"])) == 1, lambda: False)
            return going, going

        return jnp.minimum(n + lax.scan(again, True, length=2)[1].sum(), 30)

    model = jaxlr.Events(0, {"arrive": jaxlr.Event(rate=lambda th, n: th["a"], then=arrive)})
    problem, theta = jaxlr.Problem(model, jaxlr.Final(), jaxlr.Horizon(time=1)), {"a": 1.5, "p": 0.4}
    result = jaxlr.gradient(problem, theta, method=method, paths=100_000)
    assert_matches(result, lambda th: th["a"] * (th["p"] + th["p"] ** 2), theta)


@slow
def test_the_pure_layer_over_several_steps():
    model = jaxlr.Recursion(lambda a, draw: life(a, draw), lambda a, x, draw: (x + noisy(a, draw) + life(a, draw), {}))
    f = jaxlr.expectation(jaxlr.Problem(model, jaxlr.Final(), jaxlr.Horizon(steps=2)), paths=2000)
    slopes = jax.vmap(jax.grad(f), (None, 0))(0.5, jax.random.split(jax.random.key(0), 100))
    assert abs(slopes.mean() - 11.5) < 4 * slopes.std() / 10 < 0.5


@pytest.mark.parametrize(
    ("function", "method", "message"),
    [
        (lambda a, draw: lax.cond(a > 1, lambda: life(1.0, draw), lambda: 0.0), "lr", "a comparison in .*test_nested"),
        (lambda a, draw: lax.cond(life(a, draw) > 1, lambda: 1.0, lambda: 0.0), "ipa", "moves draw 'life'"),
        (three(lambda a, draw: draw("u", jaxlr.Uniform(0, a))), "lr", "moves the support of draw 'u'"),
        (lambda a, draw: lax.fori_loop(0, 2, lambda _, x: draw("u", jaxlr.Uniform(0, x)), a), "lr", "the support"),
    ],
)
@slow
def test_the_rules_of_validity_hold(function, method, message):
    f = jaxlr.expectation(static(lambda a, draw: jnp.sum(function(a, draw)))(), 10, method=method)
    with pytest.raises(jaxlr.RefusedError, match=message):
        jax.eval_shape(jax.grad(f), 1.0, jax.random.key(0))


@slow
def test_automatic_importance_sampling_tilts_each_lane():
    model = jaxlr.Recursion(0.0, lambda th, x, draw: (three(life)(th["a"], draw).sum(), {}))
    problem = jaxlr.Problem(model, jaxlr.Final(lambda th, x: x > 20), jaxlr.Horizon(steps=1))
    result = jaxlr.gradient(problem, {"a": 1.0}, importance="auto", paths=20_000)
    assert_matches(result, lambda th: stats.gamma.sf(20 / th["a"], 3), {"a": 1.0}, cap=0.04)


@slow
def test_faults_are_named():
    def checked(a, draw):
        def once(k):
            lax.cond(k > 0, lambda: draw.require(k * a > 2 * k - 3, "k is {}.", k), lambda: None)
            return draw("x", Exponential(rate=4 - a * k))

        return lax.map(once, jnp.arange(4)).sum()

    problem = static(checked)()
    for a, message in ((0.7, "the model: k is 3"), (2.0, r"draw 'x' from Exponential: rate .* \[4, 2, 0, -2\]")):
        with pytest.raises(jaxlr.SimulationError, match=message):
            jaxlr.gradient(problem, a, paths=100, method="lr")
    assert "exactly 0" in refusal(
        static(lambda p, draw: three(lambda p, draw: draw("b", Bernoulli(p)))(p, draw).sum())(), 0.0
    )


@slow
def test_singularities_inside_a_loop():
    def looped(term):
        return static(lambda a, draw: lax.fori_loop(0, 3, lambda k, x: x + term(a, k) * life(1.0, draw), 0.0))()

    slope = jax.jit(jax.grad(jaxlr.expectation(looped(jnp.maximum), 100)))
    assert np.isnan(slope(1.0, jax.random.key(0))) and np.isfinite(slope(1.5, jax.random.key(0)))
    result = jaxlr.gradient(looped(lambda th, k: jnp.where(k > 0, th["a"] ** 2 / k, 0)), {"a": 1.0})
    assert_matches(result, lambda th: 1.5 * th["a"] ** 2, {"a": 1.0})


@slow
def test_a_lane_that_does_not_draw_may_have_any_probabilities():
    def lane(a, draw, k):
        return lax.cond(k < 2, lambda: draw("c", jaxlr.Categorical([1 - a * k, a * k])), lambda: 0)

    problem = static(lambda th, draw: jax.vmap(lane, (None, None, 0))(th["a"], draw, jnp.array([1, 5])).sum())()
    assert_matches(jaxlr.gradient(problem, {"a": 0.5}), lambda th: th["a"], {"a": 0.5})


def keeping_its_draw(also):
    kept = []
    helper = jax.jit(lambda a: life(a, kept[-1]))
    return lambda a, draw: kept.append(draw) or helper(a) + also(a, draw)


def with_a_rule(a, draw):
    function = jax.custom_jvp(lambda x: x * life(1.0, draw))
    function.defjvps(lambda step, *_: step)
    return function(a)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, draw: lax.while_loop(lambda x: x < 1, lambda x: x + life(a, draw), 0.0), "inside while_loop"),
        (lambda a, draw: lax.while_loop(lambda x: x < life(a, draw), lambda x: x + 1, 0.0), "inside while_loop"),
        (lambda a, draw: lax.fori_loop(0, a.astype(int), lambda _, x: life(x, draw), a), "bounds are traced"),
        (lambda a, draw: jax.grad(lambda x: life(x, draw))(a), "inside jax.grad"),
        (lambda a, draw: jax.grad(lambda x: x * noisy(1.0, draw))(a), "inside jax.grad"),
        (lambda a, draw: jax.jacfwd(lambda x: x * draw("z", Normal(0, 1)))(a), "inside jax.grad"),
        pytest.param(keeping_its_draw(lambda *_: 0), "kept the `draw` of an earlier call", marks=slow),
        (keeping_its_draw(noisy), "kept the `draw` of an earlier call"),
        (with_a_rule, "inside custom_jvp_call"),
        (lambda a, draw: walk(a, draw, steps=1000)[0], "1,000 draws, and their laws depend on its earlier draws"),
    ],
)
def test_what_cannot_work(function, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.gradient(static(function)(), 1.0)
