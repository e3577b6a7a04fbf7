"""Read a study file's text, however it was saved."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxlr.errors import InputError, shorten

MOST_BYTES = 10_000_000

_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)


def read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        message = f"it is not valid TOML: {shorten(str(error), 200)}."
        if at := re.search(r"at line (\d+)", message):
            line = text.split("\n")[int(at[1]) - 1]
            message += f"\nline {at[1]}: {shorten(line)}"
            if not line.isascii():
                message += '\nUse straight quotes and plain spaces, and put a key with accents in quotes: "λ" = 1.'
            elif re.search(r"=\s*[^\"'\s{\[]", line):
                message += "\nExpressions go in quotes, and numbers are written like 0.5."
        raise InputError(message) from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"it is larger than {MOST_BYTES:,} bytes, the limit for a study.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        # Code pages cannot be told apart, and a guess could garble names.
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)
