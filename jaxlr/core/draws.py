"""Named draws: the only way that randomness enters a model."""

import copy
import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxlr.distributions.base import Distribution, overrides, users_laws
from jaxlr.distributions.either import gated
from jaxlr.distributions.split import Side, Truncated
from jaxlr.errors import InputError


class Site(NamedTuple):
    """One draw, as a step made it."""

    law: Distribution
    shape: tuple[int, ...]
    when: Any
    value: Any
    label: str


class Censoring(NamedTuple):
    """That an earlier draw's `value` never showed beyond its exceeding `elapsed`."""

    law: Any
    value: Array
    elapsed: Array
    when: Array


class DrawLimit(NamedTuple):
    """That a step makes at `most` this many of the draws of one `kind`, array elements counted."""

    kind: str
    most: int


class Named(eqx.Module):
    """An index that a message shows by its name."""

    index: Any
    names: tuple[str, ...] = eqx.field(static=True)


class Check(NamedTuple):
    """Something that must hold on every path. `message` has a {} for each of `shown`."""

    holds: Array
    label: str
    message: str
    shown: tuple[Any, ...]


@dataclasses.dataclass
class StepRecord:
    """What one step drew and required."""

    sites: dict[str, Site] = dataclasses.field(default_factory=dict)
    censorings: dict[str, Censoring] = dataclasses.field(default_factory=dict)
    costly: set[str] = dataclasses.field(default_factory=set)
    """The censorings that take more time than the variance they save is worth."""
    draw_limits: dict[str, DrawLimit] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    """Warnings about what the model means, for the result to repeat."""
    checks: list[Check] = dataclasses.field(default_factory=list)
    watches: list[tuple[str, Array]] = dataclasses.field(default_factory=list)


Handler = Callable[["Draw", str, Distribution, tuple[int, ...]], Any]
"""Gives a value for (draw, name, law, shape) in a way of its own. That `draw` acts where the value is needed."""


def both(a: Any, b: Any) -> Any:
    """a and b, with no work where one is plainly True."""
    return b if a is True else a if b is True else a & b


