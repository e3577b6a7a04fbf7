"""A jaxpr as one flat list of operations, with none repeated and none unused."""

from collections.abc import Collection, Container, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import JaxprEqn, Literal

from jaxlr.tracing.custom_rules import bind
from jaxlr.tracing.origins import CALLS, callee

_RESHAPING = frozenset("broadcast_in_dim reduce_and reduce_max reduce_min reduce_or reduce_sum reshape squeeze".split())  # noqa: SIM905
_NEUTRAL = {"add": 0, "add_any": 0, "sub": 0, "or": 0, "mul": 1, "div": 1, "and": 1}
_EXACT = {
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
    """Values go by number. The jaxpr's own inputs are the first."""

    def __init__(self, closed: Any) -> None:
        self.avals: list[Any] = [variable.aval for variable in closed.jaxpr.invars]
        self._inputs = len(self.avals)
        self.constants: dict[int, Any] = {}
        self.makers: dict[int, Operation] = {}
        self._scalars: dict[int, Any] = {}
        self._seen: dict[Any, tuple[int, ...]] = {}
        self.outputs = self._add(closed, list(range(len(self.avals))))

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

    def hold_only(self, wanted: Collection[int], flag: int) -> None:
        """Where a flag chooses between each output and the input that it replaces, do so for the `wanted` alone."""
        self.outputs = [new if old in wanted else self._case(flag, 0, new) for old, new in enumerate(self.outputs)]

    def update_only(self, wanted: Collection[int]) -> None:
        """Where each output is the next round's input, stop updating those that can never reach the `wanted` ones."""
        needed, fresh = set(), set(wanted)
        while fresh:
            needed |= fresh
            fresh = self.inputs_behind([self.outputs[k] for k in fresh if k < len(self.outputs)]) - needed
        self.outputs = [new if old in needed else old for old, new in enumerate(self.outputs)]

    def make_a_choice(self, k: int, flag: int, cases: Sequence[Any]) -> dict[int, Any]:
        """Have a flag choose value k from two that are known already. They come back, by their new numbers."""
        [eqn] = jax.make_jaxpr(lax.select_n)(self.avals[flag], self.avals[k], self.avals[k]).eqns
        known = {self._new(self.avals[k]): case for case in cases}
        self.makers[k] = Operation(eqn, (flag, *known), (k,))
        return known

    def evaluate(self, wanted: Any, known: dict[int, Any]) -> Any:
        """The values of a tree of numbers. `known` holds the constants and the inputs, and gains what is found."""
        for eqn, inputs, outputs in self.behind(jax.tree.leaves(wanted), known):
            known.update(zip(outputs, bind(eqn, [known[k] for k in inputs]), strict=True))
        return jax.tree.map(lambda k: jnp.asarray(known[k], self.avals[k].dtype), wanted)

    def _new(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        """Small ones go by their value, and so are known to be equal wherever they come from."""
        key: Any = id(value)
        if not isinstance(value, Tracer) and aval.size <= _COMPARED_UP_TO and isinstance(aval.dtype, np.dtype):
            value = np.asarray(value, aval.dtype)
            key = value.dtype, value.shape, value.tobytes()
        if key not in self._seen:
            self._seen[key] = (k := self._new(aval),)
            self.constants[k] = value
            self._scalars |= {k: value} if isinstance(value, np.ndarray) and not value.ndim else {}
        return self._seen[key][0]

    def _add(self, closed: Any, inputs: list[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self._constant(value, variable.aval)

        def read(atom: Any) -> int:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._results(eqn, tuple(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, eqn: JaxprEqn, inputs: tuple[int, ...]) -> Any:
        name, params = eqn.primitive.name, eqn.params
        if name in CALLS:
            return self._add(callee(eqn), list(inputs))
        if name == "select_n":
            inputs = (inputs[0], *(self._case(inputs[0], n, k) for n, k in enumerate(inputs[1:])))
        if (same := self._unchanged(eqn, inputs)) is not None:
            return (same,)
        if name in _EXACT and all(k in self._scalars for k in inputs):
            value, aval = _EXACT[name](*(self._scalars[k] for k in inputs)), cast(Any, eqn.outvars[0].aval)
            # NumPy and XLA may turn a float into different integers.
            if value.dtype.kind != "f" or aval.dtype.kind == "f":
                return (self._constant(value, aval),)
        try:
            hash(key := (eqn.primitive, inputs, *params.items()))
        except TypeError:
            key = object()
        if key not in self._seen:
            self._seen[key] = tuple(self._new(variable.aval) for variable in eqn.outvars)
            self.makers |= dict.fromkeys(self._seen[key], Operation(eqn, inputs, self._seen[key]))
        return self._seen[key]

    def _case(self, flag: int, case: int, k: int) -> int:
        """What value k is, given that the flag picks this case."""
        maker = self.makers.get(k)
        return (
            maker.inputs[1 + case]
            if maker and maker.eqn.primitive.name == "select_n" and maker.inputs[0] == flag
            else k
        )

    def _unchanged(self, eqn: JaxprEqn, inputs: tuple[int, ...]) -> int | None:
        """The earlier value that an operation merely hands on, if there is one."""
        same = self._handed_on(eqn, inputs)
        while same is not None:
            given, result = self.avals[same], cast(Any, eqn.outvars[0].aval)
            if (given.shape, given.dtype) == (result.shape, result.dtype):
                return same
            maker = self.makers.get(same)
            same = maker.inputs[0] if maker and _reshapes(eqn) and _reshapes(maker.eqn) else None
        return None

    def _handed_on(self, eqn: JaxprEqn, inputs: tuple[int, ...]) -> int | None:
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


def _reshapes(eqn: Any) -> bool:
    """Whether an operation keeps all numbers, in their order."""
    axes = list(eqn.params.get("broadcast_dimensions") or eqn.params.get("dimensions") or ())
    return (
        eqn.primitive.name in _RESHAPING
        and axes == sorted(axes)
        and eqn.invars[0].aval.size == eqn.outvars[0].aval.size
    )
