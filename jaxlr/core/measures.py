"""What is measured on each path."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.core.arguments import KeepsArguments
from jaxlr.core.functions import UserFunction, one_number
from jaxlr.core.model import Model, Step
from jaxlr.errors import InputError, unknown
from jaxlr.tracing.operations import stop_gradient

Quantity = str | Callable[..., Any] | float | None
Discount = Callable[[Any], Any] | float | None


class VisibleStep(NamedTuple):
    """A step as measures see it: `state` is held from time `t`, and both states are the visible ones."""

    model: Model
    theta: Any
    state: Any
    t: Array
    step: Step


class Measure(KeepsArguments):
    """One number per path, built from what each step earns and a last look at the end."""

    name: str
    label: str | None = None
    accrues: bool = False
    """Whether the result builds up along the path, rather than being settled at its end."""
    reads_events: bool = False
    """Whether it needs the values that events carry, such as a customer's wait."""

    is_integral: bool = False
    """Whether it is earned by holding states, and so changes smoothly with the times of events."""
    is_discounted: bool = False

    def check(self, model: Model) -> None:
        """Raise if this cannot be measured on `model`."""

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        """What has been earned after the step, and a level that helps to forecast the rest."""
        return earned, 0.0

    def so_far(self, earned: Array, t: Array, progress: Any) -> Any:
        """Roughly what the rewards up to now will add to the result."""
        return earned

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
        return earned


class _OfQuantity(Measure):
    _extras = "t outputs"

    def __init__(self, quantity: Quantity = None) -> None:
        kind = type(self).__name__
        self.name = quantity if isinstance(quantity, str) else kind.lower()
        self.label = getattr(quantity, "label", None)
        self._quantity = quantity
        self._function = UserFunction(quantity, f"{kind}'s function", "theta state", self._extras)

    def read(self, theta: Any, state: Any, t: Array, outputs: dict[str, Any]) -> Array:
        """The quantity."""
        label = self.label or f"{type(self).__name__}({'' if self._quantity is None else repr(self.name)})"
        if self._quantity is None:
            value = state
        elif isinstance(self._quantity, str):
            known = named_variables(state) | outputs
            if self._quantity not in known:
                raise InputError(f"{label}: {unknown('name', self._quantity, known)}")
            value = known[self._quantity]
        else:
            value = self._function.number(theta, state, t=t, outputs=outputs)
        return one_number(value, label).astype(float)


class _OfStays(_OfQuantity):
    """A measure of the states that are held."""

    def check(self, model: Model) -> None:
        if model.continuous and "t" in self._function.extras:
            raise InputError(
                f"{self._function.label}: t changes between jumps, so it cannot stand here in continuous time. "
                "Use a discount, a final value, or a state variable that events set from t."
            )

    def _held(self, now: VisibleStep) -> Array:
        return self.read(now.theta, now.state, now.t, {} if now.model.continuous else now.step.outputs)


class _Discounting:
    """A reward at time t counts exp(-rate t) times, or factor ** t times."""

    def __init__(self, rate: Discount, factor: Discount) -> None:
        if rate is not None and factor is not None:
            raise InputError("Give discount_rate or discount_factor, not both.")
        if isinstance(factor, int | float) and not factor > 0:
            raise InputError(f"discount_factor must be positive, not {factor:g}.")
        self._is_factor = factor is not None
        self._given = None if rate is factor else UserFunction(rate if factor is None else factor, "discount", "theta")

    def _rate(self, theta: Any) -> Array:
        assert self._given is not None
        given = self._given.number(theta).astype(float)
        return -jnp.log(given) if self._is_factor else given

    def at(self, theta: Any, t: Any) -> Any:
        return 1.0 if self._given is None else jnp.exp(-self._rate(theta) * t)

    def span(self, theta: Any, duration: Any) -> Any:
        """The integral of the discount from 0 to `duration`."""
        if self._given is None:
            return duration
        x = self._rate(theta) * duration
        small = jnp.abs(stop_gradient(x)) < 1e-4
        return duration * jnp.where(small, 1 - x / 2 + x * x / 6, -jnp.expm1(-x) / jnp.where(small, 1, x))


