"""Draws of which a step makes only a few, such as the clocks that it sets, share the work of that many.

A pool has a slot for each draw that can be made at once. A slot picks the arguments and the random numbers of its
draw, so the values and the likelihood are those of the draws taken one by one.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.draws import Site, StepRecord
from jaxlr.distributions.base import Distribution, log_density
from jaxlr.distributions.samples import Sample

_LEAST_DRAWS_PER_SLOT = 2


class Pool:
    """Sites whose laws have one form. Their elements are numbered in a row, and a slot holds such a number."""

    def __init__(self, sites: Mapping[str, Site], slots: int) -> None:
        self.shapes, self.slots = {name: site.shape for name, site in sites.items()}, slots
        *self._starts, self.size = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        self._numbers = [
            np.arange(start, start + math.prod(shape), dtype=np.int32).reshape(shape)
            for start, shape in zip(self._starts, self.shapes.values(), strict=True)
        ]

    def filled(self, whens: Sequence[Array]) -> list[Array]:
        """What each slot holds: the elements that are made, in order, and then `size`."""
        left = [jnp.where(when, own, np.int32(self.size)) for when, own in zip(whens, self._numbers, strict=True)]
        held = []
        for _ in range(self.slots):
            held.append(functools.reduce(jnp.minimum, map(jnp.min, left)))
            left = [jnp.where(x == held[-1], np.int32(self.size), x) for x in left]
        return held

    def has_room(self, whens: Sequence[Array]) -> Array:
        each = (
            jnp.broadcast_to(when, x.shape).sum(dtype=np.int32) for when, x in zip(whens, self._numbers, strict=True)
        )
        return functools.reduce(jnp.add, each) <= self.slots

    def sample(
        self, laws: Sequence[Distribution], whens: Sequence[Array], stream: Any, words: Sequence[Any]
    ) -> tuple[dict[str, Array], list[Sample]]:
        """A value for each site, and each slot's sample. Only values of elements that are made mean anything."""
        values, samples = {}, []
        for slot in self.filled(whens):
            samples.append(sample := Sample.of(self._picked(laws, slot), stream.of(self._picked(words, slot))))
            for name, own in zip(self.shapes, self._numbers, strict=True):
                values[name] = jnp.where(own == slot, sample.value, values.get(name, sample.value))
        return values, samples

    def log_likelihood(
        self,
        laws: Sequence[Distribution],
        whens: Sequence[Array],
        values: Sequence[Array],
        samples: Sequence[Sample] | None,
    ) -> Any:
        """With the slots' `samples`, only its first derivatives are right."""
        total = 0
        for k, slot in enumerate(self.filled(whens)):
            law = self._picked(laws, slot)
            term = samples[k].scored(law) if samples else log_density(law, self._picked(values, slot))
            total += jnp.where(slot < self.size, term, 0)
        return total

    def _picked(self, per_site: Sequence[Any], slot: Array) -> Any:
        def pick(*parts: Any) -> Array:
            found = None
            for part, start in zip(parts, self._starts, strict=True):
                own = _entry(jnp.asarray(part), slot - start) if jnp.size(part) > 1 else jnp.reshape(part, ())
                found = own if found is None else jnp.where(slot >= start, own, found)
            return jnp.asarray(found)

        return jax.tree.map(pick, *per_site)


@jax.custom_jvp
def _entry(row: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(row, index, keepdims=False, allow_negative_indices=False)


@_entry.defjvp
def _entry_by_a_mask(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    # In reverse, a lookup would turn into a scatter, which is slow.
    row, index = primals
    return _entry(row, index), jnp.where(np.arange(len(row), dtype=np.int32) == index, tangents[0], 0).sum()


def pools_of(record: StepRecord, pathwise: Any) -> list[Pool]:
    """Those that pay, among the sites that fall under a quota."""
    alike: dict[Any, dict[str, Site]] = {}
    for name, site in record.sites.items():
        if name in record.draw_limits and _can_be_picked(site):
            alike.setdefault((jax.tree.structure(site.law), name in pathwise), {})[name] = site
    pools = [
        Pool(sites, sum(quota.most for quota in {record.draw_limits[name] for name in sites}))
        for sites in alike.values()
    ]
    return [pool for pool in pools if pool.size >= _LEAST_DRAWS_PER_SLOT * pool.slots]


def _can_be_picked(site: Site) -> bool:
    """Whether each of its law's arguments is one number for each element, or one for all."""
    shapes = (), site.law.value_shape
    plain = all(eqx.is_inexact_array(x) and x.shape in shapes for x in jax.tree.leaves(site.law))
    return plain and site.law.continuous and site.when is not True and len(site.shape) < 2
