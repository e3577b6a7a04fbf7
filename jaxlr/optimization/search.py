"""What an optimisation is asked for, which all of its parts share."""

from typing import NamedTuple

import numpy as np

from jaxlr.core.parameters import Layout
from jaxlr.core.problem import Problem
from jaxlr.estimators.planning.options import Options
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.workers import Workers
from jaxlr.optimization.feasible_set import Region


class Search(NamedTuple):
    """The problem has the objective among its derived measures."""

    problem: Problem
    objective: str
    sign: float
    leaves: list[np.ndarray]
    layout: Layout
    region: Region
    options: Options
    workers: Workers
    stopwatch: Stopwatch
    earlier_pilots: bool = False
    """As for `Driver`."""

    def seed(self, *purpose: int) -> np.ndarray:
        """Two words. Each purpose has paths of its own."""
        return np.random.SeedSequence(self.options.seed, spawn_key=purpose).generate_state(2)

    def least_paths(self, x: np.ndarray) -> int:
        """Those of a pilot, which must see even a simplex's rarest outcome some tens of times."""
        horizon = self.problem.horizon
        if horizon.in_long_runs:
            return 256
        usual = 8192 if horizon.regeneration else 1024
        rarest = min((x[i] for members in self.region.simplices for i in members), default=1)
        return usual * int(np.ceil(32 / max(rarest, 1e-4) / usual))