class Draw:
    """What a step calls for its randomness: `draw(name, law)`.

    `source` decides what comes back, a fresh sample or a recorded value, so one step serves both.
    The draws named in `pathwise` carry derivatives. `settings` are a run's inputs other than θ.
    """

    def __init__(
        self, source: Callable[[str, Distribution, tuple[int, ...]], Any] | None, pathwise: Collection[str] = ()
    ) -> None:
        self.record = StepRecord()
        self.settings: dict[str, Any] = {}
        self.owner: tuple[Array, int] | None = None
        """If one name serves several parts of a model: which part draws now, and how many there are."""
        self._pathwise = pathwise
        self._handlers: tuple[Handler, ...] = ()
        self._source = source
        self._trace = get_opaque_trace_state()
        self._prefix = ""
        self._when: Any = True
        self._label: str | None = None
        self._is_forced = False

    def __call__(self, name: str, law: Distribution, *, shape: Any = None, when: Any = True) -> Any:
        """A value from `law`.

        `shape` asks for an array of independent values. Where `when` is false the draw is not made:
        it gives 0, its arguments need not be valid, and it adds no noise to a derivative.
        """
        if not isinstance(name, str) or not isinstance(law, Distribution):
            raise InputError("Call draw with a name and a law, as in draw('gap', jaxlr.Exponential(rate=1)).")
        name = self._prefix + name
        label = self._label or f"draw {name!r} from {type(law).__name__}"
        self._stay_in_step(label)
        if name in self.record.sites:
            raise InputError(f"{label}: one step has two draws named {name!r}. Rename one, or use shape=.")
        law = jax.tree.map(lambda x: jnp.asarray(x, float) if eqx.is_inexact_array(x) else x, law)
        shape = _shape(law, shape, label)
        for part in users_laws(law):
            _check_value_shape(part, label)
        if jnp.shape(when) not in ((), shape):
            raise InputError(f"{label}: `when` must be one truth value, or one for each value drawn.")
        made = self.within(when=when, label=label)
        if self._handlers:
            made._handlers, made._prefix = self._handlers[:-1], ""
            return made._masked(self._handlers[-1](made, name, law, shape))
        made.check(law)
        assert self._source is not None
        value = self._source(name, law, shape)
        if self._is_forced:
            made.require(jnp.isfinite(law.log_prob(value)), "the observed value {} is impossible at this θ.", value)
        if name in self._pathwise and law.has_pathwise:
            value = _pathwise_value(law if made.when is True else gated(law, made.when), value)
        value = made._masked(value)
        self.record.sites[name] = Site(law, shape, made.when, value, label)
        return value

    def split(self, name: str, law: Distribution, *, at: Any, shape: Any = None, when: Any = True) -> tuple[Any, Any]:
        """A value from a continuous `law`, and whether it is above the threshold `at`.

        Branch on that flag, not on a comparison, and the threshold has an unbiased derivative.
        """
        if not (isinstance(law, Distribution) and law.continuous):
            raise InputError(f"{self._label or f'draw {name!r}'}: only a law with a density can be split.")
        labelled = self.within(label=self._label or f"the split draw {name!r} from {type(law).__name__}")
        above = labelled(f"{name}.above", Side(law, at), shape=shape, when=when) == 1
        return labelled(name, Truncated(law, at, above), shape=shape, when=when), above

    @property
    def when(self) -> Any:
        """Where this `draw` acts."""
        return self._when

    def _masked(self, value: Any) -> Any:
        if self._when is True:
            return value
        return jax.tree.map(lambda x: jnp.where(self._when, x, jnp.zeros_like(x)), value)

    def watch(self, quantity: Array, cause: str) -> None:
        """Refuse any parameter that moves `quantity`, whose scale is 1. `cause` follows the parameter's name."""
        self.record.watches.append((cause, self._masked(quantity)))

    def handled(self, handler: Handler) -> "Draw":
        """A `draw` whose values come from `handler`."""
        part = copy.copy(self)
        part._handlers = (*self._handlers, handler)
        return part

    def trial(self) -> "Draw":
        """A `draw` for a trial step: it is handled as this one is, but its checks and draws are not kept."""
        part = copy.copy(self)
        part.record = StepRecord()
        return part

    def check(self, law: Distribution) -> None:
        """Require that a law's arguments be valid."""
        shown = ", ".join(f"{argument} = {{}}" for argument in law.arguments)
        for rule, holds in law.requirements().items():
            rule = rule.replace("{", "{{").replace("}", "}}")
            self.require(holds, f"{rule}, but {shown}.", *law.arguments.values())

    def censor(self, name: str, law: Distribution, value: Array, elapsed: Array, when: Array, costly: bool) -> None:
        """Let an estimator swap the density of the latest draw called `name` for its survival."""
        self.record.censorings[name] = Censoring(law, value, elapsed, when)
        self.record.costly |= {name} if costly else set()

    def limit(self, name: str, quota: DrawLimit) -> None:
        """Say that the draw called `name` falls under a quota, which lets the engine spare work."""
        self.record.draw_limits[self._prefix + name] = quota._replace(kind=self._prefix + quota.kind)

    def require(self, holds: Any, message: str, *shown: Any, label: str | None = None) -> None:
        """Stop the run with an error unless `holds`. The values `shown` fill the {} in `message`."""
        label = label or self._label or "the model"
        self._stay_in_step(label)
        holds = jnp.all(holds if self._when is True else holds | ~self._when)
        self.record.checks.append(Check(holds, label, message, shown))

    def within(self, prefix: str = "", *, when: Any = True, label: str | None = None) -> "Draw":
        """A `draw` for one part of a step: its names get `prefix`, and it acts only where `when` holds."""
        part = copy.copy(self)
        part._prefix += prefix
        part._when = both(self._when, when if when is True else jnp.asarray(when, bool))
        part._label = label or self._label
        return part

    def forced(self, value_of: Callable[[str], Any]) -> "Draw":
        """A `draw` whose values are given, by name. They must be possible."""

        def source(name: str, law: Distribution, shape: tuple[int, ...]) -> Array:
            value = jnp.broadcast_to(value_of(name), shape)
            like = jax.eval_shape(lambda: law.quantile(jnp.full(shape, 0.5)))
            self.require(value == value.astype(like.dtype), f"the observed {name} must be whole, but is {{}}.", value)
            return value.astype(like.dtype)

        part = copy.copy(self)
        part._source, part._is_forced = source, True
        return part

    def condition(self, value: Array, label: str) -> Array:
        """`value` as a truth value. NaN is neither, and an error."""
        if value.dtype != bool:
            self.require(~jnp.isnan(value), "the condition is undefined (NaN).", label=label)
        return value.astype(bool)

    def _stay_in_step(self, label: str) -> None:
        # In there, one draw would be shared by every iteration, or its likelihood lost.
        if get_opaque_trace_state() != self._trace:
            raise InputError(
                f"{label} is inside jit, vmap, cond or scan. Draw outside it: "
                "use shape= for several values, and when= for a draw that is only sometimes made."
            )


def _pathwise_value(law: Distribution, value: Any) -> Any:
    # Known by this name to be smooth, whatever it is written with.
    def _pathwise() -> Any:
        return law.pathwise(value)

    return jax.jit(_pathwise)()


def _check_value_shape(law: Distribution, label: str) -> None:
    """A value takes the shape of the arguments, which is right only for a law that acts on each element alone."""

    def shapes(law: Distribution, shape: tuple[int, ...]) -> tuple[Any, Any]:
        x = law.quantile(jnp.full(shape, 0.5))
        return x, law.log_prob(x)

    def traced(law: Distribution, shape: tuple[int, ...]) -> list[tuple[int, ...]] | None:
        try:
            return [jnp.shape(x) for x in jax.tree.leaves(jax.eval_shape(lambda: shapes(law, shape)))]
        except (IndexError, NotImplementedError, TypeError, ValueError):
            return None

    if not (shape := law.value_shape) or overrides(law, "value_shape") or overrides(law, "sample"):
        return
    scalar = jax.tree.map(lambda x: x.ravel()[0] if eqx.is_array(x) else x, law)
    found = traced(law, shape)
    is_elementwise = found == [shape, shape] and traced(scalar, ()) == [(), ()]
    is_one_vector = len(shape) == 1 and found == [shape, ()]
    if not (is_elementwise or is_one_vector):
        raise InputError(
            f"{label}: its arguments give it the shape {shape}, but {type(law).__name__} does not act on each "
            "element of them alone. Give the class a property value_shape: the shape of one value."
        )


def _shape(law: Distribution, asked: Any, label: str) -> tuple[int, ...]:
    try:
        if asked is None:
            return law.value_shape
        shape = (asked,) if isinstance(asked, int) else tuple(asked)
        if jnp.broadcast_shapes(law.value_shape, shape) == shape:
            return shape
    except (TypeError, ValueError):
        pass
    raise InputError(f"{label}: the shapes of the law's arguments, and shape=, do not broadcast together.")
