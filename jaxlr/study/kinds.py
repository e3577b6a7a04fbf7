"""Build the model of each kind of study. Each gives the model, and the scopes of its state and its steps."""

import importlib.util
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from jaxlr.core.model import Model
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.models.events import Event, Events
from jaxlr.models.queueing.network import Network
from jaxlr.models.queueing.stations import CustomerClass, Station
from jaxlr.models.recursion import Recursion
from jaxlr.models.reliability import Component, Crew, Reliability
from jaxlr.study.schema import (
    ClassTable,
    ComponentTable,
    CrewTable,
    EventsTable,
    EventTable,
    NetworkTable,
    PythonTable,
    RecursionTable,
    ReliabilityTable,
    StationTable,
)
from jaxlr.study.scope import Scope, labelled


class Built(NamedTuple):
    model: Model
    state_scope: Scope
    step_scope: Scope
    event_scopes: Mapping[str, Scope] = MappingProxyType({})
    """For the events that carry values."""
    problem: Problem | None = None
    """What a Python file gave, if that was a whole problem."""


class Unbuilt(Model):
    """Stands in for a model with mistakes, so that the rest of the study can be checked. Its events may be unknown."""

    continuous = True

    def __init__(self, events: Iterable[str]) -> None:
        self.event_names = tuple(events)

    def step(self, theta: Any, state: Any, t: Any, remaining: Any, draw: Any) -> Any:
        raise NotImplementedError


def model_of(scope: Scope, make: Callable[[], Model], events: Iterable[str] = ()) -> Model:
    if not scope.mistakes:
        with scope.noting():
            return make()
    return Unbuilt(events)


def recursion(table: RecursionTable, scope: Scope) -> Built:
    initial, scope = scope.initial("model.state", table.state), scope.plus("model.state", table.state)
    update, step_scope = scope.update("model", table.state, table.let, table.then)
    return Built(Recursion(initial, update), scope, step_scope)


def events(table: EventsTable, fixed: Scope) -> Built:
    initial, scope = fixed.initial("model.state", table.state), fixed.plus("model.state", table.state)
    built, scopes = {}, {}
    for name, event in table.events.items():
        built[name], scopes[name] = _event(f"model.events.{name}", event, table, scope)
    rule = None if table.common_successor is None else _common_successor(table, fixed)
    model = model_of(scope, lambda: Events(initial, built, likelihood=table.likelihood, common_successor=rule), built)
    return Built(model, scope, scope, scopes)


def _common_successor(table: EventsTable, fixed: Scope) -> Any:
    """Its expressions call the three states' variables x.name, y.name and z.name."""
    key, given = "model.common_successor", table.common_successor or {}
    scope = fixed.plus(key, [f"{side}.{name}" for side in "xyz" for name in table.state])
    readers = {name: scope.reader(f"{key}.{name}", source, time=False) for name, source in given.items()}
    if given.keys() != table.state.keys():
        scope.mistakes.append(f"{key}: give an expression for each state variable: {shorten(', '.join(table.state))}.")

    def rule(theta: Any, x: Any, y: Any, z: Any) -> dict[str, Any]:
        known = {
            f"{side}.{name}": value
            for side, state in zip("xyz", (x, y, z), strict=True)
            for name, value in state.items()
        }
        return {name: reader(theta, known) for name, reader in readers.items()}

    return labelled(rule, key)


def _event(key: str, event: EventTable, table: EventsTable, scope: Scope) -> tuple[Event, Scope]:
    update, with_lets = scope.update(key, table.state, event.let, event.then)
    with scope.noting(key):
        if (event.rate is None) == (event.clock is None):
            raise InputError("give exactly one of rate and clock.")
    return Event(
        rate=scope.reader(f"{key}.rate", event.rate),
        clock=scope.law(f"{key}.clock", event.clock),
        then=labelled(update, shorten(f"{key}.then")),
        when=scope.reader(f"{key}.when", event.when, time=False),
        speed=scope.reader(f"{key}.speed", event.speed, time=False),
        max_rate=scope.reader(f"{key}.max_rate", event.max_rate, time=False),
    ), with_lets


