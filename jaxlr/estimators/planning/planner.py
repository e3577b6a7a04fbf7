"""From the method that was asked for to the plans that may serve each derivative, or the reason that none may."""

import functools
from collections.abc import Collection
from typing import NamedTuple

from jaxlr.errors import IF_FIXED
from jaxlr.estimators.planning.validity import Analysis, Plan, Verdict

# Past this, checking each pair of events costs more than IPA is likely to save.
_MOST_PAIRED_BY_AUTO = 16
_BY_DIFFERENCES = f"--method fd gives a biased estimate. {IF_FIXED}"


class Method(NamedTuple):
    name: str = "auto"
    pathwise: frozenset[str] | None = None
    """For a hybrid, the names of the IPA draws, if the user chose them."""
    unchecked: bool = False


class Option(NamedTuple):
    plan: Plan
    label: str


class Cell(NamedTuple):
    """The ways to estimate one derivative. With none, `why` is the cause of its refusal."""

    options: tuple[Option, ...]
    why: str
    remedy: str = ""

    def without(self, option: Option, cause: str) -> "Cell":
        """The cell that is left once an option is found at fault. `cause` follows the parameter's name."""
        if not (rest := tuple(x for x in self.options if x != option)):
            return Cell((), cause, self.remedy or _BY_DIFFERENCES)
        return Cell(rest, f"{option.label} failed: it {cause}", _BY_DIFFERENCES)


