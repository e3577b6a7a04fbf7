"""Exact answers for Glasserman's (1992) birth-death chain, with no simulation.

Each estimator is the last of four numbers, the first of which is 1, that a jump multiplies by a matrix. That matrix
depends on the jump and the stay before it. So the numbers' second moments in each state follow a linear recursion.
"""

import functools
from collections.abc import Callable

import numpy as np

from experiments.papers.exact_lecuyer import slope

STATES = range(5)


def rates(theta: float) -> np.ndarray:
    return np.diag([1, theta, 1, 1], 1) + np.eye(len(STATES), k=-1)


RATES = rates(1.0)
SLOPES = rates(1.0) - rates(0.0)


def derivative(n: int) -> float:
    """Of the mean time of the n-th jump, at θ = 1."""

    def mean_time(theta: float) -> float:
        stays = 1 / rates(theta).sum(axis=1)
        jumps = rates(theta) * stays[:, None]
        return sum(np.linalg.matrix_power(jumps, i)[0] @ stays for i in range(n))

    return slope(mean_time, 1.0)


def _pa(x: int, z: int, stay: float, converted: bool) -> np.ndarray:
    """On 1, the derivatives of what is left of the clocks that lead down and up, and that of the time."""
    one, down, up, time = np.eye(4)
    left = {y: (up if y > x else down) - stay * SLOPES[x, y] * one for y in np.flatnonzero(RATES[x])}
    delay = left.pop(z) / RATES[x, z]
    # The clock that lost goes on as the one from z back to x.
    passed = sum((rest - RATES[x, y] * delay for y, rest in left.items()), 0 * one)
    return np.array([one, passed * (x < z), passed * (x > z), time + delay])


def _lr(x: int, z: int, stay: float, converted: bool) -> np.ndarray:
    """On 1, the time, the score, and their product. A converted stay has a derivative too, which joins the last."""
    one, time, score, product = np.eye(4)
    gain = SLOPES[x, z] / RATES[x, z] - stay * SLOPES[x].sum()
    direct = -SLOPES[x].sum() * stay**2 if converted else 0
    product = product + gain * time + stay * score + (stay * gain + direct) * one
    return np.array([one, time + stay * one, score + gain * one, product])


def moments(estimator: str, n: int, converted: bool) -> tuple[float, float]:
    """The mean and the variance per path of "PA" or "LR"."""
    jump = functools.partial({"PA": _pa, "LR": _lr}[estimator], converted=converted)
    return moments_after(n, RATES, 0, jump, converted)


def moments_after(
    n: int, q: np.ndarray, start: int, jump: Callable[[int, int, float], np.ndarray], converted: bool = False
) -> tuple[float, float]:
    """Of the last number, after n jumps at the rates q. `jump` gives the matrix from x to z after a stay."""
    # Three Gauss-Laguerre points are exact for the fourth power of an exponential stay. One point is its mean.
    points, weights = np.polynomial.laguerre.laggauss(1 if converted else 3)
    arcs = [
        (x, z, weight * q[x, z] / q[x].sum(), jump(x, z, point / q[x].sum()))
        for x, z in np.argwhere(q)
        for point, weight in zip(points, weights, strict=True)
    ]
    squares = np.zeros((len(q), *arcs[0][-1].shape))
    squares[start, 0, 0] = 1
    for _ in range(n):
        before, squares = squares, np.zeros_like(squares)
        for x, z, chance, matrix in arcs:
            squares[z] += chance * matrix @ before[x] @ matrix.T
    mean, *_, square = squares.sum(axis=0)[-1]
    return float(mean), float(square - mean**2)
