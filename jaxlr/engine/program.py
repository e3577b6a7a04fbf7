"""A problem traced for one layout of θ: its three stages, and how the results of each depend on θ."""

import math
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core import stages
from jaxlr.core.draws import Draw
from jaxlr.core.parameters import Layout, leaf_name
from jaxlr.core.problem import Problem
from jaxlr.core.stages import PathState
from jaxlr.engine.stage import Replay, Stage, blank_draw, zeros_like
from jaxlr.errors import InputError
from jaxlr.tracing.custom_rules import without_custom_rules
from jaxlr.tracing.dependence import Dependence, follow, settle, union
from jaxlr.typing import Leaves, PyTree, Theta


class Program:
    """The stages `begin`, `advance` and `finish`, which take the leaves of θ and then those of the model's settings.

    With a `length`, whole paths of up to that many steps are recorded. `pathwise` names the IPA draws.
    """

    def __init__(
        self, problem: Problem, layout: Layout, length: int | None = None, pathwise: Collection[str] = ()
    ) -> None:
        self.problem, self.layout, self.length, self.pathwise = problem, layout, length, pathwise
        settings, self._settings = jax.tree.flatten(problem.model.settings)
        shapes = [*layout.shapes, *map(jnp.shape, settings)]
        self.inputs = theta = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
        self.path_state = self._settled_path_state(theta)
        self.begin = Stage("begin", self._begin, theta, None, pathwise)
        self.advance = Stage("advance", self._advance, theta, self.path_state, pathwise)
        ending = self.path_state
        if length is not None:
            ending = jax.tree.map(lambda x: jax.ShapeDtypeStruct((length + 1, *x.shape), x.dtype), ending)
        self.finish = Stage("finish", self._finish, theta, (ending, self.begin.value_shapes), pathwise)

        self._own = [Dependence(frozenset({leaf})) for leaf in range(len(layout.shapes))]
        self._own += [Dependence()] * len(settings)
        self.marks, self.path_marks = self.marked({})
        limits = jax.make_jaxpr(lambda leaves: problem.horizon.limits(self.theta(leaves)))(theta)
        self.horizon_mark = union(follow(without_custom_rules(limits), self._own))

    def __reduce__(self) -> tuple[type["Program"], tuple[object, ...]]:
        """A jaxpr cannot be pickled, so a worker traces the problem again."""
        return Program, (self.problem, self.layout, self.length, self.pathwise)

    def marked(
        self, draws: Mapping[str, Dependence], time: Dependence = Dependence()
    ) -> tuple[dict[Stage, Replay], list[Dependence]]:
        """The `Dependence` on θ of each stage's results, and of each leaf of the path state over any number of steps.

        `draws` and `time` add further sources to follow: the values of the named draws, and the clock.
        """
        first = self.begin.marks(self._own, None, draws)
        path = settle(
            lambda marks: jax.tree.leaves(self.advance.marks(self._own, marks, draws).after),
            jax.tree.leaves(first.after._replace(time=first.after.time | time)),
        )
        recorded = [
            draws.get(name, Dependence())
            for name, x in sorted(self.begin.value_shapes.items())
            for _ in jax.tree.leaves(x)
        ]
        return {
            self.begin: first,
            self.advance: self.advance.marks(self._own, path, draws),
            self.finish: self.finish.marks(self._own, path + recorded, draws),
        }, path

    def size(self, leaves: Collection[int]) -> int:
        """How many numbers these leaves of θ hold."""
        return sum(math.prod(self.layout.shapes[leaf]) for leaf in leaves)

    def theta(self, leaves: Leaves) -> Theta:
        """θ as the model sees it."""
        return self.problem.with_constants(self.layout.join(leaves[: len(self.layout.shapes)]))

    def informed(self, draw: Draw, leaves: Leaves) -> Draw:
        """`draw`, with the model's settings attached."""
        count, limit = len(self.layout.shapes), self.layout.limit
        draw.settings = self._settings.unflatten(leaves[count:]) | ({limit: leaves[count - 1]} if limit else {})
        return draw

    def _begin(self, theta: Leaves, _: None, draw: Draw) -> tuple[PathState, PyTree]:
        path, interim = stages.begin(self.problem, self.theta(theta), self.informed(draw, theta))
        return self._typed(path._replace(record=zeros_like(self.path_state.record))), interim

    def _advance(self, theta: Leaves, path: PathState, draw: Draw) -> tuple[PathState, PyTree]:
        path, interim = stages.advance(self.problem, self.theta(theta), path, self.informed(draw, theta))
        return self._typed(self._recorded(path)), interim

    def _finish(self, theta: Leaves, before: tuple[PathState, PyTree], draw: Draw) -> tuple[list[Array], None]:
        (path, initial_draws), whole = before, None
        if self.length is not None:
            path, whole = jax.tree.map(lambda x: x[-1], path), stages.as_path(self.problem, path, initial_draws)
        return stages.finish(self.problem, self.theta(theta), path, whole, self.informed(draw, theta)), None

    def _recorded(self, path: PathState) -> PathState:
        return path._replace(record=None) if self.length is None else path

    def _typed(self, path: PathState) -> PathState:
        return jax.tree.map(lambda x, like: jnp.asarray(x).astype(like.dtype), path, self.path_state)

    def _settled_path_state(self, theta: list[jax.ShapeDtypeStruct]) -> PathState:
        """The path state's shapes, with types wide enough for every step: a state that starts as 0 can hold 0.5."""

        def begin(theta: Leaves) -> PathState:
            return stages.begin(self.problem, self.theta(theta), self.informed(blank_draw(), theta))[0]

        def advance(theta: Leaves, path: PathState) -> PathState:
            after, _ = stages.advance(self.problem, self.theta(theta), path, self.informed(blank_draw(), theta))
            return self._recorded(after)

        def widened(
            keys: tuple[object, ...], old: jax.ShapeDtypeStruct, new: jax.ShapeDtypeStruct
        ) -> jax.ShapeDtypeStruct:
            if old.shape != new.shape:
                name = leaf_name(keys[1:], "state")
                raise InputError(f"{name!r} starts with shape {old.shape}, but a step gives it {new.shape}.")
            dtype = jnp.promote_types(old.dtype, new.dtype)
            return jax.ShapeDtypeStruct(old.shape, jnp.result_type(float) if dtype.kind == "f" else dtype)

        path = jax.eval_shape(begin, theta)
        path = jax.tree.map_with_path(widened, path, path)
        while True:
            after = jax.eval_shape(advance, theta, path)
            wider = jax.tree.map_with_path(widened, path._replace(record=after.record), after)
            if wider._replace(record=None) == path._replace(record=None):
                return wider
            path = wider
