"""A problem as a Markov chain: each way to start, and each way to leave a state. A state is a row of floats."""

import copy
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Check, Draw
from jaxlr.core.measures import Ever, Final, Measure, Sum, Total, VisibleStep
from jaxlr.core.model import IDLE, Step
from jaxlr.core.parameters import leaf_name
from jaxlr.core.stages import NOT_FINITE, require_limits
from jaxlr.engine.program import Program
from jaxlr.engine.stage import zeros_like
from jaxlr.errors import shorten
from jaxlr.exact.choices import Choices
from jaxlr.exact.phases import Phases
from jaxlr.models.chains import CTMC
from jaxlr.models.gsmp.step import GSMP
from jaxlr.models.queueing.network import Network
from jaxlr.models.reliability import Reliability
from jaxlr.transforms.base import flattened
from jaxlr.typing import Leaves, Real, State, Theta


class Transition(NamedTuple):
    after: Array
    numbers: list[Array]
    """From the start: each measure's discount rate, and the horizon's time and steps. From a state: its rewards."""
    stops: Array
    """Whether paths end in the state, so that nothing leaves it."""
    state_checks: list[Check]
    outcome_checks: list[Check]
    """The checks that count only if the outcome can happen."""


class _State(NamedTuple):
    physical: State
    phases: Array
    events: Array | None
    """How many have fired. It is kept only if the horizon counts them, and a change of phase is not one."""


