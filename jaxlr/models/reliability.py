"""Systems of components that fail and are repaired (Nakayama and Shahabuddin 1998, section 5.1)."""

import dataclasses
import graphlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.draws import Draw, DrawLimit
from jaxlr.core.functions import Law, Number, UserFunction, optional_function
from jaxlr.core.model import Occurrence, Step
from jaxlr.distributions.continuous import Uniform
from jaxlr.distributions.discrete import Bernoulli
from jaxlr.errors import InputError, shorten, unknown, whole_number
from jaxlr.models.gsmp.clocks import Timer
from jaxlr.models.gsmp.step import GSMP, Fired, Order, Status
from jaxlr.models.masks import first_of, ranks
from jaxlr.tracing.operations import choose
from jaxlr.typing import PyTree, State, Theta, Truth

_ORDERS = ("fcfs", "random")
_MOST_UNITS = 10_000
_UNROLLED_UP_TO = 4
_Needs = Sequence[str] | Mapping[str, int]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Component:
    """`count` identical units, all new at the start. Laws and probabilities may be functions of (theta, state).

    Args:
        life: the law of a unit's life, drawn when it is new.
        repair: the law of a repair, drawn when that starts. Without one, a failed unit stays failed.
        crew: the name of the crew that repairs it; by default the system's own repairers.
        priority: the lowest is repaired first.
        needs: components that must be operating for it to operate: a list, or a dict with the least number
            of units of each. While they are not, its units do not age.
        repair_needs: the same for its repairs, which pause and free their repairers meanwhile.
        propagates: for other components, the probability that each working unit fails along with one of
            these. Failures caused in that way spread no further.
    """

    life: Law
    repair: Law | None = None
    count: int = 1
    crew: str | None = None
    priority: float = 0
    needs: _Needs = ()
    repair_needs: _Needs = ()
    propagates: Mapping[str, Number] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Crew:
    """A class of repairers. Among units of one priority the `order` is "fcfs" or "random".

    If `preemptive`, a unit interrupts the repair of one with a higher `priority` number, which resumes afterwards.
    """

    repairers: float = 1
    order: str = "fcfs"
    preemptive: bool = False


class _SystemState(NamedTuple):
    working: Array
    """This and the next three have an entry for each unit. `begun` without `in_repair` is a paused repair."""
    begun: Array
    in_repair: Array
    ticket: Array
    """Serial numbers that give the order of the failures."""
    next_ticket: Array
    up: Array | None


