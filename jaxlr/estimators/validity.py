"""When the likelihood ratio is valid, and why not when it is not."""

import operator

import jax

from jaxlr.distributions.race import Race
from jaxlr.engine.dependence import Mark, union
from jaxlr.engine.guards import Edge, EdgeKind
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Stage

Reasons = dict[int, str]
"""Why a derivative is refused, by leaf of θ. Each reason follows the parameter's name."""

_IF_FIXED = "If it needs no derivative, move it to [constants] or leave it out with wrt."


def path_refusals(program: Program, order: int = 1) -> Reasons:
    """The leaves of θ for which the score does not describe how the paths' law changes."""
    reasons: Reasons = {}
    for stage, marks in program.marks.items():
        reasons = roughness(union(jax.tree.leaves(marks.made)), order) | reasons
        for name in marks.made:
            reasons |= _law_refusals(program, stage, name, order)
        if stage is not program.finish:
            reasons = roughness(marks.after.done, order) | reasons
    in_horizon = (
        "sets the horizon's time or steps, and the likelihood ratio misses the effect of moving the end. "
        f"{_IF_FIXED} For its effect, compare runs at two values."
    )
    return reasons | dict.fromkeys([*program.horizon_mark.moves, *program.horizon_mark.jumps], in_horizon)


def refusals(program: Program, order: int = 1) -> list[Reasons]:
    """For each measure, the leaves of θ in which derivatives of this order are refused."""
    of_paths = path_refusals(program, order)
    return [roughness(mark, order) | of_paths for mark in program.marks[program.finish].after]


def edge_reason(edge: Edge) -> str:
    """Why a parameter that was seen to move this edge is refused."""
    if edge.kind is EdgeKind.STEEP:
        return f"has a derivative that is not finite, through {edge.label} at 0. Run at a nearby value. {_IF_FIXED}"
    if edge.kind is EdgeKind.KINK:
        return (
            f"sits exactly on the kink of {edge.label}, so its derivatives from the left and the right "
            f"differ. Move it a little to one side. {_IF_FIXED}"
        )
    return (
        f"moves a rate or probability that is exactly 0 (or 1), in {edge.label}. What is never sampled is "
        f"missing from the estimate. Run at a nearby value, where it can happen. {_IF_FIXED}"
    )


def _law_refusals(program: Program, stage: Stage, name: str, order: int) -> Reasons:
    site, arguments = stage.sites[name], program.marks[stage].made[name].arguments

    def moving(argument: str) -> frozenset[int]:
        return union(jax.tree.leaves(operator.attrgetter(argument)(arguments))).moves

    reasons: Reasons = {}
    for argument in site.law.bends_density if order > 1 else ():
        reason = f"sets {argument} of {site.label}, where the density has a kink. Take first derivatives only."
        reasons |= dict.fromkeys(moving(argument), reason)
    for argument in () if isinstance(site.law, Race) else site.law.moves_support:
        reason = (
            f"moves the support of {site.label} through its argument {argument.rpartition('.')[2]}, so the "
            "likelihood ratio is biased. That takes a pathwise derivative (--method ipa, which this "
            "version lacks). Unless it is a clock, draw from a fixed law and apply the parameter afterwards, "
            "as in a * uniform(low=0, high=1)."
        )
        reasons |= dict.fromkeys(moving(argument), reason)
    return reasons


def roughness(mark: Mark, order: int) -> Reasons:
    jumps = {
        leaf: f"reaches {place}, where a small change makes the result jump, and the likelihood ratio misses "
        f"that. {_IF_FIXED} For its effect, let it set a rate or probability, or compare runs at two values."
        for leaf, place in mark.jumps.items()
    }
    kinks = {
        leaf: f"reaches the kink of {place}, which second derivatives would miss. Take first derivatives only."
        for leaf, place in mark.kinks.items()
    }
    return kinks | jumps if order > 1 else jumps
