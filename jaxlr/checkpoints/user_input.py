"""Digests of what a user wrote, which no release of jaxlr or JAX changes.

They take in a study's expressions, the arguments of the model and the measures, and the user's Python functions with
the values that those name. The objects of jaxlr are only searched for these. How they hold them leaves no mark.
"""

import ast
import dis
import functools
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxlr.checkpoints.fingerprints import fingerprint
from jaxlr.core.functions import UserFunction
from jaxlr.core.problem import Problem
from jaxlr.distributions.base import Distribution

_INSTALLED = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), "<frozen")
# A table that the user computes may differ in its last bits from one machine to the next.
_BITS_KEPT = 30
_LONG_LIST = 256

_Name = tuple[str, ...] | None
"""What the user calls a value, or None if it is jaxlr's own."""


class Written(NamedTuple):
    text: str
    code: str | None
    """The digest of the functions' bytecode, if there are any. It holds within one version of Python."""


def written_problem(problem: Problem) -> Written:
    model, horizon = problem.model, problem.horizon
    outline = {
        "model": [type(model).__name__, model.event_names, model.likelihood],
        "measures": [(name, type(measure).__name__) for name, measure in problem.reported.items()],
        "horizon": [horizon.time, horizon.steps, horizon.warmup, horizon.steady_state],
    }
    parts = {None: model, **problem.reported}
    arguments = {repr((name, *place)): x for name, part in parts.items() for place, x in part.made_with.items()}
    return written([outline, arguments, problem.constants, model, problem.reported, horizon])


def written(given: Any) -> Written:
    """Of a value that the user gave."""
    texts, codes, seen = set(), set(), {}
    pending: list[tuple[_Name, Any]] = [((), given)]
    while pending:
        name, x = pending.pop()
        if (name, id(x)) in seen:
            continue
        seen[name, id(x)] = x
        if isinstance(x, types.CodeType):
            codes.add(fingerprint(_bytecode(x)))
        elif _is_plain(x):
            texts |= set() if name is None else {fingerprint(name, _plain(x))}
        elif _origin(type(x)) == "jaxlr" and isinstance(tree := getattr(x, "tree", None), ast.AST):
            texts.add(fingerprint(x.label.partition(" = ")[0], [_node(node) for node in ast.walk(tree)]))
        else:
            pending += _parts(name, x)
    return Written(fingerprint(texts), fingerprint(codes) if codes else None)


def _parts(name: _Name, x: Any) -> Iterator[tuple[_Name, Any]]:
    def within(key: Any) -> _Name:
        return None if name is None else (*name[-2:], str(key) if isinstance(key, str | int) else "")

    if isinstance(x, Mapping | list | tuple):
        is_own = _origin(type(x)) == "jaxlr"
        items = x.items() if isinstance(x, Mapping) else enumerate(x)
        yield from ((None if is_own else within(key), part) for key, part in items)
    elif isinstance(x, set | frozenset):
        yield from ((name, part) for part in x)
    elif isinstance(x, functools.partial):
        yield name, [x.func, x.args, x.keywords]
    elif isinstance(x, types.MethodType):
        yield name, [x.__func__, x.__self__]
    elif isinstance(x, types.FunctionType) and _origin(x) != "library":
        yield from _named_by(x)
    elif isinstance(x, type):
        for kind in (kind for kind in x.__mro__ if _origin(kind) == "user"):
            keys = [key for key in vars(kind) if key == "__call__" or not key.startswith(("__", "_abc"))]
            yield from (((key,), getattr(kind, key, None)) for key in keys)
    elif isinstance(x, Distribution) and _origin(type(x)) == "jaxlr":
        yield within(type(x).__name__), x.arguments
    elif _origin(type(x)) != "library" or isinstance(x, types.SimpleNamespace):
        is_own = _origin(type(x)) == "jaxlr"
        yield from ((None if is_own else (key,), part) for key, part in getattr(x, "__dict__", {}).items())
        yield None, type(x)
    elif isinstance(x, property):
        yield name, x.fget
    elif callable(x) and (wrapped := getattr(x, "__wrapped__", None)) is not None:
        yield name, wrapped
    elif name is not None:
        yield name, [leaf for leaf in jax.tree.leaves(x) if leaf is not x]


def _named_by(function: types.FunctionType) -> Iterator[tuple[_Name, Any]]:
    code, values = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:
            continue
    if function.__module__ == UserFunction.__module__:
        # It stands for a value that was given. Those that jaxlr gives by default are 0, 1 or a truth value.
        yield from (((), x) for x in values.values() if not (isinstance(x, int | float) and x in (0, 1)))
    elif _origin(function) == "jaxlr":
        yield None, [values, function.__defaults__]
    else:
        steps = [step for part in _nested(code) for step in dis.get_instructions(part)]
        named = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} & function.__globals__.keys()
        values |= {name: function.__globals__[name] for name in named}
        attributes = {name for part in _nested(code) for name in part.co_names}
        for module in [x for x in values.values() if isinstance(x, types.ModuleType) and _origin(x) == "user"]:
            values |= {f".{name}": vars(module)[name] for name in attributes & vars(module).keys()}
        yield from (((name,), x) for name, x in values.items())
        yield (), [code, function.__defaults__, function.__kwdefaults__]


def _origin(x: type | types.FunctionType | types.ModuleType) -> str:
    """Whose it is: "jaxlr", "library" or "user"."""
    if isinstance(x, types.FunctionType):
        name, file = x.__globals__.get("__name__"), x.__code__.co_filename
    else:
        module = sys.modules.get(x.__module__) if isinstance(x, type) else x
        name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None) or ""
    package = str(name).partition(".")[0]
    if package == "jaxlr":
        return "jaxlr"
    is_library = package in sys.builtin_module_names or file.startswith(_INSTALLED) or "site-packages" in file
    return "library" if is_library else "user"


def _nested(code: types.CodeType) -> list[types.CodeType]:
    return [code, *(part for x in code.co_consts if isinstance(x, types.CodeType) for part in _nested(x))]


def _bytecode(code: types.CodeType) -> list[Any]:
    return [(x.co_code, x.co_names, [c for c in x.co_consts if type(c) is not type(x)]) for x in _nested(code)]


def _node(node: ast.AST) -> tuple[Any, ...]:
    words = [x for _, x in ast.iter_fields(node) if isinstance(x, str | float)]
    return type(node).__name__, words, len(list(ast.iter_child_nodes(node)))


def _is_plain(x: Any) -> bool:
    if type(x) in (list, tuple):
        return len(x) > _LONG_LIST and all(isinstance(item, int | float) for item in x)
    return isinstance(x, int | float | str) or hasattr(type(x), "__array__")


def _plain(x: Any) -> Any:
    if isinstance(x, Tracer):
        return None
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        x = jax.random.key_data(x)
    if (array := np.asarray(x)).dtype.kind not in "biuf":
        return array.tolist()
    mantissa, exponent = np.frexp(array.astype(float))
    return np.asarray(np.ldexp(np.round(mantissa * 2**_BITS_KEPT), exponent - _BITS_KEPT))
