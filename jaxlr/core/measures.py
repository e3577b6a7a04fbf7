"""Performance measures: what is measured on each path."""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.elements import MayBeArray
from jaxlr.core.functions import Number, UserFunction, optional_function
from jaxlr.core.horizon import tie_tolerance
from jaxlr.core.model import Model, Step
from jaxlr.core.paths import Paths
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.tracing.operations import stop_gradient
from jaxlr.tracing.origins import place
from jaxlr.typing import PyTree, Real, State, Theta, Truth

Quantity = str | Number | None
Discount = Callable[[Theta], Real] | float | None


class VisibleStep(NamedTuple):
    """A step as measures see it: `state` is held from time `t`. Both it and `step.state` are visible states."""

    model: Model
    theta: Theta
    state: State
    t: Array
    step: Step


class Measure(MayBeArray):
    """One number per path. `earn` accumulates it after each step, and `finish` gives the result."""

    name: str
    label: str | None = None
    accrues: bool = False
    """Whether the result is a sum of rewards along the path, rather than read at its end."""
    reads_events: bool = False
    """Whether it needs the values that events carry, such as a customer's wait."""
    is_integral: bool = False
    """Whether it is an integral over time, and so is continuous in the times of events."""
    is_discounted: bool = False
    times: np.ndarray | None = None
    """The time, or the list of times, at which it is read. None if that is the end of the path."""

    def check(self, model: Model) -> None:
        """Raise if this cannot be measured on `model`."""

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Array, Real]:
        """Return the total after this step, and a current level from which estimators forecast later rewards."""
        return earned, 0.0

    def is_undecided(self, t: Real) -> Truth:
        """Whether a step that starts at time t can still change the result."""
        return True

    def so_far(self, earned: Array, t: Array, progress: Real) -> Array:
        """Estimate how much the rewards up to time t will contribute to the result."""
        return earned

    def finish(self, theta: Theta, state: State, t: Array, earned: Array, path: Paths | None) -> Array:
        """The result, from the last state and the total earned. `path` is None unless paths are recorded."""
        return earned


class _OfQuantity(Measure):
    """A measure of a quantity that is given by name, as a function or as a number."""

    _extras = "t outputs"

    def __init__(self, quantity: Quantity = None) -> None:
        kind = type(self).__name__
        self.name = quantity if isinstance(quantity, str) else kind.lower()
        self.label = getattr(quantity, "label", None)
        self._quantity = quantity
        self._function = UserFunction(quantity, f"{kind}'s function", "theta state", self._extras)

    def read(self, theta: Theta, state: State, t: Array, outputs: dict[str, PyTree]) -> Array:
        """Evaluate the quantity."""
        label = self.label or f"{type(self).__name__}({'' if self._quantity is None else repr(self.name)})"
        if self._quantity is None:
            value = state
        elif isinstance(self._quantity, str):
            known = named_variables(state) | outputs
            if self._quantity not in known:
                raise InputError(f"{label}: {unknown('name', self._quantity, known)}")
            value = known[self._quantity]
        else:
            value, label = self._function(theta, state, t=t, outputs=outputs), self._function.label
        return self._picked(value, label)


class _OfHeldStates(_OfQuantity):
    """A measure of the states that are held between steps."""

    def check(self, model: Model) -> None:
        if model.continuous and "t" in self._function.extras:
            raise InputError(
                f"{self._function.label}: t changes between jumps, so it cannot stand here in continuous time. "
                "Use a discount, a final value, or a state variable that events set from t."
            )

    def _held(self, now: VisibleStep) -> Array:
        return self.read(now.theta, now.state, now.t, {} if now.model.continuous else now.step.outputs)


