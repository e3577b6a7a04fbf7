"""What all the runs of one call share: the workers, the checkpoint, and the clock."""

import contextlib
import time
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax

from jaxlr.checkpoints.files import Checkpoint, Identity, locked
from jaxlr.checkpoints.fingerprints import fingerprint, problem_fingerprint
from jaxlr.checkpoints.runs import RunStore
from jaxlr.checkpoints.user_input import written, written_problem
from jaxlr.estimators.base import Estimator, described, is_built_in
from jaxlr.estimators.exact import Exact
from jaxlr.runner.experiment import Experiment
from jaxlr.runner.options import Estimand, Options
from jaxlr.runner.workers import Workers, workers_for
from jaxlr.schemes.simulation import Simulation


class Stopwatch:
    """Splits the time since it was made into compiling and running."""

    def __init__(self) -> None:
        self._started, self._compiling = time.perf_counter(), 0.0

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        before, started = self._compiling, time.perf_counter()
        try:
            yield
        finally:
            self._compiling = before + time.perf_counter() - started

    @property
    def seconds(self) -> dict[str, float]:
        return {"compile": self._compiling, "run": time.perf_counter() - self._started - self._compiling}


class Resources(NamedTuple):
    workers: Workers
    store: RunStore | None
    experiments: dict[Hashable, Experiment]
    """Those of a user's estimator. It may change between calls, so they are kept for one call only."""

    def section(self, name: str) -> "Resources":
        """For one of several estimates that share a checkpoint."""
        return self._replace(store=self.store and self.store.section(name))


@contextlib.contextmanager
def resources_for(estimand: Estimand, options: Options, call: object = None) -> Iterator[Resources]:
    """`call` is whatever else tells this call from another that must not share its checkpoint."""
    with workers_for(options.executor, options.workers) as workers, locked(options.checkpoint):
        store = None
        if options.checkpoint is not None and (call or not isinstance(options.estimator, Exact)):
            with jax.enable_x64(not options.float32):
                store = RunStore.open(Checkpoint(options.checkpoint, _identity(estimand, options, call)))
        try:
            yield Resources(workers, store, {})
        finally:
            if store:
                store.save()


def _identity(estimand: Estimand, options: Options, call: object) -> Identity:
    """What a checkpoint must share with a call. Stored files hold these digests, so their form must not change."""
    (problem, leaves, layout, keys, times), estimator = estimand, options.estimator
    names = "paths", "precision", "max_paths", "seed", "plain", "order", "convert", "fd_step", "window", "float32"
    given = {name: getattr(options, name) for name in names} | {"method": options.method_identity}
    more = [] if call is None and times is None else [times, jax.tree.map(described, call)]
    users = [x for x in jax.tree.leaves([estimator, call]) if isinstance(x, Estimator) and not is_built_in(x)]
    code = written([options.level, users] if users else options.level)
    lasting = {
        "study": fingerprint(layout.names, problem.horizon.warmup, options.observed and options.observed.paths),
        "parameters": written(leaves).text,
        "options": fingerprint(given, keys, written(options.importance).text, *more),
    }
    program = Simulation(problem, layout, length=problem.usual_length if problem.needs_paths else None).analysis.program
    traced = {"study": problem_fingerprint(program), "parameters": fingerprint(leaves), "options": fingerprint(code)}
    # Format 1 hashed the last bits of what was fitted, learnt or chosen by a pilot, which cannot be found again.
    in_format_1 = {} if options.inputs else {"parameters": traced["parameters"]}
    if options.importance is None and not problem.horizon.in_long_runs:
        in_format_1["options"] = fingerprint(given, keys, {}, *more)
    return Identity(lasting, traced, {"study": written_problem(problem), "options": code}, in_format_1)
