"""A chain's law after each of many gaps of time, however irregular the gaps and however stiff the rates.

A gap is a whole number of units and a remainder. Each binary digit of that number is a power of the unit's transition
matrix, and the remainder takes a short series by uniformisation. Probabilities are only added and multiplied, so
tiny ones keep their digits.
"""

import itertools
import math

import numpy as np

from jaxlr.errors import RefusedError
from jaxlr.exact.duals import Arcs, Dual, constant, over, product
from jaxlr.exact.transient import sensitivity_matrix, uniformized, with_rests

_MOST_STATES, _MOST_NUMBERS = 1000, 6e7
_TICKS_PER_UNIT, _LAST_TERM = 1 / 16, 1e-19


class TransitionMatrices:
    """Of a chain, for gaps of up to `longest`. A matrix's column is the law from one state."""

    def __init__(self, arcs: Arcs, continuous: bool, longest: float) -> None:
        self._continuous, self._shape = continuous, (len(arcs.weight), arcs.size)
        steps, self._pace = uniformized(arcs, 1 / (longest or 1)) if continuous else (with_rests(arcs), 1.0)
        # With a power of 2, the digits and the remainder are exact.
        self._unit = 2.0 ** math.floor(math.log2(_TICKS_PER_UNIT / self._pace)) if continuous else 1.0
        digits = max(1, math.frexp(longest / self._unit)[1])
        self._require_room(digits * arcs.size)
        self._step, identity = sensitivity_matrix(steps), constant(np.eye(arcs.size), len(arcs.weight))
        matrix = self._series(identity, np.array(self._unit)) if continuous else self._stepped(identity)
        self._powers = []
        for _ in range(digits):
            # Each squaring would double the mass that rounding has gained or lost.
            self._powers.append(matrix := over(matrix, matrix.sum(axis=1, keepdims=True)))
            matrix = product(matrix, matrix)

    def after(self, laws: Dual, columns: np.ndarray, gaps: np.ndarray) -> Dual:
        """What some columns of `laws` become, each after its own gap."""
        self._require_room(len(gaps))
        laws, (units, remainders) = laws[..., columns], np.divmod(gaps, self._unit)
        for matrix in self._powers:
            units, digit = np.divmod(units, 2)
            laws[..., digit == 1] = product(matrix, laws[..., digit == 1])
        return self._series(laws, remainders) if self._continuous else laws

    def _stepped(self, laws: Dual) -> Dual:
        return (self._step @ laws.reshape(-1, laws.shape[-1])).reshape(laws.shape)

    def _series(self, laws: Dual, times: np.ndarray) -> Dual:
        """The Poisson mixture of the laws after each number of ticks, until no state gains from another term."""
        term = laws * np.exp(-self._pace * times)
        total = term.copy()
        for ticks in itertools.count(1):
            term = self._stepped(term) * (self._pace * times / ticks)
            total += term
            if not (term[0] > _LAST_TERM * total[0]).any():
                break
        return total

    def _require_room(self, columns: int) -> None:
        parts, size = self._shape
        if size > _MOST_STATES or parts * size * columns > _MOST_NUMBERS:
            raise RefusedError(
                f"With {size:,} states it is too large: the limits are {_MOST_STATES:,} states, and "
                f"{_MOST_NUMBERS:,.0f} numbers for their probabilities and derivatives. "
                "Make the model smaller, or take fewer parameters or paths."
            )
