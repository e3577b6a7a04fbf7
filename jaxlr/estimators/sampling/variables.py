"""The state variables and clocks that the long run watches, as one row of numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.model import Model
from jaxlr.core.parameters import leaf_name
from jaxlr.engine.program import Program
from jaxlr.errors import shorten
from jaxlr.models.gsmp.step import GSMPState
from jaxlr.tracing.graph import Graph
from jaxlr.tracing.operations import stop_gradient

_MOST_PER_ARRAY = 512


def _by_name(model: Model, state: Any) -> dict[str, Array]:
    shown = jax.tree.leaves_with_path(model.visible(state))
    found = {f"the state variable {shorten(leaf_name(path, 'state'))!r}": x for path, x in shown}
    if isinstance(base := model.base_state(state), GSMPState):
        # Under IPA, a clock's tangent holds its phase, which may rightly wander for ever.
        for group, clocks in zip(base.clock_groups, base.clocks, strict=True):
            found[f"the clock {shorten(group.name)!r}"] = stop_gradient(clocks.left)
    return found


def watched(model: Model, state: Any) -> Array:
    """A large array is summed in a few groups."""
    rows = [jnp.zeros(0)]
    for x in _by_name(model, state).values():
        flat = jnp.ravel(x).astype(float)
        if flat.size > _MOST_PER_ARRAY:
            flat = jnp.pad(flat, (0, -flat.size % _MOST_PER_ARRAY)).reshape(-1, _MOST_PER_ARRAY).sum(axis=0)
        rows.append(flat)
    return jnp.concatenate(rows)


class Variables:
    """What is known of each number that is `watched`, from the jaxpr of a step."""

    def __init__(self, program: Program) -> None:
        model, stage, named = program.problem.model, program.advance, {}

        def variables(cursor: Any) -> list[Array]:
            named.update(_by_name(model, cursor.state))
            return list(named.values())

        graph = Graph(jax.make_jaxpr(variables)(program.cursor))
        structure = jax.tree.structure(program.cursor)
        relevant = stage.leaves_behind(structure.unflatten(range(structure.num_leaves)).earned)[0]
        self.names: list[str] = []
        flags = []
        for (name, x), k in zip(named.items(), graph.outputs, strict=True):
            size = min(np.size(x), _MOST_PER_ARRAY)
            self.names += [name] * size
            matters = not relevant.isdisjoint(graph.inputs_behind([k]))
            flags += [(matters, matters and k < structure.num_leaves and stage.leaves_behind([k])[1])] * size
        self.matters, self.is_random = np.array(flags, bool).reshape(-1, 2).T
        """Whether it bears on a measure, as a mere counter does not; and whether a draw may then change it too."""

    def named(self, which: np.ndarray) -> list[str]:
        return list(dict.fromkeys(name for name, is_named in zip(self.names, which, strict=True) if is_named))
