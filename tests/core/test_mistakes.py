"""Mistakes in a Python model get a message that names the part."""

import jax
import jax.numpy as jnp
import pytest

import jaxlr
from tests.support.examples import customer, immigration_death, lindley

LAW = jaxlr.Exponential(rate=1.0)


def run(step, initial=0.0, measure=None):
    problem = jaxlr.Problem(jaxlr.Recursion(initial, step), measure or jaxlr.Final(1), jaxlr.Horizon(steps=2))
    return jaxlr.gradient(problem, {"service": 1.0})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: run(lambda th, x: x), r"must take \(theta, state, draw\)"),
        (lambda: run(lambda th, x, draw: x), "next state and a dict of outputs"),
        (lambda: run(lambda th, x, draw: (draw("a", LAW) + draw("a", LAW), {})), "two draws named 'a'"),
        (lambda: run(lambda th, x, draw: (draw(LAW, "a"), {})), "a name and a law"),
        (lambda: run(lambda th, x, draw: (max(x, draw("a", LAW)), {})), "Use jnp.where"),
        (lambda: run(lambda th, x, draw: (jnp.ones(2), {})), r"starts with shape \(\)"),
        (lambda: run(lambda th, x, draw: ({"queu": 1}, {}), {"queue": 0}), "Did you mean 'queue'"),
        (lambda: run(lambda th, x, draw: ((x, x), {})), "shaped like the initial one"),
        (lambda: run(customer, measure=jaxlr.Total("sojurn")), "Did you mean 'sojourn'"),
        (lambda: run(customer, measure=jaxlr.Total(lambda th, x: {"x": x})), "must give one number"),
        (lambda: run(customer, measure=jaxlr.Count("x")), "needs a model with events"),
        (lambda: immigration_death(jaxlr.Count("dies"), jaxlr.Horizon(time=1)), "Did you mean 'die'"),
        (lambda: immigration_death(jaxlr.Total(lambda th, x, t: t), jaxlr.Horizon(time=1)), "between jumps"),
        (
            lambda: immigration_death(jaxlr.Total(), jaxlr.Horizon(until=lambda th, x, t: t > 1)),
            "between jumps",
        ),
        (lambda: jaxlr.Horizon(), "at least one of"),
        (lambda: jaxlr.Horizon(steps=2.5), "whole number"),
        (lambda: jaxlr.Horizon(time=-1), "positive"),
        (lambda: jaxlr.gradient(lindley(2), {"service": 1}, paths=1), "paths must be"),
        (lambda: jaxlr.gradient(lindley(2), {"service": 1}, paths=10, precision=0.1), "not both"),
        (lambda: jaxlr.gradient(lindley(2), {"service": 1}, wrt="servise"), "Did you mean 'service'"),
        (lambda: jaxlr.gradient(lindley(2), {"service": 1}, method="LR"), "Did you mean 'lr'"),
        (lambda: jaxlr.gradient(lindley(2), {"service": float("nan")}), "'service' is not finite"),
        (lambda: jax.jit(lambda s: jaxlr.gradient(lindley(2), {"service": s}))(1.0), "Use jaxlr.expectation"),
    ],
)
def test_message(mistake, message):
    with pytest.raises(jaxlr.InputError, match=message):
        mistake()
