"""Find a chain's states and arcs by breadth-first search from its start."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxlr.errors import RefusedError, SimulationError
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Arcs, Dual, sums, times
from jaxlr.exact.outcomes import Batch, Outcomes
from jaxlr.exact.transitions import Transitions
from jaxlr.tracing.guards import Singularity
from jaxlr.typing import State

MOST_STATES = 250_000
_MOST_NUMBERS = 60_000_000
_THIN, _FIRST_LEAP, _LEAP = 32, 16, 8192
_BOUND_IT = f"Bound the state, as with a capacity, or make the model smaller. {SIMULATE}"


class Chain(NamedTuple):
    arcs: Arcs
    start: Dual
    rewards: Dual
    """By state and measure: what is earned there per step or unit of time, or what a path that ends there gives."""
    stops: np.ndarray
    """The states in which paths end, whatever the time."""
    goes_on: np.ndarray
    """The states that the search expanded: all but the stops, and those that only a path's last step reaches."""
    visible: Callable[[np.ndarray], State]
    """Some states as measures see them, along a first axis."""
    describe: Callable[[int], str]


class Search:
    """A breadth-first search, `depth` steps deep. If `counts`, a state includes how many steps led to it.

    With `follows_zeros` it also takes the arcs that have no weight at θ, but would have at values nearby.
    """

    def __init__(
        self, transitions: Transitions, directions: list[Array], depth: float, counts: bool, follows_zeros: bool
    ) -> None:
        self._transitions, self._directions = transitions, directions
        self._depth, self._counts, self._follows_zeros = depth, counts, follows_zeros
        self._index: dict[bytes, int] = {}
        self._arcs: list[tuple[np.ndarray, np.ndarray, Dual]] = []
        self._numbers = self._most_choices = 0
        self.moves_zeros: set[int] = set()
        """The parameters that move a weight of 0."""
        self.moves_singularities: dict[int, Singularity] = {}

    def chain(self, starts: Outcomes, steps: Outcomes) -> Chain:
        frontier, *_ = self._level(starts, np.zeros((1, self._transitions.width + 1)), np.zeros(1, int), True, False)
        _, first, chances = self._gathered_arcs()
        levels, next_leap = [], _FIRST_LEAP
        for depth in itertools.count():
            if not len(frontier):
                break
            going = depth < self._depth
            ids = np.arange(len(self._index) - len(frontier), len(self._index))
            frontier, strides, rewards, stops = self._level(steps, frontier, ids, going, self._counts)
            levels.append((rewards, stops, ~stops & going))
            if depth >= next_leap and 0 < len(frontier) <= _THIN and self._depth == np.inf and not self._counts:
                ahead = self._extrapolate(steps, frontier, strides)
                frontier, next_leap = np.concatenate([frontier, ahead]), depth if len(ahead) > _THIN else 2 * depth

        rewards, stops, goes_on = zip(*levels, strict=True)
        size = len(self._index)
        rows = np.frombuffer(b"".join(self._index)).reshape(size, -1)[:, :-1]
        return Chain(
            Arcs(size, *self._gathered_arcs()),
            sums(first, chances, size),
            np.concatenate(rewards, axis=1),
            np.concatenate(stops),
            np.concatenate(goes_on),
            lambda states: self._transitions.visible(rows[states]),
            lambda state: self._transitions.describe(rows[state]),
        )

    def _level(
        self, outcomes: Outcomes, states: np.ndarray, ids: np.ndarray, going: bool, tick: bool
    ) -> tuple[np.ndarray, np.ndarray, Dual, np.ndarray]:
        """Expand `states` and record their arcs. Return the new states, the change to each, and rewards and stops."""
        is_start, on_arcs = not self._index, self._transitions.on_arcs
        fresh, strides, stops = [], [], np.zeros(len(states), bool)
        rewards = np.zeros((len(self._directions[0]) if self._directions else 1, len(states), len(on_arcs)))
        for batch in outcomes.of(states, self._directions, going):
            found, taken = batch.outcomes, self._taken(outcomes, batch, states, going, is_start)
            source, weight = batch.states[np.nonzero(taken)[0]], found.weight[:, taken]
            after = np.column_stack([found.after[taken], states[source, -1] + tick])
            target, new = self._register(after, weight.size)
            self._arcs.append((ids[source], target, weight))
            fresh.append(after[new])
            strides.append(after[new] - states[source[new]])
            if not is_start:
                stops[batch.states] = found.stops[:, 0]
                rewards[:, batch.states[:, None], ~on_arcs] = found.numbers[:, :, 0, ~on_arcs]
                for measure in np.flatnonzero(on_arcs):
                    np.add.at(rewards[..., measure].T, source, times(weight, found.numbers[:, taken, measure]).T)
        return np.concatenate(fresh), np.concatenate(strides), rewards, stops

    def _taken(self, outcomes: Outcomes, batch: Batch, states: np.ndarray, going: bool, is_start: bool) -> np.ndarray:
        """A mask of the outcomes that are arcs. Raises an error if one of them fails a check."""
        found = batch.outcomes
        self._most_choices = max(self._most_choices, found.choices.max())
        possible = found.exists & ~found.stops & going
        taken = possible & (found.weight[0] != 0)
        moved_zeros = possible & ~taken & (found.weight[1:] != 0)
        self.moves_zeros.update(np.flatnonzero(moved_zeros.any(axis=(1, 2))).tolist())
        taken |= moved_zeros.any(axis=0) & self._follows_zeros
        for parameter, singularity in np.argwhere(batch.moved_singularities[found.exists].any(axis=0)).tolist():
            self.moves_singularities[parameter] = outcomes.singularities[singularity]

        for row, column in np.argwhere(~found.state_is_valid | (taken & ~found.is_valid))[:1]:
            state = states[batch.states[row]]
            label, message = outcomes.fault(state, going, batch.first[row] + column)
            if label == "max_tracked":
                raise RefusedError(f"The network can hold more customers than max_tracked allows. {_BOUND_IT}")
            where = "" if is_start else f"\nIt happens on the step from {self._transitions.describe(state[:-1])}."
            raise SimulationError(f"{label}: {message}{where}")
        return taken

    def _register(self, states: np.ndarray, numbers: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Each state's index, and the positions of the new ones. `numbers` more are being held for arcs."""
        index, known = self._index, len(self._index)
        # Adding 0 makes -0 and 0 one state.
        keys = np.ascontiguousarray(states + 0.0).view(f"V{8 * states.shape[1]}").ravel().tolist()
        ids = np.array([index.setdefault(key, len(index)) for key in keys], int)
        self._numbers += 2 * numbers + (len(index) - known) * states.shape[1]
        if len(index) > MOST_STATES:
            raise RefusedError(f"The chain has more than {MOST_STATES:,} states, the exact method's limit. {_BOUND_IT}")
        if self._numbers > _MOST_NUMBERS:
            raise RefusedError(
                f"The chain's first {len(index):,} states, with their arcs and derivatives, take more than "
                f"{_MOST_NUMBERS:,} numbers, the exact method's limit. Ask for fewer derivatives. Or: {_BOUND_IT}"
            )
        distinct, positions = np.unique(ids, return_index=True)
        return ids, positions[distinct >= known]

    def _extrapolate(self, steps: Outcomes, frontier: np.ndarray, strides: np.ndarray) -> np.ndarray:
        """Find new states by repeating the change that led to each frontier state, for as long as arcs confirm it.

        A long thin chain would otherwise take a whole batch for each state.
        """
        length = max(2, int(_LEAP // (len(frontier) * max(1, self._most_choices / 8))))
        rays = frontier[:, None] + np.arange(length)[:, None] * strides[:, None]
        guesses, leads_on = rays.reshape(-1, rays.shape[-1]), np.zeros(len(frontier) * length, bool)
        hoped = np.roll(guesses, -1, axis=0)[:, None, :-1]
        for states, _, found, _ in steps.of(guesses, self._directions, True, self._most_choices):
            arcs = found.exists & ~found.stops & (found.weight[0] > 0) & found.is_valid & found.state_is_valid
            leads_on[states[(arcs & (found.after == hoped[states]).all(axis=-1)).any(axis=1)]] = True
        reached = rays[:, 1:][np.logical_and.accumulate(leads_on.reshape(-1, length)[:, :-1], axis=1)]
        return reached[self._register(reached)[1]]

    def _gathered_arcs(self) -> tuple[np.ndarray, np.ndarray, Dual]:
        source, target, weight = (np.concatenate(part, axis=-1) for part in zip(*self._arcs, strict=True))
        self._arcs = []
        return source, target, weight
