"""The oracle for Kiefer-Wolfowitz and SPSA. It runs the model at points around x, and never outside the bounds."""

import copy
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.parameters import Entry
from jaxlr.estimators.base import Estimator
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.kiefer_wolfowitz import KieferWolfowitz
from jaxlr.estimators.spsa import SPSA
from jaxlr.optimization.batch_gradient import BatchGradient, Estimated, Iteration, faults_of, moved
from jaxlr.optimization.feasible_set import Coordinates
from jaxlr.optimization.oracle import GROUPS, GradientOracle, Search, require_derivatives
from jaxlr.runner.batches import run_batch
from jaxlr.runner.experiment import Experiment
from jaxlr.schemes.base import Arguments
from jaxlr.transforms.coupling import paired
from jaxlr.typing import Leaves, Real

WIDER = 3
"""The bias is measured with differences this many times as wide as those of the iterations."""
_SHARE_OF_THE_ROOM = 0.25
"""The model may fail on a bound itself, so even those wider differences must stop well short of one."""
_SEED_STRIDE = np.array([0x9E3779B9, 0x85EBCA6B], np.uint32)


class _FixedWidths(KieferWolfowitz):
    name = "fd"


def differences_of(estimator: Estimator) -> KieferWolfowitz | None:
    """How `optimize` takes differences, if the estimator asks for them."""
    if isinstance(estimator, FiniteDifferences):
        return _FixedWidths(step=estimator.step, power=0)
    return estimator if isinstance(estimator, KieferWolfowitz) else None


class Stencil(NamedTuple):
    points: Array
    """Values of x: one along each direction, and then one against each."""
    chords: Array
    """By direction, the move in the coordinates from its second point to its first."""
    weights: Array
    """From a function's differences over those moves to its slope in each entry of x."""

    def moments(self, values: Array) -> Array:
        """From the measures' means at each point."""
        upper, lower = jnp.split(values, 2)
        return jnp.column_stack([values.mean(axis=0), (self.weights @ (upper - lower)).T])[None]


class Widths(NamedTuple):
    coords: Coordinates
    scale: np.ndarray
    """By coordinate, what the estimator's widths are shares of."""
    low: np.ndarray
    high: np.ndarray

    @jax.jit
    def stencil(self, x: Array, share: Real, directions: Array, factor: float = 1.0) -> Stencil:
        """The points lie `share` of the scale from x, or less towards a near bound; and all that times `factor`."""
        free, basis, _ = self.coords
        # The largest entry of a simplex takes up the moves of all the others, so they share its room.
        movers = jnp.abs(basis).sum(axis=1)
        below, above = (_SHARE_OF_THE_ROOM * jnp.maximum(room, 0) / movers for room in (x - self.low, self.high - x))

        def reach(moves: Real) -> Array:
            rooms = jnp.select([moves > 0, moves < 0], [above[:, None], below[:, None]], jnp.inf)
            return factor * jnp.minimum(share * self.scale, rooms.min(axis=0))

        up, down, both_ways = reach(basis), reach(-basis), jnp.concatenate([directions, -directions])
        points = x + (both_ways * jnp.where(both_ways > 0, up, down)) @ basis.T
        weights = directions / (jnp.abs(directions).sum(axis=0) * (up + down))
        return Stencil(points, directions * (up + down), jnp.zeros((len(x), len(weights))).at[free].set(weights.T))


_Given = tuple[Arguments, Widths]


