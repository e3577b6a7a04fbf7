"""Compaction of sparse draws: where a step has many draws but makes only a few, sample and score only that few.

A GSMP has a draw for each clock, but an event sets one or two. Each slot gathers the arguments and the random numbers
of one draw that is made, so the values and the likelihood are those of the draws taken one by one.
"""

import functools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.draws import Site, StepRecord
from jaxlr.distributions.base import Distribution, log_density
from jaxlr.distributions.samples import Sample
from jaxlr.typing import PyTree, Real

_LEAST_DRAWS_PER_SLOT = 2


class CompactedDraws:
    """Draws from one family of laws, of whose elements a step makes at most `slots`. The elements are numbered."""

    def __init__(self, sites: Mapping[str, Site], slots: int) -> None:
        self.shapes, self.slots = {name: site.shape for name, site in sites.items()}, slots
        *self._starts, self.size = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        self._numbers = [
            np.arange(start, start + math.prod(shape), dtype=np.int32).reshape(shape)
            for start, shape in zip(self._starts, self.shapes.values(), strict=True)
        ]

    def filled(self, whens: Sequence[Array]) -> list[Array]:
        """The element in each slot: the ones that are made, in order, and then `size` for an empty slot."""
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
        self, laws: Sequence[Distribution], whens: Sequence[Array], stream: PyTree, words: Sequence[np.ndarray]
    ) -> tuple[dict[str, Array], list[Sample]]:
        """A value for each site, and each slot's sample. Only values of elements that are made mean anything."""
        values, samples = {}, []
        for slot in self.filled(whens):
            samples.append(sample := Sample.of(self._gather(laws, slot), stream.of(self._gather(words, slot))))
            for name, own in zip(self.shapes, self._numbers, strict=True):
                values[name] = jnp.where(own == slot, sample.value, values.get(name, sample.value))
        return values, samples

    def log_likelihood(
        self,
        laws: Sequence[Distribution],
        whens: Sequence[Array],
        values: Sequence[Array],
        samples: Sequence[Sample] | None,
    ) -> Array | int:
        """The sum over the draws that are made. Given the slots' `samples`, only its first derivatives are right."""
        total = 0
        for k, slot in enumerate(self.filled(whens)):
            law = self._gather(laws, slot)
            term = samples[k].scored(law) if samples else log_density(law, self._gather(values, slot))
            total += jnp.where(slot < self.size, term, 0)
        return total

    def _gather(self, per_site: Sequence[PyTree], slot: Array) -> PyTree:
        def pick(*parts: Real) -> Array:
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
def _entry_by_a_mask(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # In reverse, a lookup would turn into a scatter, which is slow.
    row, index = primals
    return _entry(row, index), jnp.where(np.arange(len(row), dtype=np.int32) == index, tangents[0], 0).sum()


def compact(record: StepRecord, pathwise: Collection[str]) -> list[CompactedDraws]:
    """Group the draws that have a `DrawLimit` by family, and keep the groups for which compaction saves work."""
    alike: dict[Hashable, dict[str, Site]] = {}
    for name, site in record.sites.items():
        if name in record.draw_limits and _can_be_gathered(site):
            alike.setdefault((jax.tree.structure(site.law), name in pathwise), {})[name] = site
    groups = [
        CompactedDraws(sites, sum(limit.most for limit in {record.draw_limits[name] for name in sites}))
        for sites in alike.values()
    ]
    return [group for group in groups if group.size >= _LEAST_DRAWS_PER_SLOT * group.slots]


def _can_be_gathered(site: Site) -> bool:
    """Whether each of the law's arguments is one number for each element, or one for all."""
    shapes = (), site.law.value_shape
    plain = all(eqx.is_inexact_array(x) and x.shape in shapes for x in jax.tree.leaves(site.law))
    return plain and site.law.continuous and site.when is not True and len(site.shape) < 2
