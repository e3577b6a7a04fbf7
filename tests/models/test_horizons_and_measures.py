"""Each horizon with each measure, with a start and a reward that depend on θ, against matrix algebra."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support import exact
from tests.support.examples import by_lr, immigration_death

THETA = {"up": 0.45, "down": 0.3, "start": 0.35, "price": 1.5}


def start(theta):
    return [theta["start"], 1 - theta["start"], 0, 0]


def initial(theta, draw):
    return jaxlr.Categorical(start(theta))


def reward(theta, x):
    return 1 + theta["price"] * x * x


def moves(theta, xp=np):
    """Upward and downward rates, or probabilities, on the states 0 to 3."""
    return theta["up"] * xp.eye(4, k=1), theta["down"] * xp.eye(4, k=-1)


def transitions(theta, t, xp=jnp):
    moving = sum(moves(theta, xp)) * (0.8 + 0.2 * xp.cos(t))
    return moving + xp.diag(1 - moving.sum(axis=1))


def at_top(theta, x):
    return x == 3


MEASURES = {"total": jaxlr.Total(reward), "average": jaxlr.Average(reward), "final": jaxlr.Final(reward)}


@pytest.mark.parametrize(
    ("horizon", "steps", "stops"),
    [
        ({"steps": 7}, 7, ()),
        ({"time": 23}, 23, ()),
        ({"until": at_top}, 600, (3,)),
        ({"steps": 6, "until": at_top}, 6, (3,)),
    ],
    ids=["steps", "time", "until", "steps and until"],
)
@pytest.mark.filterwarnings("ignore:final had one value")
@pytest.mark.slow
def test_discrete_time(horizon, steps, stops):
    problem = jaxlr.Problem(jaxlr.DTMC(initial, transitions), MEASURES, jaxlr.Horizon(**horizon))

    def truth(th):
        return exact.dtmc(lambda t: transitions(th, t, np), start(th), reward(th, np.arange(4)), steps, stops)

    exact.assert_matches(by_lr(problem, THETA, paths=200_000), truth, THETA)


QUEUE = jaxlr.Events(
    initial,
    {
        "up": jaxlr.Event(rate=lambda th, x: 4 * th["up"], when=lambda th, x: x < 3, then=lambda th, x, draw: x + 1),
        "down": jaxlr.Event(rate=lambda th, x: 4 * th["down"], when=lambda th, x: x > 0, then=lambda th, x, _: x - 1),
    },
)


def continuous_truth(horizon, count_all=False):
    def truth(th):
        up, down = (4 * rates for rates in moves(th))
        limits = {key: x for key, x in horizon.items() if key != "until"}
        stops = (3,) if "until" in horizon else ()
        counted = up + down if count_all else down
        return exact.ctmc(up + down, np.array(start(th)), reward(th, np.arange(4)), counted, stops=stops, **limits)

    return truth


@pytest.mark.parametrize(
    ("horizon", "plain"),
    [
        ({"time": 2.5}, False),
        ({"time": 2.5}, True),
        ({"steps": 4}, False),
        ({"until": at_top}, False),
        ({"until": at_top}, True),
        ({"time": 1.5, "steps": 4, "until": at_top}, False),
    ],
    ids=["time", "time, plain", "steps", "until", "until, plain", "all three"],
)
@pytest.mark.filterwarnings("ignore:final had one value")
@pytest.mark.slow
def test_continuous_time(horizon, plain):
    problem = jaxlr.Problem(QUEUE, MEASURES | {"count": jaxlr.Count("down")}, jaxlr.Horizon(**horizon))
    result = by_lr(problem, THETA, paths=300_000, plain=plain)
    exact.assert_matches(result, continuous_truth(horizon), THETA)


@pytest.mark.slow
def test_generator_matrix():
    def generator(theta):
        rates = 4 * sum(moves(theta, jnp))
        return rates - jnp.diag(rates.sum(axis=1))

    measures = MEASURES | {"count": jaxlr.Count("jump")}
    problem = jaxlr.Problem(jaxlr.CTMC(initial, generator), measures, jaxlr.Horizon(time=2.5))
    exact.assert_matches(by_lr(problem, THETA), continuous_truth({"time": 2.5}, count_all=True), THETA)


def test_a_chain_of_many_states():
    def matrix(theta, xp=jnp):
        moving = theta["up"] * xp.eye(40, k=1) + theta["down"] * xp.eye(40, k=-2)
        return moving + xp.diag(1 - moving.sum(axis=1))

    theta = {"up": 0.6, "down": 0.1}
    problem = jaxlr.Problem(jaxlr.DTMC(20, matrix), jaxlr.Final(), jaxlr.Horizon(steps=30))

    def truth(th):
        return np.linalg.matrix_power(matrix(th, np), 30)[20] @ np.arange(40)

    exact.assert_matches(by_lr(problem, theta, paths=50_000), truth, theta)


def test_absorbing_state_keeps_earning_until_the_time():
    chain = jaxlr.CTMC(0, lambda th: [[-th["rate"], th["rate"]], [0, 0]])
    problem = jaxlr.Problem(chain, {"dead": jaxlr.Total(), "end": jaxlr.Final()}, jaxlr.Horizon(time=3))

    def truth(th):
        died = 1 - np.exp(-3 * th["rate"])
        return {"dead": 3 - died / th["rate"], "end": died}

    exact.assert_matches(by_lr(problem, {"rate": 0.5}), truth, {"rate": 0.5})


def test_until_is_checked_at_the_start():
    walk = jaxlr.DTMC(lambda th, draw: jaxlr.Bernoulli(th["p"]), [[0.5, 0.5], [0.5, 0.5]])
    problem = jaxlr.Problem(walk, jaxlr.Total(1), jaxlr.Horizon(until=lambda th, x: x == 1))
    exact.assert_matches(by_lr(problem, {"p": 0.3}), lambda th: 2 * (1 - th["p"]), {"p": 0.3})


def test_rate_that_vanishes_with_the_state():
    theta = {"a": 3.0, "b": 0.7}
    result = by_lr(immigration_death(jaxlr.Final(), jaxlr.Horizon(time=2)), theta)
    exact.assert_matches(result, lambda th: th["a"] / th["b"] * (1 - np.exp(-2 * th["b"])), theta)


def test_draws_and_time_at_a_firing():
    def claim(theta, state, draw, t):
        return {"paid": state["paid"] + t * draw("size", jaxlr.Exponential(mean=theta["size"]))}

    events = {"claim": jaxlr.Event(rate=lambda th, s: th["rate"], then=claim), "other": jaxlr.Event(rate=2)}
    measure = jaxlr.Final(lambda th, state, t: state["paid"] / t)
    problem = jaxlr.Problem(jaxlr.Events({"paid": 0, "idle": 0}, events), measure, jaxlr.Horizon(time=3))
    theta = {"rate": 1.2, "size": 2.0}
    exact.assert_matches(by_lr(problem, theta), lambda th: 1.5 * th["rate"] * th["size"], theta)


@pytest.mark.slow
def test_function_of_the_whole_path():
    """The highest state up to a time: a sum of hitting probabilities."""
    peak = jaxlr.PathFunction(lambda th, path: th["price"] * path.states.max())
    problem = jaxlr.Problem(QUEUE, {"peak": peak, "total": MEASURES["total"]}, jaxlr.Horizon(time=2.5))

    def truth(th):
        rates, first = 4 * sum(moves(th)), np.array(start(th))
        reached = [
            exact.ctmc(rates, first, 1.0 * (np.arange(4) >= k), rates, 2.5, stops=range(k, 4))["final"]
            + first[k:].sum()
            for k in (1, 2, 3)
        ]
        return {"peak": th["price"] * sum(reached)} | continuous_truth({"time": 2.5})(th)

    exact.assert_matches(by_lr(problem, THETA), truth, THETA)


def test_paths_longer_than_the_first_guess_are_recorded_whole():
    def step(theta, state, draw):
        stuck = state["stuck"] | (draw("stick", jaxlr.Bernoulli(theta["p"])) == 1)
        return {"stuck": stuck, "n": state["n"] + 1}, {}

    horizon = jaxlr.Horizon(until=lambda th, s: s["n"] >= jnp.where(s["stuck"], 100, 1))
    length = jaxlr.PathFunction(lambda th, path: path.mask.sum())
    problem = jaxlr.Problem(jaxlr.Recursion({"stuck": False, "n": 0}, step), length, horizon)
    result = by_lr(problem, {"p": 2e-4}, paths=500_000, plain=True)
    exact.assert_matches(result, lambda th: 1 + 99 * th["p"], {"p": 2e-4}, cap=0.15)
