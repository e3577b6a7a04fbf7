"""Optimise a finite chain from its exact gradient, by scipy's SLSQP and a few Newton steps.

The result has converged if it meets the second-order sufficient conditions: the gradient pushes against each active
bound, and in the other coordinates it is 0 and the Hessian is positive definite. Every length is relative to x and
every change in the objective to its slope, so units do not matter.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np
import scipy.optimize

from jaxlr.core.parameters import split
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError, SimulationError, shorten
from jaxlr.optimization.curvature import LEAST_RISE, Curvature, curvature, data_covariance, local_curvature
from jaxlr.optimization.feasible_set import Coordinates, FeasibleSet
from jaxlr.optimization.oracle import Search, require_derivatives
from jaxlr.optimization.result import Answer, Conclusion, Course
from jaxlr.results.input_error import Fitted
from jaxlr.runner.exact import exact_output
from jaxlr.runner.options import Estimand
from jaxlr.runner.runner import Output
from jaxlr.schemes.steady_state import finite
from jaxlr.tracing.operations import stop_gradient
from jaxlr.typing import Theta

_DIFFERENCE = 1e-4
"""The span of the Hessian's differences, as a share of x."""
_TOLERANCE, _NEWTON_RANGE = 0.01, 100
"""In such spans: a Newton step that counts as 0, and one that is short enough to take without a line search."""
_ROUNDING = 1e-12
_SHRINK, _MOST_ROUNDS, _MOST_FAULTS = 30, 8, 20
_SLOPES = (
    "It has not converged: the objective still slopes in {}. Give it more iterations, or start elsewhere. There may "
    "be a kink or a point of inflection here, or no optimum within the bounds."
)
_NO_MINIMUM = (
    "It has not converged to a clear optimum: the objective does not curve the right way on every side. This may be a "
    "saddle, a point of inflection or a flat stretch. Start elsewhere, and leave out of over what has no effect."
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _OnSimplices(Problem):
    """A problem in which each simplex's last entry takes up any change in the others.

    A model may have no derivative in one probability alone, as their sum would leave 1.
    """

    region: FeasibleSet

    def with_constants(self, theta: Theta) -> Theta:
        leaves, layout = split(theta)
        for members in ([self.region.entries[i] for i in simplex] for simplex in self.region.simplices):
            total, (last, element) = sum(leaves[leaf].ravel()[i] for leaf, i in members), members[-1]
            flat = leaves[last].ravel().at[element].add(stop_gradient(total) - total)
            leaves[last] = flat.reshape(leaves[last].shape)
        return super().with_constants(layout.join(leaves))


class ExactSolver:
    """The solver for method "exact". It takes at most `iterations` steps, the start included."""

    def __init__(self, search: Search, iterations: int, start: np.ndarray) -> None:
        self._search, self._region, self._iterations = search, search.region, iterations
        self._problem = search.problem
        if search.region.simplices:
            fields = {field.name: getattr(search.problem, field.name) for field in dataclasses.fields(Problem)}
            self._problem = _OnSimplices(**fields, region=search.region)
        self._program = Program(finite(self._problem), search.layout)
        self.trying = self._x = start
        self._rows: list[np.ndarray] = []
        self._known: dict[bytes, np.ndarray] = {}
        self._least_size, self._faults = search.region.first_radius(start), 0

    def course(self) -> Course:
        history = np.reshape(self._rows, (1, len(self._rows), 1 + 2 * len(self._x)))
        return Course(history, self._x[None], [], max(0, len(self._rows) - 1), 0, 0)

    def solve(self, fits: Mapping[str, Fitted], progress: Callable[[int, int], None]) -> Conclusion:
        self._progress, search = progress, self._search
        self._move_to(self._x)
        answer = self._answer(fits, _MOST_ROUNDS, _DIFFERENCE)
        [report], _, warnings, *_ = self._solved(
            self._x, search.leaves, *(x for name, fit in fits.items() for x in fit.entries(name))
        )
        return Conclusion(answer, report.estimates, warnings)

    def _answer(self, fits: Mapping[str, Fitted], rounds: int, difference: float) -> Answer:
        """Estimate the Hessian and improve x, for up to `rounds` rounds or until Newton's step is 0. Then test x."""
        region, x, coords = self._region, self._x, self._region.coordinates(self._x)
        (free, basis, widest), size = coords, np.maximum(np.abs(x), self._least_size)[coords.free]
        longest = np.minimum(difference * size, widest)
        differences = functools.partial(curvature, self._gradients, region, coords, x, self._gradients(x))
        found, span = local_curvature(differences, longest, _SHRINK)
        slope, noise = self._evaluate(x)[1:] @ basis, _ROUNDING * abs(self._evaluate(x)[0])

        # A bound is active if the slope pushes against it, and only rounding keeps x from it.
        bound = np.where(slope > 0, region.low[free], region.high[free])
        gap = np.abs(bound - x[free])
        is_at_bound = (gap <= _ROUNDING * size) | (np.abs(slope) * np.minimum(gap, size) <= noise) & (gap <= span)
        is_active = is_at_bound & (np.abs(slope) * size > noise)
        inner, diagonal = np.flatnonzero(~is_active), np.diag(found.metric(np.abs(slope) / np.minimum(size, widest)))
        is_convex = found.relative_error(inner) < np.inf
        step = (found.response(basis, inner) @ slope)[free] if is_convex else -slope / diagonal * ~is_active
        is_off = np.abs(step) > _TOLERANCE * span
        is_near = is_convex and (span == longest).all() and (np.abs(step) <= _NEWTON_RANGE * span).all()
        if is_off.any() and not is_near:
            self._descend(coords, diagonal, float(np.max(slope[inner] ** 2 / diagonal[inner])))
        else:
            target = x + basis @ np.where(is_active, bound - x[free], step)
            target[free[is_active]] = bound[is_active]
            self._move_to(region.nearest(target))

        answer = Answer.unknown(region, self._x[None], "")
        answer.side[0, free] = -np.sign(slope) * is_active
        if is_off.any():
            if rounds > 1 and self._x is not x:
                return self._answer(fits, rounds - 1, difference)
            answer.doubts[0] = _SLOPES.format(shorten(", ".join(np.take(region.names, free[is_off]))))
        elif not (is_convex and self._rises(found, basis, inner, span)):
            if is_convex and difference == _DIFFERENCE:
                # The optimum may only be narrow, compared with its distance from 0.
                return self._answer(fits, rounds, difference / _SHRINK**2)
            answer.doubts[0] = _NO_MINIMUM
        else:
            response = found.response(basis, inner)
            by_data = data_covariance(self._gradients, self._search, basis, self._x, fits)
            answer.low[0], answer.high[0], answer.stderr[0] = self._x, self._x, 0
            answer.input_stderr[0] = np.sqrt(np.diag(response @ by_data @ response.T))
        return answer

    def _descend(self, coords: Coordinates, diagonal: np.ndarray, unit: float) -> None:
        """Run SLSQP, scaled so that the Hessian's `diagonal` is 1 and the objective's expected fall, `unit`, is too."""
        region, start, first = self._region, self._x, self._evaluate(self._x)[0]
        scale = np.sqrt(unit / diagonal)
        basis, dependent = coords.basis * scale, np.setdiff1d(np.arange(len(start)), coords.free)

        def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
            x = region.nearest(start + basis @ u)
            try:
                found = self._evaluate(x)
            except SimulationError:
                # The line search may overshoot to where the model fails, and then it steps back.
                self._faults += 1
                if self._faults > _MOST_FAULTS:
                    raise
                return np.inf, np.zeros_like(u)
            if found[0] < self._evaluate(self._x)[0]:
                self._move_to(x)
            return (found[0] - first) / unit, found[1:] @ basis / unit

        bounds = np.transpose([(end - start)[coords.free] / scale for end in (region.low, region.high)])
        floors = [scipy.optimize.LinearConstraint(basis[i], float(region.low[i] - start[i])) for i in dependent]
        options = {"ftol": _ROUNDING, "maxiter": self._iterations - len(self._rows)}
        scipy.optimize.minimize(
            scaled, np.zeros_like(scale), method="SLSQP", jac=True, bounds=bounds, constraints=floors, options=options
        )

    def _rises(self, found: Curvature, basis: np.ndarray, inner: np.ndarray, span: np.ndarray) -> bool:
        """Whether the slope grows as the Hessian says, both ways along each axis. At an inflection it does not."""
        x, hessian = self._x, found.hessian[np.ix_(inner, inner)]
        steps = [way * axis / np.abs(8 * axis / span[inner]).max() for axis in found.axes(inner) for way in (1, -1)]
        return all(
            (self._evaluate(x + move) - self._evaluate(x))[1:] @ move > LEAST_RISE * step @ hessian @ step
            for step in steps
            if self._region.bounds_hold(x + (move := basis[:, inner] @ step))
        )

    def _move_to(self, x: np.ndarray) -> None:
        is_new = not self._rows or (x != self._x).any()
        if is_new and len(self._rows) < self._iterations:
            self._rows.append(np.append(x, self._evaluate(x)))
            self._x = x
            self._progress(len(self._rows), self._iterations)

    def _gradients(self, x: np.ndarray, leaves: list[np.ndarray] | None = None) -> np.ndarray:
        """The gradient as two equal groups of paths, whose standard error is 0."""
        return np.tile((self._evaluate(x) if leaves is None else self._objective(x, leaves))[1:], (2, 1))

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() not in self._known:
            self._known[x.tobytes()] = self._objective(x, self._search.leaves)
        return self._known[x.tobytes()]

    def _objective(self, x: np.ndarray, leaves: list[np.ndarray]) -> np.ndarray:
        """The objective followed by its gradient. A refusal away from the start is a fault of that point alone."""
        self.trying = x
        try:
            [report], *_ = self._solved(x, leaves)
            require_derivatives(self._region, {key: outcome.objection for key, outcome in report.outcomes.items()})
        except RefusedError as error:
            raise SimulationError(str(error)) if self._rows else error from None
        estimates = report.values[self._search.objective], *report.derivatives.values()
        return self._search.sign * np.array([estimate.value for estimate in estimates])

    def _solved(self, x: np.ndarray, leaves: list[np.ndarray], *extra: str) -> Output:
        if not np.isfinite(x).all():
            raise SimulationError("The solver's step is not finite.")
        search, entries = self._search, [*self._region.entries, *self._search.layout.select(extra)]
        keys = [(search.objective, (entry,)) for entry in entries]
        estimand = Estimand(self._problem, self._region.placed(leaves, x), search.layout, keys)
        return exact_output(estimand, self._program)