class Transitions:
    """`start` and `leave` are functions of (θ's leaves, state, t, whether steps remain, choices)."""

    def __init__(self, program: Program, long_run: bool) -> None:
        problem, state = program.problem, program.path_state.state
        self.problem, self.model, self.long_run, self._theta = problem, problem.model, long_run, program.theta
        self.measures = list(problem.measures.values())

        def no_phases(leaves: Leaves) -> Array:
            if not isinstance(self.model, GSMP):
                return jnp.zeros(0, int)
            return jnp.zeros(Phases(self.model, program.theta(leaves), zeros_like(state.physical)).count, int)

        phases = jax.eval_shape(no_phases, program.inputs)
        counts_events = phases.size and problem.horizon.steps is not None and not long_run
        events = jnp.zeros((), int) if counts_events else None
        self._like = _State(state.physical if isinstance(self.model, GSMP) else state, phases, events)
        self._shapes, self._structure = jax.tree.flatten(self._like)
        self.width = sum(math.prod(leaf.shape) for leaf in self._shapes)
        self.on_arcs = np.array(
            [isinstance(m, Sum) or (isinstance(m, Total) and not self.model.continuous) for m in self.measures]
        )
        """Per measure, whether its reward belongs to the outcome rather than to the state."""
        self._visible = jax.jit(jax.vmap(lambda row: self._shown(self._state(row).physical)))

    def start(self, leaves: Leaves, _: Array, t: Array, going: Array, choices: Choices) -> Transition:
        theta, model, checked = self._theta(leaves), self.model, Draw(None)
        physical = (model.start_physical if isinstance(model, GSMP) else model.start)(theta, choices.draw)
        state = zeros_like(self._like)._replace(physical=physical)
        time, steps = self.problem.horizon.limits(theta)
        limits = [jnp.asarray(limit, float) for limit in (time, steps if state.events is None else math.inf)]
        if not self.long_run:
            require_limits(self.problem, theta, checked)
        numbers = [_discount_rate(measure, theta) for measure in self.measures]
        numbers += [jnp.asarray(jnp.inf)] * 2 if self.long_run else limits
        after = self._row(theta, state, choices.draw)
        return Transition(after, numbers, jnp.asarray(False), checked.record.checks, choices.draw.record.checks)

    def leave(self, leaves: Leaves, row: Array, t: Array, going: Array, choices: Choices) -> Transition:
        theta, model, checked = self._theta(leaves), self.model, Draw(None)
        state, horizon = self._state(row), self.problem.horizon
        shown, stops = self._shown(state.physical), jnp.asarray(False)
        if horizon.until is not None and not self.long_run:
            stops = checked.condition(horizon.until.number(theta, shown, t=t), horizon.until.label)
        if state.events is not None:
            stops |= state.events >= horizon.limits(theta)[1]

        def final(measure: Measure) -> Array:
            end = horizon.limits(theta)[0] if measure.times is None else float(measure.times)
            at = t + end if model.continuous else t
            if isinstance(measure, Final):
                return measure.read(theta, shown, at, {})
            return measure.finish(theta, shown, at, jnp.zeros(()), None)

        finals = {m: final(m) for m in self.measures if not m.accrues}
        if all(isinstance(measure, Ever) for measure in self.measures):
            # The rest of the path can change nothing, so even an endless chain may be cut here.
            stops |= jnp.stack(list(finals.values())).all()

        if isinstance(model, GSMP):
            step, phases = self._jump(model, theta, state, t, choices, checked.within(when=going & ~stops))
        else:
            step, phases = model.step(theta, state.physical, t, math.inf, choices.draw), state.phases
        now = VisibleStep(model, theta, shown, t, step._replace(state=self._shown(step.state)))
        rewards = [_undiscounted(m).earn(now, jnp.zeros(()))[0] if m.accrues else finals[m] for m in self.measures]
        events = None if state.events is None else state.events + (step.event >= 0)
        after = self._row(theta, _State(step.state, phases, events), choices.draw)
        return Transition(after, rewards, stops, checked.record.checks, choices.draw.record.checks)

    def visible(self, rows: np.ndarray) -> State:
        """Some states as measures see them, along a first axis."""
        return jax.device_get(self._visible(rows))

    def describe(self, row: np.ndarray) -> str:
        state = self._state(row)
        parts = [
            f"{leaf_name(at, 'state')} = {show(x)}" for at, x in jax.tree.leaves_with_path(self._shown(state.physical))
        ]
        if state.phases.any():
            parts.append(f"phases {show(state.phases[state.phases > 0])}")
        return shorten(", ".join(parts), 160)

    def _jump(
        self, model: GSMP, theta: Theta, state: _State, t: Array, choices: Choices, checked: Draw
    ) -> tuple[Step, Array]:
        """One transition in continuous time, whose weight is its rate; and the phases after it."""
        physical, phases, _ = state
        if isinstance(model, CTMC):
            # Its own draw divides by the total rate, which hides the arcs out of a state where that is 0.
            return Step(choices.among(model.rates_from(theta, physical, t)), {}), phases
        if isinstance(model, Network):
            # The state forgets customers' times. Set to t, they show which rewards would need them.
            physical = model.canonical(physical, t)
        clocks, status = Phases(model, theta, physical), model.status(theta, physical, checked)
        rates = clocks.rates(physical, status, t, checked)
        if isinstance(model, Reliability) and not clocks.count:
            runs = model.like_units()
            run_of = np.repeat(np.arange(len(runs)), runs)
            running = status.enabled if status.speeds is None else status.enabled & (status.speeds > 0)
            unit = (running & (run_of == choices.among(jnp.zeros(len(runs)).at[run_of].add(rates)))).argmax()
        else:
            unit = choices.among(rates)
        if clocks.count:
            phases = clocks.moved(phases, unit, choices)
            unit = jnp.where(phases[unit] == 0, unit, IDLE)
        unit = unit.astype(jnp.int32)
        fired = model.fire(theta, physical, unit, t, choices.draw)
        event = model.event_of(physical, unit)
        return Step(fired.physical, fired.outputs, 1.0, event, fired.details), clocks.reset(phases, event)

    def _shown(self, state: State) -> State:
        return self.model.view(state) if isinstance(self.model, GSMP) else self.model.visible(state)

    def _row(self, theta: Theta, state: _State, draw: Draw) -> Array:
        """The row for a state, once its clocks are set. States that have the same future get the same row."""
        (physical, phases, events), model = state, self.model
        if isinstance(model, GSMP) and len(phases):
            clocks = Phases(model, theta, physical)
            phases = clocks.renewed(physical, phases, draw)
            if isinstance(model, Network | Reliability):
                phases = clocks.in_order(phases, model.unit_ranks(physical))
        if isinstance(model, Network):
            physical = model.canonical(physical, 0.0)
        elif isinstance(model, Reliability):
            physical = model.canonical(physical, has_phases=bool(len(phases)))
        row = flattened(_State(physical, phases, events))
        draw.require(~jnp.isnan(row), f"it became NaN. {NOT_FINITE}", label="the state")
        return row

    def _state(self, row: Array | np.ndarray) -> _State:
        ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self._shapes)]).tolist()
        spans = zip(self._shapes, ends, ends[1:], strict=False)
        return self._structure.unflatten(row[a:b].reshape(leaf.shape).astype(leaf.dtype) for leaf, a, b in spans)


def show(value: Real) -> str:
    if np.ndim(value):
        return shorten("[" + ", ".join(map(show, np.asarray(value)[:20])) + "]")
    return f"{float(value):.6g}"


def _discount_rate(measure: Measure, theta: Theta) -> Array:
    if not isinstance(measure, Total | Sum):
        return jnp.zeros(())
    return -jax.jvp(lambda t: jnp.asarray(measure.discount.at(theta, t)), (0.0,), (1.0,))[1]


def _undiscounted(measure: Measure) -> Measure:
    plain = copy.copy(measure)
    if isinstance(plain, Total | Sum):
        plain.discount = Total().discount
    return plain
