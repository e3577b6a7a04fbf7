"""Glasserman's (1992) IPA for a CTMC, on simulated or observed paths.

Each arc out of a state has a budget that drains at its rate. When the chain goes from x to z, the arc to y
hands what is left to the arc from z to K(x, y, z), a successor of both. As in `timed`, a budget is held as
a 0 with a derivative. The estimate is unbiased if K is symmetric in y and z, and no derivative is dropped.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.draws import Draw
from jaxlr.core.model import ENDED, Model, Step, updated
from jaxlr.estimators.gsmp_ipa import flattened
from jaxlr.models.events import Events
from jaxlr.models.gsmp import arcs
from jaxlr.models.gsmp.step import GSMP, GSMPState
from jaxlr.tracing.operations import held, moved
from jaxlr.transforms.base import Wrapped, Wrapper

_CM_FAILS = (
    "moves two jumps out of one state that have no known common successor (condition CM fails, or the chain "
    "needs its own common_successor), and IPA misses what happens when they change places."
)
_ASYMMETRIC = "meets a common_successor that is not symmetric in y and z, which makes IPA biased. Correct it."
_ZERO_RATE = "moves a rate or probability that is exactly 0, and what never happens is missing from the estimate."


class Handover(Wrapper):
    """Unless `loops_count`, as they do towards a number of steps, a jump back to the same state is no jump."""

    def __init__(self, inner: Model, loops_count: bool) -> None:
        super().__init__(inner)
        assert isinstance(inner.base, GSMP)
        self._model, self._loops_count = inner.base, loops_count

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        state = self.inner.start(theta, draw)
        return Wrapped(state, jnp.zeros(len(arcs.choices(self._model, theta, self.inner.base_state(state).physical))))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        step = self.inner.step(held(theta), state.inner, held(t), held(remaining), draw)
        before, z = self.inner.base_state(state.inner), self.inner.base_state(step.state).physical
        x, choices = before.physical, arcs.choices(self._model, theta, before.physical)
        rates, ys = jax.vmap(lambda choice: self._arc(theta, before, x, choice))(choices)
        keys, open_ = jax.vmap(lambda y: _key(flattened(y) - flattened(x)))(ys), held(rates) > 0
        draw.watch(jnp.where(open_, 0, rates), _ZERO_RATE)

        winners = open_ & (keys == _key(flattened(z) - flattened(x))) & (step.event >= 0)
        jumped = winners.any()
        budgets = state.own - step.duration * moved(rates)
        shift = jnp.where(winners, budgets, 0).sum() / jnp.where(jumped, jnp.where(winners, held(rates), 0).sum(), 1)
        strayed = ~jumped & (flattened(z) != flattened(x)).any()
        left = jnp.where(open_ & ~winners & jumped, budgets - held(rates) * shift, 0)

        rates_on, onward = jax.vmap(lambda choice: self._arc(held(theta), before, z, choice))(choices)
        onward = jax.vmap(flattened)(onward)
        first_alike = (open_ & (keys[:, None] == keys)).argmax(axis=1)

        def meeting(y: Any, slot: Array) -> Array:
            return self._meeting(held(theta), before, y, z, choices[winners.argmax()], rates_on[slot], onward[slot])

        targets = jax.vmap(meeting)(ys, first_alike)
        if self._model.common_successor is not None:
            mirrored = jax.vmap(lambda y: self._users(held(theta), x, z, y))(ys)
            draw.watch(jnp.where((targets == mirrored).all(axis=1), 0, left), _ASYMMETRIC)
        target_keys, onward_keys = (jax.vmap(_key)(states - flattened(z)) for states in (targets, onward))
        fits = (target_keys[:, None] == onward_keys) & (rates_on > 0)
        draw.watch(jnp.where(strayed, budgets, jnp.where(fits.any(axis=1), 0, left)), _CM_FAILS)
        heirs = fits & (fits.argmax(axis=1, keepdims=True) == np.arange(len(choices)))
        budgets = jnp.where(jumped, jnp.where(heirs, left[:, None], 0).sum(axis=0), budgets)
        duration = step.duration + jnp.where(step.event == ENDED, -moved(t), shift)
        return step._replace(state=Wrapped(step.state, budgets), duration=duration)

    def _arc(self, theta: Any, state: GSMPState, physical: Any, choice: Array) -> tuple[Array, Any]:
        """The rate of one of `arcs.choices`, and where it leads."""
        model, zero = self._model, jnp.zeros(())
        status = model.status(theta, physical, Draw(None))
        rates = model.rates(theta, dataclasses.replace(state, physical=physical), status, None, Draw(None))[0]
        rate, arc = jnp.asarray(rates)[choice[0]], arcs.candidate(model, theta, physical, zero, choice)
        after = held(arc.fired.physical)
        # A disabled event's chances may be undefined.
        rate *= jnp.where(held(rate) > 0, arc.chance, jnp.nan_to_num(held(arc.chance)))
        return jnp.where(self._loops_count | (flattened(after) != flattened(held(physical))).any(), rate, 0), after

    def _users(self, theta: Any, x: Any, y: Any, z: Any) -> Array:
        rule = self._model.common_successor
        assert rule is not None
        return flattened(updated(x, rule(theta, x, y, z), rule.label))

    def _meeting(
        self, theta: Any, state: GSMPState, y: Any, z: Any, winner: Array, rate: Array, onward: Array
    ) -> Array:
        """K(x, y, z). `onward` is where y's event leads from z, at this `rate`."""
        model, x = self._model, state.physical
        if model.common_successor is not None:
            return self._users(theta, x, y, z)
        both_changes = flattened(y) + flattened(z) - flattened(x)
        if (own := model.builtin_successor(x, y, z)) is not None:
            return jnp.where(own[1], flattened(own[0]), both_changes)
        if not isinstance(model, Events):
            return both_changes
        other_rate, other_way = self._arc(theta, state, y, winner)
        commute = (rate > 0) & (other_rate > 0) & (flattened(other_way) == onward).all()
        return jnp.where(commute, onward, both_changes)


def _key(change: Array) -> Array:
    """A hash of a change of state, so that matching arcs compares one number for each pair."""
    bits = lax.bitcast_convert_type(jnp.where(change == 0, 0, change).astype(jnp.float32), jnp.uint32)
    mixed = (bits ^ (bits >> 16)) * (np.random.default_rng(0).integers(2**32, size=len(change), dtype=np.uint32) | 1)
    return (mixed ^ (mixed >> 15)).sum(dtype=jnp.uint32)
