import functools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxlr.results.moments import Moments


@given(st.lists(st.integers(1, 50), min_size=2, max_size=8), st.sampled_from([0, 1e9]))
def test_any_split_gives_the_moments_of_the_whole(sizes, offset):
    noise = np.random.default_rng(sizes).normal(size=(2, sum(sizes)))
    parts = np.split(noise + offset, np.cumsum(sizes)[:-1], axis=1)
    merged = functools.reduce(Moments.merge, (Moments.of(part, np.array([[1, 0]])) for part in parts))
    np.testing.assert_allclose(merged.covariance[0], np.cov(noise[::-1]) / sum(sizes), atol=1e-6)
    np.testing.assert_allclose(merged.mean - offset, noise.mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(merged.stderr, noise.std(axis=1, ddof=1) / np.sqrt(sum(sizes)), rtol=1e-5)
    np.testing.assert_array_equal(merged.high, (noise + offset).max(axis=1))
