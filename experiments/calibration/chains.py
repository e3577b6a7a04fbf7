"""Exact means on a finite Markov chain, by NumPy and SciPy alone."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

Moves = Callable[[Any], Iterable[tuple[float, Any]]]
"""From a state, the rate or probability of each next state."""
Reward = Callable[[Any], float]


class Chain:
    """It stays in any state where `stops` holds, and earns nothing there.

    `seasonal` moves are added to the others, with their rates times 1 + sin(t).
    """

    def __init__(
        self,
        start: Any,
        moves: Moves,
        *,
        discrete: bool = False,
        seasonal: Moves = lambda state: (),
        stops: Callable[[Any], bool] = lambda state: False,
    ) -> None:
        self._discrete, self._states, index, arcs = discrete, [start], {start: 0}, []
        for i, state in enumerate(self._states):
            for kind, own in enumerate(() if stops(state) else (moves, seasonal)):
                for rate, after in (move for move in own(state) if move[0] > 0):
                    if index.setdefault(after, len(index)) == len(self._states):
                        self._states.append(after)
                    arcs.append((kind, i, index[after], rate))
        self._steady, self._seasonal = generators = np.zeros((2, len(index), len(index)))
        for kind, i, j, rate in arcs:
            generators[kind, i, j] += rate
            generators[kind, i, i] -= rate
        self._going = ~self._of(stops).astype(bool)

    def final(self, reward: Reward, time: float) -> float:
        return self._up_to(time)[0] @ self._of(reward)

    def total(self, reward: Reward, time: float) -> float:
        return self._up_to(time)[1] @ (self._of(reward) * self._going)

    def total_until_stopped(self, reward: Reward) -> float:
        return np.linalg.solve(-self._steady[self._going][:, self._going], self._of(reward)[self._going])[0]

    def long_run(self, reward: Reward) -> float:
        # With π Q = 0 and π 1 = 1, π (Q + 1) is 1 in every entry.
        return np.linalg.solve((self._steady + 1).T, np.ones(len(self._states))) @ self._of(reward)

    def _of(self, function: Callable[[Any], Any]) -> np.ndarray:
        return np.array([function(state) for state in self._states], float)

    def _up_to(self, time: float) -> np.ndarray:
        """The probability of each state at the end, and the mean time spent in it."""

        def change(t: float, both: np.ndarray) -> np.ndarray:
            mass = both[: len(self._states)]
            return np.append(mass @ self._steady + (1 + np.sin(t)) * (mass @ self._seasonal), mass)

        both = np.eye(1, 2 * len(self._states))[0]
        if self._discrete:
            for step in range(int(time)):
                both = both + change(step, both)
        else:
            both = solve_ivp(change, (0, time), both, "DOP853", rtol=1e-12, atol=1e-18).y[:, -1]
        return both.reshape(2, -1)
