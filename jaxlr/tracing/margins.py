"""How far a condition is from holding, read from its jaxpr: `x >= 30` gives x - 30."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxlr.tracing.custom_rules import bind

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_KEEP = frozenset({"convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "mul", "div", "select_n"})
_MOST_PARTS = 64
_LARGEST, _LEAST = ("or", "max", "reduce_or", "reduce_max"), ("and", "min", "reduce_and", "reduce_min")


class Gaps(NamedTuple):
    whole: Array
    alternatives: list[Array]
    """The gaps of the ways in which it can hold, as x - 5 and -x - 5 are for `abs(x) > 5`."""


class _Known(NamedTuple):
    """A value; its gap, if it has one; and numbers of which that gap, or else the value, is the largest or least."""

    value: Any
    gap: Any = None
    largest_of: list[Any] | None = None
    least_of: list[Any] | None = None

    def parts(self, largest: bool) -> list[Any]:
        own = jnp.asarray(self.value, float) if self.gap is None else self.gap
        return (self.largest_of if largest else self.least_of) or [own]


def gaps_of(function: Callable[[], Array]) -> Gaps | None:
    """Numbers that grow as the comparisons behind a function's result come closer to holding, if it has any."""
    [result] = _run(jax.make_jaxpr(function)(), [])
    return None if result.gap is None else Gaps(result.gap.max(), [x.max() for x in result.parts(largest=True)])


def _run(closed: Any, arguments: Sequence[_Known]) -> list[_Known]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_Known, closed.consts), *arguments], strict=True))

    def read(atom: Any) -> _Known:
        return _Known(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        inputs = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name == "jit":
            outputs = _run(eqn.params["jaxpr"], inputs)
        else:
            values = [x.value for x in inputs]
            gap = _gap(eqn, values, [x.gap for x in inputs])
            parts = [_parts(eqn, inputs, gap, largest) for largest in (True, False)]
            outputs = [_Known(x, gap, *parts) for x in bind(eqn, values)]
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _parts(eqn: JaxprEqn, inputs: list[_Known], gap: Any, largest: bool) -> list[Any] | None:
    name = eqn.primitive.name
    if largest and gap is None and (name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)):
        x = jnp.asarray(inputs[0].value, float)
        return [x * jnp.abs(x), -x * jnp.abs(x)]
    if name in _SIGNS:
        high, low = inputs[:: _SIGNS[name]]
        high, low = (_Known(x.value) if x.gap is not None else x for x in (high, low))
        return [a - b for a in high.parts(largest) for b in low.parts(not largest)]
    # An operation on truth values goes by their gaps, and leaves out those that have none.
    if not (inputs := [x for x in inputs if (x.gap is None) == (gap is None)]):
        return None
    if gap is None and any(jnp.result_type(x.value).kind == "b" for x in inputs):
        return None
    if name in (_LARGEST if largest else _LEAST):
        parts = [part for x in inputs for part in x.parts(largest)]
        return [x for part in parts for x in jnp.ravel(part)[:_MOST_PARTS]] if name.startswith("reduce_") else parts
    if name in ("neg", "not") or (name == "abs" and largest):
        return [-x for x in inputs[0].parts(not largest)] + (inputs[0].parts(largest) if name == "abs" else [])
    is_passed_on = name == "convert_element_type" or any(gap is x.gap is not None for x in inputs[-1:])
    return (inputs[-1].largest_of if largest else inputs[-1].least_of) if is_passed_on else None


def _gap(eqn: JaxprEqn, values: list[Any], gaps: list[Any]) -> Any:
    name, found = eqn.primitive.name, [gap for gap in gaps if gap is not None]
    if name in ("eq", "ne") and eqn.invars[0] is eqn.invars[1]:
        return None
    if name == "ne" and found:
        return found[0]
    if name in ("eq", "ne", *_SIGNS):
        difference = jnp.asarray(values[0], float) - jnp.asarray(values[1], float)
        return _SIGNS[name] * difference if name in _SIGNS else jnp.abs(difference) * (-1 if name == "eq" else 1)
    if not found:
        return None
    if name in ("and", "or"):
        return found[0] if len(found) == 1 else (jnp.minimum if name == "and" else jnp.maximum)(*found)
    if name in ("reduce_and", "reduce_or"):
        return found[0].min() if name == "reduce_and" else found[0].max()
    # Of a choice, a comparison in what is chosen says more than one that guards it.
    return -found[0] if name == "not" else found[-1] if name in _KEEP else None
