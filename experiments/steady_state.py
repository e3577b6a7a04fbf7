"""The long-run estimators' variances on one queue, and how importance weights grow. Draws variances.png in FOLDER.

python -m experiments.steady_state [FOLDER]
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxlr
from jaxlr.plots.figures import panels, save

UP, RUNS = {"up": 0.4}, 4096
WEIGHTS = (0.4 / 0.6) ** np.arange(21)
MEAN = np.average(np.arange(21), weights=WEIGHTS)


def step(theta: Any, queue: Any, draw: Any) -> Any:
    return jnp.clip(queue + 2 * draw("up", jaxlr.Bernoulli(theta["up"])) - 1, 0, 20), {}


def queue(measure: Any, **horizon: Any) -> jaxlr.Problem:
    return jaxlr.Problem(jaxlr.Recursion(0, step), measure, jaxlr.Horizon(**horizon))


def length(theta: Any) -> Any:
    return theta["steps"]


WHOLE = queue(jaxlr.Average(), steps=length)
CENTRED = queue(jaxlr.Average(lambda theta, x: x - MEAN), steps=length)
CYCLES = queue(jaxlr.Average(), steady_state=True, regeneration=lambda theta, x: x == 0)
WINDOWS = queue(jaxlr.Average(), steady_state=True, steps=length)
ESTIMATORS = {
    "whole path": (WHOLE, jaxlr.LikelihoodRatio(causal=False, baseline=False)),
    "whole path, centred": (CENTRED, jaxlr.LikelihoodRatio(causal=False, baseline=False)),
    "Algorithm A": (CYCLES, jaxlr.AlgorithmA()),
    "Algorithm B": (CYCLES, jaxlr.AlgorithmB()),
    "Algorithm B with a baseline (default)": (CYCLES, jaxlr.LikelihoodRatio()),
    "window of 200": (WINDOWS, jaxlr.LikelihoodRatio(causal=False, baseline=False, window=200)),
    "window of 200, centred": (WINDOWS, jaxlr.LikelihoodRatio(baseline=False, window=200)),
    "window of 56, centred": (WINDOWS, jaxlr.LikelihoodRatio(baseline=False, window=50)),
    "window chosen, with a baseline (default)": (WINDOWS, jaxlr.LikelihoodRatio()),
}


def estimate(name: str, steps: int) -> tuple[float, float, float]:
    """The derivative, its standard error, and its variance on one run of this many steps."""
    problem, method = ESTIMATORS[name]
    paths = int(RUNS * steps * WEIGHTS[0] / WEIGHTS.sum()) if problem is CYCLES else RUNS
    result = jaxlr.gradient(problem, UP | {"steps": steps}, wrt="up", paths=paths, method=method)
    return result.gradient["up"], result.stderr["up"], result.stderr["up"] ** 2 * RUNS


def windows_in_numpy(steps: int, window: int = 200) -> tuple[float, float]:
    """The variances of the plain and the centred window estimator, with no jaxlr."""
    random, (x, score, plain, centred), ring = np.random.default_rng(0), np.zeros((4, RUNS)), np.zeros((window, RUNS))
    for t in range(-500, steps):
        plain, centred = plain + x * score * (t >= 0), centred + (x - MEAN) * score * (t >= 0)
        up = random.random(RUNS) < 0.4
        latest = np.where(up, 1 / 0.4, -1 / 0.6)
        x, score, ring[t % window] = np.clip(x + 2 * up - 1, 0, 20), score + latest - ring[t % window], latest
    return float(np.var(plain / steps)), float(np.var(centred / steps))


def draw_lengths(axis: Any) -> None:
    lengths = [200, 1000, 5000, 20_000]
    print("| estimator | derivative | 20,000 × variance |\n|---|---|---|")
    for name in ESTIMATORS:
        rows = [estimate(name, steps) for steps in lengths]
        print(f"| {name} | {rows[-1][0]:.2f} ± {rows[-1][1]:.2f} | {20_000 * rows[-1][2]:.1e} |", flush=True)
        axis.loglog(lengths, [row[2] for row in rows], ".-", label=name)
    print("In NumPy, the window of 200 and the same centred:", *(f"{20_000 * x:.1e}" for x in windows_in_numpy(20_000)))
    axis.set(xlabel="steps in a run", ylabel="variance of the derivative from one run", title="The long run")
    axis.legend(fontsize="x-small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18))


def draw_weights(axis: Any) -> None:
    """The weight of n Bernoulli draws has the variance (p² / q + (1 - p)² / (1 - q))ⁿ - 1."""
    problem, lengths = queue(jaxlr.Final(1.0), steps=length), np.array([3, 10, 30, 100, 300])
    for colour, at in enumerate((0.41, 0.43, 0.46, 0.5)):
        runs = (jaxlr.gradient(problem, UP | {"steps": n}, order=0, importance={"up": at}) for n in lengths)
        axis.loglog(lengths, [x.value_stderr**2 * x.paths for x in runs], f"C{colour}o", label=f"sampled at {at}")
        dense = np.geomspace(3, 300)
        axis.loglog(dense, (0.4**2 / at + 0.6**2 / (1 - at)) ** dense - 1, f"C{colour}-", linewidth=1)
    axis.set(xlabel="steps", ylabel="variance of the weight", title="Weights for 0.4: measured (points) and exact")
    axis.legend(fontsize="x-small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18))


if __name__ == "__main__":
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    figure, (left, right) = panels(2, height=5)
    draw_lengths(left)
    draw_weights(right)
    save(figure, Path(*sys.argv[1:2], "variances.png"))
