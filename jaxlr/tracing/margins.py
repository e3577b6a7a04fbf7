"""The margin of a condition: how close it is to holding, read from its jaxpr. `x >= 30` has the margin x - 30.

Importance sampling uses a margin as the level function of a rare event.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxlr.tracing.walker import bind, interpret
from jaxlr.typing import Real

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_KEEP = frozenset({"convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "mul", "div", "select_n"})
_MOST_PARTS = 64
_LARGEST, _LEAST = ("or", "max", "reduce_or", "reduce_max"), ("and", "min", "reduce_and", "reduce_min")


class Margins(NamedTuple):
    whole: Array
    alternatives: list[Array]
    """A margin for each way in which the condition can hold: x - 5 and -x - 5 for `abs(x) > 5`."""


class _Value(NamedTuple):
    value: Real
    margin: Array | None = None
    largest_of: list[Array] | None = None
    """Numbers whose maximum is the margin, or the value if there is no margin. `least_of` is for a minimum."""
    least_of: list[Array] | None = None

    def parts(self, largest: bool) -> list[Array]:
        own = jnp.asarray(self.value, float) if self.margin is None else self.margin
        return (self.largest_of if largest else self.least_of) or [own]


def margins_of(function: Callable[[], Array]) -> Margins | None:
    """The margins of the comparisons behind a function's result, or None if it has no comparisons."""
    [result] = interpret(jax.make_jaxpr(function)(), [], _rule, _lift)
    if result.margin is None:
        return None
    return Margins(result.margin.max(), [x.max() for x in result.parts(largest=True)])


def _lift(constant: Real, _: object) -> _Value:
    return _Value(constant)


def _rule(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    if eqn.primitive.name == "jit":
        return interpret(eqn.params["jaxpr"], inputs, _rule, _lift)
    values = [x.value for x in inputs]
    margin = _margin(eqn, values, [x.margin for x in inputs if x.margin is not None])
    parts = [_parts(eqn, inputs, margin, largest) for largest in (True, False)]
    return [_Value(x, margin, *parts) for x in bind(eqn, values)]


def _parts(eqn: JaxprEqn, inputs: list[_Value], margin: Array | None, largest: bool) -> list[Array] | None:
    """The result's `largest_of` or `least_of`."""
    name = eqn.primitive.name
    if largest and margin is None and (name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)):
        x = jnp.asarray(inputs[0].value, float)
        return [x * jnp.abs(x), -x * jnp.abs(x)]
    if name in _SIGNS:
        high, low = inputs[:: _SIGNS[name]]
        high, low = (_Value(x.value) if x.margin is not None else x for x in (high, low))
        return [a - b for a in high.parts(largest) for b in low.parts(not largest)]
    # An operation on truth values goes by their margins, and leaves out those that have none.
    if not (inputs := [x for x in inputs if (x.margin is None) == (margin is None)]):
        return None
    if margin is None and any(jnp.result_type(x.value).kind == "b" for x in inputs):
        return None
    if name in (_LARGEST if largest else _LEAST):
        parts = [part for x in inputs for part in x.parts(largest)]
        return [x for part in parts for x in jnp.ravel(part)[:_MOST_PARTS]] if name.startswith("reduce_") else parts
    if name in ("neg", "not") or (name == "abs" and largest):
        return [-x for x in inputs[0].parts(not largest)] + (inputs[0].parts(largest) if name == "abs" else [])
    is_passed_on = name == "convert_element_type" or any(margin is x.margin is not None for x in inputs[-1:])
    return (inputs[-1].largest_of if largest else inputs[-1].least_of) if is_passed_on else None


def _margin(eqn: JaxprEqn, values: list[Real], found: list[Array]) -> Array | None:
    """The result's margin, from the inputs' values and the margins `found` among them."""
    name = eqn.primitive.name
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
    # In a `where`, a comparison in a branch says more than the one in the condition.
    return -found[0] if name == "not" else found[-1] if name in _KEEP else None