class Reliability(GSMP):
    """Named components and their repairers.

    Functions see the state as a dict: "pump" is the number of that component's units that are working,
    "pump.operating" those whose needs are met too, and "up" the value of `up(theta, state)`, if that is given.
    What can be counted is "pump.failed", "pump.repaired" and, with `up`, "down": a failure of the system.

    `repairers`, `order` and `preemptive` describe the crew of the components that name none.
    `likelihood` is as for `Events`.
    """

    exponentials_as_rates = True

    def __init__(
        self,
        components: Mapping[str, Component],
        *,
        up: Callable[..., Truth] | None = None,
        repairers: float = 1,
        order: str = "fcfs",
        preemptive: bool = False,
        crews: Mapping[str, Crew] | None = None,
        likelihood: str | None = None,
    ) -> None:
        super().__init__(None, likelihood)
        all_crews = {None: Crew(repairers=repairers, order=order, preemptive=preemptive), **(crews or {})}
        _check(components, all_crews, up is not None)
        self._components = dict(components)
        self._up = optional_function(up, "up", "theta state")
        self._counts = [int(component.count) for component in components.values()]
        self._type = np.repeat(np.arange(len(components)), self._counts)
        """The index of each unit's component."""
        listed = list(components.values())
        self._priority = np.unique([c.priority for c in listed], return_inverse=True)[1].astype(np.int32)[self._type]
        self._repairable = np.array([c.repair is not None for c in listed])[self._type]
        self._crews = [
            (crew, mine)
            for name, crew in all_crews.items()
            if (mine := np.array([c.crew == name for c in listed])[self._type] & self._repairable).any()
        ]
        self._propagation: list[tuple[int, int, UserFunction]] = []
        for source, (name, component) in enumerate(components.items()):
            for target, p in component.propagates.items():
                chance = UserFunction(p, f"the spread from {name!r} to {target!r}", "theta state", "t")
                self._propagation.append((source, list(components).index(target), chance))
        targets = {target for _, target, _ in self._propagation}
        # JAX fails on an int64 index in float32 once it has met that array in float64.
        self._exposed = np.flatnonzero(np.isin(self._type, list(targets))).astype(np.int32)

        def timer(name: str, part: str, law: Law | None, cancellable: bool = False) -> Timer:
            function = UserFunction(law, f"the {part} of {name!r}", "theta state", "t")
            return Timer(f"{name}.{part}", function, cancellable=cancellable)

        repaired = {name: c for name, c in components.items() if c.repair is not None}
        self.timers = [timer(name, "life", c.life, i in targets) for i, (name, c) in enumerate(components.items())]
        self.timers += [timer(name, "repair", c.repair) for name, c in repaired.items()]
        self._sizes = self._counts + [int(c.count) for c in repaired.values()]
        self.event_names = (*(f"{name}.failed" for name in components), *(f"{name}.repaired" for name in repaired))

    @property
    def countable(self) -> tuple[str, ...]:
        return self.event_names + ("down",) * (self._up is not None)

    def sizes(self, physical: _SystemState) -> list[int]:
        return self._sizes

    def start_physical(self, theta: Theta, draw: Draw) -> _SystemState:
        none = jnp.zeros(len(self._type), bool)
        return self._with_up(theta, _SystemState(~none, none, none, none.astype(jnp.int32), jnp.int32(0), None), draw)

    def view(self, physical: _SystemState) -> dict[str, Array]:
        working = physical.working.astype(float)
        if max(self._counts) == 1:
            counts = jnp.unstack(working)
        else:
            counts = [part.sum() for part in jnp.split(working, np.cumsum(self._counts)[:-1])]
        visible = dict(zip(self._components, counts, strict=True))
        needs = {name: _least_units(component.needs) for name, component in self._components.items()}
        for name in graphlib.TopologicalSorter(needs).static_order():
            visible[f"{name}.operating"] = visible[name] * _met(needs[name], visible) if needs[name] else visible[name]
        return visible if physical.up is None else visible | {"up": physical.up}

    def assigned(self, state: State) -> None:
        return None

    def status(self, theta: Theta, physical: _SystemState, draw: Draw) -> Status:
        repairable = slice(None) if self._repairable.all() else np.flatnonzero(self._repairable)
        enabled = jnp.concatenate([physical.working, physical.begun[repairable]])
        components = self._components.values()
        if not any(c.needs or c.repair_needs for c in components) and not any(c.preemptive for c, _ in self._crews):
            return Status(enabled)
        ageing = self._needs_met(physical, [c.needs for c in components])
        return Status(enabled, jnp.concatenate([ageing, physical.in_repair[repairable]]).astype(float))

    def fire(self, theta: Theta, physical: _SystemState, unit: Array, t: Array, draw: Draw) -> Fired:
        units = len(self._type)
        broke = np.arange(units, dtype=np.int32) == unit
        mended = self._repairable & (np.cumsum(self._repairable, dtype=np.int32) + np.int32(units - 1) == unit)
        propagated = self._propagated(theta, physical, broke, t, draw)
        after = _SystemState(
            (physical.working & ~broke & ~propagated) | mended,
            physical.begun & ~mended,
            physical.in_repair & ~mended,
            jnp.where(broke, physical.next_ticket, jnp.where(propagated, physical.next_ticket + 1, physical.ticket)),
            physical.next_ticket + 2 * broke.any().astype(jnp.int32),
            None,
        )
        in_repair = self._being_repaired(after, draw.within(when=unit >= 0))
        after = self._with_up(theta, after._replace(begun=after.begun | in_repair, in_repair=in_repair), draw)
        went_down = None if physical.up is None or after.up is None else physical.up & ~after.up
        return Fired(choose(unit >= 0, after, physical), {}, (broke | propagated, went_down))

    def occurrences(self, name: str, step: Step) -> list[Occurrence]:
        failed, went_down = step.details
        if name == "down":
            return [(went_down, {})]
        index = self.event_names.index(name)
        if index < len(self._counts):
            return [((failed & (self._type == index)).sum(), {})]
        return super().occurrences(name, step)

    @property
    def units(self) -> int:
        return len(self._type)

    @property
    def component_names(self) -> list[str]:
        return list(self._components)

    @property
    def has_independent_lives(self) -> bool:
        """Whether each unit has one life, which starts at time 0 and which no other unit affects."""
        return not any(c.repair is not None or c.needs or c.propagates for c in self._components.values())

    def with_one_failure_fewer(self, theta: Theta, physical: _SystemState) -> dict[str, Array]:
        """The visible states, stacked by component, in which one of its failed units works, if it has any."""

        def mended(component: Array) -> dict[str, Array]:
            working = physical.working | first_of(~physical.working & (self._type == component))
            return self.view(self._with_up(theta, physical._replace(working=working, up=None), Draw(None)))

        return jax.vmap(mended)(jnp.arange(len(self._counts)))

    def failed_units(self, visible: dict[str, Array]) -> Array:
        return self.units - jnp.stack([visible[name] for name in self._components]).sum()

    def draw_limits(self, physical: _SystemState) -> dict[str, DrawLimit]:
        lives, repairs = self.timers[: len(self._counts)], self.timers[len(self._counts) :]
        together = self._propagation or any(c.repair_needs for c in self._components.values())
        most = sum(min(crew.repairers, mine.sum()) for crew, mine in self._crews) if together else 1
        return {x.name: DrawLimit("life", 1) for x in lives} | {
            x.name: DrawLimit("repair", max(1, int(most))) for x in repairs
        }

    def order(self, theta: Theta, physical: _SystemState) -> Order:
        if any(0 < crew.repairers < mine.sum() for crew, mine in self._crews):
            return Order("units wait for a repairer")
        return Order("a failure can cancel other lives") if self._propagation else super().order(theta, physical)

    def relevant_state(self, physical: _SystemState) -> _SystemState:
        return self.canonical(physical)

    def canonical(self, physical: _SystemState, has_phases: bool = False) -> _SystemState:
        """A standard form, equal for states with the same future under exponential laws, or given the phases."""
        units = self.units
        stage, ticket = jnp.divmod(jnp.sort(self._sort_keys(physical, has_phases)) % (4 * units), units)
        begun = (stage == 1) | (stage == 2)
        return _SystemState(stage == 3, begun, stage == 2, ticket.astype(jnp.int32), jnp.int32(units), physical.up)

    def unit_ranks(self, physical: _SystemState) -> Array:
        """`canonical` lists the units of each timer by rising rank, and units of one rank are interchangeable."""
        keys = self._sort_keys(physical, has_phases=True)
        return jnp.concatenate([keys, keys[self._repairable]])

    def _sort_keys(self, physical: _SystemState, has_phases: bool) -> Array:
        """Each unit's component, stage and ticket, as one number: that sorts much faster than several keys."""
        line, ticket_outlasts_start = self._lines(has_phases)
        queued = ~physical.working & (line >= 0) & (~physical.begun | ticket_outlasts_start)
        ticket = ranks(queued, line, physical.ticket) if (line >= 0).any() else jnp.zeros_like(physical.ticket)
        stage = 3 * physical.working.astype(np.int32) + physical.begun + physical.in_repair
        return ticket + (4 * self._type + stage) * self.units

    def like_units(self) -> list[int]:
        """The sizes of the runs of interchangeable units: whichever of them fires, the `canonical` result is equal."""
        _, distinct = self._lines()
        runs = list(self._counts)
        for index in np.unique(self._type[self._repairable]):
            runs += [1] * self._counts[index] if distinct[self._type == index].any() else [self._counts[index]]
        return runs

    def _lines(self, has_phases: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For each unit: the repair queue that it waits in, or -1; and whether a paused repair rejoins that queue."""
        line = np.full(len(self._type), -1)
        pauses = np.array([bool(c.repair_needs) for c in self._components.values()])[self._type]
        for index, (crew, mine) in enumerate(self._crews):
            pauses |= mine & crew.preemptive
            for priority in np.unique(self._priority[mine]) if 0 < crew.repairers < mine.sum() else ():
                level = mine & (self._priority == priority)
                # Paused repairs of one component differ only in their phases.
                if len(np.unique(self._type[level])) > 1 or (has_phases and pauses[level].any()):
                    line[level] = index + len(self._crews) * priority
        return line, pauses & (line >= 0)

    def _with_up(self, theta: Theta, physical: _SystemState, draw: Draw) -> _SystemState:
        if self._up is None:
            return physical
        return physical._replace(up=draw.condition(self._up.number(theta, self.view(physical)), self._up.label))

    def _needs_met(self, physical: _SystemState, needs: list[_Needs]) -> Array:
        """For each unit, whether its component's entry in `needs` is met."""
        allowed = jnp.ones(len(self._type), bool)
        visible = self.view(physical) if any(needs) else {}
        for index, own in enumerate(needs):
            if own:
                allowed &= (self._type != index) | _met(_least_units(own), visible)
        return allowed

    def _propagated(self, theta: Theta, physical: _SystemState, broke: Array, t: Array, draw: Draw) -> Array:
        """A mask of the units to which the failure of `broke` propagates."""
        if not self._propagation:
            return jnp.zeros_like(broke)
        visible, types = self.view(physical), self._type[self._exposed]
        chance, at_risk = jnp.zeros(len(types)), jnp.zeros(len(types), bool)
        for source, target, function in self._propagation:
            p, strikes = function.number(theta, visible, t=t), (broke & (self._type == source)).any()
            draw.within(when=strikes, label=function.label).check(Bernoulli(p))
            chance, at_risk = jnp.where(strikes & (types == target), p, chance), at_risk | (strikes & (types == target))
        labelled = draw.within(label=shorten(", ".join(function.label for *_, function in self._propagation), 200))
        hit = labelled("propagates", Bernoulli(chance), when=at_risk & (physical.working & ~broke)[self._exposed]) == 1
        exposed = np.isin(np.arange(len(broke)), self._exposed)
        return exposed & hit[np.maximum(np.cumsum(exposed) - 1, 0)]

    def _being_repaired(self, physical: _SystemState, draw: Draw) -> Array:
        """Assign the repairers, and return a mask of the units that they work on."""
        ready = ~physical.working & self._needs_met(physical, [c.repair_needs for c in self._components.values()])
        progress = jnp.where(physical.in_repair, 0, 2 - physical.begun.astype(np.int32))
        random = any(crew.order == "random" for crew, _ in self._crews)
        random_key = draw("order", Uniform(0, 1), shape=ready.shape) if random else None
        assigned = jnp.zeros_like(ready)
        for crew, mine in self._crews:
            if crew.repairers >= mine.sum():
                assigned |= ready & mine
                continue
            rank = 3 * self._priority + progress
            rank = rank if crew.preemptive else jnp.where(physical.in_repair, -1, rank)
            keys = rank, random_key if crew.order == "random" else physical.ticket

            def one_more(_: int, assigned: Array, among: Array = ready & mine, keys: PyTree = keys) -> Array:
                return assigned | first_of(among & ~assigned, *keys)

            if crew.repairers > _UNROLLED_UP_TO:
                assigned = lax.fori_loop(0, int(crew.repairers), one_more, assigned)
                continue
            for repairer in range(int(crew.repairers)):
                assigned = one_more(repairer, assigned)
        return assigned


def _least_units(needs: _Needs) -> dict[str, int]:
    return dict(needs) if isinstance(needs, Mapping) else dict.fromkeys([needs] if isinstance(needs, str) else needs, 1)


def _met(least: dict[str, int], visible: dict[str, Array]) -> Truth:
    met = True
    for name, count in least.items():
        met &= visible[f"{name}.operating"] >= count
    return met


def _check(components: Mapping[str, Component], crews: dict[str | None, Crew], has_up: bool) -> None:
    if not (
        isinstance(components, Mapping) and components and all(isinstance(c, Component) for c in components.values())
    ):
        raise InputError("components must be a dict from names to jaxlr.Component, with at least one entry.")
    for name, crew in crews.items():
        owner = "" if name is None else f" of crew {name!r}"
        if crew.repairers != math.inf:
            whole_number(f"repairers{owner}", crew.repairers, 0)
        if crew.order not in _ORDERS:
            raise InputError(f"the order{owner}: {unknown('order', crew.order, _ORDERS)}")
    depends_on = {}
    for name, component in components.items():
        if "." in name or (has_up and name == "up"):
            raise InputError(f"A component cannot be called {name!r}. Choose a name with no dot, other than 'up'.")
        whole_number(f"count of {name!r}", component.count, 1, _MOST_UNITS)
        if component.crew not in crews:
            raise InputError(f"component {name!r}: {unknown('crew', component.crew, [c for c in crews if c])}")
        needs = [*_least_units(component.needs).items(), *_least_units(component.repair_needs).items()]
        for other in (*dict(needs), *component.propagates):
            if other not in components:
                raise InputError(f"component {name!r}: {unknown('component', other, components)}")
        for other, count in needs:
            whole_number(f"the units of {other!r} that {name!r} needs", count, 1, int(components[other].count))
        depends_on[name] = dict(needs)
    if sum(component.count for component in components.values()) > _MOST_UNITS:
        raise InputError(f"A system can have at most {_MOST_UNITS:,} units.")
    try:
        graphlib.TopologicalSorter(depends_on).prepare()
    except graphlib.CycleError as error:
        cycle = shorten(" needs ".join(reversed(error.args[1])), 200)
        raise InputError(f"The dependencies form a cycle, which could never restart: {cycle}. Remove one.") from None
