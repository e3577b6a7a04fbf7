"""When a problem can be converted to discrete time, and how."""

import dataclasses
import functools

from jaxlr.core.model import Model
from jaxlr.errors import InputError, RefusedError
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.timing import Timing
from jaxlr.estimators.planning.validity import Analysis, Plan
from jaxlr.transforms.conversion import MeanStays, Uniformized


@dataclasses.dataclass(frozen=True)
class _Conversion:
    rate: float | None = None
    time: float | None = None

    def __call__(self, model: Model) -> Model:
        return MeanStays(model) if self.rate is None or self.time is None else Uniformized(model, self.rate, self.time)


def converted(task: Task, convert: bool | float, order: int) -> Task:
    """`convert` is True, or the rate to uniformize at."""
    timing, horizon = task.analysis.timing, task.problem.horizon

    def refuse(cause: str) -> RefusedError:
        return RefusedError(f"convert does not apply: {cause}. Run without it.")

    if not timing.matters or horizon.steady_state or task.problem.model.idles:
        raise refuse("it is for a finite horizon in continuous time, with rates that do not vary in time")
    if timing.has_clocks and not (timing.order.never_changes and horizon.time is None):
        raise refuse("with clocks it needs a semi-Markov process, and a horizon of steps or until")
    if horizon.time is None:
        if timing.uses_time(results=True):
            raise refuse("an average, a discount or a use of t is not linear in the holding times")
        return dataclasses.replace(task, variant=_Conversion())
    integrals = all(measure.is_integral for measure in task.problem.measures.values())
    if callable(horizon.time) or horizon.steps or horizon.until or not integrals or timing.uses_time() or order == 2:
        raise refuse(
            "up to a time it gives first derivatives of undiscounted totals and averages, with no steps or until"
        )
    if convert is True:
        raise InputError("Up to a time, convert needs a rate that no state's total rate passes: give --convert-rate.")
    return dataclasses.replace(task, variant=_Conversion(float(convert), horizon.time))


@functools.lru_cache(maxsize=32)
def analysis_of_converted(task: Task) -> Analysis:
    """A stay's mean is smooth in arguments for which its law has no likelihood ratio."""
    program = task.program(Plan())
    return Analysis(program, Timing(program, task.problem.horizon))
