"""The flags that several commands take, and how they join a study's own options."""

import json
import math
import os
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxlr.cli.examples import gallery
from jaxlr.cli.terminal import reporting_errors
from jaxlr.errors import InputError, printable, shorten, whole_number

_NOT_STUDIES = {".py": 'Write one with kind = "python"; for an example, run: jaxlr examples weather'}
_NOT_STUDIES |= dict.fromkeys((".csv", ".xlsx"), "To fit laws to data, use jaxlr fit.")


def _study_path(path: Path) -> Path:
    """Name the remedy for the usual slips. The study's reader reports all else."""
    cause, missing = None, "it cannot be read: there is no such file."
    if os.path.lexists(path):
        if path.suffix in _NOT_STUDIES:
            cause = f"it is not a study file. {_NOT_STUDIES[path.suffix]}"
    elif os.path.isfile(f"{path}.toml"):
        cause = f"{missing} Did you mean {path}.toml?"
    elif names := [name for name in gallery() if Path(name).name == path.stem]:
        command = shlex.join(["jaxlr", "examples", names[0], *[str(path.parent)] * (path.parent != Path())])
        cause = f"{missing} To write out the example of that name, run: {command}"
    with reporting_errors():
        if cause:
            raise InputError(printable(f"{path}: {cause}"))
    return path


StudyPath = Annotated[
    Path, typer.Argument(metavar="STUDY", callback=_study_path, help="A study file (TOML), or an SBML model.")
]
Time = Annotated[float | None, typer.Option(metavar="T", help="The horizon's time, which an SBML model needs.")]
Scale = Annotated[float | None, typer.Option(metavar="N", help="For SBML, the molecules to one unit of amount.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Replace a parameter or a constant.")
]
Seed = Annotated[int | None, typer.Option(help="The same seed gives the same digits.  [default: 0]")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the result, as in plot.png.")]
Method = Annotated[
    str | None,
    typer.Option(
        help="auto, lr, ipa, hybrid, fd, exact, ctmc-ipa, integrated-rate, lr2 or nakayama-shahabuddin.  "
        "[default: auto]"
    ),
]
Plain = Annotated[bool, typer.Option("--plain", help="The textbook estimator: no variance reduction.")]
Order = Annotated[int, typer.Option(help="0 for values alone, 2 for second derivatives too.")]
Wrt = Annotated[list[str] | None, typer.Option(metavar="A,B", help="Differentiate only in these.")]
Paths = Annotated[float | None, typer.Option(metavar="N", help="How many paths to run.  [default: 100000]")]
Precision = Annotated[float | None, typer.Option(help="Run until the intervals are this tight, as 0.01.")]
MaxPaths = Annotated[float | None, typer.Option(metavar="N", help="Where a run to a precision gives up.")]
Workers = Annotated[int | None, typer.Option(help="Threads to use.  [default: all cores]")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
ConvertRate = Annotated[float | None, typer.Option(metavar="RATE", help="Convert up to a time, uniformized at this.")]
FdStep = Annotated[float | None, typer.Option(help="The step of fd, as a share of each parameter.  [default: 0.02]")]
Importance = Annotated[str | None, typer.Option(help="auto, derivative, balanced, or none to ignore the study's.")]
Checkpoint = Annotated[Path | None, typer.Option(metavar="FILE", help="Keep the run here, and resume from here.")]

_RENAMED = {"scheduler": "executor", "convert_rate": "convert"}
_NOT_OPTIONS = {
    "study_path",
    "settings",
    "time",
    "scale",
    "as_json",
    "plot",
    "elasticities",
    "span",
    "points",
    "times",
    "horizons",
}


def joined(of_study: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """A study's options, overridden by a command's flags. Either way of stopping replaces the other."""
    given = {name: x for name, x in flags.items() if name not in _NOT_OPTIONS and x is not None and x is not False}
    given |= {new: given.pop(old) for old, new in _RENAMED.items() if old in given}
    if "wrt" in given:
        given["wrt"] = [name.strip() for names in given["wrt"] for name in names.split(",")] or None
    if given.get("importance") == "none":
        given["importance"] = None
    replaced = {"paths", "precision"} if given.keys() & {"paths", "precision"} else set()
    replaced |= {"draws"} if given.get("method", "hybrid") != "hybrid" else set()
    return {name: value for name, value in of_study.items() if name not in replaced} | given


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    """The values of `--set NAME=VALUE`."""
    parsed = {}
    for setting in settings or []:
        name, _, text = setting.partition("=")
        try:
            parsed[name] = json.loads(text) if text.lstrip().startswith("[") else _number(text)
        except (ValueError, RecursionError):
            raise InputError(f"--set {shorten(setting)}: write it as rate=1.5, mu[0]=2 or mu=[1,2].") from None
    return parsed


def _number(text: str) -> float:
    return int(text) if text.strip().isdecimal() else float(text)


def parse_numbers(flag: str, text: str) -> list[float]:
    """FIRST:LAST:COUNT, or a list."""
    try:
        numbers = [float(x) for x in text.split(":" if ":" in text else ",")]
    except ValueError:
        numbers = [math.nan]
    if not all(0 <= x < math.inf for x in numbers) or (":" in text and len(numbers) != 3):
        raise InputError(f"{flag} {shorten(text)}: write FIRST:LAST:COUNT, as 10:50:5, or a list, as 1,2,5.")
    if ":" not in text:
        return numbers
    return spaced(numbers[0], numbers[1], whole_number(f"The count in {flag}", numbers[2], 2, 10_000))


def spaced(first: float, last: float, count: int) -> list[float]:
    """Evenly, and rounded so that 0.3 does not print as 0.30000000000000004."""
    return [float(f"{first + (last - first) * k / (count - 1):.14g}") for k in range(count)]
