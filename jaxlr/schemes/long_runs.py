"""The steady state from independent long runs, each measured after a warm-up.

The runs check their own warm-up. Each pauses once, late in it. If the system has settled by then, each state variable
and its tangent have the same mean there as at the run's end. If it has also forgotten that moment by the end, the two
are uncorrelated.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import DEFAULT_MAX_STEPS, Horizon
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.core.parameters import leaf_name
from jaxlr.core.stages import PathState, require_in_time
from jaxlr.distributions.continuous import Uniform
from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.kernel import Tile, lanes_for
from jaxlr.engine.loop import Carry, Monitor
from jaxlr.errors import shorten
from jaxlr.estimators.accumulator import EstimatorAccumulator
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.rows import Rows
from jaxlr.estimators.truncated_score import TruncatedScore, Truncation, WindowSums
from jaxlr.models.gsmp.step import GSMPState
from jaxlr.schemes.base import Batch, Scheme, as_tile, time_until
from jaxlr.schemes.steady_state import ENDLESS, Elapsed
from jaxlr.schemes.terminating import rows_of_paths
from jaxlr.tracing.cpu.lanes import vmap_paths
from jaxlr.tracing.operations import held, stop_gradient
from jaxlr.transforms.base import Wrapped, Wrapper
from jaxlr.transforms.importance import is_weighted
from jaxlr.typing import Leaves, PyTree, Real, State, Theta

MOST_PER_ARRAY = 512
# What is left of a transient without noise, at the pause. Far less is left when the warm-up ends.
_SHARE_OF_THE_WAY, _ROUNDING = 1e-6, 1e-12


@dataclasses.dataclass(frozen=True)
class LongRuns(Scheme):
    least_pilot = 256

    def lanes(self, rows: int, carried: int) -> int:
        return lanes_for(rows + carried, most=256, least=64)

    def lay_out(self, model: Model, horizon: Horizon) -> tuple[Model, Horizon]:
        return Runs(model, horizon), ENDLESS

    def adapted(self, estimator: LikelihoodRatio) -> LikelihoodRatio:
        return TruncatedScore(baseline=estimator.baseline, centred=estimator.causal)

    def tile(self, batch: Batch) -> Tile:
        accumulator, arguments = batch.accumulator, batch.arguments
        inner = Truncation(accumulator, arguments.window, arguments.inputs) if truncates(accumulator) else Monitor()
        results = batch.run(accumulator, monitor=_SettlingCheck(inner, accumulator.derivatives, arguments.theta))
        if truncates(accumulator):
            rows = rows_of_windows(accumulator, results.notes.inner, results.sums.boundary)
        else:
            rows = rows_of_paths(batch, results)
        checks = _SettlingCheck.rows(results.notes, batch.live, arguments.settings["pause"] > 0)
        return as_tile(rows._replace(extras=rows.extras | {"settling": checks}), results, results.sums.singularity)


def truncates(accumulator: EstimatorAccumulator) -> bool:
    """Whether there is a score or a weight to cut to a window."""
    has_either = bool(accumulator.derivatives.scored) or is_weighted(accumulator.program)
    return has_either and isinstance(accumulator.estimator, TruncatedScore)


def rows_of_windows(accumulator: EstimatorAccumulator, sums: WindowSums, boundary: Array | None) -> Rows:
    """The rows of stretches of runs. Each estimate's check is the change that doubling the window makes."""
    estimator, program = accumulator.estimator, accumulator.program
    estimates = sums.estimates.at[:, 1].add(-sums.estimates[:, 0])[:, : 1 + truncates(accumulator)]
    if isinstance(estimator, TruncatedScore) and not (estimator.centred or program.problem.model.continuous):
        # The number of steps has no derivative. Its estimate of that 0 is what centres the rewards.
        estimates *= np.array([not isinstance(x, Elapsed) for x in accumulator.measures])[:, None, None, None]
    values, doubled = sums.values.swapaxes(0, 1)
    extras = {"weight": (sums.weight / sums.latest.time)[None], "weighted size": abs(values), "check": doubled - values}
    return Rows(values, estimates, sums.latest.score, extras if is_weighted(program) else {}, boundary)


class _Run(NamedTuple):
    pause: Array
    """When the run pauses to be checked, in the horizon's unit. It is infinite once that has passed."""
    start: Array
    """When the measurement starts."""
    is_paused: Array
    is_measured: Array
    steps: Array


