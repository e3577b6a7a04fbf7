"""Tell which function or place an equation of a jaxpr came from.

Anyone may call a function `solve`, so a name is trusted only if the code lies in the folder of JAX or of jaxlr.
"""

import itertools
import os
import re
from collections.abc import Collection
from contextlib import AbstractContextManager
from types import CodeType

import jax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxlr.tracing.walker import callee

_JAX = os.path.dirname(jax.__file__) + os.sep
_JAXLR = os.path.dirname(os.path.dirname(__file__)) + os.sep


def is_library_file(file: str | None) -> bool:
    return (file or "").startswith((_JAX, _JAXLR))


def library_function(eqn: JaxprEqn) -> str | None:
    """The name of the function that a call equation runs, if JAX or jaxlr defines it."""
    inner = callee(eqn)
    jaxpr = inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner
    name, file = jaxpr.debug_info.func_name, jaxpr.debug_info.func_filename
    if not file or not is_library_file(file):
        return None
    # functools.wraps copies both the name and the file, but not the code. While JAX runs a rule for derivatives,
    # every operation gets one stack, which then tells nothing.
    stacks = (_stack(x) for x in jaxpr.eqns if _stack(x) != _stack(eqn))
    ran = (any((code.co_name, code.co_filename) == (name, file) for code in stack) for stack in stacks)
    return name if file.startswith(_JAXLR) or all(ran) else None


def is_inside(eqn: JaxprEqn, functions: Collection[str]) -> bool:
    """Whether the operation is part of one of JAX's own functions with these names."""
    for code in _stack(eqn):
        if not code.co_filename.startswith(_JAX):
            return False
        if code.co_name in functions:
            return True
    return False


def random_function(eqn: JaxprEqn) -> str | None:
    """The function of `jax.random` that was called, if the operation is part of one."""
    in_jax = itertools.takewhile(lambda code: code.co_filename.startswith(_JAX), _stack(eqn))
    names = [code.co_name for code in in_jax if "random" in code.co_filename.removeprefix(_JAX)]
    return names[-1] if names else None


def _stack(eqn: JaxprEqn) -> list[CodeType]:
    """The Python stack at which an equation was traced, innermost call first."""
    traceback = eqn.source_info.traceback
    return [] if traceback is None else traceback.raw_frames()[0]


def at_source(eqn: JaxprEqn) -> AbstractContextManager[object]:
    """Have the operations traced within this block come from where the equation did."""
    name_stack = source_info_util.current_name_stack() + eqn.source_info.name_stack
    return source_info_util.user_context(eqn.source_info.traceback, name_stack=name_stack)


def place(label: str) -> AbstractContextManager[object]:
    """Have messages about the operations traced within this block name `label`."""
    return jax.named_scope(f"«{label}»")


def place_of(source: source_info_util.SourceInfo) -> str:
    """Where a traced operation came from: its innermost `place`, or else its line of Python."""
    labels = re.findall("«(.*?)»", str(source.name_stack))
    return labels[-1] if labels else source_info_util.summarize(source)
