"""From the iterates to an answer: their average, its interval, the active bounds, and whether it has converged.

The average of n iterates is asymptotically normal about the optimum, with covariance H⁻¹ Σ H⁻¹ / n, where H is the
Hessian and Σ the covariance of one iteration's gradient (Polyak and Juditsky 1992).
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr, stdtrit

from jaxlr.core.parameters import values_at, with_values_at
from jaxlr.errors import SimulationError, shorten
from jaxlr.optimization.curvature import Curvature, curvature, stderr
from jaxlr.optimization.descent import Descent
from jaxlr.optimization.feasible_set import project
from jaxlr.optimization.gains import newton_step
from jaxlr.optimization.oracle import GROUPS, Local
from jaxlr.optimization.tuning import MOST_CURVED
from jaxlr.results.confidence import half_width
from jaxlr.results.input_error import Fitted

_LEAST_AVERAGED = 8
_MOST_HESSIAN_ERROR = 0.35
_LEAST_RISE = 0.4
_ALARM = float(stdtrit(GROUPS - 1, ndtr(4)))
_MORE = "Give it more iterations or paths."


class Answer(NamedTuple):
    """By run and entry. Where nothing better is known, the interval is the bounds and the error is NaN."""

    x: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    side: np.ndarray
    """-1 where the lower bound is active, 1 where the upper one is, and else 0."""
    input_stderr: np.ndarray
    doubts: list[str]
    """By run: why it has not converged, or nothing."""


def unknown_answer(descent: Descent, x: np.ndarray, doubt: str) -> Answer:
    region, nan = descent.search.region, np.full_like(x, np.nan)
    low, high = (np.tile(end, (len(x), 1)) for end in (region.low, region.high))
    return Answer(x, nan, low, high, np.zeros(x.shape, int), nan.copy(), [doubt] * len(x))


def first_averaged(descent: Descent) -> int:
    """The start of the last stage is left out. Another optimizer's gains are unknown, so it gets longer."""
    first, done = descent.reached.stages[-1].first, descent.reached.done
    return first + (done - first) // (16 if descent.schedule.optimizer is None else 2)


