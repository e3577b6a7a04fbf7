"""Evaluate a jaxpr so that its derivatives are safe.

Autodiff turns `where(x > 0, θ / x, 0)` or `sqrt(θ * x)` into NaN at x = 0, as 0 × ∞. Here a derivative is
cut where an operation is not finite or is infinitely steep. The points where that, or a kink, could hide
a derivative are handed back as singularities, for the caller to watch.
"""

import enum
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.core import Atom
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxlr.tracing.dependence import in_normal_cdf
from jaxlr.tracing.operations import gate
from jaxlr.tracing.origins import place_of
from jaxlr.tracing.walker import all_equations, aval_of, bind, interpret, scan_parts

_SINGULAR = frozenset({"div", "log", "log1p", "pow", "sqrt", "rsqrt", "exp", "lgamma"})
_GUARDED = _SINGULAR | {"mul", "integer_pow", "square", "sin", "cos", "expm1", "tanh", "logistic"}


class SingularityKind(enum.IntEnum):
    """The quantities that θ must not move, from the least serious. Checkpoints store these numbers."""

    SUM = 0  # the sum of a Categorical's probabilities
    KINK = 1  # a tie in max or min, or a 0 in abs
    WATCH = 2  # a quantity that a model names with `draw.watch`
    CHANCE = 3  # a probability of 0 or 1
    RATE = 4  # a rate of 0
    STEEP = 5  # a 0 under a root


class Singularity(NamedTuple):
    kind: SingularityKind
    label: str


Watched = list[tuple[Singularity, Array]]
"""Singularities, each with a quantity whose derivative must be 0."""


def at_zero(x: Array) -> Array:
    """A quantity that is 0, and has the derivative of x wherever x is 0."""
    return jnp.where(x == 0, x, 0.0)


def evaluate(
    closed: ClosedJaxpr, arguments: Sequence[Array], moving: Sequence[bool], needed: Sequence[bool]
) -> tuple[list[Array], Watched]:
    """The outputs of a jaxpr, and the singularities on the way from the `moving` inputs to the `needed` outputs."""
    evaluator = _Evaluator(_has_singularity(closed))
    return evaluator.run(closed, arguments, moving, needed), evaluator.watched


def find_active(jaxpr: Jaxpr, moving: Sequence[bool], needed: Sequence[bool]) -> tuple[set[Var], list[bool]]:
    """Activity analysis: the real variables that depend on a `moving` input, and for each equation whether it passes
    that dependence on to a `needed` output."""
    moved = {variable for variable, flag in zip(jaxpr.invars, moving, strict=True) if flag}
    for eqn in jaxpr.eqns:
        if eqn.primitive.name != "stop_gradient" and not moved.isdisjoint(_variables(eqn.invars)):
            moved.update(v for v in eqn.outvars if jnp.issubdtype(aval_of(v).dtype, jnp.inexact))
    wanted = moved.intersection(_variables(v for v, flag in zip(jaxpr.outvars, needed, strict=True) if flag))
    active = []
    for eqn in reversed(jaxpr.eqns):
        active.append(not wanted.isdisjoint(eqn.outvars))
        if active[-1]:
            wanted.update(moved.intersection(_variables(eqn.invars)))
    return moved, active[::-1]


def _variables(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _takes_one_entry(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "slice" and aval_of(eqn.outvars[0]).shape == (1,)


def _read_by_entry(eqns: Iterable[JaxprEqn]) -> set[Atom]:
    """The arrays to unstack once, as they are read entry by entry. In reverse, each read would add up a whole array."""
    reads = Counter(eqn.invars[0] for eqn in eqns if _takes_one_entry(eqn))
    return {variable for variable, count in reads.items() if count > 2 and 4 * count > aval_of(variable).size}


def _has_singularity(closed: ClosedJaxpr) -> bool:
    return any(
        eqn.primitive.name in _SINGULAR or (eqn.primitive.name == "integer_pow" and eqn.params["y"] < 0)
        for eqn in all_equations(closed)
    )


class _Evaluator:
    """Collects the singularities of one evaluation. Derivatives are cut only if it is `guarded`."""

    def __init__(self, guarded: bool) -> None:
        self.guarded = guarded
        self.watched: Watched = []

    def run(
        self,
        closed: ClosedJaxpr,
        arguments: Sequence[Array],
        moving: Sequence[bool],
        needed: Sequence[bool],
        outer: JaxprEqn | None = None,
    ) -> list[Array]:
        moved, is_active = find_active(closed.jaxpr, moving, needed)
        active = set(itertools.compress(closed.eqns, is_active))
        read_by_entry, entries = _read_by_entry(active), {}

        def rule(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
            if eqn not in active:
                return bind(eqn, inputs)
            if _takes_one_entry(eqn) and (array := eqn.invars[0]) in read_by_entry:
                entries[array] = entries.get(array) or jnp.unstack(inputs[0])
                return [entries[array][eqn.params["start_indices"][0]][None]]
            flags = [not isinstance(atom, Literal) and atom in moved for atom in eqn.invars]
            if eqn.primitive.name == "jit" and not in_normal_cdf(eqn):
                return self.run(eqn.params["jaxpr"], inputs, flags, [True] * len(eqn.outvars), outer or eqn)
            if eqn.primitive.name == "scan":
                return self._scan(eqn, inputs, flags, outer)
            if eqn.primitive.name == "cond" and not eqn.params.get("branches_platforms"):
                return self._cond(eqn, inputs, flags, outer)
            return self._apply(eqn, inputs, flags, outer or eqn)

        return interpret(closed, arguments, rule)

    def _scan(self, eqn: JaxprEqn, inputs: list[Array], moving: list[bool], outer: JaxprEqn | None) -> list[Array]:
        (constants, start, scanned), (first, _, last) = scan_parts(eqn, inputs), scan_parts(eqn, moving)
        moving = first + [jnp.issubdtype(jnp.result_type(x), jnp.inexact) for x in start] + last
        inner, params = _Evaluator(self.guarded), eqn.params

        def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], tuple[list[Array], list[Array]]]:
            inner.watched = []
            outputs = inner.run(params["jaxpr"], constants + carry + row, moving, [True] * len(eqn.outvars), outer)
            return outputs[: len(carry)], (outputs[len(carry) :], [x for _, x in inner.watched])

        carry, (outputs, watched) = lax.scan(
            body, start, scanned, params["length"], params["reverse"], params["unroll"]
        )
        self.watched += [(singularity, x) for (singularity, _), x in zip(inner.watched, watched, strict=True)]
        return carry + outputs

    def _cond(self, eqn: JaxprEqn, inputs: list[Array], moving: list[bool], outer: JaxprEqn | None) -> list[Array]:
        """Run every branch, as paths side by side do anyway. Only the one that is taken has derivatives."""
        (index, *operands), moving, results = inputs, moving[1:], []
        for k, branch in enumerate(eqn.params["branches"]):
            gated = [gate(x, index == k) if m else x for x, m in zip(operands, moving, strict=True)]
            results.append(self.run(branch, gated, moving, [True] * len(eqn.outvars), outer))
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    def _apply(self, eqn: JaxprEqn, inputs: list[Array], moving: list[bool], outer: JaxprEqn) -> list[Array]:
        name = eqn.primitive.name

        def watch(kind: SingularityKind, x: Array) -> None:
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
