"""The fit of the baseline must take what is real, at any scale, and leave what is rounding."""

import numpy as np
import pytest

import jaxlr
from jaxlr.estimators.baseline import fit_baseline, trial_baselines
from tests.support.exact import assert_matches
from tests.support.examples import by_lr, static

SCORE, FIRST, SECOND = np.random.default_rng(0).normal(size=(3, 500))


def fitted(value, control):
    """For the estimate value × score - control(a, b, c, d)."""
    trials = np.array([value * SCORE - control(*baseline.coefficients[0]) for baseline in trial_baselines(1)])
    return fit_baseline(trials[:, None, None], value[None])[0]


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_level_is_fitted_in_any_unit(x64, unit):
    a, b, c, d = fitted(2 + 3 * FIRST, lambda a, b, c, d: (a + c * unit * FIRST) * SCORE)
    assert (a, b, c * unit, d) == pytest.approx((2, 0, 3, 0))


@pytest.mark.parametrize("term", [1, 2, 3])
def test_a_term_that_cancels_but_for_rounding_is_left_out(x64, term):
    def control(*baseline):
        x = baseline[term]
        return baseline[0] * SCORE + ((x * (FIRST + SECOND) - x * FIRST) - x * SECOND)

    value = 2 + FIRST
    best = np.cov(value * SCORE, SCORE)[0, 1] / SCORE.var(ddof=1)
    assert fitted(value, control) == pytest.approx([best, 0, 0, 0])


@pytest.mark.parametrize("float32", [False, True])
def test_a_parameter_that_cancels_from_its_law_spoils_no_other(float32):
    def paid(th, draw):
        up, down = th["up"] * th["speed"], 1.1 * th["speed"]
        return th["speed"] * draw("up", jaxlr.Bernoulli(up / (up + down)))

    theta = {"speed": 0.7, "up": 0.3}
    result = by_lr(static(paid)(), theta, float32=float32)
    assert_matches(result, lambda th: th["speed"] * th["up"] / (th["up"] + 1.1), theta)
