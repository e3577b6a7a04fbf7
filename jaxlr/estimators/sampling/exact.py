"""The exact answer for a finite chain, as a table of estimates with no error."""

from typing import Any

import numpy as np

from jaxlr.core.parameters import Entry, Layout
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.estimators.planning.columns import Columns
from jaxlr.estimators.planning.task import finite
from jaxlr.estimators.planning.validity import edge_reason
from jaxlr.estimators.sampling.estimation import Outcome
from jaxlr.estimators.sampling.reading import Reading
from jaxlr.estimators.sampling.report import Table
from jaxlr.exact import solve
from jaxlr.results.moments import Moments
from jaxlr.tracing.guards import Singularity


def exact_table(
    problem: Problem, leaves: list[Any], layout: Layout, wanted: list[Entry]
) -> tuple[Table, dict[str, Any]]:
    long_run = problem.horizon.steady_state
    program = Program(finite(problem), layout)
    columns = Columns(program, sorted({leaf for leaf, _ in wanted}))
    solution = solve(program, leaves, columns.entries, long_run=long_run)
    row = np.concatenate([solution.values, solution.gradients.ravel(), np.zeros(len(columns.entries))])
    reading = Reading(columns, Moments.of(np.stack([row, row], axis=1), columns.groups), leaves, {})
    refused = {at: edge_reason(why) if isinstance(why, Singularity) else why for at, why in solution.refused.items()}
    outcomes = {}
    for measure in problem.reported:
        for entry in wanted:
            column, key = columns.column((entry,)), (measure, (entry,))
            reasons = [refused.get((m, column)) for m in reading.uses(measure)]
            reason = (
                next(filter(None, reasons), None) or columns.delta.objection(measure, entry[:1]) or reading.fault(*key)
            )
            outcomes[key] = Outcome(None, "", reason) if reason else Outcome(reading, "exact", "asked for")
    return Table(reading, outcomes), {"states": int(solution.states)}
