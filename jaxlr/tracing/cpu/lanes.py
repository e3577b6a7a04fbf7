"""Vectorise one path's step over many paths, as `vmap` would, but in a form that XLA runs faster on a CPU.

Each path is a SIMD lane. The paths stay on the last axis throughout, where vmap would move them to the front and
leave a short axis to be vectorised. The result cannot be differentiated.
"""

import collections
import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxlr.tracing.cpu.placement import ELEMENTWISE, FREE, REDUCTIONS, SELECT_UP_TO, hoisted, is_lookup, worth_storing
from jaxlr.tracing.graph import Graph, Operation
from jaxlr.tracing.operations import choose
from jaxlr.tracing.walker import bind
from jaxlr.typing import PyTree

_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne"})
_SLOWEST = frozenset({"digamma", "lgamma"})
_MOVES = frozenset("argmax argmin concatenate cumsum dot_general dynamic_slice gather pad stack transpose".split())  # noqa: SIM905
# These are safe to run on a path that has ended, whatever its values. A loop or a callback might not be.
_HARMLESS = ELEMENTWISE | FREE | _SLOWEST | _MOVES | {f"reduce_{kind}" for kind in REDUCTIONS}
_BLENDED = tuple(map(np.dtype, ("float32", "float64", "int32", "int64")))
_ROWS_WORTH_A_MASK, _TESTS_WORTH_WIDENING = 4, 3


