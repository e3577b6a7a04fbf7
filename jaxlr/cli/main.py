"""The commands. JAX is imported only once one of them runs."""

import json
import sys
from typing import Annotated

import typer

import jaxlr
from jaxlr.cli.curves import curves
from jaxlr.cli.estimate import compare, grad, sweep
from jaxlr.cli.examples import examples
from jaxlr.cli.fit import fit
from jaxlr.cli.flags import Json, Plot, Seed, Settings, StudyPath, Time
from jaxlr.cli.optimize import optimize
from jaxlr.cli.terminal import parse_settings, reporting_errors, working
from jaxlr.engine.tuning import keep_compiled_code

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxlr {jaxlr.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Derivatives of stochastic simulations, with honest intervals.

    To start, run `jaxlr examples`. Exit status: 0 done, 2 a fault in the input, 3 no trustworthy answer.
    """


for command in (grad, curves, compare, sweep, optimize, fit, examples):
    app.command()(command)


@app.command()
def simulate(
    study_path: StudyPath,
    paths: Annotated[int, typer.Option(help="How many paths to print.")] = 1,
    seed: Seed = None,
    settings: Settings = None,
    time: Time = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Print sample paths as CSV: the first of those that grad runs with the same seed."""
    import jax

    from jaxlr.estimators.path_table import PathTable
    from jaxlr.study.load import read_study

    with reporting_errors():
        with working(plot):
            study = read_study(study_path, parse_settings(settings), measured=False, time=time)
            used_seed: int = study.options.get("seed", 0) if seed is None else seed
            with jax.enable_x64(True):
                sampled = jaxlr.simulate(study.problem, study.theta, paths=paths, seed=used_seed)
        table = PathTable.of(sampled, study.problem.model.event_names, used_seed)
        if as_json:
            print(json.dumps(table.to_dict(), allow_nan=False))
        else:
            table.write_csv(sys.stdout)
        if plot:
            jaxlr.plot(table, plot)


@app.command()
def schema() -> None:
    """Print the JSON Schema of study files, which gives an editor completion and checks."""
    from jaxlr.study.schema import json_schema

    print(json.dumps(json_schema(), indent=2))


def main() -> None:
    jaxlr.tune_cpu()
    keep_compiled_code()
    # Names may hold letters that this terminal's encoding lacks.
    sys.stdout.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    app(prog_name="jaxlr")
