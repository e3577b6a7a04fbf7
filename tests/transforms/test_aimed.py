"""A proposal that is aimed at the derivatives (Glynn 1989, section 2)."""

import pytest

import jaxlr
from tests.support.exact import CONFIGS, assert_close, assert_matches
from tests.support.examples import by_lr, immigration_death, refusal, run_study, static
from tests.transforms.test_importance import assert_relative, overflow

slow = pytest.mark.slow


def test_a_common_measure_whose_derivative_is_due_to_a_rare_event():
    """With no proposal, the derivative in the chance has a standard error of 3,000."""

    def cost(th, draw):
        return draw("cost", jaxlr.Exponential(mean=th["mean"])) + 100 * draw("accident", jaxlr.Bernoulli(th["chance"]))

    result = by_lr(static(cost)(), {"mean": 1.0, "chance": 1e-8}, importance="derivative")
    assert_close(result.value, result.value_stderr, 1 + 1e-6, 0.004)
    assert_close(result.gradient["chance"], result.stderr["chance"], 100, 0.6)
    assert_close(result.gradient["mean"], result.stderr["mean"], 1, 0.007)


@slow
def test_the_value_of_a_rare_event_keeps_its_proposal():
    result, theta = run_study(CONFIGS / "rare-overflow.toml", importance="derivative")
    assert_relative(result, overflow, theta, 0.01)


@slow
def test_with_a_derived_measure_and_the_choice_of_method():
    def draws(th, draw):
        return {"x": (x := draw("x", jaxlr.Gamma(2, scale=th["scale"]))), "square": x**2}

    base = static(draws)("x", "square")
    measures = base.measure | {"variance": jaxlr.Derived(lambda th, means: means["square"] - means["x"] ** 2)}
    result = jaxlr.gradient(jaxlr.Problem(base.model, measures, base.horizon), {"scale": 1.5}, importance="derivative")
    truth = lambda th: {"x": 2 * th["scale"], "square": 6 * th["scale"] ** 2, "variance": 2 * th["scale"] ** 2}  # noqa: E731
    assert_matches(result, truth, {"scale": 1.5}, cap=0.01)


def test_the_long_run_is_refused():
    problem = immigration_death(jaxlr.Average(), jaxlr.Horizon(steady_state=True, time=10))
    assert "for paths that end" in refusal(problem, {"a": 1.0, "b": 1.0}, importance="derivative")
