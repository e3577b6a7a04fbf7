"""Enumerate the outcomes of a step from many states, in compiled batches, with derivatives of weights and rewards."""

import copy
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Check
from jaxlr.errors import RefusedError
from jaxlr.exact.choices import SIMULATE, Choices
from jaxlr.exact.transitions import Transition, show
from jaxlr.tracing import guards
from jaxlr.tracing.custom_rules import without_custom_rules
from jaxlr.tracing.dependence import Dependence, follow
from jaxlr.typing import Leaves, PyTree

T = TypeVar("T")
TIME = -1
"""A key in `Dependence.jumps`, in place of a leaf of θ, which says that the value depends on t."""
_BATCH_OUTCOMES, _BATCH_NUMBERS = 2048, 2**19
_MOST_OUTCOMES = 30_000_000


class Outcome(NamedTuple, Generic[T]):
    """A `Transition` and its rate or probability. In a batch, the axes are (a dual's parts,) state and outcome."""

    weight: T
    numbers: PyTree
    after: T
    stops: T
    exists: T
    choices: T
    state_is_valid: T
    is_valid: T


class Batch(NamedTuple):
    states: np.ndarray
    first: np.ndarray
    """The number of each row's first outcome."""
    outcomes: Outcome[np.ndarray]
    moved_singularities: np.ndarray
    """For each outcome, whether each parameter moves each singularity."""


class Outcomes:
    """The outcomes of `function`, a method of `Transitions`. A state's last column is the caller's step counter."""

    def __init__(self, function: Callable[..., Transition], leaves: Leaves, width: int, continuous: bool) -> None:
        self._function, self._leaves, self._width, self._continuous = function, leaves, width, continuous
        self._block = 1
        self.singularities: list[guards.Singularity] = []
        self._checks: list[Check] = []
        example = leaves, np.zeros(width), self._time(np.zeros(())), np.True_, np.zeros((), int)
        closed, shapes = jax.make_jaxpr(self._outcome, return_shape=True)(*example)
        self._closed, self._structure = without_custom_rules(closed), jax.tree.structure(shapes)
        own = [Dependence(frozenset({leaf})) for leaf in range(len(leaves))]
        marks = follow(self._closed, [*own, Dependence(), Dependence(jumps={TIME: "t"}), Dependence(), Dependence()])
        self.marks: Outcome[Dependence] = self._structure.unflatten(marks)
        self._compiled = jax.jit(jax.vmap(jax.vmap(self._with_derivatives, (*[None] * 4, 0)), (None, None, 0, None, 0)))
        self._checked = jax.jit(self._with_checks)

    def at(self, leaves: Leaves) -> "Outcomes":
        """The outcomes at other values of θ. They share the compiled code, and the lists that tracing fills."""
        moved = copy.copy(self)
        moved._leaves = leaves
        return moved

    def of(self, states: np.ndarray, directions: list[Array], going: bool, most: float = np.inf) -> Iterator[Batch]:
        """The outcomes of each state, or about the first `most`. Derivatives are taken along `directions`."""
        parts = len(directions[0]) if directions else 1
        numbers = self._width + parts * (1 + len(self.marks.numbers))
        rows = max(1, min(_BATCH_OUTCOMES, _BATCH_NUMBERS // numbers) // self._block)
        done, needed = np.zeros(len(states), int), np.ones(len(states), int)
        while (todo := needed - done).any():
            if needed.sum() * self._block > _MOST_OUTCOMES:
                raise RefusedError(
                    f"The draws of one step have more than {_MOST_OUTCOMES:,} outcomes over the states reached: "
                    f"too many for the exact method. {SIMULATE}"
                )
            owners = np.repeat(np.arange(len(states)), todo)
            firsts = (np.arange(len(owners)) - np.repeat(np.cumsum(todo) - needed, todo)) * self._block
            done = needed.copy()
            for at in range(0, len(owners), rows):
                owner, first = owners[at : at + rows], firsts[at : at + rows]
                padded = np.arange(rows) % len(owner)
                found = self._compiled(
                    self._leaves, directions, states[owner[padded]], going, first[padded, None] + np.arange(self._block)
                )
                found, moved = jax.tree.map(itemgetter(slice(len(owner))), jax.device_get(found))
                choices = np.where(found.stops[:, 0] | (not going), 1, found.choices.max(axis=1))
                blocks = np.ceil(np.minimum(choices, min(most, 2 * _MOST_OUTCOMES)) / self._block)
                np.maximum.at(needed, owner, blocks.astype(int))
                duals = {"weight": found.weight.transpose(2, 0, 1), "numbers": found.numbers.transpose(2, 0, 1, 3)}
                yield Batch(owner, first, found._replace(**duals), moved)

    def fault(self, state: np.ndarray, going: bool, number: int) -> tuple[str, str]:
        """The label and the message of the first check that an outcome fails."""
        results = jax.device_get(self._checked(self._leaves, state, going, number))
        for check, (holds, shown) in zip(self._checks, results, strict=True):
            if not holds:
                return check.label, check.message.format(*map(show, shown))
        return "the model", "a check failed by no more than rounding: some value sits on its limit."

    def _with_checks(self, leaves: Leaves, state: Array, going: Array, number: Array) -> list[PyTree]:
        found = self._function(leaves, state[:-1], self._time(state[-1]), going, Choices(number))
        self._checks[:] = [*found.state_checks, *found.outcome_checks]
        return [(check.holds, check.shown) for check in self._checks]

    def _time(self, counter: Array | np.ndarray) -> Array | np.ndarray:
        return np.zeros(()) if self._continuous else counter.astype(int)

    def _outcome(self, leaves: Leaves, row: Array, t: Array, going: Array, number: Array) -> Outcome:
        choices = Choices(number)
        after, numbers, stops, *checks = self._function(leaves, row, t, going, choices)
        self._block = choices.widest
        valid = [jnp.array([True, *(check.holds for check in group)]).all() for group in checks]
        numbers = [jnp.asarray(x, float) for x in numbers]
        return Outcome(choices.weight, numbers, after, stops, choices.rest == 0, choices.count, *valid)

    def _with_derivatives(
        self, leaves: Leaves, directions: list[Array], state: Array, going: Array, number: Array
    ) -> tuple[Outcome, Array]:
        rest = [state[:-1], self._time(state[-1]), going, number]
        moving = [True] * len(leaves) + [False] * len(rest)
        needed = [index <= len(self.marks.numbers) for index in range(self._structure.num_leaves)]

        def evaluate(leaves: Leaves) -> tuple[PyTree, Outcome]:
            outputs, watched = guards.evaluate(self._closed, [*leaves, *rest], moving, needed)
            self.singularities[:] = [singularity for singularity, _ in watched]
            outcome = self._structure.unflatten(outputs)
            return (jnp.array([outcome.weight, *outcome.numbers]), [x for _, x in watched]), outcome

        def along(direction: list[Array]) -> tuple[Array, Array, Array, Outcome]:
            (values, _), (tangents, singularities), outcome = jax.jvp(evaluate, (leaves,), (direction,), has_aux=True)
            return (
                values,
                tangents,
                jnp.array([(singularity != 0).any() for singularity in singularities], bool),
                outcome,
            )

        parts = len(directions[0]) if directions else 1
        values, tangents, moved, outcome = jax.vmap(along, out_axes=(None, 0, 0, None), axis_size=parts)(directions)
        duals = jnp.concatenate([values[None], tangents[1:]])
        return outcome._replace(weight=duals[:, 0], numbers=duals[:, 1:]), moved[1:]
