"""The commands that estimate: grad, compare and sweep."""

import math
from typing import Annotated

import typer

import jaxlr
from jaxlr.cli import flags
from jaxlr.cli.terminal import reporting_errors, show, then_plotting, working
from jaxlr.errors import InputError, RefusedError, quietly, shorten, whole_number

_HORIZONS_HELP = "Give the variances at each of these times or, if the horizon has no time, numbers of steps."


def grad(
    study_path: flags.StudyPath,
    method: flags.Method = None,
    plain: flags.Plain = False,
    order: flags.Order = 1,
    wrt: flags.Wrt = None,
    paths: flags.Paths = None,
    precision: flags.Precision = None,
    max_paths: flags.MaxPaths = None,
    seed: flags.Seed = None,
    settings: flags.Settings = None,
    time: flags.Time = None,
    scale: flags.Scale = None,
    importance: flags.Importance = None,
    window: Annotated[int | None, typer.Option(help="In the long run, the steps that a score covers.")] = None,
    convert: Annotated[bool, typer.Option("--convert", help="Replace holding times by their means.")] = False,
    convert_rate: flags.ConvertRate = None,
    fd_step: flags.FdStep = None,
    unchecked: Annotated[bool, typer.Option("--unchecked", help="Use the method even where it is biased.")] = False,
    elasticities: Annotated[bool, typer.Option("--elasticities", help="Rank θ / value × derivative too.")] = False,
    float32: Annotated[bool, typer.Option("--float32", help="Simulate in float32, for an accelerator.")] = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    checkpoint: flags.Checkpoint = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
) -> None:
    """Estimate a study's measures and their derivatives."""
    given = dict(locals())
    with reporting_errors():
        if elasticities and order == 0:
            raise InputError("--elasticities needs derivatives. Leave out --order 0.")
        with working(plot) as progress:
            study = jaxlr.load_study(study_path, flags.parse_settings(settings), time=time, scale=scale)
            options = flags.joined(study.options, given)
            result, refusal = quietly(jaxlr.gradient, study.problem, study.theta, progress=progress, **options)
        with then_plotting(result.elasticities if elasticities else result, plot):
            show(result, as_json, None)
            if elasticities and not as_json:
                print(f"\n{result.elasticities}", flush=True)
        if refusal:
            raise refusal


def compare(
    study_path: flags.StudyPath,
    horizons: Annotated[str | None, typer.Option(metavar="A,B,C", help=_HORIZONS_HELP)] = None,
    order: flags.Order = 1,
    wrt: flags.Wrt = None,
    paths: flags.Paths = None,
    precision: flags.Precision = None,
    seed: flags.Seed = None,
    settings: flags.Settings = None,
    time: flags.Time = None,
    scale: flags.Scale = None,
    importance: flags.Importance = None,
    convert_rate: flags.ConvertRate = None,
    fd_step: flags.FdStep = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    checkpoint: flags.Checkpoint = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
) -> None:
    """Run every method side by side, with its efficiency or the reason that it does not apply."""
    given = dict(locals())
    with reporting_errors():
        lengths = None if horizons is None else flags.parse_numbers("--horizons", horizons)
        with working(plot) as progress:
            study = jaxlr.load_study(study_path, flags.parse_settings(settings), time=time, scale=scale)
            options = flags.joined(study.options, given)
            found = jaxlr.compare(study.problem, study.theta, horizons=lengths, progress=progress, **options)
        show(found, as_json, plot)
        if not all(x.results for x in getattr(found, "comparisons", [found])):
            raise RefusedError("no method applies.")


def sweep(
    study_path: flags.StudyPath,
    span: Annotated[list[str], typer.Argument(metavar="NAME=LOW:HIGH...", help="Each parameter and its range.")],
    points: Annotated[int, typer.Option(help="How many values of each, evenly spaced.")] = 11,
    method: flags.Method = None,
    order: Annotated[int, typer.Option(help="0 for values alone.")] = 1,
    wrt: Annotated[list[str] | None, typer.Option(metavar="A,B", help="Differentiate in these too.")] = None,
    paths: flags.Paths = None,
    precision: flags.Precision = None,
    seed: flags.Seed = None,
    settings: flags.Settings = None,
    time: flags.Time = None,
    scale: flags.Scale = None,
    importance: flags.Importance = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    checkpoint: flags.Checkpoint = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
) -> None:
    """Trace the measures over ranges of parameters, from one set of paths where reweighting allows."""
    given = dict(locals())
    with reporting_errors():
        axes = dict(_grid(x, whole_number("--points", points, 2, 10_000)) for x in span)
        if len(axes) < len(span):
            raise InputError("a parameter has two ranges. Give each one range.")
        if plot:
            from jaxlr.plots.sweeps import check_plottable

            check_plottable(len(axes))
        with working(plot, "values") as progress:
            study = jaxlr.load_study(study_path, flags.parse_settings(settings), time=time, scale=scale)
            for name in (name for name in axes if name in study.problem.constants):
                raise InputError(f"{name!r} is a constant. To sweep it, move it to [parameters].")
            options = flags.joined(study.options, given)
            parameter, values = (axes, None) if len(axes) > 1 else axes.popitem()
            swept = jaxlr.sweep(study.problem, study.theta, parameter, values, progress=progress, **options)
        show(swept, as_json, plot)
        if swept.refusals:
            raise RefusedError("\n".join(swept.refusals))


def _grid(span: str, points: int) -> tuple[str, list[float]]:
    name, _, ends = span.partition("=")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"{shorten(span)}: write the range as rate=0.5:2, with the lower end first.")
    return name.strip(), flags.spaced(low, high, points)
