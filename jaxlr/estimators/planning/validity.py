"""Which way of differentiating each draw is valid for which parameter and measure, and why not when it is not.

The problem is traced once. The real value of each draw is then followed through the jaxpr just as θ is.
A `Plan` says which draws are pathwise, and so pass the derivatives of their arguments on to what they reach.
"""

import functools
import operator
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxlr.core.draws import Site
from jaxlr.core.measures import Measure
from jaxlr.distributions.base import Distribution, log_density, overrides, users_laws
from jaxlr.distributions.competing import CompetingRates
from jaxlr.engine.program import Program
from jaxlr.errors import IF_FIXED, InputError, shorten, unknown
from jaxlr.estimators.planning.timing import Timing
from jaxlr.tracing.dependence import Dependence, follow, union
from jaxlr.tracing.guards import Singularity, SingularityKind

Reasons = dict[int, str]
"""Why a derivative is refused, by leaf of θ. Each reason follows the parameter's name."""
_VALUE = -1


class Plan(NamedTuple):
    """The likelihood ratio for all draws but the `pathwise` ones."""

    pathwise: frozenset[str] = frozenset()
    timing: str | None = None
    """How the times of events move: by "units", by units with their order "checked", by "arcs", or not at all."""


class Verdict(NamedTuple):
    plan: Plan
    refusals: list[Reasons]
    """By measure."""
    kinks: list[Reasons]
    """By measure. A second derivative is refused if both of its parameters are here."""
    moves_times: frozenset[int]
    """The leaves that have no second derivative with any other."""
    by_ipa: frozenset[int]
    """The leaves that reach a pathwise draw, or move the times of events."""
    by_lr: dict[int, str]
    """The leaves that reach another draw, and one such."""
    labels: dict[int, str]


class _Drawn(NamedTuple):
    name: str
    site: Site
    arguments: object
    """The law, with marks for its arrays."""
    everything: Dependence
    at_start: bool
    density: Dependence
    """That of the density, if a user wrote it. The value is the source `_VALUE`."""

    @property
    def pathwise_once(self) -> Iterable[str]:
        """Where a density jumps, the quantile has a kink."""
        law = self.site.law
        return law.arguments if _VALUE in self.density.jumps else law.pathwise_once

    def moved_by(self, arguments: Iterable[str]) -> Iterator[tuple[str, frozenset[int]]]:
        for argument in arguments:
            marks = jax.tree.leaves(operator.attrgetter(argument)(self.arguments))
            yield argument.rpartition(".")[2], union(marks).moves


def _density_mark(law: Distribution, shapes: Any, marks: Any) -> Dependence:
    """A user's law need not declare the kinks of its density, as they are read from its jaxpr."""
    found = []
    for rest, own_shapes, own_marks in zip(*map(users_laws, (law, shapes, marks)), strict=True):
        try:
            like = jax.eval_shape(lambda x, rest=rest: _median(eqx.combine(x, rest)), own_shapes)
        except NotImplementedError:
            like = jax.ShapeDtypeStruct((), jnp.result_type(float))
        jaxpr = jax.make_jaxpr(lambda x, value, rest=rest: log_density(eqx.combine(x, rest), value))(own_shapes, like)
        is_real = [x.dtype.kind == "f" for x in jax.tree.leaves(like)]
        value = [Dependence(frozenset({_VALUE}), is_random=True) if real else Dependence() for real in is_real]
        found += follow(jaxpr, [*(Dependence(mark.moves) for mark in jax.tree.leaves(own_marks)), *value])
    return union(found)


def _median(law: Distribution) -> Any:
    return law.quantile(jnp.full(law.value_shape, 0.5))


