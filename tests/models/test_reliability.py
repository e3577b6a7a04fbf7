"""Repairable systems, against a chain that lists every unit's phase and every crew's line."""

import itertools
import math

import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_matches, explore
from tests.support.examples import by_lr, run_by_lr

PLANT = """
parameters = { life = 1.2, fix = 0.8, grid_life = 1.5, surge = 0.35 }
constants = { phases = 2, rank = 0, repairers = 1 }
horizon.time = 3
[model]
kind = "reliability"
up = "pump.operating >= 1 and valve"
repairers = "repairers"
order = "fcfs"
preemptive = false
crews.electric = {}
[model.components.pump]
count = 2
life = "gamma(shape=phases, mean=life)"
repair = "gamma(shape=phases, mean=fix)"
priority = "rank"
needs = ["grid"]
[model.components.valve]
life = "exponential(mean=1)"
repair = "gamma(shape=phases, mean=0.5)"
repair_needs = ["grid"]
[model.components.grid]
life = "exponential(mean=grid_life)"
repair = "exponential(mean=0.4)"
crew = "electric"
propagates.pump = "surge"
[measures]
unavailability = { average = "not up" }
pumps = { final = "pump" }
failed = { count = "pump.failed" }
repaired = { count = "valve.repaired" }
down = { count = "down" }
unreliability = { ever = "not up" }
"""


def plant(th, phases, rank, repairers, order, preemptive, absorbing=False, time=3):
    """Units 0 and 1 are pumps and 2 the valve. A state is (grid works, each unit's phases to go in its
    life or repair, the failed in order, those in repair, those whose repair has begun)."""
    priority, lives = (rank, rank, 0), (phases, phases, 1)

    def is_up(state):
        return bool(state[0]) and 2 not in state[2] and not {0, 1} <= set(state[2])

    def assigned(grid, left, line, busy, begun):
        ready = [unit for unit in line if grid or unit != 2]
        orders = list(itertools.permutations(ready)) if order == "random" else [ready]
        for shuffled in orders:
            ranked = sorted(
                shuffled, key=lambda u: (preemptive or u not in busy, priority[u], u not in busy, u not in begun)
            )
            chosen = frozenset(ranked[:repairers])
            yield 1 / len(orders), (grid, left, line, chosen, begun | chosen)

    def with_phases(left, units, count):
        return tuple(count if unit in units else x for unit, x in enumerate(left))

    def happenings(grid, left, line, busy, begun):
        working = [unit for unit in range(3) if unit not in line]
        if not grid:
            yield 1 / 0.4, (1, left, line, busy, begun), []
        pumps = [unit for unit in working if unit < 2]
        for hits in itertools.product((0, 1), repeat=len(pumps)) if grid else ():
            hit = tuple(itertools.compress(pumps, hits))
            chance = math.prod(th["surge"] if h else 1 - th["surge"] for h in hits)
            yield (
                chance / th["grid_life"],
                (0, with_phases(left, hit, phases), line + hit, busy, begun),
                ["failed"] * len(hit),
            )
        for unit in [*(unit for unit in working if grid or unit == 2), *busy]:
            mean = (th["fix"], th["fix"], 0.5)[unit] if unit in busy else (th["life"], th["life"], 1)[unit]
            rate = (phases if unit in busy else lives[unit]) / mean
            if left[unit] > 1:
                yield rate, (grid, with_phases(left, [unit], left[unit] - 1), line, busy, begun), []
            elif unit in busy:
                rest = tuple(other for other in line if other != unit)
                after = grid, with_phases(left, [unit], lives[unit]), rest, busy - {unit}, begun - {unit}
                yield rate, after, ["repaired"] * (unit == 2)
            else:
                yield (
                    rate,
                    (grid, with_phases(left, [unit], phases), (*line, unit), busy, begun),
                    ["failed"] * (unit < 2),
                )

    def moves(state):
        for rate, changed, counted in happenings(*state) if is_up(state) or not absorbing else ():
            for chance, after in assigned(*changed):
                yield rate * chance, after, counted + ["down"] * (is_up(state) and not is_up(after))

    total, final, counts = explore({(1, lives, (), frozenset(), frozenset()): 1}, moves, time)
    pumps = final(lambda s: 2 - len({0, 1} & set(s[2])))
    return {"unavailability": 1 - total(is_up) / time, "pumps": pumps, "uptime": total(is_up), **counts}


