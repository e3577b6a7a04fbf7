"""Which values of a step to store. XLA makes a loop for each result, and works out again in every one what is not."""

import collections
from collections.abc import Container, Sequence

import numpy as np

from jaxlr.tracing.cpu.lane_operations import REDUCTIONS, SELECT_UP_TO
from jaxlr.tracing.graph import Graph, Operation

ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type cos div eq erf erfc exp expm1 floor
    ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square sub tanh xor""".split()  # noqa: SIM905
)
FREE = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "unstack"})
# XLA never repeats these.
_DEAR = frozenset({"div", "exp", "expm1", "log", "log1p", "pow", "rem", "rsqrt", "sqrt", "tanh"})
# In operations saved. Each row of an array also repeats the work on the path's scalars.
_WORTH_STORING, _WORTH_STORING_ARRAY = 24, 10
# Random bits lie at the start of long chains, which keep the processor waiting.
_WORTH_STORING_BITS = 6


def worth_storing(graph: Graph, operations: Sequence[Operation], shared: Container[int]) -> set[int]:
    """Among the results of the `operations` that paths have a part in."""
    avals, users = graph.avals, collections.Counter(graph.outputs)
    results: dict[int, set[int]] = collections.defaultdict(set, {k: {k} for k in graph.outputs})
    for eqn, inputs, outputs in reversed(operations):
        if eqn.primitive.name in _DEAR and users[outputs[0]] > 1:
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
        if name in _DEAR and users[k] > 1:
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
    """What it takes to work out one number of the result inside another's loop, if that goes well."""
    name, avals = operation.eqn.primitive.name, graph.avals
    if name in ELEMENTWISE | FREE:
        return int(name not in FREE)
    reads = avals[operation.inputs[0]].size // max(1, avals[operation.outputs[0]].size) if operation.inputs else 0
    is_short_lookup = is_lookup(graph, operation, shared) and reads <= SELECT_UP_TO
    return reads if is_short_lookup or name.partition("reduce_")[2] in REDUCTIONS else None


def is_lookup(graph: Graph, operation: Operation, shared: Container[int]) -> bool:
    """Whether it is a slice that takes one whole entry of the first axis, at an index of the path's own."""
    if operation.eqn.primitive.name != "dynamic_slice":
        return False
    table, index = (*operation.inputs, *operation.inputs)[:2]
    is_entry = tuple(operation.eqn.params["slice_sizes"]) == (1, *graph.avals[table].shape[1:])
    return is_entry and index != table and index not in shared
