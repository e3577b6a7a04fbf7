"""What a call asks for: its options, checked, and the quantities to estimate."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from jaxlr.core.parameters import Entry, Layout, split
from jaxlr.core.paths import Observed
from jaxlr.core.problem import Problem
from jaxlr.engine.measure_shapes import in_elements
from jaxlr.errors import InputError, RefusedError, positive_number, printable, unknown, whole_number
from jaxlr.estimators.auto import Auto
from jaxlr.estimators.base import Estimator, described, is_built_in
from jaxlr.estimators.exact import Exact
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.hybrid import Hybrid
from jaxlr.estimators.integrated_rate import IntegratedRate
from jaxlr.estimators.ipa import CTMCIPA, IPA
from jaxlr.estimators.kiefer_wolfowitz import KieferWolfowitz
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.lr2 import LR2
from jaxlr.estimators.nakayama_shahabuddin import NakayamaShahabuddin
from jaxlr.estimators.spsa import SPSA
from jaxlr.results.report import Key
from jaxlr.runner.workers import available_cores
from jaxlr.typing import Leaves, Theta

METHODS: dict[str, Callable[[], Estimator]] = {
    "auto": Auto,
    "lr": LikelihoodRatio,
    "ipa": IPA,
    "ctmc-ipa": CTMCIPA,
    "hybrid": Hybrid,
    "fd": FiniteDifferences,
    "exact": Exact,
    "integrated-rate": IntegratedRate,
    "lr2": LR2,
    "nakayama-shahabuddin": NakayamaShahabuddin,
    "kiefer-wolfowitz": KieferWolfowitz,
    "spsa": SPSA,
}
DEFAULT_PATHS, _DEFAULT_LONG_RUNS = 100_000, 1024
_MOST_SECOND_ORDER_ENTRIES = 100
_NOT_OFFERED = {
    ("observed paths", "steady_state"): "observed paths end at a horizon, and have no warm-up",
    ("observed paths", "importance"): "the data are a sample from the system itself, and not from a proposal",
    ("observed paths", "convert"): "an observed path is followed by its own times",
    ("observed paths", "method fd"): "a real system cannot be run again at another θ",
    ("observed paths", "method exact"): "the exact method uses no paths",
    ("order 2", "method fd"): "a second difference has a noise and a bias that no one step keeps small",
    ("order 2", "method exact"): "its solver gives first derivatives only",
    ("float32", "steady_state"): "the sums over a long run lose their digits",
    ("float32", "importance"): "the weights of rare events underflow",
    ("float32", "method fd"): "a difference loses half of the digits",
    ("float32", "method exact"): "its solutions are checked to 8 digits",
    ("float32", "observed paths"): "observed times and states are matched to 9 digits",
}


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a jaxlr.Problem(model, measure, horizon), not a {type(problem).__name__}.")


def check_finite_horizon(problem: Problem, function: str) -> None:
    check_problem(problem)
    if problem.horizon.steady_state:
        raise InputError(
            f"{function} needs a finite horizon. Give one with a time, steps or until, and no steady_state."
        )


def estimator_of(method: object, draws: Mapping[str, str] | None = None) -> Estimator:
    """The estimator that a name stands for, or the one that was given."""
    if isinstance(method, type) and issubclass(method, Estimator):
        raise InputError(f"method must be an estimator, and not its class. Write {method.__name__}().")
    if not isinstance(method, Estimator) and not (isinstance(method, str) and method in METHODS):
        hint = "" if isinstance(method, str) else " Or give a jaxlr.Estimator."
        raise InputError(unknown("method", method, METHODS) + hint)
    estimator = method if isinstance(method, Estimator) else METHODS[method]()
    Hybrid(draws=estimator.draws if draws is None else draws)  # It checks their form.
    if draws is not None and isinstance(estimator, Auto):
        raise InputError('draws is for method = "hybrid". Set that, or remove draws.')
    if draws is not None and isinstance(estimator, Hybrid):
        return dataclasses.replace(estimator, draws=draws)
    return estimator


def require_applicable(estimator: Estimator, problem: Problem) -> None:
    if reason := estimator.objection(problem):
        raise RefusedError(f"{type(estimator).__name__} does not apply: {printable(str(reason))}")


@dataclasses.dataclass(kw_only=True)
class Options:
    """The options of `jaxlr.gradient`. Once they are checked, `paths` is the most that will be run."""

    paths: Any = None
    precision: float | None = None
    max_paths: int = 10_000_000
    observed: Observed | None = None
    seed: int = 0
    method: str | Estimator = "auto"
    draws: Mapping[str, str] | None = None
    unchecked: bool = False
    plain: bool = False
    order: int = 1
    wrt: str | Iterable[str] | None = None
    convert: bool | float = False
    fd_step: float = FiniteDifferences.step
    importance: Any = None
    level: Callable[..., Any] | None = None
    window: int | None = None
    inputs: Mapping[str, Any] | None = None
    float32: bool = False
    workers: Any = None
    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: Callable[[int, int], None] | None = None

    @functools.cached_property
    def estimator(self) -> Estimator:
        """The method, with the options that belong to it."""
        estimator, changes = estimator_of(self.method, self.draws), {}
        if isinstance(estimator, LikelihoodRatio):
            changes = {"causal": False, "baseline": False} if self.plain else {}
            changes |= {} if self.window is None else {"window": self.window}
        elif isinstance(estimator, FiniteDifferences) and self.fd_step != Options.fd_step:
            changes = {"step": self.fd_step}
        return dataclasses.replace(estimator, **changes) if changes else estimator  # pyright: ignore

    @property
    def method_identity(self) -> tuple[object, ...]:
        """The method as a checkpoint knows it. Stored files hold its digest, so its form must not change."""
        draws = self.estimator.draws if isinstance(self.estimator, Hybrid) else None
        pathwise = None if draws is None else frozenset(name for name, way in draws.items() if way == "ipa")
        return described(self.method), pathwise, bool(self.unchecked)

    @property
    def given_window(self) -> int | None:
        window = self.estimator.window if isinstance(self.estimator, LikelihoodRatio) else self.window
        return None if window is None else whole_number("window", window, 1)

    @property
    def learns(self) -> bool:
        return isinstance(self.importance, str) and self.importance in ("auto", "derivative")

    def checked(self, problem: Problem) -> "Options":
        check_problem(problem)
        estimator, new = self.estimator, dataclasses.replace(self)
        if self.unchecked and isinstance(estimator, Auto | FiniteDifferences | Exact):
            raise InputError("unchecked forces a method. Name one: lr, ipa or hybrid.")
        new.seed = whole_number("seed", self.seed, 0, 2**64 - 1)
        new.fd_step = positive_number("fd_step", self.fd_step, 1)
        cores = max(available_cores(), jax.local_device_count())
        new.workers = whole_number("workers", cores if self.workers is None else self.workers, 1, 4096)
        new.wrt = self.wrt if isinstance(self.wrt, str | None) else list(self.wrt)
        if self.order not in (0, 1, 2):
            raise InputError(
                f"order must be 0, 1 or 2, not {self.order!r}. For higher derivatives use jaxlr.expectation."
            )
        if not isinstance(self.convert, bool):
            positive_number("The rate to convert at", self.convert)
        if self.given_window is not None and not problem.horizon.in_long_runs:
            raise InputError("window is for steady_state with a time or steps. Remove it.")
        new.window = self.window and self.given_window
        if isinstance(estimator, FiniteDifferences | Exact):
            # A study's [run] may hold these for another method, so they are no error.
            new.importance, new.convert = None, False
        new._check_pairs(problem)
        new.paths = new._most_paths(problem)
        if new.paths == 1 and not is_built_in(estimator):
            raise RefusedError(f"{estimator.name} takes each whole run for a path. Give paths of 2 or more.")
        new.precision = self.precision and float(self.precision)
        require_applicable(estimator, problem)
        return new

    def _most_paths(self, problem: Problem) -> int:
        if self.observed is not None:
            if not isinstance(self.observed, Observed):
                raise InputError("Observed paths must be given as jaxlr.Observed(states, times).")
            if self.paths is not None or self.precision is not None or len(self.observed) < 2:
                raise InputError("With observed, give two or more paths, and neither paths nor precision.")
            return len(self.observed)
        if self.precision is None:
            default, least = (_DEFAULT_LONG_RUNS, 1) if problem.horizon.in_long_runs else (DEFAULT_PATHS, 2)
            return whole_number("paths", default if self.paths is None else self.paths, least)
        if self.paths is not None:
            raise InputError("Give paths or precision, not both. max_paths limits a run to a precision.")
        positive_number("precision", self.precision, 1)
        return whole_number("max_paths", self.max_paths, 2)

    def _check_pairs(self, problem: Problem) -> None:
        asked = {
            "observed paths": self.observed is not None,
            "convert": bool(self.convert),
            "importance": self.importance is not None,
            "steady_state": problem.horizon.steady_state,
            "float32": self.float32,
            "order 2": self.order == 2,
            "method fd": isinstance(self.estimator, FiniteDifferences),
            "method exact": isinstance(self.estimator, Exact),
        }
        for (one, other), reason in _NOT_OFFERED.items():
            if asked[one] and asked[other]:
                raise InputError(f"{one} and {other} are not offered together: {reason}. Leave one of them out.")

    def left_out(self, function: str) -> list[str]:
        """The warning of a function that does not report the error of the data."""
        return [f"The intervals of {function} leave out the error of the data in inputs."] * bool(self.inputs)

    def unused(self) -> list[str]:
        """A warning for each option that has no effect. Ask before `checked`, which drops some."""
        estimator, by_differences = self.estimator, isinstance(self.estimator, FiniteDifferences)
        if isinstance(estimator, Exact):
            # How paths would be sampled says nothing about an exact answer, but a user waits on these two.
            idle = {"checkpoint": self.checkpoint is not None, "the scheduler or executor": self.executor is not None}
            return [f"{name} is not used: method exact runs no paths." for name, is_given in idle.items() if is_given]
        has_options = isinstance(estimator, LikelihoodRatio)
        lacks = {
            ("importance", "method auto, lr, ipa or hybrid"): self.importance is not None and by_differences,
            ("convert", "method auto, lr, ipa or hybrid"): self.convert and by_differences,
            ("window", "method auto, lr or hybrid"): self.window is not None and not has_options,
            ("plain", "method auto, lr or hybrid"): self.plain and not (has_options or by_differences),
            ("level", 'importance = "auto"'): self.level is not None and not self.learns,
            ("draws", "method hybrid"): self.draws is not None and not isinstance(estimator, Hybrid),
            ("fd_step", "method fd"): self.fd_step != Options.fd_step and not by_differences,
            ("max_paths", "a precision"): self.max_paths != Options.max_paths and self.precision is None,
        }
        return [f"{name} is not used: it needs {need}." for (name, need), is_idle in lacks.items() if is_idle]


class Estimand(NamedTuple):
    """What is to be estimated: a problem's measures at θ, and the derivatives in `keys`."""

    problem: Problem
    leaves: Leaves
    layout: Layout
    keys: list[Key]
    times: np.ndarray | None = None
    """For curves, the times to estimate at."""

    @classmethod
    def of(cls, problem: Problem, theta: Theta, options: Options, times: np.ndarray | None = None) -> "Estimand":
        with jax.enable_x64(not options.float32):
            leaves, layout = checked_theta(theta)
            problem = in_elements(problem, layout)
        entries = _in_users_order(layout.select(options.wrt), theta, layout) if options.order else []
        if options.order == 2 and len(entries) > _MOST_SECOND_ORDER_ENTRIES:
            raise InputError(f"Order 2 takes up to {_MOST_SECOND_ORDER_ENTRIES} parameters. Choose some with wrt.")
        terms = [x for n in range(options.order) for x in itertools.combinations_with_replacement(entries, n + 1)]
        return cls(problem, leaves, layout, [(measure, term) for measure in problem.reported for term in terms], times)

    @property
    def wanted_leaves(self) -> set[int]:
        return {leaf for _, term in self.keys for leaf, _ in term}


def checked_theta(theta: Theta) -> tuple[list[np.ndarray], Layout]:
    leaves, layout = split(theta)
    for name, leaf in zip(layout.names, leaves, strict=True):
        if isinstance(leaf, Tracer):
            raise InputError("jaxlr.gradient cannot run under jit, grad or vmap. Use jaxlr.expectation there.")
        if not np.isfinite(leaf).all():
            raise InputError(f"The parameter {name!r} is not finite. Give it a finite value.")
    return [np.array(leaf) for leaf in leaves], layout


def _in_users_order(entries: list[Entry], theta: Theta, layout: Layout) -> list[Entry]:
    """JAX sorts a dict's keys; a table should not."""
    if not isinstance(theta, dict):
        return entries
    owners = [path[0].key for path, _ in jax.tree.leaves_with_path(layout.join(layout.names, keep_others=False))]
    rank = {key: position for position, key in enumerate(theta)}
    return sorted(entries, key=lambda entry: rank[owners[entry[0]]])
