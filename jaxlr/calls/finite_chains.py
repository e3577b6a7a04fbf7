"""Questions about a whole finite chain, which need neither a measure nor a horizon."""

import dataclasses
from collections.abc import Iterable

import jax

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Average
from jaxlr.core.model import Model
from jaxlr.core.parameters import Layout, names_of
from jaxlr.core.problem import Problem
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, RefusedError
from jaxlr.estimators.ctmc_ipa import loops_count
from jaxlr.exact.condition_cm import failures
from jaxlr.exact.enumeration import Enumeration
from jaxlr.exact.stationary import stationary_law
from jaxlr.results.finite_chains import ConditionCM, StationaryDistribution
from jaxlr.runner.options import checked_theta
from jaxlr.typing import Theta


def stationary_distribution(
    model: Model | Problem, theta: Theta, *, wrt: str | Iterable[str] | None = None
) -> StationaryDistribution:
    """The long-run probability of each state of a finite chain, and its derivatives (Glynn 1987, equation 5.5).

    States that differ only in what measures cannot see, such as the phase of a clock, count as one.

    Args:
        model: any that the method "exact" takes. Of a `Problem`, the model and the constants are used.
        theta, wrt: as for `gradient`.

    Returns:
        The `states`, their `probabilities`, and the `gradient` of those. It prints as a table.

    Raises:
        RefusedError: if the chain is too large or has no one long run; or if some derivative does not exist, and
            then its `result` holds the others.

    Example:
        >>> chain = jaxlr.DTMC(0, lambda p: [[1 - p, p], [0.5, 0.5]])
        >>> jaxlr.stationary_distribution(chain, 0.5).gradient
        array([-0.5,  0.5])
    """
    with jax.enable_x64(True):
        leaves, layout = checked_theta(theta)
        entries = layout.select(wrt)
        states, probabilities, gradients, refused = stationary_law(_program(model, layout), leaves, entries)
    names = names_of(layout, entries)
    reasons = {names[j]: reason.message(names[j]) for j, reason in refused.items()}
    result = StationaryDistribution(states, probabilities, dict(zip(names, gradients.T, strict=True)), reasons, layout)
    if reasons:
        raise RefusedError("\n".join(reasons.values()), result)
    return result


def check_cm(model: Model | Problem, theta: Theta) -> ConditionCM:
    """Whether a finite chain meets condition CM, which IPA on its arcs needs (Glasserman 1992), and where it fails.

    The condition is that any two states with a common predecessor have a common successor.

    Args:
        model: any that the method "exact" takes. A step back to the same state counts as a jump in discrete time,
            and in a `Problem` whose horizon has `steps`.
        theta: as for `gradient`. Only arcs with a positive rate there count.

    Returns:
        A result that is true if the condition holds. Its `x`, `y` and `z` list the `failures`. It prints as a table.

    Example:
        >>> jaxlr.check_cm(jaxlr.CTMC(0, [[0, 1, 1], [0, 0, 1], [1, 0, 0]]), {}).failures
        1
    """
    with jax.enable_x64(True):
        leaves, layout = checked_theta(theta)
        chain = Enumeration(_program(model, layout), leaves, [], True).chain()
        loops = loops_count(model.model, model.horizon) if isinstance(model, Problem) else not model.continuous
        found = failures(chain.arcs, loops)
        return ConditionCM(*map(chain.visible, found.T), failures=len(found))


def _program(model: Model | Problem, layout: Layout) -> Program:
    """The model, traced with a measure and a horizon that tell nothing."""
    if isinstance(model, Problem):
        return Program(dataclasses.replace(model, measure=Average(0.0), horizon=Horizon(steps=1)), layout)
    if not isinstance(model, Model):
        raise InputError(f"Expected a model or a jaxlr.Problem, not a {type(model).__name__}.")
    return Program(Problem(model, Average(0.0), Horizon(steps=1)), layout)
