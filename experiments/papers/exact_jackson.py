"""A closed network of three stations and three customers, and the exact moments of Glasserman's IPA on it.

Station 0 starts with everyone, and sends a customer to station 1 with probability p, or else to station 2.
The measure is the time that customers spend at station 1, up to the tenth jump.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.papers.exact_glasserman import moments_after
from experiments.papers.exact_lecuyer import slope

P, JUMPS, SERVICE_RATES = 0.4, 10, (2, 1, 1.5)
STATES = np.array([x for x in itertools.product(range(4), repeat=3) if sum(x) == 3])
INDEX = {tuple(x): i for i, x in enumerate(STATES)}
START, REWARDS = INDEX[3, 0, 0], STATES[:, 1]
NONE = -1

Routing = tuple[tuple[float, ...], ...]
"""From stations 1 and 2."""
MESH: Routing = ((0.7, 0, 0.3), (0.5, 0.5, 0))
SHORTCUT: Routing = ((0, 0, 1), (1, 0, 0))
Rule = Callable[[np.ndarray, int, int, int], int]
"""K(x, y, z), given the rates. Glasserman's condition CM is that it is never `NONE`."""


def rates(routing: Routing, p: Any) -> Any:
    chances, found = [(0, p, 1 - p), *routing], 0
    for source, target in itertools.permutations(range(3), 2):
        moved = STATES + np.eye(3)[target] - np.eye(3)[source]
        found = found + SERVICE_RATES[source] * chances[source][target] * (moved[:, None] == STATES).all(axis=-1)
    return found


def commuting(q: np.ndarray, x: int, y: int, z: int) -> int:
    """Both customers move. If it is the same customer, they meet back where they started, as in a mesh they can."""
    is_one_customer = (STATES[x] - STATES[y]).argmax() == (STATES[x] - STATES[z]).argmax()
    return x if is_one_customer else INDEX[tuple(STATES[y] + STATES[z] - STATES[x])]


def asymmetric(q: np.ndarray, x: int, y: int, z: int) -> int:
    return commuting(q, x, y, z) if y < z else x


def last_in_common(q: np.ndarray, x: int, y: int, z: int) -> int:
    return max(np.flatnonzero(q[y] * q[z]), default=NONE)


def successors(routing: Routing, rule: Rule) -> np.ndarray:
    """K, by x, y and z."""
    q, table = rates(routing, P), np.full((len(STATES),) * 3, NONE)
    for x, own in enumerate(q):
        for y, z in itertools.permutations(np.flatnonzero(own), 2):
            table[x, y, z] = rule(q, x, y, z)
    return table


def derivative(routing: Routing) -> float:
    def mean(p: float) -> float:
        stays = 1 / rates(routing, p).sum(axis=1)
        jumps = rates(routing, p) * stays[:, None]
        return sum(np.linalg.matrix_power(jumps, i)[START] @ (REWARDS * stays) for i in range(JUMPS))

    return slope(mean, P)


def moments(routing: Routing, rule: Rule) -> tuple[float, float]:
    """The mean and the variance per path of IPA, if it drops what has no common successor."""
    q, slopes, table = rates(routing, P), rates(routing, 1) - rates(routing, 0), successors(routing, rule)
    one, *clocks, total = np.eye(len(STATES) + 2)

    def jump(x: int, z: int, stay: float) -> np.ndarray:
        """On 1, the derivative of what is left of the clock that leads to each state, and that of the measure."""
        left = np.array(clocks) - stay * np.outer(slopes[x], one)
        delay = left[z] / q[x, z]
        heirs = np.arange(len(STATES))[:, None] == table[x, :, z]
        return np.array([one, *(heirs @ (left - np.outer(q[x], delay))), total + REWARDS[x] * delay])

    return moments_after(JUMPS, q, START, jump)
