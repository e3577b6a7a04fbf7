"""The facts about a problem that the rules of validity go by.

The problem is traced once. Each leaf of θ and the real value of each draw is a numbered source, and is followed
through the jaxpr to all that it reaches.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax

from jaxlr.core.draws import Site
from jaxlr.core.horizon import Horizon
from jaxlr.core.streams import value_like
from jaxlr.distributions.base import Distribution, log_density, users_laws
from jaxlr.distributions.competing import CompetingRates
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage, zeros_like
from jaxlr.errors import InputError, unknown
from jaxlr.models.gsmp import arcs
from jaxlr.models.gsmp.step import GSMP, Order
from jaxlr.tracing.dependence import Dependence, follow, union
from jaxlr.typing import Leaves, State, Theta

OWN_VALUE = -1
_MOST_CHECKED_EVENTS, _MOST_ARCS = 64, 512
_Found = TypeVar("_Found")


class TracedDraw(NamedTuple):
    """A draw, and what its law depends on."""

    name: str
    site: Site
    arguments: object
    """The law, with a `Dependence` in place of each array."""
    law: Dependence
    at_start: bool
    density: Dependence
    """What the log-density depends on, if a user wrote it. `OWN_VALUE` stands for the value drawn."""

    @property
    def pathwise_once(self) -> Iterable[str]:
        """The arguments in which the quantile has no second derivative. A jump in a density is a kink in it."""
        law = self.site.law
        return law.arguments if OWN_VALUE in self.density.jumps else law.pathwise_once

    def moved_by(self, arguments: Iterable[str]) -> Iterator[tuple[str, frozenset[int]]]:
        for argument in arguments:
            marks = jax.tree.leaves(operator.attrgetter(argument)(self.arguments))
            yield argument.rpartition(".")[2], union(marks).moves


def _density_mark(law: Distribution, shapes: Any, marks: Any) -> Dependence:
    """A user's law need not declare the kinks of its density, as they are read from its jaxpr."""
    found = []
    for rest, own_shapes, own_marks in zip(*map(users_laws, (law, shapes, marks)), strict=True):
        like = jax.eval_shape(lambda x, rest=rest: _blank_value(eqx.combine(x, rest)), own_shapes)
        jaxpr = jax.make_jaxpr(lambda x, value, rest=rest: log_density(eqx.combine(x, rest), value))(own_shapes, like)
        is_real = [x.dtype.kind == "f" for x in jax.tree.leaves(like)]
        value = [Dependence(frozenset({OWN_VALUE}), is_random=True) if real else Dependence() for real in is_real]
        found += follow(jaxpr, [*(Dependence(mark.moves) for mark in jax.tree.leaves(own_marks)), *value])
    return union(found)


def _blank_value(law: Distribution) -> Any:
    return zeros_like(value_like(law, law.value_shape))