class Analysis:
    def __init__(self, program: Program, timing: Timing) -> None:
        self.program, self.timing = program, timing
        self.measures: list[Measure] = list(program.problem.measures.values())
        self._leaves = len(program.layout.shapes)
        names = dict.fromkeys(name for stage in program.marks for name in stage.sites)
        self._source = {name: self._leaves + k for k, name in enumerate(names)}
        marks, cursor = program.marked(
            {name: Dependence(frozenset({k}), is_random=True) for name, k in self._source.items()}
        )
        self._drawn = [
            _Drawn(
                name,
                stage.sites[name],
                made.arguments,
                union(jax.tree.leaves(made[:2])),
                stage is program.begin,
                _density_mark(stage.sites[name].law, stage.shapes.made[name].arguments, made.arguments),
            )
            for stage, replay in marks.items()
            for name, made in replay.made.items()
        ]
        last = jax.tree.unflatten(jax.tree.structure(program.cursor), cursor)
        self._of_paths = union([*(x.everything for x in self._drawn), marks[program.begin].after.done, last.done])
        self._of_measures: list[Dependence] = marks[program.finish].after
        limits = [x.arguments.limit for x in self._drawn if isinstance(x.site.law, CompetingRates)]  # pyright: ignore
        self._of_times = union([last.time, *limits]).moves if timing.matters else frozenset()
        visible = jax.make_jaxpr(program.problem.model.visible)(program.cursor.state)
        self._of_state = union(follow(visible, jax.tree.leaves(last.state))).moves

    @property
    def draws(self) -> list[str]:
        return list(self._source)

    def draws_under(self, name: str) -> set[str]:
        """The draw of this name, or all those of the event or station that has it."""
        under = {x for x in self.draws if x == name or x.startswith((f"{name}.", f"{name}#"))}
        if not under:
            raise InputError(unknown("draw", name, self.draws))
        return under

    def one_draw(self, name: str) -> str:
        under = {name} if name in self.draws else self.draws_under(name)
        if len(under) > 1:
            raise InputError(f"{name!r} has several draws. Name one of: {shorten(', '.join(sorted(under)), 200)}.")
        return under.pop()

    @property
    def can_be_pathwise(self) -> frozenset[str]:
        return frozenset(self._source) - {x.name for x in self._drawn if not x.site.law.has_pathwise}

    def plan(self, pathwise: Collection[str], wanted: Collection[int], timing: str | None) -> Plan:
        """With only the parts that the `wanted` leaves of θ use."""
        movers = self._movers(pathwise)
        used = frozenset(name for name in pathwise if not movers[self._source[name]].isdisjoint(wanted))
        return Plan(used, None if self._through(movers, self._of_times).isdisjoint(wanted) else timing)

    def safest_plan(self, uses: list[int], wanted: Collection[int], order: int, timed: bool) -> Plan:
        """With every draw pathwise that may be, for the measures that are numbered in `uses`."""
        mark = union([self._of_paths, *(self._of_measures[m] for m in uses)])
        unsafe = {*mark.jumps, *(mark.kinks if order > 1 else ())}
        timed = timed and order == 1 and not any(self.timing.against_units(self.measures[m]) for m in uses)
        unsafe |= set() if timed else self._of_times
        for drawn in self._drawn if order > 1 else ():
            if any(moves for _, moves in drawn.moved_by(drawn.pathwise_once)):
                unsafe.add(self._source[drawn.name])
        safe = None
        while safe != (safe := {name for name in self.can_be_pathwise if self._source[name] not in unsafe}):
            for drawn in (x for x in self._drawn if x.name not in safe):
                unsafe.update(*(moves for _, moves in drawn.moved_by(drawn.site.law.moves_support)))
        return self.plan(safe, wanted, self.timing.by_units if timed else None)

    def verdict(self, plan: Plan) -> Verdict:
        if plan.timing == "arcs":
            return self._verdict_on_arcs(plan)
        movers = self._movers(plan.pathwise)
        through = functools.partial(self._through, movers)
        moves_times = through(self._of_times)
        of_laws: Reasons = {}
        bends: Reasons = {}
        by_lr: dict[int, str] = {}
        for drawn in self._drawn:
            law, label = drawn.site.law, drawn.site.label
            if drawn.name in plan.pathwise:
                rough, what = drawn.pathwise_once, "whose pathwise derivative has no derivative here"
            else:
                rough, what = law.bends_density, "where the density has a kink"
                by_lr |= dict.fromkeys(through(drawn.everything.moves), label)
                bends |= dict.fromkeys(through(drawn.density.crossings - {_VALUE}), f"moves {label}, {what}.")
                for argument, moves in drawn.moved_by(() if isinstance(law, CompetingRates) else law.moves_support):
                    cause = f"moves the support of {label} through its argument {argument}, which biases LR."
                    of_laws |= dict.fromkeys(through(moves), cause)
            for argument, moves in drawn.moved_by(rough):
                bends |= dict.fromkeys(through(moves), f"sets {argument} of {label}, {what}.")

        refusals, kinks = [], []
        for measure, own in zip(self.measures, self._of_measures, strict=True):
            mark = own | self._of_paths
            against = self.timing.against_units(measure)
            if plan.timing is None:
                against = "sets a clock's speed or length, which the likelihood ratio misses."
            untimed = dict.fromkeys(moves_times if against else (), against or "")
            refusals.append(untimed | self._met(movers, mark.jumps, _JUMP) | of_laws | self._in_horizon())
            kinks.append(self._met(movers, mark.kinks, _KINK) | bends)
        by_ipa = moves_times.union(*(movers[self._source[name]] for name in plan.pathwise))
        return Verdict(plan, refusals, kinks, moves_times, by_ipa, by_lr, self._labels(by_ipa, by_lr))

    def _verdict_on_arcs(self, plan: Plan) -> Verdict:
        plain = self.verdict(Plan())
        by_ipa = frozenset(
            leaf for x in self._drawn if not x.at_start for leaf in x.everything.moves if leaf < self._leaves
        )
        by_lr = {leaf: x.site.label for x in self._drawn if x.at_start for leaf in x.everything.moves}
        in_state = dict.fromkeys(self._of_state, "moves the states of the chain, which IPA on its jumps holds fixed.")
        refusals = [
            dict.fromkeys(by_ipa if (against := self.timing.against_arcs(measure)) else (), against or "")
            | in_state
            | own
            for measure, own in zip(self.measures, plain.refusals, strict=True)
        ]
        return Verdict(plan, refusals, plain.kinks, by_ipa, by_ipa, by_lr, self._labels(by_ipa, by_lr))

    def sampled_smoothly(self, plan: Plan) -> frozenset[str]:
        """The pathwise draws whose samplers hold the quantile as θ moves. One that rejects does not."""
        rejecting = {
            x.name
            for x in self._drawn
            if any(moves for _, moves in x.moved_by(x.site.law.pathwise_once))
            or any(overrides(part, "sample") for part in users_laws(x.site.law))
        }
        return plan.pathwise - rejecting

    def purely_pathwise(self, plan: Plan) -> set[int]:
        """The leaves in which a path's derivative is that of the same seed's path."""
        verdict, movers = self.verdict(plan), self._movers(plan.pathwise)
        others = (movers[self._source[name]] for name in plan.pathwise - self.sampled_smoothly(plan))
        timed = verdict.by_ipa if plan.timing else verdict.moves_times
        return set(range(self._leaves)).difference(verdict.by_lr, timed, *others)

    def steep(self, plan: Plan) -> frozenset[int]:
        """The leaves whose pathwise derivative passes operations that could make up a jump."""
        movers = self._movers(plan.pathwise)
        found = self._through(movers, union([self._of_paths, *self._of_measures]).steep)
        return found - self._through(movers, self._of_times)

    def kinked_density(self, plan: Plan) -> str | None:
        """The label of a pathwise draw whose quantile has two derivatives but no third."""
        kinked = (x for x in self._drawn if x.site.law.bends_density or _VALUE in x.density.kinks)
        return next((x.site.label for x in kinked if x.name in plan.pathwise), None)

    def first_reached(self, leaf: int, draws: Collection[str], plan: Plan) -> str | None:
        """The label of one of these draws whose law a leaf moves."""
        movers = self._movers(plan.pathwise) if draws else {}
        reached = (x for x in self._drawn if x.name in draws and leaf in self._through(movers, x.everything.moves))
        return next((x.site.label for x in reached), None)

    def _labels(self, by_ipa: frozenset[int], by_lr: Collection[int]) -> dict[int, str]:
        direct = union(self._of_measures).moves
        labels = {}
        for leaf in range(self._leaves):
            pathwise = leaf in by_ipa or leaf in self._of_state or (leaf in direct and leaf not in by_lr)
            labels[leaf] = ("hybrid" if leaf in by_lr else "ipa") if pathwise else "lr"
        return labels

    def _movers(self, pathwise: Collection[str]) -> dict[int, frozenset[int]]:
        """The leaves of θ that move each leaf and each draw's value."""
        movers = {leaf: frozenset({leaf}) for leaf in range(self._leaves)} | dict.fromkeys(
            self._source.values(), frozenset()
        )
        before = None
        while before != (before := dict(movers)):
            for drawn in (x for x in self._drawn if x.name in pathwise):
                movers[self._source[drawn.name]] |= self._through(movers, drawn.everything.moves)
        return movers

    @staticmethod
    def _through(movers: dict[int, frozenset[int]], sources: Iterable[int]) -> frozenset[int]:
        return frozenset().union(*(movers[source] for source in sources))

    def _met(self, movers: dict[int, frozenset[int]], places: dict[int, str], words: tuple[str, str]) -> Reasons:
        """The leaves that meet a jump or a kink: through a pathwise draw, or else themselves."""
        labels = {self._source[x.name]: x.site.label for x in self._drawn}
        reasons: Reasons = {}
        for source, place in sorted(places.items(), reverse=True):
            reason = words[0].format(place) if source < self._leaves else words[1].format(labels[source], place)
            reasons |= dict.fromkeys(movers[source], reason)
        return reasons

    def _in_horizon(self) -> Reasons:
        mark = self.program.horizon_mark
        cause = "sets the horizon's time or steps, and the effect of moving the end would be missed."
        return dict.fromkeys([*mark.moves, *mark.jumps], cause)


_JUMP = (
    "reaches {}, where a small change makes the result jump, which neither IPA nor the likelihood ratio sees. "
    "If it is a threshold on a fresh draw, split that draw.",
    "moves {}, whose value reaches {}, where a small change makes the result jump, and IPA misses that.",
)
_KINK = (
    "reaches the kink of {}, which second derivatives would miss.",
    "moves {}, whose value reaches the kink of {}, which second derivatives by IPA would miss.",
)


def edge_reason(singularity: Singularity) -> str:
    """Why a parameter that was seen to move this singularity is refused."""
    if singularity.kind is SingularityKind.WATCH:
        return singularity.label
    if singularity.kind is SingularityKind.STEEP:
        return (
            f"has a derivative that is not finite, through {singularity.label} at 0. Run at a nearby value. {IF_FIXED}"
        )
    if singularity.kind is SingularityKind.KINK:
        return (
            f"sits exactly on the kink of {singularity.label}, so its derivatives from the left and the right "
            f"differ. Move it a little to one side. {IF_FIXED}"
        )
    return (
        f"moves a rate or probability that is exactly 0 (or 1), in {singularity.label}. What is never sampled is "
        f"missing from the estimate. Sample at another value with importance, or run at a nearby one. {IF_FIXED}"
    )
