"""Solve a problem exactly, and say which derivatives it does not have."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlr.core.measures import Average, Ever, Final, Sum, Total
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError, SimulationError
from jaxlr.estimators.objections import Kind, Objection, Remedy
from jaxlr.exact import horizons
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Dual, constant
from jaxlr.exact.outcomes import TIME, Outcomes
from jaxlr.exact.search import Search
from jaxlr.exact.transitions import Transitions
from jaxlr.tracing.dependence import Dependence, union
from jaxlr.typing import Leaves


class Solution(NamedTuple):
    values: np.ndarray
    """The mean of each measure."""
    gradients: np.ndarray
    """The derivative of each measure in each entry of θ, or NaN where it is refused."""
    states: int
    refused: dict[tuple[int, int], Objection]
    """By measure and entry of θ."""


def solve(
    program: Program,
    leaves: Leaves,
    entries: Sequence[tuple[int, int]],
    *,
    long_run: bool = False,
    grid: np.ndarray | None = None,
) -> Solution:
    """The mean of each of the problem's measures, and its derivatives in the (leaf, element) `entries` of θ.

    With `long_run` the horizon is ignored, and averages and counts are per unit of time for ever. With a `grid` of
    times up to the horizon's, the values and the gradients gain a first axis for those. 64-bit types must be on.
    """
    problem = program.problem
    for name, measure in problem.measures.items():
        if not isinstance(measure, Average | Sum if long_run else Total | Sum | Final | Ever):
            kind = type(measure).__name__ + " in the long run" * long_run
            raise RefusedError(f"measure {name!r}: the exact method cannot solve a {kind}. {SIMULATE}")
    transitions, continuous = Transitions(program, long_run), problem.model.continuous
    starts, steps = (Outcomes(f, leaves, transitions.width, continuous) for f in (transitions.start, transitions.leave))
    uses_time = _uses_time(transitions, steps)
    reasons = _refusals(starts, steps, continuous)
    wanted = [j for j, (leaf, _) in enumerate(entries) if not all(leaf in own for own in reasons)]
    directions = _directions(leaves, [entries[j] for j in wanted])

    batch = next(starts.of(np.zeros((1, transitions.width + 1)), directions, True))
    numbers = batch.outcomes.numbers[:, 0, 0]
    discounts, time, limit = numbers[:, :-2], numbers[:, -2], numbers[0, -1]
    _check_discounts(problem, discounts, long_run)
    if not continuous:
        time, limit = constant(np.inf, len(time)), min(time[0], limit)
    counts = ((time[0] < np.inf or bool(problem.last_times)) and limit < np.inf) if continuous else uses_time

    def means_by(search: Search) -> tuple[Dual, int]:
        chain = search.chain(starts, steps)
        if long_run:
            return horizons.in_long_run(chain, problem.measures), chain.arcs.size
        for name, mark in zip(problem.measures, steps.marks.numbers, strict=True):
            if continuous and TIME in mark.jumps and not (time[0] < np.inf and chain.goes_on.all() and grid is None):
                raise RefusedError(f"measure {name!r}: the exact method can read t only at a fixed end. {SIMULATE}")
        to_horizon = functools.partial(horizons.to_horizon, chain, problem.measures, discounts, continuous=continuous)
        if grid is None:
            return to_horizon(time, limit), chain.arcs.size
        ends = [horizons.cut_at(t, time, limit, continuous) for t in grid]
        means = np.stack([to_horizon(*end) for end in ends], axis=1)
        if grid[0] == 0:
            means[:, 0] *= [np.nan if isinstance(x, Average) else not x.accrues for x in problem.measures.values()]
        return means, chain.arcs.size

    found: dict[int, Objection] = {}
    search = Search(transitions, directions, limit, counts, follows_zeros=True)
    with np.errstate(all="ignore"):
        try:
            means, states = means_by(search)
        except (RefusedError, SimulationError) as error:
            if not search.moves_zeros:
                raise
            # The trouble may lie only where θ itself never leads, and then the values stand.
            search = Search(transitions, directions, limit, counts, follows_zeros=False)
            means, states = means_by(search)
            found = dict.fromkeys(search.moves_zeros, _objection(Kind.OPENS_THE_WAY, str(error)))
    found |= {part: Objection.to(x) for part, x in search.moves_singularities.items()}

    gradients, refused = np.full((*means.shape[1:], len(entries)), np.nan), {}
    gradients[..., wanted] = np.moveaxis(means[1:], 0, -1)
    by_entry = {wanted[part]: reason for part, reason in found.items()}
    for m, j in np.ndindex(gradients.shape[-2:]):
        reason = reasons[m].get(entries[j][0]) or by_entry.get(j)
        if reason or (~np.isfinite(gradients[..., m, j]) & ~np.isnan(means[0, ..., m])).any():
            gradients[..., m, j] = np.nan
            refused[m, j] = reason or Objection(Kind.NO_FINITE_SOLUTION, remedy=Remedy.NEARBY)
    return Solution(means[0], gradients, states, refused)


def _directions(leaves: Leaves, entries: list[tuple[int, int]]) -> list[Array]:
    """For each part of a dual, the change in each leaf of θ."""
    directions = [np.zeros((1 + len(entries), *leaf.shape)) for leaf in leaves]
    for part, (leaf, element) in enumerate(entries, 1):
        directions[leaf].reshape(1 + len(entries), -1)[part, element] = 1
    return jax.device_put(directions)


def _check_discounts(problem: Problem, discounts: Dual, long_run: bool) -> None:
    for name, rate in zip(problem.measures, discounts[0], strict=True):
        if not np.isfinite(rate):
            raise SimulationError(f"measure {name!r}: a discount's rate must be finite, and its factor positive.")
        if long_run and rate:
            raise RefusedError(f"measure {name!r}: a discounted measure has no long-run rate. Remove the discount.")


def _uses_time(transitions: Transitions, steps: Outcomes) -> bool:
    """Whether a step depends on t. Only a discrete-time chain with a horizon may."""
    marks, model = steps.marks, transitions.model
    moves = TIME in union([marks.weight, marks.after, marks.stops]).jumps
    measures = zip(transitions.problem.measures.items(), marks.numbers, strict=True)
    timed = [name for (name, m), mark in measures if TIME in mark.jumps and (m.accrues or not model.continuous)]
    if (moves or timed) and (model.continuous or transitions.long_run):
        rates = [timer.rate.label for timer in getattr(model, "timers", ()) if timer.max_rate]
        subject = next(iter(rates), "the model's step") if moves else f"measure {timed[0]!r}"
        reads = "t" if moves or not model.continuous else "t or a customer's times"
        raise RefusedError(f"{subject}: it depends on {reads}, which a finite chain's state cannot hold. {SIMULATE}")
    return moves or bool(timed)


def _objection(kind: Kind, detail: str = "") -> Objection:
    return Objection(kind, detail=detail, remedy=Remedy.HOLD_FIXED)


def _refusals(starts: Outcomes, steps: Outcomes, continuous: bool) -> list[dict[int, Objection]]:
    """For each measure, the leaves of θ in which it has no exact derivative."""

    def jumps(*marks: Dependence) -> dict[int, Objection]:
        return {leaf: _objection(Kind.JUMP_IN_CHAIN, place) for leaf, place in union(marks).jumps.items()}

    *discounts, time, limit = starts.marks.numbers
    states, counted = starts.marks.after | steps.marks.after, limit if continuous else limit | time
    shared = dict.fromkeys(states.moves, _objection(Kind.MOVES_VALUES))
    shared |= jumps(states, time, starts.marks.weight, steps.marks.weight, steps.marks.stops)
    shared |= dict.fromkeys([*counted.moves, *counted.jumps], _objection(Kind.WHOLE_STEPS))
    return [jumps(*own) | shared for own in zip(discounts, steps.marks.numbers, strict=True)]