def vmap_paths(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.vmap` over the last axis, which counts paths."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def stored(tree: PyTree, true: Array) -> PyTree:
    """A fusion barrier: XLA must compute these arrays once and store them. `true` is a True that XLA cannot foresee."""
    return jax.tree.map(lambda x: lax.cond(true, lambda x: x, jnp.zeros_like, x), tree)


class LiveLeaves(NamedTuple):
    """The leaves of a loop's carry, by index, that are read after the loop. The others may end up as anything."""

    wanted: Collection[int]
    done: int
    """The leaf that says that a path has ended, and so freezes its carry."""


class VectorizedStep:
    """`function`, for arguments like `examples`, whose last axis counts paths. `true` is as for `stored`.

    If it is a loop's body, with the carry as its first argument, `live` lets it skip work.
    """

    def __init__(
        self, function: Callable[..., PyTree], examples: tuple[PyTree, ...], true: Array, live: LiveLeaves | None = None
    ) -> None:
        self._lanes, self._true = jax.tree.leaves(examples)[0].shape[-1], true
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), examples)
        closed, self._shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        self._graph = graph = Graph(closed)
        self._shared = hoisted(graph)
        if live is not None:
            if all(x.eqn.primitive.name in _HARMLESS for x in graph.behind(graph.outputs, self._shared)):
                graph.freeze_only(*live)
            graph.update_only(live.wanted)
        self._operations = graph.behind(graph.outputs, self._shared)
        self._stored = worth_storing(graph, self._operations, self._shared)
        tested = collections.Counter(test.inputs[0] for test in map(self._narrow_test, self._operations) if test)
        self._widened = {k for k, count in tested.items() if count >= _TESTS_WORTH_WIDENING}

    @property
    def reads(self) -> set[int]:
        """The leaves of the arguments that the results depend on."""
        return self._graph.inputs_behind(self._graph.outputs)

    def __call__(self, *arguments: PyTree) -> PyTree:
        own = dict(enumerate(jax.tree.leaves(arguments)))
        given = len(own)
        masks = functools.cache(lambda k, dtype: stored(-own[k].astype(dtype), self._true))
        wide = functools.cache(lambda k: stored(own[k].astype(np.int64), self._true))
        for operation in self._operations:
            aval, flag = self._graph.avals[operation.outputs[0]], operation.inputs[0]
            is_choice = operation.eqn.primitive.name == "select_n" and flag in own and own[flag].dtype == bool
            # A select between new and old would become a masked store, which some CPUs are slow at.
            wants_a_mask = flag < given or aval.size >= _ROWS_WORTH_A_MASK
            if is_choice and wants_a_mask and aval.dtype in _BLENDED and own[flag].ndim == 1:
                mask = masks(flag, f"int{8 * aval.dtype.itemsize}")
                results = [_blend(mask, *(self._spread(k, own, aval.shape) for k in operation.inputs[1:]))]
            elif (test := self._narrow_test(operation)) and test.inputs[0] in self._widened:
                index, bound = test.inputs
                [holds] = bind(test.eqn, [wide(index), jnp.asarray(self._shared[bound], np.int64)])
                results = self._apply(operation, {k: own[k] for k in operation.inputs if k in own} | {flag: holds})
            else:
                results = self._apply(operation, own)
            for k, x in zip(operation.outputs, results, strict=True):
                own[k] = stored(x, self._true) if k in self._stored else x
        results = [self._spread(k, own, self._graph.avals[k].shape) for k in self._graph.outputs]
        return jax.tree.unflatten(jax.tree.structure(self._shapes), results)

    def _narrow_test(self, choice: Operation) -> Operation | None:
        """The comparison of a 32-bit index behind a select of 64-bit numbers, if any. Mixed widths are slow."""
        avals = self._graph.avals
        if choice.eqn.primitive.name != "select_n" or avals[choice.outputs[0]].dtype.itemsize != 8:
            return None
        test = self._graph.makers.get(choice.inputs[0])
        if test is None or test.eqn.primitive.name not in _COMPARISONS or avals[test.outputs[0]].ndim:
            return None
        index, bound = test.inputs
        return test if avals[index].dtype == np.int32 and index not in self._shared and bound in self._shared else None

    def _spread(self, k: int, own: dict[int, Array], shape: tuple[int, ...]) -> Array:
        """A value, broadcast to this shape for every path."""
        rank = self._graph.avals[k].ndim
        x, axes = (own[k], (*range(rank), len(shape))) if k in own else (self._shared[k], tuple(range(rank)))
        return lax.broadcast_in_dim(x, (*shape, self._lanes), axes)

    def _apply(self, operation: Operation, own: dict[int, Array]) -> list[Array]:
        """The batching rules. `own` holds the values that differ between paths."""
        (eqn, inputs, outputs), avals = operation, self._graph.avals
        name, params, shape = eqn.primitive.name, eqn.params, avals[outputs[0]].shape
        if name in _SLOWEST and (chosen := self._of_a_select(eqn, inputs[0], own)) is not None:
            return [chosen]
        if name in ELEMENTWISE and avals[inputs[0]].ndim <= len(shape):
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
            case kind if kind in REDUCTIONS and x is not None and x.size:
                return [functools.reduce(functools.partial(_fold, REDUCTIONS[kind]), sorted(params["axes"])[::-1], x)]
            case "argmax" | "argmin" if x is not None:
                return [_first_extreme(x, params["axes"][0], name == "argmax").astype(params["index_dtype"])]
            case "while" if "cond_nconsts" in params:
                return self._loop(operation, own)
            case "dynamic_slice" if is_lookup(self._graph, operation, self._shared):
                table = cast(Array, self._shared[inputs[0]]) if x is None else x
                return [_look_up(table, own[inputs[1]], x is not None, self._true).reshape(full)]
        axes = [-1 if k in own else None for k in inputs]
        return jax.vmap(lambda *x: bind(eqn, list(x)), axes, -1)(
            *(own[k] if k in own else self._shared[k] for k in inputs)
        )

    def _loop(self, operation: Operation, own: dict[int, Array]) -> list[Array]:
        """A while loop within the step, such as a rejection sampler's, runs until every path has left it."""
        params, inputs = operation.eqn.params, operation.inputs
        split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        fixed = {k: own[k] for k in inputs[:end] if k in own}

        def run(part: str, constants: Sequence[int], fixed: dict[int, Array], carry: list[Array]) -> list[Array]:
            return jaxpr_as_fun(params[part])(*(fixed[k] if k in fixed else self._shared[k] for k in constants), *carry)

        def goes_on(carry: list[Array], fixed: dict[int, Array]) -> Array:
            return run("cond_jaxpr", inputs[:split], fixed, carry)[0]

        def once(carry: list[Array], going: Array, fixed: dict[int, Array]) -> tuple[list[Array], Array]:
            # Under a vmap within the step, the condition has an entry for each index of the carry's first axes.
            after = zip(run("body_jaxpr", inputs[split:end], fixed, carry), carry, strict=True)
            carry = [choose(lax.broadcast_in_dim(going, x.shape, range(going.ndim)), x, old) for x, old in after]
            return carry, goes_on(carry, fixed)

        carry = [self._spread(k, own, self._graph.avals[k].shape) for k in inputs[end:]]
        start = carry, vmap_paths(goes_on)(carry, fixed)
        once_for_all = VectorizedStep(once, (*start, fixed), self._true)
        return lax.while_loop(lambda now: now[1].any(), lambda now: once_for_all(*now, fixed), start)[0]

    def _of_a_select(self, eqn: JaxprEqn, k: int, own: dict[int, Array]) -> Array | None:
        """Rewrite f(select(shared values)) as select(f(shared values)), or give None if value k is no such select."""
        shape = self._graph.avals[k].shape
        if k in self._shared:
            return lax.broadcast_in_dim(
                bind(eqn, [self._shared[k]])[0], (*shape, self._lanes), tuple(range(len(shape)))
            )
        maker = self._graph.makers.get(k)
        match maker and (maker.eqn.primitive.name, *maker.inputs):
            case "select_n", flag, *cases:
                parts = []
                for case in cases:
                    if (part := self._of_a_select(eqn, case, own)) is None:
                        return None
                    parts.append(part)
                return lax.select_n(self._spread(flag, own, shape), *parts)
            case "squeeze", x:
                part = self._of_a_select(eqn, x, own)
                return None if part is None else part.reshape(*shape, self._lanes)
            case "dynamic_slice", table, index if (
                maker and table in self._shared and is_lookup(self._graph, maker, self._shared)
            ):
                return _look_up(bind(eqn, [self._shared[table]])[0], own[index], False, self._true)[None]
        return None


def _blend(mask: Array, if_zeros: Array, if_ones: Array) -> Array:
    """A select by bitwise operations."""
    a, b = (lax.bitcast_convert_type(x, mask.dtype) for x in (if_zeros, if_ones))
    return lax.bitcast_convert_type((a & ~mask) | (b & mask), if_zeros.dtype)


def _fold(combine: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    """A reduction as elementwise operations on slices, which a CPU can vectorise over the paths."""
    count = x.shape[axis]
    if count <= 2 * SELECT_UP_TO:
        return functools.reduce(combine, (lax.index_in_dim(x, k, axis, keepdims=False) for k in range(count)))
    size = -(-count // SELECT_UP_TO)
    parts = [lax.slice_in_dim(x, k, k + size, axis=axis) for k in range(0, count - size + 1, size)]
    total = _fold(combine, functools.reduce(combine, parts), axis)
    rest = len(parts) * size
    return total if rest == count else combine(total, _fold(combine, lax.slice_in_dim(x, rest, count, axis=axis), axis))


def _first_extreme(x: Array, axis: int, largest: bool) -> Array:
    """argmax or argmin, by `_fold`."""
    x = x.astype(np.int32) if x.dtype == bool else x
    extreme = jnp.expand_dims(_fold(lax.max if largest else lax.min, x, axis), axis)
    positions = lax.broadcasted_iota(np.int32, x.shape, axis)
    return _fold(lax.min, jnp.where((x == extreme) | (x != x), positions, x.shape[axis]), axis)


def _look_up(table: Array, index: Array, is_per_path: bool, true: Array) -> Array:
    """`table[index]` for each path: by selects if the table is short, and else by a gather."""
    index = jnp.clip(index, 0, len(table) - 1)
    if len(table) > SELECT_UP_TO:
        if is_per_path:
            return jnp.take_along_axis(
                table, jnp.expand_dims(index, range(table.ndim - 1)), 0, mode="promise_in_bounds"
            )
        if table.size > SELECT_UP_TO * len(table):
            # Whole rows are quicker to copy and then turn than to fetch number by number.
            return jnp.moveaxis(stored(jnp.asarray(table).at[index].get(mode="promise_in_bounds"), true), 0, -1)
        return jnp.moveaxis(jnp.asarray(table), 0, -1).at[..., index].get(mode="promise_in_bounds")
    rows = [row if is_per_path else row[..., None] for row in jnp.asarray(table)]
    found = jnp.broadcast_to(rows[0], (*rows[0].shape[:-1], len(index)))
    for position, row in enumerate(rows[1:], 1):
        found = jnp.where(index == position, row, found)
    return found
