"""Models that run another for the long run: cycle after cycle, or for a set length after a warm-up."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import DEFAULT_MAX_STEPS, Horizon
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.core.stages import require_in_time
from jaxlr.distributions.continuous import Exponential, Uniform
from jaxlr.estimators.gsmp_ipa import flattened
from jaxlr.models.gsmp.clocks import UNSET
from jaxlr.models.gsmp.step import GSMP, GSMPState
from jaxlr.tracing.operations import choose, held
from jaxlr.transforms.base import Wrapped, Wrapper

_OR_RUNS = "Or give the horizon a time or steps instead."
_NOT_ONE_STATE = (
    f"it holds in more than one state, so cycles would not be alike. Name one state, in every variable. {_OR_RUNS}"
)
_OLD_CLOCK = (
    "it holds while an old clock that is not exponential still runs, so cycles would not be independent. "
    f"Name another state. {_OR_RUNS}"
)
_SLOPE_LINGERS = f"moves the state that starts a cycle differently from one cycle to the next. {_OR_RUNS}"


class Cycle(NamedTuple):
    begun: Array
    """Whether the first cycle has. The way there from the initial state is not measured."""
    is_new: Array
    """Whether the latest step reached the state that starts a cycle."""
    permits: Array
    """How many more cycles this path may start."""
    steps: Array
    origin: Array
    """The state that the first cycle started in."""


class Cycles(Wrapper):
    """One path is several regeneration cycles, so that short and long ones even out."""

    def __init__(self, inner: Model, horizon: Horizon) -> None:
        super().__init__(inner)
        assert horizon.regeneration is not None
        self.likelihood, self.idles = "set", True
        self._condition, self._limit = horizon.regeneration, horizon.max_steps or DEFAULT_MAX_STEPS

    @property
    def settings(self) -> dict[str, Any]:
        return self.inner.settings | {"cycles": 1.0}

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        state = self.inner.start(theta, draw)
        there, permits = self._holds(theta, state, draw), draw.settings["cycles"].astype(jnp.int32)
        return Wrapped(state, Cycle(there, there, permits, jnp.zeros((), jnp.int32), self._essence(state)))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        before, cycle = state
        has_clocks = isinstance(before, GSMPState) and bool(before.clock_groups)
        if has_clocks:
            # A cycle opens with a step of no length that sets every clock afresh, so their scores are its own.
            before = choose(cycle.is_new, _without_clocks(before), before)
            remaining = jnp.where(cycle.is_new, 0, remaining)
        step = self.inner.step(theta, before, t, remaining, draw)
        arrives = (jnp.asarray(step.event) >= 0) & self._holds(theta, step.state, draw)
        closes, essence = arrives & cycle.begun, self._essence(step.state)

        checked = draw.within(label=self._condition.label)
        checked.within(when=closes).require(jnp.isclose(essence, cycle.origin, rtol=1e-9, atol=1e-12), _NOT_ONE_STATE)
        size = jnp.where(held(cycle.origin) == 0, 1, jnp.abs(held(cycle.origin)))
        checked.within(when=closes).watch((essence - cycle.origin) / size, _SLOPE_LINGERS)
        for group, clocks in zip(step.state.clock_groups, step.state.clocks, strict=True) if has_clocks else ():
            if not (
                group.state_independent and isinstance(group.law(theta, self.inner.visible(before), t), Exponential)
            ):
                checked.within(when=arrives).require(~clocks.running | draw.record.sites[group.name].when, _OLD_CLOCK)
        steps = jnp.where(arrives, 0, cycle.steps + 1)
        require_in_time(
            steps < self._limit, self._limit, draw, "a cycle", "the system is stable and returns to that state"
        )

        origin = jnp.where(cycle.begun, cycle.origin, essence)
        after = Wrapped(step.state, Cycle(cycle.begun | arrives, arrives, cycle.permits - closes, steps, origin))
        event = jnp.where(step.event == ENDED, IDLE, step.event)
        return step._replace(state=after, event=event, measured=cycle.begun, is_last=closes & (cycle.permits <= 0))

    def _holds(self, theta: Any, state: Any, draw: Draw) -> Array:
        # Cycles only cut up the one long path, so where they are cut need not be smooth in θ.
        value = self._condition.number(*held((theta, self.inner.visible(state))))
        return draw.condition(value, self._condition.label)

    def _essence(self, state: Any) -> Array:
        return flattened(self.inner.relevant_state(state.physical) if isinstance(self.inner, GSMP) else state)


def _without_clocks(state: GSMPState) -> GSMPState:
    assert state.next_clock is not None
    clocks = [reading._replace(left=jnp.full_like(reading.left, UNSET)) for reading in state.clocks]
    return dataclasses.replace(state, clocks=clocks, next_clock=state.next_clock._replace(wait=jnp.asarray(jnp.inf)))


class Run(NamedTuple):
    pause: Array
    """When the run pauses to be checked, in the horizon's unit. It is infinite once that has passed."""
    start: Array
    """When the measurement starts."""
    is_paused: Array
    is_measured: Array
    steps: Array


