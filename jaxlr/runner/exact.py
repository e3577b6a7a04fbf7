"""The exact answer for a finite chain, in the form that a simulation's answer has."""

import numpy as np

from jaxlr.engine.program import Program
from jaxlr.exact.solution import solve
from jaxlr.results.moments import Moments
from jaxlr.results.reading import Reading, RunState
from jaxlr.results.report import Outcome, Report
from jaxlr.results.row_layout import RowLayout
from jaxlr.runner.options import Estimand
from jaxlr.runner.runner import Output
from jaxlr.schemes.steady_state import finite


def exact_output(estimand: Estimand, program: Program | None = None) -> Output:
    """Calls that pass the same `program`, the traced problem, share their compiled code."""
    problem, leaves, layout, keys, times = estimand
    program = program or Program(finite(problem), layout)
    rows = RowLayout(program, sorted(estimand.wanted_leaves))
    solution = solve(program, leaves, rows.entries, long_run=problem.horizon.steady_state, grid=times)

    def report(values: np.ndarray, gradients: np.ndarray) -> Report:
        means = np.concatenate([values, gradients.ravel(), np.zeros(len(rows.entries))])
        reading = Reading(rows, RunState(0, 0, Moments.of(np.stack([means, means], axis=1), rows.groups)), leaves)
        outcomes = {}
        for measure, term in keys:
            reasons = (solution.refused.get((m, rows.column(term))) for m in reading.uses(measure))
            objection = next(filter(None, reasons), None) or rows.delta.objection(measure, term[0][:1])
            if np.isfinite(reading.estimate(measure)[0]):
                objection = objection or reading.objection(measure, term)
            outcomes[measure, term] = Outcome(None, objection=objection) if objection else Outcome(reading, "exact")
        return Report(reading, outcomes)

    reports = [report(*solution[:2])] if times is None else list(map(report, *solution[:2]))
    if times is None:
        reports[0].require_values()
    return Output(reports, {"states": int(solution.states)}, reports[-1].notes)
