"""Whole paths: those recorded from a simulation, and those observed on a real system."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlr.core.parameters import element_names, leaf_name
from jaxlr.errors import InputError
from jaxlr.typing import PyTree, State


class Paths(eqx.Module):
    """Paths padded to one length, L steps. Every array's first axis counts paths.

    In continuous time, a path cut by the horizon's time has one last step in which no event fires.
    Nor does one fire at a point that thinning rejects.
    """

    states: State
    """Shaped like the state, with L + 1 entries: the start, and the state after each step. Padding repeats."""
    times: Array
    """When each of `states` was reached."""
    mask: Array
    """L entries: true for the steps that were taken."""
    events: Array
    """L entries: the index of the event that fired, in the order they were given; -1 for none."""
    outputs: dict[str, PyTree]
    """L entries of each output of the steps. Padding is 0."""
    draws: dict[str, PyTree]
    """L entries of each draw. Padding is 0."""
    initial_draws: dict[str, PyTree]
    """The draws that made the first state."""
    values: PyTree = None
    """The problem's measure on each path."""

    def _repr_html_(self) -> str | None:
        from jaxlr.core.path_table import PathTable  # It imports this module.

        # None asks for plain text: one path without its leading axis, or a batch of batches, has no table.
        return PathTable.of(self)._repr_html_() if np.ndim(self.mask) == 2 and len(self.mask) else None


class ObservedPath(NamedTuple):
    states: State
    times: PyTree
    events: list[str] | None
    draws: PyTree


class CensoredPath(NamedTuple):
    """An observed path with an end of its own. `ObservedPath` cannot gain a field, as users' code unpacks it."""

    states: State
    times: PyTree
    events: list[str] | None
    draws: PyTree
    end: float


class Observed:
    """Independent paths of a real system. Each argument is a list with one entry per path.

    Without `ends` or `panel`, each path counts as watched up to the problem's horizon. Later rows are ignored.

    Args:
        states: the first state and each later one: an array, or a dict of arrays by variable.
        times: in continuous time, when each state was entered, from 0.
        events: the name of the event that led to each later state. It is needed only where the states
            do not identify the events. It must also list the events that left the state unchanged.
        draws: for a `Recursion`, a dict of each step's draws by name. `states` is then optional.
        ends: the time, or in discrete time the step, up to which the path was watched. It ends there or at the
            horizon, whichever comes first.
        panel: the states were seen only at visits, and `times` are those of the visits, from 0. In discrete time
            they are steps, and by default every step. The model must be a finite chain.

    Example:
        >>> failed_or_not = jaxlr.Observed(states=[[0, 1], [0]], times=[[0, 1.5], [0]], ends=[4, 2])
        >>> inspections = jaxlr.Observed(states=[[0, 0, 2], [0, 1]], times=[[0, 1, 3], [0, 2]], panel=True)
    """

    def __init__(
        self,
        states: PyTree = None,
        times: PyTree = None,
        *,
        events: PyTree = None,
        draws: PyTree = None,
        ends: ArrayLike | None = None,
        panel: bool = False,
    ) -> None:
        if not isinstance(panel, bool | np.bool_):
            raise InputError("Observed: panel must be True or False. The times of the visits go in times.")
        if panel and any(x is not None for x in (events, draws, ends)):
            raise InputError(
                "Panel data have only states and times: no event or draw is seen between visits, "
                "and a path ends at its last visit. Leave out events, draws and ends."
            )
        given = {"states": states, "times": times, "events": events, "draws": draws}
        columns = {name: _per_path(name, x) for name, x in given.items() if x is not None}
        if states is None and draws is None:
            raise InputError("Observed needs states or draws.")
        if len({len(column) for column in columns.values()}) > 1:
            counts = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
            raise InputError(f"Observed needs one entry per path in each argument, but {counts}.")
        count = len(next(iter(columns.values())))
        paths = [
            _checked(index, ObservedPath(*(columns[name][index] if name in columns else None for name in given)))
            for index in range(count)
        ]
        if len({tuple(by_element((path.states, path.draws), 1)) for path in paths}) > 1:
            raise InputError("Every observed path must have the same variables.")
        self.panel, self.ends = bool(panel), None if ends is None else _checked_ends(ends, paths)
        self.paths: Sequence[ObservedPath | CensoredPath] = paths
        if self.ends is not None:
            self.paths = [CensoredPath(*path, end) for path, end in zip(paths, self.ends.tolist(), strict=True)]

    def __len__(self) -> int:
        return len(self.paths)


