"""Named draws: the only way that randomness enters a model."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxlr.core.streams import value_like
from jaxlr.distributions.adapter import as_law
from jaxlr.distributions.base import Distribution, family_of, is_built_in, overrides, users_laws
from jaxlr.distributions.either import gated
from jaxlr.distributions.split import Side, Truncated
from jaxlr.distributions.stacked import is_sampled_by_key, repeated
from jaxlr.errors import InputError
from jaxlr.typing import PyTree, Real, Truth


class NotAtTopLevelError(InputError):
    """A `draw` met a JAX transformation. `nested_draws` catches this, and runs the user's function another way."""


class Site(NamedTuple):
    """One draw that a step made. `label` names it in messages."""

    law: Distribution
    shape: tuple[int, ...]
    when: PyTree
    value: PyTree
    label: str


class Censoring(NamedTuple):
    """A right-censored draw: where `when` holds, all that the path saw of `value` is that it exceeds `elapsed`."""

    law: Distribution
    value: Array
    elapsed: Array
    when: Array


class DrawLimit(NamedTuple):
    """An upper bound: one step makes at most `most` draws of this `kind`, counting each element of an array."""

    kind: str
    most: int


class Named(eqx.Module):
    """An index into `names`, so that an error message can show the name."""

    index: Array
    names: tuple[str, ...] = eqx.field(static=True)


class Check(NamedTuple):
    """A condition that must hold on every path. The error's `message` has a {} for each value in `shown`."""

    holds: Array
    label: str
    message: str
    shown: tuple[PyTree, ...]


@dataclasses.dataclass
class StepRecord:
    """The draws, checks and warnings that one step made, collected while it is traced."""

    sites: dict[str, Site] = dataclasses.field(default_factory=dict)
    where_made: dict[str, Array | bool] = dataclasses.field(default_factory=dict)
    """Each draw's `when`, also for the draws that a handler answers and that therefore have no site."""
    censorings: dict[str, Censoring] = dataclasses.field(default_factory=dict)
    costly: set[str] = dataclasses.field(default_factory=set)
    """The names of the censorings that cost more time than their reduction of variance is worth."""
    draw_limits: dict[str, DrawLimit] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    """The messages given to `Draw.warn`."""
    returned: list[tuple[str, PyTree]] = dataclasses.field(default_factory=list)
    """The name and the value of each draw, in the order in which the calls returned."""
    checks: list[Check] = dataclasses.field(default_factory=list)
    watches: list[tuple[str, Array]] = dataclasses.field(default_factory=list)


Source = Callable[[str, Distribution, tuple[int, ...]], PyTree]
"""Gives the value of a draw from (name, law, shape): a fresh sample, or a recorded value."""

Handler = Callable[["Draw", str, Distribution, tuple[int, ...]], PyTree]
"""Intercepts a draw. It gets (draw, name, law, shape), and may call that `draw` with other names or laws."""

_Shape = int | Sequence[int] | None


def both(a: Truth, b: Truth) -> Truth:
    """`a & b`, with no traced operation if either is the constant True."""
    return b if a is True else a if b is True else a & b


