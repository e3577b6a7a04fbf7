"""What `optimize` returns: as pytrees, a table or JSON."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxlr.core.parameters import Layout
from jaxlr.display import FORMAT, Shown, Table, finite_or_none
from jaxlr.errors import SimulationError
from jaxlr.optimization.feasible_set import FeasibleSet
from jaxlr.results.confidence import CONFIDENCE, NORMAL_QUANTILE
from jaxlr.results.estimates import Estimate, rounded
from jaxlr.results.input_error import InputUncertainty
from jaxlr.typing import PyTree, Theta

SIDES = {-1: "low", 0: None, 1: "high"}
_T = TypeVar("_T")


class Answer(NamedTuple):
    """The optimum and its errors, by run and entry."""

    x: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    side: np.ndarray
    """-1 where the lower bound is active, 1 where the upper one is, and else 0."""
    input_stderr: np.ndarray
    doubts: list[str]
    """By run: why it has not converged, or nothing."""

    @classmethod
    def unknown(cls, region: FeasibleSet, x: np.ndarray, doubt: str) -> "Answer":
        """An answer whose errors are NaN, and whose intervals are the bounds."""
        nan, (low, high) = np.full_like(x, np.nan), (np.tile(end, (len(x), 1)) for end in (region.low, region.high))
        return cls(x, nan, low, high, np.zeros(x.shape, int), nan.copy(), [doubt] * len(x))


class Conclusion(NamedTuple):
    """What a solver ends with: its answer, and there the measures and the objective's derivatives."""

    answer: Answer
    estimates: list[Estimate]
    warnings: list[str]


class Course(NamedTuple):
    """What a solver has done so far, whether or not it finishes."""

    history: np.ndarray
    """By run and iteration: x, then the objective that is minimized, then its gradient."""
    x: np.ndarray
    """By run, the best guess at the optimum."""
    stages: list[int]
    averaged_from: int
    paths: int
    events: int


