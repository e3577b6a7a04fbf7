"""Files that let a long run go on after it was stopped.

A file is a title line with the format, the SHA-256 of the rest, and an .npz archive. Nothing in it is ever run.
"""

import contextlib
import hashlib
import io
import json
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxlr.engine.loop import ValueOnly, source_of, walk
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, printable

FORMAT = 1
_TITLE = b"jaxlr checkpoint "
_HEADER = "__header__"
_START_AFRESH = "Name another file, or delete this one to start afresh."


class Saved(NamedTuple):
    arrays: dict[str, np.ndarray]
    notes: Any
    """Anything that JSON can hold."""


class Checkpoint:
    """The file of one run. `identity` holds, by a name for messages, the `fingerprint` of all that decides it."""

    def __init__(self, path: str | os.PathLike[str], identity: Mapping[str, str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a file's name, not a {type(path).__name__}.")
        self._path, self._identity = Path(path), dict(identity)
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
        if title != b"%s%d\n" % (_TITLE, FORMAT):
            raise self._error(f"it is not of format {FORMAT}, which this version reads. {_START_AFRESH}")
        try:
            if checksum != _checksum(body):
                raise ValueError
            with np.load(io.BytesIO(body), allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop(_HEADER).tobytes())
            identity, notes = dict(header["identity"]), header["notes"]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise self._error(f"it is damaged. {_START_AFRESH}") from None
        if changed := [name for name, own in self._identity.items() if identity.get(name) != own]:
            raise self._error(f"it is of another run, which differs in its {', '.join(changed)}. {_START_AFRESH}")
        return Saved(arrays, notes)

    def save(self, arrays: Mapping[str, Any], notes: Any) -> None:
        """Whenever the process ends, the file holds either all of this or all that it held before."""
        header = json.dumps({"identity": self._identity, "notes": notes}).encode()
        named: dict[str, Any] = {**arrays, _HEADER: np.frombuffer(header, np.uint8)}
        archive, draft = io.BytesIO(), None
        np.savez(archive, **named)
        body = archive.getvalue()
        try:
            descriptor, draft = tempfile.mkstemp(dir=self._path.parent, prefix=".jaxlr-", suffix=".part")
            with open(descriptor, "wb") as file:
                file.writelines([b"%s%d\n" % (_TITLE, FORMAT), _checksum(body), body])
                file.flush()
                os.fsync(descriptor)
            os.replace(draft, self._path)
        except OSError as error:
            raise self._error(f"{error.strerror}. Choose another place.") from None
        finally:
            if draft is not None:
                with contextlib.suppress(OSError):
                    os.unlink(draft)

    def _error(self, cause: str) -> InputError:
        return InputError(f"{printable(str(self._path))} cannot be the checkpoint: {cause}")


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode() + b"\n"


def fingerprint(*parts: Any) -> str:
    """A digest of plain values, arrays, jaxprs and containers of them, which is the same in every process."""
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(b"%d:%s" % (len(piece), piece))
    return digest.hexdigest()


def problem_fingerprint(program: Program) -> str:
    """The digest of what a program computes, constants included. Call it in the precision that it was made in."""
    problem = program.problem

    def computed(inputs: list[Array], seed: Array) -> dict[str, Array]:
        walked = walk(program, inputs, source_of(seed, jnp.zeros(1, jnp.uint32)), jnp.ones(1, bool), ValueOnly())
        known = {name: value[0] for name, value in zip(problem.measures, walked.values, strict=True)}
        for name, derived in sorted(problem.derived.items(), key=lambda item: not item[1].parts(item[0])):
            known[name] = derived.value(name, program.theta(inputs), known)
        return known

    traced = jax.make_jaxpr(computed)(program.inputs, np.zeros(2, np.uint32))
    return fingerprint(traced, list(problem.reported), program.layout.names)


def _pieces(part: Any) -> Iterator[bytes]:
    if isinstance(part, ClosedJaxpr | Jaxpr):
        yield _without_addresses(str(part))
        yield from _pieces(list(_constants(part)))
    elif isinstance(part, np.ndarray | np.generic | Array):
        array = np.asarray(part)
        yield from (f"{array.dtype}{array.shape}".encode(), array.tobytes())
    elif isinstance(part, Mapping | set | frozenset):
        yield from _pieces([(key, part[key] if isinstance(part, Mapping) else None) for key in sorted(part, key=str)])
    elif isinstance(part, list | tuple):
        yield b"[%d" % len(part)
        for item in part:
            yield from _pieces(item)
    else:
        yield _without_addresses(repr(part))


def _constants(part: Any) -> Iterator[Any]:
    """The numbers that a jaxpr's text leaves out or rounds."""
    if isinstance(part, ClosedJaxpr | Jaxpr):
        yield from map(np.asarray, getattr(part, "consts", ()))
        for eqn in getattr(part, "jaxpr", part).eqns:
            yield from (np.asarray(x.val) for x in eqn.invars if isinstance(x, Literal))
            yield from _constants([eqn.params[name] for name in sorted(eqn.params)])
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _constants(item)


def _without_addresses(text: str) -> bytes:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text).encode(errors="backslashreplace")
