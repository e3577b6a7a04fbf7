"""A jaxpr as one flat list of operations, with none repeated and none unused."""

from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxlr.engine.dependence import CALLS


class Operation(NamedTuple):
    eqn: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Graph:
    """Values go by number. The jaxpr's own inputs are the first."""

    def __init__(self, closed: Any) -> None:
        self.avals: list[Any] = [variable.aval for variable in closed.jaxpr.invars]
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Any, tuple[int, ...]] = {}
        self.outputs = self._add(closed, list(range(len(self.avals))))
        needed, kept = set(self.outputs), []
        for operation in reversed(self.operations):
            if not needed.isdisjoint(operation.outputs):
                needed.update(operation.inputs)
                kept.append(operation)
        self.operations = kept[::-1]

    def _new(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _constant(self, value: Any, aval: Any, key: Any) -> int:
        if key not in self._seen:
            self._seen[key] = (self._new(aval),)
            self.constants[len(self.avals) - 1] = value
        return self._seen[key][0]

    def _add(self, closed: Any, inputs: list[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self._constant(value, variable.aval, id(value))

        def read(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return known[atom]
            value = np.asarray(atom.val, atom.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]
            return self._constant(value, atom.aval, (value.dtype, value.shape, value.tobytes()))

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._results(eqn, tuple(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, eqn: JaxprEqn, inputs: tuple[int, ...]) -> Any:
        name, params = eqn.primitive.name, eqn.params
        if name in CALLS:
            return self._add(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], list(inputs))
        if name == "stop_gradient" or (
            name == "convert_element_type" and params["new_dtype"] == self.avals[inputs[0]].dtype
        ):
            return inputs
        if name == "select_n" and len(set(inputs[1:])) == 1:
            return inputs[1:2]
        try:
            hash(key := (eqn.primitive, inputs, *params.items()))
        except TypeError:
            key = object()
        if key not in self._seen:
            self._seen[key] = tuple(self._new(variable.aval) for variable in eqn.outvars)
            self.operations.append(Operation(eqn, inputs, self._seen[key]))
        return self._seen[key]
