"""What a model's structure says about moving the times of its events, which its jaxpr cannot tell."""

import functools
from typing import Any

import jax

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Measure
from jaxlr.engine.program import Program
from jaxlr.engine.stage import zeros_like
from jaxlr.errors import InputError
from jaxlr.models.events import Events
from jaxlr.models.gsmp import arcs
from jaxlr.models.gsmp.step import GSMP, Order
from jaxlr.tracing.dependence import Dependence, union

_MOST_CHECKED_UNITS = 64
_MOST_ARCS = 512
_AT_THE_END = "only a total or an average changes smoothly when an event crosses the end of the path"
_HITTING = "it is biased up to a hitting time (until)"
_CYCLES = "it is biased over regeneration cycles; give the horizon a time or steps instead"


class Timing:
    """`horizon` is the user's own, which may be the long run. Each `against` gives a reason, or None."""

    def __init__(self, program: Program, horizon: Horizon, observed: bool = False) -> None:
        self._program, self._horizon, self._observed = program, horizon, observed
        self._model = program.problem.model
        self.matters = isinstance(self._model, GSMP)
        """Whether the model has events whose times could move."""
        self.has_clocks = self.matters and bool(program.cursor.state.clock_groups)

    def _of_model(self, read: Any) -> Any:
        found = []
        program = self._program
        jax.eval_shape(
            lambda x: found.append(read(program.theta(x), zeros_like(program.cursor.state).physical)), program.inputs
        )
        return found[0]

    @functools.cached_property
    def order(self) -> Order:
        model = self._model
        assert isinstance(model, GSMP)
        order: Order = self._of_model(model.order)
        if order.matters or order.commutes or order.never_changes:
            return order
        if not all(group.state_independent for group in self._program.cursor.state.clock_groups):
            return Order("a clock's law depends on the state or the time")
        if self._of_model(lambda theta, physical: len(arcs.draws_of_events(model, theta, physical))):
            return Order("events make draws of their own")
        if self.units > _MOST_CHECKED_UNITS:
            return Order(f"more than {_MOST_CHECKED_UNITS} events can be under way")
        return order

    @functools.cached_property
    def units(self) -> int:
        model = self._model
        return self._of_model(lambda _, physical: sum(model.sizes(physical))) if isinstance(model, GSMP) else 0

    @property
    def by_units(self) -> str | None:
        if not self.matters:
            return None
        return "units" if self.order.commutes or self.order.never_changes else "checked"

    def against_units(self, measure: Measure) -> str | None:
        if not self.matters:
            return None
        horizon, order = self._horizon, self.order
        if self._observed:
            return _moves_times("observed paths do not show the clocks")
        if (always := self._against_any()) or (order.never_changes and horizon.time is None):
            return always
        if not measure.is_integral:
            return _moves_times(_AT_THE_END)
        if order.matters:
            return _moves_times(f"their order may matter, as {order.matters}")
        return _moves_times(_HITTING) if order.commutes and horizon.until else None

    def against_arcs(self, measure: Measure) -> str | None:
        if always := self._against_any():
            return always
        if self._horizon.until:
            return _moves_times(_HITTING)
        return None if measure.is_integral else _moves_times(_AT_THE_END)

    def _against_any(self) -> str | None:
        if self._model.idles:
            return _moves_times("a rate varies in time")
        return _moves_times(_CYCLES) if self._horizon.regeneration else None

    @functools.cached_property
    def arcs(self) -> int | None:
        """How many arcs can leave a state, if this is a CTMC whose arcs can be listed."""
        model = self._model
        if not isinstance(model, GSMP) or self.has_clocks or model.idles or self.uses_time(rewards=False):
            return None
        if not self._of_model(lambda _, physical: model.relevant_state(physical) is physical):
            return None
        try:
            count = self._of_model(lambda theta, physical: len(arcs.choices(model, theta, physical)))
        except InputError:
            return None
        return count if count <= _MOST_ARCS else None

    @property
    def prefers_arcs(self) -> bool:
        """Whether IPA by arcs covers all that IPA by units does."""
        own_rule = isinstance(self._model, GSMP) and self._model.common_successor is not None
        return self.arcs is not None and (own_rule or isinstance(self._model, Events))

    @functools.cached_property
    def _time_marks(self) -> tuple[list[Dependence], Any, Any]:
        program, time = self._program, len(self._program.layout.shapes)
        marks = program.marked({}, Dependence(frozenset({time})))[0]
        made = marks[program.advance].made
        # The time that is left is a race's limit in any model.
        laws = [(getattr(x.arguments, "rates", x.arguments), x.when) for x in made.values()]
        return jax.tree.leaves(laws), marks[program.advance].interim.levels, marks[program.finish].after

    def uses_time(self, *, rewards: bool = True, results: bool = False) -> bool:
        """Whether t reaches the draws, and perhaps what a state earns or the measures' results."""
        laws, levels, values = self._time_marks
        mark = union([*laws, *(levels if rewards else ()), *(values if results else ())])
        return len(self._program.layout.shapes) in {*mark.moves, *mark.jumps}


def _moves_times(why_not: str) -> str:
    return f"moves the times of events, and IPA is not valid for that here: {why_not}."
