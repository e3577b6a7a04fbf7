"""How often the 95% intervals of each estimator cover the exact answer, and its bias.

    python -m experiments.intervals [--seeds N] [WORD ...]

A cell outside 93-97% is run again on four times as many fresh seeds, and that run stands. With words,
only the rows whose names hold one of them are run.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxlr

CONFIGS = Path(__file__).parents[1] / "configs"
Theta = dict[str, float]
Case = tuple[jaxlr.Problem, Theta, str, Callable[[Theta], float]]
"""A problem, θ, a measure, and its exact mean."""


def overflow(level: int) -> Case:
    def exact(theta: Theta) -> float:
        ratio = theta["service"] / theta["arrival"]
        return (ratio - 1) / (ratio**level - 1)

    study = jaxlr.load_study(CONFIGS / "overflow.toml", {"level": level, "service": 2})
    problem = dataclasses.replace(study.problem, measure={"overflow": study.problem.reported["overflow"]})
    return problem, study.theta, "overflow", exact


def lindley() -> Case:
    study = jaxlr.load_study(CONFIGS / "lindley.toml", {"service": 0.5, "customers": 10})
    return study.problem, study.theta, "sojourn", lambda theta: 0.82347517 + 2.46339888 * (theta["service"] - 0.5)


def renewals() -> Case:
    tick = jaxlr.Event(clock=lambda theta, state: jaxlr.Gamma(theta["shape"], scale=0.5))
    problem = jaxlr.Problem(jaxlr.Events((), {"tick": tick}), {"n": jaxlr.Count("tick")}, jaxlr.Horizon(time=3))
    return problem, {"shape": 1.6}, "n", lambda theta: special.gammainc(theta["shape"] * np.arange(1, 80), 6).sum()


def ratio() -> Case:
    def claim(theta: Theta, state: Any, draw: Any) -> Any:
        return state, {"size": draw("size", jaxlr.LogNormal(theta["mu"], 0.5))}

    model = jaxlr.Events(0, {"claim": jaxlr.Event(rate=1, then=claim)})
    problem = jaxlr.Problem(model, {"size": jaxlr.Mean("size", at="claim")}, jaxlr.Horizon(time=2))
    return problem, {"mu": 0.3}, "size", lambda theta: np.exp(theta["mu"] + 0.125)


def queue(**horizon: Any) -> Case:
    """The long-run mean of a queue with room for 5, in discrete time."""

    def step(theta: Theta, x: Any, draw: Any) -> Any:
        return jnp.clip(x + 2 * draw("up", jaxlr.Bernoulli(theta["up"])) - 1, 0, 5), {}

    problem = jaxlr.Problem(
        jaxlr.Recursion(0, step), {"x": jaxlr.Average()}, jaxlr.Horizon(steady_state=True, **horizon)
    )
    return (
        problem,
        {"up": 0.4},
        "x",
        lambda th: np.average(np.arange(6), weights=(th["up"] / (1 - th["up"])) ** np.arange(6)),
    )


def steady_lindley() -> Case:
    problem, theta, measure, _ = lindley()
    problem = dataclasses.replace(problem, horizon=jaxlr.Horizon(steady_state=True, steps=500))
    return problem, theta, measure, lambda theta: theta["service"] / (1 - theta["service"])


def solved(name: str, measure: str) -> Case:
    """A study of a finite chain, against the exact method."""
    study = jaxlr.load_study(CONFIGS / f"{name}.toml")
    problem = dataclasses.replace(study.problem, measure={measure: study.problem.reported[measure]})
    return problem, study.theta, measure, lambda th: jaxlr.gradient(problem, th, method="exact", order=0).value[measure]


def cycles() -> Case:
    return queue(regeneration=lambda theta, x: x == 0)


LR = {"method": "lr"}
CASES: dict[str, tuple[Callable[[], Case], dict[str, Any]]] = {
    "LR, M/M/1 sojourn": (lindley, LR),
    "LR, gamma renewal count": (renewals, LR),
    "LR, mean claim size, a ratio": (ratio, LR),
    "LR, overflow of probability 0.001": (lambda: overflow(10), LR),
    "auto (IPA), M/M/1 sojourn": (lindley, {}),
    "Algorithm A": (cycles, {"plain": True}),
    "Algorithm B": (cycles, {}),
    "window, plain, 256 runs": (lambda: queue(steps=500), {"plain": True, "paths": 256}),
    "window, centred, 256 runs": (lambda: queue(steps=500), {"paths": 256}),
    "long-run IPA, 256 runs": (steady_lindley, {"method": "ipa", "paths": 256}),
    "importance at swapped rates, overflow of 1e-9": (
        lambda: overflow(30),
        {"importance": {"arrival": 2, "service": 1}},
    ),
    "importance by cross-entropy, overflow of 2e-4": (lambda: overflow(12), {"importance": "auto"}),
    "importance, balanced, unreliability of 1e-6": (
        lambda: solved("unreliability", "unreliability"),
        {"importance": "balanced"},
    ),
    "importance for another θ, IPA, M/M/1 sojourn": (lindley, {"method": "ipa", "importance": {"service": 0.55}}),
}


def study(case: Case, options: dict[str, Any], seeds: range) -> tuple[np.ndarray, float, float]:
    """The coverage of the value and of the first derivative, the latter's mean error in standard errors, and
    the share of runs that warned."""
    problem, theta, measure, exact = case
    parameter = next(iter(theta))
    step = 1e-5 * theta[parameter]
    up, down = (exact(theta | {parameter: theta[parameter] + change}) for change in (step, -step))
    truths, covered, errors, warned = (exact(theta), (up - down) / (2 * step)), [], [], []
    for seed in seeds:
        result = jaxlr.gradient(problem, theta, seed=seed, wrt=parameter, **{"paths": 20_000} | options)
        intervals = result.value_interval[measure], result.interval[measure][parameter]
        covered.append([low <= truth <= high for truth, (low, high) in zip(truths, intervals, strict=True)])
        errors.append(result.gradient[measure][parameter] - truths[1])
        warned.append(bool(result.warnings))
    return np.mean(covered, axis=0), float(np.mean(errors) / np.std(errors)), float(np.mean(warned))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, default=500)
    arguments = parser.parse_args()
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    print("| estimator and model | seeds | value | derivative | its bias, in standard errors | runs that warned |")
    print("|---" * 6 + "|")
    for name, (make, options) in CASES.items():
        if arguments.words and not any(word in name for word in arguments.words):
            continue
        coverage, bias, warned = study(case := make(), options, seeds := range(arguments.seeds))
        if (abs(coverage - 0.95) > 0.0201).any():
            coverage, bias, warned = study(case, options, seeds := range(arguments.seeds, 5 * arguments.seeds))
        print(
            f"| {name} | {len(seeds):,} | {coverage[0]:.1%} | {coverage[1]:.1%} | {bias:+.2f} | {warned:.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
