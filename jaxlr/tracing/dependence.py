"""Dependence analysis: follow θ through a jaxpr, to see which values it moves and where it meets a jump or a kink."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
from jax.core import Atom
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxlr.tracing.origins import is_inside, library_function, place_of
from jaxlr.tracing.walker import CALLS, aval_of, callee, interpret, scan_parts

# These only move, negate or add up entries.
_KEEP_FORM = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice dynamic_update_slice gather neg pad
    reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack tile transpose unstack""".split()  # noqa: SIM905
)
_SUMS = frozenset({"add", "add_any", "sub"})
_PRODUCTS = frozenset({"cumprod", "dot_general", "mul", "reduce_prod", "square"})
_ROOTS = frozenset({"cbrt", "pow", "rsqrt", "sqrt"})
# A primitive that is neither smooth nor kinked counts as a jump.
_SMOOTH = (_KEEP_FORM | _SUMS | _PRODUCTS | _ROOTS).union(
    """acos acosh asin asinh atan atanh bessel_i0e bessel_i1e cholesky conv_general_dilated cos cosh cumlogsumexp
    digamma div erf erf_inv erfc exp exp2 expm1 fma igamma igammac integer_pow lgamma log log1p log2 logistic
    one_minus_square optimization_barrier polygamma polynomial reduce_window_sum scatter-mul scatter-sub sin sinh
    stage tan tanh triangular_solve""".split()  # noqa: SIM905
)
_KINKED = frozenset("abs clamp cummax cummin max min reduce_max reduce_min scatter-max scatter-min".split())  # noqa: SIM905
# Continuous functions of JAX and jaxlr that are written with comparisons inside.
_SMOOTH_FUNCTIONS = frozenset(
    "_log _pathwise _softmax expm inv log_ndtr logaddexp ndtr softplus solve xlog1py xlogy".split()  # noqa: SIM905
)
_KINKED_FUNCTIONS = frozenset("_interp celu elu hard_tanh hypot leaky_relu selu".split())  # noqa: SIM905
_IN_WORDS = dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"), "a comparison") | {
    "convert_element_type": "an index, a truth value or a whole number",
    "rem": "% or //",
}


@dataclasses.dataclass(frozen=True)
class Dependence:
    """How a value depends on some numbered sources. This is also called the value's mark.

    The sources, called leaves here, are the leaves of θ and, for the rules of validity, the values of the draws.
    """

    moves: frozenset[int] = frozenset()
    """The leaves in which the value has a derivative."""
    jumps: dict[int, str] = dataclasses.field(default_factory=dict)
    """The leaves in which the value is discontinuous, each with the operation that causes the jump."""
    kinks: dict[int, str] = dataclasses.field(default_factory=dict)
    """The leaves in which the derivative is discontinuous, each with the operation that causes the kink."""
    is_random: bool = False
    """Whether the value varies with a real-valued draw. The fields below are kept only for such values."""
    is_scaled: bool = False
    """Whether a draw has been multiplied by something on the way."""
    is_square: bool = False
    """Whether the value is a sum of squares, which may touch 0. Its root then has a kink."""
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
        """The dependence after a `stop_gradient`: derivatives are gone, and jumps remain."""
        return Dependence(jumps=self.jumps, crossings=self.crossings)


_INDEPENDENT = Dependence()


def union(marks: Iterable[Dependence]) -> Dependence:
    return functools.reduce(Dependence.__or__, marks, _INDEPENDENT)


def follow(jaxpr: ClosedJaxpr | Jaxpr, inputs: Sequence[Dependence], outer: JaxprEqn | None = None) -> list[Dependence]:
    """The dependence of a jaxpr's outputs, given that of its inputs. Messages name `outer`, the enclosing equation."""

    def rule(eqn: JaxprEqn, marks: list[Dependence]) -> list[Dependence]:
        if not any(mark.moves or mark.jumps for mark in marks):
            return [_INDEPENDENT] * len(eqn.outvars)
        return _RULES.get(eqn.primitive.name, _through_primitive)(eqn, marks, outer or eqn)

    return interpret(jaxpr, inputs, rule, lambda *_: _INDEPENDENT)


