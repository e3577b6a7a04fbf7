"""The command that fits laws to a data file."""

from pathlib import Path
from typing import Annotated

import typer

from jaxlr.cli import flags
from jaxlr.cli.terminal import reporting_errors, show


def fit(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV or .xlsx file.")],
    column: Annotated[str | None, typer.Option(metavar="C", help="The column to fit, if there are several.")] = None,
    family: Annotated[
        list[str] | None, typer.Option(metavar="F,G", help="Such as weibull.  [default: all continuous ones]")
    ] = None,
    observed: Annotated[str | None, typer.Option(metavar="C", help="A column whose 0s mark censored rows.")] = None,
    instants: Annotated[bool, typer.Option("--instants", help="Fit the gaps between these arrival instants.")] = False,
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help=". or , if the file leaves that open.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet, if several have the column.")] = None,
    as_json: flags.Json = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the fits against the data.")] = None,
) -> None:
    """Fit laws to data by maximum likelihood, and rank them."""
    from jaxlr.inputs.sample import load_sample
    from jaxlr.plots.figures import check_target

    with reporting_errors():
        if plot:
            check_target(plot)
        sample = load_sample(data, column, observed=observed, instants=instants, decimal=decimal, sheet=sheet)
        # A fault in the file is reported without waiting for JAX.
        from jaxlr.inputs.ranking import rank

        fits = rank(sample, [name for names in family for name in names.split(",")] if family else None)
        show(fits, as_json, plot)
