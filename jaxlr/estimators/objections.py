"""Why a derivative is refused. Objections are data, and this is the one place where they are put into words."""

import enum
from typing import NamedTuple

from jaxlr.tracing.guards import Singularity, SingularityKind

_IF_FIXED = "If it needs no derivative, move it to [constants] or leave it out {leave_out}."
_EVENT_TIMES = "moves the times of events, and IPA is not valid for that here: "
_MEAN_SCORE = (
    "has a mean score of {detail}, which should be 0. Either an outcome that it controls is too rare for this many "
    "paths, so use more, or "
)


class Remedy(enum.Enum):
    NONE = ""
    HOLD_FIXED = _IF_FIXED
    DIFFERENCES = f"--method fd gives a biased estimate. {_IF_FIXED}"
    FIRST_ORDER = "Take first derivatives only."
    ONLY_LR = "Use --method lr."
    LR = "Use --method lr, or --method auto."
    IPA = "Use --method ipa, or --method auto."
    HYBRID = "Use --method hybrid, or --method auto."
    NEARBY = f"Run at a nearby value. {_IF_FIXED}"
    ONE_SIDE = f"Move it a little to one side. {_IF_FIXED}"
    IMPORTANCE = f"Sample at another value with importance, or run at a nearby one. {_IF_FIXED}"
    RESCALE = "Rescale the model, or leave it out {leave_out}."
    SMALLER_STEP = "Lower that, or leave it out {leave_out}."
    SEPARATELY = "Differentiate in it separately."


class Kind(enum.Enum):
    """Each cause is a sentence that follows the parameter's name."""

    # Read from the traced model, by `validity`.
    HORIZON = "sets the horizon's time or steps, and the effect of moving the end would be missed."
    SUPPORT = "moves the support of {draw} through its argument {detail}, which biases LR."
    UNKNOWN_SUPPORT = (
        "may move the support of {draw}, which would bias LR. If you know that it does not, say so in the law's "
        "class: moves_support names the arguments that do, and may be ()."
    )
    JUMP = (
        "reaches {detail}, where a small change makes the result jump, which neither IPA nor the likelihood ratio "
        "sees. If it is a threshold on a fresh draw, split that draw."
    )
    JUMP_BY_DRAW = (
        "moves {draw}, whose value reaches {detail}, where a small change makes the result jump, and IPA misses that."
    )
    JUMP_IN_FORMULA = "reaches {detail}, where a small change makes the result jump."
    DISCRETE = "reaches {draw}, where the outcome is discrete or has no quantile, so IPA sees no change in it."
    CLOCK_SPEED = "sets a clock's speed or length, which the likelihood ratio misses."
    NO_COMMON_METHOD = "needs another method than the other parameters do."
    # Against second derivatives.
    KINK = "reaches the kink of {detail}, which second derivatives would miss."
    KINK_BY_DRAW = "moves {draw}, whose value reaches the kink of {detail}, which second derivatives by IPA would miss."
    KINKED_DENSITY = "moves {draw}, where the density has a kink."
    KINKED_ARGUMENT = "sets {detail} of {draw}, where the density has a kink."
    KINKED_QUANTILE = "sets {detail} of {draw}, whose pathwise derivative has no derivative here."
    EVENT_TIMES_TWICE = "moves the times of events, and IPA has no second derivative in continuous time."
    # Against IPA on the times of events, by `gsmp_ipa` and `ctmc_ipa`.
    NOT_AN_INTEGRAL = (
        _EVENT_TIMES + "only a total or an average changes smoothly when an event crosses the end of the path."
    )
    HITTING_TIME = _EVENT_TIMES + "it is biased up to a hitting time (until)."
    CYCLES = _EVENT_TIMES + "it is biased over regeneration cycles; give the horizon a time or steps instead."
    VARYING_RATE = _EVENT_TIMES + "a rate varies in time."
    UNSEEN_CLOCKS = _EVENT_TIMES + "observed paths do not show the clocks."
    ORDER_MAY_MATTER = _EVENT_TIMES + "their order may matter, as {detail}."
    NOT_A_SUM_OF_STATES = (
        "moves a chain's probabilities, and in discrete time IPA on its arcs needs a total or an average of a function "
        "of the state alone, over a fixed number of steps: not up to until, nor in the long run."
    )
    MOVES_STATES = "moves the states of the chain, which IPA on its jumps holds fixed."
    # Against the estimators that have a likelihood of their own.
    UNSEEN_LENGTHS = "needs the lengths of clocks that did not run out, which observed paths do not show."
    EARLIER_FAILURES = "moves the times of the earlier failures, which a measure depends on and LR2 leaves out."
    INCOHERENT = "moves the order of the failures, which LR2 leaves out. It matters, as a failure can undo until."
    # Found on the paths.
    ORDER_MATTERS = (
        "moves events whose order matters: on these paths one cancels another, or two lead to different states "
        "when they change places, and IPA misses the jump."
    )
    TIE = "moves one of two clocks that run out together, or one that ends with the horizon: a kink with no derivative."
    ZERO_SPEED = "moves a clock's speed of exactly 0, and what never happens is missing from the estimate."
    ZERO_ARC = "moves a rate or probability that is exactly 0, and what never happens is missing from the estimate."
    CONDITION_CM = (
        "moves two jumps out of one state that have no common successor (condition CM fails), or none where your "
        "common_successor says. IPA misses what happens when they change places. On a finite chain, jaxlr.check_cm "
        "or the command check-cm lists such jumps."
    )
    ASYMMETRIC = "meets a common_successor that is not symmetric in y and z, which makes IPA biased. Correct it."
    UNLIKE_CYCLES = (
        "moves the state that starts a cycle differently from one cycle to the next. "
        "Or give the horizon a time or steps instead."
    )
    INFINITE_SLOPE = "has a derivative that is not finite, through {detail} at 0."
    ON_A_KINK = "sits exactly on the kink of {detail}, so its derivatives from the left and the right differ."
    ZERO_PROBABILITY = (
        "moves a rate or probability that is exactly 0 (or 1), in {detail}. What is never sampled is missing from "
        "the estimate."
    )
    NOT_FINITE = (
        "has a derivative that is not finite on some path, as when a value overflows, a draw underflows to 0, "
        "or a probability is exactly 0."
    )
    MEAN_SCORE = _MEAN_SCORE + "a law of your own is inconsistent."
    MEAN_SCORE_OF_DATA = _MEAN_SCORE + "the paths do not come from this θ."
    HIDDEN_JUMP = (
        "makes the result jump on a pilot's paths, or rise too steeply for this many paths to see, which a pathwise "
        "derivative misses. Look for a division by something that crosses 0, or a very steep function."
    )
    HIDDEN_KINK = "meets a kink on a pilot's paths, which second derivatives would miss."
    WRONG_TANGENT = (
        "has a pathwise derivative that differs from the change in the same paths over a tiny step. It may sit "
        "exactly on a kink, such as a tie in max. If it reaches a law of your own, check that its quantile, "
        "log_survival and log_prob describe one law."
    )
    NO_AUTODIFF = "reaches something that JAX cannot differentiate ({detail})."
    FAILS_AT_THE_STEP = "cannot be moved by fd_step, as the model fails there."
    # Against the exact method.
    JUMP_IN_CHAIN = (
        "reaches {detail}, where a small change makes the result jump. For its effect, compare runs at two values."
    )
    MOVES_VALUES = (
        "moves the values of the state, and the exact method holds the states fixed. "
        "Apply it in the measure instead, or use --method auto."
    )
    WHOLE_STEPS = "sets the horizon's number of steps, which is whole."
    OPENS_THE_WAY = "moves a rate or probability that is exactly 0, and that opens the way to this: {detail}"
    NO_FINITE_SOLUTION = "has a derivative that is not finite."
    # A sentence that an earlier version stored in a checkpoint.
    OTHER = "{detail}"


