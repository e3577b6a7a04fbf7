"""From a study file to a problem, its θ and its options."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Final
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, printable
from jaxlr.study import kinds, schema
from jaxlr.study.files import read_toml
from jaxlr.study.inputs import fitted_inputs, fitted_theta, warned_if_unused
from jaxlr.study.kinds import Built
from jaxlr.study.measures import derived, measure
from jaxlr.study.optimize import optimization
from jaxlr.study.overrides import override, set_time
from jaxlr.study.repair import validated
from jaxlr.study.sbml.study import check_used, is_sbml, joined
from jaxlr.study.scope import Scope, TooManyMistakesError

_MOST_MISTAKES = 20
_STEPS_OF_CYCLES_SHOWN = 1000


@dataclasses.dataclass(frozen=True)
class Study:
    """Run it with `jaxlr.gradient(study.problem, study.theta, **study.options)`."""

    problem: Problem
    theta: dict[str, Any]
    options: dict[str, Any]
    optimize: dict[str, Any] | None = None
    """With an [optimize] table, the keywords for `jaxlr.optimize`."""


def load_study(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None, *, time: float | None = None
) -> Study:
    """Read a study file, or an SBML file, whose measures are then its final amounts.

    `overrides` replaces parameters or constants, as in {"rate": 2, "mu[0]": 1.5}, and `time` the horizon's.
    A study of kind "python" runs the file that it names.
    """
    return read_study(Path(path), overrides or {}, measured=True, time=time)


def read_study(path: Path, overrides: Mapping[str, Any], *, measured: bool, time: float | None = None) -> Study:
    """A study that is not `measured` is only good for its paths, and needs no measures."""
    try:
        document = _document(path)
        only_time = set_time(document, time)
        of_sbml = {}
        for target, value in overrides.items():
            if not override(document, target, value):
                of_sbml[target] = value
        file, mistakes, damaged = validated(document)
        # A study with mistakes runs no code.
        if file is not None and not (mistakes and isinstance(file.model, schema.PythonTable)):
            try:
                study = _build(file, path, measured, of_sbml, only_time)
                if not mistakes:
                    return study
            except (InputError, TooManyMistakesError) as error:
                mistakes += [line for line in str(error).splitlines() if not line.startswith(tuple(damaged))]
        raise InputError("\n".join(mistakes))
    except InputError as error:
        lines = str(error).splitlines()
        more = [f"and {len(lines) - _MOST_MISTAKES} more."] * (len(lines) > _MOST_MISTAKES)
        separator = "\n  " if len(lines) > 1 else " "
        raise InputError(separator.join([f"{printable(str(path))}:", *lines[:_MOST_MISTAKES], *more])) from None


def _document(path: Path) -> dict[str, Any]:
    document: dict[str, Any] = {"model": {"kind": "sbml", "file": path.name}} if is_sbml(path) else read_toml(path)
    for key in document.keys() & {"parameters", "constants"}:
        document[key] = schema.dotted(document[key])
    return document


def _build(file: schema.StudyFile, path: Path, measured: bool, of_sbml: Mapping[str, Any], only_time: bool) -> Study:
    folder, sbml, own = path.parent, None, {"parameters": file.parameters, "constants": file.constants}
    if isinstance(file.model, schema.SbmlTable):
        file, sbml = joined(file, path, of_sbml)
    scope = Scope(file.constants).plus("parameters", file.parameters).plus("constants", file.constants)
    theta, constants = jax.tree.map(float, file.parameters), file.constants
    fits, scope = fitted_inputs(file.inputs, folder, scope) if file.inputs else ({}, scope)
    theta = {name: theta[name] for name in file.parameters} | fitted_theta(fits)
    if isinstance(file.model, schema.PythonTable):
        built = kinds.python(file.model, scope, folder)
        theta, constants = _with_arrays(theta), _with_arrays(constants)
    elif isinstance(file.model, schema.SbmlTable):
        assert sbml is not None
        built = sbml.build(file.model, scope, theta)
    elif isinstance(file.model, schema.EventsTable):
        built = kinds.events(file.model, scope)
    elif isinstance(file.model, schema.NetworkTable):
        built = kinds.network(file.model, scope)
    elif isinstance(file.model, schema.ReliabilityTable):
        built = kinds.reliability(file.model, scope)
    else:
        built = kinds.recursion(file.model, scope)

    given = built.problem
    horizon = _horizon(file, built, scope) if file.horizon or given is None else given.horizon
    if only_time and given is not None and horizon is not None and given.horizon.regeneration is None:
        # A Python problem keeps the rest of its own horizon.
        time, horizon = horizon.time, copy.copy(given.horizon)
        horizon.time = time
    measures = {name: measure(f"measures.{name}", table, built, scope) for name, table in file.measures.items()}
    if not measures and given is not None:
        measures = given.reported
    if not measures and measured:
        scope.mistakes.append('measures: there is nothing to measure. Add, say, [measures] and x = { final = "x" }.')
    measures = measures | derived(file.derived, list(measures), scope) if measured else {"": Final(0.0)}
    if not measured and horizon is not None and horizon.steady_state:
        horizon = _one_run(horizon)
    if file.run.paths and file.run.precision:
        scope.mistakes.append("run: give paths or precision, not both. max_paths limits a run to a precision.")
    options = _options(file.run, built, scope) | ({"inputs": fits} if fits else {})
    goal = optimization(file.optimize, list(measures), theta, options, scope) if file.optimize and measured else None
    if fits and not isinstance(file.model, schema.PythonTable):
        for arguments in filter(None, (options, goal)):
            arguments["inputs"] = warned_if_unused(fits, scope)
    if sbml is not None and measured:
        check_used(own, sbml, scope)
    scope.raise_mistakes()
    assert horizon is not None
    inherited = {} if given is None else {k: x for k, x in given.constants.items() if k not in theta}
    problem = Problem(built.model, measures, horizon, constants=inherited | constants)
    return Study(problem, theta, options, goal)


def _options(run: schema.RunTable, built: Built, scope: Scope) -> dict[str, Any]:
    options = run.model_dump(exclude_none=True)
    if run.draws is not None:
        options.setdefault("method", "hybrid")
    if "convert_rate" in options:
        options["convert"] = options.pop("convert_rate")
    if run.level is not None:
        options["level"] = built.state_scope.reader("run.level", run.level, time=False)
    if isinstance(run.importance, dict):
        options["importance"] = {name: scope.fixed(f"run.importance.{name}", x) for name, x in run.importance.items()}
    return options


def _one_run(horizon: Horizon) -> Horizon:
    """A stretch of the long run, to look at."""
    steps = _STEPS_OF_CYCLES_SHOWN if horizon.regeneration else horizon.steps
    return Horizon(time=horizon.time, steps=steps, max_steps=horizon.max_steps)


def _with_arrays(values: dict[str, Any]) -> dict[str, Any]:
    """Python models do arithmetic on their lists."""
    try:
        return {name: np.array(x) if isinstance(x, list) else x for name, x in values.items()}
    except ValueError:
        raise InputError("the rows of a list of lists must have one length in a Python study.") from None


def _horizon(file: schema.StudyFile, built: Built, scope: Scope) -> Horizon | None:
    table = file.horizon or schema.HorizonTable()

    time, steps = scope.of_theta("horizon.time", table.time), scope.of_theta("horizon.steps", table.steps)
    until = built.state_scope.reader("horizon.until", table.until, time=not built.model.continuous)
    regeneration = built.state_scope.reader("horizon.regeneration", table.regeneration, time=False)
    fixed = {key: scope.constant(f"horizon.{key}", getattr(table, key)) for key in ("max_steps", "warmup")}
    with scope.noting("horizon"):
        if file.horizon is None and isinstance(file.model, schema.SbmlTable):
            raise InputError("an SBML model does not say how long to run. Give a time, as in --time 50.")
        return Horizon(
            time=time, steps=steps, until=until, steady_state=table.steady_state, regeneration=regeneration, **fixed
        )
    return None
