"""Infinitesimal perturbation analysis, or the pathwise derivative (L'Ecuyer 1989).

Each draw is X = F⁻¹(U; θ) with its uniform U held fixed, and the estimate is the derivative of the path's measure:

    ∇h

This is the formula of `hybrid` with no LR draws, so that S = 0. The times of events need more than the chain rule:
see `gsmp_ipa` and `ctmc_ipa`.

Conditions: h is continuous in θ on every path. So θ reaches no discrete draw, and no draw that it moves reaches a
jump. See `validity`. Where they hold, IPA has far less variance than the likelihood ratio.
"""

import dataclasses

from jaxlr.core.problem import Problem
from jaxlr.errors import RefusedError
from jaxlr.estimators.ctmc_ipa import ON_ARCS, in_order_of_preference
from jaxlr.estimators.gsmp_ipa import clock_times
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.objections import Kind, Objection
from jaxlr.estimators.validity import Assignment, Request, Verdict


@dataclasses.dataclass(frozen=True, kw_only=True)
class IPA(LikelihoodRatio):
    """Every draw is differentiated along its path. This is `method="ipa"`."""

    def assignments(self, request: Request) -> list[Assignment]:
        return in_order_of_preference(request.analysis, self._all_pathwise(request))

    def _all_pathwise(self, request: Request) -> Assignment:
        analysis = request.analysis
        draws = frozenset(analysis.source) if request.unchecked else analysis.can_be_pathwise
        return Assignment(draws, clock_times(analysis)).used_by(analysis, request.leaves)

    def own_objection(self, verdict: Verdict, leaves: tuple[int, ...]) -> Objection | None:
        if verdict.assignment == ON_ARCS:
            return None
        return next((Objection(Kind.DISCRETE, verdict.by_lr[leaf]) for leaf in leaves if leaf in verdict.by_lr), None)

    def label(self, verdict: Verdict, leaves: tuple[int, ...]) -> str:
        return verdict.label(leaves)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GSMPIPA(IPA):
    """IPA with one clock for each event, even where the model is a CTMC."""

    def objection(self, problem: Problem) -> str | None:
        return None if problem.model.continuous else "it is for continuous time. Use method ipa."

    def assignments(self, request: Request) -> list[Assignment]:
        return [self._all_pathwise(request)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class CTMCIPA(IPA):
    """Glasserman's IPA for a Markov chain, with one clock for each arc. This is `method="ctmc-ipa"`.

    In discrete time it takes sums of a function of the state. A random first state is LR.
    """

    def assignments(self, request: Request) -> list[Assignment]:
        if request.analysis.arcs is None:
            raise RefusedError(
                "CTMCIPA does not apply: it is for a chain whose jumps can be listed. That needs only Bernoulli and "
                "categorical draws and, in continuous time, no clocks and no use of t. Use method ipa or auto."
            )
        return [ON_ARCS]
