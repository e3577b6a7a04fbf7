"""What is simulated: a problem, the transforms of its model, and a scheme. Equal simulations share traced code."""

import dataclasses
import functools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jaxlr.core.parameters import Layout
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError
from jaxlr.estimators.analysis import Analysis
from jaxlr.estimators.validity import Assignment
from jaxlr.schemes.base import Scheme
from jaxlr.schemes.steady_state import as_ratios, finite
from jaxlr.schemes.terminating import Terminating
from jaxlr.transforms.base import Transform
from jaxlr.transforms.conversion import Conversion
from jaxlr.transforms.observed import Observation

_Transform = TypeVar("_Transform", bound=Transform)


@dataclasses.dataclass(frozen=True)
class Simulation:
    problem: Problem
    layout: Layout
    scheme: Scheme = Terminating()  # noqa: RUF009
    transforms: tuple[Transform, ...] = ()
    length: int | None = None
    """How many steps to record, if a measure needs whole paths."""
    precision: np.dtype = dataclasses.field(default_factory=lambda: jnp.result_type(float))

    def under(self, transform: Transform) -> "Simulation":
        return dataclasses.replace(self, transforms=(*self.transforms, transform))

    def transform(self, kind: type[_Transform]) -> _Transform | None:
        return next((x for x in self.transforms if isinstance(x, kind)), None)

    @property
    def analysis(self) -> Analysis:
        """Of the user's own model."""
        return _analysis(self.problem, self.layout, self.length, self.precision, bool(self.transform(Observation)))

    @property
    def converted_analysis(self) -> Analysis | None:
        """Of the model after its conversion to discrete time, if there is one. A mean is smoother than a draw."""
        conversion = self.transform(Conversion)
        return conversion and _analysis(self.problem, self.layout, self.length, self.precision, False, conversion)

    def assembled(self, *of_estimator: Transform | None) -> Problem:
        """The problem that the loop runs."""
        problem, horizon = self.analysis.program.problem, self.problem.horizon
        model = problem.model
        for transform in sorted(filter(None, [*self.transforms, *of_estimator]), key=lambda x: x.rank):
            model = transform(model, horizon)
        model, horizon = self.scheme.lay_out(model, horizon)
        return dataclasses.replace(problem, model=model, horizon=horizon)

    def program(self, assignment: Assignment) -> Program:
        is_plain = assignment == Assignment() and not self.transforms and isinstance(self.scheme, Terminating)
        return self.analysis.program if is_plain else _program(self, assignment)


@functools.lru_cache(maxsize=32)
def _program(simulation: Simulation, assignment: Assignment) -> Program:
    problem = simulation.assembled(assignment.event_times, assignment.likelihood)
    return Program(problem, simulation.layout, simulation.length, assignment.pathwise)


@functools.lru_cache(maxsize=32)
def _analysis(
    problem: Problem,
    layout: Layout,
    length: int | None,
    precision: np.dtype,
    is_observed: bool,
    conversion: Conversion | None = None,
) -> Analysis:
    horizon = problem.horizon
    if horizon.steady_state:
        problem = as_ratios(finite(problem))
    if conversion:
        problem = dataclasses.replace(problem, model=conversion(problem.model, horizon))
    analysis = Analysis(Program(problem, layout, length), horizon, is_observed)
    if horizon.steady_state and analysis.uses_time():
        raise RefusedError("The model or a measure depends on t, so it has no steady state. Use a finite horizon.")
    return analysis
