"""Find which of a problem's measures are arrays, by tracing them, and replace each by its elements."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core import stages
from jaxlr.core.derived import Derived
from jaxlr.core.elements import Shapes
from jaxlr.core.parameters import Layout, element_names
from jaxlr.core.problem import Elements, Problem
from jaxlr.engine.stage import blank_draw
from jaxlr.errors import InputError
from jaxlr.typing import Leaves

# Each element compiles as a measure of its own, and XLA's time grows faster than their number.
_MOST_ELEMENTS = 512


@functools.lru_cache(maxsize=32)
def in_elements(problem: Problem, layout: Layout) -> Problem:
    """The same problem, with measures that are all single numbers."""
    if problem.shapes or not (shapes := _shapes(problem, layout)):
        return problem
    measures = Elements(shapes, problem.is_keyed)
    for name, measure in problem.reported.items():
        measure = measure.among(shapes) if isinstance(measure, Derived) else measure
        if name not in shapes:
            measures[name] = measure
            continue
        if (size := math.prod(shape := shapes[name])) > _MOST_ELEMENTS:
            raise InputError(
                f"measure {name!r} has {size:,} elements, and the limit is {_MOST_ELEMENTS}. "
                "Take fewer or, for many times, use curves."
            )
        for element, index in zip(element_names(name, shape), np.ndindex(shape), strict=True):
            if element in problem.reported:
                raise InputError(f"measure {element!r} has the name of an element of {name!r}. Rename one of them.")
            measures[element] = measure.element(shape, index)
    return dataclasses.replace(problem, measure=measures)


def _shapes(problem: Problem, layout: Layout) -> Shapes:
    problem = dataclasses.replace(problem, measure={name: x.whole() for name, x in problem.reported.items()})

    def measured(leaves: Leaves) -> dict[str, Array]:
        theta, first, path = problem.with_constants(layout.join(leaves)), blank_draw(), None
        at, _ = stages.begin(problem, theta, first)
        at, _ = stages.advance(problem, theta, at, blank_draw())
        if problem.needs_paths:
            history = jax.tree.map(lambda x: jnp.broadcast_to(x, (problem.usual_length + 1, *jnp.shape(x))), at)
            path = stages.as_path(problem, history, {name: site.value for name, site in first.record.sites.items()})
        means = dict(zip(problem.measures, stages.finish(problem, theta, at, path, blank_draw()), strict=True))
        for name, derived in sorted(problem.derived.items(), key=lambda item: not item[1].parts(item[0])):
            means[name] = derived.value(name, theta, means)
        return means

    found = jax.eval_shape(measured, [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in layout.shapes])
    return {name: found[name].shape for name in problem.reported if found[name].shape}
