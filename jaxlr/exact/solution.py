"""Solve a problem exactly, and say which derivatives it does not have."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlr.core.measures import Average, Ever, Final, Sum, Total
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.errors import IF_FIXED, RefusedError, SimulationError
from jaxlr.exact import horizons
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Dual, constant
from jaxlr.exact.outcomes import TIME, Outcomes
from jaxlr.exact.search import Search
from jaxlr.exact.transitions import Transitions
from jaxlr.tracing.dependence import Dependence, union
from jaxlr.tracing.guards import Singularity


class Solution(NamedTuple):
    values: np.ndarray
    """The mean of each measure."""
    gradients: np.ndarray
    """The derivative of each measure in each entry of θ, or NaN where it is refused."""
    states: int
    refused: dict[tuple[int, int], str | Singularity]
    """By measure and entry: a reason, which follows the parameter's name, or the singularity that the entry moves."""


def solve(
    program: Program, leaves: list[Array], entries: Sequence[tuple[int, int]], *, long_run: bool = False
) -> Solution:
    """The mean of each of the problem's measures, and its derivatives in the (leaf, element) `entries` of θ.

    With `long_run` the horizon is ignored, and averages and counts are per unit of time for ever.
    64-bit types must be on.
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
    counts = (time[0] < np.inf and limit < np.inf) if continuous else uses_time

    def means_by(search: Search) -> tuple[Dual, int]:
        chain = search.chain(starts, steps)
        if long_run:
            return horizons.in_long_run(chain, problem.measures), chain.arcs.size
        for name, mark in zip(problem.measures, steps.marks.numbers, strict=True):
            if continuous and TIME in mark.jumps and not (time[0] < np.inf and chain.goes_on.all()):
                raise RefusedError(f"measure {name!r}: the exact method can read t only at a fixed end. {SIMULATE}")
        return horizons.to_horizon(chain, problem.measures, discounts, time, limit, continuous), chain.arcs.size

    found: dict[int, str | Singularity] = {}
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
            reason = f"moves a rate or probability that is exactly 0, and that opens the way to this: {error}"
            found = dict.fromkeys(search.moves_zeros, f"{reason}\n{IF_FIXED}")
    found |= search.moves_singularities

    gradients, refused = np.full((len(reasons), len(entries)), np.nan), {}
    gradients[:, wanted] = means[1:].T
    by_entry = {wanted[part]: reason for part, reason in found.items()}
    for m, j in np.ndindex(gradients.shape):
        reason = reasons[m].get(entries[j][0]) or by_entry.get(j)
        if reason or not np.isfinite(gradients[m, j]):
            gradients[m, j] = np.nan
            refused[m, j] = reason or f"has a derivative that is not finite. Run at a nearby value. {IF_FIXED}"
    return Solution(means[0], gradients, states, refused)


def _directions(leaves: list[Array], entries: list[tuple[int, int]]) -> list[Array]:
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


def _refusals(starts: Outcomes, steps: Outcomes, continuous: bool) -> list[dict[int, str]]:
    """For each measure, the leaves of θ in which it has no exact derivative, each with the reason."""

    def jumps(*marks: Dependence) -> dict[int, str]:
        return {
            leaf: f"reaches {place}, where a small change makes the result jump. {IF_FIXED} "
            "For its effect, compare runs at two values."
            for leaf, place in union(marks).jumps.items()
        }

    *discounts, time, limit = starts.marks.numbers
    states, counted = starts.marks.after | steps.marks.after, limit if continuous else limit | time
    in_state = (
        "moves the values of the state, and the exact method holds the states fixed. "
        f"Apply it in the measure instead, or use --method auto. {IF_FIXED}"
    )
    in_horizon = f"sets the horizon's number of steps, which is whole. {IF_FIXED}"
    shared = dict.fromkeys(states.moves, in_state)
    shared |= jumps(states, time, starts.marks.weight, steps.marks.weight, steps.marks.stops)
    shared |= dict.fromkeys([*counted.moves, *counted.jumps], in_horizon)
    return [jumps(*own) | shared for own in zip(discounts, steps.marks.numbers, strict=True)]
