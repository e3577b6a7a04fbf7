"""Hold a hand-derived score against autodiff, path by path."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlr.calls.likelihood import score
from jaxlr.calls.paths import simulate, trimmed
from jaxlr.core.paths import Observed, Paths, by_element
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, ScoreMismatchError, unknown
from jaxlr.typing import Theta


def check_score(
    problem: Problem,
    theta: Theta,
    my_score: Callable[[Any, Any], Any],
    *,
    paths: int | Paths | Observed = 200,
    seed: int = 0,
    tolerance: float = 1e-9,
) -> float:
    """Compare `my_score(theta, path)` with `jaxlr.score` on each path, in float64.

    `my_score` may be plain NumPy. It gets one path with no padding, as `Paths` without the leading axis,
    or with the fields of `Observed` if `paths` are those. It returns the score, shaped like θ; from a dict
    it may leave parameters out. Differences count relative to 1 + |score|.

    Returns:
        The largest difference.

    Raises:
        ScoreMismatchError: at the first path, and then the first parameter, that differs by more than `tolerance`.
    """
    with jax.enable_x64(True):
        if not isinstance(paths, Paths | Observed):
            paths = simulate(problem, theta, paths=paths, seed=seed)
        expected = by_element(jax.tree.map(np.asarray, score(problem, theta, paths)), 1, "theta")
        largest = 0.0
        for index, path in enumerate(paths.paths if isinstance(paths, Observed) else _each(paths)):
            found = by_element(jax.tree.map(np.asarray, my_score(theta, path)), 0, "theta")
            if not found:
                raise InputError("my_score must return the score, shaped like θ.")
            for name, value in found.items():
                if name not in expected:
                    raise InputError(
                        f"my_score must return something shaped like θ: {unknown('parameter', name, expected)}"
                    )
                autodiff = float(expected[name][index])
                if not (difference := abs(value - autodiff) / (1 + abs(autodiff))) <= tolerance:
                    raise ScoreMismatchError(name, index, float(value), autodiff)
                largest = max(largest, float(difference))
    return largest


def _each(paths: Paths) -> Any:
    paths = jax.tree.map(np.asarray, paths)
    for index, length in enumerate(paths.mask.sum(axis=1)):
        yield jax.tree.map(lambda x, index=index: x[index], trimmed(paths, length))
