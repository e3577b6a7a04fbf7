"""Enumerate a problem's chain, differentiate a function of it, and say which derivatives it does not have."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlr.core.parameters import Entry
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError, SimulationError
from jaxlr.estimators.objections import Kind, Objection, Remedy
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Dual
from jaxlr.exact.outcomes import TIME, Outcomes
from jaxlr.exact.search import Chain, Search
from jaxlr.exact.transitions import Transitions
from jaxlr.tracing.dependence import Dependence, union
from jaxlr.typing import Leaves

NOT_FINITE = Objection(Kind.NO_FINITE_SOLUTION, remedy=Remedy.NEARBY)


class Differentiated(NamedTuple):
    chain: Chain
    values: np.ndarray
    gradients: np.ndarray
    """The values' derivatives, with a last axis for the entries of θ."""
    refused: list[dict[int, Objection]]
    """By measure and entry of θ, the derivatives that mean nothing."""


class Enumeration:
    """A problem's start and step, traced for the derivatives in some `entries` of θ. 64-bit types must be on."""

    def __init__(self, program: Program, leaves: Leaves, entries: Sequence[Entry], long_run: bool) -> None:
        self.transitions = transitions = Transitions(program, long_run)
        continuous, self._entries = transitions.model.continuous, entries
        self.starts = Outcomes(transitions.start, leaves, transitions.width, continuous)
        self.steps = Outcomes(transitions.leave, leaves, transitions.width, continuous)
        self.uses_time = _uses_time(transitions, self.steps)
        self._reasons = _refusals(self.starts, self.steps, continuous)
        self._wanted = [j for j, (leaf, _) in enumerate(entries) if not all(leaf in own for own in self._reasons)]
        self.directions = _directions(leaves, [entries[j] for j in self._wanted])

    def chain(self) -> Chain:
        """The whole chain at θ itself."""
        return Search(self.transitions, self.directions, np.inf, False, follows_zeros=False).chain(
            self.starts, self.steps
        )

    def differentiate(
        self, function: Callable[[Chain], Dual], depth: float = np.inf, counts: bool = False
    ) -> Differentiated:
        """A function of the chain, with its derivatives. `depth` and `counts` are as for `Search`."""
        found: dict[int, Objection] = {}
        search = Search(self.transitions, self.directions, depth, counts, follows_zeros=True)
        with np.errstate(all="ignore"):
            try:
                dual = function(chain := search.chain(self.starts, self.steps))
            except (RefusedError, SimulationError) as error:
                if not search.moves_zeros:
                    raise
                # The trouble may lie only where θ itself never leads, and then the values stand.
                search = Search(self.transitions, self.directions, depth, counts, follows_zeros=False)
                dual = function(chain := search.chain(self.starts, self.steps))
                found = dict.fromkeys(search.moves_zeros, _objection(Kind.OPENS_THE_WAY, str(error)))
        found |= {part: Objection.to(x) for part, x in search.moves_singularities.items()}

        gradients = np.full((*dual.shape[1:], len(self._entries)), np.nan)
        gradients[..., self._wanted] = np.moveaxis(dual[1:], 0, -1)
        by_entry = {self._wanted[part]: reason for part, reason in found.items()}
        refused = [
            by_entry | {j: own[leaf] for j, (leaf, _) in enumerate(self._entries) if leaf in own}
            for own in self._reasons
        ]
        return Differentiated(chain, dual[0], gradients, refused)

    def at(self, leaves: Leaves) -> "Enumeration":
        """The same problem at other values of θ, with no new compilation."""
        moved = copy.copy(self)
        moved.starts, moved.steps = self.starts.at(leaves), self.steps.at(leaves)
        return moved


def _directions(leaves: Leaves, entries: list[Entry]) -> list[Array]:
    """For each part of a dual, the change in each leaf of θ."""
    directions = [np.zeros((1 + len(entries), *leaf.shape)) for leaf in leaves]
    for part, (leaf, element) in enumerate(entries, 1):
        directions[leaf].reshape(1 + len(entries), -1)[part, element] = 1
    return jax.device_put(directions)


def _uses_time(transitions: Transitions, steps: Outcomes) -> bool:
    """Whether a step depends on t. Only a discrete-time chain with a horizon may."""
    marks, model = steps.marks, transitions.model
    moves = TIME in union([marks.weight, marks.after, marks.stops]).jumps
    measures = zip(transitions.problem.measures.items(), marks.numbers, strict=True)
    timed = [name for (name, m), mark in measures if TIME in mark.jumps and (m.accrues or not model.continuous)]
    if (moves or timed) and (model.continuous or transitions.long_run):
        rates = [timer.rate.label for timer in getattr(model, "timers", ()) if timer.max_rate]
        subject = next(iter(rates), "the model's step") if moves else f"measure {timed[0]!r}"
        reads = "t" if moves or not model.continuous else "t or a customer's times"
        raise RefusedError(f"{subject}: it depends on {reads}, which a finite chain's state cannot hold. {SIMULATE}")
    return moves or bool(timed)


def _objection(kind: Kind, detail: str = "") -> Objection:
    return Objection(kind, detail=detail, remedy=Remedy.HOLD_FIXED)


def _refusals(starts: Outcomes, steps: Outcomes, continuous: bool) -> list[dict[int, Objection]]:
    """For each measure, the leaves of θ in which it has no exact derivative."""

    def jumps(*marks: Dependence) -> dict[int, Objection]:
        return {leaf: _objection(Kind.JUMP_IN_CHAIN, place) for leaf, place in union(marks).jumps.items()}

    *discounts, time, limit = starts.marks.numbers
    states, counted = starts.marks.after | steps.marks.after, limit if continuous else limit | time
    shared = dict.fromkeys(states.moves, _objection(Kind.MOVES_VALUES))
    shared |= jumps(states, time, starts.marks.weight, steps.marks.weight, steps.marks.stops)
    shared |= dict.fromkeys([*counted.moves, *counted.jumps], _objection(Kind.WHOLE_STEPS))
    return [jumps(*own) | shared for own in zip(discounts, steps.marks.numbers, strict=True)]
