"""The likelihood of panel data: the states of a finite chain at visits (Kalbfleisch and Lawless 1985).

With P(t) the transition matrix over a time t, a path that is seen in x_k at t_k has the likelihood

    Π P(t_k - t_{k-1})[x_{k-1}, x_k]

Where a visit shows only part of the state, the forward algorithm sums over the rest. The chain must be Markov in its
whole state, and when a visit is made must not depend on what has happened since the last one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxlr.core.parameters import Entry, Layout, names_of
from jaxlr.core.paths import Observed, by_element, step_count
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, RefusedError, SimulationError, shorten, unknown
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Dual, constant, over, sums
from jaxlr.exact.enumeration import NOT_FINITE, Enumeration
from jaxlr.exact.gaps import TransitionMatrices
from jaxlr.exact.search import Chain
from jaxlr.transforms.observed import horizon_time
from jaxlr.typing import Leaves

_Found = TypeVar("_Found")
_LEAST_CHANCE = 1e-290


class _Visits(NamedTuple):
    """The visits of all paths, end to end."""

    path: np.ndarray
    time: np.ndarray
    seen: np.ndarray
    """An index into `rows`."""
    variables: list[str]
    rows: np.ndarray
    """The distinct rows of values that the variables were seen to have."""

    def fault(self, visit: int, cause: str) -> SimulationError:
        values = ", ".join(
            f"{name} = {x:g}" for name, x in zip(self.variables, self.rows[self.seen[visit]], strict=True)
        )
        where = f"Observed path {self.path[visit]}: the visit at t = {self.time[visit]:g} finds {shorten(values, 160)}"
        return SimulationError(f"{where}, {cause}")


class PanelLikelihood:
    """Of a problem with one measure, which is not used. 64-bit types must be on."""

    def __init__(
        self, problem: Problem, layout: Layout, leaves: Leaves, entries: Sequence[Entry], observed: Observed
    ) -> None:
        self._continuous, self._count, self._names = problem.model.continuous, len(observed), names_of(layout, entries)
        if self._continuous and problem.horizon.steps is not None:
            raise InputError("Visits do not show how many events have fired. Give the horizon a time, and no steps.")
        self._visits = _visits(observed, self._continuous, float(horizon_time(problem, layout.join(leaves))))
        self._enumeration = _explained(lambda: _enumeration(problem, layout, tuple(entries)))

    def __call__(self, leaves: Leaves) -> tuple[np.ndarray, np.ndarray]:
        """Each path's log-likelihood, and its score by path and entry of θ."""
        enumeration = self._enumeration.at(leaves)
        depth = self._visits.time.max() if enumeration.uses_time else np.inf
        _, values, scores, [refused] = _explained(
            lambda: enumeration.differentiate(self._on_chain, depth, enumeration.uses_time)
        )
        reasons = {j: NOT_FINITE for j, own in enumerate(scores.T) if not np.isfinite(own).all()}
        if reasons := reasons | refused:
            raise RefusedError("\n".join(reason.message(self._names[j]) for j, reason in reasons.items()))
        return values, scores

    def _on_chain(self, chain: Chain) -> Dual:
        visits, fits = self._visits, self._fits(chain)
        index, is_first = np.arange(len(visits.path)), np.diff(visits.path, prepend=-1) > 0
        gaps, gap_of = np.unique(np.where(is_first, 0, np.diff(visits.time, prepend=0)), return_inverse=True)
        matrices = TransitionMatrices(chain.arcs, self._continuous, gaps[-1])

        # The past is forgotten at a visit that fits only one state, so the gaps after all such visits are one batch.
        is_known = (fits.sum(axis=0) == 1)[visits.seen]
        batch_of = index - np.maximum.accumulate(np.where(is_first | np.roll(is_known, 1), index, 0))
        laws = np.concatenate([constant(fits, len(chain.start)), chain.start[..., None]], axis=-1)
        start = np.where(is_known & self._has_fixed_start(chain), visits.seen, len(visits.rows))
        column = np.where(is_first, start, np.roll(visits.seen, 1))

        chances = np.zeros((len(chain.start), len(index)))
        for batch in range(batch_of.max() + 1):
            at, sizes = np.flatnonzero(batch_of == batch), (laws.shape[-1], len(gaps), len(visits.rows))
            keys = np.ravel_multi_index((column[at - 1 if batch else at], gap_of[at], visits.seen[at]), sizes)
            distinct, column[at] = np.unique(keys, return_inverse=True)
            before, gap, seen = np.unravel_index(distinct, sizes)
            laws = matrices.after(laws, before, gaps[gap]) * fits[:, seen]
            chance = laws.sum(axis=1)
            laws, chances[:, at] = over(laws, chance[:, None]), chance[:, column[at]]

        for visit in np.flatnonzero(~(chances[0] > _LEAST_CHANCE))[:1]:
            if is_first[visit]:
                raise visits.fault(visit, "where the model does not start. Give the model a random start that can.")
            raise visits.fault(
                visit, "which at this θ cannot follow the visits before it, or is too unlikely to compute."
            )
        return sums(visits.path, np.vstack([np.log(chances[0]), chances[1:] / chances[0]]), self._count)

    def _has_fixed_start(self, chain: Chain) -> bool:
        """If so, the likelihood is conditional on the first visit, wherever that finds the chain."""
        is_random = np.count_nonzero(chain.start[0]) > 1 or self._enumeration.starts.marks.weight.moves
        return not (is_random or self._enumeration.uses_time)

    def _fits(self, chain: Chain) -> np.ndarray:
        """Whether each state of the chain has each row of values that was seen."""
        visits, own = self._visits, by_element(chain.visible(np.arange(chain.arcs.size)), 1)
        fits = np.ones((chain.arcs.size, len(visits.rows)), bool)
        for name, values in zip(visits.variables, visits.rows.T, strict=True):
            if name not in own:
                raise InputError(f"The observed states: {unknown('variable', name, own)}")
            fits &= np.isclose(own[name][:, None], values, rtol=1e-12, atol=1e-9)
        for visit in np.flatnonzero(fits.sum(axis=0)[visits.seen] == 0)[:1]:
            raise visits.fault(visit, "which the model never reaches from its start at this θ.")
        return fits


