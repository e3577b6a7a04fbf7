"""Number the outcomes of a step's draws, so that they can be enumerated."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxlr.core.draws import Draw, both
from jaxlr.distributions.base import Distribution, users_laws
from jaxlr.distributions.continuous import Deterministic
from jaxlr.distributions.discrete import Bernoulli, Binomial, Categorical
from jaxlr.distributions.either import Either
from jaxlr.errors import RefusedError
from jaxlr.tracing.operations import stop_gradient
from jaxlr.typing import PyTree, Truth

SIMULATE = "--method auto works, by simulation."
_BEYOND_COUNTING = 2.0**40


class Choices:
    """One outcome. Its number is read in mixed radix: a digit for each value drawn, whose base is the support's size.

    A support may depend on earlier values. Still, all outcomes have been seen once no number tried gives a
    `count` above how many were tried.
    """

    def __init__(self, number: Array) -> None:
        self.rest = number
        """Not 0 at the end if no outcome has this number."""
        self.count = jnp.ones(())
        self.weight = jnp.ones(())
        self.widest = 1
        """The most alternatives in any one choice, as far as tracing can tell."""
        self.next_draw: tuple[Truth, str | None] = True, None
        self.draw: Draw = _Choosing(self)

    def among(self, weights: Array, when: Truth = True) -> Array:
        """Choose one of several rates, and return its index. Where `when` is false, nothing is chosen."""
        index = self._digits(jnp.where(when, len(weights), 1))
        self.weight *= jnp.where(when, weights[index], 1)
        self.widest = max(self.widest, len(weights))
        return index

    def value(self, name: str, law: Distribution, shape: tuple[int, ...]) -> Array:
        made, label = self.next_draw
        size = self._support(law, label or f"draw {name!r}")
        # A law with invalid arguments keeps one outcome of full weight, on which its check then fails.
        for holds in jax.tree.map(stop_gradient, law).requirements().values():
            made = made & holds
        value, chance = _outcome(law, self._digits(jnp.broadcast_to(jnp.where(made, size, 1), shape)))
        self.weight *= jnp.where(made, chance, 1).prod()
        return value

    def _digits(self, bases: Array) -> Array:
        places = jnp.minimum(jnp.cumprod(jnp.append(1.0, bases)), _BEYOND_COUNTING).astype(int)
        digits = self.rest // places[:-1].reshape(bases.shape) % bases
        self.rest, self.count = self.rest // places[-1], self.count * places[-1]
        return digits

    def _support(self, law: Distribution, label: str) -> Array | int:
        if isinstance(law, Either):
            return jnp.where(law.condition, self._support(law.then, label), self._support(law.otherwise, label))
        if isinstance(law, Binomial):
            self.widest = max(self.widest, 8)
            return jnp.asarray(law.n).astype(int) + 1
        if isinstance(law, Categorical | Bernoulli):
            size = 2 if isinstance(law, Bernoulli) else _chances(law).shape[-1]
            self.widest = max(self.widest, size)
            return size
        if isinstance(law, Deterministic):
            return 1
        if users_laws(law):
            raise RefusedError(f"{label}: the exact method can list the outcomes only of jaxlr's own laws. {SIMULATE}")
        raise RefusedError(
            f"{label}: the {type(law).__name__} law has endless outcomes, and the exact method needs finite ones "
            f"(Bernoulli, Binomial, Categorical or Deterministic). {SIMULATE}"
        )


class _Choosing(Draw):
    """A `Draw` that tells `Choices` whether each draw is made, so that an unmade one adds no outcomes."""

    def __init__(self, choices: Choices) -> None:
        super().__init__(choices.value)
        self._choices = choices

    def __call__(
        self, name: str, law: Distribution, *, shape: int | Sequence[int] | None = None, when: Truth = True
    ) -> PyTree:
        self._choices.next_draw = both(self.when, jnp.asarray(when, bool)), self._label
        return super().__call__(name, law, shape=shape, when=when)


def _chances(law: Categorical) -> Array:
    return jnp.stack(law.p, axis=-1) if isinstance(law.p, tuple) else jnp.asarray(law.p)


def _outcome(law: Any, k: Array) -> tuple[Array, Array]:
    """A law's k-th value and its probability. Not by `log_prob`, which has no derivative at probability 0."""
    if isinstance(law, Either):
        sides = zip(_outcome(law.then, k), _outcome(law.otherwise, k), strict=True)
        value, chance = (jnp.where(law.condition, then, otherwise) for then, otherwise in sides)
        return value, chance
    if isinstance(law, Deterministic):
        return law.value + jnp.zeros(k.shape), jnp.ones(k.shape)
    if isinstance(law, Bernoulli):
        return k, jnp.where(k == 1, law.p, 1 - law.p)
    if isinstance(law, Categorical):
        p = _chances(law)
        chosen = jnp.take_along_axis(jnp.broadcast_to(p, (*k.shape, p.shape[-1])), k[..., None], axis=-1)
        return k, chosen[..., 0] / p.sum(axis=-1)

    n, p, held = law.n, law.p, stop_gradient(law.p)
    ways = gammaln(n + 1) - gammaln(k + 1.0) - gammaln(n - k + 1)
    inside = jnp.exp(ways + k * jnp.log(p) + (n - k) * jnp.log1p(-p))
    surprises, rare = jnp.where(held == 0, k, n - k), jnp.where(held == 0, p, 1 - p)
    on_edge = jnp.where(surprises == 0, 1 - n * rare, jnp.where(surprises == 1, n * rare, 0))
    return k, jnp.where((held == 0) | (held == 1), on_edge, inside)