def settle(advance: Callable[[list[Dependence]], list[Dependence]], marks: list[Dependence]) -> list[Dependence]:
    """The dependence of a loop's carry after any number of iterations: a fixed point of `advance`."""
    while (wider := [old | new for old, new in zip(marks, advance(marks), strict=True)]) != marks:
        marks = wider
    return marks


def in_normal_cdf(eqn: JaxprEqn) -> bool:
    """Whether the equation is part of `ndtr`, which is smooth but uses abs and comparisons. JAX 0.10 inlines it."""
    return is_inside(eqn, ("ndtr",))


def _through_primitive(eqn: JaxprEqn, inputs: list[Dependence], outer: JaxprEqn, name: str = "") -> list[Dependence]:
    """The rule for a primitive with no inner jaxpr, or for the library function `name`, taken as a whole."""
    name = name or eqn.primitive.name
    mark = union(inputs)
    is_nan_test = name in ("eq", "ne") and eqn.invars[0] is eqn.invars[1]
    if name in ("stop_gradient", "is_finite") or is_nan_test:
        return [mark.held()]
    kinked = name in _KINKED or name in _KINKED_FUNCTIONS or (name == "sort" and len(inputs) == 1)
    kinked |= name in _ROOTS and inputs[0].is_square
    smooth = (name in _SMOOTH or name in _SMOOTH_FUNCTIONS) and not kinked
    real = all(jnp.issubdtype(aval_of(variable).dtype, jnp.inexact) for variable in eqn.outvars)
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
    """Update `is_scaled`, `is_square` and `steep` of a random value for one more operation."""
    if name in _KEEP_FORM:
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


def _literal(atom: Atom) -> float | None:
    return float(atom.val) if isinstance(atom, Literal) and not aval_of(atom).ndim else None


def _through_call(eqn: JaxprEqn, inputs: list[Dependence], outer: JaxprEqn) -> list[Dependence]:
    name = library_function(eqn)
    if name == "tie_width":
        return [_INDEPENDENT]
    if name in _SMOOTH_FUNCTIONS or name in _KINKED_FUNCTIONS:
        return _through_primitive(eqn, inputs, outer, name)
    return follow(callee(eqn), inputs, outer)


def _through_cond(eqn: JaxprEqn, inputs: list[Dependence], outer: JaxprEqn) -> list[Dependence]:
    branches = [follow(branch, inputs[1:], outer) for branch in eqn.params["branches"]]
    return [union([inputs[0], *choices]) for choices in zip(*branches, strict=True)]


def _through_while(eqn: JaxprEqn, inputs: list[Dependence], outer: JaxprEqn) -> list[Dependence]:
    params = eqn.params
    body_from = params["cond_nconsts"]
    carry_from = body_from + params["body_nconsts"]

    def advance(carry: list[Dependence]) -> list[Dependence]:
        [going] = follow(params["cond_jaxpr"], inputs[:body_from] + carry, outer)
        return [mark | going for mark in follow(params["body_jaxpr"], inputs[body_from:carry_from] + carry, outer)]

    return settle(advance, inputs[carry_from:])


def _through_scan(eqn: JaxprEqn, inputs: list[Dependence], outer: JaxprEqn) -> list[Dependence]:
    constants, start, scanned = scan_parts(eqn, inputs)

    def run(carry: list[Dependence]) -> list[Dependence]:
        return follow(eqn.params["jaxpr"], constants + carry + scanned, outer)

    carry = settle(lambda carry: run(carry)[: len(start)], start)
    return carry + run(carry)[len(start) :]


_RULES = {"cond": _through_cond, "while": _through_while, "scan": _through_scan} | dict.fromkeys(CALLS, _through_call)
