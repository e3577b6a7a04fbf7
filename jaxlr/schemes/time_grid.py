"""Run a model so that one of its steps ends at each of some times."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.tracing.operations import stop_gradient
from jaxlr.transforms.base import Wrapped, Wrapper


class Progress(NamedTuple):
    reached: Array
    upcoming: Array
    """The next time. Carried, or XLA would look it up for every consumer."""


class Stops(Wrapper):
    """The times are the setting "times", in rising order.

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
        return Wrapped(self.inner.start(theta, draw), _progress(reached.astype(jnp.int32), draw))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        reached, stop = state.own
        if not self.continuous:
            step = self.inner.step(theta, state.inner, t, remaining, draw)
            return step._replace(state=Wrapped(step.state, _progress(reached + (t + 1 == stop), draw)))
        step = self.inner.step(theta, state.inner, t, jnp.maximum(stop - stop_gradient(t), 0), draw)
        reached = reached + (step.event == ENDED)
        event = jnp.where((step.event == ENDED) & (reached < self.count), IDLE, step.event)
        return step._replace(state=Wrapped(step.state, _progress(reached, draw)), event=event)


def _progress(reached: Array, draw: Draw) -> Progress:
    return Progress(reached, draw.settings["times"].at[reached].get(mode="clip"))
