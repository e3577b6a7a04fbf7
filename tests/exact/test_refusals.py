"""What the exact method must not answer."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr import RefusedError, SimulationError
from jaxlr.exact import search
from tests.support.solving import queue, solved

RATES, TIME = {"arrival": 0.8, "service": 1.3}, {"time": 2}


def ticking(**event):
    return jaxlr.Events(0.0, {"tick": jaxlr.Event(then=lambda th, x, draw: 1 - x, **event)})


def desk():
    law = jaxlr.Exponential(rate=1)
    return jaxlr.Network({"desk": jaxlr.Station(arrivals=law, service=law, capacity=2)})


@pytest.mark.parametrize(
    ("model", "measure", "horizon", "error", "message"),
    [
        (ticking(clock=jaxlr.Weibull(2, 1)), None, TIME, RefusedError, "event 'tick'.*Weibull.*--method auto"),
        (ticking(clock=lambda th, x: jaxlr.Exponential(rate=1 + x)), None, TIME, RefusedError, "when it was set"),
        (ticking(rate=lambda th, x, t: jnp.exp(-t), max_rate=1), None, TIME, RefusedError, "'tick': it depends on t"),
        (queue(3, jaxlr.Poisson(1)), None, TIME, RefusedError, "draw 'state': the Poisson law"),
        (desk(), jaxlr.Sum("wait", at="desk.served"), TIME, RefusedError, "a customer's times"),
        (queue(), None, TIME, RefusedError, "more than 500 states"),
        (queue(3), jaxlr.Average(), {"steps": 3}, RefusedError, "length is random"),
        (ticking(rate=lambda th, x: 0.5 - x), None, TIME, SimulationError, "it is -0.5.*\n.*state = 1"),
        (queue(3), None, {"until": lambda th, n: n > 3}, SimulationError, "can never end"),
        (queue(3), jaxlr.Total(lambda th, n: 1 / n), TIME, SimulationError, "not finite at state = 0"),
    ],
)
def test_problems_with_no_exact_answer(monkeypatch, model, measure, horizon, error, message):
    monkeypatch.setattr(search, "MOST_STATES", 500)
    with pytest.raises(error, match=message):
        solved(model, measure or jaxlr.Final(), horizon, RATES)


def test_derivatives_that_do_not_exist():
    def step(th, x, draw):
        moved = draw("move", jaxlr.Bernoulli(th["p"] * jnp.minimum(th["kink"], 1)))
        return x + th["stride"] * moved, {}

    theta = {"kink": 1.0, "level": 1.5, "p": 0.3, "steps": 2.0, "stride": 1.0}
    measures = {"end": jaxlr.Final(), "above": jaxlr.Final(lambda th, x: x > th["level"])}
    solution = solved(jaxlr.Recursion(0.0, step), measures, {"steps": lambda th: th["steps"]}, theta)
    words = {0: "kink", 3: "number of steps", 4: "values of the state"}
    expected = {(m, j): word for m in (0, 1) for j, word in words.items()} | {(1, 1): "a comparison"}
    assert solution.refused.keys() == expected.keys()
    assert all(word in str(solution.refused[at].message("x")) for at, word in expected.items())
    np.testing.assert_allclose([*solution.values, *solution.gradients[:, 2]], [0.6, 0.09, 2, 0.6])


def test_a_long_run_that_jumps_at_zero():
    model = jaxlr.DTMC(0, lambda th: [[1 - th["p"] - th["q"], th["p"], th["q"]], [0, 1, 0], [0, 0, 1]])
    solution = solved(model, jaxlr.Average(), {"steps": 1}, {"p": 0.5, "q": 0.0}, long_run=True)
    assert solution.values == pytest.approx([1]) and list(solution.refused) == [(0, 1)]
    assert "no one long run" in solution.refused[0, 1].cause


def wells(states):
    low = np.arange(states) < states // 2
    return np.diag(np.where(low, 0.7, 2.9), 1) + np.diag(np.where(low, 2.3, 0.9), -1)


@pytest.mark.slow
@pytest.mark.parametrize("states", range(60, 260, 20))
def test_wells_that_seldom_meet_are_solved_or_refused(states):
    rates = wells(states)
    weights = np.append(1, np.cumprod(np.diag(rates, 1) / np.diag(rates, -1)))
    problem = jaxlr.Problem(jaxlr.CTMC(0, rates), jaxlr.Average(), jaxlr.Horizon(steady_state=True, time=1))
    try:
        mean = jaxlr.gradient(problem, {}, method="exact").value
    except RefusedError as error:
        assert "could not be solved" in str(error) and states > 100
    else:
        assert mean == pytest.approx(np.average(np.arange(states + 1), weights=weights), rel=1e-8)
