"""What both schemes for the long run share: each measure is a ratio of two means, a reward over a duration."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxlr.core.derived import Derived
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Measure, VisibleStep
from jaxlr.core.problem import Problem
from jaxlr.typing import Theta

ENDLESS = Horizon(steps=2**31 - 1)
"""The horizon of a model that ends its own paths."""


class _Earned(Measure):
    accrues = True

    def __init__(self, measure: Measure) -> None:
        self._measure, self.name, self.label = measure, measure.name, measure.label
        self.is_integral = measure.is_integral

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        return self._measure.earn(now, earned)


class Elapsed(_Earned):
    """The duration. It shares the reward's level, so that their fitted baselines combine as the two do."""

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        return earned + now.step.duration, super().earn(now, earned)[1]


class _Rate(Derived):
    def __init__(self, measure: Measure) -> None:
        self.name, self.label, self._parts = measure.name, measure.label, (_Earned(measure), Elapsed(measure))

    def parts(self, name: str) -> dict[str, Measure]:
        return dict(zip((f"{name} (earned)", f"{name} (elapsed)"), self._parts, strict=True))

    def value(self, name: str, theta: Theta, means: Mapping[str, Array]) -> Array:
        earned, elapsed = (means[part] for part in self.parts(name))
        return earned / elapsed


def as_ratios(problem: Problem) -> Problem:
    measures = {name: _Rate(x) if isinstance(x, Measure) else x for name, x in problem.reported.items()}
    return dataclasses.replace(problem, measure=measures)


def finite(problem: Problem) -> Problem:
    """The problem with a finite horizon in place of the long run. Any of the same kind shows what θ reaches."""
    if not problem.horizon.steady_state:
        return problem
    return dataclasses.replace(problem, horizon=Horizon(steps=1) if problem.horizon.time is None else Horizon(time=1))