@pytest.mark.parametrize(
    "rules",
    [
        (2, 0, 1, "fcfs", False),
        (2, 1, 1, "fcfs", True),
        (1, 1, 1, "fcfs", False),
        (1, 0, 1, "random", False),
        (2, 1, 2, "random", True),
    ],
    ids=["fcfs", "preemptive", "priority", "random", "two repairers"],
)
@pytest.mark.slow
def test_crews_dependencies_and_propagation(study, rules):
    phases, rank, repairers, order, preemptive = rules
    text = PLANT.replace("fcfs", order).replace("false", str(preemptive).lower())
    text = text.replace("gamma(shape=phases, ", "exponential(") if phases == 1 else text
    result, theta = run_by_lr(study(text), {"rank": rank, "repairers": repairers}, paths=150_000)
    assert_matches(result, lambda th: plant(th, *rules) | {"unreliability": plant(th, *rules, True)["down"]}, theta)


def test_mean_time_to_failure(study):
    text = PLANT.replace("horizon.time = 3", 'horizon.until = "not up"').replace("gamma(shape=phases, ", "exponential(")
    result, theta = run_by_lr(study(text[: text.index("unavailability")] + "uptime = { total = 1 }"))
    assert_matches(result, lambda th: plant(th, 1, 0, 1, "fcfs", False, True, time=30), theta)


@pytest.mark.slow
def test_many_distinct_components_without_repair():
    def component(i):
        return jaxlr.Component(count=1 + i % 2, life=lambda th, s: jaxlr.Weibull(th["shape"], th["scale"] + i))

    system = jaxlr.Reliability({f"c{i}": component(i) for i in range(12)})
    measure = jaxlr.Final(lambda th, s: sum(s[f"c{i}"] for i in range(12)))
    problem, theta = jaxlr.Problem(system, measure, jaxlr.Horizon(time=3)), {"shape": 1.5, "scale": 2.0}

    def truth(th):
        return sum((1 + i % 2) * np.exp(-((3 / (th["scale"] + i)) ** th["shape"])) for i in range(12))

    assert_matches(by_lr(problem, theta), truth, theta, cap=0.002)
    with pytest.raises(jaxlr.SimulationError, match="the life of 'c0': scale must be positive"):
        by_lr(problem, theta | {"scale": -0.5})


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        (
            'crew = "electric"',
            'repair_needs = ["pump"]',
            jaxlr.InputError,
            "cycle.*(pump needs grid needs pump|grid needs pump)",
        ),
        ('\nneeds = ["grid"]', '\nneeds = ["gird"]', jaxlr.InputError, "component 'pump': .*Did you mean 'grid'"),
        ('\nneeds = ["grid"]', "\nneeds.grid = 2", jaxlr.InputError, "units of 'grid' that 'pump' needs"),
        ('crew = "electric"', 'crew = "electrik"', jaxlr.InputError, "Did you mean 'electric'"),
        ("propagates.pump", "propagates.pumps", jaxlr.InputError, "component 'grid': .*Did you mean 'pump'"),
        ('order = "fcfs"', 'order = "lifo"', jaxlr.InputError, "model.order = 'lifo': must be 'fcfs' or 'random'"),
        ("count = 2", "count = 2.5", jaxlr.InputError, "count of 'pump' must be a whole number"),
        ('= "surge"', '= "4 * surge"', jaxlr.SimulationError, "grid.propagates.pump.*between 0 and 1, but p = 1.4"),
    ],
)
def test_systems_that_cannot_work(study, old, new, error, message):
    assert old in PLANT
    with pytest.raises(error, match=message):
        run_by_lr(study(PLANT.replace(old, new).replace("gamma(shape=phases, ", "exponential(")), paths=1000, order=0)