@jax.tree_util.register_pytree_node_class
class Draw:
    """What a step calls for its randomness: `draw(name, law)`.

    The values come from `source`, so the same step can simulate a path or replay one. The draws named in `pathwise`
    are differentiated by IPA: their values carry derivatives. `settings` holds a run's inputs other than θ.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def __init__(self, source: Source | None, pathwise: Collection[str] = ()) -> None:
        self.record = StepRecord()
        self.settings: dict[str, PyTree] = {}
        self.owner: tuple[Array, int] | None = None
        """If several parts of a model share one draw: the index of the part that draws now, and their number."""
        self._pathwise = pathwise
        self._handlers: tuple[Handler, ...] = ()
        self._source = source
        self._trace = get_opaque_trace_state()
        self._prefix = ""
        self.when: PyTree = True
        """Where this `draw` acts. Elsewhere its draws give 0 and its checks pass."""
        self._label: str | None = None
        self._is_forced = False

    def __call__(self, name: str, law: Distribution, *, shape: _Shape = None, when: Truth = True) -> PyTree:
        """A value from `law`.

        `shape` asks for an array of independent values. Where `when` is false the draw is not made:
        it gives 0, its arguments need not be valid, and it adds no noise to a derivative.
        """
        if not isinstance(name, str) or not isinstance(law := as_law(law), Distribution):
            raise InputError("Call draw with a name and a law, as in draw('gap', jaxlr.Exponential(rate=1)).")
        name = self._prefix + name
        label = self._label or f"draw {name!r} from {family_of(law)}"
        law = jax.tree.map(lambda x: jnp.asarray(x, float) if eqx.is_inexact_array(x) else x, law)
        shape = _shape(law, shape, label)
        for part in users_laws(law):
            if not is_built_in(type(part)):
                _check_own_shapes(part, shape, jnp.ndim(when) > 0, label)
        if jnp.shape(when) not in ((), shape):
            raise InputError(f"{label}: `when` must be one truth value, or one for each value drawn.")
        return self.within(when=when, label=label)._make(name, repeated(law, shape), shape, label)

    def _make(self, name: str, law: Distribution, shape: tuple[int, ...], label: str) -> PyTree:
        self._require_top_level(label)
        if name in self.record.sites:
            raise InputError(f"{label}: one step has two draws named {name!r}. Rename one, or use shape=.")
        self.record.where_made[name] = self.when
        if self._handlers:
            inner = self._with(_handlers=self._handlers[:-1], _prefix="")
            value = self._masked(self._handlers[-1](inner, name, law, shape), shape)
        else:
            value = self._masked(self._from_source(name, law, shape), shape)
            self.record.sites[name] = Site(law, shape, self.when, value, label)
        self.record.returned.append((name, value))
        return value

    def _from_source(self, name: str, law: Distribution, shape: tuple[int, ...]) -> PyTree:
        self.check(law)
        assert self._source is not None
        value = self._source(name, law, shape)
        if self._is_forced:
            self.require(jnp.isfinite(law.log_prob(value)), "the observed value {} is impossible at this θ.", value)
        elif is_sampled_by_key(law):
            message = "log_prob is {} at a value from sample. Check the law's arguments, and that the two agree."
            self.require(jnp.isfinite(density := law.log_prob(value)), message, density)
        if name in self._pathwise and law.has_pathwise:
            return _pathwise_value(law if self.when is True else gated(law, self.when), value)
        return value

    def split(
        self, name: str, law: Distribution, *, at: Real, shape: _Shape = None, when: Truth = True
    ) -> tuple[Array, Array]:
        """Draw from a continuous `law`, and return the value and whether it is above the threshold `at`.

        A step that branches on this flag, rather than on a comparison, has an unbiased derivative in the threshold.
        """
        if not (isinstance(law := as_law(law), Distribution) and law.continuous):
            label = self._label or f"draw {name!r}"
            raise InputError(f"{label}: only a law with a density can be split, and it must have a quantile.")
        labelled = self.within(label=self._label or f"the split draw {name!r} from {type(law).__name__}")
        above = labelled(f"{name}.above", Side(law, at), shape=shape, when=when) == 1
        return labelled(name, Truncated(law, at, above), shape=shape, when=when), above

    def _masked(self, value: PyTree, shape: tuple[int, ...] = ()) -> PyTree:
        def masked(x: Array) -> Array:
            # One value of a draw may be an array, whose axes come after the draw's `shape`.
            own_axes = range(len(shape) - jnp.ndim(x), 0) if shape else ()
            return jnp.where(jnp.expand_dims(self.when, own_axes) if own_axes else self.when, x, jnp.zeros_like(x))

        return value if self.when is True else jax.tree.map(masked, value)

    def watch(self, quantity: Array, cause: str) -> None:
        """Refuse to differentiate in any parameter that changes `quantity`, which should be of order 1.

        In the refusal, `cause` follows the parameter's name.
        """
        self.record.watches.append((cause, self._masked(quantity)))

    def handled(self, handler: Handler) -> "Draw":
        """A `draw` that passes each call to `handler`."""
        return self._with(_handlers=(*self._handlers, handler))

    def trial(self) -> "Draw":
        """A `draw` for a trial step, whose checks and draws are not recorded."""
        return self._with(record=StepRecord())

    def check(self, law: Distribution) -> None:
        """Require that a law's arguments be valid."""
        shown = ", ".join(f"{argument} = {{}}" for argument in law.arguments)
        for rule, holds in law.requirements().items():
            rule = rule.replace("{", "{{").replace("}", "}}")
            self.require(holds, f"{rule}, but {shown}.", *law.arguments.values())

    def censor(self, name: str, law: Distribution, value: Array, elapsed: Array, when: Array, costly: bool) -> None:
        """Let an estimator replace the density of the latest draw called `name` by its survival at `elapsed`."""
        self.record.censorings[name] = Censoring(law, value, elapsed, when)
        self.record.costly |= {name} if costly else set()

    def limit(self, name: str, limit: DrawLimit) -> None:
        """Count the draw called `name` towards `limit`, so that the engine can sample fewer values per step."""
        self.record.draw_limits[self._prefix + name] = limit._replace(kind=self._prefix + limit.kind)

    def require(self, holds: Truth, message: str, *shown: PyTree, label: str | None = None) -> None:
        """Stop the run with an error unless `holds`. The values `shown` fill the {} in `message`."""
        label = label or self._label or "the model"
        self._require_top_level(label)
        holds = jnp.all(holds if self.when is True else holds | ~self.when)
        self.record.checks.append(Check(holds, label, message, shown))

    def warn(self, message: str) -> None:
        """Warn of something that is valid but seldom meant. Call it as a path starts, and the result shows it."""
        self.record.notes.append(message)

    def within(self, prefix: str = "", *, when: Truth = True, label: str | None = None) -> "Draw":
        """A `draw` for one part of a step: its names get `prefix`, and it acts only where `when` holds."""
        when = both(self.when, when if when is True else jnp.asarray(when, bool))
        return self._with(_prefix=self._prefix + prefix, when=when, _label=label or self._label)

    def forced(self, value_of: Callable[[str], Real]) -> "Draw":
        """A `draw` that returns `value_of(name)` and does not sample. An impossible value is an error."""

        def source(name: str, law: Distribution, shape: tuple[int, ...]) -> Array:
            like = value_like(law, shape)
            value = jnp.broadcast_to(value_of(name), like.shape)
            self.require(value == value.astype(like.dtype), f"the observed {name} must be whole, but is {{}}.", value)
            return value.astype(like.dtype)

        return self._with(_source=source, _is_forced=True)

    def condition(self, value: Array, label: str) -> Array:
        """Convert `value` to a truth value. NaN is an error."""
        if value.dtype != bool:
            self.require(~jnp.isnan(value), "the condition is undefined (NaN).", label=label)
        return value.astype(bool)

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        raise NotAtTopLevelError("A `draw` can be given to a JAX transformation only within the function that got it.")

    @classmethod
    def tree_unflatten(cls, names: PyTree, leaves: PyTree) -> "Draw":
        raise NotImplementedError

    def _with(self, **attributes: object) -> "Draw":
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def _require_top_level(self, label: str) -> None:
        # Inside a JAX transformation, every iteration would share one draw, or its likelihood would be lost.
        if get_opaque_trace_state() != self._trace:
            raise NotAtTopLevelError(f"{label} uses a `draw` that was not given to the function that is now running.")


