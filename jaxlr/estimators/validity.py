"""The rules of validity: when a mix of LR and IPA is unbiased (L'Ecuyer 1989).

Each draw is differentiated by the likelihood ratio, which holds its value fixed, or by IPA, which holds its quantile
fixed. The estimate is unbiased for a parameter if, with those held, the measure and the likelihood are continuous
in it. So a parameter is refused if it

1. sets the horizon's time or steps;
2. moves the support of an LR draw;
3. reaches a jump, such as a comparison, itself or through the value of an IPA draw;
4. moves the times of events, unless the conditions in `gsmp_ipa` or `ctmc_ipa` hold;
5. reaches a discrete draw that was assigned to IPA.

A second derivative also needs the first to be continuous: no kink that both of its parameters reach, and no
moving events.

These rules read the traced model. What only the paths can show, such as a rate of exactly 0, is checked in
`results.reading` and `runner.pilots.continuity`. The words for these refusals are in `objections`.
"""

import abc
import functools
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from jaxlr.core.measures import Measure
from jaxlr.distributions.competing import CompetingRates
from jaxlr.distributions.stacked import is_sampled_by_key
from jaxlr.estimators.analysis import OWN_VALUE, Analysis, TracedDraw
from jaxlr.estimators.objections import Kind, Objection
from jaxlr.tracing.dependence import union
from jaxlr.transforms.base import Transform

Findings = Iterator[tuple[Iterable[int], Objection]]
"""Leaves of θ, each group with what stands against it. The first objection to a leaf is the one that is reported."""


class EventTimes(Transform):
    """A way to give the times of events pathwise derivatives."""

    @abc.abstractmethod
    def objection(self, analysis: Analysis, measure: Measure) -> Objection | None:
        """Why it is biased for this measure, if it is."""

    @abc.abstractmethod
    def pairs_checked(self, analysis: Analysis) -> int:
        """Among how many events each step compares all pairs."""

    def verdict(self, analysis: Analysis, assignment: "Assignment") -> "Verdict":
        return Verdict(analysis, assignment)


class Assignment(NamedTuple):
    """Which draws are differentiated by IPA, and how the times of events are. All else is LR."""

    pathwise: frozenset[str] = frozenset()
    event_times: EventTimes | None = None
    likelihood: Transform | None = None
    """What scores the LR draws by another likelihood than their own."""

    def used_by(self, analysis: Analysis, leaves: Collection[int]) -> "Assignment":
        """Only the parts that these leaves of θ reach, as the rest would be compiled for nothing."""
        movers = analysis.movers(self.pathwise)
        used = frozenset(name for name in self.pathwise if not movers([analysis.source[name]]).isdisjoint(leaves))
        return Assignment(used, None if movers(analysis.move_event_times).isdisjoint(leaves) else self.event_times)

    def verdict(self, analysis: Analysis) -> "Verdict":
        return self.event_times.verdict(analysis, self) if self.event_times else Verdict(analysis, self)


