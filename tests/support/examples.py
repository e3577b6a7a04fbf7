"""Small models that several tests share."""

import functools
import warnings

import jax.numpy as jnp
import pytest

import jaxlr

SHARES = """
parameters = { p = [0.1, 0.1, 0.8] }
horizon = { steps = 1 }
measures = { cost = { final = "p[0] * a + 2 * p[1] * b + 4 * p[2] * c" } }
optimize = { minimize = "cost", over = { p = "simplex" }, paths = 512 }
model.kind = "network"
model.stations.a = { service = "exponential(rate=1)", initial = 1, routing = { a = "p[0]", b = "p[1]", c = "p[2]" } }
model.stations.b.service = "exponential(rate=1)"
model.stations.c.service = "exponential(rate=1)"
"""


def customer(theta, wait, draw):
    service = draw("service", jaxlr.Exponential(mean=theta["service"]))
    gap = draw("gap", jaxlr.Exponential(rate=1.0))
    sojourn = wait + service
    return jnp.maximum(sojourn - gap, 0.0), {"sojourn": sojourn}


def lindley(steps):
    return jaxlr.Problem(jaxlr.Recursion(0.0, customer), jaxlr.Average("sojourn"), jaxlr.Horizon(steps=steps))


def static(function):
    """The problem of the mean of `function(theta, draw)`, or of each entry if that is a dict."""

    def problem(*names):
        def step(theta, state, draw):
            value = function(theta, draw)
            return state, value if names else {"x": value}

        measure = {name: jaxlr.Total(name) for name in names} or jaxlr.Total("x")
        return jaxlr.Problem(jaxlr.Recursion((), step), measure, jaxlr.Horizon(steps=1))

    return problem


def immigration_death(measure, horizon):
    events = {
        "arrive": jaxlr.Event(rate=lambda theta, x: theta["a"], then=lambda theta, x, draw: x + 1),
        "die": jaxlr.Event(rate=lambda theta, x: theta["b"] * x, then=lambda theta, x, draw: x - 1),
    }
    return jaxlr.Problem(jaxlr.Events(0, events), measure, horizon)


def run_study(path, overrides=None, **options):
    study = jaxlr.load_study(path, overrides)
    return jaxlr.gradient(study.problem, study.theta, **study.options | options), study.theta


def refusal(problem, theta, **options):
    """The message with which some derivative is refused."""
    with warnings.catch_warnings(), pytest.raises(jaxlr.RefusedError) as caught:
        warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
        jaxlr.gradient(problem, theta, **{"paths": 4096} | options)
    return str(caught.value)


def forced(problem, theta, method, **options):
    """The result of a method that is not valid, which must say so."""
    with pytest.warns(jaxlr.AccuracyWarning) as caught:
        result = jaxlr.gradient(problem, theta, method=method, unchecked=True, **options)
    assert result.to_dict()["unchecked"] and "unchecked" in str(caught[0].message)
    return result


def loaded(path):
    study = jaxlr.load_study(path)
    return study.problem, study.theta


by_lr = functools.partial(jaxlr.gradient, method="lr")
run_by_lr = functools.partial(run_study, method="lr")


class Rayleigh(jaxlr.Distribution):
    sigma: float
    moves_support = ()

    def log_prob(self, x):
        return jnp.log(x / self.sigma**2) + self.log_survival(x)

    def log_survival(self, x):
        return -0.5 * (x / self.sigma) ** 2

    def quantile(self, u):
        return self.sigma * jnp.sqrt(-2 * jnp.log1p(-u))