def _pathwise_value(law: Distribution, value: PyTree) -> PyTree:
    # The dependence analysis recognises a jitted function of this name, and treats it as smooth.
    def _pathwise() -> PyTree:
        return law.pathwise(value)

    return jax.jit(_pathwise)()


def _check_own_shapes(law: Distribution, drawn: tuple[int, ...], is_partly_made: bool, label: str) -> None:
    """Refuse a user's law with a quantile if it is used on arrays, but does not act on each element alone."""

    def shapes(law: Distribution, shape: tuple[int, ...]) -> tuple[Array, Array]:
        x = law.quantile(jnp.full(shape, 0.5))
        return x, law.log_prob(x)

    def traced(law: Distribution, shape: tuple[int, ...]) -> list[tuple[int, ...]] | None:
        try:
            return [jnp.shape(x) for x in jax.tree.leaves(jax.eval_shape(lambda: shapes(law, shape)))]
        except (IndexError, NotImplementedError, TypeError, ValueError):
            return None

    shape = law.value_shape
    if (is_partly_made or (drawn and not shape)) and traced(law, drawn) not in (None, [drawn, drawn]):
        raise InputError(f"{label}: log_prob must give a number for each value drawn. Or draw inside jax.vmap.")
    if not shape or overrides(law, "value_shape") or overrides(law, "sample"):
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


def _shape(law: Distribution, asked: _Shape, label: str) -> tuple[int, ...]:
    try:
        if asked is None:
            return law.value_shape
        shape = (asked,) if isinstance(asked, int) else tuple(asked)
        own = law.value_shape
        if shape[len(shape) - len(own) :] == own or (
            jnp.broadcast_shapes(own, shape) == shape and not is_sampled_by_key(law)
        ):
            return shape
    except (TypeError, ValueError):
        pass
    raise InputError(f"{label}: the shapes of the law's arguments, and shape=, do not broadcast together.")
