"""Transient analysis: a chain's law after some steps or some time, and the time spent in each state on the way.

Probabilities are only ever added and multiplied, so that tiny ones keep their digits.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from jaxlr.errors import RefusedError
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Arcs, Dual, constant, over, product

# Work is counted in entries of a sparse product: about a billion a second.
_MOST_WORK = 2e11
_CALL_WORK, _DENSE_SPEEDUP, _MOST_DENSE_NUMBERS = 10_000, 10, 3e7
_SHORT_SERIES, _FEWEST_HALVINGS = 30, 8


def after_steps(arcs: Arcs, start: Dual, steps: int) -> tuple[Dual, Dual]:
    """The visits to each state before the last step, and the law after it. A state with no arcs holds its mass."""
    arcs = with_rests(arcs)
    if _squaring_pays(arcs, steps, f"{steps:,} steps"):
        matrix = np.stack([arcs.flow(part).toarray() for part in range(len(start))])
        return _repeated(matrix, start, start, steps, bool((arcs.weight[0] >= 0).all()))
    last = np.arange(steps + 1) == steps
    return _series(sensitivity_matrix(arcs), start, ~last, last)


def after_time(arcs: Arcs, start: Dual, time: float) -> tuple[Dual, Dual]:
    """The time spent in each state, and the law at the end, by uniformisation."""
    ticks, pace = uniformized(arcs, 1 / time)
    # The Poisson law has less than 1e-280 beyond this.
    terms = int(pace * time + 38 * math.sqrt(pace * time) + 170)
    if not _squaring_pays(ticks, terms, f"about {pace * time:.2g} jumps at the fastest rate"):
        return _series(sensitivity_matrix(ticks), start, *_poisson(pace, time, terms))
    pieces = 2 ** max(_FEWEST_HALVINGS, math.ceil(math.log2(2 * pace * time)))
    step, weights = sensitivity_matrix(ticks), _poisson(pace, time / pieces, _SHORT_SERIES)
    _, matrix = _series(step, constant(np.eye(arcs.size), len(start)), *weights)
    return _repeated(matrix, start, _series(step, start, *weights)[0], pieces, bool((arcs.weight[0] >= 0).all()))


def with_rests(arcs: Arcs) -> Arcs:
    """The steps of a discrete-time chain, with a loop at each state that has no arcs."""
    resting = np.flatnonzero(np.bincount(arcs.source, minlength=arcs.size) == 0)
    return arcs.plus(resting, resting, constant(np.ones(len(resting)), len(arcs.weight)))


def uniformized(arcs: Arcs, least_pace: float) -> tuple[Arcs, float]:
    """The steps that a continuous-time chain takes at the ticks of a Poisson process, and the rate of those."""
    arcs, everywhere = arcs.where(arcs.source != arcs.target), np.arange(arcs.size)
    pace = max(1.02 * float(np.bincount(arcs.source, np.abs(arcs.weight[0]), 1).max()), least_pace)
    staying = constant(np.ones(arcs.size), len(arcs.weight)) - arcs.leaving() / pace
    return arcs._replace(weight=arcs.weight / pace).plus(everywhere, everywhere, staying), pace


def _squaring_pays(arcs: Arcs, terms: int, span: str) -> bool:
    """Whether dense squaring is cheaper than `terms` sparse steps. Refuses if both are too much work."""
    parts = len(arcs.weight)
    entries = parts * (len(arcs.source) + 3 * arcs.size) + np.count_nonzero(arcs.weight[1:])
    one_by_one, squaring = terms * (entries + _CALL_WORK), math.inf
    if parts * arcs.size**2 <= _MOST_DENSE_NUMBERS and terms > 2**_FEWEST_HALVINGS:
        squaring = math.log2(terms) * 2 * parts * arcs.size**3 / _DENSE_SPEEDUP + _SHORT_SERIES * arcs.size * entries
    if min(one_by_one, squaring) > _MOST_WORK:
        raise RefusedError(
            f"Following {arcs.size - 1:,} states through {span} is too much work for the exact method. "
            f"Shorten the horizon, or ask for the long run or for fewer derivatives. {SIMULATE}"
        )
    return bool(squaring < one_by_one)


def _poisson(pace: float, time: float, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """For each number of ticks: the mean time spent at that count, and the chance of ending on it."""
    count = np.arange(terms)
    chance = np.exp(count * math.log(pace * time) - pace * time - gammaln(count + 1))
    chance /= chance.sum()
    return np.append(np.cumsum(chance[:0:-1])[::-1], 0) / pace, chance


def sensitivity_matrix(arcs: Arcs) -> sparse.csr_array:
    """The matrix that takes a flattened dual one step on: the sensitivity equations."""
    parts = len(arcs.weight)
    slopes = sparse.vstack([arcs.flow(part) * (part > 0) for part in range(parts)], format="csr")
    slopes.resize((parts * arcs.size,) * 2)
    return sparse.csr_array(sparse.kron(sparse.eye_array(parts), arcs.flow(0), format="csr") + slopes)


def _series(step: sparse.csr_array, start: Dual, stays: np.ndarray, ends: np.ndarray) -> tuple[Dual, Dual]:
    """Two weighted sums of the laws after 0, 1, ... steps."""
    mass = start.reshape(-1, *start.shape[2:])
    spent, final = np.zeros_like(mass), np.zeros_like(mass)
    for stay, end in zip(stays.tolist(), ends.tolist(), strict=True):
        spent += stay * mass
        if end:
            final += end * mass
        mass = step @ mass
    return spent.reshape(start.shape), final.reshape(start.shape)


def _repeated(matrix: Dual, start: Dual, spent_once: Dual, count: int, conserves: bool) -> tuple[Dual, Dual]:
    """The time in each state and the final law over `count` equal spans, by repeated squaring of `matrix`."""
    final, doubled = start[..., None], spent_once[..., None]
    spent = np.zeros_like(final)
    while count:
        if conserves:
            # Each squaring would double the mass that rounding has gained or lost.
            matrix = over(matrix, matrix.sum(axis=1, keepdims=True))
        if count % 2:
            spent, final = doubled + product(matrix, spent), product(matrix, final)
        count //= 2
        doubled, matrix = doubled + product(matrix, doubled), product(matrix, matrix)
    return spent[..., 0], final[..., 0]