class Verdict:
    """The rules, applied to one assignment. Measures and leaves of θ go by their index."""

    def __init__(self, analysis: Analysis, assignment: Assignment) -> None:
        self.analysis, self.assignment = analysis, assignment
        self.movers = movers = analysis.movers(assignment.pathwise)
        self.lr_draws = [x for x in analysis.draws if x.name not in assignment.pathwise]
        self.move_events = movers(analysis.move_event_times)
        self.by_ipa = self.move_events | movers(analysis.source[name] for name in assignment.pathwise)
        """The leaves that reach an IPA draw, or move the times of events."""
        self.by_lr = {leaf: draw.site.label for draw in self.lr_draws for leaf in movers(draw.law.moves)}
        """The leaves that reach an LR draw, each with one such draw."""
        self._found = functools.cache(self._first_objections)

    def objection(self, measures: Iterable[int], leaves: tuple[int, ...]) -> Objection | None:
        """Why the derivative of these measures in one or two leaves is refused, if it is."""

        def found(order: int, leaf: int) -> Objection | None:
            return next(filter(None, (self._found(order, measure).get(leaf) for measure in measures)), None)

        if (first := next(filter(None, (found(1, leaf) for leaf in leaves)), None)) or len(leaves) == 1:
            return first
        if not self.move_events.isdisjoint(leaves):
            return Objection(Kind.EVENT_TIMES_TWICE)
        return found(2, leaves[1]) and found(2, leaves[0])

    def against_first_derivatives(self, measure: int) -> Findings:
        analysis, event_times = self.analysis, self.assignment.event_times
        horizon = analysis.program.horizon_mark
        yield [*horizon.moves, *horizon.jumps], Objection(Kind.HORIZON)
        for draw in reversed(self.lr_draws):
            # A CTMC's stay ends at the next clock or the horizon. Rules 1 and 4 cover what moves that limit.
            if not isinstance(draw.site.law, CompetingRates):
                kind = Kind.UNKNOWN_SUPPORT if is_sampled_by_key(draw.site.law) else Kind.SUPPORT
                yield from self._arguments(draw, draw.site.law.moves_support, kind)
        reached = analysis.of_measures[measure] | analysis.of_path
        yield from self._places(reached.jumps, Kind.JUMP, Kind.JUMP_BY_DRAW)
        if event_times is None:
            yield self.move_events, Objection(Kind.CLOCK_SPEED)
        elif objection := event_times.objection(analysis, analysis.measures[measure]):
            yield self.move_events, objection
        for draw in analysis.draws:
            if draw.name in self.assignment.pathwise - analysis.can_be_pathwise:
                yield self.movers(draw.law.moves), Objection(Kind.DISCRETE, draw.site.label)

    def against_second_derivatives(self, measure: int) -> Findings:
        for draw in reversed(self.analysis.draws):
            if draw.name in self.assignment.pathwise:
                yield from self._arguments(draw, draw.pathwise_once, Kind.KINKED_QUANTILE)
            else:
                yield from self._arguments(draw, draw.site.law.bends_density, Kind.KINKED_ARGUMENT)
                yield self.movers(draw.density.crossings - {OWN_VALUE}), Objection(Kind.KINKED_DENSITY, draw.site.label)
        reached = self.analysis.of_measures[measure] | self.analysis.of_path
        yield from self._places(reached.kinks, Kind.KINK, Kind.KINK_BY_DRAW)

    def label(self, leaves: Iterable[int]) -> str:
        """Whether a derivative is by "lr", "ipa" or "hybrid", by the draws that its leaves reach."""
        direct = union(self.analysis.of_measures).moves.difference(self.by_lr)
        pathwise = self.by_ipa | self.analysis.move_state | direct
        labels = {("hybrid" if leaf in self.by_lr else "ipa") if leaf in pathwise else "lr" for leaf in leaves}
        return labels.pop() if len(labels) == 1 else "hybrid"

    def _first_objections(self, order: int, measure: int) -> dict[int, Objection]:
        rules = self.against_first_derivatives if order == 1 else self.against_second_derivatives
        return {leaf: objection for leaves, objection in reversed(list(rules(measure))) for leaf in leaves}

    def _arguments(self, draw: TracedDraw, arguments: Iterable[str], kind: Kind) -> Findings:
        for argument, sources in reversed(list(draw.moved_by(arguments))):
            yield self.movers(sources), Objection(kind, draw.site.label, argument)

    def _places(self, places: dict[int, str], directly: Kind, by_draw: Kind) -> Findings:
        labels = {self.analysis.source[x.name]: x.site.label for x in self.analysis.draws}
        for source, place in sorted(places.items()):
            kind = by_draw if source in labels else directly
            yield self.movers([source]), Objection(kind, labels.get(source, ""), place)


class Request(NamedTuple):
    """The derivatives that an assignment is wanted for."""

    analysis: Analysis
    leaves: frozenset[int]
    measures: tuple[int, ...]
    order: int
    unchecked: bool
