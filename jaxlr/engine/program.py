"""A problem traced for one layout of θ: its three stages, and what θ reaches in each."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core import stages
from jaxlr.core.draws import Draw
from jaxlr.core.parameters import Layout, leaf_name
from jaxlr.core.problem import Problem
from jaxlr.core.stages import Cursor
from jaxlr.engine.dependence import Mark, follow, settle, union
from jaxlr.engine.stage import Replay, Stage, blank_draw, zeros_like
from jaxlr.errors import InputError


class Program:
    """With a `length`, whole paths of up to that many steps are recorded."""

    def __init__(self, problem: Problem, layout: Layout, length: int | None = None) -> None:
        self.problem, self.layout, self.length = problem, layout, length
        theta = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in layout.shapes]
        self.cursor = self._settled_cursor(theta)
        self.begin = Stage("begin", self._begin, theta, None)
        self.advance = Stage("advance", self._advance, theta, self.cursor)
        ending = self.cursor
        if length is not None:
            ending = jax.tree.map(lambda x: jax.ShapeDtypeStruct((length + 1, *x.shape), x.dtype), ending)
        self.finish = Stage("finish", self._finish, theta, (ending, self.begin.value_shapes))

        own = [Mark(frozenset({leaf})) for leaf in range(len(theta))]
        first = self.begin.marks(own, None)
        self.cursor_marks = settle(
            lambda marks: jax.tree.leaves(self.advance.marks(own, marks).after), jax.tree.leaves(first.after)
        )
        """One per leaf of the cursor, over any number of steps."""
        self.marks: dict[Stage, Replay] = {self.begin: first} | {
            stage: stage.marks(own, self.cursor_marks) for stage in (self.advance, self.finish)
        }
        limits = jax.make_jaxpr(lambda leaves: problem.horizon.limits(self._theta(leaves)))(theta)
        self.horizon_mark = union(follow(limits, own))

    def _theta(self, leaves: list[Array]) -> Any:
        return self.problem.with_constants(self.layout.join(leaves))

    def _begin(self, theta: list[Array], _: None, draw: Draw) -> tuple[Cursor, Any]:
        cursor, outlook = stages.begin(self.problem, self._theta(theta), draw)
        return self._typed(cursor._replace(record=zeros_like(self.cursor.record))), outlook

    def _advance(self, theta: list[Array], cursor: Cursor, draw: Draw) -> tuple[Cursor, Any]:
        cursor, outlook = stages.advance(self.problem, self._theta(theta), cursor, draw)
        return self._typed(self._recorded(cursor)), outlook

    def _finish(self, theta: list[Array], before: tuple[Cursor, Any], draw: Draw) -> tuple[list[Array], None]:
        (cursor, initial_draws), path = before, None
        if self.length is not None:
            cursor, path = (
                jax.tree.map(lambda x: x[-1], cursor),
                stages.as_path(self.problem, cursor, initial_draws),
            )
        return stages.finish(self.problem, self._theta(theta), cursor, path, draw), None

    def _recorded(self, cursor: Cursor) -> Cursor:
        return cursor._replace(record=None) if self.length is None else cursor

    def _typed(self, cursor: Cursor) -> Cursor:
        return jax.tree.map(lambda x, like: jnp.asarray(x).astype(like.dtype), cursor, self.cursor)

    def _settled_cursor(self, theta: list[Any]) -> Cursor:
        """The cursor's shapes, with types wide enough for every step: a state that starts as 0 can hold 0.5."""

        def begin(theta: list[Array]) -> Cursor:
            return stages.begin(self.problem, self._theta(theta), blank_draw())[0]

        def advance(theta: list[Array], cursor: Cursor) -> Cursor:
            return self._recorded(stages.advance(self.problem, self._theta(theta), cursor, blank_draw())[0])

        def widened(path: Any, old: Any, new: Any) -> jax.ShapeDtypeStruct:
            if old.shape != new.shape:
                name = leaf_name(path[1:], "state")
                raise InputError(f"{name!r} starts with shape {old.shape}, but a step gives it {new.shape}.")
            dtype = jnp.promote_types(old.dtype, new.dtype)
            return jax.ShapeDtypeStruct(old.shape, jnp.result_type(float) if dtype.kind == "f" else dtype)

        cursor = jax.eval_shape(begin, theta)
        cursor = jax.tree.map_with_path(widened, cursor, cursor)
        while True:
            after = jax.eval_shape(advance, theta, cursor)
            wider = jax.tree.map_with_path(widened, cursor._replace(record=after.record), after)
            if wider._replace(record=None) == cursor._replace(record=None):
                return wider
            cursor = wider
