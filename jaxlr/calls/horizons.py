"""One problem at several horizons, which share compiled code.

The problem is traced at the longest. The length to run rides behind the leaves of θ, so that the pilots get it as
the main run does. The model never sees it.
"""

import copy
import dataclasses
import functools
from collections.abc import Iterable
from typing import cast

import numpy as np

from jaxlr.core.horizon import Horizon
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, whole_number
from jaxlr.estimators.exact import Exact
from jaxlr.runner.options import Estimand, Options


class Horizons:
    """The `lengths`, checked and in rising order, and the `limit` that they replace: "time" or "steps"."""

    def __init__(self, estimand: Estimand, lengths: Iterable[float]) -> None:
        self._estimand, horizon = estimand, estimand.problem.horizon
        self.limit = "steps" if horizon.time is None else "time"
        if getattr(horizon, self.limit) is None:
            instead = "regeneration" if horizon.regeneration else "only until"
            raise InputError(f"horizons replace a time or steps, but this horizon has {instead}. Give it one of those.")
        if callable(getattr(horizon, self.limit)):
            raise InputError(f"horizons replace the horizon's {self.limit}, so it cannot depend on θ. Give a number.")
        given = list(lengths) if np.iterable(lengths) and not isinstance(lengths, str) else []
        if not given or any(x is None or callable(x) for x in given):
            raise InputError("horizons must be a list of numbers, such as [10, 30, 100].")
        try:
            self.lengths: list[float] = sorted({_checked(self.limit, x) for x in given})
            self._problems = {x: _ending_at(estimand.problem, self.limit, x) for x in self.lengths}
        except InputError as error:
            raise InputError(f"horizons: {error}") from None

    def estimand(self, length: float, options: Options) -> Estimand:
        """What a method with these options is to estimate at one of the lengths."""
        problem, leaves, layout, *_ = estimand = self._estimand
        # The shape of a recorded path depends on the length, as do a converted or solved model and one run's batches.
        is_solved, is_converted = isinstance(options.estimator, Exact), options.convert and self.limit == "time"
        if problem.needs_paths or is_converted or is_solved or options.paths == 1:
            return estimand._replace(problem=self._problems[length])
        return estimand._replace(
            problem=self._problems[self.lengths[-1]],
            leaves=[*leaves, np.asarray(length, float)],
            layout=layout.with_limit("run length" if problem.horizon.steady_state else self.limit),
        )


def _checked(limit: str, length: float) -> float:
    return whole_number(limit, length, 1) if limit == "steps" else cast(float, Horizon(time=length).time)


@functools.lru_cache(maxsize=32)
def _ending_at(problem: Problem, limit: str, length: float) -> Problem:
    horizon = copy.copy(problem.horizon)
    setattr(horizon, limit, length)
    return dataclasses.replace(problem, horizon=horizon)