class History(NamedTuple):
    """The iterations of an `Optimum`, with a first axis for `runs`. It is empty if loaded from a command's JSON."""

    theta: dict[str, np.ndarray]
    """The iterates, by the name of each entry that moves."""
    objective: np.ndarray
    """Each iteration's own noisy estimate."""
    gradient: dict[str, np.ndarray]
    stages: list[int]
    """The iterations before which a pilot tuned the run afresh."""
    averaged_from: int


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Optimum(Shown):
    """What `optimize` returns. It prints as a table.

    With `runs`, θ, its errors and its verdicts have a first axis for the runs, and `objective` is taken at their mean.
    """

    objective: Estimate | None
    """The objective at `theta`, from fresh paths or exact. None if the run was stopped."""
    measures: dict[str, Estimate]
    from_data: InputUncertainty | None
    """With inputs, the error that their data put on `objective`."""
    methods: dict[str, str]
    history: History
    stopped: str | None
    """Why the run ended early: "interrupted", or a fault."""
    runs: int | None
    iterations: int
    paths: int
    """The paths of one run's iterations, without the pilots. `events` counts the steps of all runs."""
    events: int
    seed: int
    seconds: dict[str, float]
    warnings: list[str]
    _answer: Answer
    _region: FeasibleSet
    _leaves: list[np.ndarray]
    _layout: Layout

    @property
    def theta(self) -> Theta:
        """All of θ, with the average of the last iterates in place."""
        return self._layout.join(self._placed(self._leaves, self._answer.x))

    @property
    def stderr(self) -> Theta:
        """Shaped like θ: 0 for what was held fixed, and NaN where it has not converged."""
        return self._errors(self._answer.stderr)

    @property
    def input_stderr(self) -> Theta:
        """The standard error that the inputs' data put on the optimum."""
        return self._errors(self._answer.input_stderr)

    @property
    def interval(self) -> PyTree:
        """95% intervals for the optimum, as (low, high) in place of each leaf. Without convergence, the bounds."""
        ends = (self._placed(self._leaves, end) for end in (self._answer.low, self._answer.high))
        return self._layout.join(list(zip(*ends, strict=True)), keep_others=False)

    @property
    def converged(self) -> bool | list[bool]:
        """Whether θ passed the test for a local optimum. If not, `warnings` says why."""
        return self._by_run(lambda run: not self._answer.doubts[run])

    @property
    def active(self) -> dict[str, str | None] | list[dict[str, str | None]]:
        """The bounds that hold the optimum back, as {"rate": "low"}."""
        names, sides = self._region.names, self._answer.side
        return self._by_run(lambda run: {name: SIDES[x] for name, x in zip(names, sides[run], strict=True) if x})

    def parameters(self, run: int = 0) -> list[Estimate]:
        """The estimates of the entries that move, in one run."""
        columns = zip(self._region.names, *(x[run].tolist() for x in self._answer[:4]), strict=True)
        return [Estimate(name, None, *numbers, method=self.methods.get(name)) for name, *numbers in columns]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr optimize --json` prints."""
        parameters = {}
        for i, name in enumerate(self._region.names):
            rows = [self._entry(run, i) for run in range(self.runs or 1)]
            parameters[name] = {key: [row[key] for row in rows] for key in rows[0]} if self.runs else rows[0]
        from_data = self.from_data.to_dict() if self.from_data else {}
        return {
            "format": FORMAT,
            **{name: getattr(self, name) for name in ("iterations", "paths", "events", "seed", "seconds")},
            "confidence": CONFIDENCE,
            "converged": self.converged,
            "stopped": self.stopped,
            "parameters": parameters,
            "objective": self.objective and _numbers(self.objective) | from_data,
            "measures": {name: _numbers(estimate) for name, estimate in self.measures.items()},
            "warnings": list(self.warnings),
        }

    def _records(self) -> list[dict[str, object]]:
        """A row for each run and entry that moves, and then the objective."""
        rows = [({"run": run} if self.runs else {}, e) for run in range(self.runs or 1) for e in self.parameters(run)]
        rows += [({}, self.objective)] if self.objective else []
        return [
            {**run, "name": e.measure, "value": e.value, "stderr": e.stderr, "low": e.low, "high": e.high}
            for run, e in rows
        ]

    def _blocks(self) -> list[Table | str]:
        is_exact = "exact" in self.methods.values()
        rows: list[tuple[str, ...]] = [("", "estimate", "std. error", f"{CONFIDENCE:.0%} interval", "")]
        for i, estimate in enumerate(self.parameters()):
            side, entry = SIDES[self._answer.side[0, i]], self._entry(0, i)
            rows.append(_row(estimate, f"at its {side}er bound".replace("higher", "upper") if side else ""))
            if entry.get("input_stderr"):
                rows.append(_data_row(estimate, entry["input_stderr"], entry["total_interval"]))
        if self.objective:
            rows.append(_row(self.objective, "" if is_exact else "on fresh paths"))
            if self.from_data and self.from_data.input_stderr and self.from_data.total_interval:
                rows.append(_data_row(self.objective, self.from_data.input_stderr, self.from_data.total_interval))
        rows += [_row(estimate._replace(measure=f"  {name}"), "") for name, estimate in self.measures.items()]
        work = "exact" if is_exact else f"{self.paths:,} paths, seed {self.seed}"
        return [Table(rows, "<>><<"), f"{verdict_of(self)}; {work}; {sum(self.seconds.values()):.1f} s"]

    def _entry(self, run: int, i: int) -> dict[str, Any]:
        estimate, of_data = self.parameters(run)[i], float(self._answer.input_stderr[run, i])
        entry = _numbers(estimate) | {"active": SIDES[self._answer.side[run, i]], "method": estimate.method}
        if self.from_data is None:
            return entry
        half = NORMAL_QUANTILE * math.hypot(of_data, estimate.stderr)
        both = np.clip(estimate.value + np.array([-half, half]), self._region.low[i], self._region.high[i])
        return entry | {
            "input_stderr": finite_or_none(of_data),
            "total_interval": list(map(finite_or_none, both.tolist())),
        }

    def _by_run(self, read: Callable[[int], _T]) -> _T | list[_T]:
        return [read(run) for run in range(self.runs)] if self.runs else read(0)

    def _placed(self, leaves: list[np.ndarray], by_run: np.ndarray) -> list[np.ndarray | float]:
        stacked = map(np.array, zip(*(self._region.placed(leaves, x) for x in by_run), strict=True))
        return [x if self.runs else x[0] if x.ndim > 1 else float(x[0]) for x in stacked]

    def _errors(self, by_run: np.ndarray) -> Theta:
        return self._layout.join(self._placed(list(map(np.zeros_like, self._leaves)), by_run), keep_others=False)


class StoppedError(SimulationError):
    """A fault ended an optimisation. `result` holds the last good θ, and the history."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def start_of(optimum: Optimum) -> Theta:
    """The numbers of the θ that the search was given."""
    return optimum._layout.join(optimum._leaves, keep_others=False)


def verdict_of(optimum: Optimum) -> str:
    verdict = "stopped" if optimum.stopped else "converged" if optimum.converged else "not converged"
    if optimum.runs and not optimum.stopped:
        verdict = f"the first of {optimum.runs:,} runs, of which {np.sum(optimum.converged):,} converged"
    return f"{verdict} after {optimum.iterations:,} iterations"


def _numbers(e: Estimate) -> dict[str, object]:
    return {
        "value": e.value,
        "stderr": finite_or_none(e.stderr),
        "interval": [finite_or_none(e.low), finite_or_none(e.high)],
    }


def _row(estimate: Estimate, note: str) -> tuple[str, ...]:
    if math.isnan(estimate.stderr):
        return estimate.measure, f"{estimate.value:.6g}", "", "none", note
    value, stderr, low, high = rounded(estimate)
    return estimate.measure, value, stderr, f"[{low}, {high}]", note


def _data_row(estimate: Estimate, of_data: float, interval: Sequence[float]) -> tuple[str, ...]:
    both = estimate._replace(stderr=math.hypot(of_data, estimate.stderr), low=interval[0], high=interval[1])
    return "  with the data's error", "", *_row(both, "")[2:]
