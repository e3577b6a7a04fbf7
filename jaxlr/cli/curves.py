"""The command that gives measures on a grid of times."""

import inspect
import math
from typing import Annotated, Any

import typer

import jaxlr
from jaxlr.cli import flags
from jaxlr.cli.terminal import reporting_errors, show, working
from jaxlr.errors import InputError, quietly

_DEFAULT_COUNT = 51
_TIMES_HELP = "Evenly spaced, as 0:50:51, or listed, as 1,2,5.  [default: 51, up to the horizon]"


def curves(
    study_path: flags.StudyPath,
    times: Annotated[str | None, typer.Option(metavar="FIRST:LAST:COUNT", help=_TIMES_HELP)] = None,
    time: flags.Time = None,
    scale: flags.Scale = None,
    method: flags.Method = None,
    plain: flags.Plain = False,
    order: Annotated[int, typer.Option(help="0 for means and standard deviations alone.")] = 1,
    wrt: flags.Wrt = None,
    paths: flags.Paths = None,
    seed: flags.Seed = None,
    settings: flags.Settings = None,
    importance: flags.Importance = None,
    fd_step: flags.FdStep = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    checkpoint: flags.Checkpoint = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
) -> None:
    """Trace the measures, their standard deviations and their derivatives over time, from one run."""
    given = dict(locals())
    with reporting_errors():
        if times is not None and time is not None:
            raise InputError("give --times or --time, not both.")
        grid = None if times is None else flags.parse_numbers("--times", times)
        with working(plot) as progress:
            study = jaxlr.load_study(
                study_path, flags.parse_settings(settings), time=(max(grid) or 1) if grid else time, scale=scale
            )
            options = flags.joined(study.options, given)
            used = {name: options.pop(name) for name in inspect.signature(jaxlr.curves).parameters if name in options}
            grid = grid or _default(study)
            result, refusal = quietly(jaxlr.curves, study.problem, study.theta, grid, progress=progress, **used)
        if options.pop("inputs", None):
            result.warnings.append("The intervals leave out the error of the data in [inputs].")
        if options:
            result.warnings.append(f"Curves do not use these keys of [run]: {', '.join(options)}.")
        show(result, as_json, plot)
        if refusal:
            raise refusal


def _default(study: Any) -> list[float]:
    horizon, continuous = study.problem.horizon, study.problem.model.continuous
    time, steps = horizon.limits(study.problem.with_constants(study.theta))
    last = float(time if continuous else min(time, steps))
    if last == math.inf and not horizon.steady_state:
        raise InputError("the horizon has no time. Give the times, as in --times 0:50:51.")
    grid = flags.spaced(0, last, _DEFAULT_COUNT)
    return grid if continuous or horizon.steady_state else sorted({float(round(t)) for t in grid})
