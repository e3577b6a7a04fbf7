"""Who waits and who is served in a network, where counts alone do not tell.

Each queue has a place for every server of its station, and each place a clock. An interrupted customer
keeps the place, with the clock paused. All stations are handled at once, by masks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.models.gsmp.step import first_of
from jaxlr.models.queueing.stations import DEFAULT_MAX_TRACKED, Topology
from jaxlr.tracing.operations import choose

_NEVER = np.iinfo(np.int32).max


class Customer(NamedTuple):
    """When a customer entered the network, arrived at the station, and began service."""

    entered: Array
    arrived: Array
    started: Array


class Line(NamedTuple):
    """The customers who wait, anywhere in the network, in no order."""

    queue: Array
    """-1 for a free entry."""
    ticket: Array
    times: tuple[Array, ...] | None


class Floor(NamedTuple):
    waiting: Array
    """Per queue: the customers who have not begun service."""
    occupied: Array
    """Per place, as are the next three."""
    running: Array | None
    ticket: Array | None
    customers: Customer | None
    line: Line | None
    tickets: Array
    """The next ticket. They give the order of arrivals and of starts, which times do not when they tie."""


class Servers:
    MOST_PLACES = 10_000

    def __init__(self, topology: Topology, timed: bool, max_tracked: int | None) -> None:
        self._topology, self._timed = topology, timed
        self._queue = np.repeat(np.arange(len(topology.queues), dtype=np.int32), topology.places)
        self._station, self._priority = topology.station_of[self._queue], topology.priorities[self._queue]
        levels = set(zip(topology.station_of, topology.priorities, strict=True))
        self._has_line = timed or len(levels) < len(topology.queues)
        bounded = topology.most_waiting <= 100 * DEFAULT_MAX_TRACKED
        self._room = max_tracked or (int(topology.most_waiting) if bounded else DEFAULT_MAX_TRACKED)

    def opened(self, counts: Array, draw: Draw) -> Floor:
        """The floor at time 0. Customers of one priority stand in the order of their classes."""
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
            line = Line(jnp.where(position < waiting.sum(), queue, -1), position, times)
        self._require_room(waiting, draw)
        pauses = topology.preemptive.any()
        tickets = jnp.arange(len(occupied), dtype=jnp.int32) if pauses else None
        customers = Customer(*[jnp.zeros(len(occupied))] * 3) if self._timed else None
        first_ticket = jnp.int32(self._room + len(occupied) + 1)
        return Floor(waiting, occupied, occupied if pauses else None, tickets, customers, line, first_ticket)

    def moved(
        self, floor: Floor, finished: Array, source: Array, target: Array, t: Array, draw: Draw
    ) -> tuple[Floor, Customer | None, list[tuple[Array, Any]]]:
        """Free the `finished` place, have a customer join `target`, and start the services that then can.

        Gives the new floor, the customer who finished, and the queue and wait of each start. Any queue may be -1.
        """
        customer = _at(finished, floor.customers)
        line = floor.line
        if line is not None:
            times = None if customer is None else (jnp.where(source >= 0, customer.entered, t), t)
            line = choose(first_of(line.queue < 0) & (target >= 0), Line(target, floor.tickets, times), line)
        floor = floor._replace(
            waiting=floor.waiting + (np.arange(len(floor.waiting)) == target),
            occupied=floor.occupied & ~finished,
            running=None if floor.running is None else floor.running & ~finished,
            line=line,
        )
        starts = []
        for queue in (source, target):
            station = jnp.where(queue >= 0, jnp.asarray(self._topology.station_of)[queue], -1)
            floor, start = self._dispatch(floor._replace(tickets=floor.tickets + 1), station, t)
            starts.append(start)
        self._require_room(floor.waiting, draw)
        return floor, customer, starts

    def canonical(self, floor: Floor, t: Array) -> Floor:
        """One floor for all whose counts have the same future when every law is exponential. Its times are all t."""
        levels = self._topology.station_of * len(floor.waiting) + self._topology.priorities
        ticket = None if floor.ticket is None else ranks(floor.occupied, levels[self._queue], floor.ticket)
        order = jnp.lexsort((*([] if ticket is None else [ticket]), ~floor.occupied, self._queue))
        occupied, running, ticket = jax.tree.map(lambda x: x[order], (floor.occupied, floor.running, ticket))
        line = floor.line
        if line is not None:
            order = jnp.lexsort((line.ticket, jnp.where(line.queue < 0, _NEVER, jnp.asarray(levels)[line.queue])))
            line = Line(line.queue[order], jnp.arange(len(order), dtype=jnp.int32), _all_at(t, line.times))
        first_ticket = jnp.int32(self._room + len(occupied) + 1)
        return Floor(floor.waiting, occupied, running, ticket, _all_at(t, floor.customers), line, first_ticket)

    def _dispatch(self, floor: Floor, station: Array, t: Array) -> tuple[Floor, tuple[Array, Any]]:
        """Start or resume one service at a station, if one is due."""
        topology, here = self._topology, self._station == station
        running = floor.occupied if floor.running is None else floor.running
        free = (here & running).sum() < jnp.asarray(topology.tracked_servers)[station]
        queued = (topology.station_of == station) & (floor.waiting > 0)
        best = jnp.where(queued, topology.priorities, _NEVER).min()
        if floor.running is not None:
            assert floor.ticket is not None
            weakest = first_of(here & running, -self._priority, -floor.ticket)
            interrupts = ~free & jnp.asarray(topology.preemptive)[station] & (best < _at(weakest, self._priority))
            paused = first_of(here & floor.occupied & ~running, self._priority, floor.ticket)
            resumes = free & paused.any() & (_at(paused, self._priority) <= best)
            running = (running & ~(weakest & interrupts)) | (paused & resumes)
            free = (free | interrupts) & ~resumes

        line, customers, wait = floor.line, floor.customers, None
        due, queues = queued & (topology.priorities == best) & free, np.arange(len(queued), dtype=np.int32)
        if line is None:
            queue = jnp.where(due, queues, -1).max()
        else:
            candidates = (due[:, None] & (queues[:, None] == line.queue)).any(axis=0)
            head = candidates & (line.ticket == jnp.where(candidates, line.ticket, _NEVER).min())
            queue = jnp.where(head, line.queue, -1).max()
            line = line._replace(queue=jnp.where(head, -1, line.queue))
        place = first_of((self._queue == queue) & ~floor.occupied)
        if line is not None and line.times is not None:
            entered, arrived = _at(head, line.times)  # pyright: ignore[reportPossiblyUnboundVariable]
            customers, wait = choose(place, Customer(entered, arrived, t), customers), t - arrived
        floor = floor._replace(
            waiting=floor.waiting - (queues == queue), occupied=floor.occupied | place, customers=customers, line=line
        )
        if floor.ticket is not None:
            floor = floor._replace(running=running | place, ticket=jnp.where(place, floor.tickets, floor.ticket))
        return floor, (queue, wait)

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


def _at(mask: Array, tree: Any) -> Any:
    """The entries at the one true place of a mask, or 0."""
    return jax.tree.map(lambda x: jnp.where(mask, x, 0).sum(dtype=x.dtype), tree)


def _all_at(t: Array, times: Any) -> Any:
    return jax.tree.map(lambda x: jnp.full_like(x, t), times)


def ranks(among: Array, group: np.ndarray, ticket: Array) -> Array:
    """For each entry `among` some, how many of its group are ahead of it; 0 for the rest. Ties go to the first."""
    earlier = np.tri(len(group), k=-1, dtype=bool)
    ahead = (ticket < ticket[:, None]) | ((ticket == ticket[:, None]) & earlier)
    return (ahead & among & among[:, None] & (group == group[:, None])).sum(axis=1, dtype=jnp.int32)
