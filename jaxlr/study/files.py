"""Read a study file as TOML, in whatever encoding it was saved."""

import codecs
import contextlib
import re
import tomllib
import unicodedata
from pathlib import Path

from jaxlr.errors import InputError, shorten
from jaxlr.inputs.files import UTF8, encoding_by_mark, read_bytes, tidied
from jaxlr.study.schema import Document

MOST_BYTES = 10_000_000

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257")
_TOML_TOKEN = re.compile(
    r'''(?P<string>"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|'{3}(?:[^']++|'(?!''))*+'{0,5}|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?)'''
    r"|(?P<comment>#[^\n]*+)|(?P<word>[\w-]++)|(?P<space>[^\S\n\t ])",
    re.DOTALL,
)
# Keys of 50 parts are refused, as tomllib's time grows with the square of their number.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){0,200}+"|'[^'\n]{0,200}+')[ \t]*+){50}""")


def read_toml(path: Path) -> Document:
    text = unicodedata.normalize("NFC", tidied(_decoded(read_bytes(path, MOST_BYTES, "a study"))))
    try:
        strict = text if text.isascii() else _TOML_TOKEN.sub(_as_toml, text)
        if _LONG_KEY.search(strict):
            raise RecursionError
        return tomllib.loads(strict)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        message = f"it is not valid TOML: {shorten(str(error), 200)}."
        if at := re.search(r"\(at line (\d+), column \d+\)$", str(error)):
            line = text.split("\n")[int(at[1]) - 1]
            message += f"\nline {at[1]}: {shorten(line)}"
            if re.search("[“”„‘’«»]", line):
                message += '\nUse straight quotes: "x".'
            elif "\\" in line:
                message += "\nWrite a path with /, or put it in single quotes."
            elif re.search(r"=\s*[^\"'\s{\[]", line):
                message += "\nExpressions go in quotes, and numbers are written like 0.5."
        raise InputError(message) from None


def is_sbml(path: Path) -> bool:
    if path.suffix.lower() in (".xml", ".sbml"):
        return True
    # Only a regular file is looked into, as a pipe can be read only once.
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(200)
            return start.decode(detect_encoding(start), "ignore").lstrip().startswith("<")
    return False


def detect_encoding(data: bytes) -> str:
    """The encoding that a byte order mark or a leading zero byte implies, and else UTF-8."""
    encoding = encoding_by_mark(data)
    if encoding == UTF8 and b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def _as_toml(token: re.Match[str]) -> str:
    """Quote a key with accents, and replace an unusual space by a plain one, as TOML requires."""
    if token.lastgroup == "word" and token[0][0].isalpha() | (token[0][0] == "_") and not token[0].isascii():
        return f'"{token[0]}"'
    return " " if token.lastgroup == "space" else token[0]


def _decoded(data: bytes) -> str:
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != UTF8:
            raise InputError(
                f"it starts as {encoding.upper()}, but is damaged or not text. Save it as UTF-8."
            ) from None
    return _in_code_page(data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n"))


def _in_code_page(data: bytes) -> str:
    """Decode text that is not UTF-8, without its comments. All Windows code pages that give words must agree."""
    bare = _TOML_TOKEN.sub(lambda token: "" if token.lastgroup == "comment" else token[0], data.decode("latin-1"))
    data = bare.encode("latin-1")
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    readings = list(dict.fromkeys(filter(_spells_words, (data.decode(page, "replace") for page in _CODE_PAGES))))
    if len(readings) == 1:
        return readings[0]
    if not readings:
        line = next(k for k, line in enumerate(data.split(b"\n"), 1) if not line.isascii())
        raise InputError(f"line {line} is not UTF-8 or UTF-16 text, and its code page is unknown. Save it as UTF-8.")
    pairs = enumerate(zip(readings[0].split("\n"), readings[1].split("\n"), strict=True), 1)
    line, (one, other) = next((k, pair) for k, pair in pairs if pair[0] != pair[1])
    raise InputError(
        f"it is in a Windows code page, which it does not name, so line {line} could be {shorten(one, 40)!r} "
        f"or {shorten(other, 40)!r}. Save the file as UTF-8."
    )


def _spells_words(text: str) -> bool:
    """Whether every non-ASCII character is a letter or a space, and no word mixes alphabets."""
    if not all(c.isascii() or c.isalpha() or c.isspace() for c in set(text)):
        return False
    words = {word for word in re.findall(r"[^\W\d_]+", text) if not word.isascii()}
    return all(len({unicodedata.name(c).split()[0] for c in set(word)}) == 1 for word in words)
