"""IPA for continuous-time chains (Glasserman 1992): exact means and variances, worked paths, and what breaks."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_biased, assert_close, assert_matches, assert_reproduces, ctmc
from tests.support.examples import forced, loaded, refusal

PATHS, ONE = 200_000, {"theta": 1.0}


def birth_death(births=(1, 1, 1, 1), deaths=(1, 1, 1, 1), start=0, **options):
    """On 0 to 4, with θ the rate from 1 to 2."""

    def generator(th):
        return jnp.diag(jnp.array([births[0], th["theta"], *births[2:]]), 1) + jnp.diag(jnp.array(deaths, float), -1)

    return jaxlr.CTMC(start, generator, **options)


def as_events():
    """The paper's chain again, in the form that is quicker to run."""
    up = jaxlr.Event(
        when=lambda th, x: x < 4, rate=lambda th, x: jnp.where(x == 1, th["theta"], 1), then=lambda th, x, d: x + 1
    )
    return jaxlr.Events(
        0, {"up": up, "down": jaxlr.Event(when=lambda th, x: x > 0, rate=1, then=lambda th, x, d: x - 1)}
    )


# Jumps: the derivative, and the variances of IPA and LR, then of both converted.
TABLES = {
    5: (-0.65625, 0.5068, 18.44, 0.1787, 5.983),
    10: (-1.234375, 1.408, 103.8, 0.7908, 41.22),
    20: (-2.18701172, 3.146, 591.3, 2.053, 262.7),
    30: (-3.12498474, 4.851, 1751, 3.289, 808.4),
    40: (-4.06249952, 6.551, 3877, 4.52, 1825),
    50: (-4.99999999, 8.25, 7263, 5.75, 3460),
    75: (-7.3125, 12.43, 22990, 8.777, 11130),
    100: (-9.6875, 16.75, 53340, 11.9, 26030),
}
WAYS = list(itertools.product((False, True), ("ipa", "lr")))


@pytest.mark.slow
def test_tables_1_and_2():
    problem = jaxlr.Problem(as_events(), jaxlr.Total(1), jaxlr.Horizon(steps=lambda th: th["n"]))
    for n, (derivative, *variances) in TABLES.items():
        for (convert, method), variance in zip(WAYS, variances, strict=True):
            options = {"method": method, "convert": convert, "plain": True, "wrt": "theta", "paths": 30_000}
            assert_reproduces(jaxlr.gradient(problem, ONE | {"n": n}, **options), derivative, variance)


@pytest.mark.slow
def test_up_to_a_time():
    problem = jaxlr.Problem(as_events(), jaxlr.Total(), jaxlr.Horizon(time=4))
    for (convert, method), variance in zip(WAYS, (2.678, 24.24, 1.464, 16.08), strict=True):
        result = jaxlr.gradient(problem, ONE, method=method, convert=convert and 2, plain=True, paths=PATHS)
        assert_reproduces(result, 1.52686868, variance)
    with pytest.raises(jaxlr.SimulationError, match=r"total rate out of a state is 2, which is above 1\.5"):
        jaxlr.gradient(problem, ONE, method="lr", convert=1.5, paths=100)


def jackson(second, third):
    """Three stations and three customers. The first sends them to the second with probability p."""
    routing = {"b": lambda th, state: th["p"], "c": lambda th, state: 1 - th["p"]}
    first = jaxlr.Station(service=lambda th, state: jaxlr.Exponential(rate=th["mu"]), initial=3, routing=routing)
    others = {
        name: jaxlr.Station(service=jaxlr.Exponential(rate=rate), routing=own)
        for name, rate, own in (("b", 1, second), ("c", 1.5, third))
    }
    return jaxlr.Network({"a": first, **others})


MESH, THETA = ({"a": 0.7, "c": 0.3}, {"a": 0.5, "b": 0.5}), {"mu": 2.0, "p": 0.4}


