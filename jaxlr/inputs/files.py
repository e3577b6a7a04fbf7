"""Read and decode users' text files: data, studies and SBML."""

import codecs
import re
from pathlib import Path

from jaxlr.errors import InputError

UTF8 = "utf-8-sig"
_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)


def read_bytes(path: Path, most: int, what: str, remedy: str = "") -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be read: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(data) > most:
        raise InputError(f"it is larger than {most:,} bytes, the limit for {what}. {remedy}".strip())
    return data


def encoding_by_mark(data: bytes) -> str:
    """The encoding that the byte order mark names, or `UTF8` if there is no mark."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), UTF8)


def tidied(text: str) -> str:
    """Normalise line ends, and remove the invisible characters of pasted text and the Ctrl-Z of old programs."""
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", re.sub(r"\r\n?", "\n", text)).rstrip("\x1a")