class _Discount:
    """Discounting: a reward at time t is multiplied by exp(-rate t), or by factor ** t."""

    def __init__(self, rate: Discount, factor: Discount) -> None:
        if rate is not None and factor is not None:
            raise InputError("Give discount_rate or discount_factor, not both.")
        if isinstance(factor, int | float) and not factor > 0:
            raise InputError(f"discount_factor must be positive, not {factor:g}.")
        self._is_factor = factor is not None
        self._given = optional_function(rate if factor is None else factor, "discount", "theta")

    def _rate(self, theta: Theta) -> Array:
        assert self._given is not None
        given = self._given.number(theta).astype(float)
        return -jnp.log(given) if self._is_factor else given

    def at(self, theta: Theta, t: Real) -> Real:
        return 1.0 if self._given is None else jnp.exp(-self._rate(theta) * t)

    def span(self, theta: Theta, duration: Real) -> Real:
        """The integral of the discount from 0 to `duration`."""
        if self._given is None:
            return duration
        x = self._rate(theta) * duration
        small = jnp.abs(stop_gradient(x)) < 1e-4
        return duration * jnp.where(small, 1 - x / 2 + x * x / 6, -jnp.expm1(-x) / jnp.where(small, 1, x))


class Total(_OfHeldStates):
    """The sum of a quantity over the steps or, in continuous time, its integral.

    The quantity is the name of a step's output or of a state variable, a function of (theta, state),
    or a number; by default it is the state itself. It may be an array, and is read before the step changes the state.
    A reward at time t is multiplied by exp(-discount_rate t), or by discount_factor ** t.
    Either may be a function of θ.
    """

    accrues = is_integral = True

    def __init__(
        self, quantity: Quantity = None, *, discount_rate: Discount = None, discount_factor: Discount = None
    ) -> None:
        super().__init__(quantity)
        self.discount = _Discount(discount_rate, discount_factor)
        self.is_discounted = discount_rate is not None or discount_factor is not None

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Array, Real]:
        rate = self._held(now) * self.discount.at(now.theta, now.t)
        span = self.discount.span(now.theta, now.step.duration) if now.model.continuous else now.step.weight
        return earned + rate * span, rate


class Average(Total):
    """A path's `Total` divided by its own duration, which in discrete time is its number of steps."""

    def __init__(self, quantity: Quantity = None) -> None:
        super().__init__(quantity)

    def so_far(self, earned: Array, t: Array, progress: Real) -> Array:
        return earned * (progress / jnp.where(t > 0, t, 1))

    def finish(self, theta: Theta, state: State, t: Array, earned: Array, path: Paths | None) -> Array:
        return earned / t


class Final(_OfQuantity):
    """A quantity, as for `Total`, read from the state at the end of the path.

    Args:
        time: when to read it instead, after any events of that instant. In discrete time it counts steps. A list of
            times gives an array, with the times on its first axis. A path that ends earlier gives its last value.

    Example:
        jaxlr.Final("infected", time=[2, 4, 6, 8, 10])
    """

    _extras = "t"

    def __init__(self, quantity: Quantity = None, *, time: Real | Sequence[float] | None = None) -> None:
        super().__init__(quantity)
        self.times = None if time is None else _checked_times(time)

    def check(self, model: Model) -> None:
        if self.times is not None and not model.continuous and (odd := self.times[self.times % 1 != 0]).size:
            raise InputError(f"{self.label or 'Final'}: time counts steps in this model, so {odd[0]:g} must be whole.")

    def element(self, shape: tuple[int, ...], index: tuple[int, ...]) -> Self:
        if self.times is None or not self.times.ndim:
            return super().element(shape, index)
        return super().element(shape[1:], index[1:])._with(times=self.times[index[0], ...])

    def is_undecided(self, t: Real) -> Truth:
        if self.times is None or self.times.ndim:
            return True
        if jnp.issubdtype(jnp.result_type(t), jnp.integer):
            return t < max(float(self.times), 1)
        # Three clocks of 0.1 run out at the time 0.3, as they would at the horizon.
        latest = float(self.times) * (1 + tie_tolerance())
        # The rules of validity see this comparison, and so refuse IPA wherever θ moves the times of events.
        with place(f"the time of {self.label or 'Final'}"):
            return t <= latest

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Array, Real]:
        """With a time, `earned` is the value if this step were the one that reaches it."""
        level = self.read(now.theta, now.step.state, now.t + now.step.duration, {})
        if self.times is None or self.times.ndim:
            return earned, level
        is_held = now.model.continuous or self.times == 0
        value = self.read(now.theta, now.state, jnp.asarray(self.times, now.t.dtype), {}) if is_held else level
        return jnp.where(self.is_undecided(now.t), value, earned), level

    def so_far(self, earned: Array, t: Array, progress: Real) -> Array:
        return earned if self.times is None else jnp.where(self.is_undecided(t), 0, earned)

    def finish(self, theta: Theta, state: State, t: Array, earned: Array, path: Paths | None) -> Array:
        last = self.read(theta, state, t, {})
        if self.times is None:
            return last
        return jnp.broadcast_to(jnp.where(self.is_undecided(t), last, earned), self.times.shape + last.shape)


