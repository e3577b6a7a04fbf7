"""Measures of the form h × 1{T < ∞}, sampled under a law that makes T finite (Glynn 1989, 3.11)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_matches
from tests.support.examples import refusal

slow = pytest.mark.slow
RUINED = jaxlr.Final(lambda th, x: x < 0)
UNTIL_RUIN = jaxlr.Horizon(until=lambda th, x: x < 0)


def claim(th, capital, draw):
    size = draw("claim", jaxlr.Exponential(mean=th["claim"]))
    return capital + draw("gap", jaxlr.Exponential(mean=th["gap"])) - size, {"size": size}


INSURER, THETA, SWAPPED = jaxlr.Recursion(5.0, claim), {"claim": 0.7, "gap": 1.0}, {"claim": 1.0, "gap": 0.7}


def ruin(th):
    """Cramér and Lundberg's formula."""
    return th["claim"] / th["gap"] * np.exp(-5 * (1 / th["claim"] - 1 / th["gap"]))


def claims_to_ruin(th):
    """The slope at s = 1 of E[s^T; T < ∞] = (1 - r claim) exp(-5 r), where (1 - r claim) (1 + r gap) = s."""
    return ruin(th) * (5 + th["gap"]) / (th["gap"] - th["claim"])


def test_the_chance_of_ruin_and_the_steps_to_it():
    """The causal form of the likelihood ratio is biased for the steps."""
    problem = jaxlr.Problem(INSURER, {"ruin": jaxlr.Final(1.0), "claims": jaxlr.Total(1.0)}, UNTIL_RUIN)
    result = jaxlr.gradient(problem, THETA, importance=SWAPPED)
    assert_matches(result, lambda th: {"ruin": ruin(th), "claims": claims_to_ruin(th)}, THETA, cap=0.015)


@slow
@pytest.mark.parametrize("importance", ["auto", "derivative"])
def test_a_law_that_ends_the_paths_is_learnt(importance):
    result = jaxlr.gradient(jaxlr.Problem(INSURER, RUINED, UNTIL_RUIN), THETA, importance=importance)
    assert_matches(result, ruin, THETA, cap=0.01)


@slow
def test_both_ways_to_ruin_are_learnt():
    def step(th, state, draw):
        return {name: x + draw(name, jaxlr.Normal(th["drift"], 1)) for name, x in state.items()}, {}

    def is_ruined(th, state):
        return (state["one"] < 0) | (state["other"] < 0)

    problem = jaxlr.Problem(
        jaxlr.Recursion({"one": 12.0, "other": 12.0}, step), jaxlr.Final(is_ruined), jaxlr.Horizon(until=is_ruined)
    )
    result = jaxlr.gradient(problem, {"drift": 0.25}, importance="auto", paths=20_000)
    # Siegmund's (1979) corrected diffusion approximation is right to 0.1% here.
    assert_matches(result, lambda th: 1 - (1 - np.exp(-2 * th["drift"] * 12.5826)) ** 2, {"drift": 0.25})


@slow
def test_a_measure_of_whole_paths():
    problem = jaxlr.Problem(INSURER, jaxlr.PathFunction(lambda th, path: path.mask.sum()), UNTIL_RUIN)
    assert_matches(jaxlr.gradient(problem, THETA, importance=SWAPPED, paths=20_000), claims_to_ruin, THETA, cap=0.03)


@slow
@pytest.mark.parametrize("options", [{}, {"convert": True}, {"importance": "auto"}], ids=str)
def test_the_time_to_ruin_of_a_chain(options):
    def truth(th):
        chance = (th["down"] / th["up"]) ** 4
        return {"time": chance * 4 / (th["up"] - th["down"]), "ruin": chance}

    events = {
        "up": jaxlr.Event(rate=lambda th, x: th["up"], then=lambda th, x, draw: x + 1),
        "down": jaxlr.Event(rate=lambda th, x: th["down"], then=lambda th, x, draw: x - 1),
    }
    problem = jaxlr.Problem(jaxlr.Events(3, events), {"time": jaxlr.Total(1.0), "ruin": RUINED}, UNTIL_RUIN)
    theta = {"up": 2.0, "down": 1.0}
    result = jaxlr.gradient(problem, theta, **{"importance": {"up": 1.0, "down": 2.0}} | options)
    assert_matches(result, truth, theta)


@slow
def test_a_hidden_jump_at_a_rare_ruin_is_found():
    def penalty(th, x):
        return jnp.where(x < 0, jax.nn.sigmoid(1e9 * (-x - th["grace"])), 0)

    problem = jaxlr.Problem(jaxlr.Recursion(40.0, claim), jaxlr.Final(penalty), UNTIL_RUIN)
    assert "jump" in refusal(problem, THETA | {"grace": 0.5}, importance=SWAPPED, wrt="grace")


@slow
def test_paths_that_still_do_not_end():
    problem = jaxlr.Problem(INSURER, RUINED, jaxlr.Horizon(until=lambda th, x: x < 0, max_steps=1000))
    with pytest.raises(jaxlr.SimulationError, match="as for ruin, use importance"):
        jaxlr.gradient(problem, THETA, order=0, importance={"claim": 0.8})
    safe = jaxlr.Recursion(1.0, lambda th, x, draw: (x + draw("gap", jaxlr.Exponential(mean=th["gap"])), {}))
    assert "never to end" in refusal(jaxlr.Problem(safe, RUINED, UNTIL_RUIN), THETA, order=0, importance="auto")