def _visits(observed: Observed, continuous: bool, horizon: float) -> _Visits:
    paths = observed.paths
    if continuous and paths[0].times is None:
        raise InputError("Panel data of a continuous-time model need the times of the visits.")
    times = [np.arange(step_count(path) + 1.0) if path.times is None else path.times for path in paths]
    path, time = np.repeat(np.arange(len(paths)), list(map(len, times))), np.concatenate(times)
    if not (np.isfinite(time) & (continuous | (time == np.floor(time)))).all():
        raise InputError("The times of visits must be finite, and in discrete time whole numbers of steps.")
    states = [by_element(path.states, 1) for path in paths]
    values = np.concatenate([np.column_stack(list(own.values())) for own in states])
    used = time <= horizon * (1 + 1e-10)
    rows, seen = np.unique(values[used], axis=0, return_inverse=True)
    return _Visits(path[used], time[used], seen, list(states[0]), rows)


@functools.lru_cache(maxsize=32)
def _enumeration(problem: Problem, layout: Layout, entries: tuple[Entry, ...]) -> Enumeration:
    return Enumeration(Program(problem, layout), list(map(np.zeros, layout.shapes)), entries, long_run=False)


def _explained(function: Callable[[], _Found]) -> _Found:
    """Call a part of the exact method. Its advice to simulate instead is of no use here."""
    try:
        return function()
    except RefusedError as error:
        cause = str(error).replace(SIMULATE, "").strip()
        raise RefusedError(f"Panel data need a finite Markov chain that the exact method can solve.\n{cause}") from None
