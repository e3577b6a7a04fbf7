"""A model that follows an observed path instead of making one.

Each step reads one row of the observations as a draw of likelihood 1, and makes the model's own draws
with the values that the row implies. So the one loop gives observed paths their measures and scores.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.model import Model, Step
from jaxlr.core.paths import by_element
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError, unknown
from jaxlr.tracing.operations import stop_gradient
from jaxlr.transforms.base import Wrapped, Wrapper
from jaxlr.typing import PyTree, Real, State, Theta

SEEN = "(seen)"


class ObservedRow(NamedTuple):
    """One row of the observations. Parts that were not observed are empty."""

    exists: Any
    time: Any
    event: Any
    state: dict[str, Any]
    draws: dict[str, Any]
    end: Real | None
    """The path's own end, which is the same in all its rows."""


class Factor(Distribution):
    """Not a law but a factor of the likelihood, for a value that is given. `rates` are watched for zeros."""

    value: PyTree
    log_factor: Any = 0.0
    rates: Any = None
    moves_support: ClassVar = ()

    def log_prob(self, x: State) -> Array:
        return jnp.asarray(self.log_factor, float)

    def log_survival(self, x: Real) -> Array:
        return jnp.zeros(())

    def quantile(self, u: Real) -> Any:
        return self.value

    def boundaries(self) -> list[Any]:
        return [] if self.rates is None else [self.rates]

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()


class ObservedSteps(Wrapper):
    """Follows the paths of a discrete-time model. `blank` is a row of zeros."""

    def __init__(self, model: Model, blank: ObservedRow) -> None:
        super().__init__(model)
        self.blank = blank

    def first(self, theta: Theta, draw: Draw) -> tuple[Any, Any]:
        """The model's first state, and what is visible of it."""
        state = self.inner.start(theta, draw)
        return state, self.inner.visible(state)

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        seen = self.read(draw).state
        drawn = []

        def given(shift: int) -> Any:
            def source(name: str) -> Array:
                if (variable := name.removesuffix(".initial")) not in seen:
                    raise InputError(
                        f"The start draws {name!r}, which the observed states do not show. Add it to them."
                    )
                drawn.append(variable)
                return seen[variable] + shift

            return source

        state, visible = self.first(theta, draw.forced(given(0)))
        for shift in (-1, 1) if drawn else ():
            # The state must be the draw itself, or other draws could have led to it.
            moved = by_element(jax.tree.map(jnp.asarray, self.first(theta, Draw(None).forced(given(shift)))[1]))
            message = "to be read from the observed states, a random start must be a plain draw of each variable."
            draw.require(jnp.stack([moved[name] == seen[name] + shift for name in drawn]), message, label="initial")
        draw.require(agrees(visible, seen), "the path starts in another state than the model does.", label="initial")
        return Wrapped(state, None)

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        row = self.read(draw)
        require_more(row.exists, draw)

        def given(name: str) -> Array:
            if name == "next" and not row.draws and "state" in row.state:
                return row.state["state"]
            if name not in row.draws:
                raise InputError(f"The observed paths lack the draw {name!r}. Give Observed each step's draws.")
            return row.draws[name]

        step = self.inner.step(theta, state.inner, t, remaining, draw.forced(given))
        draw.require(agrees(step.state, row.state), "the next state is not the one that the draws give.")
        is_last = step.is_last if row.end is None else step.is_last | (t + 1 >= row.end)
        return step._replace(state=Wrapped(step.state, None), is_last=is_last)

    def read(self, draw: Draw) -> ObservedRow:
        return draw(SEEN, Factor(jax.tree.map(jnp.asarray, self.blank)))


def require_more(holds: Array, draw: Draw) -> None:
    message = "the path stops before the horizon does. Shorten the horizon, or say where it stops in Observed's ends."
    draw.require(holds, message, label="the observations")


def agrees(state: State, seen: dict[str, Array]) -> Array:
    """Whether a state has the observed values."""
    own, same = by_element(jax.tree.map(jnp.asarray, stop_gradient(state))), jnp.asarray(True)
    for name, value in seen.items():
        if name not in own:
            raise InputError(f"The observed states: {unknown('variable', name, own)}")
        same &= jnp.isclose(own[name], value, rtol=4096 * jnp.finfo(value.dtype).eps, atol=1e-9)
    return same
