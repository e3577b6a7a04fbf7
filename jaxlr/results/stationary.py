"""The result of `stationary_distribution`."""

import dataclasses

import jax
import numpy as np

from jaxlr.core.parameters import Layout, element_names, leaf_name
from jaxlr.display import FORMAT, Shown, Table
from jaxlr.typing import State, Theta

_MOST_ROWS = 40


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StationaryDistribution(Shown):
    """What `stationary_distribution` returns. Every array has a first axis that runs over the states."""

    states: State
    """Shaped like the state that measures see."""
    probabilities: np.ndarray
    _derivatives: dict[str, np.ndarray]
    """By the name of each entry of θ that was asked for, as are the reasons."""
    _reasons: dict[str, str]
    _layout: Layout

    @property
    def gradient(self) -> Theta:
        """The derivatives of the probabilities, shaped like θ. Those that were refused or not asked for are NaN."""
        size, leaves = len(self.probabilities), []
        for leaf, shape in enumerate(self._layout.shapes):
            columns = [self._derivatives.get(name, np.full(size, np.nan)) for name in self._layout.entries(leaf)]
            leaves.append(np.transpose(columns).reshape(size, *shape))
        return self._layout.join(leaves, keep_others=False)

    def to_dict(self) -> dict[str, object]:
        """The JSON form, with a list for each column of the table."""
        gradient = {name: x.tolist() for name, x in self._derivatives.items()}
        return {
            "format": FORMAT,
            "states": {name: x.tolist() for name, x in _variables(self.states).items()},
            "probabilities": self.probabilities.tolist(),
            "gradient": gradient | {name: {"refused": reason} for name, reason in self._reasons.items()},
        }

    def _refusals(self) -> list[str]:
        return list(self._reasons.values())

    def _blocks(self) -> list[Table | str]:
        size = len(self.probabilities)
        shown = np.sort(np.argsort(-self.probabilities, kind="stable")[:_MOST_ROWS])
        columns = [[name, *(f"{x:.12g}" for x in values[shown])] for name, values in _variables(self.states).items()]
        numbers = {"probability": self.probabilities} | {f"d/d {name}": x for name, x in self._derivatives.items()}
        for name, values in numbers.items():
            columns.append([name, *("refused" if np.isnan(x) else f"{x + 0:#.6g}" for x in values[shown])])
        table = Table(list(zip(*columns, strict=True)), ">" * len(columns))
        if len(shown) == size:
            return [table]
        rest = np.delete(self.probabilities, shown).sum()
        return [
            table,
            f"These are the {len(shown)} most probable of {size:,} states. The others have {rest:.3g} in all.",
        ]


def _variables(states: State) -> dict[str, np.ndarray]:
    """A column for each number in a state, by name."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(states):
        names = element_names(leaf_name(path, "state"), leaf.shape[1:])
        columns |= dict(zip(names, leaf.reshape(len(leaf), -1).T, strict=True))
    return columns
