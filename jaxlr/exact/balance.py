"""The time that a chain spends in each state, until it stops or in the long run, by sparse linear solves.

Both cut the path at its returns to the busiest state. What lies between two returns is a well-conditioned
problem even where stopping is very rare, and is the fundamental matrix in a sparse form.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxlr.errors import RefusedError
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Arcs, Dual, constant, over, sums, times
from jaxlr.exact.linear import Solver, UnsettledError, factored, iterated, widest_cut

_TOLERANCE, _MOST_ROUNDS = 1e-8, 8
# Factors fill in as the square of the widest cut through the chain, and take time as its cube.
_WIDEST_TO_FACTOR, _ALWAYS_FACTORED, _FACTORED_IF_NEED_BE = 700, 2500, 20_000


def closed_classes(arcs: Arcs) -> np.ndarray:
    """The first state of each class that, at θ, is never left."""
    _, label = csgraph.connected_components(arcs.flow(0), connection="strong")
    left = label[arcs.source[(arcs.weight[0] != 0) & (label[arcs.source] != label[arcs.target])]]
    classes, firsts = np.unique(label, return_index=True)
    return np.sort(firsts[~np.isin(classes, left)])


def long_run(arcs: Arcs, recurrent: int, rewards: np.ndarray) -> Dual:
    """The share of time in each state, for a chain with one closed class. It is accurate in the sums of `rewards`."""
    arcs, parts = arcs.where(arcs.source != arcs.target), len(arcs.weight)
    start = constant(np.arange(arcs.size) == recurrent, parts)
    _, cycle, _ = _excursions(arcs, np.zeros_like(start), start, rewards, False)
    return over(cycle, cycle.sum(axis=1, keepdims=True)).astype(float)


def until_stopped(arcs: Arcs, start: Dual, stops: np.ndarray, rewards: np.ndarray) -> tuple[Dual, Dual]:
    """The time spent in each state, and the law of the stop. Every state must lead to one."""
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
    """The stays before the busiest state is reached, those per unit of time in it, and the chance of reaching it."""
    # Sums of rates are held in extended precision, as rounding them would act as a leak.
    flows = [arcs.flow(part, np.longdouble) for part in range(len(start))]
    leaving = [flow.sum(axis=0) + rate for flow, rate in zip(flows, escape, strict=True)]
    factors = arcs.size <= _ALWAYS_FACTORED or widest_cut(arcs) <= _WIDEST_TO_FACTOR

    def attempt(factors: bool) -> tuple[Dual, Dual, Dual]:
        prepared = factored if factors else iterated
        pace = np.where(leaving[0] > 0, leaving[0], 1).astype(float)
        leaky = sparse.diags_array(pace * (1 + (1e-10 if factors else 1e-3))) - flows[0]
        busiest = np.arange(arcs.size) == np.argmax(pace * prepared(leaky)(start[0]))
        others = sparse.diags_array(1.0 - busiest)
        system = [others @ (sparse.diags_array(rate) - flow) for flow, rate in zip(flows, leaving, strict=True)]
        system[0] += sparse.diags_array(1.0 * busiest)
        entering = arcs.where(busiest[arcs.target]).leaving()
        watched = np.column_stack([rewards, np.ones(arcs.size), escape[0], entering[0]])
        solver = prepared(system[0])
        cycle = _with_slopes(system, solver, constant(busiest, len(start)), watched, factors)
        lead_in = _with_slopes(system, solver, start * ~busiest * leads_in, watched, factors)
        return lead_in, cycle, start[:, busiest] + times(lead_in, entering).sum(axis=1, keepdims=True)

    for way in [False, True] if not factors and arcs.size <= _FACTORED_IF_NEED_BE else [factors]:
        try:
            return attempt(way)
        except UnsettledError:
            continue
    raise RefusedError(
        f"The equations of these {arcs.size:,} states could not be solved to 8 digits: parts of the chain are nearly "
        f"cut off from each other, or a measure is too small for a chain so large. Make it smaller. {SIMULATE}"
    )


def _with_slopes(system: list[sparse.csr_array], solver: Solver, right: Dual, watched: np.ndarray, each: bool) -> Dual:
    """Solve for the value and then each slope, correcting until the `watched` sums, or `each` value, stay put."""
    solution = np.zeros(right.shape, np.longdouble)
    for part, x in enumerate(solution):
        wanted = right[part] - system[part] @ solution[0]
        if not wanted.any():
            continue
        for _ in range(_MOST_ROUNDS):
            change = solver((wanted - system[0] @ x).astype(float))
            x += change
            # A slope may be 0 by cancellation, so it is also judged against the value.
            size = np.abs(x) + np.abs(solution[0]) * (np.abs(x).sum() / (np.abs(solution[0]).sum() or np.inf))
            size, change = _TOLERANCE * size.astype(float) + 1e-290, np.abs(change)
            if (change <= size if each and not part else change @ watched <= size @ watched).all():
                break
        else:
            raise UnsettledError
    return solution
