"""Apply the rules of validity to the method that was asked for: which assignments may serve each derivative."""

import functools
from collections.abc import Collection
from typing import NamedTuple

from jaxlr.estimators.analysis import Analysis
from jaxlr.estimators.auto import Auto
from jaxlr.estimators.base import Estimator, is_built_in
from jaxlr.estimators.ctmc_ipa import ON_ARCS
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.hybrid import Hybrid
from jaxlr.estimators.ipa import IPA
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.objections import Kind, Objection, Remedy
from jaxlr.estimators.validity import Assignment, Request, Verdict


class Candidate(NamedTuple):
    assignment: Assignment
    label: str
    """What a result calls the method."""


class Choice(NamedTuple):
    """The ways to estimate one derivative, best first. With none, `objection` is why it is refused."""

    candidates: tuple[Candidate, ...]
    why: str = "asked for"
    objection: Objection | None = None
    remedy: Remedy = Remedy.DIFFERENCES
    """What to advise if the paths show the last candidate to be at fault."""

    def without(self, candidate: Candidate, objection: Objection) -> "Choice":
        if rest := tuple(x for x in self.candidates if x != candidate):
            return Choice(rest, f"{candidate.label} failed: it {objection.cause}")
        return Choice((), objection=objection.or_else(self.remedy))


class Chooser:
    """Chooses for the derivatives in some `leaves` of θ. `for_lr` is the analysis of a converted model, if any."""

    def __init__(
        self,
        estimator: Estimator,
        analysis: Analysis,
        leaves: Collection[int],
        unchecked: bool = False,
        for_lr: Analysis | None = None,
    ) -> None:
        self._estimator, self._analysis, self._unchecked = estimator, analysis, unchecked
        self._method = estimator if isinstance(estimator, LikelihoodRatio) else LikelihoodRatio()
        if estimator.draws and not isinstance(estimator, Hybrid):
            self._method = Hybrid(draws=estimator.draws)
        # Conversion replaces clocks by their means, which leaves no draw for IPA.
        only_lr = for_lr is not None and analysis.has_clocks
        verdict = functools.cache(lambda x: x.verdict(for_lr if for_lr and x == Assignment() else analysis))

        def verdicts(method: LikelihoodRatio, measures: tuple[int, ...], order: int) -> list[Verdict]:
            request = Request(analysis, frozenset(leaves), measures, order, unchecked)
            return list(map(verdict, dict.fromkeys([Assignment()] if only_lr else method.assignments(request))))

        self._verdicts, self.choice = functools.cache(verdicts), functools.cache(self._choice)

    def common_assignment(self, leaves: Collection[int], order: int) -> Assignment | dict[int, Objection]:
        """One assignment for every measure and all these leaves, or else the objections by leaf."""
        measures = tuple(range(len(self._analysis.measures)))
        for verdict in self._verdicts(self._method, measures, order):
            if not any(_objection(self._method, verdict, measures, (leaf,) * order) for leaf in leaves):
                return verdict.assignment
        refused = {leaf: x for leaf in leaves if (x := self.choice(measures, (leaf,) * order).objection)}
        return refused or {next(iter(leaves)): Objection(Kind.NO_COMMON_METHOD, remedy=Remedy.SEPARATELY)}

    def _choice(self, measures: tuple[int, ...], leaves: tuple[int, ...]) -> Choice:
        """The choice for a derivative of these measures, in one or two leaves."""
        if isinstance(self._estimator, FiniteDifferences):
            return Choice((Candidate(Assignment(), "fd"),), remedy=Remedy.SMALLER_STEP)
        method, valid = self._method, self._valid(self._method, measures, leaves)
        if self._unchecked:
            verdicts = self._verdicts(method, measures, len(leaves))
            forced = next((x for x in verdicts if x.assignment == ON_ARCS), verdicts[0])
            label = "ipa" if isinstance(method, IPA) else "hybrid" if isinstance(method, Hybrid) else "lr"
            return Choice(self._candidates(valid, leaves) or (Candidate(forced.assignment, label),), "unchecked")
        by_lr, by_ipa = (self._obstacle(x, measures, leaves) for x in (LikelihoodRatio(), IPA()))
        if not valid:
            return Choice((), objection=self._refusal(by_lr, by_ipa, measures, leaves))
        if not isinstance(method, Auto):
            has_lr = not by_lr and valid[0].assignment != Assignment()
            return Choice(self._candidates(valid, leaves), remedy=Remedy.ONLY_LR if has_lr else Remedy.DIFFERENCES)
        why = "it reaches no draw" if valid[0].by_lr.keys().isdisjoint(leaves) else "ipa would cost too much"
        for name, objection in (("ipa", by_ipa), ("lr", by_lr)):
            why = f"{name} is not valid: it {objection.cause}" if objection else why
        return Choice(self._candidates(valid, leaves), why)

    def _valid(self, method: LikelihoodRatio, measures: tuple[int, ...], leaves: tuple[int, ...]) -> list[Verdict]:
        """The first valid assignment and, for the automatic choice, the others that are worth a pilot."""
        found: list[Verdict] = []
        for verdict in self._verdicts(method, measures, len(leaves)):
            is_wanted = not found or (isinstance(method, Auto) and method.is_worth_a_pilot(verdict, leaves, found))
            found += [verdict] * (is_wanted and not _objection(method, verdict, measures, leaves))
        return found

    def _candidates(self, verdicts: list[Verdict], leaves: tuple[int, ...]) -> tuple[Candidate, ...]:
        is_named = self._method is not self._estimator or not is_built_in(self._estimator)
        labels = (self._estimator.name if is_named else self._method.label(x, leaves) for x in verdicts)
        return tuple(map(Candidate, (x.assignment for x in verdicts), labels))

    def _obstacle(
        self, method: LikelihoodRatio, measures: tuple[int, ...], leaves: tuple[int, ...]
    ) -> Objection | None:
        """The most telling objection to a method, if none of its assignments is valid."""
        found = [_objection(method, x, measures, leaves) for x in self._verdicts(method, measures, len(leaves))]
        return min(filter(None, found), key=lambda x: x.kind is Kind.DISCRETE) if all(found) else None

    def _refusal(
        self, by_lr: Objection | None, by_ipa: Objection | None, measures: tuple[int, ...], leaves: tuple[int, ...]
    ) -> Objection:
        objection = by_lr if isinstance(self._method, Auto) else self._obstacle(self._method, measures, leaves)
        assert objection is not None
        if self._valid(Auto(), measures, leaves):
            return objection.or_else(Remedy.LR if not by_lr else Remedy.IPA if not by_ipa else Remedy.HYBRID)
        if isinstance(self._method, Auto) and by_ipa and by_ipa != by_lr and by_ipa.kind is not Kind.DISCRETE:
            objection = objection._replace(also=by_ipa)
        has_first = len(leaves) == 2 and all(self._valid(Auto(), measures, (leaf,)) for leaf in leaves)
        return objection.or_else(Remedy.FIRST_ORDER if has_first else Remedy.DIFFERENCES)


def _objection(
    method: LikelihoodRatio, verdict: Verdict, measures: tuple[int, ...], leaves: tuple[int, ...]
) -> Objection | None:
    first = next(filter(None, (verdict.objection(measures, (leaf,)) for leaf in leaves)), None)
    return first or method.own_objection(verdict, leaves) or verdict.objection(measures, leaves)
