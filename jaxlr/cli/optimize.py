"""The command that looks for the best parameters."""

from typing import Annotated

import typer

import jaxlr
from jaxlr.cli import flags
from jaxlr.cli.terminal import reporting_errors, show, working
from jaxlr.errors import InputError


def optimize(
    study_path: flags.StudyPath,
    iterations: Annotated[float | None, typer.Option(metavar="N", help="How many.  [default: 1000]")] = None,
    paths: Annotated[float | None, typer.Option(metavar="N", help="To an iteration.  [default: by a pilot]")] = None,
    method: Annotated[
        str | None, typer.Option(help="One of those of grad, or kiefer-wolfowitz or spsa.  [default: auto]")
    ] = None,
    plain: flags.Plain = False,
    seed: flags.Seed = None,
    settings: flags.Settings = None,
    scale: flags.Scale = None,
    importance: flags.Importance = None,
    workers: flags.Workers = None,
    checkpoint: flags.Checkpoint = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
) -> None:
    """Find the parameters that a study's [optimize] asks for."""
    given = dict(locals())
    from jaxlr.optimization.result import StoppedError

    fault = None
    with reporting_errors():
        with working(plot, "iterations") as progress:
            study = jaxlr.load_study(study_path, flags.parse_settings(settings), scale=scale)
            if study.optimize is None:
                raise InputError(
                    'The study has no [optimize]. Add one, with, say, minimize = "cost" and over = { rate = [1, 10] }.'
                )
            options = flags.joined(study.optimize, given)
            try:
                result = jaxlr.optimize(study.problem, study.theta, progress=progress, **options)
            except StoppedError as error:
                result, fault = error.result, error
        show(result, as_json, plot)
        if result.stopped:
            raise fault or KeyboardInterrupt
