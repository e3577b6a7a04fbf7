"""The public names, and that what the manual and the gallery show still works."""

import re

import pytest

import jaxlr
from tests.exact import CONFIGS

ROOT = CONFIGS.parent
PUBLIC = """
Recursion DTMC CTMC SemiMarkov Events Event Network Station CustomerClass Reliability Component Crew
Problem Horizon Total Average Final Ever Count Sum Mean PathFunction Derived
Distribution Either Exponential Gamma Weibull LogNormal Normal Uniform Triangular Pareto Deterministic
Bernoulli Binomial Geometric Poisson Categorical
compare sweep curves Curves plot fit Fits optimize robbins_monro
gradient expectation simulate log_likelihood score check_score load_study tune_cpu Result Paths Observed Study
JaxlrError InputError SimulationError RefusedError ScoreMismatchError AccuracyWarning
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_public_names():
    assert sorted(jaxlr.__all__) == sorted(PUBLIC.split())
    assert all(getattr(jaxlr, name).__doc__ for name in jaxlr.__all__)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_examples(page):
    names = {"__name__": "__main__"}
    exec("\n".join(blocks(page, "python")), names)
    assert names["result"].paths >= 4096


def test_studies_load(study):
    pages = ("study-files", "networks-and-reliability", "long-run-and-rare-events")
    texts = [text for page in pages for text in blocks(f"docs/{page}.md", "toml")]
    for path in [*CONFIGS.glob("*.toml"), *(study(text, f"{i}.toml") for i, text in enumerate(texts))]:
        assert jaxlr.load_study(path).theta
