"""The user's description of a network's stations, and the checked tables that are built from it."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxlr.core.functions import Law, Number, UserFunction, optional_function
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError, shorten, unknown, whole_number

_ENDLESS = 2**30
DEFAULT_MAX_TRACKED = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class CustomerClass:
    """How one station treats one class. `service` and `routing` default to the station's own.

    The lowest `priority` is served first, and equals in order of arrival.
    """

    arrivals: Law | None = None
    service: Law | None = None
    routing: Mapping[str, Number] | None = None
    initial: Number | Distribution = 0
    priority: float = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Station:
    """One station of a `Network`. Laws, probabilities and the capacity may be functions of (theta, state).

    Args:
        arrivals: the law of the times between arrivals from outside.
        service: the law of a service time, drawn when the service starts.
        servers: how many; `math.inf` for as many as there are customers.
        capacity: the most customers, those in service included. Whoever finds it full is lost.
        initial: the customers at the start: a number, a law, or a function of (theta, draw).
        routing: the probability of each next station, or of "station.class" for a change of class. The
            rest leave. It is read just before the service ends.
        classes: what differs by class, if the network has classes. Arrivals and `initial` then go here.
        preemptive: whether a customer interrupts one with a higher `priority` number, who resumes afterwards.
    """

    arrivals: Law | None = None
    service: Law | None = None
    servers: float = 1
    capacity: Number | None = None
    initial: Number | Distribution = 0
    routing: Mapping[str, Number] = dataclasses.field(default_factory=dict)
    classes: Mapping[str, CustomerClass] = dataclasses.field(default_factory=dict)
    preemptive: bool = False


class Queue(NamedTuple):
    """The customers of one class at one station."""

    name: str
    kind: str
    """The class, or "" in a network with no classes."""
    station: int
    arrivals: UserFunction | None
    service: UserFunction
    routing: Mapping[str, Number]
    initial: UserFunction
    priority: float


class Topology:
    """The queues of a network, numbered station by station."""

    def __init__(self, stations: Mapping[str, Station], classes: Sequence[str], max_tracked: int | None) -> None:
        if not (isinstance(stations, Mapping) and stations and all(isinstance(s, Station) for s in stations.values())):
            raise InputError("stations must be a dict from names to jaxlr.Station, with at least one entry.")
        self.names, self.classes = list(stations), list(classes)
        for name in (every := [*self.names, *self.classes]):
            if not isinstance(name, str) or not name or "." in name or every.count(name) > 1:
                raise InputError(f"Each station and class needs a name of its own, with no dot, unlike {name!r}.")
        self.queues: list[Queue] = []
        self._most_initial: float = 0
        for index, (name, station) in enumerate(stations.items()):
            self.queues += self._queues_of(index, name, station)
        self.station_of = np.array([queue.station for queue in self.queues])
        self.priorities = np.unique([queue.priority for queue in self.queues], return_inverse=True)[1].astype(np.int32)
        self.preemptive = np.array([bool(station.preemptive) for station in stations.values()])
        self.capacities = [
            optional_function(s.capacity, f"the capacity of {name!r}", "theta state") for name, s in stations.items()
        ]
        closed = all(queue.arrivals is None for queue in self.queues)
        population = self._most_initial if closed else math.inf
        sizes = [min(population, _number_or(s.capacity, math.inf)) for s in stations.values()]
        servers = [_servers(name, station.servers) for name, station in stations.items()]
        self.servers = np.array([int(max(1, min(count, size))) for count, size in zip(servers, sizes, strict=True)])
        self.endless = self.servers == _ENDLESS
        self.tracked_servers = np.where(self.endless, max_tracked or DEFAULT_MAX_TRACKED, self.servers)
        self.places = self.tracked_servers[self.station_of]
        """How many of each queue's customers can have begun service."""
        self.most_waiting = min(
            population, sum(0 if n == _ENDLESS else size for n, size in zip(servers, sizes, strict=True))
        )

        self.variables: dict[str, list[int]] = {}
        """For each name in the visible state, the queues whose lengths it adds up."""
        self.groups: dict[str, list[int]] = {}
        """For each prefix of a countable name, such as "desk" in "desk.served", the queues that it covers."""
        for index, queue in enumerate(self.queues):
            for name in dict.fromkeys((self.names[queue.station], queue.name)):
                self.variables.setdefault(name, []).append(index)
            for name in dict.fromkeys((self.names[queue.station], queue.name, queue.kind, "")):
                self.groups.setdefault(name, []).append(index)

    def _queues_of(self, index: int, name: str, station: Station) -> list[Queue]:
        for kind in station.classes:
            if kind not in self.classes:
                raise InputError(f"station {name!r}: {unknown('class', kind, self.classes)}")
        if self.classes and (station.arrivals is not None or _number_or(station.initial, 1) != 0):
            raise InputError(f"station {name!r}: in a network with classes, give arrivals and initial for each class.")
        alone = CustomerClass(arrivals=station.arrivals, initial=station.initial)
        queues = []
        for kind in self.classes or [""]:
            own = station.classes.get(kind, CustomerClass()) if kind else alone
            title = f"{name}.{kind}".rstrip(".")
            if own.service is not None or station.service is not None:
                queues.append(self._queue(title, kind, index, own, station))
            elif kind in station.classes:
                raise InputError(f"{title!r} has no service law. Give one to the class or to the station.")
        if not queues:
            raise InputError(f"station {name!r} has no service law. Give it one.")
        return queues

    def _queue(self, name: str, kind: str, index: int, own: CustomerClass, station: Station) -> Queue:
        self._most_initial += max(0, _number_or(own.initial, math.inf))
        initial = UserFunction(own.initial, f"the initial customers of {name!r}", "theta draw")
        arrivals = optional_function(own.arrivals, f"the arrivals of {name!r}", "theta state", "t")
        law = station.service if own.service is None else own.service
        service = UserFunction(law, f"the service of {name!r}", "theta state", "t")
        routing = station.routing if own.routing is None else own.routing
        return Queue(name, kind, index, arrivals, service, routing, initial, own.priority)


def idle_preemption(stations: Mapping[str, Station]) -> Iterator[str]:
    """A warning for each station that asks for pre-emption where none can happen."""
    for name, station in stations.items():
        if not station.preemptive:
            continue
        start = f"preemptive has no effect at the station {shorten(name)!r}"
        if _number_or(station.capacity, math.inf) <= station.servers < math.inf:
            yield (
                f"{start}, which has no waiting room: whoever finds it full is lost, and displaces no one. "
                "Give it a capacity above its servers, or remove preemptive."
            )
        elif not any(own.priority for own in station.classes.values()):
            yield f"{start}, where all customers have one priority. Give its classes priorities, or remove preemptive."


def _number_or(given: object, otherwise: float) -> float:
    return float(given) if isinstance(given, numbers.Real) else otherwise


def _servers(name: str, count: float) -> int:
    return _ENDLESS if count == math.inf else whole_number(f"servers of {name!r}", count, 1, _ENDLESS)
