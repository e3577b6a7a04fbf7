"""Follow θ through a jaxpr, to see what it moves and where it meets a jump or a kink."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from jaxlr.tracing.origins import CALLS, callee, is_inside, library_function, place_of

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
# Continuous functions of JAX and jaxlr that are written with comparisons inside.
_SMOOTH_FUNCTIONS = frozenset(
    "_log _pathwise _softmax expm inv log_ndtr logaddexp ndtr softplus solve xlog1py xlogy".split()  # noqa: SIM905
)
_KINKED_FUNCTIONS = frozenset("_interp celu elu hard_tanh hypot leaky_relu selu".split())  # noqa: SIM905

_REARRANGING = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice gather neg pad reshape
    rev scatter select_n slice split squeeze stack tile transpose unstack""".split()  # noqa: SIM905
)
_SUMS = frozenset({"add", "add_any", "sub"})
_PRODUCTS = frozenset({"cumprod", "dot_general", "mul", "reduce_prod", "square"})
_ROOTS = frozenset({"cbrt", "pow", "rsqrt", "sqrt"})
_COMPARISONS = dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"), "a comparison")
_IN_WORDS = _COMPARISONS | {
    "convert_element_type": "an index, a truth value or a whole number",
    "rem": "% or //",
}


@dataclasses.dataclass(frozen=True)
class Dependence:
    """How a value depends on the leaves of θ, which go by their index."""

    moves: frozenset[int] = frozenset()
    """The leaves that it has a derivative in."""
    jumps: dict[int, str] = dataclasses.field(default_factory=dict)
    """The leaves that it is discontinuous in, and where that starts."""
    kinks: dict[int, str] = dataclasses.field(default_factory=dict)
    """The leaves that its derivative is discontinuous in, and where that starts."""
    is_random: bool = False
    """Whether it varies with a real-valued draw. The fields below are kept only for such values."""
    is_scaled: bool = False
    """Whether a draw has been multiplied by something on the way."""
    is_square: bool = False
    """Whether it is a sum of squares, which may touch 0. Its root then has a kink."""
    crossings: frozenset[int] = frozenset()
    """The leaves that meet a jump or a kink at a point that varies from path to path."""
    steep: frozenset[int] = frozenset()
    """The leaves that pass continuous operations which could make up a jump, as arctan(1 / x) does."""

    def __or__(self, other: "Dependence") -> "Dependence":
        return Dependence(
            self.moves | other.moves,
            other.jumps | self.jumps,
            other.kinks | self.kinks,
            self.is_random or other.is_random,
            self.is_scaled or other.is_scaled,
            self.is_square or other.is_square,
            self.crossings | other.crossings,
            self.steep | other.steep,
        )

    def held(self) -> "Dependence":
        """That of the same value with no derivative."""
        return Dependence(jumps=self.jumps, crossings=self.crossings)


def union(marks: Iterable[Dependence]) -> Dependence:
    return functools.reduce(Dependence.__or__, marks, Dependence())


def follow(jaxpr: Any, inputs: Sequence[Dependence], outer: JaxprEqn | None = None) -> list[Dependence]:
    """The marks of a jaxpr's outputs, given those of its inputs. `outer` is the operation that holds it."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marks = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Dependence:
        return Dependence() if isinstance(variable, Literal) else marks.get(variable, Dependence())

    for eqn in jaxpr.eqns:
        arguments = [read(variable) for variable in eqn.invars]
        if any(mark.moves or mark.jumps for mark in arguments):
            marks.update(zip(eqn.outvars, _through(eqn, arguments, outer or eqn), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def settle(advance: Callable[[list[Dependence]], list[Dependence]], marks: list[Dependence]) -> list[Dependence]:
    """The marks of a loop's carry after any number of rounds."""
    while (wider := [old | new for old, new in zip(marks, advance(marks), strict=True)]) != marks:
        marks = wider
    return marks


def in_normal_cdf(eqn: JaxprEqn) -> bool:
    """JAX writes this smooth function with abs and comparisons, and 0.10 leaves no call in the jaxpr to know it by."""
    return is_inside(eqn, ("ndtr",))


