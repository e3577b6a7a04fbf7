"""The protocol of an estimator: what it accumulates along a path, and what it makes of that at the end."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from jax import Array

from jaxlr.core.problem import Problem
from jaxlr.errors import InputError
from jaxlr.typing import PyTree, State

Vector: TypeAlias = Any
"""A derivative in θ. For a user's estimator it is an array, with an entry for each number that is differentiated."""


class StepTerms(NamedTuple):
    """What `Estimator.update` learns of one step of one path, for one measure.

    The draws of the first state count as a step, and so does the end of the path. So the scores add up to the path's
    score S, and the rewards to the path's measure h.
    """

    score: Vector
    """s(t): the gradient of the log-likelihood of this step's LR draws. Given the past, its mean is 0."""
    reward: Array
    """r(t): what this step adds to the measure. No later step can change it.

    A subclass of `LikelihoodRatio` gets 0 here, as it works from the `forecast`.
    """
    state: State
    """The state before the step, or zeros before the first."""
    time: Array
    """The time before the step."""
    forecast: PyTree
    """c(t): a forecast of h that was made before the step. For a user's estimator it is the rewards so far."""
    correction: PyTree
    """An adjustment for clocks that never ran out, or 0. Their scores take the forecast from when they were set."""
    is_reward_known: bool
    """Whether the reward was known before the step, as it uses none of the step's draws."""


class PathTerms(NamedTuple):
    """What `Estimator.finish` learns of one whole path, for one measure."""

    value: Array
    """h: the measure."""
    pathwise: Vector
    """∇h: its derivative through θ itself, the state and the IPA draws, with the LR draws held fixed."""
    score: Vector
    """S: the gradient of the log-likelihood of all LR draws."""
    centre: Array
    """A constant that a built-in estimator subtracts from h. For a user's estimator it is 0."""


class Estimator:
    """A way to estimate the derivative of a mean from one path. Subclass it, and pass an instance as `method`.

    `start`, `update` and `finish` are pure JAX functions of one path and one measure. The mean of what `finish`
    returns must be the derivative. In the long run, each regeneration cycle or each run is such a path.

    Example:
        class Textbook(jaxlr.Estimator):
            def finish(self, sums, path):
                return path.pathwise + path.value * path.score
    """

    draws: Mapping[str, str] | None = None
    """The draws to differentiate by IPA, as in {"work": "ipa"}. All others are LR."""

    name: str
    """What results call the method. By default, the name of the class."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def objection(self, problem: Problem) -> str | None:
        """Why the estimator does not apply to a problem, if it does not. jaxlr's own rules of validity apply too."""
        return None

    def start(self, zero: Vector) -> PyTree:
        """The sums before a path begins. `zero` is a derivative of 0."""
        return None

    def update(self, sums: PyTree, step: StepTerms) -> PyTree:
        """The sums after one more step. They must keep their shapes."""
        return sums

    def finish(self, sums: PyTree, path: PathTerms) -> Vector:
        """The path's estimate of the derivative."""
        raise InputError(f"The estimator {self.name} has no finish(self, sums, path). Define it, to give the estimate.")


def is_built_in(estimator: Estimator) -> bool:
    return type(estimator).__module__.startswith("jaxlr.")


def described(x: object) -> object:
    """An estimator as text that is the same in every process. Anything else stays as it is."""
    return x if not isinstance(x, Estimator) else repr(x) if is_built_in(x) else type(x).__name__
