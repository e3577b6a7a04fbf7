"""Hold the SBML reader and `curves` against the Discrete Stochastic Model Test Suite.

    python experiments/dsmts.py FOLDER [CASE ...]

FOLDER holds the suite's stochastic cases, 00001 to 00039 (github.com/sbmlteam/sbml-test-suite).
Each line gives a case's worst statistic over its times and variables. The exit status is 1 if a case fails.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxlr

PATHS, MEAN_LIMIT, VARIANCE_LIMIT, GRADIENT_LIMIT = 10_000, 4.5, 5.0, 4.5
TOO_SKEWED = 3
"""The case for whose variance the suite says that its statistic does not hold."""

# What sets each linear case apart from the plain one of its family.
BIRTH_DEATH = dict.fromkeys(range(1, 20), (100, 1, 1))
BIRTH_DEATH |= {4: (10, 1, 1), 5: (10_000, 1, 1), 11: (100, 0.5, 0.5), 13: (100, 0.5, 1), 18: (100, 0.5, 0.5)}
BATCHES = dict.fromkeys(range(20, 30), 1) | {37: 5, 38: 10, 39: 100}
RESETS = {28: (25, 50), 29: (22.5, 20)}


def exact_means(case: int, theta: dict[str, complex], t: np.ndarray) -> dict[str, np.ndarray]:
    def rate(*names: str) -> complex:
        return next(theta[name] for name in names if name in theta)

    if case in BIRTH_DEATH:
        start, up, down = BIRTH_DEATH[case]
        birth, death = up * rate("Birth.Lambda", "Lambda"), down * rate("Death.Mu", "Mu")
        x = start * np.exp((birth - death) * t)
        return {"X": x, "y": 2 * x, "Sink": death * (x - start) / (birth - death) * (case == 7)}
    inflow, death = BATCHES[case] * rate("Immigration.Alpha", "Immigration.k", "Alpha"), rate("Death.k", "Mu")
    moment, amount = RESETS.get(case, (np.inf, 0))
    decay = np.exp(-death * np.where(t >= moment, t - moment, t))
    x = np.where(t >= moment, amount, 0) * decay + inflow / death * (1 - decay)
    return {"X": x, "Source": 0 * x, "Sink": (inflow * t - x) * (case == 25)}


def worst(error: np.ndarray, scale: np.ndarray) -> float:
    """The largest error in units of its scale. Where there is no spread there must be no error."""
    return float(np.max(np.where(np.abs(error) < 1e-9, 0, np.abs(error) / np.maximum(scale, 1e-300))))


def check(folder: Path) -> bool:
    case, name = int(folder.name), folder.name
    suite = np.genfromtxt(folder / f"{name}-results.csv", delimiter=",", names=True, deletechars="")
    times, is_linear = suite["time"], case in BIRTH_DEATH or case in BATCHES
    study = jaxlr.load_study(folder / f"{name}-sbml-l3v1.xml", time=times[-1])
    found = jaxlr.curves(study.problem, study.theta, times, paths=PATHS, seed=case, order=int(is_linear))
    of_mean, of_variance, of_gradient = [], [], [0.0]
    for x in (column.removesuffix("-mean") for column in suite.dtype.names if column.endswith("-mean")):
        mean, sd = suite[f"{x}-mean"], suite[f"{x}-sd"]
        of_mean.append(worst(found.mean[x].value - mean, sd / np.sqrt(PATHS)))
        of_variance.append(worst(found.sd[x].value ** 2 - sd**2, sd**2 * np.sqrt(2 / PATHS)))
        for parameter, slope in found.gradient[x].items():
            # A complex step gives the closed form's derivative to full precision.
            exact = exact_means(case, study.theta | {parameter: study.theta[parameter] + 1e-30j}, times)[x]
            np.testing.assert_allclose(exact.real, mean, rtol=1e-4, atol=1e-4)
            of_gradient.append(worst(slope.value - exact.imag * 1e30, slope.stderr))
    passed = max(of_mean) < MEAN_LIMIT and max(of_gradient) < GRADIENT_LIMIT
    passed &= max(of_variance) < VARIANCE_LIMIT or case == TOO_SKEWED
    gradient = f"{max(of_gradient):8.2f}" if is_linear else " " * 8
    print(
        f"{name}  {max(of_mean):5.2f}  {max(of_variance):8.2f}  {gradient}  {found.events:13,}  "
        f"{found.seconds['compile']:7.1f}  {found.seconds['run']:5.1f}  {'pass' if passed else 'FAIL'}",
        flush=True,
    )
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", type=int, nargs="*", default=range(1, 40))
    arguments = parser.parse_args()
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    print("case    mean  variance  gradient         events  compile    run")
    passed = [check(arguments.folder / f"{case:05}") for case in arguments.cases]
    print(f"{sum(passed)} of {len(passed)} cases pass")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
