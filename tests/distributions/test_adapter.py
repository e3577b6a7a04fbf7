"""Laws with only `sample` and `log_prob`: one's own, NumPyro's and Distrax's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy import stats

import jaxlr
from jaxlr.distributions.adapter import as_law
from jaxlr.tracing.graph import Graph
from jaxlr.tracing.support import support_movers
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import refusal, static

slow = pytest.mark.slow


class Binormal(jaxlr.Distribution):
    mean: jax.Array
    r: float

    @property
    def cov(self):
        return jnp.array([[1, self.r], [self.r, 1]])

    def sample(self, key):
        return self.mean + jnp.linalg.cholesky(self.cov) @ random.normal(key, (2,))

    def log_prob(self, x):
        return stats.multivariate_normal.logpdf(x, self.mean, self.cov)


class Lifetime(jaxlr.Distribution):
    """Exponential. As is usual, `log_prob` says nothing of where the density is 0."""

    rate: float
    start: float = 0.0

    def sample(self, key):
        return self.start - jnp.log1p(-random.uniform(key)) / self.rate

    def log_prob(self, x):
        return jnp.log(self.rate) - self.rate * (x - self.start)


class Window(jaxlr.Distribution):
    """Its score is 0 on every path, so no test of the score can see that the support moves."""

    centre: float

    def sample(self, key):
        return self.centre + random.uniform(key) - 0.5

    def log_prob(self, x):
        return jnp.zeros(())


def orthant(th):
    return 0.25 + np.arcsin(th["r"]) / (2 * np.pi)


def test_sample_and_log_prob_are_enough():
    result = jaxlr.gradient(static(lambda th, draw: draw("x", Lifetime(th["rate"])))(), {"rate": 2.0}, paths=40_000)
    assert_matches(result, lambda th: 1 / th["rate"], {"rate": 2.0})


@slow
def test_a_law_of_vectors_and_draws_that_are_not_made():
    def measures(th, draw):
        pairs = draw("pairs", Binormal(jnp.zeros(2), th["r"]), shape=3, when=jnp.arange(3) < 2)
        lives = draw("lives", Lifetime(th["rate"]), shape=2)
        return {"positive": (pairs > 0).all(axis=1).sum(), "first": lives.min()}

    theta = {"r": 0.5, "rate": 2.0}
    result = jaxlr.gradient(static(measures)("positive", "first"), theta, paths=40_000)
    assert_matches(result, lambda th: {"positive": 2 * orthant(th), "first": 0.5 / th["rate"]}, theta)


@pytest.mark.parametrize(
    "law", [Window, lambda a: Lifetime(1.0, a), lambda a: jaxlr.Either(True, Window(a), Window(0.0))]
)
def test_a_support_that_may_move_is_refused(law):
    problem = static(lambda a, draw: draw("x", law(a)))()
    with pytest.raises(jaxlr.RefusedError, match=r"may move the support of draw 'x'.*moves_support"):
        jax.eval_shape(jax.grad(jaxlr.expectation(problem, 10)), 1.0, random.key(0))


def two(key, first, second):
    return first(random.fold_in(key, 0)), second(random.fold_in(key, 1))


def mixture(a, b, key):
    u, z = two(key, random.uniform, random.normal)
    return jnp.where(u < a, z, b * z + 1)


def strip(a, b, key):
    z, e = two(key, random.normal, random.exponential)
    return jnp.stack([z, z + a + e])


def rejection(a, b, key):
    def again(carry):
        key, own = random.split(carry[0])
        return key, random.normal(own)

    return jax.lax.while_loop(lambda carry: carry[1] < a, again, (key, -jnp.inf))[1]


SAMPLERS = {
    "normal": (lambda a, b, key: a + b * random.normal(key), ""),
    "lognormal": (lambda a, b, key: jnp.exp(a + b * random.normal(key, (3,))), ""),
    "half normal": (lambda a, b, key: a + b * jnp.abs(random.normal(key)), "a"),
    "weibull": (lambda a, b, key: a * (-jnp.log(random.uniform(key))) ** (1 / b), ""),
    "logistic": (lambda a, b, key: a + b * jnp.log((u := random.uniform(key)) / (1 - u)), ""),
    "gamma": (lambda a, b, key: random.gamma(key, a) / b, ""),
    "beta": (lambda a, b, key: b * random.beta(key, a, 2.0), "b"),
    "poisson": (lambda a, b, key: b * random.poisson(key, a), "b"),
    "mixture": (mixture, ""),
    "pareto": (lambda a, b, key: a * random.uniform(key) ** (-1 / b), "a"),
    "generalised pareto": (lambda a, b, key: a * jnp.expm1(b * random.exponential(key)), "a"),
    "uniform": (lambda a, b, key: random.uniform(key, minval=a, maxval=b), "ab"),
    "truncated": (lambda a, b, key: random.truncated_normal(key, a, b), "ab"),
    "clipped": (lambda a, b, key: jnp.maximum(random.normal(key), a), "a"),
    "folded": (lambda a, b, key: jnp.where((z := random.normal(key)) > a, z, 2 * a - z), "a"),
    "parabola": (lambda a, b, key: (z := random.normal(key)) * (z + a), "a"),
    "squashed": (lambda a, b, key: b * ((e := jnp.exp(random.normal(key))) / (1 + e)), "b"),
    "strip": (strip, "a"),
    "rejection": (rejection, "a"),
    "atoms": (lambda a, b, key: random.choice(key, jnp.stack([a, 0.0]), p=jnp.stack([b, 1 - b])), "a"),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_what_moves_a_samplers_support(name):
    sampler, movers = SAMPLERS[name]
    assert {"ab"[k] for k in support_movers(jax.make_jaxpr(sampler)(0.5, 0.5, random.key(0)))} == set(movers)


class Vouched(Window):
    moves_support = ()


def test_a_declared_support_is_taken_as_it_is():
    assert as_law(Window(jnp.ones(()))).moving and not as_law(Vouched(jnp.ones(()))).moving


class Shared(Window):
    def log_prob(self, x):
        return jnp.zeros_like(x)


class OfAUniform(Window):
    def sample(self, u):
        return -jnp.log(u)


class Both(Vouched):
    def quantile(self, u):
        return u


class Plain:
    """It is no pytree, and its argument is in a closure."""

    def __init__(self, mean, noise=random.normal):
        self.sample, self.log_prob = lambda key: mean + noise(key), lambda x: stats.norm.logpdf(x, mean)


@slow
@pytest.mark.parametrize("options", [{}, {"importance": {"a": 1.0}}], ids=str)
def test_any_object_with_the_two_methods(options):
    assert moves(lambda a: Plain(a, random.exponential)) and not moves(Plain)
    problem = static(lambda th, draw: jax.vmap(lambda k: draw("x", Plain(k * th["a"])))(jnp.arange(1, 3)).prod())()
    assert_matches(
        jaxlr.gradient(problem, {"a": 0.8}, paths=100_000, **options), lambda th: 2 * th["a"] ** 2, {"a": 0.8}
    )


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda a, draw: draw("x", Shared(a * jnp.ones(3))), "they would be shared"),
        (lambda a, draw: draw("x", OfAUniform(a)), "must take a JAX key"),
        (lambda a, draw: draw("x", Both(a)), "Remove sample"),
        (lambda a, draw: draw.split("x", Lifetime(a), at=1.0), "must have a quantile"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.gradient(static(mistake)(), 1.0)


@slow
def test_invalid_arguments_are_a_fault_and_ipa_is_refused():
    problem = static(lambda a, draw: draw("x", Lifetime(a)))()
    with pytest.raises(jaxlr.SimulationError, match="draw 'x' from Lifetime: log_prob is nan"):
        jaxlr.gradient(problem, -1.0, paths=100)
    assert "has no quantile" in refusal(problem, 1.0, method="ipa")


@slow
@pytest.mark.parametrize("options", [{}, {"method": "fd"}, {"importance": {"rate": 1.5}}], ids=str)
@pytest.mark.filterwarnings("ignore:Finite differences")
def test_as_a_clock_and_a_first_state(options):
    ring = jaxlr.Event(clock=lambda th, x: Lifetime(th["rate"]), then=lambda th, x, draw: x + 1)
    problem = jaxlr.Problem(jaxlr.Events(Lifetime(4.0), {"ring": ring}), jaxlr.Final(), jaxlr.Horizon(time=1))
    result = jaxlr.gradient(problem, {"rate": 2.0}, paths=100_000, **options)
    assert_matches(result, lambda th: 0.25 + th["rate"], {"rate": 2.0})


@slow
def test_stored_paths_and_their_likelihood_in_float32():
    problem = static(lambda r, draw: draw("x", Binormal(jnp.zeros(2), r), shape=3).sum())()
    paths = jaxlr.simulate(problem, 0.5, paths=2000)
    x = np.asarray(paths.draws["x"][:, 0])
    assert x.shape == (2000, 3, 2) and len(np.unique(x)) > 11_900
    assert_close((x[..., 0] * x[..., 1]).mean(), np.sqrt(1.25 / 6000), 0.5, 0.02)
    expected = Binormal(np.zeros(2), 0.3).log_prob(x).sum(axis=1)
    np.testing.assert_allclose(jaxlr.log_likelihood(problem, 0.3, paths), expected, rtol=1e-4)


@pytest.fixture(params=["numpyro.distributions", "distrax"])
def library(request):
    return pytest.importorskip(request.param)


@slow
def test_a_library(library):
    is_distrax = library.__name__ == "distrax"

    def measures(th, draw):
        normal = library.MultivariateNormalFullCovariance if is_distrax else library.MultivariateNormal
        pair = draw("pair", normal(jnp.zeros(2), Binormal(None, th["r"]).cov))
        shares = draw("shares", library.Dirichlet(jnp.stack([th["a"], 1.0, 2.0])), shape=2)
        sizes = draw("sizes", library.Gamma(th["a"], jnp.array([1.0, 2.0])))
        coin = draw("coin", library.Bernoulli(probs=th["r"]))
        return {"pair": (pair > 0).all(), "shares": shares[:, 0].prod(), "sizes": sizes.prod() / 10, "coin": coin}

    def truth(th):
        return {
            "pair": orthant(th),
            "shares": (th["a"] / (th["a"] + 3)) ** 2,
            "sizes": th["a"] ** 2 / 20,
            "coin": th["r"],
        }

    theta = {"r": 0.5, "a": 2.0}
    problem = static(measures)(*truth(theta))
    assert_matches(jaxlr.gradient(problem, theta, paths=100_000), truth, theta)
    with pytest.raises(jaxlr.SimulationError, match="draw 'pair'"):
        jaxlr.gradient(problem, theta | {"r": 1.5}, paths=100)


@slow
def test_a_librarys_edges(library):
    assert "may move the support" in refusal(static(lambda a, draw: draw("x", library.Uniform(0.0, a)))(), 1.0)
    assert "exactly 0" in refusal(static(lambda p, draw: draw("x", library.Bernoulli(probs=p)))(), 0.0)


def moves(law):
    """Whether LR is refused in the number from which `law` is made."""
    graph = Graph(jax.make_jaxpr(lambda a: as_law(law(a)).moving)(0.5))
    return bool(graph.inputs_behind(graph.outputs))


@slow
def test_a_subclass_can_vouch_for_its_support(library):
    class Vouched(library.Uniform):
        moves_support = ("low",)

    assert moves(lambda a: Vouched(a, 1.0)) and not moves(lambda a: Vouched(0.0, a))


@slow
def test_the_supports_of_numpyro():
    d = pytest.importorskip("numpyro.distributions")

    def shifted(base):
        return lambda a: d.TransformedDistribution(base, d.transforms.AffineTransform(a, 1.0))

    fixed = [
        d.Poisson,
        d.StudentT,
        d.LogNormal,
        lambda a: d.VonMises(a, 1.0),
        lambda a: d.Binomial(5, a),
        shifted(d.Normal()),
    ]
    fixed += [
        lambda a: d.Normal(a).expand([3]).to_event(),
        lambda a: d.TruncatedNormal(a, low=0.0),
        lambda a: d.Pareto(1.0, a),
    ]
    moving = [
        d.Delta,
        d.Uniform,
        lambda a: d.Pareto(a, 1.0),
        lambda a: d.TruncatedNormal(low=a),
        shifted(d.Exponential()),
    ]
    moving += [lambda a: d.FoldedDistribution(d.Uniform(-1.0, a)), lambda a: shifted(d.Gamma(2.0))(a).expand([2])]
    assert [moves(law) for law in fixed + moving] == [False] * len(fixed) + [True] * len(moving)
    with pytest.raises(jaxlr.InputError, match="MaskedDistribution cannot be drawn from"):
        as_law(d.Normal().mask(False))


@slow
def test_distraxs_bijectors_which_hide_their_arguments():
    d = pytest.importorskip("distrax")

    def measure(th, draw):
        pairs = draw(
            "pairs", d.MultivariateNormalDiag(jnp.ones(2), th["s"] * jnp.ones(2)), shape=2, when=jnp.arange(2) < 1
        )
        return (pairs**2).sum() + draw("positive", d.Transformed(d.Normal(th["s"], 0.5), d.Lambda(jnp.exp)))

    result = jaxlr.gradient(static(measure)(), {"s": 0.8}, paths=100_000)
    assert_matches(result, lambda th: 2 + 2 * th["s"] ** 2 + np.exp(th["s"] + 0.125), {"s": 0.8})


@slow
def test_the_supports_of_distrax():
    d = pytest.importorskip("distrax")
    fixed = [lambda a: d.Logistic(a, 1.0), lambda a: d.Transformed(d.Normal(a, 1.0), d.Tanh())]
    moving = [d.Deterministic, lambda a: d.Transformed(d.Gamma(2.0, 1.0), d.Shift(a))]
    moving += [lambda a: d.ClippedNormal(0.0, 1.0, -1.0, a), lambda a: d.Independent(d.Uniform(jnp.zeros(2), a), 1)]
    assert [moves(law) for law in fixed + moving] == [False] * len(fixed) + [True] * len(moving)
