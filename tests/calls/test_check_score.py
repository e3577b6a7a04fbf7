import jax
import numpy as np
import pytest

import jaxlr
from experiments.hand_scores import CASES, THETA, paths_of
from tests.support.examples import static


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_hand_derived_scores_equal_autodiff_and_a_planted_mistake_is_found(name):
    case = CASES[name]
    paths = paths_of(case, 100)
    assert jaxlr.check_score(case.problem, THETA, case.score, paths=paths) <= 1e-9

    seen = []

    def mistaken(theta, path):
        score = case.score(theta, path)
        seen.append(path)
        return score | {"b": score["b"] + 1e-6 * (len(seen) > 37)}

    with pytest.raises(jaxlr.ScoreMismatchError, match="score in 'b' first differs on path 37") as caught:
        jaxlr.check_score(case.problem, THETA, mistaken, paths=paths)
    assert (caught.value.parameter, caught.value.path) == ("b", 37)


@pytest.mark.slow
def test_the_two_likelihoods_of_a_gsmp_differ():
    with pytest.raises(jaxlr.ScoreMismatchError, match="'a' first differs on path 0"):
        jaxlr.check_score(CASES["GSMP, censored"].problem, THETA, CASES["GSMP"].score, paths=100)


def test_forms_of_a_score():
    problem = static(lambda means, draw: draw("x", jaxlr.Normal(means, 1)).sum())()
    means = np.array([1.0, 2.0])
    assert jaxlr.check_score(problem, means, lambda th, path: path.draws["x"][0] - th) < 1e-14
    with pytest.raises(jaxlr.ScoreMismatchError, match=r"'theta\[1\]'"):
        jaxlr.check_score(problem, means, lambda th, path: (path.draws["x"][0] - th) * [1, np.nan])
    with pytest.raises(jaxlr.InputError, match="shaped like θ"):
        jaxlr.check_score(problem, means, lambda th, path: 0.0)
    assert not jax.config.jax_enable_x64