def by_element(tree: PyTree, leading: int = 0, root: str = "state") -> dict[str, PyTree]:
    """Flatten a pytree into its elements, by name. The first `leading` axes of each leaf are kept."""
    return {
        name: leaf[(slice(None),) * leading + index]
        for path, leaf in jax.tree.leaves_with_path(tree)
        for name, index in zip(
            element_names(leaf_name(path, root), leaf.shape[leading:]), np.ndindex(leaf.shape[leading:]), strict=True
        )
    }


def step_count(path: ObservedPath | CensoredPath) -> int:
    return len(jax.tree.leaves(path.draws)[0]) if path.states is None else len(jax.tree.leaves(path.states)[0]) - 1


def last_time(path: ObservedPath | CensoredPath) -> float:
    """The time, or else the step, of a path's last row."""
    return step_count(path) if path.times is None else float(path.times[-1])


def _checked_ends(given: ArrayLike, paths: list[ObservedPath]) -> np.ndarray:
    try:
        ends = np.array(given, float) if np.asarray(given).dtype.kind in "iufO" else None
    except (TypeError, ValueError):
        ends = None
    if ends is None or ends.shape != (len(paths),) or np.isnan(ends).any():
        raise InputError(f"Observed: ends must hold one number for each path, {len(paths)} in all, with none missing.")
    for index, (path, end) in enumerate(zip(paths, ends, strict=True)):
        # An end and a last row that were computed apart may differ by rounding.
        if end < last_time(path) * (1 - 1e-12):
            raise InputError(
                f"Observed path {index}: its end, {end:.12g}, comes before its last row, at {last_time(path):.12g}. "
                "Count ends from the path's start, in the unit of its times."
            )
    return ends


def _per_path(name: str, given: PyTree) -> list[PyTree]:
    """Convert one argument of `Observed` to a list with an entry for each path."""
    if isinstance(given, Mapping) and given:
        parts = {key: _per_path(name, part) for key, part in given.items()}
        if len({len(part) for part in parts.values()}) == 1:
            return [dict(zip(parts, row, strict=True)) for row in zip(*parts.values(), strict=True)]
    elif isinstance(given, Sequence) or getattr(given, "ndim", 0):
        paths = list(given if isinstance(given, Sequence) else np.asarray(given))
        if paths and all(hasattr(path, "__len__") and not isinstance(path, str) for path in paths):
            return paths
    raise InputError(f"Observed: {name} must have one sequence per path. For a single path, write [path].")


def _checked(index: int, path: ObservedPath) -> ObservedPath:
    def fail(cause: str) -> InputError:
        return InputError(f"Observed path {index}: {cause}.")

    def numbers(name: str, given: PyTree) -> PyTree:
        if given is None:
            return None
        if hasattr(given, "keys"):
            return {key: numbers(f"{name}[{key!r}]", given[key]) for key in given}
        try:
            array = np.asarray(given, float)
        except (TypeError, ValueError):
            raise fail(f"{name} must hold numbers") from None
        if not array.ndim or np.isnan(array).any():
            raise fail(f"{name} must be a sequence with no missing values")
        return array

    states, times, draws = (numbers(name, getattr(path, name)) for name in ("states", "times", "draws"))
    events = None if path.events is None else list(path.events)
    lengths = {len(x) - 1 for x in jax.tree.leaves((states, times))} | {len(x) for x in jax.tree.leaves(draws)}
    if len(lengths | (set() if events is None else {len(events)})) != 1 or -1 in lengths:
        raise fail("states and times must have one length, and events and draws one less")
    if times is not None and (times.ndim != 1 or times[0] != 0 or (np.diff(times) < 0).any()):
        raise fail("times must start at 0 and never decrease. Sort the rows, and subtract the first time")
    return ObservedPath(states, times, events, draws)