class Objection(NamedTuple):
    """What stands against one method for one parameter."""

    kind: Kind
    draw: str = ""
    detail: str = ""
    remedy: Remedy | None = None
    """None leaves the remedy to whoever knows which other methods would work."""
    also: "Objection | None" = None

    @property
    def cause(self) -> str:
        cause = self.kind.value.format(draw=self.draw, detail=self.detail)
        return f"{cause} It also {self.also.cause}" if self.also else cause

    def or_else(self, remedy: Remedy) -> "Objection":
        return self if self.remedy else self._replace(remedy=remedy)

    def message(self, *parameters: str, leave_out: str = "with wrt") -> str:
        names, remedy = " or ".join(map(repr, dict.fromkeys(parameters))), self.remedy or Remedy.NONE
        return f"{names or 'A parameter'} {self.cause} {remedy.value.format(leave_out=leave_out)}".strip()

    @classmethod
    def to(cls, singularity: Singularity) -> "Objection":
        """The objection to a parameter that was seen to move a singularity."""
        kind, label = singularity
        if kind is SingularityKind.WATCH:
            return cls(Kind.__members__.get(label, Kind.OTHER), detail=label)
        if kind is SingularityKind.STEEP:
            return cls(Kind.INFINITE_SLOPE, detail=label, remedy=Remedy.NEARBY)
        if kind is SingularityKind.KINK:
            return cls(Kind.ON_A_KINK, detail=label, remedy=Remedy.ONE_SIDE)
        return cls(Kind.ZERO_PROBABILITY, detail=label, remedy=Remedy.IMPORTANCE)
