"""Make and save figures without pyplot, so that they need no display and leave no global state."""

import os
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlr.errors import InputError, missing_extra, printable, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "webp", "tif", "tiff")
MOST_PANELS = 24


def new_figure(**options: Any) -> "Figure":
    """An empty figure. The options are those of `matplotlib.figure.Figure`."""
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise missing_extra("Plots need matplotlib", "plot") from None
    from jaxlr.plots.notebook import NotebookFigure

    return NotebookFigure(**{"layout": "constrained", "dpi": 150} | options)


def panels(count: int, height: float, columns: int = 3) -> tuple["Figure", list["Axes"]]:
    """A figure with a grid of this many axes, each `height` inches tall."""
    columns = max(1, min(columns, count))
    rows = max(1, -(-count // columns))
    figure = new_figure(figsize=(4.6 * columns + 0.6, height * rows))
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def literal(text: str, width: int = 60) -> str:
    """Escape a user's text, lest matplotlib read it as mathematics. A long name keeps its end, which is its index."""
    line, end = printable(" ".join(text.split())), width // 3
    return (line if len(line) <= width else f"{line[: width - end - 1]}…{line[-end:]}").replace("$", r"\$")


def note_omitted(figure: "Figure", shown: int, count: int, things: str) -> None:
    """If only some of the `things` are shown, say so in the title."""
    if shown < count:
        parts = figure.get_suptitle(), f"The first {shown} of {count:,} {things}"
        figure.suptitle(". ".join(filter(None, parts)), fontsize="medium")


def add_warnings(figure: "Figure", doubts: list[str]) -> None:
    """Write the first warning under the figure, which may be passed on without the printed output."""
    width, height = figure.get_size_inches()
    more = f" (and {len(doubts) - 1} more)" * (len(doubts) > 1)
    lines = textwrap.wrap(f"Warning: {shorten(doubts[0], 240)}{more}", int(15 * width))
    figure.set_size_inches(width, height + 0.15 * len(lines))
    figure.supxlabel("\n".join(lines).replace("$", r"\$"), fontsize=8, color="C3")


def check_target(path: str | os.PathLike[str]) -> None:
    """Fail now, rather than after a long run, if no plot can be saved here."""
    path = Path(path)
    if path.suffix[1:].lower() not in FORMATS:
        raise _cannot_save(path, f"its name must end in one of .{', .'.join(FORMATS)}")
    if not os.path.isdir(path.parent):
        raise _cannot_save(path, "its folder does not exist. Make it first")
    if os.path.isdir(path) or not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise _cannot_save(path, "it cannot be written to. Choose another place")
    new_figure()


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    check_target(path)
    try:
        with warnings.catch_warnings():
            # A letter that the font lacks shows as a box, which is warning enough.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(path)
    except OSError as error:
        raise _cannot_save(Path(path), f"{error.strerror}. Choose another place") from None


def _cannot_save(path: Path, cause: str) -> InputError:
    return InputError(f"The plot cannot be saved as {printable(str(path))}: {cause}.")