class Total(_OfStays):
    """The sum of a quantity over the steps or, in continuous time, its integral.

    The quantity is the name of a step's output or of a state variable, a function of (theta, state),
    or a number; by default it is the state itself. It is read before the step changes the state.
    What is earned at time t counts exp(-discount_rate t) times, or discount_factor ** t times.
    Either may be a function of θ.
    """

    accrues = is_integral = True

    def __init__(
        self, quantity: Quantity = None, *, discount_rate: Discount = None, discount_factor: Discount = None
    ) -> None:
        super().__init__(quantity)
        self.discount = _Discounting(discount_rate, discount_factor)
        self.is_discounted = discount_rate is not None or discount_factor is not None

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        rate = self._held(now) * self.discount.at(now.theta, now.t)
        return earned + rate * (self.discount.span(now.theta, now.step.duration) if now.model.continuous else 1), rate


class Average(Total):
    """A path's `Total` divided by its own duration, which in discrete time is its number of steps."""

    def __init__(self, quantity: Quantity = None) -> None:
        super().__init__(quantity)

    def so_far(self, earned: Array, t: Array, progress: Any) -> Any:
        return earned * (progress / jnp.where(t > 0, t, 1))

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
        return earned / t


class Final(_OfQuantity):
    """A quantity, as for `Total`, read from the state at the end of the path."""

    _extras = "t"

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        return earned, self.read(now.theta, now.step.state, now.t + now.step.duration, {})

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
        return self.read(theta, state, t, {})


class Ever(_OfStays):
    """1 if a condition, given as for `Final`, holds in any state of the path, and else 0."""

    _extras = "t"

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        earned = self.finish(now.theta, now.state, now.t, earned, None)
        return earned, earned

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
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
        self.event, self.discount = at, _Discounting(discount_rate, discount_factor)
        self.is_discounted = discount_rate is not None or discount_factor is not None

    def check(self, model: Model) -> None:
        if not model.countable:
            raise InputError("Counting needs a model with events. In discrete time, total a condition instead.")
        if self.event not in model.countable:
            raise InputError(unknown("event", self.event, model.countable))

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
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

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = "path_function"
        self._function = UserFunction(function, "PathFunction's function", "theta path")

    def finish(self, theta: Any, state: Any, t: Array, earned: Array, path: Any) -> Array:
        return self._function.number(theta, path).astype(float)


def named_variables(state: Any) -> dict[str, Any]:
    """The parts of a state that have names."""
    if isinstance(state, dict):
        return dict(state)
    return state._asdict() if hasattr(state, "_asdict") else {"state": state}


class Derived(KeepsArguments):
    """A smooth `function(theta, means)`, where `means` has the problem's other measures by name.

    It may use the derived measures listed before it. Its intervals come from the delta method.
    """

    name = "derived"

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = UserFunction(function, "Derived's function", "theta means")
        self.label: str | None = getattr(function, "label", None)

    def parts(self, name: str) -> dict[str, Measure]:
        """The measures that it needs beyond the problem's own, if it is listed as `name`."""
        return {}

    def value(self, name: str, theta: Any, means: Mapping[str, Array]) -> Array:
        try:
            return self._function.number(theta, means).astype(float)
        except KeyError as error:
            raise InputError(f"derived measure {name!r}: {unknown('measure', error.args[0], means)}") from error


class Mean(Derived):
    """The mean of a quantity over the times that the event `at` happens, on all paths together.

    That is the mean of their `Sum` over the mean of their `Count`.
    """

    def __init__(self, quantity: Quantity, *, at: str) -> None:
        self._sum, self._count = Sum(quantity, at=at), Count(at)
        self.name = quantity if isinstance(quantity, str) else "mean"
        self.label = self._sum.label

    def parts(self, name: str) -> dict[str, Measure]:
        return {f"{name} (sum)": self._sum, f"{name} (count)": self._count}

    def value(self, name: str, theta: Any, means: Mapping[str, Array]) -> Array:
        total, count = (means[part] for part in self.parts(name))
        return total / count
