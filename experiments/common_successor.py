"""Glasserman's IPA with the K that jaxlr finds, against the likelihood ratio, on random chains that meet condition CM.

Run it with: python -m experiments.common_successor
"""

import warnings
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import jaxlr

STATES, CHAINS, PATHS = 5, 30, 10_000


def matrix(theta: dict, is_discrete: bool) -> jnp.ndarray:
    rates = theta["rates"] * jnp.exp(theta["theta"] * theta["slopes"])
    return rates / rates.sum(axis=1, keepdims=True) if is_discrete else rates


def random_chains() -> Iterator[dict]:
    random = np.random.default_rng(0)
    while True:
        rates = random.lognormal(size=(STATES, STATES)) * (random.random((STATES, STATES)) < 0.7) * (1 - np.eye(STATES))
        after = rates > 0
        if after.any(axis=1).all() and (after @ after.T | ~(after.T @ after)).all():
            yield {"theta": 0.0, "rates": rates, "slopes": random.normal(size=rates.shape)}


def exact_derivative(theta: dict, is_discrete: bool) -> float:
    def mean(change: float) -> float:
        rates = theta["rates"] * np.exp(change * theta["slopes"])
        leaving = rates.sum(axis=1)
        visits = sum(np.linalg.matrix_power(rates / leaving[:, None], n)[0] for n in range(theta["steps"]))
        return float(visits @ (np.arange(STATES) / (1 if is_discrete else leaving)))

    return (mean(1e-5) - mean(-1e-5)) / 2e-5


def main() -> None:
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    print("chain  steps  method    variance / LR's  covered  warned  missed with no warning")
    for family, methods in ((jaxlr.CTMC, ("ctmc-ipa", "auto")), (jaxlr.DTMC, ("ctmc-ipa",))):
        is_discrete = family is jaxlr.DTMC
        model = family(0, lambda theta, is_discrete=is_discrete: matrix(theta, is_discrete))
        problem = jaxlr.Problem(model, jaxlr.Total(), jaxlr.Horizon(steps=lambda theta: theta["steps"]))
        for steps in (3, 10, 30):
            rows = {method: [] for method in methods}
            for seed, chain in zip(range(CHAINS), random_chains(), strict=False):
                theta, options = chain | {"steps": steps}, {"wrt": "theta", "paths": PATHS, "seed": seed}
                by_lr = jaxlr.gradient(problem, theta, method="lr", **options).stderr["theta"]
                for method, found in rows.items():
                    result = jaxlr.gradient(problem, theta, method=method, **options)
                    low, high = result.interval["theta"]
                    covers, warns = low <= exact_derivative(theta, is_discrete) <= high, bool(result.warnings)
                    found.append(((result.stderr["theta"] / by_lr) ** 2, covers, warns, not (covers or warns)))
            for method, found in rows.items():
                ratios, *counts = np.transpose(found)
                shown = "".join(f"{int(x.sum()):9}" for x in counts)
                print(f"{family.__name__:5}{steps:7}  {method:10}{np.median(ratios):15.3g}{shown}", flush=True)


if __name__ == "__main__":
    main()
