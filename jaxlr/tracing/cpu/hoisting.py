"""Take out of the loop what is the same for all paths, or one of just two numbers."""

from typing import Any, NamedTuple

import numpy as np

from jaxlr.tracing.cpu.fusion import ELEMENTWISE
from jaxlr.tracing.custom_rules import bind
from jaxlr.tracing.graph import Graph


class _Cases(NamedTuple):
    """A number that one flag of a path decides, such as the rate of a server that is idle or busy."""

    flag: int
    numbers: tuple[Any, Any]


def hoisted(graph: Graph) -> dict[int, Any]:
    """The values that no path has a part in. A number that follows from them and one flag becomes a single choice."""
    shared = dict(graph.constants)
    decided = {k: _Cases(k, (np.False_, np.True_)) for k, aval in enumerate(graph.avals) if aval.dtype == bool}
    for eqn, inputs, outputs in graph.behind(graph.outputs):
        own = {k for k in inputs if k not in shared}
        if not own:
            shared.update(zip(outputs, bind(eqn, [shared[k] for k in inputs]), strict=True))
        elif own <= decided.keys() and _may_go_by_cases(eqn.primitive.name, graph.avals[outputs[0]]):
            flag, *other_flags = {decided[k].flag for k in own}
            if other_flags:
                continue
            [if_not], [if_so] = (
                bind(eqn, [decided[k].numbers[case] if k in own else shared[k] for k in inputs]) for case in (0, 1)
            )
            decided[outputs[0]] = _Cases(flag, (if_not, if_so))
            # An operation on the flag itself is as cheap as a choice.
            if own != {flag}:
                shared |= graph.make_a_choice(outputs[0], flag, (if_not, if_so))
    return shared


def _may_go_by_cases(name: str, result: Any) -> bool:
    # For arrays, the choice can cost more than it saves. XLA's compiler can crash on an integer over a constant 0.
    return name in ELEMENTWISE and not result.ndim and (name not in ("div", "rem") or result.dtype.kind == "f")
