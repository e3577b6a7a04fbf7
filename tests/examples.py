"""Small models that several tests share."""

import jax.numpy as jnp

import jaxlr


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
