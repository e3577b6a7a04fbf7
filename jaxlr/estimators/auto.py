"""The automatic choice: for each derivative, the valid method with the least variance × cost.

The candidates are the likelihood ratio and the most pathwise hybrids that `validity` allows. `runner.selection` runs
each on a pilot and keeps the best. One that the main run shows to be at fault gives way to the next.
"""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxlr.estimators.ctmc_ipa import ON_ARCS
from jaxlr.estimators.hybrid import Hybrid
from jaxlr.estimators.validity import Assignment, Request, Verdict

# Past this, comparing each pair of events costs more than IPA is likely to save.
_MOST_PAIRED_EVENTS = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Hybrid):
    """The best valid mix of IPA and the likelihood ratio. This is `method="auto"`, the default.

    Args:
        causal, baseline, window: as for `LikelihoodRatio`.
    """

    draws: Mapping[str, str] | None = dataclasses.field(default=None, init=False, repr=False)

    def assignments(self, request: Request) -> list[Assignment]:
        first, *rest = self.with_events(request)
        # Where IPA on the arcs is preferred, it covers all that IPA on the clocks does.
        if first == ON_ARCS:
            rest = rest[1:]
        return [Assignment(), first, *rest]

    @staticmethod
    def is_worth_a_pilot(verdict: Verdict, leaves: tuple[int, ...], earlier: Sequence[Verdict]) -> bool:
        """Whether a valid assignment adds anything to the `earlier` ones."""
        event_times = verdict.assignment.event_times
        has_ipa = any(x.assignment.event_times and x.label(leaves) == "ipa" for x in earlier)
        if verdict.by_ipa.isdisjoint(leaves) or (verdict.assignment == ON_ARCS and has_ipa):
            return False
        return event_times is None or event_times.pairs_checked(verdict.analysis) <= _MOST_PAIRED_EVENTS
