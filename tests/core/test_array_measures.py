"""Measures that are arrays, and final values that are read at given times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlr
from tests.support.exact import assert_close, explore
from tests.support.examples import immigration_death, loaded, refusal

DAYS, RATES = [0.5, 1, 2, 3, 4], {"beta": 1.5, "gamma": 0.5}
SIR = jaxlr.Events(
    {"s": 8, "i": 2},
    {
        "infect": jaxlr.Event(
            rate=lambda th, x: th["beta"] * x["s"] * x["i"] / 10,
            then=lambda th, x, draw: {"s": x["s"] - 1, "i": x["i"] + 1},
        ),
        "recover": jaxlr.Event(rate=lambda th, x: th["gamma"] * x["i"], then=lambda th, x, draw: {"i": x["i"] - 1}),
    },
)
EPIDEMIC = jaxlr.Problem(SIR, jaxlr.Final("i", time=DAYS), jaxlr.Horizon(time=5, until=lambda th, x: x["i"] == 0))


def infected(theta, times=DAYS, steps=np.inf):
    def moves(state):
        s, i, taken = state
        rates = np.array([theta["beta"] * s * i / 10, theta["gamma"] * i]) * (taken < steps)
        arcs = zip(rates, [(s - 1, i + 1, taken + 1), (s, i - 1, taken + 1)], strict=True)
        return [(rate, after, ()) for rate, after in arcs if rate]

    return np.array([explore({(8, 2, 0): 1.0}, moves, t)[1](lambda state: state[1]) for t in times])


def slopes(truth, theta):
    return {k: (truth(theta | {k: x + 1e-5}) - truth(theta | {k: x - 1e-5})) / 2e-5 for k, x in theta.items()}


def assert_right(result, truth, theta, cap, name=None):
    value, error, gradient, stderr = (
        x if name is None else x[name] for x in (result.value, result.value_stderr, result.gradient, result.stderr)
    )
    assert np.shape(value) == np.shape(truth(theta))
    assert_close(value, error, truth(theta), cap)
    for parameter, slope in slopes(truth, theta).items():
        assert np.shape(gradient[parameter]) == np.shape(slope)
        assert_close(gradient[parameter], stderr[parameter], slope, cap, parameter)


def test_an_epidemic_at_five_times(tmp_path):
    result = jaxlr.gradient(EPIDEMIC, RATES, method="lr", paths=20_000)
    assert_right(result, infected, RATES, 0.08)
    assert list(result.to_dict()["measures"]) == [f"i[{k}]" for k in range(5)]
    low, high = result.interval["gamma"]
    assert (low < result.gradient["gamma"]).all() and (result.gradient["gamma"] < high).all()
    jaxlr.save_result(result, tmp_path / "result.json")
    assert np.array_equal(jaxlr.load_result(tmp_path / "result.json").gradient["beta"], result.gradient["beta"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*biased")
@pytest.mark.parametrize(
    ("options", "cap"),
    [
        ({"method": "exact"}, 0),
        ({"method": "auto"}, 0.08),
        ({"method": "lr", "plain": True}, 0.3),
        ({"method": "fd"}, 0.3),
        ({"method": "lr", "importance": {"beta": 1.3}}, 0.2),
        ({"method": "lr", "float32": True}, 0.08),
    ],
)
def test_each_method_that_applies_is_right(options, cap):
    assert_right(jaxlr.gradient(EPIDEMIC, RATES, paths=20_000, **options), infected, RATES, cap)


@pytest.mark.slow
def test_a_path_that_runs_out_of_steps_keeps_its_last_value():
    measures = {"i": jaxlr.Final("i", time=DAYS), "t": jaxlr.Final(lambda th, x: x["i"])}
    problem = jaxlr.Problem(SIR, measures, jaxlr.Horizon(steps=4, until=lambda th, x: x["i"] == 0))
    for method, cap in (("exact", 0), ("lr", 0.08)):
        result = jaxlr.gradient(problem, RATES, method=method, paths=20_000)
        assert_right(result, lambda theta: infected(theta, steps=4), RATES, cap, "i")
        assert_right(result, lambda theta: infected(theta, [200], 4)[0], RATES, cap, "t")


@pytest.mark.slow
def test_steps_after_the_time_add_no_noise():
    early, theta = jaxlr.Final(time=1), {"a": 2.0, "b": 0.7}
    problems = [immigration_death(early, jaxlr.Horizon(time=end)) for end in (1, 50)]
    short, long = (jaxlr.gradient(problem, theta, method="lr", paths=20_000) for problem in problems)
    assert long.stderr["a"] < 1.5 * short.stderr["a"]
    assert_right(long, lambda th: th["a"] / th["b"] * -np.expm1(-th["b"]), theta, 0.02)
    keys = jax.random.split(jax.random.key(0), 100)
    pure = jax.vmap(jax.grad(jaxlr.expectation(problems[1], 200)), (None, 0))(theta, keys)["a"]
    assert_close(pure.mean(), pure.std() / 10, -np.expm1(-0.7) / 0.7, 3 * short.stderr["a"])


def renewals(time, horizon):
    tick = jaxlr.Event(clock=lambda th, n: jaxlr.Gamma(2, scale=th["scale"]), then=lambda th, n, draw: n + 1)
    return jaxlr.Problem(jaxlr.Events(0, {"tick": tick}), jaxlr.Final(time=time), horizon)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [jaxlr.Horizon(steps=40), jaxlr.Horizon(time=6)])
def test_clocks_that_run_past_the_time(horizon):
    def truth(theta):
        return stats.gamma.cdf([[1], [3]], 2 * np.arange(1, 41), scale=theta["scale"]).sum(axis=1)

    problem, theta = renewals([1, 3], horizon), {"scale": 0.5}
    assert_right(jaxlr.gradient(problem, theta, paths=20_000), truth, theta, 0.1)
    for method in ("ipa", jaxlr.GSMPIPA()):
        assert "the time of Final" in refusal(problem, theta, method=method)


@pytest.mark.slow
def test_methods_that_move_or_average_the_times_of_events_are_refused():
    theta = {"a": 2.0, "b": 0.7}
    for horizon, convert in ((jaxlr.Horizon(time=2), 30.0), (jaxlr.Horizon(steps=10), True)):
        problem = immigration_death(jaxlr.Final(time=1), horizon)
        assert "convert does not apply" in refusal(problem, theta, convert=convert)
        for method in ("ipa", jaxlr.CTMCIPA(), jaxlr.GSMPIPA()):
            assert "--method lr" in refusal(problem, theta, method=method)


@pytest.mark.slow
def test_an_event_at_the_time_comes_before_the_reading():
    tick = jaxlr.Event(clock=jaxlr.Deterministic(0.1), then=lambda th, n, draw: n + 1)
    measure = jaxlr.Final(lambda th, n, t: [n, t], time=[0.3, 0.29, 0, 0.7, 0.9])
    problem = jaxlr.Problem(jaxlr.Events(0, {"tick": tick}), measure, jaxlr.Horizon(time=0.9, steps=8))
    expected = [[3, 0.3], [2, 0.29], [0, 0], [7, 0.7], [8, 0.8]]
    for wide in (False, True):
        with jax.enable_x64(wide):
            assert np.allclose(jaxlr.simulate(problem, {}, paths=2).values, [expected] * 2)


@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:final\[0\]\[0\].* had one value")
@pytest.mark.parametrize("seed", range(2))
def test_random_chains_at_random_steps(seed):
    random = np.random.default_rng(seed)
    one, other = random.dirichlet(np.ones(4), (2, 4))
    steps, rewards = [0, 6, *random.integers(1, 7, 2)], random.normal(size=(4, 2))

    def matrix(theta):
        return theta["p"] * one + (1 - theta["p"]) * other

    def truth(theta):
        stopped = np.vstack([matrix(theta)[:3], np.eye(4)[3]])
        return np.array([np.linalg.matrix_power(stopped, n)[0] @ rewards for n in steps])

    measure = jaxlr.Final(lambda th, x: jnp.asarray(rewards)[x], time=steps)
    problem = jaxlr.Problem(jaxlr.DTMC(0, matrix), measure, jaxlr.Horizon(steps=6, until=lambda th, x: x == 3))
    for method, cap in (("exact", 0), ("lr", 0.03)):
        assert_right(jaxlr.gradient(problem, {"p": 0.4}, method=method, paths=20_000), truth, {"p": 0.4}, cap)


def walk(theta, x, draw):
    return x + draw("z", jaxlr.Normal(theta["drift"], 1)), {}


@pytest.mark.slow
@pytest.mark.parametrize(("method", "cap"), [("ipa", 0.1), ("lr", 1)])
def test_arrays_of_every_kind_with_second_derivatives(method, cap):
    measures = {
        "at": jaxlr.Final(lambda th, x: x**2, time=[1, 2]),
        "total": jaxlr.Total(),
        "path": jaxlr.PathFunction(lambda th, path: path.states[2::2, 0]),
        "gap": jaxlr.Derived(lambda th, means: means["at"][1] - means["total"]),
        "last": jaxlr.Derived(lambda th, means: means["gap"].sum()),
    }
    problem = jaxlr.Problem(jaxlr.Recursion(np.zeros(2), walk), measures, jaxlr.Horizon(steps=4))
    drift, n = np.array([0.5, -1.0]), np.array([[1], [2]])
    result = jaxlr.gradient(problem, {"drift": drift}, method=method, order=2, paths=20_000)
    gap = 2 + 4 * drift**2 - 6 * drift
    truths = {
        "at": (n + (n * drift) ** 2, (2 * n**2 * drift)[..., None] * np.eye(2)),
        "total": (6 * drift, 6 * np.eye(2)),
        "path": (np.array([1, 2]), np.array([[2, 0], [4, 0]])),
        "gap": (gap, np.diag(8 * drift - 6)),
        "last": (gap.sum(), 8 * drift - 6),
    }
    assert list(result.value) == list(truths)
    for name, (value, slope) in truths.items():
        assert result.gradient[name]["drift"].shape == slope.shape
        assert_close(result.value[name], result.value_stderr[name], value, 0.1, name)
        assert_close(result.gradient[name]["drift"], result.stderr[name]["drift"], slope, cap, name)
    second, stderr = (x["at"]["drift"]["drift"][1, 0] for x in (result.hessian, result.hessian_stderr))
    assert_close(second, stderr, np.diag([8, 0]), cap)


@pytest.mark.slow
def test_arrays_in_the_long_run_and_on_curves():
    def powers(theta, x):
        return jnp.array([x, x * (x - 1)])

    theta = {"a": 1.0, "b": 0.8}
    measures = {"x": jaxlr.Average(powers), "seen": jaxlr.Mean(powers, at="arrive")}
    measures["ratio"] = jaxlr.Derived(lambda th, means: means["seen"][1] / means["x"][0])
    problem = immigration_death(measures, jaxlr.Horizon(steady_state=True, regeneration=lambda th, x: x == 0))
    result = jaxlr.gradient(problem, theta, method="lr", paths=40_000)
    for name, power in (("x", np.array([1, 2])), ("seen", np.array([1, 2])), ("ratio", 1)):
        assert_right(result, lambda th, power=power: (th["a"] / th["b"]) ** power, theta, 0.2, name)
    curves = jaxlr.curves(immigration_death({"x": jaxlr.Final(powers)}, jaxlr.Horizon(time=2)), theta, [1, 2])
    mean = curves.mean["x[1]"]
    assert_close(mean.value, mean.stderr, (-np.expm1([-0.8, -1.6]) / 0.8) ** 2, 0.02)


@pytest.mark.slow
def test_expectation_gives_an_array_with_unbiased_derivatives(x64):
    means, keys = jaxlr.expectation(EPIDEMIC, paths=200), jax.random.split(jax.random.key(0), 100)
    values, jacobians = (jax.vmap(f, (None, 0))(RATES, keys) for f in (means, jax.jacrev(means)))
    assert values.shape == (100, 5)
    assert_close(values.mean(axis=0), values.std(axis=0) / 10, infected(RATES), 0.03)
    for name, slope in slopes(infected, RATES).items():
        assert_close(jacobians[name].mean(axis=0), jacobians[name].std(axis=0) / 10, slope, 0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:objective is far from linear")  # A sum of squares at its zero.
def test_fitting_to_five_observed_means():
    observed, start = infected(RATES), {"beta": 1.0, "gamma": 0.8}
    over = {"beta": (0.5, 3), "gamma": (0.1, 1)}
    best = jaxlr.optimize(
        EPIDEMIC, start, minimize=lambda th, means: ((means["i"] - observed) ** 2).sum(), over=over, method="lr"
    )
    assert best.theta == pytest.approx(RATES, rel=0.03)
    with pytest.raises(jaxlr.InputError, match=r"one number, not an array of shape \(5,\)"):
        jaxlr.optimize(EPIDEMIC, start, minimize="i", over=over)


STUDY = """
parameters = { beta = 1.5, gamma = 0.5 }
constants = { days = [0.5, 2] }
horizon = { time = 4 }
[model]
kind = "events"
state = { s = 8, i = 2 }
events.infect = { rate = "beta * s * i / 10", then = { s = "s - 1", i = "i + 1" } }
events.recover = { rate = "gamma * i", then = { i = "i - 1" } }
[measures]
"""


@pytest.mark.slow
def test_a_study_reads_a_time_or_a_list_of_times(study):
    measures = """
    day_1 = { final = "i", time = 1 }
    twice = { final = "i", time = "days" }
    both = { final = ["i", "2 * i"], time = [4] }
    [derived]
    rise = "twice[1] - twice[0]"
    """
    result = jaxlr.gradient(*loaded(study(STUDY + measures)), method="exact")
    assert_right(result, lambda theta: infected(theta, [1])[0], RATES, 0, "day_1")
    assert_right(result, lambda theta: infected(theta, [0.5, 2]), RATES, 0, "twice")
    assert_right(result, lambda theta: infected(theta, [4])[:, None] * [1, 2], RATES, 0, "both")
    assert_right(result, lambda theta: np.diff(infected(theta, [0.5, 2]))[0], RATES, 0, "rise")


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ('{ final = "i", time = [1, 5] }', "measures.x.final.*its time, 5, is beyond the horizon, 4"),
        ('{ final = "i", time = -1 }', "measures.x: time must be a finite number"),
        ('{ final = "i", time = [] }', "measures.x"),
        ('{ final = "i", time = "beta" }', "only numbers and constants"),
        ('{ total = "i", time = 1 }', "only final takes a time"),
    ],
)
def test_mistakes_in_a_study(study, measure, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.load_study(study(f"{STUDY}x = {measure}"))


def walking(measure, horizon=jaxlr.Horizon(steps=3)):  # noqa: B008
    return jaxlr.Problem(jaxlr.Recursion(np.zeros(2), walk), measure, horizon), {"drift": np.zeros(2)}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        *(
            (lambda x=x: jaxlr.Final(time=x), "time must be")
            for x in ("1", True, np.nan, [[1]], [1, [2]], lambda th: 1)
        ),
        (lambda: walking(jaxlr.Final(time=[1, 1.5])), "1.5 must be whole"),
        (lambda: walking(jaxlr.Final(time=4)), "beyond the horizon, 3"),
        (lambda: jaxlr.curves(*walking(jaxlr.Final(time=1)), [1, 2]), "has times of its own"),
        (lambda: jaxlr.gradient(*walking({"x": jaxlr.Final(), "x[1]": jaxlr.Final(0)})), "name of an element of 'x'"),
        (lambda: jaxlr.gradient(*walking(jaxlr.Final(lambda th, x: jnp.ones(1001)))), "the limit is 512"),
    ],
)
def test_mistakes_in_python(mistake, message):
    with pytest.raises(jaxlr.InputError, match=message):
        mistake()


@pytest.mark.slow
def test_mistakes_that_show_only_on_paths():
    with pytest.raises(jaxlr.SimulationError, match="its time, 4, is beyond the horizon, 3"):
        jaxlr.gradient(*walking(jaxlr.Final(time=4), jaxlr.Horizon(steps=lambda th: 3)), order=0)
    whole = jaxlr.PathFunction(lambda th, path: path.times)
    with pytest.raises(jaxlr.InputError, match="changes with the padding"):
        jaxlr.gradient(immigration_death(whole, jaxlr.Horizon(time=1)), {"a": 1.0, "b": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize(("plain", "cap"), [(True, 0.3), (False, 0.12)])
def test_each_path_has_an_array_of_estimates(plain, cap):
    values, gradients = jaxlr.path_estimates(EPIDEMIC, RATES, jax.random.key(0), paths=20_000, method="lr", plain=plain)
    assert values.shape == gradients["beta"].shape == (20_000, 5)
    for name, slope in slopes(infected, RATES).items():
        assert_close(gradients[name].mean(axis=0), gradients[name].std(axis=0) / 20_000**0.5, slope, cap)


def test_no_compared_horizon_may_end_before_a_time():
    with pytest.raises(jaxlr.InputError, match=r"horizons: .*its time, 4, is beyond the horizon, 3"):
        jaxlr.compare(EPIDEMIC, RATES, horizons=[3, 5])
