"""Save and load results. A file is JSON, and nothing in it is ever run."""

import contextlib
import json
import math
import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from jaxlr.display import FORMAT
from jaxlr.errors import InputError, printable, shorten, warn_of
from jaxlr.stored.documents import document_of, result_of

_SOURCES = "Name a file that jaxlr.save_result wrote, or the output of a command with --json."
_AGAIN = "Restore it from a copy, or run the study again."


def save_result(result: object, path: str | os.PathLike[str]) -> None:
    """Write a result as JSON. The file is replaced atomically, so a crash leaves the old one or the new.

    Args:
        result: what `gradient`, `compare`, `sweep`, `curves`, `optimize`, `fit` or `simulate` returned.
        path: the file to write.

    Example:
        >>> jaxlr.save_result(jaxlr.fit(range(1, 31), family="gamma"), "fit.json")
    """
    text = json.dumps(_jsonable(document_of(result)), allow_nan=False)
    target = Path(os.path.realpath(_checked_path(path)))
    draft = target.parent / f".jaxlr-{secrets.token_hex(8)}.part"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "It is not a file that can be written to")
        with draft.open("x", encoding="ascii") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        place = printable(os.fspath(path))
        raise InputError(f"The result cannot be saved as {place}: {error.strerror}. Choose another place.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def load_result(path: str | os.PathLike[str]) -> Any:
    """Read a stored result, and repeat its warnings.

    Args:
        path: a file that `save_result` wrote, or that holds what a command printed with `--json`.

    Returns:
        A result of the kind that was stored.

    Example:
        >>> jaxlr.save_result(jaxlr.fit(range(1, 31), family="gamma"), "fit.json")
        >>> jaxlr.load_result("fit.json").best.family
        'gamma'
    """
    try:
        result = _parsed(_checked_path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{printable(os.fspath(path))} cannot be read: {error.strerror}. Check its name.") from None
    except _UnreadableError as error:
        raise InputError(f"{printable(os.fspath(path))} {error}") from None
    warn_of(map(printable, getattr(result, "warnings", ())))
    return result


class _UnreadableError(Exception):
    """What is wrong with a file, in words that follow its name."""


def _parsed(content: bytes) -> object:
    foreign = _UnreadableError(f"is not a result of jaxlr. {_SOURCES}")
    try:
        # Given bytes, json also reads the UTF-16 that PowerShell's > writes.
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        if '"format"' not in error.doc:
            raise foreign from None
        raise _damaged(f"its JSON breaks at line {error.lineno}, column {error.colno}") from None
    except UnicodeDecodeError:
        raise (_damaged("it is not in UTF-8 or UTF-16") if b'"format"' in content else foreign) from None
    except (ValueError, RecursionError):
        raise foreign from None
    if not isinstance(document, dict) or type(version := document.get("format")) is not int:
        raise foreign
    if version != FORMAT:
        raise _UnreadableError(f"is of format {version}, and this version reads format {FORMAT}. Upgrade jaxlr.")
    try:
        result = result_of(document)
        # Formatting the table uses every number, so damage shows here and not later.
        repr(result)
    except ValidationError as error:
        first = error.errors()[0]
        raise _damaged(f"{'.'.join(str(key) for key in first['loc'] if key != '')}: {first['msg']}") from None
    except KeyError as error:
        raise _damaged(f"{error} is missing or unknown") from None
    except (ValueError, TypeError, AttributeError, IndexError, ArithmeticError, RecursionError) as error:
        raise _damaged(str(error)) from None
    if result is None:
        raise foreign
    return result


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(found := dict(pairs)) < len(pairs):
        raise _damaged("a key stands twice in one object")
    return found


def _damaged(cause: str) -> _UnreadableError:
    return _UnreadableError(f"is damaged: {shorten(cause, 200).rstrip('.')}. {_AGAIN}")


def _checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, not a {type(path).__name__}.")
    return Path(path)


def _jsonable(part: object) -> object:
    """Replace NumPy scalars by Python's, and NaN and infinity by text."""
    if isinstance(part, dict):
        return {key: _jsonable(x) for key, x in part.items()}
    if isinstance(part, list | tuple):
        return list(map(_jsonable, part))
    part = part.item() if isinstance(part, np.generic) else part
    return str(part) if isinstance(part, float) and not math.isfinite(part) else part