class Analysis:
    """`horizon` is the user's own, which may be the long run. The program's is always finite."""

    def __init__(self, program: Program, horizon: Horizon, is_observed: bool = False) -> None:
        self.program, self.horizon, self.is_observed = program, horizon, is_observed
        self.model, self.measures = program.problem.model, list(program.problem.measures.values())
        self._leaf_count = len(program.layout.shapes)
        self._time = self._leaf_count
        """The number of t as a source, when it is followed in place of the draws."""
        names = dict.fromkeys(name for stage in program.marks for name in stage.sites)
        self.source = {name: self._leaf_count + k for k, name in enumerate(names)}
        """The number of each draw as a source. The leaves of θ come first."""
        values = {name: Dependence(frozenset({k}), is_random=True) for name, k in self.source.items()}
        by_stage, of_last = program.marked(values)
        self.draws = [
            TracedDraw(
                name,
                stage.sites[name],
                made.arguments,
                union(jax.tree.leaves(made[:2])),
                stage is program.begin,
                _density_mark(stage.sites[name].law, stage.shapes.made[name].arguments, made.arguments),
            )
            for stage, replay in by_stage.items()
            for name, made in replay.made.items()
        ]
        self.can_be_pathwise = frozenset(names) - {x.name for x in self.draws if not x.site.law.has_pathwise}
        last = jax.tree.unflatten(jax.tree.structure(program.path_state), of_last)
        self.of_path = union([*(x.law for x in self.draws), by_stage[program.begin].after.done, last.done])
        """What the course of a path depends on: the laws of its draws, and when it ends."""
        self.of_measures: list[Dependence] = by_stage[program.finish].after
        self.has_events = isinstance(self.model, GSMP)
        """Whether the model has events whose times could move."""
        self.has_clocks = self.has_events and bool(program.path_state.state.clock_groups)
        limits = [x.arguments.limit for x in self.draws if isinstance(x.site.law, CompetingRates)]  # pyright: ignore
        self.move_event_times = union([last.time, *limits]).moves if self.has_events else frozenset()
        visible = jax.make_jaxpr(self.model.visible)(program.path_state.state)
        self.move_state = union(follow(visible, jax.tree.leaves(last.state))).moves

    def draws_under(self, name: str) -> set[str]:
        """The draw of this name, or all the draws of the event or station of this name."""
        under = {x for x in self.source if x == name or x.startswith((f"{name}.", f"{name}#"))}
        if not under:
            raise InputError(unknown("draw", name, self.source))
        return under

    def movers(self, pathwise: Collection[str]) -> Callable[[Iterable[int]], frozenset[int]]:
        """A function from some sources to the leaves of θ that move them, if these draws are pathwise."""
        moved_by = {
            k: frozenset({k} if k < self._leaf_count else ()) for k in range(self._leaf_count + len(self.source))
        }

        def movers(sources: Iterable[int]) -> frozenset[int]:
            return frozenset().union(*(moved_by[source] for source in sources))

        before = None
        while before != (before := dict(moved_by)):
            for draw in (x for x in self.draws if x.name in pathwise):
                moved_by[self.source[draw.name]] |= movers(draw.law.moves)
        return movers

    @functools.cached_property
    def event_order(self) -> Order:
        """What is known of two events that change places. If nothing is, the paths can be checked."""
        order = self.read(lambda model, theta, state: model.order(theta, state))
        if order.matters or order.commutes or order.never_changes:
            return order
        if not all(group.state_independent for group in self.program.path_state.state.clock_groups):
            return Order("a clock's law depends on the state or the time")
        if self.read(lambda *at: len(arcs.draws_of_events(*at))):
            return Order("events make draws of their own")
        if self.concurrent_events > _MOST_CHECKED_EVENTS:
            return Order(f"more than {_MOST_CHECKED_EVENTS} events can be under way")
        return order

    @functools.cached_property
    def concurrent_events(self) -> int:
        return self.read(lambda model, _, state: sum(model.sizes(state)))

    @functools.cached_property
    def arcs(self) -> int | None:
        """How many arcs can leave a state, if the model is a Markov chain whose arcs can be listed."""
        if self.model.continuous and (self.has_clocks or self.model.idles or self.uses_time(rewards=False)):
            return None
        try:
            count = self.read(arcs.count)
        except InputError:
            return None
        return count if 0 < count <= _MOST_ARCS else None

    def uses_time(self, *, rewards: bool = True, results: bool = False) -> bool:
        """Whether t reaches the draws, or else the `rewards` or the measures' `results` if those are asked about."""
        step, values = self._of_time[self.program.advance], self._of_time[self.program.finish].after
        # The time that is left is the limit of the competing rates in any model.
        laws = jax.tree.leaves([(getattr(x.arguments, "rates", x.arguments), x.when) for x in step.made.values()])
        reached = union([*laws, *(step.interim.levels if rewards else ()), *(values if results else ())])
        return self._time in {*reached.moves, *reached.jumps}

    @functools.cached_property
    def _of_time(self) -> dict[Stage, Replay]:
        return self.program.marked({}, Dependence(frozenset({self._time})))[0]

    def read(self, read: Callable[[GSMP, Theta, State], _Found]) -> _Found:
        """Something about the model's structure, which takes a traced θ and state to find out."""
        program, found = self.program, []

        def trace(inputs: Leaves) -> None:
            state = arcs.physical_state(zeros_like(program.path_state.state))
            found.append(read(cast(GSMP, self.model), program.theta(inputs), state))

        jax.eval_shape(trace, program.inputs)
        return found[0]