@dataclasses.dataclass(frozen=True)
class BatchDifferences(BatchGradient):
    """Its one experiment gives only the measures. Differences of their means stand for the derivatives."""

    estimator: KieferWolfowitz

    @property
    def batches(self) -> int:
        size = len(self.entries) - len(self.simplices)
        return 2 * len(self.estimator.directions(size, jnp.zeros(2, jnp.uint32)))

    def estimate(self, given: _Given, at: Iteration, lanes: int, average: Array, blend: Real) -> Estimated:
        (arguments, widths), stencil = given, self._stencil(given, at)
        chunks = lax.map(lambda k: run_batch(*self.batch(given, at, k), at.paths, lanes), np.arange(self.batches))
        moments = self.only_used(stencil.moments(chunks.samples.values))
        about = average + blend * (moments - average)
        # SPSA differences the whole objective, whose slopes vanish at the optimum though those of the means do not.
        # These moments have the means' true slope along each chord, so the gradient's is the objective's difference.
        directions, size = stencil.chords.shape
        estimate = self.linearised(arguments.theta, at.x, about, moments.at[..., 1:].multiply(directions / size))
        gradient = stencil.weights @ (stencil.chords @ (estimate[1:] @ widths.coords.basis))
        return Estimated(estimate.at[1:].set(gradient), moments, jax.vmap(faults_of)(chunks), chunks.steps.sum())

    def batch(self, given: _Given, at: Iteration, k: Real) -> tuple[Experiment, Arguments]:
        points = self._stencil(given, at).points
        own, partner = (self.placed(given[0].theta, points[i]) for i in (k, k - len(points) // 2))
        return self.experiments[0], self.side(moved(given[0], own, at.seed, at.paths), partner, k, len(points))

    def side(self, arguments: Arguments, partner: Leaves, k: Real, count: int) -> Arguments:
        """The arguments at the k-th of `count` points. `partner` is θ at the other end of its chord."""
        if not self.estimator.common:
            return arguments._replace(origin=arguments.origin + _SEED_STRIDE * jnp.uint32(k))
        return arguments._replace(settings=paired(arguments.settings, partner, (k < count // 2) * 1.0))

    def _stencil(self, given: _Given, at: Iteration) -> Stencil:
        widths = given[1]
        directions = self.estimator.directions(len(widths.scale), jnp.asarray(at.seed))
        return widths.stencil(at.x, self.estimator.width(at.number), directions)


class DifferenceOracle(GradientOracle):
    """The iterations take their own widths. `gradients` takes those of the `share`, and always in all directions."""

    _factor = 1.0

    batch: BatchDifferences  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(
        self,
        search: Search,
        x: np.ndarray,
        paths: int,
        seed: np.ndarray,
        widths: Widths,
        share: float,
        extra: tuple[Entry, ...] = (),
    ) -> None:
        assert search.differences is not None
        self._search, self._seed, self.widths, self.share, region = search, seed, widths, share, search.region
        selection, output = self._pilot(x, paths, ())
        self.estimates = (self._pilot(x, paths, extra)[1] if extra else output).reports[0].estimates
        self.warnings, self._runs = output.warnings, selection.used
        [run], owners = self._runs, (0,) * len(x)
        self.batch = BatchDifferences(
            (run.experiment,),
            owners,
            region.entries,
            region.simplices,
            search.objective,
            search.sign,
            search.differences,
        )
        # The objective's own formula is still differentiated, so it must be smooth.
        objections = {entry: self.batch.delta.objection(search.objective, entry[:1]) for entry in region.entries}
        require_derivatives(region, {(search.objective, (entry,)): found for entry, found in objections.items()})
        self.arguments = run.arguments._replace(patience=np.float64(np.inf)), widths
        self.sides = self.batch.batches
        self.operations = self.sides * self._operations(output)

    def balance(self, metric: np.ndarray) -> float:
        """Suit the widths to this Hessian. Returns how many times shorter than Newton's the steps must be.

        Under SPSA each slope is noise in the other coordinates. That is least if the objective curves alike over each
        width, and even so it makes long steps unstable.
        """
        if not isinstance(self.batch.estimator, SPSA):
            return 0.0
        steepness = np.sqrt(np.diag(metric))
        self.widths = self.widths._replace(scale=(self.widths.scale * steepness).min() / steepness)
        self.arguments = self.arguments[0], self.widths
        values = np.linalg.eigvalsh(metric / np.outer(steepness, steepness))
        return float(values.max() * (1 / values).sum())

    def widened(self, factor: float) -> "DifferenceOracle":
        wider = copy.copy(self)
        wider._factor = float(factor)
        return wider

    def stencil(self, x: np.ndarray) -> Stencil:
        directions = self.batch.estimator.all_directions(len(self.widths.scale))
        return jax.device_get(self.widths.stencil(x, self.share, directions, self._factor))

    def _moments(self, theta: list[np.ndarray], x: np.ndarray, paths: int) -> Array:
        stencil = self.stencil(x)
        thetas = [self._search.region.placed(theta, point) for point in stencil.points]
        # The work is that of so many paths in the iterations, and so is the noise.
        count = len(thetas)
        paths, values = GROUPS * -(-paths * self.sides // (count * GROUPS)), []
        for k, own in enumerate(thetas):
            arguments = moved(self.arguments[0], own, ~self._seed, paths)
            arguments = self.batch.side(arguments, thetas[k - count // 2], k, count)
            values.append(self._grouped(self._runs[0], jax.device_get(arguments), paths).values)
        return jax.vmap(lambda own: self.batch.only_used(stencil.moments(own)), -1)(np.stack(values))
