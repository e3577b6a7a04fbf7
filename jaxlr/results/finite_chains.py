"""The results of `stationary_distribution` and `check_cm`."""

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

    def _records(self) -> list[dict[str, object]]:
        columns = _variables(self.states) | {"probability": self.probabilities}
        columns |= {f"d/d {name}": x for name, x in self._derivatives.items()}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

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


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConditionCM(Shown):
    """What `check_cm` returns. It is true if the condition holds."""

    x: State
    y: State
    z: State
    """Along a first axis, the failures: x can jump to both y and z, and no state is one jump from both of those."""
    failures: int

    def __bool__(self) -> bool:
        return not self.failures

    def to_dict(self) -> dict[str, object]:
        """The JSON form."""
        lists = {part: {name: x.tolist() for name, x in _variables(getattr(self, part)).items()} for part in "xyz"}
        return {"format": FORMAT, "failures": self.failures, **lists}

    def _blocks(self) -> list[Table | str]:
        if self:
            return ["Condition CM holds: any two jumps out of one state have a common successor."]
        shown, parts = min(self.failures, _MOST_ROWS), list(map(_variables, (self.x, self.y, self.z)))
        rows = [
            [", ".join(f"{name} = {x[i]:.12g}" for name, x in part.items()) for part in parts] for i in range(shown)
        ]
        verdict = f"Condition CM fails. Pairs of states with no common successor: {self.failures:,}."
        more = f" These are the first {shown}." * (shown < self.failures)
        return [verdict + more, Table([["from", "a jump to", "and a jump to"], *rows], "<<<")]


def _variables(states: State) -> dict[str, np.ndarray]:
    """A column for each number in a state, by name."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(states):
        names = element_names(leaf_name(path, "state"), leaf.shape[1:])
        columns |= dict(zip(names, leaf.reshape(len(leaf), len(names)).T, strict=True))
    return columns
