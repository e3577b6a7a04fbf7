"""Compaction must change nothing but the time."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr.core.draws import DrawLimit
from jaxlr.core.parameters import split
from jaxlr.engine import compaction
from jaxlr.engine.program import Program

THETA = {"shape": np.array([1.2, 1.6, 2.0, 0.9]), "scale": 0.7}


def life(k):
    return lambda theta, state: jaxlr.Weibull(theta["shape"][k % 4], theta["scale"] * (1 + k / 10))


def line():
    stations = {
        f"s{k}": jaxlr.Station(
            service=life(k),
            routing={f"s{k + 1}": 1} if k < 3 else {},
            arrivals=None if k else jaxlr.Exponential(rate=1),
        )
        for k in range(4)
    }
    return jaxlr.Network(stations), lambda theta, state: state["s3"]


def crowded_desks():
    def service(theta, state):
        return jaxlr.Gamma(theta["shape"][0], mean=theta["scale"] * (1 + state["a"] / 10))

    first = jaxlr.Station(service=service, servers=3, routing={"b": 1}, arrivals=jaxlr.Exponential(rate=3))
    second = jaxlr.Station(service=service, servers=2, routing={"a": 0.2})
    return jaxlr.Network({"a": first, "b": second}, max_tracked=60), lambda theta, state: state["b"]


def spreading_failures():
    components = {
        f"c{k}": jaxlr.Component(
            life=life(k), repair=life(k + 1), count=1 + (k == 0), propagates={"c0": 0.5} if k == 1 else {}
        )
        for k in range(10)
    }
    return jaxlr.Reliability(components, repairers=2), lambda theta, state: state["c0"]


def records(build, **options):
    model, quantity = build()
    problem = jaxlr.Problem(model, jaxlr.Average(quantity), jaxlr.Horizon(time=5))
    result = jaxlr.gradient(problem, THETA, paths=2000, **options)
    return np.array([(row["value"], row["stderr"]) for row in result.to_records()]), problem


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (line, {"method": "lr"}),
        (line, {"method": "ipa"}),
        (line, {"method": "lr", "order": 2}),
        (line, {"method": "lr", "float32": True}),
        (line, {"method": "lr", "importance": {"scale": 0.72}}),
        (crowded_desks, {"method": "lr", "plain": True}),
        (spreading_failures, {"method": "lr"}),
    ],
)
def test_compacted_draws_give_the_digits_of_separate_ones(build, options, monkeypatch):
    compacted, problem = records(build, **options)
    assert Program(problem, split(THETA)[1]).advance.compacted
    monkeypatch.setattr(compaction, "_LEAST_DRAWS_PER_SLOT", math.inf)
    separate, problem = records(build, **options)
    assert not Program(problem, split(THETA)[1]).advance.compacted
    np.testing.assert_allclose(compacted, separate, rtol=1e-2 if "float32" in options else 1e-7, atol=1e-12)


class InParts(jaxlr.Distribution):
    """An exponential law whose mean is the sum of an array."""

    parts: jnp.ndarray
    moves_support, continuous = (), True

    @property
    def value_shape(self):
        return ()

    def log_prob(self, x):
        return jaxlr.Exponential(mean=self.parts.sum()).log_prob(x)

    def log_survival(self, x):
        return -x / self.parts.sum()

    def quantile(self, u):
        return -jnp.log(1 - u) * self.parts.sum()


def rationed(made, chained, law=lambda theta: jaxlr.Exponential(mean=theta)):
    def step(theta, state, draw):
        draw.limit("x", DrawLimit("x", 1))
        x = draw("x", law(theta), shape=4, when=jnp.arange(4) < made).sum()
        return draw("y", jaxlr.Normal(x, 1.0)) if chained else x, {}

    return jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Final(lambda theta, x: x), jaxlr.Horizon(steps=1))


def test_a_broken_draw_limit_is_an_error():
    with pytest.raises(jaxlr.SimulationError, match="draw_limits"):
        jaxlr.gradient(rationed(2, False), 2.0, paths=100, method="lr")


@pytest.mark.parametrize(
    "problem",
    [rationed(1, True), rationed(1, False, lambda theta: InParts(theta * jnp.array([0.1, 0.2, 0.3, 0.4])))],
    ids=["another draw needs it", "an argument is an array"],
)
def test_a_draw_that_cannot_be_compacted(problem):
    value, slope = jaxlr.gradient(problem, 2.0, paths=20_000, method="lr").to_records()
    for row, truth in ((value, 2), (slope, 1)):
        assert abs(row["value"] - truth) < 4 * row["stderr"] < 0.15
