"""The time that a chain spends in each state, until it stops or in the long run, by sparse linear solves.

Both split the path into excursions from the most visited state. The equations of one excursion are well conditioned
even where stopping is very rare, and are the fundamental matrix in a sparse form.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxlr.errors import RefusedError
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Arcs, Dual, accurate_sums, constant, over, sums, times

_Sparse = sparse.csr_array | sparse.coo_array | sparse.coo_matrix
Solver = Callable[[np.ndarray], np.ndarray]
"""An approximate solver for one matrix. `_solve_dual` refines and checks its answers."""

_TOLERANCE, _MOST_ROUNDS = 1e-8, 8
_REDUCTION, _MOST_ITERATIONS = 1e-9, 2000
# Factors fill in as the square of the widest cut through the chain, and take time as its cube.
_WIDEST_TO_FACTOR, _ALWAYS_FACTORED, _FACTORED_IF_NEED_BE = 700, 2500, 20_000


def closed_classes(arcs: Arcs) -> np.ndarray:
    """The first state of each closed communicating class, at θ."""
    _, label = csgraph.connected_components(arcs.flow(0), connection="strong")
    left = label[arcs.source[(arcs.weight[0] != 0) & (label[arcs.source] != label[arcs.target])]]
    classes, firsts = np.unique(label, return_index=True)
    return np.sort(firsts[~np.isin(classes, left)])


def long_run(arcs: Arcs, recurrent: int, rewards: np.ndarray) -> Dual:
    """The stationary law of a chain with one closed class, solved until the means of `rewards` are accurate."""
    arcs, parts = arcs.where(arcs.source != arcs.target), len(arcs.weight)
    start = constant(np.arange(arcs.size) == recurrent, parts)
    _, cycle, _ = _excursions(arcs, np.zeros_like(start), start, rewards, False)
    return over(cycle, cycle.sum(axis=1, keepdims=True))


def until_stopped(arcs: Arcs, start: Dual, stops: np.ndarray, rewards: np.ndarray) -> tuple[Dual, Dual]:
    """The time spent in each state, and the law of the final state. Every state must lead to one of the `stops`."""
    spent, arcs = np.zeros_like(start), arcs.where(arcs.source != arcs.target)
    exits, inner = arcs.where(stops[arcs.target]), arcs.where(~stops[arcs.target])
    if not stops.all():
        position = np.cumsum(~stops) - 1
        inner = Arcs(position[-1] + 1, position[inner.source], position[inner.target], inner.weight)
        escape, rewards = exits.leaving()[:, ~stops], (rewards + exits.flow(0).T @ rewards)[~stops]
        lead_in, cycle, arrival = _excursions(inner, escape, start[:, ~stops], rewards, True)
        spent[:, ~stops] = lead_in + times(cycle, over(arrival, times(cycle, escape).sum(axis=1, keepdims=True)))
    return spent, start * stops + sums(exits.target, times(spent[:, exits.source], exits.weight), arcs.size)


def _excursions(arcs: Arcs, escape: Dual, start: Dual, rewards: np.ndarray, leads_in: bool) -> tuple[Dual, Dual, Dual]:
    """The time in each state before the busiest is reached, and per unit of time in it; and P(it is reached)."""
    flow, leaving = arcs.flow(0), arcs.leaving()[0] + escape[0]
    factors = arcs.size <= _ALWAYS_FACTORED or _widest_cut(arcs) <= _WIDEST_TO_FACTOR

    def attempt(factors: bool) -> tuple[Dual, Dual, Dual]:
        prepared = _lu_solver if factors else _iterative_solver
        pace = np.where(leaving > 0, leaving, 1)
        leaky = sparse.diags_array(pace * (1 + (1e-10 if factors else 1e-3))) - flow
        busiest = np.arange(arcs.size) == np.argmax(pace * prepared(leaky)(start[0]))
        matrix = sparse.diags_array(1.0 - busiest) @ (sparse.diags_array(leaving) - flow)
        system = _Balance(arcs, escape, busiest)
        entering = arcs.where(busiest[arcs.target]).leaving()
        watched = np.column_stack([rewards, np.ones(arcs.size), escape[0], entering[0]])
        solver = prepared(matrix + sparse.diags_array(1.0 * busiest))
        cycle = _solve_dual(system, solver, constant(busiest, len(start)), watched, factors)
        lead_in = _solve_dual(system, solver, start * ~busiest * leads_in, watched, factors)
        return lead_in, cycle, start[:, busiest] + times(lead_in, entering).sum(axis=1, keepdims=True)

    for way in [False, True] if not factors and arcs.size <= _FACTORED_IF_NEED_BE else [factors]:
        try:
            return attempt(way)
        except _NotConvergedError:
            continue
    raise RefusedError(
        f"The equations of these {arcs.size:,} states could not be solved to 8 digits: parts of the chain are nearly "
        f"cut off from each other, or a measure is too small for a chain so large. Make it smaller. {SIMULATE}"
    )


class _Balance(NamedTuple):
    """The balance equations: each state's outflow less its inflow. The busiest state's time is fixed instead."""

    arcs: Arcs
    escape: Dual
    busiest: np.ndarray

    def applied(self, part: int, times: np.ndarray) -> np.ndarray:
        """The left-hand sides, for one part of the dual rates. Rounding would act as a leak, so the sums are exact."""
        arcs, states = self.arcs, np.arange(self.arcs.size)
        flows = arcs.weight[part] * times[arcs.source]
        terms = np.concatenate([flows, -flows, self.escape[part] * times])
        net = accurate_sums(np.concatenate([arcs.source, arcs.target, states]), terms, arcs.size)
        return np.where(self.busiest, times * (part == 0), net)


def _solve_dual(system: _Balance, solver: Solver, right: Dual, watched: np.ndarray, each: bool) -> Dual:
    """Solve for the value and each derivative, refining until the `watched` sums, or `each` value, converge."""
    solution = np.zeros(right.shape)
    for part, x in enumerate(solution):
        wanted = right[part] - system.applied(part, solution[0])
        if not wanted.any():
            continue
        for _ in range(_MOST_ROUNDS):
            change = solver(wanted - system.applied(0, x))
            x += change
            # A derivative may be 0 by cancellation, so it is also judged against the value.
            size = np.abs(x) + np.abs(solution[0]) * (np.abs(x).sum() / (np.abs(solution[0]).sum() or np.inf))
            size, change = _TOLERANCE * size + 1e-290, np.abs(change)
            if (change <= size if each and not part else change @ watched <= size @ watched).all():
                break
        else:
            raise _NotConvergedError
    return solution


class _NotConvergedError(Exception):
    """A solve did not converge."""


def _widest_cut(arcs: Arcs) -> int:
    """About how many states it takes to cut the chain in two, leaving out hubs, which cost little."""
    degree = np.bincount(np.append(arcs.source, arcs.target), minlength=arcs.size)
    hubs = degree > 50 * degree.mean()
    graph = abs(arcs.where(~hubs[arcs.source] & ~hubs[arcs.target]).flow(0))
    order = csgraph.reverse_cuthill_mckee(sparse.csr_array(graph + graph.T), symmetric_mode=True)
    rows, columns = np.argsort(order)[np.array(graph.nonzero())]
    return int(np.abs(rows - columns).max(initial=0))


def _lu_solver(matrix: _Sparse, order: str = "MMD_AT_PLUS_A") -> Solver:
    # Pivots stay on the diagonal, which dominates, so that nothing is subtracted elsewhere.
    try:
        return linalg.splu(matrix.astype(float).tocsc(), order, 0, relax=1, options={"SymmetricMode": True}).solve
    except RuntimeError:
        raise _NotConvergedError from None


def _iterative_solver(matrix: _Sparse) -> Solver:
    """BiCGSTAB (van der Vorst 1992), with a Gauss-Seidel sweep each way as its preconditioner.

    SciPy's takes its dot products from a threaded BLAS, which makes it several times slower on a busy machine.
    """
    matrix = sparse.csr_array(matrix.astype(float))
    down, up = _lu_solver(sparse.tril(matrix), "NATURAL"), _lu_solver(sparse.triu(matrix), "NATURAL")
    diagonal = matrix.diagonal()
    # The usual choice, the first residual, is often a single spike, on which the method breaks down.
    shadow = np.random.default_rng(0).random(len(diagonal))

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return np.einsum("i,i", a, b)

    def solve(right: np.ndarray) -> np.ndarray:
        scale = np.abs(right).max() or 1.0
        x, residual = np.zeros_like(right), right / scale
        direction, overlap = residual.copy(), dot(shadow, residual)
        for _ in range(_MOST_ITERATIONS):
            if not np.abs(residual).max() > _REDUCTION:
                break
            image = matrix @ (move := up(diagonal * down(direction)))
            length = overlap / dot(shadow, image)
            x, residual = x + length * move, residual - length * image
            if not np.abs(residual).max() > _REDUCTION:
                break
            turned = matrix @ (move := up(diagonal * down(residual)))
            damping = dot(turned, residual) / dot(turned, turned)
            x, residual = x + damping * move, residual - damping * turned
            overlap, before = dot(shadow, residual), overlap
            direction = residual + (overlap / before) * (length / damping) * (direction - damping * image)
        if not np.abs(matrix @ x - right / scale).max() < 1e-4:
            raise _NotConvergedError
        return x * scale

    return solve
