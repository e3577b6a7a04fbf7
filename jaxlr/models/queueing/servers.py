"""Track individual customers and servers, for networks whose queue lengths alone do not determine the future.

Each queue has a *place* for every server of its station, and each place has a clock. A pre-empted customer
keeps the place, with the clock paused. All stations are handled at once, with masks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.models.masks import first_of, ranks, value_at
from jaxlr.models.queueing.stations import DEFAULT_MAX_TRACKED, Topology
from jaxlr.tracing.operations import choose
from jaxlr.typing import PyTree, Real

_NEVER = np.iinfo(np.int32).max
_Start = tuple[Array, Array | None]
"""The queue in which a service starts, or -1, and that customer's wait if waits are measured."""


class Customer(NamedTuple):
    """When a customer entered the network, arrived at the station, and began service."""

    entered: Array
    arrived: Array
    started: Array


class WaitingLine(NamedTuple):
    """The customers who wait anywhere in the network, in arrays of a fixed size and in no order."""

    queue: Array
    """Each customer's queue, or -1 for a free entry."""
    ticket: Array
    times: tuple[Array, ...] | None
    """When each entered the network and arrived at the station, if times are measured."""


class Occupancy(NamedTuple):
    """Who is waiting and who is in service. A field is None if the network does not need it."""

    waiting: Array
    """Per queue: the customers who have not begun service."""
    occupied: Array
    """This and the next three have an entry for each place. A place that is occupied but not running is pre-empted."""
    running: Array | None
    ticket: Array | None
    customers: Customer | None
    line: WaitingLine | None
    next_ticket: Array
    """Tickets are serial numbers that order arrivals and starts of service, since times can tie."""


