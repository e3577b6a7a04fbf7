"""States that are seen only at visits, against closed forms and SciPy's matrix exponential."""

import csv
import itertools

import jax
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxlr
from tests.support.exact import CONFIGS
from tests.support.examples import immigration_death

slow = pytest.mark.slow
RAIN = CONFIGS.parents[1] / "shared" / "data" / "observed" / "alofi_rain.csv"


def on(model, **horizon):
    return jaxlr.Problem(model, jaxlr.Final(0.0), jaxlr.Horizon(**horizon or {"time": 1e12}))


def illness(th):
    return [[-th["a"] - th["d"], th["a"], th["d"]], [th["b"], -th["b"] - 2 * th["d"], 2 * th["d"]], [0, 0, 0]]


ILLNESS, THETA = on(jaxlr.CTMC(0, illness)), {"a": 0.6, "b": 0.9, "d": 0.1}


def visited(generator, count, visits=4, seed=0):
    random, states, times = np.random.default_rng(seed), [], []
    for _ in range(count):
        path, gaps = [random.integers(2)], random.lognormal(-0.5, 1, random.integers(visits + 1))
        for gap in gaps:
            path.append(random.multinomial(1, linalg.expm(gap * np.array(generator))[path[-1]].clip(0, 1)).argmax())
        states.append(path)
        times.append(np.cumsum([0, *gaps]))
    return jaxlr.Observed(states, times, panel=True)


def by_expm(generator, observed, shown=None):
    """The forward algorithm. `shown` is what a visit sees of each state, and a path starts in the first that fits."""
    shown, found = np.arange(len(generator)) if shown is None else np.array(shown), []
    for path in observed.paths:
        states = jax.tree.leaves(path.states)[0]
        law = np.eye(len(shown))[(shown == states[0]).argmax()]
        for state, gap in zip(states[1:], np.diff(path.times), strict=True):
            law = law @ linalg.expm(gap * np.array(generator, float)) * (shown == state)
        found.append(np.log(law.sum()))
    return np.array(found)


