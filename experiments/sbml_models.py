"""Hold the likelihood ratio against coupled finite differences on each SBML file in a folder.

    python experiments/sbml_models.py FOLDER [--time T] [--paths N] [--set FILE=T ...]

A gap is in standard errors of the difference; the two runs have different seeds. A derivative is "resolved" if
both methods put it 4 standard errors from 0, so that their agreement says something.
The exit status is 1 if a gap passes 4.5.
"""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import jaxlr

LIMIT = 4.5


def derivatives(study: jaxlr.Study, **options: Any) -> dict[tuple[str, str], dict[str, Any]]:
    try:
        result = jaxlr.gradient(study.problem, study.theta, **options)
    except jaxlr.RefusedError as error:
        print(f"  refused by {options['method']}: {error}")
        result = error.result
    return {(x["measure"], x["parameter"]): x for x in result.to_records() if x["parameter"] and not x["refused"]}


def check(path: Path, time: float, paths: int) -> bool:
    study = jaxlr.load_study(path, time=time)
    by_lr = derivatives(study, method="lr", paths=paths, seed=1)
    by_fd = derivatives(study, method="fd", paths=paths // 4, seed=2)
    gaps, resolved = {}, 0
    for key in sorted(by_lr.keys() & by_fd.keys()):
        lr, fd = by_lr[key], by_fd[key]
        # If no pair of coupled paths parted, their spread of 0 says nothing.
        if fd["stderr"] or not lr["stderr"]:
            gaps[key] = abs(lr["value"] - fd["value"]) / max(math.hypot(lr["stderr"], fd["stderr"]), 1e-12)
            resolved += all(abs(x["value"]) > 4 * x["stderr"] for x in (lr, fd))
    key = max(gaps, key=gaps.__getitem__)
    print(
        f"{path.name}, time {time:g}: {len(gaps)} of {len(by_lr)} derivatives compared, {resolved} resolved; "
        f"largest gap {gaps[key]:.2f}, in d {key[0]}/d {key[1]}: "
        + ", ".join(f"{x[key]['method']} {x[key]['value']:.4g} ± {x[key]['stderr']:.2g}" for x in (by_lr, by_fd)),
        flush=True,
    )
    return gaps[key] < LIMIT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--time", type=float, default=10)
    parser.add_argument("--paths", type=int, default=40_000, help="for lr; fd takes a quarter")
    parser.add_argument("--set", action="append", default=[], metavar="FILE=T", help="another time for one file")
    arguments = parser.parse_args()
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    times, files = dict(x.split("=") for x in arguments.set), sorted(arguments.folder.glob("*.xml"))
    passed = [check(path, float(times.get(path.name, arguments.time)), arguments.paths) for path in files]
    sys.exit(not (passed and all(passed)))


if __name__ == "__main__":
    main()
