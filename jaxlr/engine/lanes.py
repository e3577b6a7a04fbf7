"""Run one path's step for many paths side by side, as `vmap` would, but in a form that XLA runs faster on a CPU.

Two things differ. The paths stay on the last axis throughout, where vmap would move them to the front and leave
a short axis to be vectorised. And values that many results need are stored: XLA makes a loop for each result,
and would work them out again in every one. Nothing here can be differentiated afterwards.
"""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxlr.engine.graph import Graph, Operation
from jaxlr.engine.guards import bind

_ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type cos div eq erf erfc exp expm1 floor
    ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square sub tanh xor""".split()  # noqa: SIM905
)
_FREE = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "unstack"})
# XLA never repeats these.
_DEAR = frozenset({"div", "exp", "expm1", "log", "log1p", "pow", "rem", "rsqrt", "sqrt", "tanh"})
_SLOWEST = frozenset({"digamma", "lgamma"})
_REDUCTIONS = {"sum": lax.add, "max": lax.max, "min": lax.min, "and": lax.bitwise_and, "or": lax.bitwise_or}
_BLENDED = tuple(map(np.dtype, ("float32", "float64", "int32", "int64")))
_SELECT_UP_TO = 8
# In operations saved. Each row of an array also repeats the work on the path's scalars.
_WORTH_STORING, _WORTH_STORING_ARRAY = 24, 10


def stored(tree: Any, true: Array) -> Any:
    """The same arrays, which XLA must work out once and keep. `true` must be so, unknown to XLA."""
    return jax.tree.map(lambda x: lax.cond(true, lambda x: x, jnp.zeros_like, x), tree)


class SideBySide:
    """`function` for arguments like `examples`, whose last axis counts paths. `true` is as for `stored`."""

    def __init__(self, function: Callable[..., Any], examples: tuple[Any, ...], true: Array) -> None:
        self._lanes, self._true = jax.tree.leaves(examples)[0].shape[-1], true
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), examples)
        closed, self._shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        self._graph = graph = Graph(closed)
        # What no path has a part in is worked out here, before the loop.
        self._shared, self._operations = dict(graph.constants), []
        for operation in graph.operations:
            if all(k in self._shared for k in operation.inputs):
                results = bind(operation.eqn, [self._shared[k] for k in operation.inputs])
                self._shared.update(zip(operation.outputs, results, strict=True))
            else:
                self._operations.append(operation)
        self._stored = self._worth_storing()

    def __call__(self, *arguments: Any) -> Any:
        own = dict(enumerate(jax.tree.leaves(arguments)))
        given, masks = len(own), functools.cache(lambda k, dtype: stored(-own[k].astype(dtype), self._true))
        for operation in self._operations:
            aval, flag = self._graph.avals[operation.outputs[0]], operation.inputs[0]
            is_choice = operation.eqn.primitive.name == "select_n" and flag < given and own[flag].dtype == bool
            if is_choice and aval.dtype in _BLENDED and own[flag].ndim == 1:
                # A choice between new and old would become a masked store, which some CPUs are slow at.
                mask = masks(flag, f"int{8 * aval.dtype.itemsize}")
                results = [_blended(mask, *(self._spread(k, own, aval.shape) for k in operation.inputs[1:]))]
            else:
                results = self._apply(operation, own)
            for k, x in zip(operation.outputs, results, strict=True):
                own[k] = stored(x, self._true) if k in self._stored else x
        results = [self._spread(k, own, self._graph.avals[k].shape) for k in self._graph.outputs]
        return jax.tree.unflatten(jax.tree.structure(self._shapes), results)

    def _worth_storing(self) -> set[int]:
        avals, users = self._graph.avals, collections.Counter(self._graph.outputs)
        results: dict[int, set[int]] = collections.defaultdict(set, {k: {k} for k in self._graph.outputs})
        for eqn, inputs, outputs in reversed(self._operations):
            for k in set(inputs):
                results[k].update(*(results[output] for output in outputs))
                users[k] += sum(users[x] for x in outputs) if eqn.primitive.name in _FREE else 1
                users[k] += avals[outputs[0]].size > avals[k].size
        producers = {k: eqn.primitive.name for eqn, _, outputs in self._operations for k in outputs}
        kept, behind = set(), collections.defaultdict(dict)
        for operation in self._operations:
            (k, *_), name, cost = operation.outputs, operation.eqn.primitive.name, self._fused_cost(operation)
            if cost is None:
                # Fused with its neighbours, a join or a long lookup keeps them all from being vectorised.
                kept |= {x for x in operation.inputs if behind[x] and producers[x] not in _FREE} | {k}
                continue
            if name in _DEAR and users[k] > 1:
                continue
            for x in set(operation.inputs) - kept:
                times = max(1, avals[x].size // max(1, avals[k].size)) if name not in _FREE else 1
                behind[k] |= {earlier: times * its_cost for earlier, its_cost in behind[x].items()}
            behind[k] |= {k: cost} if cost else {}
            repeats = sum(max(1, avals[x].size / max(1, avals[k].size)) for x in results[k]) - 1
            saved = (sum(behind[k].values()) - 1) * min(repeats, 8)
            if cost and users[k] > 1 and saved >= (_WORTH_STORING_ARRAY if avals[k].size > 1 else _WORTH_STORING):
                kept.add(k)
        return kept

    def _fused_cost(self, operation: Operation) -> int | None:
        """What it takes to work out one number of the result inside another's loop, if that goes well."""
        name, avals = operation.eqn.primitive.name, self._graph.avals
        if name in _ELEMENTWISE | _FREE:
            return int(name not in _FREE)
        reads = avals[operation.inputs[0]].size // max(1, avals[operation.outputs[0]].size) if operation.inputs else 0
        is_short_lookup = name == "dynamic_slice" and self._is_lookup(operation) and reads <= _SELECT_UP_TO
        return reads if is_short_lookup or name.partition("reduce_")[2] in _REDUCTIONS else None

    def _spread(self, k: int, own: dict[int, Array], shape: tuple[int, ...]) -> Array:
        """A value, broadcast to this shape for every path."""
        rank = self._graph.avals[k].ndim
        x, axes = (own[k], (*range(rank), len(shape))) if k in own else (self._shared[k], tuple(range(rank)))
        return lax.broadcast_in_dim(x, (*shape, self._lanes), axes)

    def _apply(self, operation: Operation, own: dict[int, Array]) -> list[Array]:
        (eqn, inputs, outputs), avals = operation, self._graph.avals
        name, params, shape = eqn.primitive.name, eqn.params, avals[outputs[0]].shape
        if name in _SLOWEST and (chosen := self._of_a_choice(eqn, inputs[0], own)) is not None:
            return [chosen]
        if name in _ELEMENTWISE and avals[inputs[0]].ndim <= len(shape):
            return bind(eqn, [self._spread(k, own, shape) for k in inputs])

        def whole(k: int) -> Array:
            return self._spread(k, own, avals[k].shape)

        x, full = own.get(inputs[0]), (*shape, self._lanes)
        match name.partition("reduce_")[2] or name:
            case "broadcast_in_dim" if x is not None:
                return [lax.broadcast_in_dim(x, full, (*params["broadcast_dimensions"], len(shape)))]
            case "reshape" | "squeeze" if x is not None and (name == "squeeze" or params["dimensions"] is None):
                return [x.reshape(full)]
            case "concatenate":
                return [lax.concatenate(list(map(whole, inputs)), params["dimension"])]
            case "stack":
                return [jnp.stack(list(map(whole, inputs)), params["axis"])]
            case "unstack" if x is not None:
                return list(jnp.unstack(x, axis=params["axis"]))
            case "transpose" if x is not None:
                return [lax.transpose(x, (*params["permutation"], len(shape)))]
            case kind if kind in _REDUCTIONS and x is not None and x.size:
                return [
                    functools.reduce(functools.partial(_folded, _REDUCTIONS[kind]), sorted(params["axes"])[::-1], x)
                ]
            case "argmax" | "argmin" if x is not None:
                return [_first_extreme(x, params["axes"][0], name == "argmax").astype(params["index_dtype"])]
            case "dynamic_slice" if self._is_lookup(operation):
                table = self._shared[inputs[0]] if x is None else x
                return [_looked_up(table, own[inputs[1]], x is not None).reshape(full)]
        axes = [-1 if k in own else None for k in inputs]
        return jax.vmap(lambda *x: bind(eqn, list(x)), axes, -1)(
            *(own[k] if k in own else self._shared[k] for k in inputs)
        )

    def _of_a_choice(self, eqn: JaxprEqn, k: int, own: dict[int, Array]) -> Array | None:
        """A function of a value that each path picks from shared ones, as a pick from the function's values."""
        shape = self._graph.avals[k].shape
        if k in self._shared:
            return lax.broadcast_in_dim(
                bind(eqn, [self._shared[k]])[0], (*shape, self._lanes), tuple(range(len(shape)))
            )
        maker = self._graph.makers.get(k)
        match maker and (maker.eqn.primitive.name, *maker.inputs):
            case "select_n", flag, *cases:
                parts = (self._of_a_choice(eqn, case, own) for case in cases)
                known: list[Any] = list(itertools.takewhile(lambda part: part is not None, parts))
                return lax.select_n(self._spread(flag, own, shape), *known) if len(known) == len(cases) else None
            case "squeeze", x:
                part = self._of_a_choice(eqn, x, own)
                return None if part is None else part.reshape(*shape, self._lanes)
            case "dynamic_slice", table, index if maker and table in self._shared and self._is_lookup(maker):
                return _looked_up(bind(eqn, [self._shared[table]])[0], own[index], False)[None]
        return None

    def _is_lookup(self, operation: Operation) -> bool:
        """Whether a slice takes one whole entry of the first axis, at an index of the path's own."""
        table, index = (*operation.inputs, *operation.inputs)[:2]
        is_entry = tuple(operation.eqn.params["slice_sizes"]) == (1, *self._graph.avals[table].shape[1:])
        return is_entry and index != table and index not in self._shared