class Planner:
    """`by_lr` judges the likelihood ratio, if that runs on another model than `analysis` is of."""

    def __init__(
        self, analysis: Analysis, wanted: Collection[int], method: Method, by_lr: Analysis | None = None
    ) -> None:
        self._analysis, self._timing, self._wanted, self._method = analysis, analysis.timing, wanted, method
        self._verdict = functools.cache(analysis.verdict)
        self._lr = (by_lr or analysis).verdict(Plan())
        self._lr_only = by_lr is not None and self._timing.has_clocks
        self._named = None if method.pathwise is None else self._draws_named(method.pathwise)
        self.cell = functools.cache(self._cell)
        self._verdicts = functools.cache(self._verdicts_of)

    def _draws_named(self, names: Collection[str]) -> frozenset[str]:
        found: set[str] = set()
        for name in names:
            under = self._analysis.draws_under(name)
            found |= {x for x in under if x in self._analysis.can_be_pathwise} or under
        return frozenset(found)

    def _verdicts_of(self, name: str, uses: tuple[int, ...], order: int) -> list[Verdict]:
        """The plans that a method may use, in order of preference."""
        analysis, timing = self._analysis, self._timing
        if name == "lr" or self._lr_only:
            return [self._lr]
        if name == "hybrid" and self._named is not None:
            return [self._verdict(analysis.plan(self._named, self._wanted, timing.by_units))]
        if name == "ipa":
            draws = analysis.draws if self._method.unchecked else analysis.can_be_pathwise
            by_units, untimed = analysis.plan(draws, self._wanted, timing.by_units), []
        else:
            by_units = analysis.safest_plan(list(uses), self._wanted, order, timed=True)
            untimed = [analysis.safest_plan(list(uses), self._wanted, order, timed=False)] * (
                by_units.timing == "checked"
            )
        by_arcs = [Plan(timing="arcs")] * (timing.arcs is not None)
        plans = [*by_arcs, *[by_units] * (name != "auto")] if timing.prefers_arcs else [by_units, *by_arcs]
        verdicts = [self._verdict(plan) for plan in dict.fromkeys([*plans, *untimed])]
        return {"auto": [self._lr, *verdicts], "hybrid": [*verdicts, self._lr]}.get(name, verdicts)

    def objection(self, name: str, verdict: Verdict, uses: tuple[int, ...], leaves: tuple[int, ...]) -> str | None:
        """Why a plan cannot give the derivative in these one or two leaves."""
        for leaf in leaves:
            if reason := next((verdict.refusals[m][leaf] for m in uses if leaf in verdict.refusals[m]), None):
                return reason
        forced = verdict.plan.pathwise - self._analysis.can_be_pathwise
        for leaf in leaves:
            label = verdict.by_lr.get(leaf) if name == "ipa" and verdict.plan.timing != "arcs" else None
            if label := label or self._analysis.first_reached(leaf, forced, verdict.plan):
                return f"reaches {label}, where the outcome is discrete, so IPA sees no change in it."
        if len(leaves) == 1:
            return None
        if not verdict.moves_times.isdisjoint(leaves):
            return "moves the times of events, and IPA has no second derivative in continuous time."
        kinks = [next((verdict.kinks[m][leaf] for m in uses if leaf in verdict.kinks[m]), None) for leaf in leaves]
        return kinks[0] if all(kinks) else None

    def options(self, name: str, uses: tuple[int, ...], leaves: tuple[int, ...]) -> list[Option]:
        found: list[Option] = []
        for verdict in self._verdicts(name, uses, len(leaves)):
            if self.objection(name, verdict, uses, leaves):
                continue
            if name == "auto" and found and self._adds_nothing(verdict, leaves, found):
                continue
            labels = {verdict.labels[leaf] for leaf in leaves}
            found.append(Option(verdict.plan, "lr" if name == "lr" else "hybrid" if len(labels) > 1 else labels.pop()))
        return found if name == "auto" else found[:1]

    def _adds_nothing(self, verdict: Verdict, leaves: tuple[int, ...], found: list[Option]) -> bool:
        if verdict.by_ipa.isdisjoint(leaves):
            return True
        if verdict.plan.timing == "arcs" and any(x.plan.timing and x.label == "ipa" for x in found):
            return True
        paired = {"arcs": self._timing.arcs, "checked": self._timing.units}.get(verdict.plan.timing or "")
        return (paired or 0) > _MOST_PAIRED_BY_AUTO

    def common_plan(self, leaves: Collection[int], order: int) -> Plan | dict[int, str]:
        """One plan for every measure and all these leaves, or else what stands against the first."""
        name, uses = self._method.name, tuple(range(len(self._analysis.measures)))
        for verdict in self._verdicts(name, uses, order):
            if self._method.unchecked or not any(self.objection(name, verdict, uses, (x,) * order) for x in leaves):
                return verdict.plan
        cells = {leaf: self.cell(uses, (leaf,) * order) for leaf in leaves}
        apart = "needs another method than the other parameters do. Differentiate in it separately."
        refused = {leaf: f"{cell.why} {cell.remedy}" for leaf, cell in cells.items() if not cell.options}
        return refused or dict.fromkeys(list(leaves)[:1], apart)

    def _cell(self, uses: tuple[int, ...], leaves: tuple[int, ...]) -> Cell:
        name = self._method.name
        if self._method.unchecked:
            verdicts = self._verdicts(name, uses, len(leaves))
            valid = self.options(name, uses, leaves)
            verdict = next((x for x in verdicts if x.plan.timing == "arcs"), verdicts[0])
            return Cell(tuple(valid) or (Option(verdict.plan, name),), "unchecked")
        options, others = self.options(name, uses, leaves), self.options("auto", uses, leaves)
        lr_works = bool(self.options("lr", uses, leaves))
        if name == "auto":
            return self._automatic(options, uses, leaves)
        if options:
            return Cell(
                tuple(options), "asked for", "Use --method lr." if lr_works and name != "lr" else _BY_DIFFERENCES
            )
        if others:
            works = "lr" if lr_works else "ipa" if self.options("ipa", uses, leaves) else "hybrid"
            remedy = f"Use --method {works}, or --method auto."
        else:
            remedy = self._last_resort(uses, leaves)
        return Cell((), self._cause(name, uses, leaves), remedy)

    def _automatic(self, options: list[Option], uses: tuple[int, ...], leaves: tuple[int, ...]) -> Cell:
        by_lr, by_ipa = self._cause("lr", uses, leaves), self._cause("ipa", uses, leaves)
        if not options:
            both = f"{by_lr} It also {by_ipa}" if by_ipa.startswith("moves") and by_ipa != by_lr else by_lr
            return Cell((), both, self._last_resort(uses, leaves))
        if by_lr:
            return Cell(tuple(options), f"lr is not valid: it {by_lr}", _BY_DIFFERENCES)
        if by_ipa:
            return Cell(tuple(options), f"ipa is not valid: it {by_ipa}", _BY_DIFFERENCES)
        reaches_draws = not self._lr.by_lr.keys().isdisjoint(leaves)
        return Cell(
            tuple(options), "ipa would cost too much" if reaches_draws else "it reaches no draw", _BY_DIFFERENCES
        )

    def _cause(self, name: str, uses: tuple[int, ...], leaves: tuple[int, ...]) -> str:
        """What stands against a method; empty if nothing does."""
        reasons = [
            self.objection(name, verdict, uses, leaves) or "" for verdict in self._verdicts(name, uses, len(leaves))
        ]
        return min(reasons, key=lambda reason: (bool(reason), "is discrete" in reason))

    def _last_resort(self, uses: tuple[int, ...], leaves: tuple[int, ...]) -> str:
        first_order = len(leaves) == 2 and all(self.options("auto", uses, (leaf,)) for leaf in leaves)
        return "Take first derivatives only." if first_order else _BY_DIFFERENCES
