"""Take a user's `stop_gradient`, `custom_jvp` and `custom_vjp` out of a jaxpr.

They change derivatives and no value, so they cannot change the derivative of an expectation. Without them, autodiff
gives the derivative of what the code computes.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxlr.tracing.operations import OWN_SCOPE
from jaxlr.tracing.origins import at_source, is_inside, is_library_file, library_function
from jaxlr.tracing.walker import CALLS, all_equations, bind, callee, interpret
from jaxlr.typing import Real

T = TypeVar("T")

# These subtract a maximum that cancels, and hold it fixed so that it adds no kink.
_SHIFT_INVARIANT = frozenset({"log_softmax", "logsumexp", "softmax"})
# Autodiff cannot pass these, or not in reverse, so a custom rule around one must stay.
_OPAQUE = frozenset({"pure_callback", "io_callback", "ffi_call", "while"})


def without_custom_rules(closed: ClosedJaxpr) -> ClosedJaxpr:
    """An equivalent jaxpr without a user's derivative rules. One that has none is returned as it is."""
    if not any(map(_must_change, closed.jaxpr.eqns)):
        return closed
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals]
    return jax.make_jaxpr(lambda *arguments: interpret(closed, arguments, _strip))(*inputs)


def call_without_custom_rules(function: Callable[[], T]) -> T:
    """What the function returns, with true derivatives in the arrays that it closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(without_custom_rules(closed))())


def _is_custom(eqn: JaxprEqn) -> bool:
    """Whether the equation is a user's derivative rule that can be removed."""
    name = eqn.primitive.name
    if name == "stop_gradient":
        return OWN_SCOPE not in str(eqn.source_info.name_stack) and not is_inside(eqn, _SHIFT_INVARIANT)
    if name == "custom_jvp_call":
        parts = eqn.params["call_jaxpr"].jaxpr, eqn.params["jvp_jaxpr_fun"]
        if all(is_library_file(part.debug_info.func_filename) for part in parts):
            return False
    elif name != "custom_vjp_call":
        return False
    return _OPAQUE.isdisjoint(inner.primitive.name for inner in all_equations(callee(eqn)))


def _must_change(eqn: JaxprEqn) -> bool:
    if _is_custom(eqn):
        return True
    if eqn.primitive.name in CALLS:
        # A law's `pathwise` exists to set derivatives.
        if eqn.primitive.name.startswith("custom_") or library_function(eqn) in ("_pathwise", "solve"):
            return False
    elif eqn.primitive.name not in ("cond", "scan", "while"):
        return False
    return any(_must_change(x) for inner in jaxprs_in_params(eqn.params) for x in inner.eqns)


def _strip(eqn: JaxprEqn, inputs: list[Real]) -> Sequence[Real]:
    """Evaluate an equation without its custom rules. It keeps its source, which messages name."""
    with at_source(eqn):
        if not _must_change(eqn):
            return bind(eqn, inputs)
        if eqn.primitive.name == "stop_gradient":
            return inputs
        if eqn.primitive.name in CALLS:
            return interpret(callee(eqn), inputs, _strip)
        return bind(eqn.replace(params={key: _stripped(x) for key, x in eqn.params.items()}), inputs)


def _stripped(parameter: object) -> object:
    if type(parameter) is tuple:
        return tuple(map(_stripped, parameter))
    return without_custom_rules(parameter) if isinstance(parameter, ClosedJaxpr) else parameter
