"""Error against work in `jaxlr.optimize`: unbiased gradients, Kiefer-Wolfowitz and SPSA.

python experiments/differences.py [--plot FILE]

The service rates of two queues are chosen, for the least mean sojourn of five customers plus a price of the rates.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxlr
from jaxlr.plots.figures import new_figure, save

PRICES, ARRIVAL, CUSTOMERS = np.array([0.02, 0.1]), 1.5, 5
RUNS, ITERATIONS, PATHS = 128, 8192, 64
"""`PATHS` is the work of an iteration, which the points of a difference share."""
COUNTS, FITTED = np.geomspace(256, ITERATIONS, 11).astype(int), slice(4, None)
METHODS = {
    "IPA": (jaxlr.IPA(), 1),
    "Kiefer-Wolfowitz, common": (jaxlr.KieferWolfowitz(), 4),
    "SPSA, common": (jaxlr.SPSA(), 2),
    "Kiefer-Wolfowitz, independent": (jaxlr.KieferWolfowitz(step=0.25, common=False), 4),
    "SPSA, independent": (jaxlr.SPSA(step=0.25, common=False), 2),
}
"""Each with the number of points at which an iteration runs the model."""


def customer(mu: jax.Array, wait: jax.Array, draw: Callable[..., jax.Array]) -> tuple[jax.Array, dict[str, jax.Array]]:
    sojourn = wait + draw("work", jaxlr.Exponential(rate=mu))
    gap = draw("gap", jaxlr.Exponential(rate=jnp.full(len(PRICES), ARRIVAL)))
    return jnp.maximum(sojourn - gap, 0), {"cost": sojourn.sum() + PRICES @ mu**2}


def exact_cost(mu: float, price: float) -> float:
    """An arrival who finds k customers stays (k + 1) / mu, and k is a Markov chain."""
    k, done = np.arange(CUSTOMERS + 1), mu / (mu + ARRIVAL)
    served = k[:, None] + 1 - k
    moves = np.where(served >= 0, done ** np.maximum(served, 0) * np.where(k > 0, 1 - done, 1), 0)
    found = sum(np.linalg.matrix_power(moves, n)[0] @ (k + 1) for n in range(CUSTOMERS))
    return found / (CUSTOMERS * mu) + price * mu**2


def slope(squares: np.ndarray) -> float:
    """Of the root mean square error against the work, from squared errors by count and run."""
    return np.polyfit(np.log(COUNTS[FITTED]), np.log(squares[FITTED].mean(axis=1)) / 2, 1)[0]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--plot", type=Path, default=Path("experiments-output/differences.png"))
    target, figure = parser.parse_args().plot, new_figure(figsize=(7.5, 4.2))
    axes = figure.add_subplot(xlabel="paths in the iterations, n", ylabel="rms relative error in θ")
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    best = np.array([optimize.minimize_scalar(exact_cost, (1, 3), args=(price,)).x for price in PRICES])
    queues = jaxlr.Recursion(np.zeros(len(PRICES)), customer)
    problem = jaxlr.Problem(queues, jaxlr.Average("cost"), jaxlr.Horizon(steps=CUSTOMERS))
    options = {"minimize": "cost", "over": (0.1, 20), "iterations": ITERATIONS, "runs": RUNS}

    for name, (method, points) in METHODS.items():
        result = jaxlr.optimize(problem, np.full(len(PRICES), 4.0), method=method, paths=PATHS // points, **options)
        iterates, first = np.stack(list(result.history.theta.values()), axis=-1), result.history.stages[-1]
        assert first < COUNTS[0], "The runs must have gone their own ways by the first count."
        # A shorter run would have had the same iterates, and these averages.
        averages = np.stack([iterates[:, first + (n - first) // 16 : n].mean(axis=1) for n in COUNTS])
        squares = np.mean((averages / best - 1) ** 2, axis=-1)
        error, (low, high) = np.sqrt(squares.mean(axis=1)), (x[result.converged] for x in result.interval)
        spread = np.std([slope(group) for group in np.split(squares, 16, axis=1)], ddof=1) / 4
        print(
            f"{name}: slope {slope(squares):.2f} ± {spread:.2f}, error {error[-1]:.2%} after {result.paths:,} paths; "
            f"{len(low)} runs converged, and {np.mean((low <= best) & (best <= high)):.0%} of their intervals cover",
            flush=True,
        )
        axes.loglog(COUNTS * PATHS, error, "o-", markersize=3, label=f"{name}: {slope(squares):.2f}")
        if name in ("IPA", "Kiefer-Wolfowitz, independent"):
            root, shift = (2, 0.75) if name == "IPA" else (3, 1.35)
            line = shift * error[-1] * (COUNTS[-1] / COUNTS) ** (1 / root)
            axes.loglog(COUNTS * PATHS, line, ":", color="grey")
            axes.annotate(f" $n^{{-1/{root}}}$", (COUNTS[-1] * PATHS, line[-1]), color="grey", va="center")

    axes.set_xlim(1e4, 1e6)
    axes.tick_params(which="minor", labelbottom=False)
    figure.legend(title="method: measured slope", loc="outside right center", fontsize="small")
    target.parent.mkdir(exist_ok=True)
    save(figure, target)


if __name__ == "__main__":
    main()
