"""Dual numbers in NumPy. A dual's first axis holds its parts: the value, and then one derivative per parameter."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

Dual = np.ndarray


def constant(value: np.ndarray | float, parts: int) -> Dual:
    dual = np.zeros((parts, *np.shape(value)))
    dual[0] = value
    return dual


def times(a: Dual, b: Dual) -> Dual:
    result = a[0] * b
    result[1:] += a[1:] * b[0]
    return result


def product(a: Dual, b: Dual) -> Dual:
    """Of two matrices."""
    return np.concatenate([a[:1] @ b[0], a[0] @ b[1:] + a[1:] @ b[0]])


def over(a: Dual, b: Dual) -> Dual:
    ratio = a / b[0]
    ratio[1:] -= ratio[0] * (b[1:] / b[0])
    return ratio


def exp(a: Dual) -> Dual:
    return np.exp(a[0]) * np.concatenate([np.ones_like(a[:1]), a[1:]])


def sums(index: np.ndarray, terms: Dual, size: int) -> Dual:
    """For each of `size` places, the sum of the terms whose index it is."""
    return np.array([np.bincount(index, part, size) for part in terms], float)


def accurate_sums(index: np.ndarray, terms: np.ndarray, size: int) -> np.ndarray:
    """As `sums`, with twice the digits: the terms' leading bits add up exactly (Rump, Ogita and Oishi 2008)."""
    bound = np.ldexp(4.0, np.frexp(np.bincount(index, np.abs(terms), size))[1])[index]
    leading = (bound + terms) - bound
    return np.bincount(index, leading, size) + np.bincount(index, terms - leading, size)


class Arcs(NamedTuple):
    """The rates, or in discrete time the probabilities, of the steps between `size` states."""

    size: int
    source: np.ndarray
    target: np.ndarray
    weight: Dual

    def where(self, kept: np.ndarray) -> "Arcs":
        return Arcs(self.size, self.source[kept], self.target[kept], self.weight[:, kept])

    def plus(self, source: np.ndarray, target: np.ndarray, weight: Dual) -> "Arcs":
        ends = np.append(self.source, source), np.append(self.target, target)
        return Arcs(self.size, *ends, np.concatenate([self.weight, weight], axis=1))

    def leaving(self) -> Dual:
        return sums(self.source, self.weight, self.size)

    def flow(self, part: int) -> sparse.csr_array:
        """The matrix that takes mass along the arcs, for one part of their weights."""
        used = self.weight[part] != 0
        entries = self.weight[part, used], (self.target[used], self.source[used])
        return sparse.csr_array(entries, shape=(self.size, self.size))
