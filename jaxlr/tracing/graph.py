"""A jaxpr as a flat dataflow graph, with calls inlined, constants folded and common subexpressions merged."""

from collections.abc import Collection, Container, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxlr.tracing.walker import CALLS, aval_of, bind, callee, interpret
from jaxlr.typing import PyTree, Real

_RESHAPING = frozenset("broadcast_in_dim reduce_and reduce_max reduce_min reduce_or reduce_sum reshape squeeze".split())  # noqa: SIM905
_NEUTRAL = {"add": 0, "add_any": 0, "sub": 0, "or": 0, "mul": 1, "div": 1, "and": 1}
_FOLDED = {
    "gt": np.greater,
    "lt": np.less,
    "ge": np.greater_equal,
    "eq": np.equal,
    "not": np.invert,
    "convert_element_type": np.asarray,
}
_COMPARED_UP_TO = 4096


class Operation(NamedTuple):
    eqn: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Graph:
    """The operations of a jaxpr, between values that are named by number. The jaxpr's inputs come first."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.avals = [aval_of(variable) for variable in closed.jaxpr.invars]
        self._inputs = len(self.avals)
        self.constants: dict[int, Real] = {}
        self.makers: dict[int, Operation] = {}
        self._scalars: dict[int, np.ndarray] = {}
        self._seen: dict[Hashable, tuple[int, ...]] = {}
        self.outputs = interpret(closed, range(self._inputs), self._add, self._constant)

    def behind(self, wanted: Iterable[int], known: Container[int] = ()) -> list[Operation]:
        """The operations that lead from the inputs, or from `known` values, to the `wanted` ones, in order."""
        found, left = {}, list(wanted)
        while left:
            k = left.pop()
            operation = None if k in known else self.makers.get(k)
            if operation is not None and operation.outputs not in found:
                found[operation.outputs] = operation
                left += operation.inputs
        return [found[outputs] for outputs in sorted(found)]

    def inputs_behind(self, wanted: Collection[int]) -> set[int]:
        used = set(wanted).union(*(operation.inputs for operation in self.behind(wanted)))
        return {k for k in used if k < self._inputs}

    def inputs_ever_behind(self, wanted: Iterable[int], sources: Mapping[int, Sequence[int]]) -> set[int]:
        """The `wanted` inputs and all that affect them in a loop, where each input is next set from its `sources`."""
        found, fresh = set(), set(wanted)
        while fresh:
            found |= fresh
            fresh = self.inputs_behind([x for k in fresh for x in sources.get(k, ())]) - found
        return found

    def freeze_only(self, wanted: Collection[int], done: int) -> None:
        """In a loop body whose outputs are `where(done, old, new)`, drop the `where` from all but the `wanted` ones."""
        self.outputs = [new if old in wanted else self._case(done, 0, new) for old, new in enumerate(self.outputs)]

    def update_only(self, wanted: Collection[int]) -> None:
        """In a loop body, stop updating the carried values that can never affect the `wanted` ones."""
        needed = self.inputs_ever_behind(wanted, {old: [new] for old, new in enumerate(self.outputs)})
        self.outputs = [new if old in needed else old for old, new in enumerate(self.outputs)]

    def replace_by_select(self, k: int, flag: int, cases: Sequence[Real]) -> dict[int, Real]:
        """Compute value k as a select between two known `cases`, and return those by their new numbers."""
        [eqn] = jax.make_jaxpr(lax.select_n)(self.avals[flag], self.avals[k], self.avals[k]).eqns
        known = {self._new(self.avals[k]): case for case in cases}
        self.makers[k] = Operation(eqn, (flag, *known), (k,))
        return known

    def evaluate(self, wanted: PyTree, known: dict[int, Real]) -> PyTree:
        """Compute a pytree of values. `known` starts with the constants and inputs, and caches all results."""
        for eqn, inputs, outputs in self.behind(jax.tree.leaves(wanted), known):
            known.update(zip(outputs, bind(eqn, [known[k] for k in inputs]), strict=True))
        return jax.tree.map(lambda k: jnp.asarray(known[k], self.avals[k].dtype), wanted)

    def _new(self, aval: ShapedArray) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, value: Real, aval: ShapedArray) -> int:
        """The number of a constant. Small constants with equal values share one."""
        key: Hashable = id(value)
        if not isinstance(value, Tracer) and aval.size <= _COMPARED_UP_TO and isinstance(aval.dtype, np.dtype):
            value = np.asarray(value, aval.dtype)
            key = value.dtype, value.shape, value.tobytes()
        if key not in self._seen:
            self._seen[key] = (k := self._new(aval),)
            self.constants[k] = value
            self._scalars |= {k: value} if isinstance(value, np.ndarray) and not value.ndim else {}
        return self._seen[key][0]

    def _add(self, eqn: JaxprEqn, arguments: list[int]) -> Sequence[int]:
        """The numbers of an equation's results. It becomes an operation unless they exist already."""
        name, params, inputs = eqn.primitive.name, eqn.params, tuple(arguments)
        if name in CALLS:
            return interpret(callee(eqn), inputs, self._add, self._constant)
        if name == "select_n":
            inputs = (inputs[0], *(self._case(inputs[0], n, k) for n, k in enumerate(inputs[1:])))
        if (same := self._unchanged(eqn, inputs)) is not None:
            return (same,)
        if name in _FOLDED and all(k in self._scalars for k in inputs):
            value, aval = _FOLDED[name](*(self._scalars[k] for k in inputs)), aval_of(eqn.outvars[0])
            # NumPy and XLA may turn a float into different integers.
            if value.dtype.kind != "f" or aval.dtype.kind == "f":
                return (self._constant(value, aval),)
        try:
            hash(key := (eqn.primitive, inputs, *params.items()))
        except TypeError:
            key = object()
        if key not in self._seen:
            self._seen[key] = tuple(self._new(aval_of(variable)) for variable in eqn.outvars)
            self.makers |= dict.fromkeys(self._seen[key], Operation(eqn, inputs, self._seen[key]))
        return self._seen[key]

    def _case(self, flag: int, case: int, k: int) -> int:
        """Simplify value k, given that the flag selects this case."""
        maker = self.makers.get(k)
        return (
            maker.inputs[1 + case]
            if maker and maker.eqn.primitive.name == "select_n" and maker.inputs[0] == flag
            else k
        )

    def _unchanged(self, eqn: JaxprEqn, inputs: tuple[int, ...]) -> int | None:
        """The earlier value that equals the result, if the operation is an identity or undoes a reshape."""
        same = self._handed_on(eqn, inputs)
        while same is not None:
            given, result = self.avals[same], aval_of(eqn.outvars[0])
            if (given.shape, given.dtype) == (result.shape, result.dtype):
                return same
            maker = self.makers.get(same)
            same = maker.inputs[0] if maker and _reshapes(eqn) and _reshapes(maker.eqn) else None
        return None

    def _handed_on(self, eqn: JaxprEqn, inputs: tuple[int, ...]) -> int | None:
        """The value whose entries the result repeats, though perhaps in another shape or dtype."""
        name = eqn.primitive.name
        if _reshapes(eqn) or name in ("convert_element_type", "stop_gradient"):
            return inputs[0]
        if name == "stack" and (maker := self.makers.get(inputs[0])) and maker.outputs == inputs:
            return maker.inputs[0] if (maker.eqn.primitive.name, maker.eqn.params) == ("unstack", eqn.params) else None
        if name == "select_n" and (len(set(inputs[1:])) == 1 or inputs[0] in self._scalars):
            return inputs[1 + int(self._scalars.get(inputs[0], 0))]
        if name not in _NEUTRAL or (name == "and" and self.avals[inputs[0]].dtype != bool):
            return None
        orders = [inputs] if name in ("sub", "div") else [inputs, inputs[::-1]]
        return next((x for x, other in orders if self._scalars.get(other) == _NEUTRAL[name]), None)


def _reshapes(eqn: JaxprEqn) -> bool:
    """Whether an operation keeps all entries, in their order."""
    axes = list(eqn.params.get("broadcast_dimensions") or eqn.params.get("dimensions") or ())
    return (
        eqn.primitive.name in _RESHAPING
        and axes == sorted(axes)
        and aval_of(eqn.invars[0]).size == aval_of(eqn.outvars[0]).size
    )
