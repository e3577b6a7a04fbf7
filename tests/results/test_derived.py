"""Discounts, and functions of means."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxlr
from tests.support.exact import assert_matches
from tests.support.examples import by_lr, immigration_death, run_by_lr


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.3, 0.0])
def test_discounts_in_continuous_time(rate):
    measures = {
        "held": jaxlr.Total(discount_rate=lambda th: th["r"]),
        "arrivals": jaxlr.Count("arrive", discount_factor=lambda th: jnp.exp(-th["r"])),
    }

    def truth(th):
        def flows(t):
            return np.exp(-th["r"] * t) * np.array([th["a"] / th["b"] * -np.expm1(-th["b"] * t), th["a"]])

        return dict(zip(measures, integrate.quad_vec(flows, 0, 4)[0], strict=True))

    theta = {"a": 2.0, "b": 0.7, "r": rate}
    assert_matches(by_lr(immigration_death(measures, jaxlr.Horizon(time=4)), theta), truth, theta)


CYCLES = """
parameters = { p = 0.3, mean = 2.0, beta = 0.9, price = 1.5 }
horizon.until = "over"
[model]
kind = "recursion"
state.over = 0
let.cost = "exponential(mean=mean)"
then.over = "bernoulli(p=p)"
[measures]
spent = { total = "cost" }
length = { total = 1 }
worth = { total = "cost", discount_factor = "beta" }
[derived]
cost_rate = "spent / length"
mixed = "price * log(worth) + cost_rate ** 2"
twice = "2 * price"
"""


def cycles(th):
    worth = th["mean"] / (1 - th["beta"] * (1 - th["p"]))
    base = {"spent": th["mean"] / th["p"], "length": 1 / th["p"], "worth": worth, "cost_rate": th["mean"]}
    return base | {"mixed": th["price"] * np.log(worth) + th["mean"] ** 2, "twice": 2 * th["price"]}


def test_derived_measures_and_a_discount_per_step(study):
    result, theta = run_by_lr(study(CYCLES))
    assert_matches(result, cycles, theta)
    assert list(result.value) == ["spent", "length", "worth", "cost_rate", "mixed", "twice"]


@pytest.mark.filterwarnings("ignore:A few paths")
@pytest.mark.slow
def test_standard_errors_of_the_delta_method_match_the_spread_over_seeds(study):
    """Over 300 seeds a spread is known to about 4%, so 17% is four standard errors."""
    loaded = jaxlr.load_study(study(CYCLES))
    runs = [by_lr(loaded.problem, loaded.theta, paths=5000, seed=seed).to_records() for seed in range(300)]
    for rows in zip(*runs, strict=True):
        if rows[0]["measure"] in ("cost_rate", "mixed") and rows[0]["stderr"]:
            stated = np.sqrt(np.mean([row["stderr"] ** 2 for row in rows]))
            assert np.std([row["value"] for row in rows], ddof=1) == pytest.approx(stated, rel=0.17)


def test_a_ratio_over_noise_warns(study):
    with pytest.warns(jaxlr.AccuracyWarning, match="bad is far from linear"):
        run_by_lr(study(CYCLES + 'bad = "1 / (cost_rate - mean)"'), order=0)


def test_refusals_reach_derived_measures(study):
    text = CYCLES.replace("total = 1", 'total = "cost > price"') + 'stepped = "floor(beta) + worth"\n'
    text += 'kinked = "max(mean, 2) * worth + sqrt(price - 1.5)"'
    with pytest.raises(jaxlr.RefusedError) as caught:
        run_by_lr(study(text))
    refused = {(row["measure"], row["parameter"]) for row in caught.value.result.to_records() if row["refused"]}
    assert refused - {("kinked", "mean"), ("kinked", "price")} == {
        ("length", "price"),
        ("cost_rate", "price"),
        ("mixed", "price"),
        ("stepped", "beta"),
    }
    assert {("kinked", "mean"), ("kinked", "price")} <= refused


@pytest.mark.parametrize(
    ("line", "error", "message"),
    [
        ('bad = "spent > 1"', jaxlr.InputError, "must be smooth in the means.*derived.bad"),
        ('bad = "spend"', jaxlr.InputError, "derived.bad.*Did you mean 'spent'"),
        ('spent = "length"', jaxlr.InputError, "taken by measures.spent"),
        ('bad = "log(-spent)"', jaxlr.SimulationError, "derived.bad.*not finite"),
    ],
)
def test_mistakes(study, line, error, message):
    with pytest.raises(error, match=message):
        run_by_lr(study(CYCLES + line), paths=1000, order=0)
