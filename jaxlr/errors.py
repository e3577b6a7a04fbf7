"""What jaxlr raises and warns. Every message gives the cause and the remedy."""

import difflib
import math
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class JaxlrError(Exception):
    """The base of jaxlr's errors."""


class InputError(JaxlrError, ValueError):
    """A fault found by reading a model, a study or an argument."""


class SimulationError(JaxlrError):
    """A fault found by simulating, such as a negative rate or a path that does not end."""


class RefusedError(JaxlrError):
    """Some derivatives have no valid estimate. `result` holds the others, if paths were run."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class ScoreMismatchError(JaxlrError, AssertionError):
    """A hand-derived score differs from autodiff's. `path` and `parameter` locate the first difference."""

    report: Any = None
    """What `check_score` found on all paths."""

    def __init__(self, parameter: str, path: int, yours: float, autodiff: float) -> None:
        super().__init__(parameter, path, yours, autodiff)
        self.parameter, self.path, self.yours, self.autodiff = parameter, path, yours, autodiff

    def __str__(self) -> str:
        first = (
            f"The score in {self.parameter!r} first differs on path {self.path}: "
            f"yours is {self.yours:.12g}, and autodiff gives {self.autodiff:.12g}."
        )
        return first if self.report is None else f"{first}\n\n{self.report!r}"


class AccuracyWarning(UserWarning):
    """A result whose interval, or whose meaning, needs a second look."""


def warn_of(doubts: Iterable[str]) -> None:
    """Issue each message as an `AccuracyWarning`, at the line that called the public function."""
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)


def quietly(function: Callable[..., _Result], *args: object, **options: object) -> tuple[_Result, RefusedError | None]:
    """Call `function` without accuracy warnings. Return its result, even if partial, and any refusal."""
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return function(*args, **options), None
    except RefusedError as error:
        if error.result is None:
            raise
        return error.result, error


def missing_extra(need: str, extra: str) -> InputError:
    """The error for a missing optional package. It names this Python, as another pip would not find jaxlr installed."""
    python = f'"{sys.executable}"' if sys.platform == "win32" else shlex.quote(sys.executable)
    return InputError(f'{need}. Run: {python} -m pip install "jaxlr[{extra}]"')


def nearest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a misspelling of, if any is close."""
    by_lower_case = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return by_lower_case[near[0]] if near else None


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Say that `name` is unknown, with the nearest known name, or else the choices."""
    choices = [str(choice) for choice in known]
    start = f"unknown {kind} {shorten(str(name))!r}."
    if (near := nearest(name, choices)) is not None:
        return f"{start} Did you mean {near!r}?"
    return f"{start} Choose from: {shorten(', '.join(choices), 200)}." if choices else f"{start} There are none."


def shorten(text: str, width: int = 80) -> str:
    """A user's text on one line of at most `width` characters."""
    line = printable(" ".join(text.split()))
    return line if len(line) <= width else line[: width - 3] + "..."


def printable(text: str) -> str:
    """Escape control characters, which a terminal would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def whole_number(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    """Check that `value` is a whole number in the range, and return it as an int. A float such as 1e6 will do."""
    try:
        if not isinstance(value, bool) and int(value) == value and least <= value <= most:
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {shorten(repr(value))}.")


def positive_number(name: str, value: object, below: float = math.inf) -> float:
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < below):
        limits = "be a positive number" if below == math.inf else f"lie between 0 and {below:g}, such as 0.01 for 1%"
        raise InputError(f"{name} must {limits}, not {value!r}.")
    return float(value)
