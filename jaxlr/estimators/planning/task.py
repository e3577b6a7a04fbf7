"""What a run estimates, and the model that it takes to do so by a given plan."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxlr.core.horizon import Horizon
from jaxlr.core.model import Model
from jaxlr.core.parameters import Layout
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError
from jaxlr.estimators.ctmc_ipa import Handover
from jaxlr.estimators.gsmp_ipa import Timed
from jaxlr.estimators.planning.ratios import as_ratios
from jaxlr.estimators.planning.timing import Timing
from jaxlr.estimators.planning.validity import Analysis, Plan
from jaxlr.models.gsmp.step import GSMP
from jaxlr.schemes.regenerative import Cycles, Runs

Variant = Callable[[Model], Model]
"""Another way to run a model: on observed paths, converted, weighted or coupled. Equal ones share compiled code."""

ENDLESS = Horizon(steps=2**31 - 1)


@dataclasses.dataclass(frozen=True)
class Task:
    problem: Problem
    layout: Layout
    length: int | None = None
    """How many steps to record, if a measure needs whole paths."""
    variant: Variant | None = None
    observed: bool = False
    float32: bool = False

    @property
    def analysis(self) -> Analysis:
        return _analysis(self.problem, self.layout, self.length, self.observed, jnp.result_type(float))

    def program(self, plan: Plan) -> Program:
        return self.analysis.program if self._is_plain(plan) else _program(self, plan, jnp.result_type(float))

    def _is_plain(self, plan: Plan) -> bool:
        return plan == Plan() and self.variant is None and not self.problem.horizon.steady_state

    def assembled(self, plan: Plan) -> Problem:
        problem, horizon = self.analysis.program.problem, self.problem.horizon
        model = problem.model
        if plan.timing in ("units", "checked"):
            assert isinstance(model, GSMP)
            model = Timed(model, horizon.until, checked=plan.timing == "checked")
        if self.variant is not None:
            model = self.variant(model)
        if plan.timing == "arcs":
            model = Handover(model, loops_count=horizon.steps is not None and not horizon.steady_state)
        if horizon.steady_state:
            model, horizon = (Cycles if horizon.regeneration else Runs)(model, horizon), ENDLESS
        return dataclasses.replace(problem, model=model, horizon=horizon)


def finite(problem: Problem) -> Problem:
    """In place of the long run, any finite horizon of the same kind shows what θ reaches."""
    if not problem.horizon.steady_state:
        return problem
    return dataclasses.replace(problem, horizon=Horizon(steps=1) if problem.horizon.time is None else Horizon(time=1))


@functools.lru_cache(maxsize=32)
def _program(task: Task, plan: Plan, precision: Any) -> Program:
    return Program(task.assembled(plan), task.layout, task.length, plan.pathwise)


@functools.lru_cache(maxsize=32)
def _analysis(problem: Problem, layout: Layout, length: int | None, observed: bool, precision: Any) -> Analysis:
    horizon: Any = problem.horizon
    if horizon.steady_state:
        problem = as_ratios(finite(problem))
    program = Program(problem, layout, length)
    timing = Timing(program, horizon, observed)
    if horizon.steady_state and timing.uses_time():
        raise RefusedError("The model or a measure depends on t, so it has no steady state. Use a finite horizon.")
    return Analysis(program, timing)
