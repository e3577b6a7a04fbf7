"""Load a study: read the file, apply overrides, validate it, and build the problem, its θ and its options."""

import copy
import dataclasses
import math
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Final
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, positive_number, printable, shorten, unknown
from jaxlr.study import models, schema, tables
from jaxlr.study.files import is_sbml, read_toml
from jaxlr.study.sbml.model import check_used, merge_sbml
from jaxlr.study.scope import Scope, TooManyMistakesError
from jaxlr.study.validation import validate
from jaxlr.typing import PyTree

_MOST_MISTAKES = 20
_STEPS_OF_CYCLES_SHOWN = 1000


@dataclasses.dataclass(frozen=True)
class Study:
    """A loaded study file. Run it with `jaxlr.gradient(study.problem, study.theta, **study.options)`."""

    problem: Problem
    theta: dict[str, PyTree]
    options: dict[str, Any]
    optimize: dict[str, Any] | None = None
    """With an [optimize] table, the keywords for `jaxlr.optimize`."""


def load_study(
    path: str | os.PathLike[str],
    overrides: Mapping[str, object] | None = None,
    *,
    time: float | None = None,
    scale: float | None = None,
) -> Study:
    """Read a study file, or an SBML file, whose measures are then its final amounts.

    A study of kind "python" runs the file that it names.

    Args:
        path: the TOML or SBML file.
        overrides: new values of parameters or constants, as in {"rate": 2, "mu[0]": 1.5}.
        time: a new time for the horizon. An SBML file needs one.
        scale: for an SBML model, the number of molecules to one unit of amount.

    Returns:
        The problem, its θ and its options.

    Example:
        >>> study = jaxlr.load_study("lindley.toml", {"service": 0.6})  # Written by `jaxlr examples lindley`.
        >>> result = jaxlr.gradient(study.problem, study.theta, **study.options)
    """
    return read_study(Path(path), overrides or {}, measured=True, time=time, scale=scale)


def read_study(
    path: Path,
    overrides: Mapping[str, object],
    *,
    measured: bool,
    time: float | None = None,
    scale: float | None = None,
) -> Study:
    """Load a study. Unless it is `measured`, it is only for simulating paths, and needs no measures."""
    try:
        document = _document(path)
        time_only = time is not None and "horizon" not in document
        if time is not None:
            _override_time(document, time)
        if scale is not None:
            if not (isinstance(model := document.get("model"), dict) and model.get("kind") == "sbml"):
                raise InputError("only an SBML model has a scale. Leave it out.")
            model["scale"] = positive_number("scale", scale)
        sbml_overrides = {}
        for target, value in overrides.items():
            if not _override(document, target, value):
                sbml_overrides[target] = value
        file, mistakes, damaged = validate(document)
        # A study with mistakes runs no code.
        if file is not None and not (mistakes and isinstance(file.model, schema.PythonTable)):
            try:
                study = _build(file, path, measured, sbml_overrides, time_only, damaged)
                if not mistakes:
                    return study
            except (InputError, TooManyMistakesError) as error:
                mistakes += str(error).splitlines()
        raise InputError("\n".join(mistakes))
    except InputError as error:
        lines = str(error).splitlines()
        more = [f"and {len(lines) - _MOST_MISTAKES} more."] * (len(lines) > _MOST_MISTAKES)
        separator = "\n  " if len(lines) > 1 else " "
        raise InputError(separator.join([f"{printable(str(path))}:", *lines[:_MOST_MISTAKES], *more])) from None


def _document(path: Path) -> schema.Document:
    document: schema.Document = {"model": {"kind": "sbml", "file": path.name}} if is_sbml(path) else read_toml(path)
    for key in document.keys() & {"parameters", "constants"}:
        document[key] = schema.flatten_keys(document[key])
    return document


def _override_time(document: schema.Document, time: float) -> None:
    if isinstance(horizon := document.setdefault("horizon", {}), dict):
        if not 0 < time < math.inf:
            raise InputError(f"time must be a positive, finite number, not {time!r}.")
        if "regeneration" in horizon:
            raise InputError(
                "its horizon is the long run, by cycles, so it takes no time. For that, give it a finite one."
            )
        horizon["time"] = float(time)


