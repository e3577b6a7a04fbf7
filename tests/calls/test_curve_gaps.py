import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr


def test_a_measure_that_is_undefined_at_the_last_time_leaves_a_gap():
    model = jaxlr.Recursion(0.0, lambda theta, x, draw: (x + 1, {}))
    measure = jaxlr.Final(lambda theta, x: theta * jnp.log(2 - x))
    problem = jaxlr.Problem(model, {"y": measure}, jaxlr.Horizon(steps=3))
    with pytest.warns(jaxlr.AccuracyWarning):
        found = jaxlr.curves(problem, 1.0, [0, 1, 3], paths=200)
    np.testing.assert_allclose(found.mean["y"].value, [np.log(2), 0, np.nan], atol=1e-12)
