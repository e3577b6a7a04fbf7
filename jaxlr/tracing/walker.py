"""The one jaxpr interpreter. A pass chooses what a value is, and gives a rule for what each equation does to values."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

from jax import Array
from jax.core import Atom, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.typing import ArrayLike

T = TypeVar("T")

CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"})
"""The primitives that run one inner jaxpr once."""


def interpret(
    closed: ClosedJaxpr | Jaxpr,
    arguments: Sequence[T],
    rule: Callable[[JaxprEqn, list[T]], Sequence[T]],
    lift: Callable[[Any, ShapedArray], T] = lambda constant, _: constant,
) -> list[T]:
    """The outputs of a jaxpr, where `rule` maps each equation's inputs to its outputs.

    `lift` turns constants and literals into values. To enter an inner jaxpr, a rule calls `interpret` again.
    """
    jaxpr, constants = (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values |= {variable: lift(x, aval_of(variable)) for variable, x in zip(jaxpr.constvars, constants, strict=True)}

    def read(atom: Atom) -> T:
        return lift(atom.val, aval_of(atom)) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def bind(eqn: JaxprEqn, inputs: Sequence[ArrayLike]) -> list[Array]:
    """The rule of ordinary evaluation: apply the equation's primitive."""
    result = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def all_equations(jaxpr: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr, each followed by those of its calls, branches and loops, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from all_equations(inner)


def callee(eqn: JaxprEqn) -> ClosedJaxpr | Jaxpr:
    """The jaxpr that one of the `CALLS` runs."""
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def scan_parts(eqn: JaxprEqn, inputs: list[T]) -> tuple[list[T], list[T], list[T]]:
    """A scan's inputs as its constants, its first carry, and what it scans over."""
    # JAX versions name these parts differently, but only what is scanned over changes rank.
    body = eqn.params["jaxpr"].jaxpr

    def unscanned(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
        return sum(aval_of(a).ndim == aval_of(b).ndim for a, b in zip(outside, inside, strict=True))

    end = unscanned(eqn.invars, body.invars)
    start = end - unscanned(eqn.outvars, body.outvars)
    return inputs[:start], inputs[start:end], inputs[end:]


def aval_of(atom: Atom) -> ShapedArray:
    """The shape and dtype of a variable or a literal."""
    return cast(ShapedArray, atom.aval)