class Runs(Wrapper):
    """One path is a warm-up, and then the horizon's time or steps. The lengths in the warm-up are settings.

    The warm-up has two random extensions, before and after its pause. Each is the sum of two uniforms over the
    `spread`, so the measurement starts at a random phase of any period that is short beside that.
    """

    def __init__(self, inner: Model, horizon: Horizon) -> None:
        super().__init__(inner)
        self.likelihood, self.idles, self._horizon = "set", True, horizon
        self._by_time = self.continuous and horizon.time is not None

    @property
    def settings(self) -> dict[str, Any]:
        return self.inner.settings | {"warmup": 0.0, "pause": 0.0, "spread": 0.0}

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        warmup, pause, spread = (draw.settings[name] for name in ("warmup", "pause", "spread"))
        offsets = spread * draw("(phase)", Uniform(0, 1), shape=(2, 2))
        before, after = (offsets if self._by_time else jnp.floor(offsets)).sum(axis=1)
        pause, start = jnp.where(pause > 0, pause + before, jnp.inf), warmup + before + after
        run = Run(pause, start, jnp.asarray(False), start == 0, jnp.zeros((), jnp.int32))
        return Wrapped(self.inner.start(theta, draw), run)

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        pause, start, _, measuring, steps = state.own
        length = jnp.minimum(*self._horizon.limits(held(theta)))
        if self._by_time:
            remaining = _time_until(jnp.where(measuring, start + length, jnp.minimum(pause, start)), t)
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
        run = Run(jnp.where(pauses, jnp.inf, pause), start, pauses, warm, steps)
        event = jnp.where(step.event == ENDED, IDLE, step.event)
        return step._replace(state=Wrapped(step.state, run), event=event, measured=measuring, is_last=is_last | pauses)

    def resumed(self, state: Wrapped) -> tuple[Wrapped, Array]:
        run = state.own
        return state._replace(own=run._replace(is_paused=jnp.zeros_like(run.is_paused))), run.is_paused


class Segments(Wrapper):
    """A path that ends after each segment of a time or of a number of steps, and can then go on."""

    def __init__(self, inner: Model) -> None:
        super().__init__(inner)
        self.idles = True

    @property
    def settings(self) -> dict[str, Any]:
        return {"segment_steps": 1.0, "segment_time": 1.0}

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        return Wrapped(self.inner.start(theta, draw), (draw.settings["segment_time"], jnp.zeros(())))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        end, steps = state.own
        step = self.inner.step(theta, state.inner, t, _time_until(end, t) if self.continuous else remaining, draw)
        ends = (step.event == ENDED) | (steps + 1 >= draw.settings["segment_steps"])
        own = jnp.where(ends, end + draw.settings["segment_time"], end), jnp.where(ends, 0, steps + 1)
        event = jnp.where(step.event == ENDED, IDLE, step.event)
        return step._replace(state=Wrapped(step.state, own), event=event, is_last=ends)

    def resumed(self, state: Wrapped) -> tuple[Wrapped, bool]:
        return state, True


def _time_until(end: Array, t: Array) -> Array:
    return jnp.where(held(end - t) < 0, 0, end - t)
