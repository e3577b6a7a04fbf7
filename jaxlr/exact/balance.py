"""The time that a chain spends in each state, until it stops or in the long run, by sparse linear solves.

Both cut the path at its returns to the busiest state. What lies between two returns is a well-conditioned
problem even where stopping is very rare, and is the fundamental matrix in a sparse form.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxlr.errors import RefusedError
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Arcs, Dual, accurate_sums, constant, over, sums, times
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
    return over(cycle, cycle.sum(axis=1, keepdims=True))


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
    flow, leaving = arcs.flow(0), arcs.leaving()[0] + escape[0]
    factors = arcs.size <= _ALWAYS_FACTORED or widest_cut(arcs) <= _WIDEST_TO_FACTOR

    def attempt(factors: bool) -> tuple[Dual, Dual, Dual]:
        prepared = factored if factors else iterated
        pace = np.where(leaving > 0, leaving, 1)
        leaky = sparse.diags_array(pace * (1 + (1e-10 if factors else 1e-3))) - flow
        busiest = np.arange(arcs.size) == np.argmax(pace * prepared(leaky)(start[0]))
        matrix = sparse.diags_array(1.0 - busiest) @ (sparse.diags_array(leaving) - flow)
        system = _Balance(arcs, escape, busiest)
        entering = arcs.where(busiest[arcs.target]).leaving()
        watched = np.column_stack([rewards, np.ones(arcs.size), escape[0], entering[0]])
        solver = prepared(matrix + sparse.diags_array(1.0 * busiest))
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


class _Balance(NamedTuple):
    """What flows out of each state less what flows in; but for the busiest, whose time is given."""

    arcs: Arcs
    escape: Dual
    busiest: np.ndarray

    def applied(self, part: int, times: np.ndarray) -> np.ndarray:
        """Under one part of the rates. Rounding in a state's sum would act as a leak, so the sums are exact."""
        arcs, states = self.arcs, np.arange(self.arcs.size)
        flows = arcs.weight[part] * times[arcs.source]
        terms = np.concatenate([flows, -flows, self.escape[part] * times])
        net = accurate_sums(np.concatenate([arcs.source, arcs.target, states]), terms, arcs.size)
        return np.where(self.busiest, times * (part == 0), net)


def _with_slopes(system: "_Balance", solver: Solver, right: Dual, watched: np.ndarray, each: bool) -> Dual:
    """Solve for the value and then each slope, correcting until the `watched` sums, or `each` value, stay put."""
    solution = np.zeros(right.shape)
    for part, x in enumerate(solution):
        wanted = right[part] - system.applied(part, solution[0])
        if not wanted.any():
            continue
        for _ in range(_MOST_ROUNDS):
            change = solver(wanted - system.applied(0, x))
            x += change
            # A slope may be 0 by cancellation, so it is also judged against the value.
            size = np.abs(x) + np.abs(solution[0]) * (np.abs(x).sum() / (np.abs(solution[0]).sum() or np.inf))
            size, change = _TOLERANCE * size + 1e-290, np.abs(change)
            if (change <= size if each and not part else change @ watched <= size @ watched).all():
                break
        else:
            raise UnsettledError
    return solution
