"""Draws inside `jit`, `vmap`, `cond` and `scan`.

A draw is recorded at the top level of a step. So a user's function that draws further in is traced again with a
`draw` that only makes requests, and each request is moved to the top level and becomes an ordinary draw. Functions
that draw only at the top level never come here.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw, NotAtTopLevelError, both
from jaxlr.core.streams import value_like
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.stacked import stacked
from jaxlr.tracing.hoisting import hoisted, request
from jaxlr.typing import PyTree, Truth


def with_nested_draws(function: Callable[[Draw], PyTree], draw: Draw) -> PyTree:
    """`function(draw)`, where the function may use `draw` inside JAX's transformations."""
    start = len(draw.record.returned)
    try:
        return function(draw)
    except NotAtTopLevelError:
        # The draws made so far cannot be taken back, as a handler may have counted them.
        answers = _Answers(draw, dict(draw.record.returned[start:]))
    return hoisted(lambda flag: function(_RequestingDraw(flag, True, draw._prefix, draw._label)), answers)


class _Drawn(NamedTuple):
    name: str
    label: str
    shape: tuple[int, ...]


class _Required(NamedTuple):
    message: str
    label: str


class _RequestingDraw(Draw):
    """It holds nothing of one trace but its leaves, so a jitted function that takes it can be cached."""

    def __init__(self, flag: Array, when: Truth, prefix: str, label: str | None) -> None:
        self._flag, self.when, self._prefix, self._label = flag, when, prefix, label

    def tree_flatten(self) -> tuple[tuple[Array, PyTree], tuple[str, str | None]]:
        return (self._flag, None if self.when is True else self.when), (self._prefix, self._label)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, str | None], leaves: tuple[Array, PyTree]) -> "_RequestingDraw":
        return cls(leaves[0], True if leaves[1] is None else leaves[1], *names)

    def _make(self, name: str, law: Distribution, shape: tuple[int, ...], label: str) -> PyTree:
        when = jnp.broadcast_to(self.when, shape) if jnp.ndim(self.when) else self.when
        return request(_Drawn(name, label, shape), self._flag, (when, law), value_like(law, shape))

    def require(self, holds: Truth, message: str, *shown: PyTree, label: str | None = None) -> None:
        holds = jnp.all(holds if self.when is True else holds | ~self.when)
        request(_Required(message, label or self._label or "the model"), self._flag, (holds, shown), None)


class _Answers:
    """Turns requests into calls of `draw`. The values in `made` were drawn before the function was traced again."""

    def __init__(self, draw: Draw, made: dict[str, PyTree]) -> None:
        self._draw, self._made, self._uses = draw._with(_prefix=""), made, Counter[str]()

    def __call__(self, what: object, lanes: tuple[int, ...], is_active: Truth, operands: PyTree) -> PyTree:
        if isinstance(what, _Required):
            return self._require(what, lanes, is_active, *operands)
        assert isinstance(what, _Drawn)
        return self._value(what, lanes, is_active, *operands)

    def _value(self, what: _Drawn, lanes: tuple[int, ...], is_active: Truth, when: Truth, law: Distribution) -> PyTree:
        name, shape = what.name, lanes + what.shape
        self._uses[name] += 1
        if self._uses[name] > 1:
            name = f"{name}#{self._uses[name]}"
        elif name in self._made:
            return self._made[name]

        def for_each_value(x: Truth) -> Truth:
            return jnp.broadcast_to(jnp.expand_dims(x, range(jnp.ndim(x), len(shape))), shape) if jnp.ndim(x) else x

        law = stacked(law, lanes, what.shape) if lanes else law
        when = both(for_each_value(is_active), for_each_value(when))
        return self._draw.within(label=what.label)(name, law, shape=shape, when=when)

    def _require(self, what: _Required, lanes: tuple[int, ...], is_active: Truth, holds: Array, shown: PyTree) -> None:
        fails = jnp.logical_and(is_active, ~holds)
        if lanes:
            first = jnp.unravel_index(fails.argmax(), lanes)
            shown = jax.tree.map(lambda x: x[first] if eqx.is_array(x) else x, shown)
        self._draw.require(~fails.any(), what.message, *shown, label=what.label)
