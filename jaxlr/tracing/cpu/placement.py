"""Decide where each value of a step is computed: before the loop, once per step, or again in each of its uses.

XLA fuses the operations behind each result into one kernel, and so repeats the work that several results share.
"""

import collections
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.typing import ArrayLike

from jaxlr.tracing.graph import Graph, Operation
from jaxlr.tracing.walker import bind
from jaxlr.typing import Real

ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type cos div eq erf erfc exp expm1 floor
    ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square sub tanh xor""".split()  # noqa: SIM905
)
FREE = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "unstack"})
REDUCTIONS = {"sum": lax.add, "max": lax.max, "min": lax.min, "and": lax.bitwise_and, "or": lax.bitwise_or}
SELECT_UP_TO = 8
# XLA never repeats these.
_EXPENSIVE = frozenset({"div", "exp", "expm1", "log", "log1p", "pow", "rem", "rsqrt", "sqrt", "tanh"})
# How many operations storing a value must save. Each row of an array also repeats the work on the path's scalars.
_WORTH_STORING, _WORTH_STORING_ARRAY = 24, 10
# Random bits lie at the start of long chains, which keep the processor waiting.
_WORTH_STORING_BITS = 6


class _Cases(NamedTuple):
    """The two values of a scalar that one boolean decides, such as the rate of a server that is idle or busy."""

    flag: int
    numbers: tuple[ArrayLike, ArrayLike]


def hoisted(graph: Graph) -> dict[int, Real]:
    """Loop-invariant code motion: compute, before the loop, the values that all paths share.

    A scalar that depends only on those and on one boolean is computed for both cases, which leaves just a select.
    """
    shared = dict(graph.constants)
    decided = {k: _Cases(k, (np.False_, np.True_)) for k, aval in enumerate(graph.avals) if aval.dtype == bool}
    for eqn, inputs, outputs in graph.behind(graph.outputs):
        own = {k for k in inputs if k not in shared}
        if not own:
            shared.update(zip(outputs, bind(eqn, [shared[k] for k in inputs]), strict=True))
        elif own <= decided.keys() and _may_precompute_cases(eqn.primitive.name, graph.avals[outputs[0]]):
            flag, *other_flags = {decided[k].flag for k in own}
            if other_flags:
                continue
            [if_not], [if_so] = (
                bind(eqn, [decided[k].numbers[case] if k in own else shared[k] for k in inputs]) for case in (0, 1)
            )
            decided[outputs[0]] = _Cases(flag, (if_not, if_so))
            # An operation on the flag itself is as cheap as a select.
            if own != {flag}:
                shared |= graph.replace_by_select(outputs[0], flag, (if_not, if_so))
    return shared


def _may_precompute_cases(name: str, result: ShapedArray) -> bool:
    # For arrays, the select can cost more than it saves. XLA's compiler can crash on an integer over a constant 0.
    return name in ELEMENTWISE and not result.ndim and (name not in ("div", "rem") or result.dtype.kind == "f")


def worth_storing(graph: Graph, operations: Sequence[Operation], shared: Container[int]) -> set[int]:
    """The results of the per-path `operations` that are cheaper to store than to recompute in each use."""
    avals, users = graph.avals, collections.Counter(graph.outputs)
    results: dict[int, set[int]] = collections.defaultdict(set, {k: {k} for k in graph.outputs})
    for eqn, inputs, outputs in reversed(operations):
        if eqn.primitive.name in _EXPENSIVE and users[outputs[0]] > 1:
            results[outputs[0]] = {outputs[0]}
        for k in set(inputs):
            results[k].update(*(results[output] for output in outputs))
            users[k] += sum(users[x] for x in outputs) if eqn.primitive.name in FREE else 1
            users[k] += avals[outputs[0]].size > avals[k].size
    producers = {k: eqn.primitive.name for eqn, _, outputs in operations for k in outputs}
    kept, behind = set(), collections.defaultdict(dict)
    for operation in operations:
        (k, *_), name, cost = operation.outputs, operation.eqn.primitive.name, _fused_cost(graph, operation, shared)
        if cost is None:
            # Fused with its neighbours, a join or a long lookup keeps them all from being vectorised.
            kept |= {x for x in operation.inputs if behind[x] and producers[x] not in FREE} | {k}
            continue
        if name in _EXPENSIVE and users[k] > 1:
            continue
        for x in set(operation.inputs) - kept:
            times = max(1, avals[x].size // max(1, avals[k].size)) if name not in FREE else 1
            behind[k] |= {earlier: times * its_cost for earlier, its_cost in behind[x].items()}
        behind[k] |= {k: cost} if cost else {}
        repeats = sum(max(1, avals[x].size / max(1, avals[k].size)) for x in results[k]) - 1
        saved = (sum(behind[k].values()) - 1) * min(repeats, 8)
        enough = _WORTH_STORING_ARRAY if avals[k].size > 1 else _WORTH_STORING
        if cost and users[k] > 1 and saved >= (_WORTH_STORING_BITS if avals[k].dtype == np.uint64 else enough):
            kept.add(k)
    return kept


def _fused_cost(graph: Graph, operation: Operation, shared: Container[int]) -> int | None:
    """The operations per entry of the result when it is fused into another's kernel. None if it fuses badly."""
    name, avals = operation.eqn.primitive.name, graph.avals
    if name in ELEMENTWISE | FREE:
        return int(name not in FREE)
    reads = avals[operation.inputs[0]].size // max(1, avals[operation.outputs[0]].size) if operation.inputs else 0
    is_short_lookup = is_lookup(graph, operation, shared) and reads <= SELECT_UP_TO
    return reads if is_short_lookup or name.partition("reduce_")[2] in REDUCTIONS else None


def is_lookup(graph: Graph, operation: Operation, shared: Container[int]) -> bool:
    """Whether the operation is `table[index]`, with an index that differs between paths."""
    if operation.eqn.primitive.name != "dynamic_slice":
        return False
    table, index = (*operation.inputs, *operation.inputs)[:2]
    is_entry = tuple(operation.eqn.params["slice_sizes"]) == (1, *graph.avals[table].shape[1:])
    return is_entry and index != table and index not in shared