class Servers:
    """The queueing discipline: how an `Occupancy` changes at each event."""

    MOST_PLACES = 10_000

    def __init__(self, topology: Topology, timed: bool, max_tracked: int | None) -> None:
        self._topology, self._timed = topology, timed
        self._queue = np.repeat(np.arange(len(topology.queues), dtype=np.int32), topology.places)
        self._station, self._priority = topology.station_of[self._queue], topology.priorities[self._queue]
        levels = set(zip(topology.station_of, topology.priorities, strict=True))
        self._has_line = timed or len(levels) < len(topology.queues)
        bounded = topology.most_waiting <= 100 * DEFAULT_MAX_TRACKED
        self._room = max_tracked or (int(topology.most_waiting) if bounded else DEFAULT_MAX_TRACKED)

    def initial(self, counts: Array, draw: Draw) -> Occupancy:
        """The occupancy at time 0. Customers of equal priority queue in the order of their classes."""
        topology, begun = self._topology, {}
        free = [jnp.int32(count) for count in topology.tracked_servers]
        for queue in np.argsort(topology.priorities, kind="stable"):
            begun[queue] = jnp.minimum(counts[queue], free[topology.station_of[queue]])
            free[topology.station_of[queue]] -= begun[queue]
        begun = jnp.stack([begun[queue] for queue in range(len(counts))])
        occupied = begun[self._queue] > np.concatenate([np.arange(count) for count in topology.places])
        waiting, line = counts - begun, None
        if self._has_line:
            # One entry more than the room: a customer passes through the line even to start at once.
            position = jnp.arange(self._room + 1, dtype=jnp.int32)
            queue = (position[:, None] >= jnp.cumsum(waiting)).sum(axis=1, dtype=jnp.int32)
            times = (jnp.zeros(len(position)),) * 2 if self._timed else None
            line = WaitingLine(jnp.where(position < waiting.sum(), queue, -1), position, times)
        self._require_room(waiting, draw)
        preempts = topology.preemptive.any()
        ticket = jnp.arange(len(occupied), dtype=jnp.int32) if preempts else None
        customers = Customer(*[jnp.zeros(len(occupied))] * 3) if self._timed else None
        first_ticket = jnp.int32(self._room + len(occupied) + 1)
        return Occupancy(waiting, occupied, occupied if preempts else None, ticket, customers, line, first_ticket)

    def after_event(
        self, now: Occupancy, finished: Array, source: Array, target: Array, t: Array, draw: Draw
    ) -> tuple[Occupancy, Customer | None, list[_Start]]:
        """Free the `finished` place, add a customer to the queue `target`, and start any services that are now due.

        Returns the new occupancy, the customer who finished, and the starts. A queue of -1 means none.
        """
        customer = value_at(finished, now.customers)
        line = now.line
        if line is not None:
            times = None if customer is None else (jnp.where(source >= 0, customer.entered, t), t)
            line = choose(first_of(line.queue < 0) & (target >= 0), WaitingLine(target, now.next_ticket, times), line)
        now = now._replace(
            waiting=now.waiting + (np.arange(len(now.waiting)) == target),
            occupied=now.occupied & ~finished,
            running=None if now.running is None else now.running & ~finished,
            line=line,
        )
        starts = []
        for queue in (source, target):
            station = jnp.where(queue >= 0, jnp.asarray(self._topology.station_of)[queue], -1)
            now, start = self._dispatch(now._replace(next_ticket=now.next_ticket + 1), station, t)
            starts.append(start)
        self._require_room(now.waiting, draw)
        return now, customer, starts

    def canonical(self, now: Occupancy, t: Real) -> Occupancy:
        """A standard form, equal for occupancies with the same future under exponential laws. Its times are all t."""
        levels = self._topology.station_of * len(now.waiting) + self._topology.priorities
        ticket = None if now.ticket is None else ranks(now.occupied, levels[self._queue], now.ticket)
        order = jnp.lexsort((*([] if ticket is None else [ticket]), ~now.occupied, self._queue))
        occupied, running, ticket = jax.tree.map(lambda x: x[order], (now.occupied, now.running, ticket))
        line = now.line
        if line is not None:
            order = jnp.lexsort((line.ticket, jnp.where(line.queue < 0, _NEVER, jnp.asarray(levels)[line.queue])))
            line = WaitingLine(line.queue[order], jnp.arange(len(order), dtype=jnp.int32), _all_at(t, line.times))
        first_ticket = jnp.int32(self._room + len(occupied) + 1)
        return Occupancy(now.waiting, occupied, running, ticket, _all_at(t, now.customers), line, first_ticket)

    def _dispatch(self, now: Occupancy, station: Array, t: Array) -> tuple[Occupancy, _Start]:
        """Start or resume one service at a station, if one is due."""
        topology, here = self._topology, self._station == station
        running = now.occupied if now.running is None else now.running
        free = (here & running).sum() < jnp.asarray(topology.tracked_servers)[station]
        queued = (topology.station_of == station) & (now.waiting > 0)
        best = jnp.where(queued, topology.priorities, _NEVER).min()
        if now.running is not None:
            assert now.ticket is not None
            weakest = first_of(here & running, -self._priority, -now.ticket)
            interrupts = ~free & jnp.asarray(topology.preemptive)[station] & (best < value_at(weakest, self._priority))
            paused = first_of(here & now.occupied & ~running, self._priority, now.ticket)
            resumes = free & paused.any() & (value_at(paused, self._priority) <= best)
            running = (running & ~(weakest & interrupts)) | (paused & resumes)
            free = (free | interrupts) & ~resumes

        line, customers, wait = now.line, now.customers, None
        due, queues = queued & (topology.priorities == best) & free, np.arange(len(queued), dtype=np.int32)
        if line is None:
            queue = jnp.where(due, queues, -1).max()
        else:
            candidates = (due[:, None] & (queues[:, None] == line.queue)).any(axis=0)
            head = candidates & (line.ticket == jnp.where(candidates, line.ticket, _NEVER).min())
            queue = jnp.where(head, line.queue, -1).max()
            line = line._replace(queue=jnp.where(head, -1, line.queue))
        place = first_of((self._queue == queue) & ~now.occupied)
        if line is not None and line.times is not None:
            entered, arrived = value_at(head, line.times)  # pyright: ignore[reportPossiblyUnboundVariable]
            customers, wait = choose(place, Customer(entered, arrived, t), customers), t - arrived
        now = now._replace(
            waiting=now.waiting - (queues == queue), occupied=now.occupied | place, customers=customers, line=line
        )
        if now.ticket is not None:
            now = now._replace(running=running | place, ticket=jnp.where(place, now.next_ticket, now.ticket))
        return now, (queue, wait)

    def _require_room(self, waiting: Array, draw: Draw) -> None:
        def require(holds: Array, limit: int, where: str) -> None:
            message = (
                f"more than {limit:,} customers were {where} at once, and none may be dropped. "
                f"Set it higher, say to {4 * max(limit, 1):,}, and check that the network is stable."
            )
            draw.require(holds, message, label="max_tracked")

        topology = self._topology
        if (endless := topology.endless[topology.station_of]).any():
            require(~endless | (waiting == 0), int(topology.places[endless][0]), "at a station with endless servers")
        if self._has_line:
            require(waiting.sum() <= self._room, self._room, "waiting")


def _all_at(t: Real, times: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.full_like(x, t), times)
