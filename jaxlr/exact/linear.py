"""Approximate solvers for a chain's sparse equations. Their callers correct and check what they give."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxlr.exact.duals import Arcs

Solver = Callable[[np.ndarray], np.ndarray]

_REDUCTION, _MOST_ITERATIONS = 1e-9, 2000


class UnsettledError(Exception):
    """A solve did not converge."""


def widest_cut(arcs: Arcs) -> int:
    """About how many states it takes to cut the chain in two, leaving out hubs, which cost little."""
    degree = np.bincount(np.append(arcs.source, arcs.target), minlength=arcs.size)
    hubs = degree > 50 * degree.mean()
    graph = abs(arcs.where(~hubs[arcs.source] & ~hubs[arcs.target]).flow(0))
    order = csgraph.reverse_cuthill_mckee(sparse.csr_array(graph + graph.T), symmetric_mode=True)
    rows, columns = np.argsort(order)[np.array(graph.nonzero())]
    return int(np.abs(rows - columns).max(initial=0))


def factored(matrix: Any, order: str = "MMD_AT_PLUS_A") -> Solver:
    # Pivots stay on the diagonal, which dominates, so that nothing is subtracted elsewhere.
    try:
        return linalg.splu(matrix.astype(float).tocsc(), order, 0, relax=1, options={"SymmetricMode": True}).solve
    except RuntimeError:
        raise UnsettledError from None


def iterated(matrix: Any) -> Solver:
    """BiCGSTAB (van der Vorst 1992), with a Gauss-Seidel sweep each way as its preconditioner.

    SciPy's takes its dot products from a threaded BLAS, which makes it several times slower on a busy machine.
    """
    matrix = sparse.csr_array(matrix.astype(float))
    down, up, diagonal = (
        factored(sparse.tril(matrix), "NATURAL"),
        factored(sparse.triu(matrix), "NATURAL"),
        matrix.diagonal(),
    )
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
            raise UnsettledError
        return x * scale

    return solve
