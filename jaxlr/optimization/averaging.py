"""Polyak-Ruppert averaging: the answer from the iterates, its interval, the active bounds and the convergence test.

The average of n iterates is asymptotically normal about the optimum, with covariance H⁻¹ Σ H⁻¹ / n, where H is the
Hessian and Σ the covariance of one iteration's gradient (Polyak and Juditsky 1992).

Differences are biased, so their root is not the optimum. The interval then also spans what `bias` says that it may be.
"""

import functools
from collections.abc import Mapping

import jax
import numpy as np
from scipy.special import ndtr, stdtrit

from jaxlr.core.parameters import Entry
from jaxlr.errors import SimulationError, shorten
from jaxlr.optimization.bias import Bias, measured_bias
from jaxlr.optimization.curvature import LEAST_RISE, Curvature, Gradients, curvature, data_covariance, stderr
from jaxlr.optimization.differences import WIDER, DifferenceOracle
from jaxlr.optimization.feasible_set import newton_step
from jaxlr.optimization.oracle import GROUPS, GradientOracle, Search
from jaxlr.optimization.pilot import MOST_CURVED, Pilot
from jaxlr.optimization.result import Answer, Conclusion, Course
from jaxlr.results.confidence import half_width
from jaxlr.results.input_error import Fitted

_LEAST_AVERAGED = 8
_MOST_HESSIAN_ERROR = 0.35
_SIGNIFICANT = float(stdtrit(GROUPS - 1, ndtr(4)))
_MORE = "Give it more iterations or paths."
_TOO_MANY = f"With over {MOST_CURVED} parameters, convergence is not tested and θ has no interval."
_TRAVELLING = "It has not converged: θ was still travelling at the end. Give it more iterations."
_NOT_CURVED = (
    "It has not converged to a clear optimum: the objective does not curve beyond its noise in every direction, so θ "
    f"has no interval. {_MORE} Leave out of over what has no effect of its own."
)
_FLAT = (
    "It has not converged to a clear optimum: the slope is 0 here, but the objective does not rise on every side as "
    "its curvature says. This may be a point of inflection or a very flat optimum, so θ has no interval. Start again "
    "from beyond it."
)
_BESIDE_A_BOUND = (
    "It has not converged to a clear optimum: θ rests on a bound, but the optimum may lie inside it by less than the "
    "width of the differences, so θ has no interval. Give the method a smaller step, or more paths."
)
_newton_step = jax.jit(newton_step)