def _checked_times(time: object) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        times = np.array(time)
        if times.dtype.kind in "iuf" and times.ndim < 2 and times.size and ((times >= 0) & (times < np.inf)).all():
            return times.astype(float)
    raise InputError(
        f"time must be a finite number that is not negative, or a list of them, not {shorten(repr(time))}."
    )


class Ever(_OfHeldStates):
    """1 if a condition holds in any state of the path, and else 0. Give it as you would a quantity for `Total`."""

    _extras = "t"

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Array, Real]:
        earned = self.finish(now.theta, now.state, now.t, earned, None)
        return earned, earned

    def finish(self, theta: Theta, state: State, t: Array, earned: Array, path: Paths | None) -> Array:
        condition = self.read(theta, state, t, {})
        return jnp.where(earned == 0, jnp.where(jnp.isnan(condition), jnp.nan, condition != 0), earned)


class Sum(_OfQuantity):
    """The sum of a quantity over the times that the event `at` happens, discounted as for `Total`.

    The quantity may name a value that the event carries. The state is the one before the event.
    """

    accrues = True
    reads_events = True

    def __init__(
        self, quantity: Quantity, *, at: str, discount_rate: Discount = None, discount_factor: Discount = None
    ) -> None:
        super().__init__(quantity)
        self.event, self.discount = at, _Discount(discount_rate, discount_factor)
        self.is_discounted = discount_rate is not None or discount_factor is not None

    def check(self, model: Model) -> None:
        if not model.countable:
            raise InputError("Counting needs a model with events. In discrete time, total a condition instead.")
        if self.event not in model.countable:
            raise InputError(unknown("event", self.event, model.countable))

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Array, Real]:
        t = now.t + now.step.duration
        for times, values in now.model.occurrences(self.event, now.step):
            reward = self.read(now.theta, now.state, t, values) * self.discount.at(now.theta, t)
            earned += jnp.where(times, times * reward, 0)
        return earned, 0.0


class Count(Sum):
    """How many times an event happens, discounted as for `Total`."""

    reads_events = False

    def __init__(self, event: str, *, discount_rate: Discount = None, discount_factor: Discount = None) -> None:
        super().__init__(1.0, at=event, discount_rate=discount_rate, discount_factor=discount_factor)
        self.name = event


class PathFunction(Measure):
    """Any `function(theta, path)` of one whole path, given as `Paths` without the leading axis.

    Paths are then held in memory, a chunk at a time.
    """

    def __init__(self, function: Callable[..., Real]) -> None:
        self.name = "path_function"
        self._function = UserFunction(function, "PathFunction's function", "theta path")

    def finish(self, theta: Theta, state: State, t: Array, earned: Array, path: Paths | None) -> Array:
        return self._picked(self._function(theta, path), self._function.label)


def named_variables(state: State) -> dict[str, PyTree]:
    """The parts of a state that have names."""
    if isinstance(state, dict):
        return dict(state)
    return state._asdict() if hasattr(state, "_asdict") else {"state": state}
