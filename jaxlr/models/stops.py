"""Run a model so that one of its steps ends at each of some times."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.draws import Draw
from jaxlr.core.model import ENDED, IDLE, Model, Step, Wrapped, Wrapper


class Stops(Wrapper):
    """Its own state counts the times that have been reached. They are the setting "times", in rising order.

    The model meets each as it would the horizon, and then goes on: rates have no memory, and clocks keep running.
    """

    def __init__(self, inner: Model, count: int) -> None:
        super().__init__(inner)
        self.count, self.idles = count, inner.continuous

    @property
    def settings(self) -> dict[str, Any]:
        return self.inner.settings | {"times": np.zeros(self.count)}

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        # In continuous time even 0 takes a step, which comes after the events of that instant.
        reached = (draw.settings["times"][0] == 0) & (not self.continuous)
        return Wrapped(self.inner.start(theta, draw), reached.astype(jnp.int32))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        stop = draw.settings["times"].at[state.own].get(mode="clip")
        if not self.continuous:
            step = self.inner.step(theta, state.inner, t, remaining, draw)
            return step._replace(state=Wrapped(step.state, state.own + (t + 1 == stop)))
        step = self.inner.step(theta, state.inner, t, jnp.maximum(stop - lax.stop_gradient(t), 0), draw)
        reached = state.own + (step.event == ENDED)
        event = jnp.where((step.event == ENDED) & (reached < self.count), IDLE, step.event)
        return step._replace(state=Wrapped(step.state, reached), event=event)
