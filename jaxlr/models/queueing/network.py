"""Queueing networks: open, closed or mixed, with classes, priorities and finite buffers."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw, DrawLimit
from jaxlr.core.model import Occurrence, Step
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError, whole_number
from jaxlr.models.gsmp.clocks import LawTraits, Timer, are_state_independent
from jaxlr.models.gsmp.step import GSMP, SEPARATE_RATES_UP_TO, Fired, Order, Status
from jaxlr.models.queueing.routing import Routing
from jaxlr.models.queueing.servers import Customer, Occupancy, Servers
from jaxlr.models.queueing.stations import Station, Topology, idle_preemption
from jaxlr.typing import PyTree, Real, State, Theta

_COUNTABLE = ("arrival", "joined", "lost", "started", "served", "left")


class _NetworkState(NamedTuple):
    counts: Array
    """The customers in each queue, those in service included."""
    occupancy: Occupancy | None
    """None if the counts alone determine the future."""


class Network(GSMP):
    """Named stations, and optionally named classes of customers.

    Functions see the state as a dict: "desk" is the number of customers at that station, and "desk.vip"
    the number of one class. What can be counted is "desk.arrival" (from outside), "desk.joined",
    "desk.lost", "desk.started", "desk.served" and "desk.left" (the network); also for one class, as
    "desk.vip.served", and over all stations, as "served" or "vip.served". For `Sum` and `Mean`, "started"
    carries `wait`, "served" `wait` and `sojourn` at the station, and "left" `sojourn` in the network.

    Args:
        max_tracked: if customers must be tracked individually, how many can wait at once in the whole network, and
            how many can be at a station with infinitely many servers. Exceeding it is an error, and the time per
            event grows with it. By default 100, or all that can wait.
        likelihood: as for `Events`.
    """

    exponentials_as_rates = True

    def __init__(
        self,
        stations: Mapping[str, Station],
        *,
        classes: Sequence[str] = (),
        max_tracked: int | None = None,
        likelihood: str | None = None,
    ) -> None:
        super().__init__(None, likelihood)
        self._max_tracked = None if max_tracked is None else whole_number("max_tracked", max_tracked, 1, 100_000)
        self._topology = topology = Topology(stations, classes, self._max_tracked)
        self._routing = Routing(topology)
        self._measures_times, self._slips = False, list(idle_preemption(stations))
        self.timers, self._owners, names = [], [], []
        for index, queue in enumerate(topology.queues):
            for law, part, event in ((queue.arrivals, "arrivals", "arrival"), (queue.service, "service", "served")):
                if law is not None:
                    self.timers.append(Timer(f"{queue.name}.{part}", law))
                    self._owners.append((index, part == "service"))
                    names.append(f"{queue.name}.{event}")
        self.event_names = tuple(names)

    @property
    def countable(self) -> tuple[str, ...]:
        return tuple(f"{group}.{what}".lstrip(".") for group in self._topology.groups for what in _COUNTABLE)

    def with_event_values(self) -> "Network":
        timed = copy.copy(self)
        timed._measures_times = True
        return timed

    def likely_slips(self, traits: Mapping[int, LawTraits]) -> Iterator[str]:
        yield from self._slips
        yield from super().likely_slips(traits)

    def view(self, physical: _NetworkState) -> dict[str, Array]:
        counts = [physical.counts[index].astype(float) for index in range(len(self._topology.queues))]
        return {name: sum(counts[q] for q in queues) for name, queues in self._topology.variables.items()}  # pyright: ignore

    def assigned(self, state: State) -> None:
        return None

    def start_physical(self, theta: Theta, draw: Draw) -> _NetworkState:
        topology, counts = self._topology, []
        for queue in topology.queues:
            count = queue.initial(theta, checked := draw.within(label=queue.initial.label))
            count = checked(f"{queue.name}.initial", count) if isinstance(count, Distribution) else count
            valid = (count >= 0) & (count == jnp.floor(count)) & (count < 2**31)
            checked.require(valid, "it must be a whole number of customers, but is {}.", count)
            counts.append(count)
        physical = _NetworkState(jnp.asarray(counts).astype(jnp.int32), None)
        visible = self.view(physical)
        for name, capacity in zip(topology.names, topology.capacities, strict=True):
            if capacity is not None:
                limit = capacity.number(theta, visible)
                message = "it must be a whole number and hold the initial {} customers, but is {}."
                valid = (visible[name] <= limit) & (limit == jnp.floor(limit))
                draw.require(valid, message, visible[name], limit, label=capacity.label)
        one_queue_each = len(topology.queues) == len(topology.names)
        # One clock per station will do if it has one server, or if servers have no memory.
        if (
            one_queue_each
            and not self._measures_times
            and (topology.servers.max() == 1 or not self.clock_traits(theta, visible))
        ):
            return physical
        return physical._replace(occupancy=self._servers().initial(physical.counts, draw))

    def sizes(self, physical: _NetworkState) -> list[int]:
        if physical.occupancy is None:
            return [1] * len(self.timers)
        return [int(self._topology.places[queue]) if serves else 1 for queue, serves in self._owners]

    def status(self, theta: Theta, physical: _NetworkState, draw: Draw) -> Status:
        queues, serves = self._units(physical)
        if physical.occupancy is None:
            busy = jnp.minimum(physical.counts, self._topology.servers.astype(np.int32))
            several = self._topology.servers.max() > 1
            if len(queues) > SEPARATE_RATES_UP_TO:
                load = jnp.where(serves, busy if serves.all() else busy[queues], 1)
                return Status(load > 0, load.astype(float) if several else None)
            loads = [busy[queue] if serving else jnp.int32(1) for queue, serving in zip(queues, serves, strict=True)]
            return Status([load > 0 for load in loads], [load.astype(float) for load in loads] if several else None)
        place = np.maximum(np.cumsum(serves) - 1, 0)
        running = physical.occupancy.running
        speeds = None if running is None else (~serves | running[place]).astype(float)
        return Status(~serves | physical.occupancy.occupied[place], speeds)

    def fire(self, theta: Theta, physical: _NetworkState, unit: Array, t: Array, draw: Draw) -> Fired:
        topology, visible = self._topology, self.view(physical)
        queues, serves = self._units(physical)
        owner = jnp.asarray(queues, jnp.int32)[unit]
        served = (unit >= 0) & jnp.asarray(serves)[unit]
        source = jnp.where(served, owner, -1)
        heading = jnp.where(
            served, self._routing.target(theta, visible, source, t, draw), jnp.where(unit >= 0, owner, -1)
        )

        everyone = np.arange(len(topology.queues), dtype=np.int32)
        counts = physical.counts - (everyone == source)
        full = jnp.asarray(False)
        for station, capacity in enumerate(topology.capacities):
            if capacity is not None:
                here = topology.station_of == station
                there = (here & (everyone == heading)).any()
                full |= there & (jnp.where(here, counts, 0).sum() >= capacity.number(theta, visible))
        target = jnp.where(full, -1, heading)
        counts += everyone == target

        occupancy, customer, starts = physical.occupancy, None, []
        if occupancy is None:
            # A service starts where a server is free, or has just been freed, and someone waits.
            most = jnp.asarray(topology.servers, jnp.int32)
            waited = physical.counts[source] > most[source]
            at_once = counts[target] <= most[target]
            starts = [(jnp.where(waited, source, -1), None), (jnp.where(at_once, target, -1), None)]
        else:
            finished = np.flatnonzero(serves) == unit
            occupancy, customer, starts = self._servers().after_event(occupancy, finished, source, target, t, draw)
        happened = {
            "arrival": [(jnp.where(served, -1, heading), {})],
            "joined": [(target, {})],
            "lost": [(jnp.where(full, heading, -1), {})],
            "started": [(queue, {"wait": wait} if self._measures_times else {}) for queue, wait in starts],
            "served": [(source, self._times(customer, t, "arrived"))],
            "left": [(jnp.where(heading < 0, source, -1), self._times(customer, t, "entered"))],
        }
        return Fired(_NetworkState(counts, occupancy), {}, happened)

    def draw_limits(self, physical: _NetworkState) -> dict[str, DrawLimit]:
        # A service starts where the customer left, and where it went.
        kinds = DrawLimit("arrival", 1), DrawLimit("service", 2)
        return {timer.name: kinds[serves] for timer, (_, serves) in zip(self.timers, self._owners, strict=True)}

    def order(self, theta: Theta, physical: _NetworkState) -> Order:
        topology, visible = self._topology, self.view(physical)
        if len(topology.queues) > len(topology.names):
            return Order("classes share a station")
        if any(topology.capacities):
            return Order("a full station loses customers")
        if not are_state_independent(self.timers, theta, visible):
            return Order("a law depends on the state or the time")
        if not self._routing.ignores_state(theta, visible):
            return Order("the routing depends on the state or the time")
        return Order(commutes=True)

    def relevant_state(self, physical: _NetworkState) -> State:
        if physical.occupancy is None:
            return physical
        # If times are measured, the entry times of the customers in service affect later rewards.
        arrivals = (
            0.0
            if physical.occupancy.customers is None
            else jnp.where(physical.occupancy.occupied, physical.occupancy.customers.entered, 0)
        )
        return physical.counts, self._servers().canonical(physical.occupancy, jnp.zeros(())), arrivals

    def builtin_successor(self, x: _NetworkState, y: _NetworkState, z: _NetworkState) -> tuple[_NetworkState, Array]:
        """For two departures from one station: the customer has moved on to a queue that both targets feed."""
        outside = len(x.counts)
        leaves = (y.counts < x.counts) & (z.counts < x.counts)
        first, second = (jnp.append(other.counts > x.counts, True).argmax() for other in (y, z))
        target = jnp.asarray(self._routing.common_targets())[first, second]
        return _NetworkState(x.counts - leaves + (np.arange(outside) == target), None), leaves.any() & (target >= 0)

    def occurrences(self, name: str, step: Step) -> list[Occurrence]:
        group, _, what = name.rpartition(".")
        members = np.array(self._topology.groups[group])
        return [((queue == members).any(), values) for queue, values in step.details[what]]

    def _times(self, customer: Customer | None, t: Array, since: str) -> dict[str, PyTree]:
        if not self._measures_times or customer is None:
            return {}
        if since == "entered":
            return {"sojourn": t - customer.entered}
        return {"sojourn": t - customer.arrived, "wait": customer.started - customer.arrived}

    def _units(self, physical: _NetworkState) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's queue, and whether the unit is a server rather than a stream of arrivals."""
        queues, serves = np.repeat(np.array(self._owners), self.sizes(physical), axis=0).T
        return queues, serves.astype(bool)

    def canonical(self, physical: State, t: Real) -> State:
        """A standard form, equal for states with the same future under exponential laws. Its times are all t."""
        return (
            physical
            if physical.occupancy is None
            else physical._replace(occupancy=self._servers().canonical(physical.occupancy, t))
        )

    def unit_ranks(self, physical: _NetworkState) -> Array:
        """`canonical` lists the units of each timer by rising rank, and units of one rank are interchangeable."""
        now, serves = physical.occupancy, self._units(physical)[1]
        ranks = jnp.zeros(len(serves))
        if now is None:
            return ranks
        return ranks.at[serves].set(jnp.where(now.occupied, 0 if now.ticket is None else now.ticket, jnp.inf))

    def _servers(self) -> Servers:
        if self._topology.places.sum() > Servers.MOST_PLACES:
            raise InputError(
                f"More than {Servers.MOST_PLACES:,} servers are too many to follow one by one. Give the stations "
                "fewer servers or a capacity. Only one class with exponential laws and no waits measured has no limit."
            )
        return Servers(self._topology, self._measures_times, self._max_tracked)
