"""Condition CM (Glasserman 1992): any two states with a common predecessor have a common successor."""

import numpy as np
from scipy import sparse

from jaxlr.errors import RefusedError
from jaxlr.exact.duals import Arcs

_MOST_PAIRS, _BATCH_NUMBERS = 50_000_000, 2**22


def failures(arcs: Arcs, loops_count: bool) -> np.ndarray:
    """A row (x, y, z) for each pair y < z with no common successor. x is the first of their common predecessors."""
    leads_from = sparse.csr_array(arcs.where((arcs.source != arcs.target) | loops_count).flow(0), dtype=bool)
    leads_to = sparse.csr_array(leads_from.T)
    if min((leads_to.sum(axis=1) ** 2).sum(), arcs.size**2) > _MOST_PAIRS:
        raise RefusedError(f"The chain has more than {_MOST_PAIRS:,} pairs of jumps to check. Make it smaller.")
    y, z = sparse.triu(leads_from @ leads_to, 1).nonzero()
    has_none = _first_shared(leads_to, y, z) < 0
    y, z = y[has_none], z[has_none]
    return np.unique(np.column_stack([_first_shared(leads_from, y, z), y, z]), axis=0)


def _first_shared(matrix: sparse.csr_array, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """For each pair of rows, the first column in which both are true, or -1."""
    found, batch = np.full(len(y), -1), _BATCH_NUMBERS // (1 + np.diff(matrix.indptr).max())
    for at in range(0, len(y), batch):
        both = sparse.csr_array(matrix[y[at : at + batch]].multiply(matrix[z[at : at + batch]])).sorted_indices()
        rows = np.flatnonzero(np.diff(both.indptr))
        found[at + rows] = both.indices[both.indptr[rows]]
    return found
