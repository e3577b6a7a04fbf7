"""The benchmark's workloads in other libraries: pip install --group peers. Each gives its seconds per event."""

import random
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

TANDEM = [1.0, *[1.5] * 5, *[0.9] * 5]
"""The arrival rate, the Weibull shapes and the scales."""
REACTIONS = [([], ["M"], 2.0), (["M"], ["M", "P"], 10.0), (["M"], [], 0.25), (["P"], [], 1.0)]


def tandem_in_simpy(theta: list[float], seed: int) -> tuple[float, int]:
    """The time-average number in the system, and the events. Each source has its own stream."""
    import simpy

    env, streams = simpy.Environment(), [random.Random(6 * seed + k) for k in range(6)]
    servers, area, events = [simpy.Resource(env) for _ in range(5)], 0.0, 0

    def customer() -> Iterator[Any]:
        nonlocal area, events
        area, events = area + 100 - env.now, events + 1
        for k, server in enumerate(servers):
            with server.request() as turn:
                yield turn
                yield env.timeout(streams[k].weibullvariate(theta[6 + k], theta[1 + k]))
            events += 1
        area -= 100 - env.now

    def arrivals() -> Iterator[Any]:
        while True:
            yield env.timeout(streams[5].expovariate(theta[0]))
            env.process(customer())

    env.process(arrivals())
    env.run(100)
    return area / 100, events


def simpy_per_event(paths: int = 200) -> float:
    started = time.perf_counter()
    events = sum(tandem_in_simpy(TANDEM, seed)[1] for seed in range(paths))
    return (time.perf_counter() - started) / events


def simpy_to_precision(precision: float, paths: int = 100) -> float:
    """The seconds that differences of ±2% with common random numbers would take, scaled up from a short run."""
    started, steps = time.perf_counter(), 0.02 * np.diag(TANDEM)
    ends = [
        [[tandem_in_simpy(list(TANDEM + side * step), seed)[0] for side in (1, -1)] for step in steps]
        for seed in range(paths)
    ]
    products = -np.diff(ends)[..., 0] / 0.04
    needed = (1.96 * products.std(axis=0, ddof=1).max() / (precision * np.abs(products.mean(axis=0)).max())) ** 2
    return (time.perf_counter() - started) / paths * needed


def rebop_per_event(end: float = 100_000) -> float:
    """On one long path, so that its Python wrapper costs nothing. The events are their mean number."""
    import rebop

    system = rebop.Gillespie()
    for reactants, products, rate in REACTIONS:
        system.add_reaction(rate, reactants, products)
    system.run({"M": 8, "P": 80}, tmax=1, nb_steps=1)
    started = time.perf_counter()
    system.run({"M": 8, "P": 80}, tmax=end, nb_steps=1, rng=0)
    return (time.perf_counter() - started) / (end * (2 + 80 + 2 + 80))


def stochastix_per_event(paths: int = 128) -> float:
    """With each path's score. Its loop has a fixed length, which must hold the longest path."""
    import equinox as eqx
    import jax
    import stochastix as stx

    with jax.enable_x64(True):
        formulas = [
            (f"{' + '.join(before) or 0} -> {' + '.join(after) or 0}", rate) for before, after, rate in REACTIONS
        ]
        network = stx.ReactionNetwork(
            [stx.Reaction(text, stx.kinetics.MassAction(k=jax.numpy.asarray(k))) for text, k in formulas]
        )

        def one(key: Any) -> Any:
            path = stx.stochsimsolve(
                key, network, jax.numpy.zeros(2), T=10.0, max_steps=2500, solver=stx.solvers.DirectMethod()
            )
            return (path.reactions >= 0).sum(), eqx.filter_grad(lambda own: own.log_prob(path).sum())(network)

        run, keys = eqx.filter_jit(eqx.filter_vmap(one)), jax.random.split(jax.random.key(0), paths)
        jax.block_until_ready(run(keys))
        started = time.perf_counter()
        events = int(jax.block_until_ready(run(keys))[0].sum())
    return (time.perf_counter() - started) / events
