"""How often the 95% intervals of a fit to panel data cover the truth. Run: python -m experiments.panel_coverage"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

import jaxlr

PATHS, GAPS = 200, 4


class Case(NamedTuple):
    model: Callable[..., jaxlr.CTMC | jaxlr.DTMC]
    matrix: Callable[[dict[str, float]], list[list[float]]]
    theta: dict[str, float]
    mean_gap: float
    seeds: int


def illness(th: dict[str, float]) -> list[list[float]]:
    """The generator of a chain on well, ill and dead."""
    return [[0, th["fall"], th["die"]], [th["recover"], 0, 2 * th["die"]], [0, 0, 0]]


def flips(th: dict[str, float]) -> list[list[float]]:
    return [[1 - th["fail"], th["fail"]], [th["mend"], 1 - th["mend"]]]


CASES = {
    "continuous time": Case(jaxlr.CTMC, illness, {"fall": 0.6, "recover": 0.9, "die": 0.1}, 1, 400),
    "discrete time": Case(jaxlr.DTMC, flips, {"fail": 0.1, "mend": 0.2}, 4, 400),
    "visits far apart": Case(jaxlr.CTMC, illness, {"fall": 6, "recover": 9, "die": 0.1}, 1, 50),
}


def visited(case: Case, random: np.random.Generator) -> jaxlr.Observed:
    """Paths that are drawn by SciPy's transition matrices, from the state 0 or 1."""
    matrix, gaps = np.array(case.matrix(case.theta)), random.gamma(2, case.mean_gap / 2, (GAPS, PATHS))
    if case.model is jaxlr.DTMC:
        gaps = np.ceil(gaps)
        moves = np.array([[np.linalg.matrix_power(matrix, int(gap)) for gap in row] for row in gaps])
    else:
        moves = linalg.expm(gaps[..., None, None] * (matrix - np.diag(matrix.sum(axis=1))))
    states = [random.integers(2, size=PATHS)]
    for move in moves:
        states.append((move[np.arange(PATHS), states[-1]].cumsum(axis=1) > random.random((PATHS, 1))).argmax(axis=1))
    return jaxlr.Observed(np.transpose(states), np.pad(gaps.cumsum(axis=0).T, [(0, 0), (1, 0)]), panel=True)


def report(case: Case) -> str:
    problem = jaxlr.Problem(case.model(0, case.matrix), jaxlr.Final(), jaxlr.Horizon(time=1000))
    covered, warned = [], []
    for seed in range(case.seeds):
        random = np.random.default_rng(seed)
        start = {name: x * 4 ** random.uniform(-1, 1) for name, x in case.theta.items()}
        try:
            [fit] = jaxlr.fit(problem, visited(case, random), start=start)
        except jaxlr.InputError:
            continue
        covered.append([fit.interval[name][0] <= x <= fit.interval[name][1] for name, x in case.theta.items()])
        warned.append(bool(fit.warnings))
    in_silence = ~np.array(covered) & ~np.array(warned)[:, None]
    return (
        f"{case.seeds} seeds, {case.seeds - len(covered)} with no peak, {sum(warned)} warned; "
        f"covered {np.round(100 * np.mean(covered, axis=0), 1)}%, "
        f"missed in silence {np.round(100 * in_silence.mean(axis=0), 1)}%"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    for label, case in CASES.items():
        print(f"{label}: {report(case)}", flush=True)
