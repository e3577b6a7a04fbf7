"""How far a condition is from holding, read from its jaxpr: `x >= 30` gives x - 30."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxlr.engine.guards import bind

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_KEEP = frozenset({"convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "mul", "div", "select_n"})


def gap_of(function: Callable[[], Array]) -> Array | None:
    """A number that grows as the comparisons behind a function's result come closer to holding, if it has any."""
    closed = jax.make_jaxpr(function)()
    [(_, gap)] = _run(closed, [])
    return None if gap is None else gap.max()


def _run(closed: Any, arguments: Sequence[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Each output's value and gap."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*((x, None) for x in closed.consts), *arguments], strict=True))

    def read(atom: Any) -> tuple[Any, Any]:
        return (atom.val, None) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        inputs = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name == "jit":
            outputs = _run(eqn.params["jaxpr"], inputs)
        else:
            values = [value for value, _ in inputs]
            outputs = [(x, _gap(eqn, values, [gap for _, gap in inputs])) for x in bind(eqn, values)]
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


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
