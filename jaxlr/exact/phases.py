"""The method of stages: with the phase of each clock in its state, a model with phase-type clocks is a Markov chain.

Phases count from 1. A clock that is not set, or is exponential, has the phase 0.
"""

import copy
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction
from jaxlr.distributions.base import Distribution, is_built_in
from jaxlr.distributions.continuous import Exponential, Gamma
from jaxlr.distributions.discrete import Categorical
from jaxlr.distributions.phase_type import Hyperexponential, Phased
from jaxlr.errors import RefusedError
from jaxlr.exact.choices import SIMULATE, Choices
from jaxlr.models.gsmp.clocks import Timer
from jaxlr.models.gsmp.step import GSMP, GSMPState, Status
from jaxlr.typing import State, Theta

_UNIT_RATE = UserFunction(Exponential(rate=1), "a phase", "theta state")


class _Clocks(NamedTuple):
    """The clocks of one timer whose law has phases."""

    units: np.ndarray
    law: Gamma | Phased
    label: str
    reset_by: tuple[int, ...]


class Phases:
    """The clocks of a model that have phases, at θ. It refuses a model with any other clock that is not exponential."""

    def __init__(self, model: GSMP, theta: Theta, physical: State) -> None:
        self._model, self._theta, sizes = model, theta, model.sizes(physical)
        self._timer_of = np.repeat(np.arange(len(sizes)), sizes)
        self._clocks: list[_Clocks] = []
        self._at_unit_rate = copy.copy(model)
        self._at_unit_rate.timers = list(model.timers)
        for index, timer in enumerate(model.timers):
            if timer.law and not isinstance(law := _law_of(timer, theta, model.view(physical)), Exponential):
                units = np.flatnonzero(self._timer_of == index)
                self._clocks.append(_Clocks(units, law, timer.law.label, timer.reset_by))
                self._at_unit_rate.timers[index] = Timer(timer.name, _UNIT_RATE)
        self.count = len(self._timer_of) if self._clocks else 0
        """How many phases a state holds: one for each unit, or none."""

    def rates(self, physical: State, status: Status, t: Array, draw: Draw) -> Array:
        """Each unit's rate or, if its clock has phases, the speed at which it goes through them."""
        state = GSMPState(physical, (), [], None, None, None)
        return jnp.asarray(self._at_unit_rate.rates(self._theta, state, status, t, draw)[0])

    def moved(self, phases: Array, unit: Array, choices: Choices) -> Array:
        """Choose how `unit` leaves its phase, and give the phases after that. Its own is 0 if its event fires."""
        following, phase = jnp.zeros((), phases.dtype), phases[unit]
        for units, law, *_ in self._clocks:
            is_own = (unit >= units[0]) & (unit <= units[-1]) & (phase > 0)
            rates, targets = _exits(law, phase)
            following = jnp.where(is_own, targets[choices.among(rates, is_own)], following)
        return phases.at[unit].set(following)

    def reset(self, phases: Array, event: Array) -> Array:
        """Discard the clocks that `event` resets."""
        for units, *_, reset_by in self._clocks:
            phases = phases.at[units].multiply(~jnp.isin(event, np.array(reset_by, int)))
        return phases

    def renewed(self, physical: State, phases: Array, draw: Draw) -> Array:
        """Discard the clocks that are disabled, and draw a first phase for those that are enabled and not set."""
        for units, law, label, _ in self._clocks:
            enabled = jnp.asarray(self._model.status(self._theta, physical, Draw(None)).enabled)[units]
            needed, first = enabled & (phases[units] == 0), 1
            draw.within(when=needed.any(), label=label).check(law)
            if isinstance(law, Phased):
                first += draw.within(label=label)(
                    f"(phase {units[0]})", Categorical(law.p), shape=len(units), when=needed
                )
            phases = phases.at[units].set(jnp.where(needed, first, phases[units] * enabled))
        return phases

    def in_order(self, phases: Array, ranks: Array) -> Array:
        """Sort each timer's phases by the `ranks` of its units. Units of one rank are alike, so sort those by phase."""
        return phases[jnp.lexsort((phases, ranks, self._timer_of))]


def _exits(law: Gamma | Phased, phase: Array) -> tuple[Array, Array]:
    """The rate of each way to leave a phase, and the phase that it leads to."""
    if isinstance(law, Gamma):
        return 1 / law.effective_scale[None], jnp.where(phase < law.shape, phase + 1, 0)[None]
    moves, ends = law.rates()
    if isinstance(law, Hyperexponential):
        return ends[phase - 1, None], jnp.zeros(1, phase.dtype)
    return jnp.append(ends[phase - 1], moves[phase - 1]), jnp.arange(len(ends) + 1, dtype=phase.dtype)


def _law_of(timer: Timer, theta: Theta, shown: State) -> Exponential | Gamma | Phased:
    assert timer.law is not None
    law: Distribution = timer.law_at(theta, shown, jnp.zeros(()))
    name = type(law).__name__
    if not (isinstance(law, Exponential | Gamma | Phased) and is_built_in(type(law))):
        cause = f"a clock with the {name} law remembers its age, so the model is not a finite Markov chain. "
        remedy = "The exact method takes exponential, Erlang, hyperexponential and phase-type clocks."
    elif not timer.traits(theta, shown).state_independent:
        cause = f"this {name} clock keeps the arguments that it had when it was set, which the state does not tell. "
        remedy = "For the exact method, write it as an event with a rate, or with a speed."
    elif isinstance(law, Gamma) and (isinstance(law.shape, Tracer) or law.shape % 1):
        cause = "a gamma clock is a series of exponential phases only if its shape is whole. "
        remedy = "For the exact method, make the shape a whole constant, and not a parameter."
    else:
        return law
    raise RefusedError(f"{timer.law.label}: {cause}{remedy} {SIMULATE}")
