"""All methods side by side."""

import json

import pytest

import jaxlr
from tests.support.exact import CONFIGS, assert_close
from tests.support.examples import loaded


def test_each_method_gives_an_estimate_or_a_reason(tmp_path):
    problem, theta = loaded(CONFIGS / "overflow.toml")
    problem = jaxlr.Problem(
        problem.model, {"overflow": problem.measure["overflow"]}, problem.horizon, constants=problem.constants
    )
    comparison = jaxlr.compare(problem, theta, paths=50_000, wrt="arrival")
    assert comparison.reasons.keys() == {"ipa", "ipa, converted"} and "hitting time" in comparison.reasons["ipa"]
    r = 1.25
    truth = -r * (r**5 - 1 - 5 * r**4 * (r - 1)) / (r**5 - 1) ** 2
    rows = {row["method"]: row for row in comparison.to_records() if row["parameter"]}
    assert rows["exact"]["value"] == pytest.approx(truth, rel=1e-10) and rows["exact"]["stderr"] == 0
    for row in rows.values():
        assert_close(row["value"], row["stderr"], truth, 0.02, row["method"])
    assert rows["lr, plain"]["efficiency"] == 1 and rows["lr, converted"]["stderr"] < rows["lr"]["stderr"]
    assert (
        "fd (biased)" in str(comparison) and "refused" in json.loads(json.dumps(comparison.to_dict()))["methods"]["ipa"]
    )
    [axis] = jaxlr.plot(comparison, tmp_path / "plot.png").axes
    labels = [label.get_text() for label in axis.get_yticklabels()]
    assert labels[-4:] == ["fd, biased", "exact", "ipa", "ipa, converted"]
