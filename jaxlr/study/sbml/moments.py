"""The moments that formulas compare the time with. Each has a flag in the state, and a clock that stops there."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.distributions.continuous import Deterministic
from jaxlr.models.events import Event
from jaxlr.models.gsmp.clocks import tie_width
from jaxlr.study.sbml.scale import Scale
from jaxlr.study.scope import Labelled, Values, labelled
from jaxlr.tracing.operations import stop_gradient
from jaxlr.tracing.origins import place
from jaxlr.typing import Real, State, Theta


class Moment(NamedTuple):
    formula: Labelled
    strict: bool

    def time(self, theta: Theta, amounts: State) -> Real:
        time = self.formula(theta, amounts)
        # A strict comparison turns true just late enough not to tie with the time itself.
        return time + 10 * tie_width(jnp.asarray(time, float)) + 1e-30 if self.strict else time

    def has_passed(self, theta: Theta, amounts: State, t: Real) -> Array:
        with place(self.formula.label):
            return jnp.asarray(self.time(theta, amounts) <= t + tie_width(jnp.asarray(t, float)))

    def moving_clock(self, flag: str, scale: Scale) -> Event:
        """The event that stops at a moment that depends on the state. Every other event must reset it."""

        def is_ahead(theta: Theta, state: State) -> Array:
            return ~state[flag] & (stop_gradient(jnp.asarray(self.time(theta, scale.amounts(state)))) != jnp.inf)

        def clock(theta: Theta, state: State, t: Real) -> Deterministic:
            return Deterministic(self.time(theta, state) - t)

        return Event(clock=labelled(clock, self.formula.label), when=is_ahead)


def first_flags(fixed: Mapping[str, Moment], theta: Theta, draw: Draw) -> Values:
    for moment in fixed.values():
        time = jnp.asarray(moment.formula(theta, {}), float)
        draw.watch(
            jnp.where(stop_gradient(time) == 0, time, 0), f"moves a moment of exactly 0: {moment.formula.label}."
        )
    return _flags_at(0.0, fixed.items(), theta)


def fixed_clocks(fixed: Mapping[str, Moment]) -> dict[str, Event]:
    """The events that set the flags of the moments that depend on θ alone."""

    def passing(flag: str, moment: Moment) -> Event:
        def then(theta: Theta, state: State, draw: Draw) -> Values:
            return {x: state[x] | on for x, on in _flags_at(moment.time(theta, {}), fixed.items(), theta).items()}

        clock = labelled(lambda theta, state: Deterministic(moment.time(theta, {})), moment.formula.label)
        return Event(clock=clock, when=lambda theta, state: ~state[flag], then=then)

    return {flag: passing(flag, moment) for flag, moment in fixed.items()}


def _flags_at(time: Real, fixed: Iterable[tuple[str, Moment]], theta: Theta) -> Values:
    # θ acts through the clocks, whose ties the estimators check, so these comparisons are not jumps of their own.
    return {flag: jnp.less_equal(*stop_gradient((moment.time(theta, {}), time))) for flag, moment in fixed}
