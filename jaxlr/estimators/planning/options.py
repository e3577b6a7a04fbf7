"""The options of a run, checked."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax

from jaxlr.core.paths import Observed
from jaxlr.core.problem import Problem
from jaxlr.engine.kernel import available_cores
from jaxlr.errors import InputError, unknown, whole_number
from jaxlr.estimators.planning.planner import Method

METHODS = ("auto", "lr", "ipa", "hybrid", "fd", "exact")
DEFAULT_PATHS = 100_000
DEFAULT_LONG_RUNS = 1024


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a jaxlr.Problem(model, measure, horizon), not a {type(problem).__name__}.")


def check_finite_horizon(problem: Problem, function: str) -> None:
    if problem.horizon.steady_state:
        raise InputError(
            f"{function} needs a finite horizon. Give one with a time, steps or until, and no steady_state."
        )


def method_of(name: Any, draws: Any = None, unchecked: bool = False) -> Method:
    if name not in METHODS:
        raise InputError(unknown("method", name, METHODS))
    if draws is not None:
        if not isinstance(draws, Mapping) or not all(way in ("ipa", "lr") for way in draws.values()):
            raise InputError('draws must give "ipa" or "lr" by name, as in { work = "ipa" }.')
        if name == "auto":
            raise InputError('draws is for method = "hybrid". Set that, or remove draws.')
    if unchecked and name not in ("lr", "ipa", "hybrid"):
        raise InputError("unchecked forces a method. Name one: lr, ipa or hybrid.")
    named = None if draws is None or name != "hybrid" else frozenset(x for x, way in draws.items() if way == "ipa")
    return Method(name, named, bool(unchecked))


def left_out(options: Mapping[str, Any], function: str) -> list[str]:
    """A warning for each option that serves one call of `gradient`, and so not a function that makes many."""
    losses = {
        "inputs": f"The intervals of {function} leave out the error of the data in inputs.",
        "checkpoint": f"checkpoint is not used: {function} keeps none.",
    }
    return [warning for name, warning in losses.items() if options.get(name)]


def positive_number(name: str, value: Any, below: float = math.inf) -> float:
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < below):
        limits = "be a positive number" if below == math.inf else f"lie between 0 and {below:g}, such as 0.01 for 1%"
        raise InputError(f"{name} must {limits}, not {value!r}.")
    return float(value)


@dataclasses.dataclass(kw_only=True)
class Options:
    """As `jaxlr.gradient` describes them. Once checked, `paths` is the most that will be run."""

    paths: Any = None
    precision: float | None = None
    max_paths: int = 10_000_000
    observed: Observed | None = None
    seed: int = 0
    method: Method = Method()  # noqa: RUF009
    plain: bool = False
    order: int = 1
    convert: bool | float = False
    fd_step: float = 0.02
    importance: Any = None
    level: Any = None
    window: int | None = None
    inputs: Any = None
    float32: bool = False
    workers: Any = None
    executor: Any = None
    checkpoint: Any = None

    @property
    def learns(self) -> bool:
        return isinstance(self.importance, str) and self.importance == "auto"

    def check(self, problem: Problem) -> "Options":
        self.seed = whole_number("seed", self.seed, 0, 2**64 - 1)
        self.workers = (
            max(available_cores(), jax.local_device_count())
            if self.workers is None
            else whole_number("workers", self.workers, 1, 4096)
        )
        self.fd_step = positive_number("fd_step", self.fd_step, 1)
        if self.order not in (0, 1, 2):
            raise InputError(
                f"order must be 0, 1 or 2, not {self.order!r}. For higher derivatives use jaxlr.expectation."
            )
        if not isinstance(self.convert, bool):
            positive_number("The rate to convert at", self.convert)
        long_runs = problem.horizon.in_long_runs
        if self.window is not None:
            self.window = whole_number("window", self.window, 1)
            if not long_runs:
                raise InputError("window is for steady_state with a time or steps. Remove it.")
        self._check_pairs(problem)
        if self.observed is not None:
            if not isinstance(self.observed, Observed):
                raise InputError("Observed paths must be given as jaxlr.Observed(states, times).")
            if self.paths is not None or self.precision is not None or len(self.observed) < 2:
                raise InputError("With observed, give two or more paths, and neither paths nor precision.")
            self.paths = len(self.observed)
        elif self.precision is None:
            default = DEFAULT_LONG_RUNS if long_runs else DEFAULT_PATHS
            self.paths = whole_number("paths", default if self.paths is None else self.paths, 2)
        elif self.paths is not None:
            raise InputError("Give paths or precision, not both. max_paths limits a run to a precision.")
        else:
            self.precision = positive_number("precision", self.precision, 1)
            self.paths = whole_number("max_paths", self.max_paths, 2)
        return self

    def unused(self, draws: Any = None) -> list[str]:
        """A warning for each option that would have no effect. Ask before `check`, which drops some."""
        method = self.method.name
        if method == "exact":
            # How paths would be sampled says nothing about an exact answer, but a user waits on these two.
            idle = {"checkpoint": self.checkpoint is not None, "the scheduler or executor": self.executor is not None}
            return [f"{name} is not used: method exact runs no paths." for name, is_given in idle.items() if is_given]
        lacks = {
            ("importance", "method auto, lr, ipa or hybrid"): self.importance is not None and method == "fd",
            ("convert", "method auto, lr, ipa or hybrid"): self.convert and method == "fd",
            ("window", "method auto, lr or hybrid"): self.window is not None and method == "fd",
            ("level", 'importance = "auto"'): self.level is not None and not self.learns,
            ("draws", "method hybrid"): draws is not None and method != "hybrid",
            ("fd_step", "method fd"): self.fd_step != Options.fd_step and method != "fd",
            ("max_paths", "a precision"): self.max_paths != Options.max_paths and self.precision is None,
        }
        return [f"{name} is not used: it needs {need}." for (name, need), is_idle in lacks.items() if is_idle]

    def _check_pairs(self, problem: Problem) -> None:
        if self.method.name in ("exact", "fd"):
            # A study's [run] may hold these for another method, so they are no error.
            self.importance, self.convert = None, False
        asked = {
            "observed paths": self.observed is not None,
            "convert": bool(self.convert),
            "importance": self.importance is not None,
            "steady_state": problem.horizon.steady_state,
            "float32": self.float32,
            "order 2": self.order == 2,
            f"method {self.method.name}": self.method.name in ("exact", "fd"),
        }
        allowed = [
            {"order 2", "observed paths"},
            {"order 2", "convert"},
            {"steady_state", f"method {self.method.name}"},
        ]
        together = [name for name, is_asked in asked.items() if is_asked]
        if len(together) > 1 and set(together) not in allowed:
            raise InputError(f"{' and '.join(together)} are not offered together. Leave one of them out.")