class Averaging:
    """The average of each run's last iterates. `centre` is the mean of those averages."""

    def __init__(self, search: Search, pilot: Pilot, course: Course, has_arrived: bool, has_own_gains: bool) -> None:
        self._search, self._region, self._oracle = search, search.region, pilot.oracle
        self._rule = rule = pilot.rule
        self._numbers = 1 + np.arange(course.averaged_from, course.history.shape[1])
        self._remedy = "Change its gains, or use the default." if has_own_gains else _MORE
        history = course.history[:, course.averaged_from :]
        self._means = np.clip(course.x, self._region.low, self._region.high)
        self._gradients = history[..., len(rule.centre) + 1 :] @ rule.coords.basis
        has_settled = has_arrived and history.shape[1] >= _LEAST_AVERAGED
        self._untested = _TOO_MANY if len(rule.radius) > MOST_CURVED else "" if has_settled else _TRAVELLING
        self._x, self._side = map(np.array, zip(*map(self._snapped, range(len(history))), strict=True))
        self.centre = np.clip(self._x.mean(axis=0), self._region.low, self._region.high)
        least, used = search.least_paths(rule.centre), history.shape[1] * int(rule.paths)
        self._paths = least * max(4, used // (16 * least))
        self._is_flat: bool | None = None
        self._bias: Bias | None = None

    def conclude(self, fits: Mapping[str, Fitted]) -> Conclusion:
        """Estimate the measures at the centre, and test each run for convergence, on paths that no iteration saw."""
        search, coords = self._search, self._rule.coords
        extra = tuple(search.layout.select([entry for name, fit in fits.items() for entry in fit.entries(name)]))
        oracle = self._fresh_oracle(extra)
        answer = Answer.unknown(self._region, self._x, self._untested)
        if not self._untested:
            fresh = functools.partial(oracle.gradients, paths=self._paths)
            at_centre, inner = fresh(self.centre), np.flatnonzero((self._side == 0).any(axis=0))
            slopes, at_own = fresh, at_centre
            if isinstance(oracle, DifferenceOracle):
                # Wider differences have less noise, and their curvature is the one that their root responds to.
                slopes = functools.partial(oracle.widened(WIDER).gradients, paths=self._paths)
                at_own = slopes(self.centre)
            # Short differences have less bias, and long ones less noise.
            for share, goal in ((1 / 8, 0.04), (1 / 2, 0.15), (1, 0)):
                found = curvature(slopes, self._region, coords, self.centre, at_own, share * self._rule.radius)
                if found.relative_error(inner) < goal:
                    break
            if isinstance(oracle, DifferenceOracle):
                self._bias = measured_bias(oracle, self._region, self.centre, self._paths, found)
            by_data = data_covariance(slopes, search, coords.basis, self.centre, fits)
            answer.side[:, coords.free] = self._side
            for run in range(len(self._x)):
                answer.doubts[run] = self._test(run, answer, found, fresh, at_centre @ coords.basis, by_data)
        return Conclusion(answer, oracle.estimates, oracle.warnings)

    def _fresh_oracle(self, extra: tuple[Entry, ...]) -> GradientOracle:
        pilot, last = (self._search, self.centre, 2 * self._paths, self._search.seed(2)), self._oracle
        if not isinstance(last, DifferenceOracle):
            return GradientOracle(*pilot, extra)
        # This one width has the mean bias of those that were averaged over.
        share = np.sqrt(np.mean(last.batch.estimator.width(self._numbers) ** 2))
        return DifferenceOracle(*pilot, last.widths, share, extra)

    def _snapped(self, run: int) -> tuple[np.ndarray, np.ndarray]:
        """A run's average and active bounds. Noise keeps the iterates just off such a bound, so move them onto it."""
        region, (free, basis, _), x = self._region, self._rule.coords, self._means[run]
        if self._untested:
            return x, np.zeros(len(free), int)
        slope, error = self._gradients[run].mean(axis=0), stderr(self._gradients[run])
        below, above = (region.low - x)[free], (region.high - x)[free]
        step = np.asarray(_newton_step(slope, self._rule.metric, below, above))
        side = ((step >= above) & (slope < -2 * error)).astype(int) - ((step <= below) & (slope > 2 * error))
        side *= np.abs(step) < self._rule.radius / 2
        x = x + basis @ np.where(side, step, 0)
        x[free] = np.choose(side + 1, [region.low[free], x[free], region.high[free]])
        return region.nearest(x) if (x < region.low).any() else x, side

    def _test(
        self, run: int, answer: Answer, found: Curvature, fresh: Gradients, at_centre: np.ndarray, by_data: np.ndarray
    ) -> str:
        """Say why a run has not converged. If it has, fill in its errors and its interval in `answer`."""
        region, (free, basis, _), x, side = self._region, self._rule.coords, self._x[run], self._side[run]
        inner = np.flatnonzero(side == 0)
        if (error := found.relative_error(inner)) > _MOST_HESSIAN_ERROR:
            return _NOT_CURVED
        hessian, response = found.hessian, found.response(basis, inner)
        moves = (self._gradients[run] + hessian @ (x - self._means[run])[free]) @ response.T
        fresh_moves = (at_centre + hessian @ (x - self.centre)[free]) @ response.T
        lag, own = moves.mean(axis=0), stderr(moves) * (1 + error**2 * 3)
        slack = 1e-4 * np.abs(basis) @ self._rule.radius
        is_off = np.abs(lag) > 2.5 * own + slack
        is_off |= np.abs(fresh_moves.mean(axis=0)) > _SIGNIFICANT * np.hypot(own, stderr(fresh_moves)) + slack
        is_off[free] |= side * at_centre.mean(axis=0) > _SIGNIFICANT * stderr(at_centre)
        if is_off.any():
            names = shorten(", ".join(np.array(region.names)[is_off]))
            return f"It has not converged: the objective still slopes in {names}, so θ has no interval. {self._remedy}"
        if self._is_flat is None:
            self._is_flat = self._flattens(found, inner, fresh, at_centre[:, inner], 8 * (own + slack)[free][inner])
        if self._is_flat:
            return _FLAT
        # The mean gradient says how far the average still lags, so centre the interval on where it points.
        noise = np.hypot(own, max(error, 0.05) * lag)
        half = half_width(noise, len(moves))
        places = [(np.zeros(len(x)), half)]
        if self._bias is not None:
            if self._bias.may_undo(side, self._gradients[run]):
                return _BESIDE_A_BOUND
            places += self._bias.moves(response, noise, half)
        shifts, halves = np.swapaxes(places, 0, 1) * response.any(axis=1)
        answer.stderr[run] = np.hypot(own, np.abs(shifts).max(axis=0))
        answer.input_stderr[run] = np.sqrt(np.diag(response @ by_data @ response.T))
        answer.low[run] = np.clip(x + lag + (shifts - halves).min(axis=0), region.low, x)
        answer.high[run] = np.clip(x + lag + (shifts + halves).max(axis=0), x, region.high)
        return ""

    def _flattens(
        self, found: Curvature, inner: np.ndarray, fresh: Gradients, at_centre: np.ndarray, reach: np.ndarray
    ) -> bool:
        """Whether the slope grows far less than the Hessian says, at `reach` from the centre along any of its axes.

        The Hessian is from long central differences, which see neither an inflection nor a flat bottom.
        """
        basis, hessian = self._rule.coords.basis[:, inner], found.hessian[np.ix_(inner, inner)]
        length = np.linalg.norm(reach * np.sqrt(np.diag(hessian)))
        for axis in found.axes(inner):
            # Beyond the radius the curvature may be another, and the objective need only go on rising.
            within = min(length, 1 / np.abs(2 * axis / self._rule.radius[inner]).max())
            for distance, share in {length: 0, within: LEAST_RISE}.items():
                for step in (distance * axis, -distance * axis):
                    if self._rises_less(fresh, basis @ step, at_centre @ step, share * step @ hessian @ step):
                        return True
        return False

    def _rises_less(self, fresh: Gradients, step: np.ndarray, at_centre: np.ndarray, least: float) -> bool:
        """Whether the slope at the end of a step is clearly less than `least` above the slope at the centre."""
        # The model may fail on a bound itself, so keep well off it.
        if not self._region.bounds_hold(self.centre + step / 0.6):
            return False
        try:
            slopes = fresh(self.centre + step) @ step
        except SimulationError:
            return False
        # Where few paths change over so short a step, their spread may be 0 by chance.
        noise = stderr(slopes - at_centre) + 2 * stderr(slopes) / np.sqrt(self._paths)
        has_passed_a_kink = slopes.mean() > least + _SIGNIFICANT * stderr(slopes)
        return bool((slopes - at_centre).mean() + _SIGNIFICANT * noise < least and not has_passed_a_kink)
