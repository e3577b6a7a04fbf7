"""Central finite differences, with common random numbers. They are biased, by about the square of the step."""

import dataclasses
import functools

import numpy as np

from jaxlr.core.model import Model
from jaxlr.core.parameters import values_at, with_values_at
from jaxlr.engine.kernel import Chunk
from jaxlr.errors import RefusedError
from jaxlr.estimators.planning.columns import Columns
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.sampling.sampler import Arguments, Job, Sampler
from jaxlr.models.gsmp.step import GSMP
from jaxlr.transforms.coupling import SplitCoupled, Synchronised


@dataclasses.dataclass(frozen=True)
class _Coupling:
    task: Task

    def __call__(self, model: Model) -> Model:
        analysis = self.task.analysis
        if not isinstance(model, GSMP):
            return model
        if analysis.timing.has_clocks or model.idles or self.task.length is not None:
            return Synchronised(model)
        leaves = [np.zeros(shape) for shape in self.task.layout.shapes]
        return SplitCoupled(model, self.task.problem.horizon, leaves, analysis.program.theta)


class Differences(Sampler):
    """`step` is a share of |θ|, or the step itself at 0. An entry at whose steps the model fails gets NaN."""

    def __init__(self, task: Task, active: tuple[int, ...], step: float) -> None:
        if task.problem.horizon.regeneration is not None:
            raise RefusedError(
                "Finite differences cannot keep cycles in step. Give the horizon a time or steps instead."
            )
        super().__init__(dataclasses.replace(task, variant=_Coupling(task)), Plan(), (), 1, True)
        self.recipe = Differences, task, active, step
        self.columns, self._step = Columns(self.program, active), step

    def run(self, job: Job) -> Chunk:
        theta = job.arguments.theta
        centre = super().run(job._replace(arguments=_paired(job.arguments, theta, theta, True)))
        slopes = np.full((self.columns.measures, len(self.columns.entries), job.lanes), np.nan)
        if centre.failed_path is not None or centre.unfinished_path is not None:
            return centre
        for column, entry in enumerate(self.columns.entries):
            [value] = values_at(theta, [entry])
            step = self._step * (abs(value) or 1)
            upper, lower = (with_values_at(theta, [entry], [value + change]) for change in (step, -step))
            sides = _paired(job.arguments, upper, lower, True), _paired(job.arguments, lower, upper, False)
            high, low = (Sampler.run(self, job._replace(arguments=side)) for side in sides)
            if high.failed_path is None and low.failed_path is None:
                slopes[:, column] = (high.samples - low.samples)[: len(slopes)] / (2 * step)
                if (path := high.unfinished_path if low.unfinished_path is None else low.unfinished_path) is not None:
                    return centre._replace(unfinished_path=path)
        (values, extras), scores = np.split(centre.samples, [len(slopes)]), np.zeros(slopes.shape[1:])
        return centre._replace(samples=np.concatenate([values, slopes.reshape(-1, job.lanes), scores, extras]))

    def arguments(self, theta: list, settings: dict, *rest: object) -> Arguments:  # pyright: ignore
        return super().arguments(theta, settings | {"twin": theta}, *rest)  # pyright: ignore


def _paired(arguments: Arguments, theta: list[np.ndarray], twin: list[np.ndarray], is_upper: bool) -> Arguments:
    pair = {"twin": twin, "is_upper": np.asarray(float(is_upper))} if "twin" in arguments.settings else {}
    return arguments._replace(theta=theta, settings=arguments.settings | pair)


compiled_differences = functools.lru_cache(maxsize=32)(Differences)
