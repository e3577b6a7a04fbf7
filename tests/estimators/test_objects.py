"""Estimators as objects: the built-in ones with their options, and a user's own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import immigration_death, lindley, static

slow = pytest.mark.slow
THETA = {"a": 2.0, "b": 1.0}
TO_A_TIME = immigration_death({"total": jaxlr.Total(), "final": jaxlr.Final()}, jaxlr.Horizon(time=2))
BY_CYCLES = immigration_death(jaxlr.Average(), jaxlr.Horizon(steady_state=True, regeneration=lambda theta, x: x == 2))
IN_RUNS = immigration_death(jaxlr.Average(), jaxlr.Horizon(steady_state=True, time=20))


def to_a_time(theta, t=2):
    limit, left = theta["a"] / theta["b"], -np.expm1(-theta["b"] * t)
    return {"total": limit * (t - left / theta["b"]), "final": limit * left}


def long_run(theta):
    return theta["a"] / theta["b"]


class Causal(jaxlr.Estimator):
    """Each reward times the score so far."""

    def start(self, zero):
        return zero, zero

    def update(self, sums, step):
        score = sums[0] + step.score
        return score, sums[1] + step.reward * score

    def finish(self, sums, path):
        return path.pathwise + sums[1]


@dataclasses.dataclass
class Scaled(jaxlr.Estimator):
    """It is unbiased only if its factor is 1. As a dataclass it cannot be hashed."""

    factor: float = 1.0

    def finish(self, sums, path):
        return self.factor * (path.pathwise + path.value * path.score)


@pytest.mark.parametrize(
    ("problem", "truth", "options"),
    [
        (TO_A_TIME, to_a_time, {}),
        (BY_CYCLES, long_run, {}),
        pytest.param(IN_RUNS, long_run, {"paths": 40_000}, marks=slow),
        pytest.param(TO_A_TIME, to_a_time, {"importance": {"a": 2.5}}, marks=slow),
        pytest.param(BY_CYCLES, long_run, {"importance": {"a": 2.2}}, marks=slow),
        pytest.param(BY_CYCLES, long_run, {"convert": True}, marks=slow),
    ],
)
def test_a_users_estimator_works_under_each_scheme(problem, truth, options):
    result = jaxlr.gradient(problem, THETA, method=Causal(), **options)
    assert_matches(result, truth, THETA, cap=0.03)
    assert {row["method"] for row in result.to_records() if row["parameter"]} == {"Causal"}


def test_the_protocol_gives_the_digits_of_the_built_in_estimators():
    methods = {"plain": jaxlr.LikelihoodRatio(causal=False, baseline=False), "mine": Scaled()}
    methods |= {"causal": jaxlr.LikelihoodRatio(baseline=False), "my causal": Causal()}
    results = jaxlr.compare(TO_A_TIME, THETA, methods=methods, paths=2000).results
    for one, other in (("plain", "mine"), ("causal", "my causal")):
        assert results[one].gradient["total"] == pytest.approx(results[other].gradient["total"], rel=1e-9)
    assert results["causal"].stderr["total"]["a"] < results["plain"].stderr["total"]["a"]


def test_algorithms_a_and_b():
    results = jaxlr.compare(BY_CYCLES, THETA, methods={"A": jaxlr.AlgorithmA(), "B": jaxlr.AlgorithmB()}).results
    for result in results.values():
        assert_matches(result, long_run, THETA, cap=0.05)
    assert results["B"].stderr["a"] < results["A"].stderr["a"]
    with pytest.raises(jaxlr.RefusedError, match="AlgorithmB does not apply: it is for regeneration cycles"):
        jaxlr.gradient(TO_A_TIME, THETA, method=jaxlr.AlgorithmB())


@pytest.mark.parametrize("baseline", [True, 101.0])
def test_a_constant_centre_removes_the_variance_of_an_offset(baseline):
    problem = static(lambda theta, draw: 100 + draw("x", jaxlr.Normal(theta, 1)))()
    result = jaxlr.gradient(problem, 1.0, method=jaxlr.LikelihoodRatio(causal=False, baseline=baseline))
    assert_close(result.gradient, result.stderr, 1, 1.05 * np.sqrt(2 / result.paths))


def test_a_biased_estimator_gets_a_warning_and_an_edited_one_is_compiled_again():
    estimator = Scaled()
    first = jaxlr.gradient(lindley(2), {"service": 0.5}, method=estimator)
    estimator.factor = 1.1
    with pytest.warns(jaxlr.AccuracyWarning, match="differ beyond chance for d sojourn/d service"):
        second = jaxlr.gradient(lindley(2), {"service": 0.5}, method=estimator)
    assert second.gradient["service"] == pytest.approx(1.1 * first.gradient["service"])


def test_the_rules_of_validity_hold_for_a_users_estimator():
    problem = static(lambda theta, draw: draw("u", jaxlr.Uniform(0, theta)))()
    with pytest.raises(jaxlr.RefusedError, match="moves the support"):
        jaxlr.gradient(problem, 2.0, method=Scaled())

    class Pathwise(Scaled):
        draws = {"u": "ipa"}  # noqa: RUF012

    result = jaxlr.gradient(problem, 2.0, method=Pathwise())
    assert_close(result.gradient, result.stderr, 0.5, 0.001)


@slow
def test_a_step_shows_the_state_before_it():
    """With the exact value function as its baseline, a random walk's estimate is 10 times a mean of 10 squares."""

    class ValueFunction(jaxlr.Estimator):
        def start(self, zero):
            return zero

        def update(self, sums, step):
            return sums + (step.state + 10 - step.time) * step.score

        def finish(self, sums, path):
            return path.value * path.score - sums

    walk = jaxlr.Recursion(0.0, lambda theta, x, draw: (x + draw("z", jaxlr.Normal(theta, 1)), {}))
    result = jaxlr.gradient(jaxlr.Problem(walk, jaxlr.Final(), jaxlr.Horizon(steps=10)), 1.0, method=ValueFunction())
    # The variance is 2 × 10 from the squares, and 45 from the products of a score with later noise.
    assert_close(result.gradient, result.stderr, 10, 1.03 * np.sqrt(65 / result.paths))


