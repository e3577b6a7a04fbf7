"""Take a user's `stop_gradient`, `custom_jvp` and `custom_vjp` out of a jaxpr.

They change derivatives and no value, so they cannot change the derivative of an expectation. Without them, autodiff
gives the derivative of what the code computes.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

from jaxlr.tracing.origins import CALLS, callee, is_inside, is_library_file, is_own, library_function

# These subtract a maximum that cancels, and hold it fixed so that it adds no kink.
_SHIFT_INVARIANT = frozenset({"log_softmax", "logsumexp", "softmax"})
# Autodiff cannot pass these, or not in reverse, so a rule is all that there is.
_OPAQUE = frozenset({"pure_callback", "io_callback", "ffi_call", "while"})


def bind(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    result = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def without_custom_rules(closed: Any) -> Any:
    """A closed jaxpr that computes the same. Most have nothing to take out, and come back as they are."""
    if not any(map(_must_change, closed.jaxpr.eqns)):
        return closed
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals]
    return jax.make_jaxpr(lambda *arguments: _run(closed, list(arguments)))(*inputs)


def call_without_custom_rules(function: Callable[[], Any]) -> Any:
    """What the function returns, with true derivatives in the arrays that it closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(without_custom_rules(closed))())


def _is_custom(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "stop_gradient":
        return not is_own(eqn) and not is_inside(eqn, _SHIFT_INVARIANT)
    if name == "custom_jvp_call":
        parts = callee(eqn).jaxpr, eqn.params["jvp_jaxpr_fun"]
        return not all(is_library_file(part.debug_info.func_filename) for part in parts) and not _is_opaque(eqn)
    return name == "custom_vjp_call" and not _is_opaque(eqn)


def _is_opaque(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in _OPAQUE or any(map(_is_opaque, _nested(eqn)))


def _nested(eqn: JaxprEqn) -> list[JaxprEqn]:
    return [x for inner in jaxprs_in_params(eqn.params) for x in inner.eqns]


def _must_change(eqn: JaxprEqn) -> bool:
    if _is_custom(eqn):
        return True
    if eqn.primitive.name in CALLS:
        # A law's `pathwise` exists to set derivatives.
        if eqn.primitive.name.startswith("custom_") or library_function(eqn) in ("_pathwise", "solve"):
            return False
    elif eqn.primitive.name not in ("cond", "scan", "while"):
        return False
    return any(map(_must_change, _nested(eqn)))


def _run(closed: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        inputs, source = list(map(read, eqn.invars)), eqn.source_info
        name_stack = source_info_util.current_name_stack() + source.name_stack
        with source_info_util.user_context(source.traceback, name_stack=name_stack):
            if not _must_change(eqn):
                outputs = bind(eqn, inputs)
            elif eqn.primitive.name == "stop_gradient":
                outputs = inputs
            elif eqn.primitive.name in CALLS:
                outputs = _run(callee(eqn), inputs)
            else:
                outputs = bind(eqn.replace(params={key: _changed(x) for key, x in eqn.params.items()}), inputs)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _changed(parameter: Any) -> Any:
    if type(parameter) is tuple:
        return tuple(map(_changed, parameter))
    return without_custom_rules(parameter) if isinstance(parameter, ClosedJaxpr | Jaxpr) else parameter
