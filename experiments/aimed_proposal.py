"""The variance of a derivative with no proposal, with one for the value, and with one that is aimed at it.

python -m experiments.aimed_proposal
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlr

PATHS = 100_000


def life(theta: Any, _: Any, draw: Any) -> Any:
    return draw("life", jaxlr.Exponential(mean=theta["a"])), {}


def day(theta: Any, cost: Any, draw: Any) -> Any:
    return cost + draw("cost", jaxlr.Exponential(mean=1)) + 100 * draw("accident", jaxlr.Bernoulli(theta["a"])), {}


def walk(theta: Any, x: Any, draw: Any) -> Any:
    return x + draw("z", jaxlr.Normal(theta["a"], 1)), {}


def customer(theta: Any, wait: Any, draw: Any) -> Any:
    work = wait + draw("service", jaxlr.Exponential(mean=theta["a"]))
    return jnp.maximum(work - draw("gap", jaxlr.Exponential(rate=1)), 0), {}


def final(step: Any, steps: int, quantity: Any = None) -> jaxlr.Problem:
    return jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Final(quantity), jaxlr.Horizon(steps=steps))


CASES = {
    "the cost of 10 days, in the chance 0.0001 of an accident": (final(day, 10), 1e-4),
    "an exponential life, in its mean": (final(life, 1), 1.0),
    "the wait after 10 customers, in the mean service 0.5": (final(customer, 10), 0.5),
    "the chance 1e-6 that a walk ends over 15, in its drift": (final(walk, 10, lambda theta, x: x > 15), 0.0),
}


def main() -> None:
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    print('| derivative of | none | `"auto"` | `"derivative"` |\n|---|---|---|---|')
    for name, (problem, a) in CASES.items():
        cells = []
        for importance in (None, "auto", "derivative"):
            level = None if importance is None or "walk" in name else _level
            result = jaxlr.gradient(problem, {"a": a}, paths=PATHS, method="lr", importance=importance, level=level)
            slope, variance = result.gradient["a"], result.stderr["a"] ** 2 * PATHS
            cells.append(f"{variance / np.square(slope):.2g}" if slope else "not seen")
        print(f"| {' | '.join([name, *cells])} |", flush=True)


def _level(theta: Any, x: Any) -> Any:
    return x


if __name__ == "__main__":
    main()