@slow
def test_a_users_estimator_in_curves_sweeps_and_the_pure_layer(x64):
    curve = jaxlr.curves(TO_A_TIME, THETA, [1, 2], method=Causal()).gradient["final"]["a"]
    assert_close(curve.value, curve.stderr, -np.expm1(-np.array([1, 2])), 0.02)
    for b, result in zip(
        (1, 1.1), jaxlr.sweep(TO_A_TIME, THETA, "b", [1, 1.1], method=Causal(), wrt="a").results, strict=True
    ):
        assert_matches(result, to_a_time, THETA | {"b": b})
    mean, result = (
        jaxlr.expectation(TO_A_TIME, 4000, Causal()),
        jaxlr.gradient(TO_A_TIME, THETA, method=Causal(), paths=4000),
    )
    assert jax.grad(lambda theta: mean(theta, 0)["total"])(THETA) == pytest.approx(result.gradient["total"])


@pytest.mark.parametrize("method", [Causal(), pytest.param(jaxlr.FiniteDifferences(step=0.01), marks=slow)])
@pytest.mark.filterwarnings("ignore:Finite differences")
def test_optimize_takes_an_estimator(method):
    """The mean of (x - 3)² is least at a mean of 3."""
    problem = static(lambda theta, draw: (draw("x", jaxlr.Normal(theta, 1)) - 3) ** 2)()
    best = jaxlr.optimize(problem, 1.0, minimize="x", over=(0, 10), method=method, iterations=200)
    assert best.converged and best.methods == {"theta": method.name}
    assert_close(best.theta, best.stderr, 3, 0.02)


def test_a_checkpoint_knows_the_estimator(tmp_path):
    def run(method, **options):
        return jaxlr.gradient(lindley(2), {"service": 0.5}, method=method, checkpoint=tmp_path / "kept", **options)

    assert run(Scaled()).to_records() == run(Scaled(), progress=pytest.fail).to_records()
    for other in (Scaled(1.001), Causal(), jaxlr.LikelihoodRatio()):
        with pytest.raises(jaxlr.InputError, match="differs in its options"):
            run(other)


class Summed(Scaled):
    def finish(self, sums, path):
        return jnp.sum(path.score)


class Growing(Scaled):
    def update(self, sums, step):
        return step.score


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Scaled, r"not its class. Write Scaled\(\)"),
        (len, "Or give a jaxlr.Estimator"),
        (Summed(), r"finish must return arrays shaped like path.score, \(1,\), not \(\)"),
        (Growing(), "update must return arrays shaped like what start returns"),
    ],
)
def test_mistakes(method, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.gradient(lindley(2), {"service": 0.5}, method=method)


def test_options_are_checked_when_an_estimator_is_made():
    for make in (
        lambda: jaxlr.LikelihoodRatio(baseline="mean"),
        lambda: jaxlr.FiniteDifferences(step=2),
        lambda: jaxlr.Hybrid(draws=["x"]),
    ):
        with pytest.raises(jaxlr.InputError):
            make()
    with pytest.raises(jaxlr.InputError, match="unknown method 'ip'"):
        jaxlr.compare(lindley(2), {"service": 0.5}, methods={"lr": "lr", "typo": "ip"})
