"""Networks and repairable systems, whose states must be made canonical."""

import numpy as np

import jaxlr
from tests.models.test_reliability import PLANT, plant
from tests.support.exact import explore
from tests.support.solving import assert_exact, solved, solved_problem


def exponential(name):
    return lambda th, state: jaxlr.Exponential(rate=th[name])


def test_a_closed_network_against_mean_value_analysis():
    stations = {
        "cpu": jaxlr.Station(
            service=exponential("cpu"),
            initial=6,
            routing={"disk": lambda th, s: th["p"], "users": lambda th, s: 1 - th["p"]},
        ),
        "disk": jaxlr.Station(service=jaxlr.Exponential(rate=1), routing={"cpu": 1}),
        "users": jaxlr.Station(service=jaxlr.Exponential(rate=0.4), servers=np.inf, routing={"cpu": 1}),
    }

    def truth(th):
        demands, lengths = np.array([1 / th["cpu"], th["p"], (1 - th["p"]) / 0.4]), np.zeros(3)
        for present in range(1, 7):
            sojourns = demands * (1 + lengths * [1, 1, 0])
            lengths = present * sojourns / sojourns.sum()
        return [lengths[1], 6 / sojourns.sum()]

    measures, theta = {"disk": jaxlr.Average("disk"), "rate": jaxlr.Count("cpu.served")}, {"cpu": 2.0, "p": 0.4}
    solution = solved(jaxlr.Network(stations), measures, {"time": 1}, theta, long_run=True)
    assert_exact(solution, truth, theta)
    assert solution.states == 28


def test_classes_that_share_a_line_and_are_interrupted():
    theta, service = {"urgent": 0.5}, {"a": 1.0, "b": 0.4, "u": 2.0}
    classes = {
        kind: jaxlr.CustomerClass(
            arrivals=exponential("urgent") if kind == "u" else jaxlr.Exponential(rate=0.7),
            service=jaxlr.Exponential(rate=rate),
            priority=kind != "u",
        )
        for kind, rate in service.items()
    }
    model = jaxlr.Network(
        {"desk": jaxlr.Station(classes=classes, servers=2, capacity=4, preemptive=True)}, classes="abu"
    )

    def truth(th):
        def moves(line):
            for kind in service:
                joined = line + kind if kind != "u" else kind + line
                yield th["urgent"] if kind == "u" else 0.7, *((joined, []) if len(line) < 4 else (line, ["lost"]))
            for place, kind in enumerate(line[:2]):
                yield service[kind], line[:place] + line[place + 1 :], []

        total, _, counts = explore({"": 1}, moves, 4)
        return [total(lambda line: line.count("b")), 3 * counts["lost"]]

    measures = {"b": jaxlr.Total("desk.b"), "cost": jaxlr.Sum(3, at="desk.lost")}
    assert_exact(solved(model, measures, {"time": 4}, theta), truth, theta)


def test_crews_dependencies_and_propagation(study):
    text = PLANT.replace("gamma(shape=phases, ", "exponential(")
    loaded = jaxlr.load_study(study(text))

    def truth(th):
        rules = 1, 0, 1, "fcfs", False
        found = plant(th, *rules) | {"unreliability": plant(th, *rules, True)["down"]}
        return [found[name] for name in loaded.problem.measures]

    assert_exact(solved_problem(loaded.problem, loaded.theta), truth, loaded.theta)


def test_like_units_are_only_counted():
    def truth(th):
        shares = np.cumprod([1, *((30 - n) * th["fail"] / (min(n + 1, 2) * th["fix"]) for n in range(30))])
        return [shares @ (30 - np.arange(31)) / shares.sum()]

    machines = jaxlr.Component(count=30, life=exponential("fail"), repair=exponential("fix"))
    model, theta = jaxlr.Reliability({"machine": machines}, repairers=2), {"fail": 0.1, "fix": 1.0}
    solution = solved(model, jaxlr.Average("machine"), {"time": 1}, theta, long_run=True)
    assert_exact(solution, truth, theta)
    assert solution.states == 31
