"""Exact answers to L'Ecuyer's (1989) examples, with no simulation."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import cumulative_simpson, simpson
from scipy.special import gammainc

CUSTOMERS = 10


def slope(function: Callable[[float], float], x: float, step: float = 1e-5) -> float:
    """The central difference, which at the default step is the derivative to about nine digits."""
    return (function(x + step) - function(x - step)) / (2 * step)


def mean_sojourn(works: Sequence[float], chances: Sequence[float]) -> float:
    """Of the first ten customers of a queue with Poisson arrivals of rate 1 and a discrete law of work.

    By Spitzer's identity, customer i's mean wait is the sum over k < i of E (S - A)⁺ / k, where S is the work of k
    customers and A the time of k arrivals.
    """
    sums, mass, waits = np.zeros(1), np.ones(1), 0.0
    for k in range(1, CUSTOMERS):
        sums, merged = np.unique(np.add.outer(sums, works).ravel(), return_inverse=True)
        mass = np.bincount(merged, np.outer(mass, chances).ravel())
        waits += (CUSTOMERS - k) / k * mass @ (sums * gammainc(k, sums) - k * gammainc(k + 1, sums))
    return float(np.dot(works, chances) + waits / CUSTOMERS)


def sojourn_of_table_1(theta: float) -> float:
    return mean_sojourn([0.5, 1.5, theta, 2 * theta], [(1 - theta) / 2, theta / 2, 0.25, 0.25])


def sojourn_of_table_2(theta: float) -> float:
    return mean_sojourn([0, 2 * theta], [1 - theta, theta])


def k_out_of_n(n: int, k: int, weibull: bool, theta: float) -> tuple[float, dict[str, float]]:
    """The derivative of the system's mean life, and each estimator's variance per path.

    They are integrals over the log of v, the cumulative hazard at which the system fails. Given v, the other
    components' are independent unit exponentials: n - k of them below v, and k - 1 above. Their scores' conditional
    mean is in LR2, so LR1 exceeds it by their conditional variance.
    """
    log_v = np.linspace(-40, 4.5, 20_001)
    v, spacing = np.exp(log_v), log_v[1] - log_v[0]
    dead, alive = -np.expm1(-v), np.exp(-v)
    density = k * math.comb(n, k) * dead ** (n - k) * alive**k * v
    if weibull:
        life, score = v ** (1 / theta), (1 + (1 - v) * log_v) / theta
        ipa = -life * log_v / theta**2
    else:
        life, score, ipa = theta * v, (v - 1) / theta, v

    def mean(x: np.ndarray) -> float:
        return float(simpson(x * density, dx=spacing))

    def below(x: np.ndarray) -> np.ndarray:
        return cumulative_simpson(x * alive * v, dx=spacing, initial=0) / dead

    def above(x: np.ndarray) -> np.ndarray:
        return cumulative_simpson((x * alive * v)[::-1], dx=spacing, initial=0)[::-1] / alive

    others = (n - k, below), (k - 1, above)
    lr2 = life * (score + sum(count * given(score) for count, given in others))
    spread = sum(count * (given(score**2) - given(score) ** 2) for count, given in others)
    squares = {"LR1": mean(lr2**2 + life**2 * spread), "LR2": mean(lr2**2), "IPA": mean(ipa**2)}
    if not weibull:
        # MC is Σ E(j) / j × Σ (E(j) - 1), for unit exponentials E(k) to E(n), whose cumulants are 1, 1, 2 and 6.
        stays = 1 / np.arange(k, n + 1)
        squares["MC"] = float((len(stays) + 6) * (stays.sum() ** 2 + stays @ stays))
    return mean(ipa), {name: square - mean(ipa) ** 2 for name, square in squares.items()}
