"""The oracle that `optimize` iterates on, as plain JAX functions for a loop of the user's own."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlr.core.parameters import Layout, split
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.errors import whole_number
from jaxlr.estimators.base import Estimator
from jaxlr.optimization.batch_gradient import BatchGradient, Estimated, Iteration, entries_of
from jaxlr.optimization.optimize import Objective, with_objective, with_one_number
from jaxlr.runner.batches import Batches, pure_estimator
from jaxlr.typing import Leaves, Theta

_MEMORY = 8
"""How many batches the first average covers. More would be slow to forget a poor start."""


class OracleState(NamedTuple):
    average: Array
    """The running average of the measures' means and of their derivatives."""
    updates: Array


class Oracle(NamedTuple):
    init: Callable[[Theta, Array | int], OracleState]
    update: Callable[[Theta, OracleState, Array | int], tuple[tuple[Array, Theta], OracleState]]


def gradient_oracle(
    problem: Problem,
    objective: Objective,
    paths: int,
    method: str | Estimator = "lr",
    *,
    draws: Mapping[str, str] | None = None,
) -> Oracle:
    """Gradients for stochastic approximation, whose root small batches do not move. `optimize` uses the same ones.

    A ratio, or another function of one batch's means, has a bias of order 1 / paths. The oracle instead linearises the
    function about an average of about the last eighth of the batches, so its bias vanishes as θ settles. It works under
    `jit`, `vmap` and `lax.scan`. Refusals are those of `expectation`. A fault gives NaN, and keeps the state.

    Args:
        objective: a measure's name, or a smooth function of (theta, means).
        paths: the paths, cycles or runs of one update.
        method, draws: as for `expectation`.

    Returns:
        Two functions. `init(theta, key)` gives a state. `update(theta, state, key)` gives `(value, gradient), state`,
        with the gradient shaped like θ. Give each call a new key.

    Example:
        >>> chain = jaxlr.DTMC(0, lambda p: [[1 - p, p], [0.5, 0.5]])
        >>> problem = jaxlr.Problem(chain, {"up": jaxlr.Final()}, jaxlr.Horizon(steps=5))
        >>> oracle = jaxlr.gradient_oracle(problem, lambda p, means: means["up"] ** 2 - p, paths=4)
        >>> (value, gradient), state = oracle.update(0.3, oracle.init(0.3, 0), 1)
    """
    estimator, paths = pure_estimator("gradient_oracle", problem, method, draws), whole_number("paths", paths, 1)
    problem, name = with_objective(problem, objective)

    @functools.partial(jax.jit, static_argnums=0)
    def estimated(layout: Layout, leaves: Leaves, seed: Array, count: int, average: Array) -> Estimated:
        batches = Batches(with_one_number(problem, layout, name), layout, estimator, paths)
        active = tuple(range(len(leaves)))
        experiment = batches.experiment(batches.assignment(active), active)
        entries = tuple(entries_of(experiment))
        gradient = BatchGradient((experiment,), (0,) * len(entries), entries, (), name, 1.0)
        given, at = [batches.arguments(experiment, leaves, seed)], Iteration(ravel_pytree(leaves)[0], seed, count, 1)
        found = gradient.estimate(given, at, batches.lanes(), average, 0.0)
        spoilt = jnp.where(found.faults.any(), jnp.nan, 1)
        return found._replace(estimate=found.estimate * spoilt, moments=found.moments * spoilt)

    def init(theta: Theta, key: Array | int) -> OracleState:
        leaves, layout = split(theta)
        measures = Batches(problem, layout, estimator, paths).simulation.analysis.measures
        blank = jnp.zeros((1, len(measures), 1 + sum(x.size for x in leaves)))
        return OracleState(estimated(layout, leaves, seed_words(key), _MEMORY * paths, blank).moments, jnp.int32(0))

    def update(theta: Theta, state: OracleState, key: Array | int) -> tuple[tuple[Array, Theta], OracleState]:
        leaves, layout = split(theta)
        found = estimated(layout, leaves, seed_words(key), paths, state.average)
        gradient = layout.join(ravel_pytree(leaves)[1](found.estimate[1:]), keep_others=False)
        after = OracleState(found.averaged(state.average, _MEMORY, state.updates), state.updates + 1)
        is_sound = jnp.isfinite(found.moments).all()
        return (found.estimate[0], gradient), jax.tree.map(functools.partial(jnp.where, is_sound), after, state)

    return Oracle(init, update)
