"""On random models, auto is right, and refuses only what neither LR, IPA nor a hybrid can give."""

import pytest

from tests.support.random_models import check


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_auto_is_right_or_has_reason_to_refuse(seed, tmp_path):
    methods, beyond_reach = check(seed, tmp_path)
    assert {name for name, method in methods.items() if method is None} == beyond_reach
