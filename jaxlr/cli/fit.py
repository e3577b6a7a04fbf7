"""The command that fits laws to a data file."""

from pathlib import Path
from typing import Annotated

import typer

from jaxlr.cli import flags
from jaxlr.cli.terminal import reporting_errors, show


def _option(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text)


def fit(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV or .xlsx file.")],
    column: Annotated[str | None, _option("C", "The column to fit, if there are several.")] = None,
    family: Annotated[
        list[str] | None, typer.Option(metavar="F,G", help="Such as weibull.  [default: all continuous ones]")
    ] = None,
    where: Annotated[str | None, _option("CONDITION", "Pick rows, as in \"outcome == 'served'\".")] = None,
    observed: Annotated[
        str | None, _option("C", "Rows that are not censored: a yes/no column, or a condition.")
    ] = None,
    upper: Annotated[str | None, _option("C", "Each value lies between the column and this one.")] = None,
    count: Annotated[str | None, _option("C", "How many units each row stands for.")] = None,
    zeros: Annotated[str | None, _option("skip|rounded", "A 0 is no duration, or one too short for the clock.")] = None,
    end: Annotated[str | None, _option("C", "Fit the durations from the column to this one.")] = None,
    instants: Annotated[bool, typer.Option("--instants", help="Fit the gaps between these arrival instants.")] = False,
    date: Annotated[str | None, _option("C", "The dates, if the column has only times of day.")] = None,
    unit: Annotated[str | None, _option("U", "Convert times to this unit, such as minutes.")] = None,
    time_format: Annotated[str | None, _option("F", "h:mm, m:ss, dmy, mdy, ymd, or the unit of plain numbers.")] = None,
    decimal: Annotated[str | None, _option("MARK", ". or , if the file leaves that open.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet, if several have the column.")] = None,
    as_json: flags.Json = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the fits against the data.")] = None,
) -> None:
    """Fit laws to data by maximum likelihood, and rank them."""
    from jaxlr.inputs.loading import load_sample
    from jaxlr.plots.figures import check_target

    with reporting_errors():
        if plot:
            check_target(plot)
        columns = {"observed": observed, "count": count, "upper": upper, "end": end, "date": date}
        words = {"where": where, "zeros": zeros, "unit": unit, "time_format": time_format}
        sample = load_sample(data, column, instants=instants, decimal=decimal, sheet=sheet, **columns, **words)
        # A fault in the file is reported without waiting for JAX.
        from jaxlr.inputs.ranking import rank

        fits = rank(sample, [name for names in family for name in names.split(",")] if family else None)
        show(fits, as_json, plot)
