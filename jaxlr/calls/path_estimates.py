"""Each path's own estimates, as a plain JAX function, for studying an estimator's distribution."""

import functools
from collections.abc import Iterable, Mapping
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.parameters import Entry, split, with_values_at
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.errors import InputError, whole_number
from jaxlr.estimators.base import Estimator, is_built_in
from jaxlr.runner.batches import Batches, pure_estimator
from jaxlr.typing import Leaves, PyTree, Theta

_Estimates = dict[str, tuple[Array, Array]]
"""By measure, its values and its derivatives in each entry. The first axis counts paths."""


def path_estimates(
    problem: Problem,
    theta: Theta,
    key: Array | int,
    paths: int = 1000,
    method: str | Estimator = "lr",
    plain: bool = False,
    *,
    draws: Mapping[str, str] | None = None,
    wrt: str | Iterable[str] | None = None,
) -> tuple[PyTree, PyTree]:
    """Each path's value of the measures, and its estimate of their gradients. It works under `jit` and `vmap`.

    Refusals and faults are as in `expectation`, whose value and gradient the means of the rows estimate. In the long
    run a row is a cycle or a run. A derived measure, or a long-run ratio, is linearised about the means of all the
    rows, so the variance of its rows is that of the delta method.

    Args:
        key: a JAX key, or a whole number.
        method, draws, wrt: as for `gradient`. A derivative that `wrt` leaves out is NaN.
        plain: use the textbook's formula. For the likelihood ratio, a row is then h × score + ∇h.

    Returns:
        The values, and the gradients, which are shaped like θ. Every array has a first axis for the paths. With a
        dict of measures, each of the two is a dict with the same keys.

    Example:
        >>> chain = jaxlr.DTMC(0, lambda theta: [[1 - theta["p"], theta["p"]], [0.5, 0.5]])
        >>> problem = jaxlr.Problem(chain, jaxlr.Final(), jaxlr.Horizon(steps=5))
        >>> values, gradients = jaxlr.path_estimates(problem, {"p": 0.3}, 0, paths=100, plain=True)
        >>> gradients["p"].shape
        (100,)
    """
    estimator = pure_estimator("path_estimates", problem, method, draws, plain)
    leaves, layout = split(theta)
    batches, entries = Batches(problem, layout, estimator, whole_number("paths", paths, 1)), tuple(layout.select(wrt))
    # A user's estimator may change between calls, so its code is not kept.
    run = jax.custom_jvp(functools.partial(_compiled if is_built_in(estimator) else _estimates, batches, entries))
    run.defjvp(_no_derivative)
    return run(leaves, seed_words(key))


def _estimates(batches: Batches, entries: tuple[Entry, ...], leaves: Leaves, seed: Array) -> tuple[PyTree, PyTree]:
    active, layout = tuple(sorted({leaf for leaf, _ in entries})), batches.layout
    experiment = batches.experiment(batches.assignment(active), active)
    rows = batches.run(experiment, leaves, seed, keep=True)
    values, derivatives = rows.values, rows.derivatives[:, 0]
    found = _linearised(batches, leaves, active, values, derivatives) if batches.delta.marks else {}
    found |= zip(experiment.program.problem.measures, zip(values, derivatives.mT, strict=True), strict=True)
    blanks = with_values_at([np.full(shape, np.nan) for shape in layout.shapes], entries, np.zeros(len(entries)))

    def like_theta(slopes: Array) -> Theta:
        own = batches.by_leaf(slopes, active)
        filled = [own.get(leaf, jnp.zeros((batches.paths, *x.shape))) + x for leaf, x in enumerate(blanks)]
        return layout.join(filled, keep_others=False)

    names = batches.problem.reported
    values, gradients = {x: found[x][0] for x in names}, {x: like_theta(found[x][1]) for x in names}
    return jax.vmap(lambda *rows: tuple(map(batches.problem.like_measure, rows)))(values, gradients)


_compiled = jax.jit(_estimates, static_argnums=(0, 1))


def _linearised(batches: Batches, leaves: Leaves, active: tuple[int, ...], *rows: Array) -> _Estimates:
    """F(m) + F'(m) (row - m), where F gives the measures and their gradients from the means m of the rows."""

    def of_means(values: Array, derivatives: Array) -> _Estimates:
        def moved(step: Array) -> dict[str, Array]:
            steps = batches.by_leaf(step, active)
            theta = [x + steps.get(leaf, 0) for leaf, x in enumerate(leaves)]
            return batches.reported(theta, list(values + derivatives @ step))

        zero = jnp.zeros(derivatives.shape[-1])
        return jax.tree.map(lambda *pair: pair, moved(zero), jax.jacrev(moved)(zero))

    means = [x.mean(axis=-1) for x in rows]
    centre, linear = jax.linearize(of_means, *means)
    changes = jax.vmap(linear, -1)(*(x - mean[..., None] for x, mean in zip(rows, means, strict=True)))
    return jax.tree.map(jnp.add, centre, changes)


def _no_derivative(*_: object) -> NoReturn:
    raise InputError(
        "path_estimates cannot be differentiated: a row has no derivative that would be right for every function of "
        "the rows. Use its gradients, or differentiate jaxlr.expectation."
    )