def assert_agrees(problem, theta, observed, exact, rel=1e-10):
    assert np.asarray(jaxlr.log_likelihood(problem, theta, observed)) == pytest.approx(exact(theta), rel=rel)
    for name, own in jaxlr.score(problem, theta, observed).items():
        low, high = (exact(theta | {name: theta[name] * (1 + x)}) for x in (-1e-5, 1e-5))
        assert theta[name] * np.asarray(own) == pytest.approx((high - low) / 2e-5, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_irregular_visits_from_several_first_states(x64, seed):
    theta = dict(zip("abd", np.random.default_rng(seed).lognormal(-0.5, 1, 3).tolist(), strict=True))
    observed = visited(illness(theta), 20, seed=seed)
    assert_agrees(ILLNESS, theta, observed, lambda th: by_expm(illness(th), observed))


def test_stiff_rates_and_gaps_of_all_sizes(x64):
    gaps = 10.0 ** np.arange(-12, 6)
    pairs = list(itertools.product([0, 1], [0, 1, 2], gaps))
    observed = jaxlr.Observed([[x, y] for x, y, _ in pairs], [[0, gap] for *_, gap in pairs], panel=True)

    def exact(th):
        """By the two eigenvalues of the living states, each found without cancellation."""
        a, b, d = (np.longdouble(th[name]) for name in "abd")
        fast = (a + b + 3 * d + np.sqrt((b + d - a) ** 2 + 4 * a * b)) / 2
        slow_ = d * (2 * a + b + 2 * d) / fast
        found = []
        for x, y, t in pairs:
            mix = -np.exp(-slow_ * t) * np.expm1((slow_ - fast) * t) / (fast - slow_)
            stays = np.exp(-fast * t) + (fast - [a + d, b + 2 * d][x]) * mix
            share = ((x + 1) * d - slow_) / (fast - slow_)
            dies = -(1 - share) * np.expm1(-slow_ * t) - share * np.expm1(-fast * t)
            found.append(np.log(dies if y == 2 else stays if x == y else [a, b][x] * mix))
        return np.array(found, float)

    theta = {"a": 1e9, "b": 3e8, "d": 1e-4}
    assert np.exp(jaxlr.log_likelihood(ILLNESS, theta, observed) - exact(theta)) == pytest.approx(1, rel=1e-12)
    assert_agrees(ILLNESS, theta, observed, exact, rel=1e-3)


def test_jax_grad_works_and_jit_is_refused():
    observed = visited(illness(THETA), 10)

    def total(theta):
        return jaxlr.log_likelihood(ILLNESS, theta, observed).sum()

    scores = jaxlr.score(ILLNESS, THETA, observed)
    assert jax.grad(total)(THETA) == pytest.approx({name: float(x.sum()) for name, x in scores.items()}, rel=1e-4)
    for traced in (jax.jit(total), jax.hessian(total)):
        with pytest.raises(jaxlr.RefusedError, match="cannot be traced"):
            traced(THETA)


def test_the_fit_and_its_errors_against_scipy():
    observed = visited(illness(THETA), 150)
    [fit] = jaxlr.fit(ILLNESS, observed, start={"a": 0.01, "b": 3.0, "d": 1.0})

    def total(shift):
        return by_expm(
            illness(dict(zip("abd", np.add([*fit.parameters.values()], shift), strict=True))), observed
        ).sum()

    steps = 1e-3 * linalg.cholesky(fit.covariance)
    assert fit.log_likelihood == pytest.approx(total(np.zeros(3)))
    assert [(total(x) - total(-x)) / 2e-3 for x in steps] == pytest.approx([0] * 3, abs=1e-5)
    curvature = [[total(x + y) + total(-x - y) - total(x - y) - total(y - x) for x in steps] for y in steps]
    assert np.array(curvature) / -4e-6 == pytest.approx(np.eye(3), abs=1e-4)


@slow
def test_visits_that_are_too_far_apart():
    def fit(stayed):
        moves = [[0, 0]] * stayed + [[0, 1]] * (100 - stayed) + [[1, 1]] * stayed + [[1, 0]] * (100 - stayed)
        observed = jaxlr.Observed(moves, [[0, 1]] * 200, panel=True)
        return jaxlr.fit(problem, observed, start=0.5)[0]

    problem = on(jaxlr.CTMC(0, lambda q: [[-q, q], [q, -q]]))
    assert fit(70).theta == pytest.approx(-np.log(0.4) / 2)
    with pytest.warns(jaxlr.AccuracyWarning, match="levels off"):
        assert fit(53).theta == pytest.approx(-np.log(0.06) / 2)
    with pytest.raises(jaxlr.InputError, match=r"do not settle .* gaps between visits"):
        fit(48)


@slow
def test_units_that_are_looked_at_once():
    chain = jaxlr.CTMC(0, lambda th: [[-th["q"], th["q"], 0], [0, -th["q"], th["q"]], [0, 0, 0]])
    problem, states = on(chain, time=1), [[0, 0]] * 37 + [[0, 1]] * 37 + [[0, 2]] * 26
    best = optimize.brentq(lambda q: -74 + 37 / q + 26 * q / (np.exp(q) - 1 - q), 0.1, 5)
    assert jaxlr.fit(problem, jaxlr.Observed(states, [[0, 1]] * 100, panel=True), start={"q": 0.5})[0].theta == (
        pytest.approx({"q": best})
    )
    with pytest.raises(jaxlr.SimulationError, match="panel=True"):
        jaxlr.fit(problem, jaxlr.Observed(states, [[0, 1]] * 100), start={"q": 0.5})
    with pytest.warns(jaxlr.AccuracyWarning, match="100 of the 100 .* past the horizon"):
        later = jaxlr.Observed([[*path, 2] for path in states], [[0, 1, 2]] * 100, panel=True)
        assert jaxlr.fit(problem, later, start={"q": 0.5})[0].theta == pytest.approx({"q": best})


@slow
def test_a_tiny_probability_many_jumps_away(x64):
    up = jaxlr.Event(when=lambda th, n: n < 60, rate=lambda th, n: th["q"], then=lambda th, n, draw: n + 1)
    observed = jaxlr.Observed([[0, 50]], [[0, 0.01]], panel=True)
    exact = lambda th: 50 * np.log([0.01 * th["q"]]) - 0.01 * th["q"] - np.log(np.arange(1, 51)).sum()  # noqa: E731
    assert_agrees(on(jaxlr.Events(0, {"up": up})), {"q": 1.0}, observed, exact)


@slow
def test_phases_that_no_visit_sees(x64):
    unit = jaxlr.Component(
        life=lambda th, s: jaxlr.Gamma(2, scale=1 / th["wear"]), repair=lambda th, s: jaxlr.Exponential(rate=th["fix"])
    )
    states, times = [[1, 1, 1, 0, 1, 1], [1, 0, 0], [1]], [[0, 0.3, 2, 2.1, 5, 5], [0, 1, 1.5], [0]]
    observed = jaxlr.Observed({"x": states}, times, panel=True)

    def exact(th):
        wear, fix = th["wear"], th["fix"]
        return by_expm([[-wear, wear, 0], [0, -wear, wear], [fix, 0, -fix]], observed, shown=[1, 1, 0])

    assert_agrees(on(jaxlr.Reliability({"x": unit})), {"wear": 1.3, "fix": 0.7}, observed, exact)


@slow
def test_one_station_of_a_network_and_a_state_that_ends_the_path(x64):
    def exponential(name):
        return lambda th, s: jaxlr.Exponential(rate=th[name])

    first = jaxlr.Station(arrivals=exponential("a"), service=exponential("m"), capacity=1, routing={"second": 1.0})
    network = jaxlr.Network({"first": first, "second": jaxlr.Station(service=exponential("n"), capacity=1)})
    observed = jaxlr.Observed({"second": [[0, 1, 1, 0, 0, 1]]}, [[0, 1, 1.2, 3, 3.5, 9]], panel=True)

    def exact(th):
        a, m, n = th["a"], th["m"], th["n"]
        return by_expm([[-a, a, 0, 0], [0, -m, m, 0], [n, 0, -n - a, a], [0, 0, 0, 0]], observed, [0, 0, 1, 1])

    problem = on(network, until=lambda th, s: s["first"] + s["second"] == 2)
    assert_agrees(problem, {"a": 1.0, "m": 2.0, "n": 1.5}, observed, exact)


@slow
@pytest.mark.parametrize("varies", [False, True])
def test_discrete_time_with_a_random_start(x64, varies):
    def matrix(th, t):
        p = th["p"] / (1 + t) if varies else th["p"]
        return [[1 - p, p], [0.9, 0.1]]

    states, times = [[0, 1, 1, 0], [1, 0]], [[0, 1, 6, 19], [0, 2]]

    def chance(th, seen):
        law = np.array([1 - th["s"], th["s"]])
        for t in range(max(seen) + 1):
            law = (law * (np.arange(2) == seen[t]) if t in seen else law) @ matrix(th, t)
        return law.sum()

    def exact(th):
        return np.log([chance(th, dict(zip(own, x, strict=True))) for own, x in zip(times, states, strict=True)])

    problem = on(jaxlr.DTMC(lambda th, draw: jaxlr.Bernoulli(th["s"]), matrix), steps=20)
    assert_agrees(problem, {"p": 0.8, "s": 0.3}, jaxlr.Observed(states, times, panel=True), exact)


@slow
@pytest.mark.skipif(not RAIN.exists(), reason="the public data are absent")
def test_rain_that_is_noted_on_some_days():
    with open(RAIN) as file:
        days = np.array([int(row["V1"]) - 1 for row in csv.DictReader(file)])
    chain = jaxlr.DTMC(0, lambda p: [[p[i, 0], p[i, 1], 1 - p[i].sum()] for i in range(3)])

    def fit(kept):
        observed = jaxlr.Observed([days[kept]], [kept], panel=True)
        return jaxlr.fit(on(chain, steps=len(days)), observed, start=np.full((3, 2), 0.3))[0]

    counts = np.array([[362, 126, 60], [136, 90, 68], [50, 79, 124]])
    totals = counts.sum(axis=1, keepdims=True)
    shares, daily = counts[:, :2] / totals, fit(np.arange(len(days)))
    assert daily.theta == pytest.approx(shares)
    assert [*daily.stderr.values()] == pytest.approx(np.sqrt(shares * (1 - shares) / totals).ravel(), rel=1e-4)
    weekdays = fit(np.flatnonzero(np.arange(len(days)) % 7 < 5))
    errors = np.array([*weekdays.stderr.values()])
    assert (np.abs(weekdays.theta - shares).ravel() < 2 * errors).all() and errors.max() < 0.04


@slow
def test_a_score_by_hand_is_checked():
    problem, observed = on(jaxlr.CTMC(0, lambda q: [[-q, q], [0, 0]])), jaxlr.Observed([[0, 0]], [[0, 2]], panel=True)
    assert jaxlr.check_score(problem, 0.5, lambda q, path: -path.times[-1], paths=observed) < 1e-12
    with pytest.raises(jaxlr.ScoreMismatchError, match="autodiff gives -2"):
        jaxlr.check_score(problem, 0.5, lambda q, path: 1.0, paths=observed)


def test_what_has_no_meaning_on_visits():
    observed = jaxlr.Observed([[0, 1], [0, 2]], [[0, 1], [0, 2]], panel=True)
    with pytest.raises(jaxlr.RefusedError, match=r"between visits.*jaxlr.fit"):
        jaxlr.gradient(ILLNESS, THETA, observed=observed)
    for extra in ({"ends": [3]}, {"events": [["jump"]]}, {"draws": [{"x": [1]}]}):
        with pytest.raises(jaxlr.InputError, match="only states and times"):
            jaxlr.Observed([[0, 1]], [[0, 1]], panel=True, **extra)
    with pytest.raises(jaxlr.InputError, match="True or False"):
        jaxlr.Observed([[0, 1]], panel=[[0, 1]])


def mended(life):
    return jaxlr.Events(0, {"flip": jaxlr.Event(**life, then=lambda th, x, draw: 1 - x)})


@pytest.mark.parametrize(
    ("problem", "arguments", "message"),
    [
        (ILLNESS, ([[0, 1], [0, 2, 1]], [[0, 1], [0, 1, 4]]), "path 1: the visit at t = 4 finds state = 1, .* follow"),
        (ILLNESS, ([[0, 1, 0]], [[0, 1, 1]]), "cannot follow"),
        (ILLNESS, ([[1, 3]], [[0, 1]]), "state = 3, which the model never reaches"),
        (ILLNESS, ([{"x": [0, 1]}], [[0, 1]]), "unknown variable 'x'"),
        (ILLNESS, ([[0, 1]],), "need the times"),
        (ILLNESS, ([[0, 1]], [[0, np.inf]]), "must be finite"),
        (on(ILLNESS.model, steps=3), ([[0, 1]], [[0, 1]]), "how many events"),
        (on(jaxlr.DTMC(0, np.eye(2)), steps=3), ([[0, 0]], [[0, 1.5]]), "whole numbers"),
        (on(mended({"clock": jaxlr.Weibull(2, 1)})), ([[0, 1]], [[0, 1]]), "finite Markov chain(.|\n)*Weibull"),
        (on(mended({"rate": lambda th, x, t: 1 / (1 + t), "max_rate": 1})), ([[0, 1]], [[0, 1]]), "depends on t"),
        pytest.param(
            immigration_death(jaxlr.Final(), jaxlr.Horizon(time=2)), ([[0, 1]], [[0, 1]]), "Bound the", marks=slow
        ),
        pytest.param(on(jaxlr.CTMC(jaxlr.Bernoulli(0.5), illness)), ([[2]], [[0]]), "does not start", marks=slow),
    ],
    ids=range(12),
)
def test_visits_that_do_not_fit(problem, arguments, message):
    with pytest.raises(jaxlr.JaxlrError, match=message) as error:
        jaxlr.fit(problem, jaxlr.Observed(*arguments, panel=True), start=THETA)
    assert "--method" not in str(error.value)


@slow
def test_a_parameter_at_which_the_likelihood_jumps_is_refused():
    up = jaxlr.Event(when=lambda th, n: n < th["most"], rate=lambda th, n: th["q"], then=lambda th, n, draw: n + 1)
    problem, theta = on(jaxlr.Events(0, {"up": up})), {"q": 1.0, "most": 1}
    observed = jaxlr.Observed([[0, 0], [0, 1]] * 20, [[0, 1]] * 40, panel=True)
    with pytest.raises(jaxlr.RefusedError, match=r"'most' reaches .* wrt"):
        jaxlr.fit(problem, observed, start=theta)
    assert jaxlr.fit(problem, observed, start=theta, wrt="q")[0].theta == pytest.approx({"q": np.log(2), "most": 1})