@pytest.mark.slow
def test_jackson_network():
    problem = jaxlr.Problem(jackson({"a": 1}, {"a": 1}), jaxlr.Total("b"), jaxlr.Horizon(steps=10))
    result = jaxlr.gradient(problem, THETA, method="ipa", paths=PATHS)
    assert result.method == {"mu": "ipa", "p": "ipa"}
    assert_reproduces(result, 0.09860908, 0.2206, "mu")
    assert_reproduces(result, 7.95499054, 121.6, "p")


def on_one_path(model, measure, theta, states, stays):
    """IPA up to each jump, and then up to a time after it, from a path that is observed twice."""
    times = np.append(0, np.cumsum(stays))
    observed = jaxlr.Observed([states] * 2, [times] * 2)
    name = next(iter(theta))

    def estimates(horizon, ends):
        problem = jaxlr.Problem(model, measure, horizon)
        with pytest.warns(jaxlr.AccuracyWarning):
            results = [
                jaxlr.gradient(problem, theta | {"end": end}, observed=observed, method="ipa", wrt=name) for end in ends
            ]
        return [result.gradient[name] for result in results]

    return (
        estimates(jaxlr.Horizon(steps=lambda th: th["end"]), range(1, len(stays) + 1)),
        estimates(jaxlr.Horizon(time=lambda th: th["end"]), times[1:] + 0.1),
    )


STAYS = [0.5, 0.25, 1, 0.75, 0.5, 0.2]


@pytest.mark.slow
def test_worked_path_of_a_birth_death_chain():
    model = birth_death((1, None, 1.2, 0.6), (1.5, 1, 0.7, 1.3))
    by_jumps, by_time = on_one_path(
        model, jaxlr.Total(lambda th, x: x**2), {"theta": 0.8}, [0, 1, 2, 1, 2, 3, 2], STAYS
    )
    np.testing.assert_allclose(by_jumps, [0, -0.3125, 1.5625, -0.078125, -0.078125, 31.5625], atol=1e-12)
    np.testing.assert_allclose(by_time, [0, 0.9375, 1.40625, 5.859375, 13.28125, 23.4375], atol=1e-12)


@pytest.mark.slow
def test_worked_path_of_a_jackson_network():
    states = {"a": [3, 2, 1, 1, 1, 0, 1], "b": [0, 1, 1, 0, 1, 2, 1], "c": [0, 0, 1, 2, 1, 1, 1]}
    by_jumps, by_time = on_one_path(jackson(*MESH), jaxlr.Total("b"), {"p": 0.4, "mu": 2.0}, states, STAYS)
    np.testing.assert_allclose(by_jumps, [0, 5 / 12, 0, 0, -215 / 24, 41.10119047619048], atol=1e-12)
    np.testing.assert_allclose(by_time, [1.25, 1.25, 0, -2.5, 95 / 24, 22.529761904761905], atol=1e-12)


@pytest.mark.slow
def test_a_start_that_moves_with_theta_and_an_average_over_jumps():
    def start(th, draw):
        return 2 * draw("high", jaxlr.Bernoulli(th["theta"] / 2))

    def truth(th):
        rates = np.diag([1, th["theta"], 1, 1], 1) + np.eye(5, k=-1)
        answer = ctmc(rates, np.array([1 - th["theta"] / 2, 0, th["theta"] / 2, 0, 0]), np.arange(5.0), rates, 3, 4)
        return {name: answer[name] for name in ("total", "average")}

    measures = {"total": jaxlr.Total(), "average": jaxlr.Average()}
    problem = jaxlr.Problem(birth_death(start=start), measures, jaxlr.Horizon(time=3, steps=4))
    result = jaxlr.gradient(problem, ONE, method="ipa")
    assert result.method["total"]["theta"] == "hybrid"
    assert_matches(result, truth, ONE)


PHASES = """
parameters = { arrival = 1, first = 3, second = 4 }
horizon.time = 5
measures.queue.average = "n"
[model]
kind = "events"
state = { n = 0, phase = 0 }
events.arrive = { when = "n < 4", rate = "arrival", then = { n = "n + 1", phase = "max(phase, 1)" } }
events.half = { when = "phase == 1", rate = "first", then = { phase = 2 } }
events.done = { when = "phase == 2", rate = "second", then = { n = "n - 1", phase = "n > 1" } }
"""


