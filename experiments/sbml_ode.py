"""Hold the means and derivatives of models from BioModels, at a large scale, against libRoadRunner's ODE.

    python experiments/sbml_ode.py FOLDER [--paths N] [--factor F] [--only NUMBER ...]

It needs `pip install libroadrunner`. Each model is run for a few thousand events, and differentiated in the three
parameters that move its ODE most. A quantity is "resolved" if the ODE puts it 4 standard errors from no change.
A finite scale has a bias of order 1 / scale, so a gap may be 4.5 standard errors plus 2% of the ODE's change.
--factor multiplies the scales. The exit status is 1 if a gap is larger.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import roadrunner  # pyright: ignore[reportMissingImports]

import jaxlr

SCALES_AND_TIMES = {
    1: (6.02214076e23, 5e-4),
    3: (1e4, 2),
    5: (1000, 0.005),
    10: (10, 100),
    16: (2e18, 1),
    26: (5, 5),
    35: (100, 0.1),
    84: (1000, 2),
    91: (10, 0.01),
    188: (10, 3670),
    507: (100, 0.3),
}
MOMENTS = {"t2"}
STEP = 1e-4

Key = tuple[str | None, str]
"""A parameter, or None for the mean, and a species."""
Rows = dict[Key, tuple[float, float]]


def solve(ode: "roadrunner.RoadRunner", species: list[str], time: float, changed: dict[str, float]) -> np.ndarray:
    ode.resetAll()
    for name, value in changed.items():
        ode[name.replace(".", "_")] = value
    if time:
        ode.simulate(0, time, 2)
    return np.array([ode[name] for name in species])


def compared(rows: Rows, keys: list[Key], truth: np.ndarray, change: np.ndarray) -> tuple[str, bool]:
    """Compare the estimates of these keys with the `truth`. `change` is the part of it that the model brings about."""
    value, stderr = np.array([rows[key] for key in keys]).T
    gap, change = np.abs(value - truth), np.abs(change)
    # A species that no path moved, or only by rounding, says nothing.
    seen = np.array([rows[None, name][1] > 1e-9 * abs(rows[None, name][0]) for _, name in keys]) & (stderr > 0)
    resolved, failed = seen & (change > 4 * stderr), seen & (gap > 4.5 * stderr + 0.02 * change)
    text = f"{resolved.sum()} of {len(keys)} resolved, median gap {np.median(gap[resolved] / change[resolved]):.1%}"
    text += f", largest {np.max(gap[seen] / stderr[seen]):.1f} s.e."
    for k in np.flatnonzero(failed):
        text += f" FAILED {keys[k]}: {value[k]:.4g} ± {stderr[k]:.2g} against {truth[k]:.4g}."
    return text, not failed.any()


def check(path: Path, scale: float, time: float, paths: int) -> bool:
    study = jaxlr.load_study(path, time=time, scale=scale)
    species, theta = list(study.problem.measures), study.theta
    ode = roadrunner.RoadRunner(roadrunner.RoadRunner.getParamPromotedSBML(path.read_text(encoding="utf-8")))
    ode.integrator.relative_tolerance, ode.integrator.absolute_tolerance = 1e-10, 1e-12
    start, end = solve(ode, species, 0, {}), solve(ode, species, time, {})
    slopes = {}
    for name in [name for name, x in theta.items() if x and name not in MOMENTS]:
        up, down = (solve(ode, species, time, {name: theta[name] * (1 + step)}) for step in (STEP, -STEP))
        slopes[name] = (up - down) / (2 * STEP * theta[name])
    wrt = sorted(slopes, key=lambda name: -np.abs(theta[name] * slopes[name]).sum())[:3]
    result = jaxlr.gradient(study.problem, theta, wrt=wrt, paths=paths, method="lr")
    rows = {(x["parameter"], x["measure"]): (x["value"], x["stderr"]) for x in result.to_records()}
    truth = np.concatenate([slopes[name] for name in wrt])
    means, means_pass = compared(rows, [(None, x) for x in species], end, end - start)
    derivatives, derivatives_pass = compared(rows, [(name, x) for name in wrt for x in species], truth, truth)
    print(f"{path.stem}, scale {scale:g}, time {time:g}\n  means: {means}\n  derivatives: {derivatives}", flush=True)
    return means_pass and derivatives_pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--paths", type=int, default=2000)
    parser.add_argument("--factor", type=float, default=1)
    parser.add_argument("--only", type=int, nargs="+", default=list(SCALES_AND_TIMES), choices=list(SCALES_AND_TIMES))
    arguments = parser.parse_args()
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    passed = []
    for number in arguments.only:
        scale, time = SCALES_AND_TIMES[number]
        path = arguments.folder / f"BIOMD{number:010}.xml"
        passed.append(check(path, scale * arguments.factor, time, arguments.paths))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
