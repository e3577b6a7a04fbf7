"""What a checkpoint must share with an optimisation."""

import jax
import numpy as np

from jaxlr.checkpoints.files import Identity
from jaxlr.checkpoints.fingerprints import fingerprint, problem_fingerprint
from jaxlr.checkpoints.user_input import written, written_problem
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.optimization.descent import Schedule
from jaxlr.optimization.search import Search


def identity(search: Search, schedule: Schedule, start: np.ndarray, is_fitted: bool) -> Identity:
    problem, options, optimizer = search.problem, search.options, schedule.optimizer
    program = Task(problem, search.layout, 16 if problem.needs_paths else None).program(Plan())
    update = optimizer and jax.make_jaxpr(lambda x: optimizer.update(x, optimizer.init(x), x))(start)
    how, level = (options.method, options.plain, options.convert), getattr(options.level, "label", None)
    common = {
        "bounds": fingerprint(search.region),
        "seed": fingerprint(options.seed),
        "iterations, paths or runs": fingerprint(schedule[:3]),
    }
    lasting = {
        "model or objective": fingerprint(search.layout.names, problem.horizon.warmup, search.sign),
        "parameters": written(search.leaves).text,
        "optimizer": fingerprint(optimizer is None),
        "method": fingerprint(how, written(options.importance).text, options.window, level),
    }
    in_format_1 = {"method": fingerprint((*how, jax.tree.flatten(options.importance), options.window), level)}
    traced = {
        "model or objective": problem_fingerprint(program),
        "parameters": fingerprint(search.leaves),
        "optimizer": fingerprint(update),
    }
    # The replay checks the rest: an optimizer's jaxpr and the last bits of a fit may be others now.
    for name, is_same in (("parameters", not is_fitted), ("optimizer", optimizer is None)):
        in_format_1 |= {name: traced[name]} if is_same else {}
    return Identity(common | lasting, traced, {"model or objective": written_problem(problem)}, common | in_format_1)