def network(table: NetworkTable, fixed: Scope) -> Built:
    variables = [*table.stations, *(f"{name}.{kind}" for name in table.stations for kind in table.classes)]
    scope = fixed.plus("model.stations", variables)

    slips = []

    def shared(key: str, name: str, own: StationTable | ClassTable) -> dict[str, Any]:
        if (
            own.arrivals is not None
            and not (gaps := scope.expression(f"{key}.arrivals", own.arrivals, draws=True)).draws
        ):
            slips.append(
                f"{gaps.label}: this is a fixed time between arrivals, and not a rate. For Poisson arrivals write "
                "exponential(rate=...), and for a fixed time, deterministic(value=...)."
            )
        routing = own.routing and {to: scope.number(f"{key}.routing.{to}", p) for to, p in own.routing.items()}
        return {
            "arrivals": scope.law(f"{key}.arrivals", own.arrivals),
            "service": scope.law(f"{key}.service", own.service),
            "initial": fixed.first_value(f"{key}.initial", own.initial, f"{name}.initial"),
            "routing": routing,
        }

    def station(key: str, name: str, own: StationTable) -> Station:
        classes = {}
        for kind, rules in own.classes.items():
            priority = fixed.constant(f"{key}.classes.{kind}.priority", rules.priority)
            classes[kind] = CustomerClass(**shared(f"{key}.classes.{kind}", f"{name}.{kind}", rules), priority=priority)
        return Station(
            **shared(key, name, own),
            servers=fixed.constant(f"{key}.servers", own.servers),
            capacity=scope.number(f"{key}.capacity", own.capacity, time=False),
            classes=classes,
            preemptive=own.preemptive,
        )

    stations = {name: station(f"model.stations.{name}", name, own) for name, own in table.stations.items()}
    max_tracked = fixed.constant("model.max_tracked", table.max_tracked)

    def make() -> Network:
        made = Network(stations, classes=table.classes, max_tracked=max_tracked, likelihood=table.likelihood)
        made.notes = [*made.notes, *slips]
        return made

    model = model_of(scope, make)
    return Built(model, scope, scope, dict.fromkeys(model.countable, scope.opened()))


def reliability(table: ReliabilityTable, fixed: Scope) -> Built:
    inner = fixed.plus("model.components", [*table.components, *(f"{name}.operating" for name in table.components)])
    up = inner.reader("model.up", table.up, time=False)
    scope = inner if up is None else inner.plus("model", ["up"])

    def component(key: str, own: ComponentTable) -> Component:
        return Component(
            count=fixed.constant(f"{key}.count", own.count),
            life=scope.law(f"{key}.life", own.life),
            repair=scope.law(f"{key}.repair", own.repair),
            crew=own.crew,
            priority=fixed.constant(f"{key}.priority", own.priority),
            needs={name: fixed.constant(f"{key}.needs.{name}", n) for name, n in own.needs.items()},
            repair_needs={
                name: fixed.constant(f"{key}.repair_needs.{name}", n) for name, n in own.repair_needs.items()
            },
            propagates={name: scope.reader(f"{key}.propagates.{name}", p) for name, p in own.propagates.items()},
        )

    def crew(key: str, own: CrewTable) -> dict[str, Any]:
        repairers = fixed.constant(f"{key}.repairers", own.repairers)
        return {"repairers": repairers, "order": own.order, "preemptive": own.preemptive}

    components = {name: component(f"model.components.{name}", own) for name, own in table.components.items()}
    crews = {name: Crew(**crew(f"model.crews.{name}", own)) for name, own in table.crews.items()}
    own_crew = crew("model", table)
    model = model_of(
        scope, lambda: Reliability(components, up=up, **own_crew, crews=crews, likelihood=table.likelihood)
    )
    return Built(model, scope, scope)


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
    scope = scope.opened()
    if isinstance(found[name], Problem):
        return Built(found[name].model, scope, scope, problem=found[name])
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
