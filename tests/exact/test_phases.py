"""Clocks that the exact method expands into phases."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlr
from tests.models.test_reliability import PLANT, plant
from tests.support.exact import assert_close, explore
from tests.support.solving import assert_exact, solved, solved_problem


def test_a_queue_against_pollaczek_and_khinchine():
    def service(th, state):
        return jaxlr.PhaseType([th["p"], 1 - th["p"]], [[-4, th["on"]], [1, -3]])

    def truth(th):
        first, stays = np.array([th["p"], 1 - th["p"]]), np.linalg.inv([[4, -th["on"]], [-1, 3]])
        load, square = 0.5 * (first @ stays).sum(), 2 * (first @ stays @ stays).sum()
        return [load + 0.25 * square / (2 * (1 - load)), 0.5]

    desk = jaxlr.Station(arrivals=jaxlr.Exponential(rate=0.5), service=service, capacity=40)
    measures, theta = {"n": jaxlr.Average("desk"), "rate": jaxlr.Count("served")}, {"on": 2.0, "p": 0.7}
    solution = solved(jaxlr.Network({"desk": desk}), measures, {"time": 1}, theta, long_run=True)
    assert_exact(solution, truth, theta)
    assert solution.states == 81


@pytest.mark.slow
def test_a_change_of_phase_is_not_a_step():
    tick = jaxlr.Event(clock=lambda th, n: jaxlr.Erlang(3, rate=th["rate"]), then=lambda th, n, _: n + 1)
    model, theta = jaxlr.Events(0, {"tick": tick}), {"rate": 2.0}
    measures = {"time": jaxlr.Total(1), "ticks": jaxlr.Count("tick")}
    assert_exact(solved(model, measures, {"steps": 4}, theta), lambda th: [12 / th["rate"], 4], theta)

    def ticks(th):
        return [stats.gamma.cdf(5, [3, 6, 9, 12], scale=1 / th["rate"]).sum()]

    assert_exact(solved(model, jaxlr.Final(), {"steps": 4, "time": 5}, theta), ticks, theta)


@pytest.mark.slow
def test_clocks_that_pause_and_clocks_that_are_cancelled():
    """A job's work is kept while its machine is down. Its patience starts anew each time that the machine fails."""
    events = {
        "switch": jaxlr.Event(rate=1, then=lambda th, s, _: {"up": 1 - s["up"]}),
        "done": jaxlr.Event(clock=jaxlr.Gamma(2, mean=1), speed=lambda th, s: th["speed"] * s["up"]),
        "alarm": jaxlr.Event(
            clock=lambda th, s: jaxlr.Hyperexponential([th["p"], 1 - th["p"]], [5, 0.5]), when=lambda th, s: 1 - s["up"]
        ),
    }

    def truth(th):
        def moves(state):
            work, patience = state
            restarts = [(th["p"], (work, 5)), (1 - th["p"], (work, 0.5))]
            if patience:
                return [(1, (work, 0), []), *((patience * p, after, ["alarm"]) for p, after in restarts)]
            return [(2 * th["speed"], (1 - work, 0), ["done"] * work), *((p, after, []) for p, after in restarts)]

        counts = explore({(0, 0): 1}, moves, 3)[2]
        return [counts["done"], counts["alarm"]]

    measures, theta = {name: jaxlr.Count(name) for name in ("done", "alarm")}, {"p": 0.3, "speed": 1.5}
    assert_exact(solved(jaxlr.Events({"up": 1}, events), measures, {"time": 3}, theta), truth, theta)


@pytest.mark.slow
def test_a_clock_that_is_reset_starts_from_its_first_phase():
    """An attempt succeeds if it passes three phases with no shock."""
    events = {
        "done": jaxlr.Event(clock=jaxlr.Erlang(3, rate=1), then=lambda th, n, _: 1),
        "shock": jaxlr.Event(rate=lambda th, n: th["shock"], resets="done"),
    }
    solution = solved(jaxlr.Events(0, events), jaxlr.Total(1), {"until": lambda th, n: n == 1}, {"shock": 0.5})
    assert_exact(solution, lambda th: [((1 + th["shock"]) ** 3 - 1) / th["shock"]], {"shock": 0.5})


