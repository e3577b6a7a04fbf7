"""The entry point of the command line. JAX is imported only once a command runs."""

import contextlib
import json
import os
import sys
from typing import Annotated

import typer

import jaxlr
from jaxlr.cli.curves import curves
from jaxlr.cli.estimate import compare, grad, sweep
from jaxlr.cli.examples import examples
from jaxlr.cli.finite_chains import check_cm, stationary
from jaxlr.cli.fit import fit
from jaxlr.cli.optimize import optimize
from jaxlr.cli.simulate import simulate
from jaxlr.cli.terminal import INTERRUPTED
from jaxlr.tracing.cpu.settings import keep_compiled_code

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


for command in (grad, curves, compare, sweep, optimize, fit, examples, simulate, stationary, check_cm):
    app.command()(command)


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
    try:
        app(prog_name="jaxlr")
    except SystemExit as stop:
        if stop.code != INTERRUPTED:
            raise
        # An orderly exit would wait for the compiled code that is under way, which cannot be stopped.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(INTERRUPTED)
