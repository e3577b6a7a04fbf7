"""Where a customer goes after a service."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.functions import UserFunction, ignores_argument
from jaxlr.distributions.discrete import Categorical
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.models.queueing.stations import Queue, Topology
from jaxlr.tracing.operations import stop_gradient
from jaxlr.typing import PyTree, State, Theta

# A row that sums to within this of 1 lets no one leave: thirds typed as 0.333333 do not leak customers.
_SLACK = 1e-5
_RULE = "probabilities must not be negative or sum past 1"


class Routing:
    """The routing probabilities, as a sparse matrix. A queue's row lists its targets, and last the exit."""

    def __init__(self, topology: Topology) -> None:
        self._queues = queues = topology.queues
        width = max(len(queue.routing) for queue in queues)
        self._targets = np.full((len(queues), width + 1), -1, np.int32)
        self._fixed = np.zeros((len(queues), width + 1))
        self._varying: dict[int, dict[int, UserFunction]] = {}
        index = {queue.name: position for position, queue in enumerate(queues)}
        for row, queue in enumerate(queues):
            for column, (target, chance) in enumerate(queue.routing.items()):
                self._targets[row, column] = _find(target, queue, index, topology)
                if callable(chance):
                    label = f"the routing from {queue.name!r} to {target!r}"
                    self._varying.setdefault(row, {})[column] = UserFunction(chance, label, "theta state", "t")
                else:
                    self._fixed[row, column] = chance
            total = self._fixed[row].sum()
            if not (self._fixed[row].min() >= 0 and total <= 1 + _SLACK):
                given = ", ".join(f"{x:g}" for x in self._fixed[row, : len(queue.routing)])
                raise InputError(f"the routing of {queue.name!r}: {_RULE}, but they are {shorten(given)}.")
            if row not in self._varying and total < 1 - _SLACK:
                self._fixed[row, -1] = 1 - total

    def ignores_state(self, theta: Theta, state: State) -> bool:
        entries = [entry for row in self._varying.values() for entry in row.values()]
        return ignores_argument(lambda at: [entry.number(theta, at[0], t=at[1]) for entry in entries], (state, 0.0))

    def common_targets(self) -> np.ndarray:
        """For each pair of queues, a third that both can send a customer to, or -1. The last index is the outside."""
        outside = len(self._queues)
        sends = np.zeros((outside + 1, outside + 1), bool)
        sends[outside, :outside] = [queue.arrivals is not None for queue in self._queues]
        for row, (targets, chances) in enumerate(zip(self._targets, self._fixed, strict=True)):
            sends[row, targets[chances > 0]] = True
            sends[row, targets[list(self._varying.get(row, ()))]] = True
            sends[row, outside] |= row in self._varying
        np.fill_diagonal(sends, False)
        shared = sends[:, None] & sends[None]
        return np.where(shared.any(axis=2), shared.argmax(axis=2), -1)

    def target(self, theta: Theta, state: State, source: Array, t: Array, draw: Draw) -> Array:
        """The queue that a customer from `source` heads for, or -1 for the outside."""
        if not self._varying and (self._fixed.max(axis=1) == 1).all():
            return jnp.asarray(self._targets[np.arange(len(self._fixed)), self._fixed.argmax(axis=1)])[source]
        chances: PyTree = jnp.asarray(self._fixed)[source]
        if self._varying:
            chances = list(chances)
        labels = []
        for row, entries in self._varying.items():
            own: list[PyTree] = list(self._fixed[row, :-1])
            for column, entry in entries.items():
                own[column] = entry.number(theta, state, t=t).astype(float)
                labels.append(entry.label)
            rest = 1 - sum(own)
            held = stop_gradient(rest)
            listed = jnp.stack(own[: len(self._queues[row].routing)])
            draw.within(when=source == row, label=f"the routing of {self._queues[row].name!r}").require(
                (listed >= 0) & (held >= -_SLACK), f"{_RULE}, but they are {{}}.", listed
            )
            own.append(jnp.where(held < _SLACK, rest - held, rest))
            for column in (*entries, -1):
                chances[column] += jnp.where(source == row, own[column], 0)
        labelled = draw.within(label=shorten(", ".join(labels), 200) or "the routing")
        labelled.owner = source, len(self._queues)
        return jnp.asarray(self._targets)[source, labelled("routing", Categorical(chances), when=source >= 0)]


def _find(target: str, source: Queue, index: dict[str, int], topology: Topology) -> int:
    station, _, kind = str(target).partition(".")
    name = f"{station}.{kind or source.kind}".rstrip(".")
    if station not in topology.names:
        cause = unknown("station", station, topology.names)
    elif kind and kind not in topology.classes:
        cause = unknown("class", kind, topology.classes)
    elif name not in index:
        cause = f"it leads to {name!r}, which has no service law. Give it one."
    else:
        return index[name]
    raise InputError(f"the routing of {source.name!r}: {cause}")
