"""Optima found by differences, against closed forms."""

import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_close


def _late(theta, _, draw):
    return 0.0, {"late": draw("x", jaxlr.Exponential(mean=theta["mean"])) > theta["due"]}


def _cost(theta, means):
    """With a mean of 1 it is exp(-due) + due / 4, which is least at log 4."""
    return means["late"] + theta["due"] / 4


DEADLINE = jaxlr.Problem(jaxlr.Recursion(0.0, _late), jaxlr.Total("late"), jaxlr.Horizon(steps=1))


def deadline(method, over=(0, 5), **options):
    return jaxlr.optimize(
        DEADLINE, {"due": 3.0, "mean": 1.0}, minimize=_cost, over={"due": over}, method=method, **options
    )


def test_central_differences_find_an_optimum_behind_a_threshold():
    with pytest.warns(jaxlr.AccuracyWarning, match="biased"):
        result = deadline("fd", paths=4096)
    assert result.converged and result.methods == {"due": "fd"}
    assert_close(result.theta["due"], result.stderr["due"], np.log(4), 0.006)
