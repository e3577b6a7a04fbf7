"""The commands. JAX is imported only once one of them runs."""

import contextlib
import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxlr
from jaxlr.cli.terminal import parse_settings, progress_bar, reporting_errors
from jaxlr.errors import AccuracyWarning, RefusedError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (TOML).")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Replace a parameter or a constant.")
]
Seed = Annotated[int | None, typer.Option(help="The same seed gives the same digits.  [default: 0]")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxlr {jaxlr.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Derivatives of stochastic simulations, with honest intervals.

    Exit status: 0 done, 2 a fault in the input, 3 no trustworthy answer.
    """


@app.command()
def grad(
    study_path: StudyPath,
    method: Annotated[str | None, typer.Option(help="auto or lr.  [default: auto]")] = None,
    plain: Annotated[bool, typer.Option("--plain", help="The textbook estimator: no variance reduction.")] = False,
    order: Annotated[int, typer.Option(help="0 for values alone.")] = 1,
    wrt: Annotated[list[str] | None, typer.Option(metavar="A,B", help="Differentiate only in these.")] = None,
    paths: Annotated[float | None, typer.Option(metavar="N", help="How many paths to run.  [default: 100000]")] = None,
    precision: Annotated[float | None, typer.Option(help="Run until the intervals are this tight, as 0.01.")] = None,
    max_paths: Annotated[float | None, typer.Option(metavar="N", help="Where a run to a precision gives up.")] = None,
    seed: Seed = None,
    settings: Settings = None,
    workers: Annotated[int | None, typer.Option(help="Threads to use.  [default: all cores]")] = None,
    as_json: Json = False,
) -> None:
    """Estimate a study's measures and their derivatives."""
    flags = {"method": method, "plain": plain or None, "order": order, "seed": seed, "workers": workers}
    flags |= {"paths": paths, "precision": precision, "max_paths": max_paths}
    flags["wrt"] = wrt and [name.strip() for names in wrt for name in names.split(",")]
    refusal = None
    with reporting_errors():
        # A Python model's own prints must not land in the result.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(), progress_bar() as progress:
            warnings.simplefilter("ignore", AccuracyWarning)
            study = jaxlr.load_study(study_path, parse_settings(settings))
            try:
                result = jaxlr.gradient(study.problem, study.theta, progress=progress, **_options(study.options, flags))
            except RefusedError as error:
                result, refusal = error.result, error
        print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result, flush=True)
        for warning in result.warnings:
            print(f"warning: {warning}", file=sys.stderr)
        if refusal:
            raise refusal


@app.command()
def simulate(
    study_path: StudyPath,
    paths: Annotated[int, typer.Option(help="How many paths to print.")] = 1,
    seed: Seed = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Print sample paths as CSV: the first of those that grad runs with the same seed."""
    import jax

    from jaxlr.cli.path_table import PathTable
    from jaxlr.study.load import read_study

    with reporting_errors():
        with contextlib.redirect_stdout(sys.stderr):
            study = read_study(study_path, parse_settings(settings), measured=False)
            used_seed: int = study.options.get("seed", 0) if seed is None else seed
            with jax.enable_x64(True):
                sampled = jaxlr.simulate(study.problem, study.theta, paths=paths, seed=used_seed)
        table = PathTable(sampled, study.problem.model.event_names)
        if as_json:
            print(json.dumps(table.to_dict(used_seed), allow_nan=False))
        else:
            table.write_csv(sys.stdout)


def _options(of_study: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Flags override the study. Either way of stopping replaces the other."""
    given = {name: value for name, value in flags.items() if value is not None}
    replaced = {"paths", "precision"} if given.keys() & {"paths", "precision"} else set()
    return {name: value for name, value in of_study.items() if name not in replaced} | given


def main() -> None:
    jaxlr.tune_cpu()
    # Names may hold letters that this terminal's encoding lacks.
    sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    app(prog_name="jaxlr")
