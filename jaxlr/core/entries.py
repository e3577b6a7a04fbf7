"""Read, replace and name single numbers among the leaves of θ. An entry is a leaf's index and an element's."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxlr.core.parameters import Layout
from jaxlr.estimators.planning.columns import Entry


def picked(leaves: Sequence[Any], entries: Iterable[Entry]) -> np.ndarray:
    return np.array([np.asarray(leaves[leaf]).flat[element] for leaf, element in entries])


def placed(leaves: Sequence[Any], entries: Iterable[Entry], values: Iterable[float]) -> list[np.ndarray]:
    """A copy of the leaves, with these values at these entries."""
    copies = [np.array(leaf) for leaf in leaves]
    for (leaf, element), value in zip(entries, values, strict=True):
        copies[leaf].flat[element] = value
    return copies


def names_of(layout: Layout, entries: Iterable[Entry]) -> list[str]:
    names = [layout.entries(leaf) for leaf in range(len(layout.names))]
    return [names[leaf][element] for leaf, element in entries]


def by_name(layout: Layout, leaves: Sequence[Any]) -> dict[str, float]:
    """Every number of θ."""
    entries = layout.select(None)
    return dict(zip(names_of(layout, entries), picked(leaves, entries), strict=True))
