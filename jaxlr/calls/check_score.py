"""Hold a hand-derived score against autodiff, path by path."""

import numbers
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxlr.calls.likelihood import checked_paths, score_in, score_terms
from jaxlr.calls.paths import simulate, trimmed
from jaxlr.calls.score_mistakes import ComparedScores, likely_mistake
from jaxlr.core.parameters import Entry, Layout, by_name, split
from jaxlr.core.paths import CensoredPath, Observed, ObservedPath, Paths, by_element, step_count
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, ScoreMismatchError, shorten, unknown
from jaxlr.results.score_report import MOST_PARAMETERS_SHOWN, FailingPath, ParameterCheck, ScoreReport
from jaxlr.runner.options import check_finite_horizon
from jaxlr.typing import PyTree, Theta


def check_score(
    problem: Problem,
    theta: Theta,
    my_score: Callable[[Theta, PyTree], PyTree],
    *,
    paths: int | Paths | Observed = 200,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> ScoreReport:
    """Compare `my_score(theta, path)` with `jaxlr.score` on each path, in float64.

    Args:
        my_score: may be plain NumPy. It gets θ in float64, and one path with no padding: `Paths` without the leading
            axis, or the fields of `Observed`, with its `end` if there are ends. It returns the score, shaped like θ,
            and may leave parameters out.
        paths: how many paths to simulate, or the paths themselves.
        tolerance: the largest gap that passes, where a gap is |yours - autodiff| / (1 + |autodiff|). If θ, the paths
            or the score are in float32, its rounding is allowed as well.

    Returns:
        The largest gap, as a float that prints as a report by parameter.

    Raises:
        ScoreMismatchError: at the first path, and then the first parameter, that fails. It carries the `report`.

    Example:
        >>> model = jaxlr.Recursion(0.0, lambda rate, x, draw: (draw("x", jaxlr.Exponential(rate=rate)), {}))
        >>> problem = jaxlr.Problem(model, jaxlr.Final(), jaxlr.Horizon(steps=3))
        >>> jaxlr.check_score(problem, 2.0, lambda rate, path: (1 / rate - path.draws["x"]).sum()) < 1e-12
        True
    """
    check_finite_horizon(problem, "check_score")
    if not (isinstance(tolerance, numbers.Real | jax.Array) and tolerance >= 0):
        raise InputError(f"tolerance must be a number that is not negative, not {shorten(repr(tolerance))}.")
    with jax.enable_x64(True):
        given_theta, theta = theta, _widened(theta)
        leaves, layout = split(theta)
        values = by_name(layout, leaves)
        entries = dict(zip(values, layout.select(None), strict=True))
        if not isinstance(paths, Paths | Observed):
            paths = simulate(problem, theta, paths=paths, seed=seed)
        each = _each(paths)
        given = [_by_parameter(my_score(theta, path), layout, entries) for path in each]
        names = list(dict.fromkeys(name for own in given for name in own))
        autodiff = score_in(problem, theta, paths, {entries[name][0] for name in names})
        steps = np.array([len(path.mask) if isinstance(path, Paths) else step_count(path) for path in each])
        in_float32 = any(getattr(x, "dtype", None) == np.float32 for x in jax.tree.leaves((given_theta, paths)))

        def compared(name: str) -> ComparedScores:
            (leaf, element), checked = entries[name], np.flatnonzero([name in own for own in given])
            yours = np.array([given[index][name] for index in checked])
            right = np.reshape(np.asarray(autodiff[leaf]), (len(given), -1))[checked, element]
            return ComparedScores(checked, yours, right, values[name], steps[checked], float(tolerance), in_float32)

        scores = {name: compared(name) for name in names}
        report = _report(problem, theta, paths, scores, entries)
    if failing := [name for name, own in scores.items() if own.fails.any()]:
        name = min(failing, key=lambda name: scores[name].paths[scores[name].fails.argmax()])
        own, first = scores[name], scores[name].fails.argmax()
        error = ScoreMismatchError(name, int(own.paths[first]), float(own.yours[first]), float(own.autodiff[first]))
        error.report = report
        raise error
    return report


def _report(
    problem: Problem,
    theta: Theta,
    paths: Paths | Observed,
    scores: dict[str, ComparedScores],
    entries: dict[str, Entry],
) -> ScoreReport:
    """The terms of the score are computed only if it fails, and only for the parameters that the report shows."""
    failing = [name for name, own in scores.items() if own.comparable_failures.size][:MOST_PARAMETERS_SHOWN]
    terms, replayed, shortest = {}, None, None
    for name in () if isinstance(paths, Observed) and paths.panel else failing:
        replayed, terms[name] = score_terms(problem, theta, paths, entries[name])
    if replayed is not None:
        candidates = np.unique(np.concatenate([scores[name].comparable_failures for name in failing]))
        index = int(candidates[replayed.mask[candidates].sum(axis=1).argmin()])
        wrong = [name for name in failing if index in scores[name].comparable_failures]
        shortest = FailingPath(
            index,
            _one_path(replayed, index),
            problem.model.event_names if problem.model.continuous else None,
            {name: terms[name].by_step[index] for name in wrong},
            {name: float(scores[name].yours[scores[name].paths == index][0]) for name in wrong},
        )
    parameters = {
        name: ParameterCheck(
            own.largest_gap, int(own.fails.sum()), len(own.paths), likely_mistake(own, terms.get(name))
        )
        for name, own in scores.items()
    }
    return ScoreReport(
        float(np.max([own.gap for own in parameters.values()])),
        parameters,
        [name for name in entries if name not in scores],
        shortest,
        needed_rounding=any(own.needs_rounding for own in scores.values()),
    )


def _by_parameter(score: PyTree, layout: Layout, entries: dict[str, Entry]) -> dict[str, float]:
    """What a user's function returned, by the names of the entries of θ."""
    start = "my_score must return the score, shaped like θ"
    arrays = jax.tree.map(np.asarray, score)
    if not all(x.dtype.kind in "biuf" or jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(arrays)):
        raise InputError(f"{start}, and with real numbers only.")
    if not (found := by_element(arrays, 0, "theta")):
        raise InputError(f"{start}.")
    for name in (name for name in found if name not in entries):
        own = split(arrays)[1]
        for leaf, shape in zip(own.names, own.shapes, strict=True):
            if leaf in layout.names and name in own.entries(own.names.index(leaf)):
                wanted = layout.shapes[layout.names.index(leaf)]
                raise InputError(f"{start}: {leaf!r} has shape {wanted}, but its score has shape {shape}.")
        raise InputError(f"{start}: {unknown('parameter', name, entries)}")
    return {name: float(x) for name, x in found.items()}


def _widened(tree: PyTree) -> PyTree:
    """The same numbers in 64 bits, so that a score which is computed from them is in float64."""

    def widen(x: PyTree) -> PyTree:
        if eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating):
            return x.astype(np.float64)
        return x.astype(np.int64) if eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.signedinteger) else x

    return jax.tree.map(widen, tree)


def _each(paths: Paths | Observed) -> Sequence[Paths | ObservedPath | CensoredPath]:
    if isinstance(paths, Observed):
        return paths.paths
    wide = _widened(jax.tree.map(np.asarray, checked_paths(paths)))
    return [_one_path(wide, index) for index in range(len(wide.mask))]


def _one_path(paths: Paths, index: int) -> Paths:
    return jax.tree.map(lambda x: x[index], trimmed(paths, int(paths.mask[index].sum())))
