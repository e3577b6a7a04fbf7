"""Call the exact solver, and hold its answers against others."""

import jax
import numpy as np

import jaxlr
from jaxlr.core.parameters import split
from jaxlr.engine.program import Program
from jaxlr.exact import solve


def solved(model, measures, horizon, theta, long_run=False):
    return solved_problem(jaxlr.Problem(model, measures, jaxlr.Horizon(**horizon)), theta, long_run)


def solved_problem(problem, theta, long_run=False):
    with jax.enable_x64(True):
        leaves, layout = split(theta)
        return solve(Program(problem, layout), leaves, layout.select(None), long_run=long_run)


def assert_exact(solution, truth, theta, rtol=1e-6, atol=1e-8):
    """`truth(theta)` lists the measures. Its derivatives are taken by differences, in the order of θ's names."""

    def slope(name):
        step = 1e-5 * (abs(theta[name]) or 1)
        up, down = (np.array(truth(theta | {name: theta[name] + change})) for change in (step, -step))
        return (up - down) / (2 * step)

    assert not solution.refused
    np.testing.assert_allclose(solution.values, truth(theta), rtol=rtol / 100, atol=atol / 100)
    np.testing.assert_allclose(solution.gradients.T, [slope(name) for name in sorted(theta)], rtol=rtol, atol=atol)


def queue(capacity=np.inf, first=0):
    arrive = jaxlr.Event(rate=lambda th, n: th["arrival"], when=lambda th, n: n < capacity, then=lambda th, n, _: n + 1)
    serve = jaxlr.Event(
        clock=lambda th, n: jaxlr.Exponential(rate=th["service"]), when=lambda th, n: n > 0, then=lambda th, n, _: n - 1
    )
    return jaxlr.Events(first, {"arrive": arrive, "serve": serve})
