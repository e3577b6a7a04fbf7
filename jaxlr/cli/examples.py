"""The command that lists the example studies of configs/, and writes them out."""

import contextlib
import itertools
import os
import re
import shlex
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from jaxlr.cli.terminal import reporting_errors
from jaxlr.errors import InputError, printable, unknown

_PACKAGE = Path(__file__).resolve().parents[1]


def examples(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The study to write out.")] = None,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write it.")] = Path(),
) -> None:
    """List the example studies, or write one out with the files that it needs."""
    with reporting_errors():
        studies = gallery()
        if name is None:
            width = max(map(len, studies), default=0)
            for title, path in studies.items():
                print(f"{title:<{width}}  {_first_sentence(path)}")
            print("\nWrite one out with: jaxlr examples NAME [FOLDER]")
            return
        if (path := studies.get(name.removesuffix(".toml"))) is None:
            raise InputError(unknown("example", name, studies) + "\nTo list them all, run: jaxlr examples")
        if folder.suffix == ".toml" and not folder.is_dir():
            raise InputError(f"{printable(str(folder))}: name a folder, not a file. The study keeps its own name.")
        _copy({folder / file: (path.parent / file).read_bytes() for file in (path.name, *_files_needed(path))})
        print(f"Run it with: jaxlr grad {printable(shlex.quote(str(folder / path.name)))}")


def gallery() -> dict[str, Path]:
    """The studies by name. A wheel holds them in the package, and a checkout beside it."""
    root = _PACKAGE / "gallery" if (_PACKAGE / "gallery").is_dir() else _PACKAGE.parent / "configs"
    paths = sorted(root.rglob("*.toml"), key=lambda path: (path.parent, path.stem))
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in paths}


def _first_sentence(path: Path) -> str:
    comment = itertools.takewhile(lambda line: line.startswith("# "), path.read_text("utf-8").splitlines())
    return re.split(r"(?<=[.?]) ", " ".join(line.removeprefix("# ") for line in comment))[0]


def _files_needed(path: Path) -> list[str]:
    """The SBML, Python and data files that a study names."""
    study = tomllib.loads(path.read_text("utf-8"))
    code = study["model"].get("object", "").rpartition(":")[0]
    data = (table["data"] for table in study.get("inputs", {}).values())
    return [file for file in (study["model"].get("file"), code, *data) if file]


def _copy(files: dict[Path, bytes]) -> None:
    """Write all of the files or none. A file that already has the right content is left alone."""
    written: list[Path] = []
    try:
        new = [path for path, content in files.items() if not (path.is_file() and path.read_bytes() == content)]
        if taken := [str(path) for path in new if os.path.lexists(path)]:
            raise InputError(f"this would overwrite {printable(', '.join(taken))}. Name another folder.")
        for path in new:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                written.append(path)
                file.write(files[path])
    except OSError as error:
        for path in written:
            with contextlib.suppress(OSError):
                path.unlink()
        place = printable(str(next(iter(files)).parent))
        raise InputError(f"cannot write into {place}: {error.strerror}. Name another folder.") from None
    for path in files:
        print(f"{'wrote' if path in written else 'kept'} {printable(str(path))}")