def _override(document: schema.Document, target: str, value: PyTree) -> bool:
    """Replace a parameter, a constant or an entry of one. Return False if the name is left to an SBML file."""
    name = unicodedata.normalize("NFC", target.partition("[")[0].strip())
    values = [table for key in ("parameters", "constants") if isinstance(table := document.get(key), dict)]
    if isinstance(inputs := document.get("inputs"), dict) and name.rpartition(".")[0] in inputs:
        raise InputError(f"cannot set {shorten(target)}: it is fitted to data. To vary it, use [parameters].")
    holder: Any = next((table for table in values if name in table), None)
    if holder is None and isinstance(model := document.get("model"), dict) and model.get("kind") == "sbml":
        return False
    if holder is None or not re.fullmatch(r"[^\[]*(\[\d{1,9}\])*\s*", target):
        known = [name for table in values for name in table]
        raise InputError(f"cannot set it: {unknown('parameter or constant', target, known)}")
    at: Any = name
    for index in map(int, re.findall(r"\[(\d+)\]", target)):
        holder, at = holder[at], index
        if not isinstance(holder, list) or index >= len(holder):
            raise InputError(f"cannot set {shorten(target)}: {name} has no such entry. Entries count from 0.")
    holder[at] = value.tolist() if hasattr(value, "tolist") else copy.deepcopy(value)
    return True


def _build(
    file: schema.StudyFile, path: Path, measured: bool, overrides: schema.Document, time_only: bool, damaged: set[str]
) -> Study:
    """Build a validated study. `overrides` are for its SBML file, and `time_only` says that it had no [horizon]."""
    original, sbml = file, None
    if isinstance(file.model, schema.SbmlTable):
        file, sbml = merge_sbml(file, path, overrides)
    scope = Scope(file.constants, damaged)
    scope = scope.with_names("parameters", file.parameters).with_names("constants", file.constants)
    fits, scope = tables.fitted_inputs(file.inputs, path.parent, scope) if file.inputs else ({}, scope)
    theta = {name: jax.tree.map(float, value) for name, value in file.parameters.items()} | tables.fitted_theta(fits)
    constants = file.constants
    if isinstance(file.model, schema.PythonTable):
        built = models.python(file.model, scope, path.parent)
        theta, constants = _with_arrays(theta), _with_arrays(constants)
    elif isinstance(file.model, schema.SbmlTable):
        assert sbml is not None
        built = sbml.build(file.model, scope, theta)
    elif isinstance(file.model, schema.EventsTable):
        built = models.events(file.model, scope)
    elif isinstance(file.model, schema.NetworkTable):
        built = models.network(file.model, scope)
    elif isinstance(file.model, schema.ReliabilityTable):
        built = models.reliability(file.model, scope)
    else:
        built = models.recursion(file.model, scope)

    given = built.problem
    horizon = tables.horizon(file, built, scope) if file.horizon or given is None else given.horizon
    if time_only and given is not None and horizon is not None and given.horizon.regeneration is None:
        # A Python problem keeps the rest of its own horizon.
        time, horizon = horizon.time, copy.copy(given.horizon)
        horizon.time = time
    measures = {name: tables.measure(f"measures.{name}", table, built, scope) for name, table in file.measures.items()}
    if not measures and given is not None:
        measures = given.reported
    if not measures and measured:
        scope.add_mistake("measures", 'there is nothing to measure. Add, say, [measures] and x = { final = "x" }.')
    measures = measures | tables.derived(file.derived, list(measures), scope) if measured else {"": Final(0.0)}
    if not measured and horizon is not None and horizon.steady_state:
        # The long run has no end, so show a stretch of it.
        steps = _STEPS_OF_CYCLES_SHOWN if horizon.regeneration else horizon.steps
        horizon = Horizon(time=horizon.time, steps=steps, max_steps=horizon.max_steps)
    options = tables.run_options(file.run, built, scope) | ({"inputs": fits} if fits else {})
    optimize = None
    if file.optimize and measured:
        optimize = tables.optimize_options(file.optimize, list(measures), theta, options, scope)
    if fits and not isinstance(file.model, schema.PythonTable):
        for arguments in filter(None, (options, optimize)):
            arguments["inputs"] = tables.warned_if_unused(fits, scope)
    if sbml is not None and measured:
        check_used(original, sbml, scope)
    scope.raise_mistakes()
    assert horizon is not None
    inherited = {} if given is None else {k: x for k, x in given.constants.items() if k not in theta}
    problem = Problem(built.model, measures, horizon, constants=inherited | constants)
    return Study(problem, theta, options, optimize)


def _with_arrays(values: dict[str, PyTree]) -> dict[str, PyTree]:
    """Turn lists into arrays, as Python models do arithmetic on them."""
    try:
        return {name: np.array(x) if isinstance(x, list) else x for name, x in values.items()}
    except ValueError:
        raise InputError("the rows of a list of lists must have one length in a Python study.") from None
