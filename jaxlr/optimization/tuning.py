"""The pilot that opens a stage: how far its tuning holds, the gains, and the paths to an iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlr.errors import RefusedError, SimulationError
from jaxlr.optimization.curvature import Curvature, curvature, stderr
from jaxlr.optimization.feasible_set import Chart
from jaxlr.optimization.oracle import GROUPS, Local
from jaxlr.optimization.search import Search

DEFAULT_ITERATIONS = 1000
POWER = 0.6
"""That of the default gains. Below 1 they forget a poor start or Hessian, and averaging restores the best rate."""
MOST_CURVED = 50
"""The most coordinates whose Hessian is estimated."""
SETTLED = 2
"""After this many stages in a row that stay where they began, the next is the last."""

OPERATIONS_PER_ITERATION = 8e7
MOST_PILOTS = 8
"""How many times its least size a pilot may have, if paths are cheap."""
_RELATIVE_STDERR = 0.001
_MOST_HALVINGS = 8
_MOST_HEAD_START = 10**6


class Stage(NamedTuple):
    """All that a stage's tuning depends on."""

    number: int
    first: int
    """How many iterations came before it."""
    calm: int
    """How many stages in a row have stayed where they began."""
    centre: np.ndarray
    radius: np.ndarray


class Steps(NamedTuple):
    """What the compiled iterations need of a tuning. Coordinates are the chart's, and measured from the centre."""

    centre: Any
    chart: Chart
    metric: Any
    low: Any
    high: Any
    radius: Any
    paths: Any
    memory: Any
    """How many iterations the pilot's moments count for."""
    blend: Any
    """The batch's own share in the moments that it is linearised about. It is 0 once θ has stopped travelling."""


class Tuning(NamedTuple):
    local: Local
    steps: Steps
    moments: np.ndarray
    lanes: int
    head_start: int
    """How many steps of the default gains to skip."""


def first_radius(search: Search, x: np.ndarray) -> np.ndarray:
    width = search.region.high - search.region.low
    return np.where(x != 0, np.abs(x) / 2, np.where(np.isfinite(width), width / 8, 0.5))


def _fitted(
    differences: Callable[[np.ndarray], Curvature], radius: np.ndarray, halvings: int = _MOST_HALVINGS
) -> tuple[Curvature, np.ndarray]:
    """The curvature, and a radius within which it is about constant and the model is sound."""
    try:
        found = differences(radius / 2)
    except SimulationError:
        if not halvings:
            raise
        return _fitted(differences, radius / 2, halvings - 1)
    if halvings and found.bent.any():
        return _fitted(differences, np.where(found.bent, radius / 2, radius), halvings - 1)
    return found, radius


def tune(search: Search, stage: Stage, paths: int | None) -> Tuning:
    region, x, least = search.region, stage.centre, search.least_paths(stage.centre)
    seed, chart = search.seed(1, stage.number), region.chart(x)
    try:
        local = Local(search, x, least, seed, hasty=stage.calm < SETTLED)
    except RefusedError:
        local = Local(search, x, least, seed)
    affordable = OPERATIONS_PER_ITERATION / local.operations
    pilot = least * int(np.clip(affordable / least, 1, MOST_PILOTS) * (2 if stage.calm == SETTLED else 1))
    at_x, moments = local.gradients(x, pilot)
    radius, gradients = np.minimum(stage.radius[chart.free], chart.widest), at_x @ chart.basis
    slope = np.abs(gradients.mean(axis=0))
    lanes = min(paths or np.inf, 2 * GROUPS // (4 if search.problem.horizon.in_long_runs else 1))

    def noise(metric: np.ndarray) -> np.ndarray:
        """That of a whole Newton step on one path."""
        return stderr(gradients @ np.linalg.inv(metric)) * np.sqrt(pilot)

    metric, head_start = np.ones((1, 1)), 0
    if len(radius) <= MOST_CURVED:
        found, radius = _fitted(lambda steps: curvature(local, region, chart, x, at_x, steps, pilot), radius)
        metric = found.metric(slope / radius)
        if paths is None:
            goal = _RELATIVE_STDERR * np.sqrt(DEFAULT_ITERATIONS) * np.maximum(np.abs(x[chart.free]), radius)
            wanted = np.max(noise(metric) / (goal if stage.calm == SETTLED else np.maximum(goal, radius / 4))) ** 2
            paths = int(lanes * max(1, round(min(wanted, affordable) / lanes)))
        if not stage.calm:
            # Neither the slope nor one batch's noise may carry a step beyond the radius.
            metric = found.metric((slope + stderr(gradients) * np.sqrt(pilot / paths)) / radius)
        # At gain a the iterates scatter by √(a / 2) × noise. That must not look like leaving, so start at a lower gain.
        slowing = np.max(noise(metric) / radius) ** 2 / paths * (8 if stage.calm else 2)
        head_start = int(min(slowing ** (1 / POWER), _MOST_HEAD_START))
    paths = paths or int(lanes)

    below, above = (x - region.low)[chart.free], (region.high - x)[chart.free]
    if stage.calm < SETTLED:
        # The model may fail on a bound, so only go there if the optimum keeps lying that way.
        below, above = (np.where(room > radius / 10, 0.75 * room, room) for room in (below, above))
    low, high, memory = -np.minimum(radius, below), np.minimum(radius, above), np.clip(pilot / paths, 4, 64)
    memory, blend = (memory, 0.0) if stage.calm else (2.0, 0.5)
    steps = Steps(x, chart, metric, low, high, radius, np.int64(paths), np.float64(memory), np.float64(blend))
    return Tuning(local, steps, moments, int(lanes), head_start)
