"""The ways that a likelihood ratio or autodiff goes wrong. Each is avoided, and shows when put back."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlr
from jaxlr.distributions.competing import CompetingRates
from jaxlr.engine import derivatives, loop, stage
from jaxlr.tracing import guards
from tests.support.exact import assert_close, assert_matches
from tests.support.examples import by_lr, static


def estimates(problem, theta, **options):
    """The result of a fresh compilation, even if some of it is refused."""
    try:
        return by_lr(dataclasses.replace(problem), theta, **options)
    except jaxlr.RefusedError as error:
        return error.result


POISSON = jaxlr.Problem(
    jaxlr.Events((), {"tick": jaxlr.Event(rate=lambda th, s: th["rate"])}),
    jaxlr.Count("tick"),
    jaxlr.Horizon(time=1),
)


@pytest.mark.filterwarnings("ignore:The mean score")
def test_unfinished_last_stay(monkeypatch):
    assert_matches(estimates(POISSON, {"rate": 1.0}, plain=True), lambda th: th["rate"], {"rate": 1.0})

    whole = CompetingRates.log_prob
    monkeypatch.setattr(CompetingRates, "log_prob", lambda law, x: jnp.where(x.winner >= 0, whole(law, x), 0))
    paths = jaxlr.simulate(problem := dataclasses.replace(POISSON), {"rate": 1.0}, paths=100_000)
    without_survival = paths.values * jaxlr.score(problem, {"rate": 1.0}, paths)["rate"]
    assert_close(without_survival.mean(), without_survival.std() / 100_000**0.5, 1 + np.exp(-1), 0.02)
    assert "mean score" in estimates(POISSON, {"rate": 1.0}).to_records()[1]["refused"]


def autoregression(theta, state, draw):
    x = theta["phi"] * state["x"] + draw("noise", jaxlr.Normal(theta["drift"], 1))
    seen = draw("seen", jaxlr.Normal(x[0], 1))
    return {"x": x, "seen": seen}, {"x": x[0]}


def test_theta_through_the_state(monkeypatch):
    model = jaxlr.Recursion(lambda th, draw: {"x": jnp.array([th["first"], 0]), "seen": 0}, autoregression)
    measures = {
        "square": jaxlr.Final(lambda th, s: s["x"][1] ** 2),
        "seen": jaxlr.Final("seen"),
        "path": jaxlr.PathFunction(lambda th, path: path.outputs["x"][1] + path.states["x"][3, 0]),
    }
    problem, theta = (
        jaxlr.Problem(model, measures, jaxlr.Horizon(steps=5)),
        {"phi": 0.7, "drift": 0.4, "first": 2.0},
    )

    def truth(th):
        def mean(n, first):
            return first * th["phi"] ** n + th["drift"] * (th["phi"] ** np.arange(n)).sum()

        square = mean(5, 0) ** 2 + (th["phi"] ** (2 * np.arange(5))).sum()
        return {
            "square": square,
            "seen": mean(5, th["first"]),
            "path": mean(2, th["first"]) + mean(3, th["first"]),
        }

    assert_matches(estimates(problem, theta), truth, theta)
    monkeypatch.setattr(derivatives, "_contract", lambda slope, step: 0 * (slope * step))
    with pytest.raises(AssertionError):
        assert_matches(estimates(problem, theta), truth, theta)


SINGULAR = {
    "division": (lambda a, n: jnp.where(n > 0, a / n, 0), lambda a, n: a / n),
    "log": (lambda a, n: jnp.where(n > 0, a * n * jnp.log(a * n), 0), lambda a, n: a * n * np.log(a * n)),
    "root": (lambda a, n: jnp.sqrt(a * n), lambda a, n: np.sqrt(a * n)),
    "power": (lambda a, n: n**a, lambda a, n: n**a),
    "scaled power": (lambda a, n: (n / a) ** (a / 2), lambda a, n: (n / a) ** (a / 2)),
    "root of a max": (lambda a, n: jnp.sqrt(jnp.maximum(n - a / 2, 0)), lambda a, n: np.sqrt(n - a / 2)),
    "hill": (lambda a, n: 1 / (1 + (a / n) ** 2), lambda a, n: 1 / (1 + (a / n) ** 2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("forward", [True, False])
def test_nan_from_values_that_do_not_count(monkeypatch, forward):
    monkeypatch.setattr(derivatives.Derivatives, "_forward_is_cheaper", lambda *_: forward)

    def rewards(theta, draw):
        n = draw("n", jaxlr.Poisson(theta["mean"]))
        return {name: reward(theta["a"], n.astype(float)) for name, (reward, _) in SINGULAR.items()}

    def truth(th):
        n = np.arange(1, 40)
        return {name: stats.poisson.pmf(n, th["mean"]) @ reward(th["a"], n) for name, (_, reward) in SINGULAR.items()}

    problem, theta = static(rewards)(*SINGULAR), {"mean": 1.2, "a": 0.8}
    assert_matches(estimates(problem, theta), truth, theta)
    monkeypatch.setattr(guards, "_has_singularity", lambda _: False)
    assert np.isnan(estimates(problem, theta).gradient["root"]["a"])


def test_a_root_of_a_state_that_theta_moves_except_at_zero():
    def step(theta, x, draw):
        return theta["a"] * draw("n", jaxlr.Poisson(1)), {"root": jnp.sqrt(x)}

    problem = jaxlr.Problem(jaxlr.Recursion(0, step), jaxlr.Total("root"), jaxlr.Horizon(steps=3))
    mean_root = stats.poisson(1).expect(np.sqrt)
    assert_matches(estimates(problem, {"a": 2.0}), lambda th: 2 * np.sqrt(th["a"]) * mean_root, {"a": 2.0})


def test_draws_that_are_not_made(monkeypatch):
    def service(theta, draw):
        busy = draw("busy", jaxlr.Binomial(2, 0.5))
        return draw("time", jaxlr.Exponential(rate=theta["rate"] * busy), when=busy > 0)

    assert_matches(estimates(static(service)(), {"rate": 1.3}), lambda th: 0.625 / th["rate"], {"rate": 1.3})
    monkeypatch.setattr(stage, "gated", lambda law, *_: law)
    monkeypatch.setattr(derivatives.Derivatives, "_forward_is_cheaper", lambda *_: False)
    assert np.isnan(estimates(static(service)(), {"rate": 1.3}).gradient["rate"])


def test_padded_steps_do_not_leak(monkeypatch):
    """After the stop this model has an invalid law and an infinite reward."""

    def step(theta, left, draw):
        return left - draw("done", jaxlr.Bernoulli(theta["p"] / left)), {"cost": theta["p"] / left}

    problem = jaxlr.Problem(jaxlr.Recursion(1, step), jaxlr.Total("cost"), jaxlr.Horizon(until=lambda th, n: n == 0))
    assert_matches(estimates(problem, {"p": 0.3}), lambda th: 1.0, {"p": 0.3})
    monkeypatch.setattr(loop, "choose", lambda done, old, new: jax.tree.map(lambda a, b: b, old, new))
    with pytest.raises(jaxlr.SimulationError):
        estimates(problem, {"p": 0.3})
