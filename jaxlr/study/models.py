"""Build the model from a study's [model] table, with one function for each kind.

The scope `outer` has the parameters and constants, but not the model's variables.
"""

import importlib.util
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn, cast

from jaxlr.core.functions import Law
from jaxlr.core.model import Model
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.models.events import Event, Events
from jaxlr.models.queueing.network import Network
from jaxlr.models.queueing.stations import CustomerClass, Station
from jaxlr.models.recursion import Recursion
from jaxlr.models.reliability import Component, Crew, Reliability
from jaxlr.study import schema
from jaxlr.study.scope import Labelled, Scope, labelled, state_function
from jaxlr.typing import State, Theta


class BuiltModel(NamedTuple):
    """A model, with the scopes in which measures read its state, its steps' outputs, and its events' values."""

    model: Model
    state_scope: Scope
    step_scope: Scope
    event_scopes: Mapping[str, Scope] = MappingProxyType({})
    problem: Problem | None = None
    """The whole problem, if a Python file gave one."""


class PlaceholderModel(Model):
    """Stands in for a model with mistakes, so that the rest of the study can be checked. Its events may be unknown."""

    continuous = True

    def __init__(self, events: Iterable[str]) -> None:
        self.event_names = tuple(events)

    def step(self, *arguments: object, **options: object) -> NoReturn:
        raise NotImplementedError


def model_or_placeholder(scope: Scope, make: Callable[[], Model], events: Iterable[str] = ()) -> Model:
    if not scope.mistakes:
        with scope.collecting():
            return make()
    return PlaceholderModel(events)


def recursion(table: schema.RecursionTable, scope: Scope) -> BuiltModel:
    initial, scope = scope.initial_state("model.state", table.state), scope.with_names("model.state", table.state)
    update, step_scope = scope.update("model", table.state, table.let, table.then)
    return BuiltModel(Recursion(initial, update), scope, step_scope)


def events(table: schema.EventsTable, outer: Scope) -> BuiltModel:
    initial, scope = outer.initial_state("model.state", table.state), outer.with_names("model.state", table.state)
    built, scopes, clock_scope = {}, {}, scope.with_cause(table.state, table.events)
    for name, event in table.events.items():
        built[name], scopes[name] = _event(f"model.events.{name}", event, table, scope, clock_scope)
    rule = None if table.common_successor is None else _common_successor(table, outer)
    model = model_or_placeholder(
        scope, lambda: Events(initial, built, likelihood=table.likelihood, common_successor=rule), built
    )
    return BuiltModel(model, scope, scope, scopes)


def _common_successor(table: schema.EventsTable, outer: Scope) -> Labelled:
    """Build the rule for CTMC IPA. Its expressions call the three states' variables x.name, y.name and z.name."""
    key, given = "model.common_successor", table.common_successor or {}
    scope = outer.with_names(key, [f"{side}.{name}" for side in "xyz" for name in table.state])
    functions = {name: state_function(scope.expression(f"{key}.{name}", x, time=False)) for name, x in given.items()}
    if given.keys() != table.state.keys():
        scope.add_mistake(key, f"give an expression for each state variable: {shorten(', '.join(table.state))}.")

    def rule(theta: Theta, x: State, y: State, z: State) -> State:
        known = {f"{side}.{name}": state[name] for side, state in {"x": x, "y": y, "z": z}.items() for name in state}
        return {name: function(theta, known) for name, function in functions.items()}

    return labelled(rule, key)


def _event(
    key: str, event: schema.EventTable, table: schema.EventsTable, scope: Scope, clock_scope: Scope
) -> tuple[Event, Scope]:
    update, with_lets = scope.update(key, table.state, event.let, event.then)
    with scope.collecting(key):
        if (event.rate is None) == (event.clock is None):
            raise InputError("give exactly one of rate and clock.")
    return Event(
        rate=scope.function(f"{key}.rate", event.rate),
        clock=clock_scope.law(f"{key}.clock", event.clock),
        then=labelled(update, shorten(f"{key}.then")),
        when=scope.function(f"{key}.when", event.when, time=False),
        speed=scope.function(f"{key}.speed", event.speed, time=False),
        max_rate=scope.function(f"{key}.max_rate", event.max_rate, time=False),
        resets=event.resets,
    ), with_lets


