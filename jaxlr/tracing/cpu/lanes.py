"""Run one path's step for many paths side by side, as `vmap` would, but in a form that XLA runs faster on a CPU.

The paths stay on the last axis throughout, where vmap would move them to the front and leave a short axis to be
vectorised. Values that many results need are stored. Nothing here can be differentiated afterwards.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxlr.tracing.cpu.fusion import ELEMENTWISE, FREE, is_lookup, worth_storing
from jaxlr.tracing.cpu.hoisting import hoisted
from jaxlr.tracing.cpu.lane_operations import REDUCTIONS, blended, first_extreme, folded, looked_up, stored
from jaxlr.tracing.custom_rules import bind
from jaxlr.tracing.graph import Graph, Operation
from jaxlr.tracing.operations import choose

_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne"})
_SLOWEST = frozenset({"digamma", "lgamma"})
_MOVES = frozenset("argmax argmin concatenate cumsum dot_general dynamic_slice gather pad stack transpose".split())  # noqa: SIM905
# These end, and do no harm, whatever they are given. A loop or a callback might not.
_HARMLESS = ELEMENTWISE | FREE | _SLOWEST | _MOVES | {f"reduce_{kind}" for kind in REDUCTIONS}
_BLENDED = tuple(map(np.dtype, ("float32", "float64", "int32", "int64")))
_ROWS_WORTH_A_MASK, _TESTS_WORTH_WIDENING = 4, 3


def across(function: Any) -> Any:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


class Outcome(NamedTuple):
    """What matters in the end, of a first argument that is updated over and over. Its leaves go by number."""

    wanted: Collection[int]
    done: int
    """The flag that holds them all still."""


class SideBySide:
    """`function` for arguments like `examples`, whose last axis counts paths. `true` is as for `stored`."""

    def __init__(
        self, function: Callable[..., Any], examples: tuple[Any, ...], true: Array, outcome: Outcome | None = None
    ) -> None:
        """With an `outcome`, the other leaves may end up as anything."""
        self._lanes, self._true = jax.tree.leaves(examples)[0].shape[-1], true
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), examples)
        closed, self._shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        self._graph = graph = Graph(closed)
        self._shared = hoisted(graph)
        if outcome is not None:
            if all(x.eqn.primitive.name in _HARMLESS for x in graph.behind(graph.outputs, self._shared)):
                graph.hold_only(*outcome)
            graph.update_only(outcome.wanted)
        self._operations = graph.behind(graph.outputs, self._shared)
        self._stored = worth_storing(graph, self._operations, self._shared)
        tested = collections.Counter(test.inputs[0] for test in map(self._narrow_test, self._operations) if test)
        self._widened = {k for k, count in tested.items() if count >= _TESTS_WORTH_WIDENING}

    @property
    def reads(self) -> set[int]:
        """The leaves of the arguments that the results depend on."""
        return self._graph.inputs_behind(self._graph.outputs)

    def __call__(self, *arguments: Any) -> Any:
        own = dict(enumerate(jax.tree.leaves(arguments)))
        given = len(own)
        masks = functools.cache(lambda k, dtype: stored(-own[k].astype(dtype), self._true))
        wide = functools.cache(lambda k: stored(own[k].astype(np.int64), self._true))
        for operation in self._operations:
            aval, flag = self._graph.avals[operation.outputs[0]], operation.inputs[0]
            is_choice = operation.eqn.primitive.name == "select_n" and flag in own and own[flag].dtype == bool
            # A choice between new and old would become a masked store, which some CPUs are slow at.
            wants_a_mask = flag < given or aval.size >= _ROWS_WORTH_A_MASK
            if is_choice and wants_a_mask and aval.dtype in _BLENDED and own[flag].ndim == 1:
                mask = masks(flag, f"int{8 * aval.dtype.itemsize}")
                results = [blended(mask, *(self._spread(k, own, aval.shape) for k in operation.inputs[1:]))]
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
        """The comparison of a 32-bit index that makes a choice of 64-bit numbers. Mixed widths are slow."""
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
        (eqn, inputs, outputs), avals = operation, self._graph.avals
        name, params, shape = eqn.primitive.name, eqn.params, avals[outputs[0]].shape
        if name in _SLOWEST and (chosen := self._of_a_choice(eqn, inputs[0], own)) is not None:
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
                return [functools.reduce(functools.partial(folded, REDUCTIONS[kind]), sorted(params["axes"])[::-1], x)]
            case "argmax" | "argmin" if x is not None:
                return [first_extreme(x, params["axes"][0], name == "argmax").astype(params["index_dtype"])]
            case "while" if "cond_nconsts" in params:
                return self._loop(operation, own)
            case "dynamic_slice" if is_lookup(self._graph, operation, self._shared):
                table = self._shared[inputs[0]] if x is None else x
                return [looked_up(table, own[inputs[1]], x is not None, self._true).reshape(full)]
        axes = [-1 if k in own else None for k in inputs]
        return jax.vmap(lambda *x: bind(eqn, list(x)), axes, -1)(
            *(own[k] if k in own else self._shared[k] for k in inputs)
        )

    def _loop(self, operation: Operation, own: dict[int, Array]) -> list[Array]:
        """A loop of each path's own, such as a sampler's tries, goes on until the last has left it."""
        params, inputs = operation.eqn.params, operation.inputs
        split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        fixed = {k: own[k] for k in inputs[:end] if k in own}

        def run(part: str, constants: Sequence[int], fixed: dict[int, Array], carry: list[Array]) -> list[Array]:
            return jaxpr_as_fun(params[part])(*(fixed[k] if k in fixed else self._shared[k] for k in constants), *carry)

        def goes_on(carry: list[Array], fixed: dict[int, Array]) -> Array:
            return run("cond_jaxpr", inputs[:split], fixed, carry)[0]

        def once(carry: list[Array], going: Array, fixed: dict[int, Array]) -> tuple[list[Array], Array]:
            carry = choose(going, run("body_jaxpr", inputs[split:end], fixed, carry), carry)
            return carry, goes_on(carry, fixed)

        carry = [self._spread(k, own, self._graph.avals[k].shape) for k in inputs[end:]]
        start = carry, across(goes_on)(carry, fixed)
        once_for_all = SideBySide(once, (*start, fixed), self._true)
        return lax.while_loop(lambda now: now[1].any(), lambda now: once_for_all(*now, fixed), start)[0]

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
            case "dynamic_slice", table, index if (
                maker and table in self._shared and is_lookup(self._graph, maker, self._shared)
            ):
                return looked_up(bind(eqn, [self._shared[table]])[0], own[index], False, self._true)[None]
        return None
