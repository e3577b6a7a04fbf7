"""How often the intervals of a wide response surface cover the exact answers.

python -m experiments.surface_coverage
"""

import warnings
from pathlib import Path

import numpy as np

import jaxlr
from jaxlr.results.sweep_result import Sweep

GRID = {"arrival": np.linspace(0.5, 1.5, 5), "service": np.linspace(0.8, 2, 5)}
SEEDS, PATHS = 60, 4000


def column(swept: Sweep, name: str) -> np.ndarray:
    return np.reshape([row[name] for row in swept.to_records()], (len(swept.values), -1))


def main() -> None:
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    study = jaxlr.load_study(Path(__file__).parents[1] / "configs/overflow.toml")
    truth = column(jaxlr.sweep(study.problem, study.theta, GRID, method="exact"), "value")
    runs = [jaxlr.sweep(study.problem, study.theta, GRID, method="lr", paths=PATHS, seed=k) for k in range(SEEDS)]
    covers = np.array([(column(x, "low") <= truth) & (truth <= column(x, "high")) for x in runs])
    print(f"sets of paths to a surface: {np.mean([len(set(x.sampled_at)) for x in runs]):.1f}")
    print(f"coverage: {covers.mean():.1%} in all, and {covers.mean(axis=(0, 2)).min():.1%} at the worst point")


if __name__ == "__main__":
    jaxlr.tune_cpu()
    main()
