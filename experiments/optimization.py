"""How well and how fast `jaxlr.optimize` finds known optima.

python experiments/optimization.py [problems] [limit] [rivals] [--plot FILE]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, stats

import jaxlr
from jaxlr.plots.figures import panels, save

CONFIGS = Path(__file__).parents[1] / "configs"
RATES = np.array([3, 2.5, 2])
PRICES, ARRIVAL, CUSTOMERS = np.array([0.02, 0.05, 0.1, 0.2]), 1.5, 10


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


def exact_cost(mu: jax.Array) -> jax.Array:
    """An arrival who finds k customers stays (k + 1) / mu, and k is a Markov chain."""

    def sojourn(mu: jax.Array) -> jax.Array:
        k, done = np.arange(CUSTOMERS + 1), mu / (mu + ARRIVAL)
        served = k[:, None] + 1 - k
        moves = jnp.where(served >= 0, done ** np.maximum(served, 0) * jnp.where(k > 0, 1 - done, 1), 0)
        return sum(jnp.linalg.matrix_power(moves, n)[0] @ (k + 1) for n in range(CUSTOMERS)) / (CUSTOMERS * mu)

    return jax.vmap(sojourn)(mu).sum() + PRICES @ mu**2


def rivals(axes: Any, runs: int = 100, paths: int = 16, budget: int = 128_000) -> None:
    """Four queues' rates. Every method gets the same gains, scaled by the true curvature, and the same averaging."""

    def customer(mu: Any, wait: Any, draw: Any) -> Any:
        sojourn = wait + draw("work", jaxlr.Exponential(rate=mu))
        gap = draw("gap", jaxlr.Exponential(rate=jnp.full(4, ARRIVAL)))
        return jnp.maximum(sojourn - gap, 0), {"cost": sojourn.sum() + PRICES @ mu**2}

    queues = jaxlr.Problem(jaxlr.Recursion(np.zeros(4), customer), jaxlr.Average("cost"), jaxlr.Horizon(steps=10))
    cost, exact = jaxlr.expectation(queues, paths, "ipa"), jax.jit(jax.value_and_grad(exact_cost))
    best = optimize.minimize(exact, np.full(4, 3.0), jac=True, tol=1e-10).x
    curvature = np.array([exact(best + 1e-5 * e)[1] @ e / 1e-5 for e in np.eye(4)])

    def along(mu: Any, key: Any, n: Any, direction: Any, common: bool) -> Any:
        width = (0.05 if common else 0.5) * n ** (-1 / 6)
        keys = jnp.stack([key, key if common else jax.random.fold_in(key, 1)])
        upper, lower = jax.vmap(cost)(mu + width * jnp.stack([direction, -direction]), keys)
        return (upper - lower) / (2 * width)

    def differences(common: bool) -> Callable[..., Any]:
        return lambda mu, key, n: jax.vmap(lambda e: along(mu, key, n, e, common))(jnp.eye(4))

    def spsa(common: bool) -> Callable[..., Any]:
        def slope(mu: Any, key: Any, n: Any) -> Any:
            signs = jax.random.rademacher(jax.random.fold_in(key, 2), (4,), float)
            return along(mu, key, n, signs, common) * signs

        return slope

    for name, batches, slope in [
        ("Robbins-Monro, IPA", 1, lambda mu, key, n: jax.grad(cost)(mu, key)),
        ("differences, common numbers", 8, differences(True)),
        ("SPSA, common numbers", 2, spsa(True)),
        ("differences, independent", 8, differences(False)),
        ("SPSA, independent", 2, spsa(False)),
    ]:
        count, gains = budget // (paths * batches), jaxlr.robbins_monro(offset=2, power=0.6)

        def run(key: Any, slope: Any = slope, count: int = count, gains: Any = gains) -> Any:
            def step(carry: Any, k: Any) -> Any:
                update, state = gains.update(slope(carry[0], jax.random.fold_in(key, k), k) / curvature, carry[1])
                mu = jnp.clip(optax.apply_updates(carry[0], jnp.clip(update, -0.5, 0.5)), 1, 10)
                return (mu, state), mu

            return jax.lax.scan(step, (jnp.full(4, 5.0), gains.init(best)), jnp.arange(1, count + 1))[1]

        keys = jax.random.split(jax.random.key(0), runs)
        compiled, started = jax.jit(jax.vmap(run)).lower(keys).compile(), time.process_time()
        sums, n = np.asarray(compiled(keys)).cumsum(axis=1), np.arange(10, count)
        seconds = (time.process_time() - started) / (runs * budget)
        averages = (sums[:, n] - sums[:, n // 4]) / (n - n // 4)[:, None]
        error, spent = np.quantile(np.abs(averages / best - 1).max(axis=-1), 0.9, axis=0), n * paths * batches
        needed = spent[np.flatnonzero(error > 0.01)[-1]]
        reached = f"{needed:,} paths, {1000 * needed * seconds:.1f} ms" if error[-1] <= 0.01 else "not reached"
        print(f"{name}: 1% in 9 runs of 10: {reached}; {error[-1]:.2%} after {budget:,} paths", flush=True)
        axes[2].loglog(spent, error, label=name)
    axes[2].axhline(0.01, color="grey", linewidth=0.8)
    axes[2].set(xlabel="paths simulated", ylabel="largest relative error, 90th percentile")


def main() -> None:
    parser, parts = argparse.ArgumentParser(), {part.__name__: part for part in (problems, limit, rivals)}
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--plot", default="optimization.png")
    given, (figure, axes) = parser.parse_args(), panels(3, height=3.6)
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
