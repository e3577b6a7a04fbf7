"""Files that let a long run go on after it was stopped.

A file is a title line with the format, the SHA-256 of the rest, and an .npz archive. Nothing in it is ever run.

A build is a version of jaxlr with its libraries and its kind of processor. The build that wrote a file knows its study
exactly, by the jaxpr. Any other build compares what the user wrote. Format 1 did not keep that, so there only θ and the
options can be compared.
"""

import contextlib
import hashlib
import io
import json
import math
import os
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlr.checkpoints.fingerprints import build
from jaxlr.checkpoints.user_input import Written
from jaxlr.errors import InputError, printable

FORMAT = 3
_TITLE = b"jaxlr checkpoint "
_HEADER = "__header__"
_START_AFRESH = "Name another file, or delete this one to start afresh."
_PYTHON = sys.implementation.cache_tag


class Identity(NamedTuple):
    """The `fingerprint` of all that decides a run, each part by a name for messages."""

    lasting: Mapping[str, str]
    """The parts that are the same in every build."""
    traced: Mapping[str, str]
    """The parts that hold only within one build."""
    written: Mapping[str, Written]
    """What the user wrote, which another build compares instead."""
    in_format_1: Mapping[str, str]
    """The parts of the identity in format 1 that can still be computed."""


class Saved(NamedTuple):
    arrays: dict[str, np.ndarray]
    notes: Any
    """Anything that JSON can hold."""
    format: int
    is_foreign: bool
    """Whether another build wrote it."""


class Checkpoint:
    """The file of one run."""

    def __init__(self, path: str | os.PathLike[str], identity: Identity) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a file's name, not a {type(path).__name__}.")
        self._path, self._identity = Path(path), identity
        self.saved_at = -math.inf
        self.doubts: list[str] = []
        """Warnings of what could not be checked. They stay with the file."""
        if not os.path.isdir(self._path.parent) or not os.access(self._path.parent, os.W_OK):
            raise self._error("its folder does not exist, or cannot be written to. Choose another place.")

    def load(self) -> Saved | None:
        """What was saved, or None if nothing was. A file that is refused is left as it is."""
        try:
            with self._path.open("rb") as file:
                title = file.readline(64)
                # A new, empty file is what mktemp gives.
                if not title:
                    return None
                if not title.startswith(_TITLE):
                    raise self._error("it is not a checkpoint of jaxlr. Name another file.")
                checksum, body = file.readline(65), file.read()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._error(f"{error.strerror}. Name another file.") from None
        if not (format_ := {_title(n): n for n in range(1, FORMAT + 1)}.get(title)):
            raise self._error(f"it is not of a format up to {FORMAT}, which this version reads. Upgrade jaxlr.")
        try:
            if checksum != _checksum(body):
                raise ValueError
            with np.load(io.BytesIO(body), allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop(_HEADER).tobytes())
            saved = Saved(arrays, header["notes"], format_, header.get("build") != build())
            self.doubts = list(header.get("doubts", ()))
            changed = self._changes(header, saved)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise self._error(f"it is damaged. {_START_AFRESH}") from None
        if changed:
            raise self.of_another_run(*changed)
        return saved

    def _changes(self, header: dict[str, Any], saved: Saved) -> list[str]:
        identity, stored = self._identity, dict(header["identity"])
        own = identity.in_format_1 if saved.format == 1 else identity.lasting
        changed = [name for name, digest in own.items() if stored.get(name) != digest]
        if not saved.is_foreign:
            changed += [name for name, digest in identity.traced.items() if header["traced"][name] != digest]
        elif saved.format > 1:
            for name, now in identity.written.items():
                then = Written(*header["written"][name])
                if then.text != now.text or (then.code != now.code and header["python"] == _PYTHON):
                    changed.append(name)
                elif (then.code or now.code) and header["python"] != _PYTHON:
                    self.doubt(
                        "was written under another version of Python", "its Python functions could not be compared"
                    )
        return list(dict.fromkeys(changed))

    def of_another_run(self, *changed: str) -> InputError:
        return self._error(f"it is of another run, which differs in its {', '.join(changed)}. {_START_AFRESH}")

    def doubt(self, cause: str, checked: str) -> None:
        """Warn that the study could be compared only in part."""
        warning = (
            f"The checkpoint {cause}, so it could only be checked in part: {checked}. "
            "If you have edited the study since, delete the file and start afresh."
        )
        self.doubts = list(dict.fromkeys([*self.doubts, warning]))

    def save(self, arrays: Mapping[str, Any], notes: Any) -> None:
        """Whenever the process ends, the file holds either all of this or all that it held before."""
        lasting, traced, written, _ = self._identity
        known_by = {"identity": lasting, "build": build(), "traced": traced, "python": _PYTHON, "written": written}
        header = json.dumps(known_by | {"doubts": self.doubts, "notes": notes}).encode()
        named: dict[str, Any] = {**arrays, _HEADER: np.frombuffer(header, np.uint8)}
        archive, draft = io.BytesIO(), None
        np.savez(archive, **named)
        body = archive.getvalue()
        try:
            descriptor, draft = tempfile.mkstemp(dir=self._path.parent, prefix=".jaxlr-", suffix=".part")
            with open(descriptor, "wb") as file:
                file.writelines([_title(FORMAT), _checksum(body), body])
                file.flush()
                os.fsync(descriptor)
            os.replace(draft, self._path)
            self.saved_at = time.monotonic()
        except OSError as error:
            raise self._error(f"{error.strerror}. Choose another place.") from None
        finally:
            if draft is not None:
                with contextlib.suppress(OSError):
                    os.unlink(draft)

    def _error(self, cause: str) -> InputError:
        return InputError(f"{printable(str(self._path))} cannot be the checkpoint: {cause}")


@contextlib.contextmanager
def locked(path: Any) -> Iterator[None]:
    """Keep other runs from a checkpoint. The system frees the lock however this process ends."""
    if not isinstance(path, str | os.PathLike) or not os.path.isdir((file := Path(path).resolve()).parent):
        yield
        return
    import filelock

    lock = filelock.FileLock(file.parent / f".{file.name}.lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{printable(str(path))} cannot be the checkpoint: another run is using it. "
            "Wait for that to end, or name another file."
        ) from None
    except (OSError, NotImplementedError):
        # Some file systems have no locks. `Checkpoint` reports a folder that cannot be written to.
        pass
    try:
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):
                os.unlink(lock.lock_file)
            lock.release()


def _title(format_: int) -> bytes:
    return b"%s%d\n" % (_TITLE, format_)


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode() + b"\n"