@pytest.mark.slow
def test_interrupted_customers_keep_their_phases():
    classes = {
        "u": jaxlr.CustomerClass(arrivals=jaxlr.Exponential(rate=1), service=jaxlr.Exponential(rate=2), priority=0),
        "b": jaxlr.CustomerClass(
            arrivals=jaxlr.Exponential(rate=2), service=lambda th, s: jaxlr.Erlang(3, rate=th["rate"]), priority=1
        ),
    }
    model = jaxlr.Network(
        {"desk": jaxlr.Station(classes=classes, servers=2, capacity=4, preemptive=True)}, classes="ub"
    )

    def truth(th):
        def moves(state):
            urgent, line = state
            if urgent + len(line) < 4:
                yield from [(1, (urgent + 1, line), []), (2, (urgent, (*line, 3)), [])]
            if urgent:
                yield 2 * min(urgent, 2), (urgent - 1, line), []
            for place, left in enumerate(line[: max(0, 2 - urgent)]):
                yield th["rate"], (urgent, line[:place] + (left - 1,) * (left > 1) + line[place + 1 :]), []

        return [explore({(0, ()): 1}, moves, 4)[0](lambda state: len(state[1]))]

    assert_exact(solved(model, jaxlr.Total("desk.b"), {"time": 4}, {"rate": 3.0}), truth, {"rate": 3.0})


@pytest.mark.slow
@pytest.mark.parametrize("rules", [(2, 0, 1, "fcfs", False), (2, 1, 2, "fcfs", True)])
def test_crews_dependencies_and_propagation(study, rules):
    phases, rank, repairers, _, preemptive = rules
    text = PLANT.replace("preemptive = false", f"preemptive = {str(preemptive).lower()}")
    loaded = jaxlr.load_study(study(text), {"phases": phases, "rank": rank, "repairers": repairers})

    def truth(th):
        found = plant(th, *rules) | {"unreliability": plant(th, *rules, True)["down"]}
        return [found[name] for name in loaded.problem.measures]

    assert_exact(solved_problem(loaded.problem, loaded.theta), truth, loaded.theta)


@pytest.mark.slow
def test_like_units_are_counted_by_phase():
    """With a repairer for each unit, availability depends on the laws only through their means."""
    machines = jaxlr.Component(
        count=6, life=lambda th, s: jaxlr.Erlang(3, mean=th["life"]), repair=jaxlr.Erlang(2, mean=1)
    )
    model, theta = jaxlr.Reliability({"m": machines}, repairers=6), {"life": 4.0}
    solution = solved(model, jaxlr.Average("m"), {"time": 1}, theta, long_run=True)
    assert_exact(solution, lambda th: [6 * th["life"] / (th["life"] + 1)], theta)
    assert solution.states == 210


@pytest.mark.parametrize(
    ("clock", "message"),
    [
        (jaxlr.Gamma(2.5, mean=1), "only if its shape is whole"),
        (lambda th, x: jaxlr.Gamma(th["shape"], mean=1), "not a parameter"),
        (lambda th, x: jaxlr.Erlang(2, mean=1 + x), "when it was set"),
        (lambda th, x, t: jaxlr.Hyperexponential([0.5, 0.5], [1, jnp.exp(t)]), "when it was set"),
    ],
)
def test_clocks_that_cannot_be_expanded(clock, message):
    model = jaxlr.Events(0.0, {"tick": jaxlr.Event(clock=clock, then=lambda th, x, draw: 1 - x)})
    with pytest.raises(jaxlr.RefusedError, match=message):
        solved(model, jaxlr.Final(), {"time": 1}, {"shape": 2.0})


DESK = """
parameters = { gap = 0.8, p = 0.3, rate = 3 }
horizon.time = 4
measures.queue.average = "desk"
[model]
kind = "network"
[model.stations.desk]
arrivals = "ARRIVALS"
service = "SERVICE"
servers = 2
capacity = 4
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrivals", "service"),
    [
        ("erlang(k=2, mean=gap)", "hyperexponential(p=[p, 1 - p], rate=[0.4, rate])"),
        (
            "exponential(mean=gap)",
            "phase_type(p=[1, 0, 0], generator=[[-rate, p * rate, (1 - p) * rate], [0, -1, 0.5], [0, 0, -4]])",
        ),
    ],
)
def test_simulation_agrees(study, arrivals, service):
    loaded = jaxlr.load_study(study(DESK.replace("ARRIVALS", arrivals).replace("SERVICE", service)))
    exact, found = (jaxlr.gradient(loaded.problem, loaded.theta, method=x, paths=30_000) for x in ("exact", "lr"))
    assert_close(found.value["queue"], found.value_stderr["queue"], exact.value["queue"], 0.005)
    for name, truth in exact.gradient["queue"].items():
        assert_close(found.gradient["queue"][name], found.stderr["queue"][name], truth, 0.05 * abs(truth))
