"""How often the 95% interval of each estimator covers the exact answer, on each family, and its bias.

    python -m experiments.calibration [--seeds N] [--keep FILE] [WORD ...]

With words, only the cells whose names, such as "default LR, GSMP", hold one of them are run.
The exit status is 1 if a cell fails.
"""

import argparse
import functools
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import jaxlr
from experiments.calibration.awkward_cases import AWKWARD_CASES
from experiments.calibration.families import FAMILIES
from experiments.calibration.hard_cases import HARD_CASES
from experiments.calibration.judging import Score, judged
from experiments.calibration.trials import ESTIMATORS, NotApplicableError, Trial

FORMAT = 2
Scores = dict[str, Score | str]
"""By cell. Text is the reason that the estimator does not apply."""


def cells() -> dict[str, Callable[[], Trial]]:
    found = {}
    for family_name, make in FAMILIES.items():
        family = functools.cache(make)
        for name, estimator in ESTIMATORS.items():
            found[f"{name}, {family_name}"] = lambda estimator=estimator, family=family: estimator(family())
    return found | HARD_CASES | AWKWARD_CASES


def measured(make: Callable[[], Trial], seeds: int) -> Score | str:
    """Only a refusal of the first run means that it does not apply. A later one is a fault."""
    try:
        (trial := make()).run(0)
    except (jaxlr.RefusedError, NotApplicableError) as error:
        return " ".join(str(error).split())
    return judged(trial, seeds)


def kept_in(file: Path | None, seeds: int) -> Scores:
    rows = map(json.loads, file.read_text().splitlines()) if file and file.exists() else []
    kept = {x["cell"]: x["score"] for x in rows if (x["format"], x["seeds"]) == (FORMAT, seeds)}
    return {name: x if isinstance(x, str) else Score(*x) for name, x in kept.items()}


def row(*entries: str) -> str:
    return f"| {' | '.join(entries)} |"


def grid(scores: Scores, seeds: int) -> list[str]:
    """Each estimator's coverage on each family, and its largest bias and share of warnings on any."""

    def entry(name: str) -> str:
        if not isinstance(x := scores.get(name), Score):
            return "–" if name in scores else ""
        notes = "†" * (x.seeds > seeds) + f" **{x.verdict}**" * (not x.is_calibrated)
        return f"{100 * x.coverage[0]:.1f} {100 * x.coverage[1]:.1f}{notes}"

    lines = [row("", *FAMILIES, "bias", "warned"), "|---" * (len(FAMILIES) + 3) + "|"]
    for estimator in ESTIMATORS:
        names = [f"{estimator}, {family}" for family in FAMILIES]
        if own := [x for name in names if isinstance(x := scores.get(name), Score)]:
            bias, warned = max((b for x in own for b in x.bias), key=abs), max(x.warned for x in own)
            lines.append(row(estimator, *map(entry, names), f"{bias:+.2f}", f"{warned:.0%}"))
    return lines


def in_full(name: str, x: Score | str) -> str:
    if isinstance(x, str):
        return row(name, *[""] * 5, f"does not apply: {x}")
    coverage, bias, silent = (
        " ".join(format(number, form) for number in pair)
        for pair, form in ((x.coverage, ".1%"), (x.bias, "+.2f"), (x.silent_misses, ".1%"))
    )
    return row(name, f"{x.seeds:,}", coverage, bias, f"{x.warned:.0%}", silent, x.verdict)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, default=500)
    parser.add_argument("--keep", type=Path, help="a file of finished cells, which are not run again")
    arguments = parser.parse_args()
    words, seeds = arguments.words, arguments.seeds
    chosen = {name: make for name, make in cells().items() if not words or any(word in name for word in words)}
    if not chosen:
        parser.error(f"no cell has such a name. Give part of one of: {', '.join([*ESTIMATORS, *FAMILIES])}.")
    if seeds < 2:
        parser.error("--seeds must be 2 or more.")
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    kept, scores = kept_in(arguments.keep, seeds), {}
    for name, make in chosen.items():
        scores[name] = kept[name] if name in kept else measured(make, seeds)
        if arguments.keep and name not in kept:
            with arguments.keep.open("a") as file:
                print(json.dumps({"format": FORMAT, "cell": name, "seeds": seeds, "score": scores[name]}), file=file)
        print(in_full(name, scores[name]), file=sys.stderr, flush=True)
    print(*grid(scores, seeds), sep="\n", end="\n\n")
    print(
        row("cell", "seeds", "coverage", "bias", "warned", "missed in silence", "verdict"), "|---" * 7 + "|", sep="\n"
    )
    for name, x in scores.items():
        if name in HARD_CASES | AWKWARD_CASES or (isinstance(x, Score) and not x.is_calibrated):
            print(in_full(name, x))
    sys.exit(any(isinstance(x, Score) and x.verdict == "fails" for x in scores.values()))


if __name__ == "__main__":
    main()