def _through(eqn: JaxprEqn, inputs: list[Dependence], outer: JaxprEqn) -> list[Dependence]:
    name, params = eqn.primitive.name, eqn.params
    if name in CALLS:
        name = library_function(eqn) or ""
        if name == "tie_width":
            return [Dependence()]
        if name not in _SMOOTH_FUNCTIONS | _KINKED_FUNCTIONS:
            return follow(callee(eqn), inputs, outer)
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
        return [mark.held()]
    kinked = name in _KINKED or name in _KINKED_FUNCTIONS or (name == "sort" and len(inputs) == 1)
    kinked |= name in _ROOTS and inputs[0].is_square
    smooth = (name in _SMOOTH or name in _SMOOTH_FUNCTIONS) and not kinked
    real = all(jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in eqn.outvars)  # pyright: ignore
    if mark.is_random:
        mark = _with_form(mark, name, eqn, inputs)
    if not (smooth and real) and in_normal_cdf(eqn):
        mark = mark if real else mark.held()
    elif not (smooth and real):
        here = dict.fromkeys(mark.moves, f"{_IN_WORDS.get(name, name)} in {place_of(outer.source_info)}")
        crossed = Dependence(crossings=mark.moves if mark.is_random else frozenset())
        mark = crossed | (mark | Dependence(kinks=here) if kinked and real else mark.held() | Dependence(jumps=here))
    return [mark] * len(eqn.outvars)


def _with_form(mark: Dependence, name: str, eqn: JaxprEqn, inputs: list[Dependence]) -> Dependence:
    """The mark of a random value, with what one more operation does to its form."""
    if name in _REARRANGING or name in ("cumsum", "reduce_sum", "scatter-add"):
        return mark
    if name in _SUMS:
        terms = (x.is_square or _literal(atom) == 0 for x, atom in zip(inputs, eqn.invars, strict=True))
        return dataclasses.replace(mark, is_square=all(terms))
    power = eqn.params.get("y") if name == "integer_pow" else _literal(eqn.invars[1]) if name == "pow" else None
    is_whole_power = power is not None and power > 0 and power % 1 == 0
    if name in _PRODUCTS or is_whole_power or (name == "div" and not inputs[1].moves):
        is_even = power % 2 == 0 if power else name == "square" or eqn.invars[0] is eqn.invars[-1]
        return dataclasses.replace(mark, is_scaled=True, is_square=mark.is_square or is_even)
    if name in _KINKED and not mark.is_scaled:
        return mark
    return dataclasses.replace(mark, is_square=mark.is_square and name in _KINKED, steep=mark.steep | mark.moves)


def _literal(atom: Any) -> float | None:
    return float(atom.val) if isinstance(atom, Literal) and not atom.aval.ndim else None  # pyright: ignore


def _through_while(params: dict[str, Any], inputs: list[Dependence], outer: JaxprEqn) -> list[Dependence]:
    body_from = params["cond_nconsts"]
    carry_from = body_from + params["body_nconsts"]

    def advance(carry: list[Dependence]) -> list[Dependence]:
        [going] = follow(params["cond_jaxpr"], inputs[:body_from] + carry, outer)
        return [mark | going for mark in follow(params["body_jaxpr"], inputs[body_from:carry_from] + carry, outer)]

    return settle(advance, inputs[carry_from:])


def _through_scan(eqn: JaxprEqn, inputs: list[Dependence], outer: JaxprEqn) -> list[Dependence]:
    # JAX versions name a scan's parts differently, but only what is scanned over changes rank.
    body = eqn.params["jaxpr"].jaxpr

    def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    end, carried = unscanned(eqn.invars, body.invars), unscanned(eqn.outvars, body.outvars)

    def run(carry: list[Dependence]) -> list[Dependence]:
        return follow(body, inputs[: end - carried] + carry + inputs[end:], outer)

    carry = settle(lambda carry: run(carry)[:carried], inputs[end - carried : end])
    return carry + run(carry)[carried:]
