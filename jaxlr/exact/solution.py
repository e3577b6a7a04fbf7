"""The exact means of a problem's measures, and their derivatives."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlr.core.measures import Average, Ever, Final, Sum, Total
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError, SimulationError
from jaxlr.estimators.objections import Objection
from jaxlr.exact import horizons
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Dual, constant
from jaxlr.exact.enumeration import NOT_FINITE, Enumeration
from jaxlr.exact.outcomes import TIME
from jaxlr.exact.search import Chain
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
    enumeration, continuous = _compiled(program, tuple(entries), long_run).at(leaves), problem.model.continuous

    blank = np.zeros((1, enumeration.transitions.width + 1))
    numbers = next(enumeration.starts.of(blank, enumeration.directions, True)).outcomes.numbers[:, 0, 0]
    discounts, time, limit = numbers[:, :-2], numbers[:, -2], numbers[0, -1]
    _check_discounts(problem, discounts, long_run)
    if not continuous:
        time, limit = constant(np.inf, len(time)), min(time[0], limit)
    counts = (
        ((time[0] < np.inf or bool(problem.last_times)) and limit < np.inf) if continuous else enumeration.uses_time
    )

    def means_on(chain: Chain) -> Dual:
        if long_run:
            return horizons.in_long_run(chain, problem.measures)
        for name, mark in zip(problem.measures, enumeration.steps.marks.numbers, strict=True):
            if continuous and TIME in mark.jumps and not (time[0] < np.inf and chain.goes_on.all() and grid is None):
                raise RefusedError(f"measure {name!r}: the exact method can read t only at a fixed end. {SIMULATE}")
        to_horizon = functools.partial(horizons.to_horizon, chain, problem.measures, discounts, continuous=continuous)
        if grid is None:
            return to_horizon(time, limit)
        ends = [horizons.cut_at(t, time, limit, continuous) for t in grid]
        means = np.stack([to_horizon(*end) for end in ends], axis=1)
        if grid[0] == 0:
            means[:, 0] *= [np.nan if isinstance(x, Average) else not x.accrues for x in problem.measures.values()]
        return means

    chain, values, gradients, reasons = enumeration.differentiate(means_on, limit, counts)
    refused = {}
    for m, j in np.ndindex(gradients.shape[-2:]):
        if j in reasons[m] or (~np.isfinite(gradients[..., m, j]) & ~np.isnan(values[..., m])).any():
            gradients[..., m, j], refused[m, j] = np.nan, reasons[m].get(j, NOT_FINITE)
    return Solution(values, gradients, chain.arcs.size, refused)


@functools.lru_cache(maxsize=4)
def _compiled(program: Program, entries: tuple[tuple[int, int], ...], long_run: bool) -> Enumeration:
    """It is kept, as an optimiser solves one chain at many θ. Tracing needs only the shapes of θ."""
    return Enumeration(program, [np.zeros(shape) for shape in program.layout.shapes], entries, long_run)


def _check_discounts(problem: Problem, discounts: Dual, long_run: bool) -> None:
    for name, rate in zip(problem.measures, discounts[0], strict=True):
        if not np.isfinite(rate):
            raise SimulationError(f"measure {name!r}: a discount's rate must be finite, and its factor positive.")
        if long_run and rate:
            raise RefusedError(f"measure {name!r}: a discounted measure has no long-run rate. Remove the discount.")
