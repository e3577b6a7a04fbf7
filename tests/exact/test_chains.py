"""Each horizon and measure, against dense solvers and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import jaxlr
from jaxlr.exact import balance
from tests.support import exact
from tests.support.solving import assert_exact, queue, solved, solved_problem

RATES = {"arrival": 0.8, "service": 1.3}


@pytest.mark.parametrize(
    "horizon",
    [{"time": 3}, {"steps": 5}, {"time": 3, "steps": 4, "until": True}],
    ids=lambda horizon: " and ".join(horizon),
)
def test_horizons_in_continuous_time(horizon):
    model = queue(3, lambda th, draw: jaxlr.Bernoulli(th["arrival"] / 2))
    measures = {
        "total": jaxlr.Total(lambda th, n: n * th["service"]),
        "final": jaxlr.Final(lambda th, n: n * th["service"]),
        "count": jaxlr.Count("serve"),
    } | ({"average": jaxlr.Average(lambda th, n: n * th["service"])} if list(horizon) == ["time"] else {})

    def truth(th):
        def goes_on(n, steps):
            return steps < horizon.get("steps", 1) and not (n == 3 and "until" in horizon)

        def moves(state):
            n, steps = state[0], state[1] + ("steps" in horizon)
            arcs = [(th["arrival"], (n + 1, steps), []), (th["service"], (n - 1, steps), ["serve"])]
            return [arc for arc in arcs if goes_on(*state) and 0 <= arc[1][0] <= 3]

        start = {(0, 0): 1 - th["arrival"] / 2, (1, 0): th["arrival"] / 2}
        total, final, counts = exact.explore(start, moves, horizon.get("time", 60))
        earned, last = th["service"] * total(lambda s: s[0] * goes_on(*s)), th["service"] * final(lambda s: s[0])
        found = {"total": earned, "final": last, "count": counts["serve"], "average": earned / 3}
        return [found[name] for name in measures]

    until = {"until": lambda th, n: n == 3} if "until" in horizon else {}
    assert_exact(solved(model, measures, horizon | until, RATES), truth, RATES)


def test_a_matrix_that_changes_with_the_step():
    def matrix(th, t, xp=jnp):
        p = th["p"] / (1 + t)
        return xp.array([[1 - p, p, 0], [0.3, 0.7 - p, p], [0, 0.5, 0.5]])

    def truth(th):
        found = exact.dtmc(lambda t: matrix(th, t, np), [1, 0, 0], np.arange(3), 6, stops=[2])
        return [found["total"], found["final"]]

    measures, horizon = {"total": jaxlr.Total(), "final": jaxlr.Final()}, {"steps": 6, "until": lambda th, x: x == 2}
    assert_exact(solved(jaxlr.DTMC(0, matrix), measures, horizon, {"p": 0.6}), truth, {"p": 0.6})


def test_an_unbounded_walk_from_a_study(study):
    loaded = jaxlr.load_study(
        study("""
        parameters = { p = 0.3, keep = 0.9, fee = 2 }
        horizon.steps = 12
        [model]
        kind = "recursion"
        state.x = 0
        let = { jump = "binomial(n=20, p=p)", bill = "deterministic(value=fee) if jump > 0 else 0" }
        then.x = "x + jump"
        [measures]
        far = { ever = "x > 150" }
        paid = { total = "bill", discount_factor = "keep" }
        mean = { average = "x" }
        """)
    )

    def truth(th):
        paid = th["fee"] * (1 - (1 - th["p"]) ** 20) * (1 - th["keep"] ** 12) / (1 - th["keep"])
        return [stats.binom.sf(150, 240, th["p"]), paid, 20 * th["p"] * 5.5]

    solution = solved_problem(loaded.problem, loaded.theta)
    assert_exact(solution, truth, loaded.theta, atol=1e-9)
    assert solution.states == 241 and solution.values[0] == pytest.approx(truth(loaded.theta)[0], rel=1e-10, abs=0)


def test_discounts_idle_events_and_the_horizon_as_a_parameter():
    def tick(th, state, draw):
        return state, {"size": draw("size", jaxlr.Categorical([0.5, 0.2, 0.3]))}

    model = jaxlr.Events({"x": 0}, {"tick": jaxlr.Event(rate=lambda th, s: th["rate"], speed=2, then=tick)})
    measures = {
        "sum": jaxlr.Sum("size", at="tick", discount_rate=lambda th: th["interest"]),
        "ticks": jaxlr.Average(lambda th, s: th["rate"]),
        "end": jaxlr.Final(lambda th, s, t: t**2),
    }

    def truth(th):
        return [1.6 * th["rate"] * -np.expm1(-th["interest"] * th["end"]) / th["interest"], th["rate"], th["end"] ** 2]

    theta = {"rate": 1.5, "interest": 0.2, "end": 3.0}
    assert_exact(solved(model, measures, {"time": lambda th: th["end"]}, theta), truth, theta)


def test_a_rare_overflow_and_the_time_to_it():
    theta, top = {"arrival": 0.5, "service": 1.0}, 70

    def chance(th):
        odds = th["service"] / th["arrival"]
        return [(odds - 1) / (odds**top - 1)]

    def time(th):
        return [sum((top - k) * (th["service"] / th["arrival"]) ** k for k in range(top)) / th["arrival"]]

    overflow, either = jaxlr.Final(lambda th, n: n == top), {"until": lambda th, n: (n == 0) | (n == top)}
    assert_exact(solved(queue(first=1), overflow, either, theta), chance, theta, atol=0)
    assert_exact(solved(queue(), jaxlr.Total(1), {"until": lambda th, n: n == top}, theta), time, theta, atol=0)


def test_stiff_rates_over_a_long_time():
    def generator(th):
        return jnp.array([[0, 2 * th["fail"], 0], [th["fix"], 0, th["fail"]], [0, 0, 0]])

    def truth(th):
        both, product = 3 * th["fail"] + th["fix"], 2 * th["fail"] ** 2
        fast = (both + np.sqrt(both**2 - 4 * product)) / 2
        slow = product / fast
        return [(-fast * np.expm1(-slow * 1e7) - slow) / (fast - slow)]

    theta = {"fail": 1e-5, "fix": 2000.0}
    solution = solved(jaxlr.CTMC(0, generator), jaxlr.Ever(lambda th, x: x == 2), {"time": 1e7}, theta)
    assert_exact(solution, truth, theta, atol=0)


def test_a_rate_of_zero_that_moves():
    def rates(th):
        return [[-th["leak"], th["leak"], 0], [1, -3, 2], [0.5, 0, -0.5]]

    solution = solved(jaxlr.CTMC(0, rates), jaxlr.Final(), {"time": 2}, {"leak": 0.0})
    assert_exact(solution, lambda th: [expm(2 * np.array(rates(th)))[0] @ np.arange(3)], {"leak": 0.0})


def test_a_binomial_at_certainty():
    model = jaxlr.Recursion(5, lambda th, n, draw: (draw("left", jaxlr.Binomial(2 * n, th["p"])) / 2, {}))
    solution = solved(model, jaxlr.Final(), {"steps": 1000}, {"p": 1.0})
    np.testing.assert_allclose([*solution.values, *solution.gradients[0]], [5, 5000])


def test_the_long_run_of_a_periodic_chain_with_a_transient_start():
    model = jaxlr.DTMC(0, lambda th: [[0.5, 0.5, 0, 0], [0, 0, th["p"], 1 - th["p"]], [0, 1, 0, 0], [0, 1, 0, 0]])
    solution = solved(model, jaxlr.Average(), {"steps": 1}, {"p": 0.3}, long_run=True)
    assert_exact(solution, lambda th: [2 - th["p"] / 2], {"p": 0.3})


@pytest.mark.parametrize("iterative", [False, True])
def test_the_long_run_of_a_long_queue_far_from_its_start(monkeypatch, iterative):
    if iterative:
        for name in ("_WIDEST_TO_FACTOR", "_ALWAYS_FACTORED", "_FACTORED_IF_NEED_BE"):
            monkeypatch.setattr(balance, name, 0)
    theta, top = {"arrival": 1.5, "service": 1.0}, 40 if iterative else 5000

    def truth(th):
        shares = (th["service"] / th["arrival"]) ** np.arange(top + 1)
        shares /= shares.sum()
        return [shares @ np.arange(top + 1), th["service"] * (1 - shares[-1])]

    measures = {"room": jaxlr.Average(lambda th, n: top - n), "served": jaxlr.Count("serve")}
    solution = solved(queue(top), measures, {"time": 1}, theta, long_run=True)
    assert_exact(solution, truth, theta)
    assert solution.states == top + 1
