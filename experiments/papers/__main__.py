"""Reproduce the papers' tables from configs/papers, beside the printed and the exact values.

The exit status is 1 if an estimate is over 4 standard errors from its exact value, or another check fails.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import jaxlr
from experiments.papers import glasserman, jackson, lecuyer, nakayama, plots, scores
from experiments.papers.tables import Section
from jaxlr.plots.figures import check_target

PARTS: dict[str, Callable[[], Section]] = {
    "lecuyer-1": lecuyer.table_1,
    "lecuyer-2": lecuyer.table_2,
    "lecuyer-4": lecuyer.table_4,
    "glasserman-1": glasserman.table_1,
    "glasserman-2": glasserman.table_2,
    "glasserman-conditions": jackson.conditions,
    "scores": scores.scores,
    "reliability": nakayama.reliability,
    "network": nakayama.network,
}


def parse(arguments: Sequence[str] | None) -> tuple[list[str], Path]:
    """The parts to run, and a folder that is ready for their plots."""
    parser = argparse.ArgumentParser(prog="python -m experiments.papers", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--output", type=Path, default="papers-output", help="the plots' folder (%(default)s)")
    given = parser.parse_intermixed_args(arguments)
    if strangers := [name for name in given.parts if name not in PARTS]:
        parser.error(f"there is no part {strangers[0]!r}. Choose from {', '.join(PARTS)}.")
    try:
        given.output.mkdir(parents=True, exist_ok=True)
        for name in plots.FIGURES:
            check_target(given.output / name)
    except OSError as error:
        parser.error(f"cannot make the folder {given.output}: {error.strerror}. Choose another --output.")
    except jaxlr.InputError as error:
        parser.error(str(error))
    return list(dict.fromkeys(given.parts or PARTS)), given.output


def main(arguments: Sequence[str] | None = None) -> int:
    names, folder = parse(arguments)
    sections = {}
    for name in names:
        sections[name] = PARTS[name]()
        print(sections[name], end="\n\n", flush=True)
    for path in plots.draw_all(sections, folder):
        print(f"Drew {path}")
    failures = [f"FAILED {name}: {failure}" for name, section in sections.items() for failure in section.failures]
    if failures:
        print(*failures, sep="\n", file=sys.stderr)
        return 1
    errors = [abs(x.z) for section in sections.values() for x in section.findings]
    worst = f" Of {len(errors)} estimates, the furthest is {max(errors):.1f} standard errors off." if errors else ""
    print(f"Every check passed.{worst}")
    return 0


if __name__ == "__main__":
    jaxlr.tune_cpu()
    sys.exit(main())
