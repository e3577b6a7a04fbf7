"""What the commands share: errors, progress and output."""

import contextlib
import json
import os
import shlex
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Protocol

import typer

import jaxlr
from jaxlr.errors import AccuracyWarning, InputError, JaxlrError, RefusedError, printable, shorten

INTERRUPTED = 130


class Printable(Protocol):
    """A result that a command prints as text or as JSON."""

    @property
    def warnings(self) -> Sequence[str]: ...

    def to_dict(self) -> Mapping[str, object]: ...


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    """Turn an error into a few lines and an exit status. JAXLR_TRACEBACK=1 lets it through."""
    try:
        yield
    except BrokenPipeError:
        raise
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    except Exception as error:
        if os.environ.get("JAXLR_TRACEBACK"):
            raise
        message, status = _describe(error)
        print(message, file=sys.stderr)
        raise typer.Exit(status) from None


def _leaving_out(result: object) -> str:
    """The flag that asks for the first derivatives that were not refused, as a further line."""
    records = result.to_records() if isinstance(result, jaxlr.Result | jaxlr.Curves) else []
    rows = [row for row in records if row["parameter"] and not row.get("second")]
    refused = {row["parameter"] for row in rows if row["refused"]}
    kept = ",".join(dict.fromkeys(row["parameter"] for row in rows if row["parameter"] not in refused))
    flag = f"--wrt {shlex.quote(printable(kept))}" if kept else "--order 0"
    return f"\nTo leave out what is refused, run with {flag}" * bool(refused)


def _describe(error: Exception) -> tuple[str, int]:
    """The message and the exit status. An error in the user's own Python code is reported at its line."""
    if isinstance(error, RefusedError):
        return "\n".join(f"refused: {reason}" for reason in str(error).splitlines()) + _leaving_out(error.result), 3
    if isinstance(error, JaxlrError):
        return f"error: {error}", 2 if isinstance(error, InputError) else 3
    cause = f"{type(error).__name__}: {shorten(str(error).partition(chr(10))[0], 300)}"
    more = "Set JAXLR_TRACEBACK=1 for the traceback."
    libraries = sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parents[1]), "<"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(libraries)]
    if frames:
        return f"error: {frames[-1].filename}, line {frames[-1].lineno}: {cause}\n{more}", 2
    if isinstance(error, SyntaxError):
        return f"error: {cause}", 2
    return f"error: jaxlr could not go on. {cause}\n{more}", 3


@contextlib.contextmanager
def working(plot: Path | None, unit: str = "paths") -> Iterator[Callable[[int, int], None] | None]:
    """Wrap the part of a command that computes: check the plot's path first, and yield any progress callback."""
    if plot:
        from jaxlr.plots.figures import check_target

        check_target(plot)
    # A Python model's own prints must not land in the result, and `show` prints the warnings.
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(), _progress_bar(unit) as progress:
        warnings.simplefilter("ignore", AccuracyWarning)
        yield progress


@contextlib.contextmanager
def then_plotting(result: object, plot: Path | None) -> Iterator[None]:
    """Wrap the part of a command that prints, and then draw the plot, even if `head` has closed the pipe."""
    try:
        yield
    finally:
        if plot and isinstance(sys.exception(), BrokenPipeError | None):
            jaxlr.plot(result, plot)


def show(result: Printable, as_json: bool, plot: Path | None) -> None:
    with then_plotting(result, plot):
        print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result, flush=True)
        for warning in result.warnings:
            print(f"warning: {warning}", file=sys.stderr)


@contextlib.contextmanager
def _progress_bar(unit: str) -> Iterator[Callable[[int, int], None] | None]:
    """Yield a callback that moves a progress bar on standard error, or None if that is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeRemainingColumn

    columns = "{task.description}", BarColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("compiling", total=None)
        yield lambda done, total: bar.update(
            task, description=f"{done:,} of {total:,} {unit}", completed=done, total=total
        )
