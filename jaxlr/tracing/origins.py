"""Which function an operation of a jaxpr came from.

A name proves nothing, as anyone may call a function `solve`. So this goes by the code that was running when the
operation was traced, and trusts only what lies in the folders of JAX and of jaxlr.
"""

import os
from collections.abc import Collection, Iterator
from types import CodeType
from typing import Any

import jax
from jax.extend.core import JaxprEqn

CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"})
_JAX = os.path.dirname(jax.__file__) + os.sep
_JAXLR = os.path.dirname(os.path.dirname(__file__)) + os.sep


def callee(eqn: JaxprEqn) -> Any:
    """The jaxpr that one of the `CALLS` runs."""
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def is_library_file(file: str | None) -> bool:
    return (file or "").startswith((_JAX, _JAXLR))


def library_function(eqn: JaxprEqn) -> str | None:
    """The name of the function that one of the `CALLS` runs, if JAX or jaxlr defines it."""
    inner = callee(eqn)
    jaxpr = getattr(inner, "jaxpr", inner)
    name, file = jaxpr.debug_info.func_name, jaxpr.debug_info.func_filename
    if not is_library_file(file):
        return None
    # functools.wraps copies both the name and the file, but not the code.
    ran = (any((code.co_name, code.co_filename) == (name, file) for code in _stack(x)) for x in jaxpr.eqns)
    return name if all(ran) else None


def is_inside(eqn: JaxprEqn, functions: Collection[str]) -> bool:
    """Whether the operation is part of one of JAX's own functions with these names."""
    for code in _stack(eqn):
        if not code.co_filename.startswith(_JAX):
            return False
        if code.co_name in functions:
            return True
    return False


def is_users(eqn: JaxprEqn) -> bool:
    """Whether the code that asked JAX for the operation lies outside jaxlr."""
    files = (code.co_filename for code in _stack(eqn) if not code.co_filename.startswith(_JAX))
    return not next(files, _JAXLR).startswith(_JAXLR)


def _stack(eqn: JaxprEqn) -> Iterator[CodeType]:
    """From the innermost call outwards."""
    traceback: Any = eqn.source_info.traceback
    return iter(() if traceback is None else traceback.raw_frames()[0])
