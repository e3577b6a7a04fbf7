"""A long-run measure is a ratio of two means: what is earned, over the time that it took."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxlr.core.measures import Derived, Measure, VisibleStep
from jaxlr.core.problem import Problem


class _Earned(Measure):
    accrues = True

    def __init__(self, measure: Measure) -> None:
        self._measure, self.name, self.label = measure, measure.name, measure.label
        self.is_integral = measure.is_integral

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        return self._measure.earn(now, earned)


class Elapsed(_Earned):
    """It has the measure's own level. Their fitted baselines then combine as the two themselves do."""

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        return earned + now.step.duration, super().earn(now, earned)[1]


class _Rate(Derived):
    def __init__(self, measure: Measure) -> None:
        self.name, self.label, self._parts = measure.name, measure.label, (_Earned(measure), Elapsed(measure))

    def parts(self, name: str) -> dict[str, Measure]:
        return dict(zip((f"{name} (earned)", f"{name} (elapsed)"), self._parts, strict=True))

    def value(self, name: str, theta: Any, means: Mapping[str, Array]) -> Array:
        earned, elapsed = (means[part] for part in self.parts(name))
        return earned / elapsed


def as_ratios(problem: Problem) -> Problem:
    measures = {name: _Rate(x) if isinstance(x, Measure) else x for name, x in problem.reported.items()}
    return dataclasses.replace(problem, measure=measures)