class Runs(Wrapper):
    """Runs a model for a warm-up, and then for the horizon's time or steps. The lengths in the warm-up are settings.

    The warm-up has two random extensions, before and after its pause. Each is the sum of two uniforms over the
    `spread`, so the measurement starts at a random phase of any period that is short beside that.
    """

    def __init__(self, inner: Model, horizon: Horizon) -> None:
        super().__init__(inner)
        self.likelihood, self.idles, self._horizon = "set", True, horizon
        self._by_time = self.continuous and horizon.time is not None

    @property
    def settings(self) -> dict[str, PyTree]:
        return self.inner.settings | {"warmup": 0.0, "pause": 0.0, "spread": 0.0}

    def length(self, theta: Theta, draw: Draw) -> Real:
        return held(draw.settings.get("run length", jnp.minimum(*self._horizon.limits(held(theta)))))

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        warmup, pause, spread = (draw.settings[name] for name in ("warmup", "pause", "spread"))
        offsets = spread * draw("(phase)", Uniform(0, 1), shape=(2, 2))
        before, after = (offsets if self._by_time else jnp.floor(offsets)).sum(axis=1)
        pause, start = jnp.where(pause > 0, pause + before, jnp.inf), warmup + before + after
        run = _Run(pause, start, jnp.asarray(False), start == 0, jnp.zeros((), jnp.int32))
        return Wrapped(self.inner.start(theta, draw), run)

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        pause, start, _, measuring, steps = state.own
        length = self.length(theta, draw)
        if self._by_time:
            remaining = time_until(jnp.where(measuring, start + length, jnp.minimum(pause, start)), t)
        step = self.inner.step(theta, state.inner, t, remaining, draw)
        if self._by_time:
            steps, ended = steps + (measuring & (step.event >= 0)), step.event == ENDED
            pauses, is_last = ended & (pause < jnp.inf), ended & measuring
            warm = measuring | (ended & ~pauses)
            limit = self._horizon.max_steps or DEFAULT_MAX_STEPS
            require_in_time(is_last | (steps < limit), limit, draw)
        else:
            steps += jnp.asarray(step.event) >= 0
            pauses, warm, is_last = steps >= pause, steps >= start, steps >= jnp.ceil(start) + length
        run = _Run(jnp.where(pauses, jnp.inf, pause), start, pauses, warm, steps)
        event = jnp.where(step.event == ENDED, IDLE, step.event)
        return step._replace(state=Wrapped(step.state, run), event=event, measured=measuring, is_last=is_last | pauses)

    def resumed(self, state: Wrapped) -> tuple[Wrapped, Array]:
        run = state.own
        return state._replace(own=run._replace(is_paused=jnp.zeros_like(run.is_paused))), run.is_paused


class _Notes(NamedTuple):
    inner: Any
    first: Array
    """The variables and their tangents: at the start, at the pause, and now."""
    paused: Array
    latest: Array


class _SettlingCheck(Monitor):
    """Records each run at its pause, and sends it on. `inner` is the estimator's own monitor."""

    def __init__(self, inner: Monitor, derivatives: Derivatives, theta: Leaves) -> None:
        self._inner, self._derivatives = inner, derivatives
        self._step = {i: x * jnp.where(theta[i] == 0, 1, theta[i]) for i, x in derivatives.probe().items()}

    def _watched(self, at: Carry) -> Array:
        def of_one_run(path: PathState, tangents: PyTree) -> Array:
            leaves, structure = jax.tree.flatten(path)

            def variables(live: dict[int, Array]) -> Array:
                state = structure.unflatten([live.get(k, x) for k, x in enumerate(leaves)]).state
                return watched(self._derivatives.program.problem.model, state)

            tangents = self._derivatives.along(tangents or {}, self._step)
            return jnp.stack(jax.jvp(variables, ({k: leaves[k] for k in tangents},), (tangents,)))

        return vmap_paths(of_one_run)(at.path, at.tangents)

    def start(self, at: Carry) -> tuple[PathState, _Notes]:
        (path, inner), first = self._inner.start(at), self._watched(at)
        return path, _Notes(inner, first, first, first)

    def after_block(self, at: Carry, notes: _Notes, blocks: Array) -> tuple[PathState, _Notes]:
        (path, inner), now = self._inner.after_block(at, notes.inner, blocks), self._watched(at)
        state, was_paused = self._derivatives.program.problem.model.resumed(path.state)
        notes = _Notes(inner, notes.first, jnp.where(was_paused, now, notes.paused), now)
        return path._replace(state=state, done=path.done & ~was_paused), notes

    @staticmethod
    def rows(notes: _Notes, live: Array, is_on: Array) -> Array:
        """By run, numbers whose means are 0 if all is well: the changes, the tangents' changes, and the products."""
        _, first, paused, last = notes
        negligible = _SHARE_OF_THE_WAY * jnp.abs(last - first) + _ROUNDING * jnp.abs(last)
        changes = jnp.where(jnp.abs(last - paused) <= negligible, 0, last - paused)
        # The difference between two runs has mean 0, whatever the mean of one.
        then, now = (x[0] - jnp.roll(x[0], 1, axis=-1) for x in (paused, last))
        products = jnp.where(live & jnp.roll(live, 1) & (jnp.abs(now) > negligible[0]), then * now, 0)
        return jnp.where(is_on, jnp.concatenate([*changes, products]), 0)


def state_variables(model: Model, state: State) -> dict[str, Array]:
    shown = jax.tree.leaves_with_path(model.visible(state))
    found = {f"the state variable {shorten(leaf_name(path, 'state'))!r}": x for path, x in shown}
    if isinstance(base := model.base_state(state), GSMPState):
        # Under IPA, a clock's tangent holds its phase, which may rightly wander for ever.
        for group, clocks in zip(base.clock_groups, base.clocks, strict=True):
            found[f"the clock {shorten(group.name)!r}"] = stop_gradient(clocks.left)
    return found


def watched(model: Model, state: State) -> Array:
    """The state variables and the clocks, as one vector. A large array is summed in groups."""
    rows = [jnp.zeros(0)]
    for x in state_variables(model, state).values():
        flat = jnp.ravel(x).astype(float)
        if flat.size > MOST_PER_ARRAY:
            flat = jnp.pad(flat, (0, -flat.size % MOST_PER_ARRAY)).reshape(-1, MOST_PER_ARRAY).sum(axis=0)
        rows.append(flat)
    return jnp.concatenate(rows)