def _blended(mask: Array, if_zeros: Array, if_ones: Array) -> Array:
    a, b = (lax.bitcast_convert_type(x, mask.dtype) for x in (if_zeros, if_ones))
    return lax.bitcast_convert_type((a & ~mask) | (b & mask), if_zeros.dtype)


def _folded(combine: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    """A reduction as operations on whole rows of paths."""
    count = x.shape[axis]
    if count <= 2 * _SELECT_UP_TO:
        return functools.reduce(combine, (lax.index_in_dim(x, k, axis, keepdims=False) for k in range(count)))
    size = -(-count // _SELECT_UP_TO)
    parts = [lax.slice_in_dim(x, k, k + size, axis=axis) for k in range(0, count - size + 1, size)]
    total = _folded(combine, functools.reduce(combine, parts), axis)
    rest = len(parts) * size
    return (
        total if rest == count else combine(total, _folded(combine, lax.slice_in_dim(x, rest, count, axis=axis), axis))
    )


def _first_extreme(x: Array, axis: int, largest: bool) -> Array:
    x = x.astype(np.int32) if x.dtype == bool else x
    extreme = jnp.expand_dims(_folded(lax.max if largest else lax.min, x, axis), axis)
    positions = lax.broadcasted_iota(np.int32, x.shape, axis)
    return _folded(lax.min, jnp.where((x == extreme) | (x != x), positions, x.shape[axis]), axis)


def _looked_up(table: Any, index: Array, is_per_path: bool) -> Array:
    index = jnp.clip(index, 0, len(table) - 1)
    if len(table) > _SELECT_UP_TO:
        if is_per_path:
            return jnp.take_along_axis(
                table, jnp.expand_dims(index, range(table.ndim - 1)), 0, mode="promise_in_bounds"
            )
        return jnp.moveaxis(jnp.asarray(table), 0, -1).at[..., index].get(mode="promise_in_bounds")
    rows = [row if is_per_path else row[..., None] for row in jnp.asarray(table)]
    found = jnp.broadcast_to(rows[0], (*rows[0].shape[:-1], len(index)))
    for position, row in enumerate(rows[1:], 1):
        found = jnp.where(index == position, row, found)
    return found
