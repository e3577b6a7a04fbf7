"""Time the exact method on chains of about 100,000 states, and hold it against closed forms.

Run: python experiments/exact_scale.py [part of a case's name]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxlr
from jaxlr.core.parameters import split
from jaxlr.engine.program import Program
from jaxlr.exact import solve

Case = tuple[jaxlr.Problem, dict[str, float], bool, Callable[[Any], Any] | None]


def queues(count: int, capacity: int) -> jaxlr.Events:
    """Independent M/M/1 queues: a lattice with one dimension for each."""

    def event(name: str, rate: str, change: int, end: int) -> jaxlr.Event:
        return jaxlr.Event(
            rate=lambda theta, x: theta[rate],
            when=lambda theta, x: x[name] != end,
            then=lambda theta, x, draw: {name: x[name] + change},
        )

    names = [f"q{i}" for i in range(count)]
    events = {f"{name} up": event(name, "up", 1, capacity) for name in names}
    return jaxlr.Events(
        dict.fromkeys(names, 0), events | {f"{name} down": event(name, "down", -1, 0) for name in names}
    )


def lattice(count: int, capacity: int, up: float) -> Case:
    def truth(theta: Any) -> Any:
        length = jnp.arange(capacity + 1)
        return jax.nn.softmax(length * jnp.log(theta["up"] / theta["down"])) @ length

    problem = jaxlr.Problem(queues(count, capacity), jaxlr.Average("q0"), jaxlr.Horizon(time=1))
    return problem, {"up": up, "down": 1.0}, True, truth


def closed_network(stations: int, customers: int) -> Case:
    def station(i: int) -> jaxlr.Station:
        return jaxlr.Station(
            service=lambda theta, x: jaxlr.Exponential(mean=theta["first"] if i == 0 else theta["rest"]),
            initial=customers * (i == 0),
            routing={f"s{(i + 1) % stations}": 1.0},
        )

    def by_mean_values(theta: Any) -> Any:
        means, lengths = jnp.array([theta["first"], *[theta["rest"]] * (stations - 1)]), jnp.zeros(stations)
        for present in range(1, customers + 1):
            sojourns = means * (1 + lengths)
            lengths = present * sojourns / sojourns.sum()
        return lengths[0]

    model = jaxlr.Network({f"s{i}": station(i) for i in range(stations)})
    problem = jaxlr.Problem(model, jaxlr.Average("s0"), jaxlr.Horizon(time=1))
    return problem, {"first": 0.9, "rest": 1.0}, True, by_mean_values


def ruin(count: int, capacity: int) -> Case:
    def truth(theta: Any) -> Any:
        odds, level = theta["down"] / theta["up"], jnp.arange(capacity)
        return ((capacity - level) * odds**level).sum() / theta["up"]

    horizon = jaxlr.Horizon(until=lambda theta, x: x["q0"] == capacity)
    return jaxlr.Problem(queues(count, capacity), jaxlr.Total(1.0), horizon), {"up": 0.5, "down": 1.0}, False, truth


def machines(kinds: int, count: int, span: float) -> Case:
    def truth(theta: Any) -> Any:
        pace = theta["fail"] + theta["fix"]
        return count * (theta["fix"] + theta["fail"] * jnp.exp(-pace * span)) / pace

    component = jaxlr.Component(
        count=count,
        life=lambda theta, x: jaxlr.Exponential(rate=theta["fail"]),
        repair=lambda theta, x: jaxlr.Exponential(rate=theta["fix"]),
    )
    model = jaxlr.Reliability({f"c{i}": component for i in range(kinds)}, repairers=float("inf"))
    return jaxlr.Problem(model, jaxlr.Final("c0"), jaxlr.Horizon(time=span)), {"fail": 0.1, "fix": 1.0}, False, truth


def endless(count: int) -> Case:
    problem = jaxlr.Problem(queues(count, -1), jaxlr.Average("q0"), jaxlr.Horizon(time=1))
    return problem, {"up": 0.5, "down": 1.0}, True, None


CASES = {
    "line, long run": lambda: lattice(1, 99_999, 0.9),
    "line with no drift, long run": lambda: lattice(1, 99_999, 1.0),
    "line with drift away from the start, long run": lambda: lattice(1, 99_999, 1.2),
    "square, long run": lambda: lattice(2, 315, 0.9),
    "cube, long run": lambda: lattice(3, 46, 0.9),
    "5 dimensions, long run": lambda: lattice(5, 9, 0.7),
    "closed network of 4 stations, long run": lambda: closed_network(4, 82),
    "cube, time to a rare overflow": lambda: ruin(3, 46),
    "45 machines of 5 kinds, to a time": lambda: machines(5, 9, 5.0),
    "endless line": lambda: endless(1),
    "endless cube": lambda: endless(3),
}


def run(name: str) -> None:
    problem, theta, long_run, truth = CASES[name]()
    leaves, layout = split(theta)
    began = time.perf_counter()
    try:
        solution = solve(Program(problem, layout), leaves, layout.select(None), long_run=long_run)
    except jaxlr.RefusedError as error:
        print(f"{name:46} {time.perf_counter() - began:5.1f} s  refused: {str(error)[:50]}...", flush=True)
        return
    seconds = time.perf_counter() - began
    assert truth is not None
    value, slopes = jax.value_and_grad(truth)(theta)
    found, wanted = jnp.append(solution.values, solution.gradients), jnp.array([value, *jax.tree.leaves(slopes)])
    error = jnp.abs(found / wanted - 1).max()
    print(f"{name:46} {seconds:5.1f} s  {solution.states:7,} states, relative error {error:.0e}", flush=True)


if __name__ == "__main__":
    jaxlr.tune_cpu()
    with jax.enable_x64(True):
        for case in CASES:
            if "".join(sys.argv[1:]) in case:
                run(case)
