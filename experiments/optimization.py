"""How well and how fast `jaxlr.optimize` finds known optima.

python experiments/optimization.py [problems] [limit] [--plot FILE]
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize, stats

import jaxlr
from jaxlr.plots.figures import panels, save

CONFIGS = Path(__file__).parents[1] / "configs"
RATES = np.array([3, 2.5, 2])


def best_split() -> np.ndarray:
    """The routing study's optimum, by the exact method."""
    study = jaxlr.load_study(CONFIGS / "optimize-routing.toml")

    def cost(first_two: np.ndarray) -> tuple[float, np.ndarray]:
        exact = jaxlr.gradient(study.problem, {"p": [*first_two, 1 - first_two.sum()]}, method="exact")
        *slopes, last = exact.gradient["cost"]["p"]
        return exact.value["cost"], np.array(slopes) - last

    found = optimize.minimize(cost, [0.4, 0.3], jac=True, bounds=[(0.3, 0.5), (0.2, 0.4)], tol=1e-9).x
    return np.append(found, 1 - found.sum())


def problems(_: Any) -> None:
    """Each study with its defaults, compilation included."""
    for name, overrides, best in [
        ("service-rate", {}, [2.829297]),
        ("steady-queue", {}, [0.5]),
        ("steady-queue", {"price": 0.04, "service": 0.01}, [1 / 6]),
        ("inventory", {}, [340.95, 200]),
        ("routing", {}, best_split()),
        ("network", {}, (RATES - np.sqrt(RATES) * (RATES.sum() - 3) / np.sqrt(RATES).sum()) / 3),
    ]:
        study, started = jaxlr.load_study(CONFIGS / f"optimize-{name}.toml", overrides), time.process_time()
        result = jaxlr.optimize(study.problem, study.theta, **study.optimize)
        error = np.abs(np.divide([x.value for x in result.parameters()], best) - 1).max()
        seconds = ", ".join(f"{part} {x:.1f} s" for part, x in result.seconds.items())
        verdict = f"off by {error:.2%}, converged {result.converged}"
        print(f"{name} {overrides}: {verdict}; {seconds}, CPU {time.process_time() - started:.1f} s", flush=True)


def limit(axes: Any) -> None:
    """1,000 runs on the long-run M/M/1 queue, with only 16 cycles to an iteration."""
    study, rows = jaxlr.load_study(CONFIGS / "optimize-steady-queue.toml", {"service": 0.3}), []
    for seed, iterations in enumerate((500, 1000, 2000)):
        options = {"runs": 1000, "paths": 16, "iterations": iterations, "seed": seed}
        result = jaxlr.optimize(study.problem, study.theta, **study.optimize | options)
        error, (low, high) = result.theta["service"] - 0.5, result.interval["service"]
        converged, averaged = np.array(result.converged), iterations - result.history.averaged_from
        z = (error / result.stderr["service"])[converged]
        rows.append((averaged, np.sqrt(np.mean(error**2))))
        print(
            f"{iterations} iterations, {averaged} averaged: rms error {rows[-1][1]:.5f}, mean {error.mean():.5f}, "
            f"{converged.sum()} converged, of which {np.mean(((low <= 0.5) & (high >= 0.5))[converged]):.1%} cover; "
            f"error / stderr has sd {z.std():.2f}, skewness {stats.skew(z):.2f}, kurtosis {stats.kurtosis(z):.2f}",
            flush=True,
        )
    n, rms = np.transpose(rows)
    print(f"the error falls as n^{np.polyfit(np.log(n), np.log(rms), 1)[0]:.2f}")
    axes[0].loglog(n, rms, "o", label="1,000 runs")
    axes[0].loglog(n, rms[-1] * np.sqrt(n[-1] / n), label="n^(-1/2)")
    axes[0].set(xlabel="iterations averaged", ylabel="rms error in θ")
    axes[1].hist(z, 30, density=True, label="runs")
    axes[1].plot(grid := np.linspace(-4, 4), stats.norm.pdf(grid), label="standard normal")
    axes[1].set(xlabel="error / its reported standard error")


def main() -> None:
    parser, parts = argparse.ArgumentParser(), {part.__name__: part for part in (problems, limit)}
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--plot", default="optimization.png")
    given, (figure, axes) = parser.parse_args(), panels(2, height=3.6)
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    with jax.enable_x64(True):
        for name in given.parts:
            parts[name](axes)
    for axis in axes:
        axis.legend(fontsize="x-small") if axis.has_data() else axis.set_axis_off()
    save(figure, given.plot)


if __name__ == "__main__":
    main()
