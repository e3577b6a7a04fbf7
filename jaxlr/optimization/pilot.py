"""The pilot that opens a stage of iterations. It sets their trust region, their gains and their batch size."""

import functools
from typing import NamedTuple

import numpy as np

from jaxlr.errors import RefusedError
from jaxlr.optimization.curvature import curvature, local_curvature, stderr
from jaxlr.optimization.differences import DifferenceOracle, Widths
from jaxlr.optimization.feasible_set import Coordinates
from jaxlr.optimization.oracle import GROUPS, GradientOracle, Search

DEFAULT_ITERATIONS = 1000
POWER = 0.6
"""The default gains fall as n^-POWER. Below 1 they forget a poor start, and averaging restores the best rate."""
MOST_CURVED = 50
"""The most coordinates whose Hessian is estimated."""
SETTLED = 2
"""After this many stages in a row that stay where they began, the next is the last."""

OPERATIONS_PER_ITERATION = 8e7
_MOST_PILOT_GROWTH = 8
_RELATIVE_STDERR = 0.001
_MOST_HEAD_START = 10**6


class Stage(NamedTuple):
    """A stretch of iterations that share one pilot, which depends on nothing else."""

    number: int
    first: int
    """How many iterations came before it."""
    stays: int
    """How many stages in a row have stayed where they began."""
    centre: np.ndarray
    radius: np.ndarray


class StepRule(NamedTuple):
    """What a pilot tells the compiled iterations. The trust region, `low` to `high`, is measured from the centre."""

    centre: np.ndarray
    coords: Coordinates
    metric: np.ndarray
    low: np.ndarray
    high: np.ndarray
    radius: np.ndarray
    paths: np.ndarray
    memory: np.ndarray
    """How many iterations the pilot's moments count for in their running average."""
    blend: np.ndarray
    """A batch's own share in the moments that it is linearised about. It is 0 once θ has stopped travelling."""


class Pilot(NamedTuple):
    oracle: GradientOracle
    rule: StepRule
    moments: np.ndarray
    lanes: int
    """How many paths of a batch are simulated side by side."""
    head_start: int
    """How many steps of the default gains to skip."""


def run_pilot(search: Search, stage: Stage, paths: int | None) -> Pilot:
    """Tune a stage at its centre. `paths` is the batch size, if the user chose one."""
    region, x, least = search.region, stage.centre, search.least_paths(stage.centre)
    seed, coords, is_last = search.seed(1, stage.number), region.coordinates(x), stage.stays == SETTLED
    radius = np.minimum(stage.radius[coords.free], coords.widest)
    if search.differences:
        widths, share = Widths(coords, 2 * radius, region.low, region.high), search.differences.width(stage.first + 1)
        oracle = DifferenceOracle(search, x, least, seed, widths, float(share))
    else:
        try:
            oracle = GradientOracle(search, x, least, seed, prefer_ipa=not is_last)
        except RefusedError:
            oracle = GradientOracle(search, x, least, seed)
    affordable = OPERATIONS_PER_ITERATION / oracle.operations
    size = least * int(np.clip(affordable / least, 1, _MOST_PILOT_GROWTH) * (2 if is_last else 1))
    at_x, moments = oracle.gradients_and_moments(x, paths=size)
    gradients = at_x @ coords.basis
    slope = np.abs(gradients.mean(axis=0))
    lanes = min(paths or np.inf, 2 * GROUPS // (4 if search.problem.horizon.in_long_runs else 1))

    def noise(metric: np.ndarray) -> np.ndarray:
        """The standard deviation of a whole Newton step from one path."""
        return stderr(gradients @ np.linalg.inv(metric)) * np.sqrt(size)

    metric, head_start = np.ones((1, 1)), 0
    if len(radius) <= MOST_CURVED:
        at = functools.partial(oracle.gradients, paths=size)
        found, radius = local_curvature(functools.partial(curvature, at, region, coords, x, at_x), radius, 2)
        metric = found.metric(slope / radius)
        if paths is None:
            goal = _RELATIVE_STDERR * np.sqrt(DEFAULT_ITERATIONS) * np.maximum(np.abs(x[coords.free]), radius)
            wanted = np.max(noise(metric) / (goal if is_last else np.maximum(goal, radius / 4))) ** 2
            paths = int(lanes * max(1, round(min(wanted, affordable) / lanes)))
        if not stage.stays:
            # Neither the slope nor one batch's noise may carry a step beyond the radius.
            metric = found.metric((slope + stderr(gradients) * np.sqrt(size / paths)) / radius)
        # At gain a the iterates scatter by √(a / 2) × noise. That must not look like leaving, so start at a lower gain.
        slowing = np.max(noise(metric) / radius) ** 2 / paths * (8 if stage.stays else 2)
        if isinstance(oracle, DifferenceOracle):
            slowing = max(slowing, oracle.balance(metric))
        head_start = int(min(slowing ** (1 / POWER), _MOST_HEAD_START))
    paths = paths or int(lanes)

    below, above = (x - region.low)[coords.free], (region.high - x)[coords.free]
    if not is_last:
        # The model may fail on a bound, so only go there if the optimum keeps lying that way.
        below, above = (np.where(room > radius / 10, 0.75 * room, room) for room in (below, above))
    low, high = -np.minimum(radius, below), np.minimum(radius, above)
    memory, blend = (np.clip(size / paths, 4, 64), 0.0) if stage.stays else (2.0, 0.5)
    rule = StepRule(x, coords, metric, low, high, radius, np.array(paths), np.array(memory), np.array(blend))
    return Pilot(oracle, rule, moments, int(lanes), head_start)