def network(table: schema.NetworkTable, outer: Scope) -> BuiltModel:
    variables = [*table.stations, *(f"{name}.{kind}" for name in table.stations for kind in table.classes)]
    scope = outer.with_names("model.stations", variables)

    def shared(key: str, name: str, own: schema.StationTable | schema.ClassTable) -> dict[str, Any]:
        """The arguments that a station and a class of customers both take."""
        gaps = None if own.arrivals is None else scope.expression(f"{key}.arrivals", own.arrivals, draws=True)
        arrivals = scope.law(f"{key}.arrivals", own.arrivals)
        if arrivals and gaps and not gaps.draws:
            arrivals.warning = (
                f"{gaps.label}: this is a fixed time between arrivals, and not a rate. For Poisson arrivals write "
                "exponential(rate=...), and for a fixed time, deterministic(value=...)."
            )
        routing = own.routing and {
            to: scope.number_or_function(f"{key}.routing.{to}", p) for to, p in own.routing.items()
        }
        return {
            "arrivals": arrivals,
            "service": scope.law(f"{key}.service", own.service),
            "initial": outer.initial_value(f"{key}.initial", own.initial, f"{name}.initial"),
            "routing": routing,
        }

    def station(key: str, name: str, own: schema.StationTable) -> Station:
        classes = {}
        for kind, rules in own.classes.items():
            priority = outer.constant(f"{key}.classes.{kind}.priority", rules.priority)
            classes[kind] = CustomerClass(**shared(f"{key}.classes.{kind}", f"{name}.{kind}", rules), priority=priority)
        return Station(
            **shared(key, name, own),
            servers=outer.constant(f"{key}.servers", own.servers),
            capacity=scope.number_or_function(f"{key}.capacity", own.capacity, time=False),
            classes=classes,
            preemptive=own.preemptive,
        )

    stations = {name: station(f"model.stations.{name}", name, own) for name, own in table.stations.items()}
    max_tracked = outer.constant("model.max_tracked", table.max_tracked)

    model = model_or_placeholder(
        scope, lambda: Network(stations, classes=table.classes, max_tracked=max_tracked, likelihood=table.likelihood)
    )
    return BuiltModel(model, scope, scope, dict.fromkeys(model.countable, scope.with_any_names()))


def reliability(table: schema.ReliabilityTable, outer: Scope) -> BuiltModel:
    inner = outer.with_names(
        "model.components", [*table.components, *(f"{name}.operating" for name in table.components)]
    )
    up = inner.function("model.up", table.up, time=False)
    scope = inner if up is None else inner.with_names("model", ["up"])

    def constants(key: str, sources: Mapping[str, object]) -> dict[str, int]:
        return {name: outer.constant(f"{key}.{name}", source) for name, source in sources.items()}

    def component(key: str, own: schema.ComponentTable) -> Component:
        return Component(
            count=outer.constant(f"{key}.count", own.count),
            life=cast(Law, scope.law(f"{key}.life", own.life)),
            repair=scope.law(f"{key}.repair", own.repair),
            crew=own.crew,
            priority=outer.constant(f"{key}.priority", own.priority),
            needs=constants(f"{key}.needs", own.needs),
            repair_needs=constants(f"{key}.repair_needs", own.repair_needs),
            propagates={
                to: state_function(scope.expression(f"{key}.propagates.{to}", p)) for to, p in own.propagates.items()
            },
        )

    def crew(key: str, own: schema.CrewTable) -> dict[str, Any]:
        repairers = outer.constant(f"{key}.repairers", own.repairers)
        return {"repairers": repairers, "order": own.order, "preemptive": own.preemptive}

    components = {name: component(f"model.components.{name}", own) for name, own in table.components.items()}
    crews = {name: Crew(**crew(f"model.crews.{name}", own)) for name, own in table.crews.items()}
    own_crew = crew("model", table)
    model = model_or_placeholder(
        scope, lambda: Reliability(components, up=up, **own_crew, crews=crews, likelihood=table.likelihood)
    )
    return BuiltModel(model, scope, scope)


def python(table: schema.PythonTable, scope: Scope, folder: Path) -> BuiltModel:
    key = f'model.object = "{shorten(table.object)}"'
    file, _, name = table.object.rpartition(":")
    if not file.endswith(".py") or not (folder / file).is_file():
        cause = f"there is no file {folder / file}" if file.endswith(".py") else 'write it as "file.py:name"'
        raise InputError(f"{key}: {shorten(cause, 200)}.")
    found = _run_file(folder / file)
    if name not in found:
        usable = [name for name, x in found.items() if isinstance(x, Model | Problem)]
        raise InputError(f"{key}: {unknown('model or problem', name, usable)}")
    given, scope = found[name], scope.with_any_names()
    if isinstance(given, Problem):
        return BuiltModel(given.model, scope, scope, problem=given)
    if isinstance(given, Model):
        return BuiltModel(given, scope, scope)
    raise InputError(f"{key}: it must name a jaxlr.Problem or a model, not a {type(given).__name__}.")


def _run_file(path: Path) -> dict[str, object]:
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