class Inference:
    """`fresh` is the estimator at the mean of the runs' answers, on paths that the iterations never saw."""

    def __init__(self, descent: Descent, inputs: Mapping[str, Fitted]) -> None:
        self._descent, search, steps = descent, descent.search, descent.tuning.steps
        self._region, self._chart, self._radius = search.region, steps.chart, steps.radius
        region, size, history = search.region, len(steps.centre), descent.history[:, first_averaged(descent) :]
        self._means = np.clip(history[..., :size].mean(axis=1), region.low, region.high)
        self._gradients = history[..., size + 1 :] @ self._chart.basis
        arrived = descent.reached.stages[-1].calm > 0 and history.shape[1] >= _LEAST_AVERAGED
        self._has_interval = arrived and len(steps.radius) <= MOST_CURVED
        snapped = [self._snapped(run, steps.metric) for run in range(len(history))]
        self._x, self._side = map(np.array, zip(*snapped, strict=True))

        least, used = search.least_paths(steps.centre), history.shape[1] * int(steps.paths)
        self._paths = least * max(4, used // (16 * least))
        descent.trying = self._centre = np.clip(self._x.mean(axis=0), region.low, region.high)
        self._inputs = inputs
        self._is_flat: bool | None = None
        extra = tuple(search.layout.select([entry for name, fit in inputs.items() for entry in fit.entries(name)]))
        seed = search.seed(2)
        self.fresh = Local(search, self._centre, 2 * self._paths, seed, extra)

    def _snapped(self, run: int, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Noise keeps the iterates just off a bound that holds them back, so put their average on it."""
        region, (free, basis, _), x = self._region, self._chart, self._means[run]
        if not self._has_interval:
            return x, np.zeros(len(free), int)
        slope, error = self._gradients[run].mean(axis=0), stderr(self._gradients[run])
        below, above = (region.low - x)[free], (region.high - x)[free]
        step = np.asarray(_newton_step(slope, metric, below, above))
        side = ((step >= above) & (slope < -2 * error)).astype(int) - ((step <= below) & (slope > 2 * error))
        side *= np.abs(step) < self._radius / 2
        x = x + basis @ np.where(side, step, 0)
        x[free] = np.choose(side + 1, [region.low[free], x[free], region.high[free]])
        return np.asarray(project(x, region.low, region.high, region.simplices)) if (x < region.low).any() else x, side

    def answer(self) -> Answer:
        if not self._has_interval:
            many = f"With over {MOST_CURVED} parameters, convergence is not tested and θ has no interval."
            few = "It has not converged: θ was still travelling at the end. Give it more iterations."
            return unknown_answer(self._descent, self._x, many if len(self._radius) > MOST_CURVED else few)
        at_centre = self.fresh.gradients(self._centre, self._paths)[0]
        inner = np.flatnonzero((self._side == 0).any(axis=0))
        # Short differences have less bias, and long ones less noise.
        for share, goal in ((1 / 8, 0.04), (1 / 2, 0.15), (1, 0)):
            steps = share * self._radius
            found = curvature(self.fresh, self._region, self._chart, self._centre, at_centre, steps, self._paths)
            if _relative_error(found, inner) < goal:
                break
        answer, by_data = unknown_answer(self._descent, self._x, ""), self._data_covariance()
        for run in range(len(self._x)):
            answer.doubts[run] = self._judge(run, answer, found, at_centre @ self._chart.basis, by_data)
        return answer

    def _judge(self, run: int, answer: Answer, found: Curvature, fresh: np.ndarray, by_data: np.ndarray) -> str:
        """Fill in a run's row of the answer, and say what stands against it."""
        region, (free, basis, _), x, side = self._region, self._chart, self._x[run], self._side[run]
        inner, hessian, gradients = np.flatnonzero(side == 0), found.hessian, self._gradients[run]
        answer.side[run, free] = side
        if (error := _relative_error(found, inner)) > _MOST_HESSIAN_ERROR:
            return (
                "It has not converged to a clear optimum: the objective does not curve beyond its noise in every "
                f"direction, so θ has no interval. {_MORE} Leave out of over what has no effect of its own."
            )
        # From a gradient to the move of the optimum that it implies, by entry.
        response = -basis[:, inner] @ np.linalg.inv(hessian[np.ix_(inner, inner)]) @ np.eye(len(free))[inner]
        moves = (gradients + hessian @ (x - self._means[run])[free]) @ response.T
        fresh_moves = (fresh + hessian @ (x - self._centre)[free]) @ response.T
        rest, own, slack = moves.mean(axis=0), stderr(moves), 1e-4 * np.abs(basis) @ self._radius
        own = own * (1 + error**2 * 3)
        half = half_width(np.hypot(own, max(error, 0.05) * rest), len(moves))
        answer.stderr[run], answer.input_stderr[run] = own, np.sqrt(np.diag(response @ by_data @ response.T))
        is_off = np.abs(rest) > 2.5 * own + slack
        is_off |= np.abs(fresh_moves.mean(axis=0)) > _ALARM * np.hypot(own, stderr(fresh_moves)) + slack
        is_off[free] |= side * fresh.mean(axis=0) > _ALARM * stderr(fresh)
        if is_off.any():
            answer.stderr[run] = answer.input_stderr[run] = np.nan
            names = shorten(", ".join(np.array(region.names)[is_off]))
            remedy = _MORE if self._descent.schedule.optimizer is None else "Change its gains, or use the default."
            return f"It has not converged: the objective still slopes in {names}, so θ has no interval. {remedy}"
        if self._is_flat is None:
            self._is_flat = self._flattens(found, inner, at_x=fresh, reach=8 * (own + slack)[free])
        if self._is_flat:
            answer.stderr[run] = answer.input_stderr[run] = np.nan
            return (
                "It has not converged to a clear optimum: the slope is 0 here, but the objective does not rise on "
                "every side as its curvature says. This may be a point of inflection or a very flat optimum, so θ has "
                "no interval. Start again from beyond it."
            )
        # The mean gradient says how far the average still lags, so centre on where it points.
        answer.low[run] = np.clip(x + rest - half, region.low, x)
        answer.high[run] = np.clip(x + rest + half, x, region.high)
        return ""

    def _flattens(self, found: Curvature, inner: np.ndarray, at_x: np.ndarray, reach: np.ndarray) -> bool:
        """Whether the slope grows far less than the Hessian says, just beyond the interval, along any of its axes.

        The Hessian is from long central differences, which see neither an inflection nor a flat bottom.
        """
        basis, hessian = self._chart.basis[:, inner], found.hessian[np.ix_(inner, inner)]
        scale = 1 / np.sqrt(np.diag(hessian))
        length, at_x = np.linalg.norm(reach[inner] / scale), at_x[:, inner]
        for axis in (scale[:, None] * np.linalg.eigh(hessian * np.outer(scale, scale))[1]).T:
            # Beyond the radius the curvature may be another, and the objective need only go on rising.
            within = min(length, 1 / np.abs(2 * axis / self._radius[inner]).max())
            for distance, share in {length: 0, within: _LEAST_RISE}.items():
                for step in (distance * axis, -distance * axis):
                    if self._rises_less(basis @ step, at_x @ step, share * step @ hessian @ step):
                        return True
        return False

    def _rises_less(self, step: np.ndarray, at_x: np.ndarray, least: float) -> bool:
        """Whether the slope along a step is clearly less than `least` above what it is at the centre."""
        # The model may fail on a bound itself, so keep well off it.
        beyond = self._centre + step / 0.6
        if (beyond < self._region.low).any() or (beyond > self._region.high).any():
            return False
        try:
            slopes = self.fresh.gradients(self._centre + step, self._paths)[0] @ step
        except SimulationError:
            return False
        # Where few paths change over so short a step, their spread may be 0 by chance.
        noise = stderr(slopes - at_x) + 2 * stderr(slopes) / np.sqrt(self._paths)
        has_passed_a_kink = slopes.mean() > least + _ALARM * stderr(slopes)
        return bool((slopes - at_x).mean() + _ALARM * noise < least and not has_passed_a_kink)

    def _data_covariance(self) -> np.ndarray:
        """The covariance that the errors of the fits put on the gradient."""
        search, total = self._descent.search, np.zeros((len(self._radius),) * 2)
        for name, fit in self._inputs.items():
            mixed = []
            for entry, step in zip(fit.entries(name), np.sqrt(np.diag(fit.covariance)) / 2, strict=True):
                at = search.layout.select(entry)
                sides = (
                    with_values_at(search.leaves, at, values_at(search.leaves, at) + change) for change in (step, -step)
                )
                above, below = (self.fresh.gradients(self._centre, self._paths, x)[0].mean(axis=0) for x in sides)
                mixed.append((above - below) @ self._chart.basis / (2 * step or 1))
            total += np.transpose(mixed) @ fit.covariance @ np.array(mixed)
        return total


_newton_step = jax.jit(newton_step)


def _relative_error(found: Curvature, inner: np.ndarray) -> float:
    """That of the curvature, in its least certain direction; infinite unless it is positive in all."""
    hessians = found.hessians[:, inner][:, :, inner]
    diagonal = np.diag(hessians.mean(axis=0))
    if not (diagonal > 0).all():
        return np.inf
    hessians = hessians / np.sqrt(np.outer(diagonal, diagonal))
    values, vectors = np.linalg.eigh(hessians.mean(axis=0))
    if not (values > 1e-6).all():
        return np.inf
    return float(np.max(stderr(np.einsum("gij,ik,jk->gk", hessians, vectors, vectors)) / values, initial=0))