@pytest.mark.slow
def test_phase_type_service(study):
    problem, theta = loaded(study(PHASES))
    result, exact = (jaxlr.gradient(problem, theta, method=method) for method in ("ipa", "exact"))
    for name, truth in exact.gradient["queue"].items():
        assert_close(result.gradient["queue"][name], result.stderr["queue"][name], truth, 0.01 * abs(truth))


@pytest.mark.slow
def test_condition_cm_fails_for_the_routing_alone():
    problem = jaxlr.Problem(jackson({"c": 1}, {"a": 1}), jaxlr.Total("b"), jaxlr.Horizon(steps=10))
    message = refusal(problem, THETA, method="ipa")
    assert (
        message.startswith("'p'") and "condition CM" in message and "--method lr" in message and "'mu'" not in message
    )
    assert_biased(forced(problem, THETA, "ipa"), 6.214603, "p")
    result = jaxlr.gradient(problem, THETA, wrt="p")
    assert result.method["p"] == "lr"
    assert_close(result.gradient["p"], result.stderr["p"], 6.214603, 0.06)


@pytest.mark.slow
def test_naive_ipa_which_drops_the_losers():
    model = birth_death(common_successor=lambda th, x, y, z: -1)
    problem = jaxlr.Problem(model, {"one": jaxlr.Total(1), "x": jaxlr.Total()}, jaxlr.Horizon(steps=10))
    assert "condition CM" in refusal(problem, ONE, method="ipa")
    naive, best = forced(problem, ONE, "ipa"), jaxlr.gradient(problem, ONE)
    for name, truth in (("one", -1.234375), ("x", 1.328125)):
        assert_biased(naive, truth, measure=name, mean=-0.867188)
        assert_close(best.gradient[name]["theta"], best.stderr[name]["theta"], truth, 0.03)


RING = """
parameters.theta = 3
horizon.steps = 3
measures.x.total = "at"
[model]
kind = "events"
state.at = 0
events.one = { rate = "theta if at == 0 else 1", then.at = "(at + 1) % 4" }
events.two = { rate = 1, then.at = "(at + 2) % 4" }
events.three = { rate = 1, then.at = "(at + 3) % 4" }
"""


@pytest.mark.slow
def test_a_users_common_successor_must_be_symmetric(study):
    """On a complete graph any state but y and z will do."""
    problem, theta = loaded(study(RING + 'common_successor.at = "6 - x.at - y.at - z.at"'))
    truth = jaxlr.gradient(problem, theta, method="exact").gradient["x"]["theta"]
    result = jaxlr.gradient(problem, theta, method="ipa")
    assert_close(result.gradient["x"]["theta"], result.stderr["x"]["theta"], truth, 0.002)

    problem, _ = loaded(study(RING + 'common_successor.at = "x.at if y.at < z.at else 6 - x.at - y.at - z.at"'))
    assert "not symmetric" in refusal(problem, theta, method="ipa")
    assert_biased(forced(problem, theta, "ipa"), truth, measure="x")
    best = jaxlr.gradient(problem, theta)
    assert_close(best.gradient["x"]["theta"], best.stderr["x"]["theta"], truth, 0.005)


def test_a_hitting_time():
    problem = jaxlr.Problem(as_events(), jaxlr.Total(1), jaxlr.Horizon(until=lambda th, x: x == 4))
    assert "--method lr" in refusal(problem, ONE, method="ipa")
    assert_biased(forced(problem, ONE, "ipa"), -6, mean=-3)
    best = jaxlr.gradient(problem, ONE)
    assert_close(best.gradient["theta"], best.stderr["theta"], -6, 0.1)


@pytest.mark.slow
def test_auto_leaves_ipa_where_its_variance_explodes():
    problem = jaxlr.Problem(jackson(*MESH), jaxlr.Total("b"), jaxlr.Horizon(steps=200))
    result = jaxlr.gradient(problem, THETA, wrt="p", paths=4096)
    assert result.method["p"] == "lr" and "as efficient as ipa" in str(result)
