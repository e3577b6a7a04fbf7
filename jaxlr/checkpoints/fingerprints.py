"""Digests of values, of what a program computes, and of the software that computes it."""

import functools
import hashlib
import importlib.metadata
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxlr.engine.loop import ValueOnly, run_paths, source_of
from jaxlr.engine.program import Program


@functools.cache
def build() -> str:
    """The digest of all that decides a jaxpr besides the user's problem. NumPy's rounding reaches its constants."""
    sources = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "equinox", "optax")]
    processor = jax.default_backend(), np.show_config(mode="dicts").get("SIMD Extensions")
    return fingerprint(hashlib.sha256(b"".join(sources)).hexdigest(), versions, sys.version, processor)


def fingerprint(*parts: Any) -> str:
    """A digest of plain values, arrays, jaxprs and containers of them, which is the same in every process.

    Stored checkpoints hold these, so what it gives for anything but a jaxpr must never change.
    """
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(b"%d:%s" % (len(piece), piece))
    return digest.hexdigest()


def problem_fingerprint(program: Program) -> str:
    """The digest of what a program computes, constants included, within one `build`.

    Call it in the precision that the program was made in.
    """
    problem = program.problem

    def computed(inputs: list[Array], seed: Array) -> dict[str, Array]:
        results = run_paths(program, inputs, source_of(seed, jnp.zeros(1, jnp.uint32)), jnp.ones(1, bool), ValueOnly())
        known = {name: value[0] for name, value in zip(problem.measures, results.values, strict=True)}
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
