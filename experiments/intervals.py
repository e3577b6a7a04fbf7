"""How often the 95% intervals of the default estimator cover the exact answer.

    python experiments/intervals.py [--seeds N]

A cell outside 93-97% is run again on four times as many fresh seeds, and that run stands.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import jaxlr

CONFIGS = Path(__file__).parents[1] / "configs"
Theta = dict[str, float]


def overflow(level: int) -> tuple[jaxlr.Problem, Theta, str, Callable[[Theta], float]]:
    def exact(theta: Theta) -> float:
        ratio = theta["service"] / theta["arrival"]
        return (ratio - 1) / (ratio**level - 1)

    study = jaxlr.load_study(CONFIGS / "overflow.toml", {"level": level, "service": 2})
    return study.problem, study.theta, "overflow", exact


def lindley() -> tuple[jaxlr.Problem, Theta, str, Callable[[Theta], float]]:
    study = jaxlr.load_study(CONFIGS / "lindley.toml", {"service": 0.5, "customers": 10})
    return study.problem, study.theta, "sojourn", lambda theta: 0.82347517 + 2.46339888 * (theta["service"] - 0.5)


def renewals() -> tuple[jaxlr.Problem, Theta, str, Callable[[Theta], float]]:
    tick = jaxlr.Event(clock=lambda theta, state: jaxlr.Gamma(theta["shape"], scale=0.5))
    problem = jaxlr.Problem(jaxlr.Events((), {"tick": tick}), {"n": jaxlr.Count("tick")}, jaxlr.Horizon(time=3))
    return problem, {"shape": 1.6}, "n", lambda theta: special.gammainc(theta["shape"] * np.arange(1, 80), 6).sum()


def ratio() -> tuple[jaxlr.Problem, Theta, str, Callable[[Theta], float]]:
    def claim(theta: Theta, state: Any, draw: Any) -> Any:
        return state, {"size": draw("size", jaxlr.LogNormal(theta["mu"], 0.5))}

    model = jaxlr.Events(0, {"claim": jaxlr.Event(rate=1, then=claim)})
    problem = jaxlr.Problem(model, {"size": jaxlr.Mean("size", at="claim")}, jaxlr.Horizon(time=2))
    return problem, {"mu": 0.3}, "size", lambda theta: np.exp(theta["mu"] + 0.125)


CASES = {
    "M/M/1 sojourn": lindley,
    "gamma renewal count": renewals,
    "mean claim size, a ratio": ratio,
    "overflow, probability 0.03": lambda: overflow(5),
    "overflow, probability 0.001": lambda: overflow(10),
}


def study(name: str, seeds: range) -> tuple[np.ndarray, float]:
    """The coverage of the value and of the first derivative, and the share of runs that warned."""
    problem, theta, measure, exact = CASES[name]()
    parameter = next(iter(theta))
    up, down = (exact(theta | {parameter: theta[parameter] + step}) for step in (1e-5, -1e-5))
    truths, covered, warned = (exact(theta), (up - down) / 2e-5), [], []
    for seed in seeds:
        result = jaxlr.gradient(problem, theta, paths=20_000, seed=seed)
        intervals = result.value_interval[measure], result.interval[measure][parameter]
        covered.append([low <= truth <= high for truth, (low, high) in zip(truths, intervals, strict=True)])
        warned.append(bool(result.warnings))
    return np.mean(covered, axis=0), float(np.mean(warned))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500)
    count = parser.parse_args().seeds
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    print("| model, 20,000 paths | seeds | value | derivative | runs that warned |\n|---|---|---|---|---|")
    for name in CASES:
        coverage, warned = study(name, seeds := range(count))
        if (abs(coverage - 0.95) > 0.0201).any():
            coverage, warned = study(name, seeds := range(count, 5 * count))
        print(f"| {name} | {len(seeds):,} | {coverage[0]:.1%} | {coverage[1]:.1%} | {warned:.0%} |", flush=True)


if __name__ == "__main__":
    main()
