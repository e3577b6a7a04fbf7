"""Evaluate a jaxpr so that its derivatives are safe.

Autodiff turns `where(x > 0, θ / x, 0)` or `sqrt(θ * x)` into NaN at x = 0, as 0 × ∞. Here a derivative is
cut where an operation is not finite or is infinitely steep. The points where that, or a kink, could hide
a derivative are handed back as singularities, for the caller to watch.
"""

import enum
import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxlr.tracing.custom_rules import bind
from jaxlr.tracing.dependence import in_normal_cdf
from jaxlr.tracing.operations import gate
from jaxlr.tracing.origins import place_of

_SINGULAR = frozenset({"div", "log", "log1p", "pow", "sqrt", "rsqrt", "exp", "lgamma"})
_GUARDED = _SINGULAR | {"mul", "integer_pow", "square", "sin", "cos", "expm1", "tanh", "logistic"}


class SingularityKind(enum.IntEnum):
    """Things that must not move with θ, from the least grave."""

    SUM = 0
    KINK = 1
    WATCH = 2
    """One that a model names with `draw.watch`."""
    CHANCE = 3
    RATE = 4
    STEEP = 5


class Singularity(NamedTuple):
    kind: SingularityKind
    label: str


Watched = list[tuple[Singularity, Array]]
"""Edges, each with a quantity whose derivative must be 0."""


def at_zero(x: Any) -> Array:
    """0, with the derivative of x wherever x is 0."""
    return jnp.where(x == 0, x, 0.0)


def evaluate(
    closed: Any, arguments: Sequence[Any], moving: Sequence[bool], needed: Sequence[bool]
) -> tuple[list[Any], Watched]:
    """The outputs of a jaxpr, and the singularities on the way from the `moving` inputs to the `needed` outputs."""
    evaluator = _Evaluator(_has_singularity(closed.jaxpr))
    return evaluator.run(closed, arguments, moving, needed, None), evaluator.watched


def on_the_way(jaxpr: Any, moving: Sequence[bool], needed: Sequence[bool]) -> tuple[set[Any], list[bool]]:
    """The real variables that depend on a `moving` input, and which equations pass that to a `needed` output."""
    moved = {variable for variable, flag in zip(jaxpr.invars, moving, strict=True) if flag}
    for eqn in jaxpr.eqns:
        if eqn.primitive.name != "stop_gradient" and not moved.isdisjoint(_variables(eqn.invars)):
            moved.update(v for v in eqn.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact))
    wanted = moved.intersection(_variables(v for v, flag in zip(jaxpr.outvars, needed, strict=True) if flag))
    passes = []
    for eqn in reversed(jaxpr.eqns):
        passes.append(not wanted.isdisjoint(eqn.outvars))
        if passes[-1]:
            wanted.update(moved.intersection(_variables(eqn.invars)))
    return moved, passes[::-1]


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _takes_one_entry(eqn: Any) -> bool:
    return eqn.primitive.name == "slice" and eqn.outvars[0].aval.shape == (1,)


def _taken_apart(jaxpr: Any, passes: Sequence[bool]) -> set[Any]:
    """The arrays that are read entry by entry. In reverse, each such read would add up a whole array."""
    reads = Counter(
        eqn.invars[0] for eqn, on_way in zip(jaxpr.eqns, passes, strict=True) if on_way and _takes_one_entry(eqn)
    )
    return {variable for variable, count in reads.items() if count > 2 and 4 * count > variable.aval.size}


def _has_singularity(jaxpr: Any) -> bool:
    return any(
        eqn.primitive.name in _SINGULAR
        or (eqn.primitive.name == "integer_pow" and eqn.params["y"] < 0)
        or any(_has_singularity(inner) for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


class _Evaluator:
    def __init__(self, guarded: bool) -> None:
        self.guarded = guarded
        self.watched: Watched = []

    def run(
        self,
        closed: Any,
        arguments: Sequence[Any],
        moving: Sequence[bool],
        needed: Sequence[bool],
        outer: Any,
    ) -> list[Any]:
        jaxpr = closed.jaxpr
        moved, passes = on_the_way(jaxpr, moving, needed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

        taken_apart = _taken_apart(jaxpr, passes)
        entries = functools.cache(lambda variable: jnp.unstack(values[variable]))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for eqn, on_way in zip(jaxpr.eqns, passes, strict=True):
            inputs = [read(atom) for atom in eqn.invars]
            flags = [not isinstance(atom, Literal) and atom in moved for atom in eqn.invars]
            if not on_way:
                outputs = bind(eqn, inputs)
            elif _takes_one_entry(eqn) and eqn.invars[0] in taken_apart:
                outputs = [entries(eqn.invars[0])[eqn.params["start_indices"][0]][None]]
            elif eqn.primitive.name == "jit" and not in_normal_cdf(eqn):
                outputs = self.run(eqn.params["jaxpr"], inputs, flags, [True] * len(eqn.outvars), outer or eqn)
            else:
                outputs = self._apply(eqn, inputs, flags, outer or eqn)
            values.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, eqn: JaxprEqn, inputs: list[Any], moving: list[bool], outer: JaxprEqn) -> list[Any]:
        name = eqn.primitive.name

        def watch(kind: SingularityKind, x: Any) -> None:
            self.watched.append((Singularity(kind, f"{name} in {place_of(outer.source_info)}"), at_zero(x)))

        if name in ("max", "min", "abs") and not in_normal_cdf(eqn):
            watch(SingularityKind.KINK, inputs[0] if name == "abs" else inputs[0] - inputs[1])
        if not self.guarded or name not in _GUARDED:
            return bind(eqn, inputs)
        [result] = bind(eqn, inputs)
        keep = jnp.isfinite(result)
        if name in ("div", "pow"):
            keep &= jnp.isfinite(inputs[0]) & jnp.isfinite(inputs[1])
        if name in ("sqrt", "pow") and moving[0]:
            base = inputs[0] if name == "sqrt" else jnp.where(inputs[1] < 1, inputs[0], 1)
            watch(SingularityKind.STEEP, base)
            keep &= base != 0
        shape = jnp.shape(result)
        gated = [gate(jnp.broadcast_to(x, shape), keep) if m else x for x, m in zip(inputs, moving, strict=True)]
        return [gate(bind(eqn, gated)[0], keep)]
