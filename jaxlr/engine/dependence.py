"""Follow θ through a jaxpr, to see what it moves and where it meets a jump or a kink."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from jaxlr.core.functions import place_of

# Any primitive that is in neither set counts as a jump.
_SMOOTH = frozenset(
    """acos acosh add add_any asin asinh atan atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt cholesky
    concatenate conv_general_dilated convert_element_type copy cos cosh cumlogsumexp cumprod cumsum digamma
    div dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2 expm1 fma gather igamma
    igammac integer_pow lgamma log log1p log2 logistic mul neg one_minus_square optimization_barrier pad
    polygamma polynomial pow reduce_prod reduce_sum reduce_window_sum reshape rev rsqrt scatter scatter-add
    scatter-mul scatter-sub select_n sin sinh slice split sqrt square squeeze stack stage sub tan tanh tile
    transpose triangular_solve unstack""".split()  # noqa: SIM905
)
_KINKED = frozenset("abs clamp cummax cummin max min reduce_max reduce_min scatter-max scatter-min".split())  # noqa: SIM905
CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"})
# Continuous functions that are written with comparisons inside.
_SMOOTH_FUNCTIONS = frozenset("_log _pathwise expm inv log_ndtr logaddexp ndtr softplus solve xlog1py xlogy".split())  # noqa: SIM905
_KINKED_FUNCTIONS = frozenset("_interp celu elu hard_tanh hypot leaky_relu selu".split())  # noqa: SIM905

_COMPARISONS = dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"), "a comparison")
_IN_WORDS = _COMPARISONS | {
    "convert_element_type": "an index, a truth value or a whole number",
    "rem": "% or //",
}


@dataclasses.dataclass(frozen=True)
class Mark:
    """How a value depends on the leaves of θ, which go by their index."""

    moves: frozenset[int] = frozenset()
    """The leaves that it has a derivative in."""
    jumps: dict[int, str] = dataclasses.field(default_factory=dict)
    """The leaves that it is discontinuous in, and where that starts."""
    kinks: dict[int, str] = dataclasses.field(default_factory=dict)
    """The leaves that its derivative is discontinuous in, and where that starts."""

    def __or__(self, other: "Mark") -> "Mark":
        return Mark(self.moves | other.moves, other.jumps | self.jumps, other.kinks | self.kinks)


def union(marks: Iterable[Mark]) -> Mark:
    return functools.reduce(Mark.__or__, marks, Mark())


def follow(jaxpr: Any, inputs: Sequence[Mark], outer: JaxprEqn | None = None) -> list[Mark]:
    """The marks of a jaxpr's outputs, given those of its inputs. `outer` is the operation that holds it."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marks = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Mark:
        return Mark() if isinstance(variable, Literal) else marks.get(variable, Mark())

    for eqn in jaxpr.eqns:
        arguments = [read(variable) for variable in eqn.invars]
        if any(mark.moves or mark.jumps for mark in arguments):
            marks.update(zip(eqn.outvars, _through(eqn, arguments, outer or eqn), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def settle(advance: Callable[[list[Mark]], list[Mark]], marks: list[Mark]) -> list[Mark]:
    """The marks of a loop's carry after any number of rounds."""
    while (wider := [old | new for old, new in zip(marks, advance(marks), strict=True)]) != marks:
        marks = wider
    return marks


def in_normal_cdf(eqn: JaxprEqn) -> bool:
    """JAX writes this smooth function with abs and comparisons, and 0.10 leaves no call in the jaxpr to know it by."""
    traceback = eqn.source_info.traceback
    return traceback is not None and any(frame.function_name == "ndtr" for frame in traceback.frames)


def _through(eqn: JaxprEqn, inputs: list[Mark], outer: JaxprEqn) -> list[Mark]:
    name, params = eqn.primitive.name, eqn.params
    if name in CALLS:
        inner = params["jaxpr" if "jaxpr" in params else "call_jaxpr"]
        name = params.get("name") or getattr(inner, "jaxpr", inner).debug_info.func_name
        if name == "tie_width":
            return [Mark()]
        if name not in _SMOOTH_FUNCTIONS | _KINKED_FUNCTIONS:
            return follow(inner, inputs, outer)
    elif name == "cond":
        branches = [follow(branch, inputs[1:], outer) for branch in params["branches"]]
        return [union([inputs[0], *choices]) for choices in zip(*branches, strict=True)]
    elif name == "while":
        return _through_while(params, inputs, outer)
    elif name == "scan":
        return _through_scan(eqn, inputs, outer)

    mark = union(inputs)
    is_nan_test = name in ("eq", "ne") and eqn.invars[0] is eqn.invars[1]
    if name in ("stop_gradient", "is_finite") or is_nan_test:
        return [Mark(jumps=mark.jumps)]
    smooth = name in _SMOOTH or name in _SMOOTH_FUNCTIONS
    kinked = name in _KINKED or name in _KINKED_FUNCTIONS or (name == "sort" and len(inputs) == 1)
    real = all(jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in eqn.outvars)  # pyright: ignore
    if not (smooth and real) and in_normal_cdf(eqn):
        mark = mark if real else Mark(jumps=mark.jumps)
    elif not (smooth and real):
        here = dict.fromkeys(mark.moves, f"{_IN_WORDS.get(name, name)} in {place_of(outer.source_info)}")
        mark = mark | Mark(kinks=here) if kinked and real else Mark(jumps=here | mark.jumps)
    return [mark] * len(eqn.outvars)


def _through_while(params: dict[str, Any], inputs: list[Mark], outer: JaxprEqn) -> list[Mark]:
    body_from = params["cond_nconsts"]
    carry_from = body_from + params["body_nconsts"]

    def advance(carry: list[Mark]) -> list[Mark]:
        [going] = follow(params["cond_jaxpr"], inputs[:body_from] + carry, outer)
        return [mark | going for mark in follow(params["body_jaxpr"], inputs[body_from:carry_from] + carry, outer)]

    return settle(advance, inputs[carry_from:])


def _through_scan(eqn: JaxprEqn, inputs: list[Mark], outer: JaxprEqn) -> list[Mark]:
    # JAX versions name a scan's parts differently, but only what is scanned over changes rank.
    body = eqn.params["jaxpr"].jaxpr

    def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    end, carried = unscanned(eqn.invars, body.invars), unscanned(eqn.outvars, body.outvars)

    def run(carry: list[Mark]) -> list[Mark]:
        return follow(body, inputs[: end - carried] + carry + inputs[end:], outer)

    carry = settle(lambda carry: run(carry)[:carried], inputs[end - carried : end])
    return carry + run(carry)[carried:]
