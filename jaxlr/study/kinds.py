"""Build the model of each kind of study. Each gives the model, and the scopes of its state and its steps."""

import importlib.util
import sys
from pathlib import Path
from typing import Any, NamedTuple

from jaxlr.core.model import Model
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.models.events import Event, Events
from jaxlr.models.recursion import Recursion
from jaxlr.study.schema import EventsTable, EventTable, PythonTable, RecursionTable
from jaxlr.study.scope import Scope, labelled


class Built(NamedTuple):
    model: Model
    state_scope: Scope
    step_scope: Scope
    problem: Problem | None = None
    """What a Python file gave, if that was a whole problem."""


def recursion(table: RecursionTable, scope: Scope) -> Built:
    initial, scope = scope.initial("model.state", table.state), scope.plus("model.state", table.state)
    update, step_scope = scope.update("model", table.state, table.let, table.then)
    return Built(Recursion(initial, update), scope, step_scope)


def events(table: EventsTable, scope: Scope) -> Built:
    initial, scope = scope.initial("model.state", table.state), scope.plus("model.state", table.state)
    built = {name: _event(f"model.events.{name}", event, table, scope) for name, event in table.events.items()}
    return Built(Events(initial, built), scope, scope)


def _event(key: str, event: EventTable, table: EventsTable, scope: Scope) -> Event:
    update, _ = scope.update(key, table.state, event.let, event.then)
    return Event(
        rate=scope.reader(f"{key}.rate", event.rate, time=False),
        when=None if event.when is None else scope.reader(f"{key}.when", event.when, time=False),
        then=labelled(lambda theta, state, draw, t: update(theta, state, draw, t)[0], shorten(f"{key}.then")),
    )


def python(table: PythonTable, scope: Scope, folder: Path) -> Built:
    key = f'model.object = "{shorten(table.object)}"'
    file, _, name = table.object.rpartition(":")
    if not file.endswith(".py") or not (folder / file).is_file():
        cause = f"there is no file {folder / file}" if file.endswith(".py") else 'write it as "file.py:name"'
        raise InputError(f"{key}: {shorten(cause, 200)}.")
    found = _run_file(folder / file)
    if name not in found:
        usable = [name for name, x in found.items() if isinstance(x, Model | Problem)]
        raise InputError(f"{key}: {unknown('model or problem', name, usable)}")
    scope = Scope(scope.names, scope.mistakes, is_open=True)
    if isinstance(found[name], Problem):
        return Built(found[name].model, scope, scope, found[name])
    if isinstance(found[name], Model):
        return Built(found[name], scope, scope)
    raise InputError(f"{key}: it must name a jaxlr.Problem or a model, not a {type(found[name]).__name__}.")


def _run_file(path: Path) -> dict[str, Any]:
    """Run a file as a module that can import its neighbours."""
    spec = importlib.util.spec_from_file_location(f"jaxlr_study_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    finally:
        sys.path.remove(folder)
    return vars(module)
