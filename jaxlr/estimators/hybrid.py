"""The hybrid of IPA and the likelihood ratio (L'Ecuyer 1989).

    ∇h + h S

∇h passes through the draws that are assigned to IPA, and S is the score of the others. The causal and centred forms
of `likelihood_ratio` apply as they are.

Conditions: no IPA draw reaches a jump, and θ moves the support of no LR draw. See `validity`.
"""

import dataclasses
from collections.abc import Mapping

from jaxlr.errors import InputError
from jaxlr.estimators.ctmc_ipa import in_order_of_preference
from jaxlr.estimators.gsmp_ipa import ClockTimes, clock_times
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.validity import Assignment, EventTimes, Request, Verdict
from jaxlr.tracing.dependence import union


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(LikelihoodRatio):
    """IPA for some draws, and the likelihood ratio for the rest. This is `method="hybrid"`.

    Args:
        draws: "ipa" or "lr" by the name of a draw, an event or a station. By default, IPA wherever it is valid.
        causal, baseline, window: as for `LikelihoodRatio`.
    """

    draws: Mapping[str, str] | None = dataclasses.field(default=None, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        ways = () if self.draws is None else self.draws.values() if isinstance(self.draws, Mapping) else [None]
        if not all(way in ("ipa", "lr") for way in ways):
            raise InputError('draws must give "ipa" or "lr" by name, as in { work = "ipa" }.')

    def assignments(self, request: Request) -> list[Assignment]:
        analysis = request.analysis
        if self.draws is None:
            return [*self.with_events(request), Assignment()]
        named: set[str] = set()
        for under in (analysis.draws_under(name) for name, way in self.draws.items() if way == "ipa"):
            named |= under & analysis.can_be_pathwise or under
        return [Assignment(frozenset(named), clock_times(analysis)).used_by(analysis, request.leaves)]

    def with_events(self, request: Request) -> list[Assignment]:
        """The most pathwise assignments that are valid, for each way to treat the times of events."""
        first = most_pathwise(request, clock_times(request.analysis))
        # If the check of the events' order fails on the paths, the rest may still be pathwise.
        untimed = [most_pathwise(request, None)] * (first.event_times == ClockTimes(checks_order=True))
        return [*in_order_of_preference(request.analysis, first), *untimed]

    def label(self, verdict: Verdict, leaves: tuple[int, ...]) -> str:
        return verdict.label(leaves)


def most_pathwise(request: Request, event_times: EventTimes | None) -> Assignment:
    """The assignment in which every draw is pathwise that validly can be."""
    analysis, is_second = request.analysis, request.order > 1
    reached = union([analysis.of_path, *(analysis.of_measures[m] for m in request.measures)])
    unsafe = {*reached.jumps, *(reached.kinks if is_second else ())}
    measures = (analysis.measures[m] for m in request.measures)
    if event_times is None or is_second or any(event_times.objection(analysis, x) for x in measures):
        event_times, unsafe = None, unsafe | analysis.move_event_times
    for draw in analysis.draws if is_second else ():
        if any(sources for _, sources in draw.moved_by(draw.pathwise_once)):
            unsafe.add(analysis.source[draw.name])
    safe = None
    # A draw that moves the support of an LR draw must be LR too.
    while safe != (safe := {name for name in analysis.can_be_pathwise if analysis.source[name] not in unsafe}):
        for draw in (x for x in analysis.draws if x.name not in safe):
            unsafe.update(*(sources for _, sources in draw.moved_by(draw.site.law.moves_support)))
    return Assignment(frozenset(safe), event_times).used_by(analysis, request.leaves)
