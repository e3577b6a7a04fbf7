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
from jaxlr.core.model import Step
from jaxlr.core.parameters import leaf_name
from jaxlr.core.stages import NOT_FINITE, require_limits
from jaxlr.distributions.continuous import Exponential
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError, shorten
from jaxlr.exact.choices import SIMULATE, Choices
from jaxlr.models.chains import CTMC
from jaxlr.models.gsmp.step import GSMP, GSMPState
from jaxlr.models.queueing.network import Network
from jaxlr.models.reliability import Reliability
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


class Transitions:
    """`start` and `leave` are functions of (θ's leaves, state, t, whether steps remain, choices)."""

    def __init__(self, program: Program, long_run: bool) -> None:
        problem, state = program.problem, program.path_state.state
        self.problem, self.model, self.long_run, self._theta = problem, problem.model, long_run, program.theta
        self.measures = list(problem.measures.values())
        self._shapes, self._structure = jax.tree.flatten(state.physical if isinstance(self.model, GSMP) else state)
        self.width = sum(math.prod(leaf.shape) for leaf in self._shapes)
        self.on_arcs = np.array(
            [isinstance(m, Sum) or (isinstance(m, Total) and not self.model.continuous) for m in self.measures]
        )
        """Per measure, whether its reward belongs to the outcome rather than to the state."""

    def start(self, leaves: Leaves, _: Array, t: Array, going: Array, choices: Choices) -> Transition:
        theta, model, checked = self._theta(leaves), self.model, Draw(None)
        if isinstance(model, GSMP):
            state = model.start_physical(theta, choices.draw)
            _require_memoryless(model, theta, model.view(state))
        else:
            state = model.start(theta, choices.draw)
        horizon = self.problem.horizon
        limits = [jnp.asarray(limit, float) for limit in horizon.limits(theta)]
        if not self.long_run:
            require_limits(self.problem, theta, checked)
        numbers = [_discount_rate(measure, theta) for measure in self.measures]
        numbers += [jnp.asarray(jnp.inf)] * 2 if self.long_run else limits
        after = self._row(state, choices.draw)
        return Transition(after, numbers, jnp.asarray(False), checked.record.checks, choices.draw.record.checks)

    def leave(self, leaves: Leaves, row: Array, t: Array, going: Array, choices: Choices) -> Transition:
        theta, model, checked = self._theta(leaves), self.model, Draw(None)
        state, horizon = self._state(row), self.problem.horizon
        shown, stops = self._shown(state), jnp.asarray(False)
        if horizon.until is not None and not self.long_run:
            stops = checked.condition(horizon.until.number(theta, shown, t=t), horizon.until.label)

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
            step = self._jump(model, theta, state, t, choices, checked.within(when=going & ~stops))
        else:
            step = model.step(theta, state, t, math.inf, choices.draw)
        now = VisibleStep(model, theta, shown, t, step._replace(state=self._shown(step.state)))
        rewards = [_undiscounted(m).earn(now, jnp.zeros(()))[0] if m.accrues else finals[m] for m in self.measures]
        after = self._row(step.state, choices.draw)
        return Transition(after, rewards, stops, checked.record.checks, choices.draw.record.checks)

    def describe(self, row: np.ndarray) -> str:
        leaves = jax.tree.leaves_with_path(self._shown(self._state(row)))
        return shorten(", ".join(f"{leaf_name(at, 'state')} = {show(x)}" for at, x in leaves), 160)

    def _jump(self, model: GSMP, theta: Theta, physical: State, t: Array, choices: Choices, checked: Draw) -> Step:
        """One transition in continuous time, whose weight is its rate."""
        if isinstance(model, CTMC):
            # Its own draw divides by the total rate, which hides the arcs out of a state where that is 0.
            return Step(choices.among(model.rates_from(theta, physical, t)), {})
        if isinstance(model, Network):
            # The state forgets customers' times. Set to t, they show which rewards would need them.
            physical = self._canonical(physical, t)
        status = model.status(theta, physical, checked)
        rates = jnp.asarray(model.rates(theta, GSMPState(physical, (), [], None, None, None), status, t, checked)[0])
        if isinstance(model, Reliability):
            runs = model.like_units()
            run_of = np.repeat(np.arange(len(runs)), runs)
            running = status.enabled if status.speeds is None else status.enabled & (status.speeds > 0)
            unit = (running & (run_of == choices.among(jnp.zeros(len(runs)).at[run_of].add(rates)))).argmax()
        else:
            unit = choices.among(rates)
        unit = unit.astype(jnp.int32)
        fired = model.fire(theta, physical, unit, t, choices.draw)
        return Step(fired.physical, fired.outputs, 1.0, model.event_of(physical, unit), fired.details)

    def _shown(self, state: State) -> State:
        return self.model.view(state) if isinstance(self.model, GSMP) else self.model.visible(state)

    def _canonical(self, state: State, t: Array | float) -> State:
        if isinstance(self.model, Network):
            return self.model.canonical(state, t)
        return self.model.canonical(state) if isinstance(self.model, Reliability) else state

    def _row(self, state: State, draw: Draw) -> Array:
        leaves = jax.tree.leaves(self._canonical(state, 0.0))
        row = jnp.concatenate([jnp.zeros(0), *(jnp.asarray(leaf, float).ravel() for leaf in leaves)])
        draw.require(~jnp.isnan(row), f"it became NaN. {NOT_FINITE}", label="the state")
        return row

    def _state(self, row: Array | np.ndarray) -> State:
        ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self._shapes)]).tolist()
        spans = zip(self._shapes, ends, ends[1:], strict=False)
        return self._structure.unflatten(row[a:b].reshape(leaf.shape).astype(leaf.dtype) for leaf, a, b in spans)


def show(value: Real) -> str:
    if np.ndim(value):
        return shorten("[" + ", ".join(map(show, np.asarray(value)[:20])) + "]")
    return f"{float(value):.6g}"


def _require_memoryless(model: GSMP, theta: Theta, shown: State) -> None:
    for timer in model.timers:
        if timer.law is None:
            continue
        survey = timer.traits(theta, shown)
        if survey.family is not Exponential:
            raise RefusedError(
                f"{timer.law.label}: a clock with the {survey.family.__name__} law remembers its age, so the model "
                f"is not a finite Markov chain, as the exact method needs. {SIMULATE}"
            )
        if not survey.state_independent:
            raise RefusedError(
                f"{timer.law.label}: this Exponential clock keeps the rate that it had when it was set, which the "
                f"state does not tell. For the exact method, write it as an event with a rate. {SIMULATE}"
            )


def _discount_rate(measure: Measure, theta: Theta) -> Array:
    if not isinstance(measure, Total | Sum):
        return jnp.zeros(())
    return -jax.jvp(lambda t: jnp.asarray(measure.discount.at(theta, t)), (0.0,), (1.0,))[1]


def _undiscounted(measure: Measure) -> Measure:
    plain = copy.copy(measure)
    if isinstance(plain, Total | Sum):
        plain.discount = Total().discount
    return plain
