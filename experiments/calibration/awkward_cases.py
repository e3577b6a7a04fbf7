"""Models whose trouble a pilot could miss: slow, periodic, reached in two ways, with a hidden jump, or extreme."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxlr
from experiments.calibration.families import Case
from experiments.calibration.trials import LONG_RUNS, Trial, by_gradient


def _static(function: Callable[[Any, Any], Any], a: float, exact: Callable[[float], float]) -> Case:
    model = jaxlr.Recursion(0.0, lambda theta, _, draw: (function(theta["a"], draw), {}))
    return Case(jaxlr.Problem(model, {"x": jaxlr.Final()}, jaxlr.Horizon(steps=1)), {"a": a}, exact)


def _long_run(model: Any, measure: Any, exact: Callable[[float], float], paths: int, **length: int) -> Trial:
    case = Case(jaxlr.Problem(model, {"x": measure}, jaxlr.Horizon(steady_state=True, **length)), {"a": 1.0}, exact)
    return by_gradient(case, paths=paths, method="auto" if paths > 1 else "lr")


def slow_under_noise(paths: int = LONG_RUNS, steps: int = 200) -> Trial:
    def step(theta: Any, x: Any, draw: Any) -> Any:
        fresh, noise = draw("fresh", jaxlr.Exponential(mean=theta["a"])), draw("noise", jaxlr.Normal(0, 10))
        return 0.99 * x + 0.01 * fresh, {"seen": x + noise}

    return _long_run(jaxlr.Recursion(0.0, step), jaxlr.Average("seen"), lambda a: a, paths, steps=steps)


def infinite_servers() -> Trial:
    events = {
        "come": jaxlr.Event(rate=lambda theta, n: theta["a"], then=lambda theta, n, draw: n + 1),
        "go": jaxlr.Event(rate=lambda theta, n: n / 20, then=lambda theta, n, draw: n - 1),
        "call": jaxlr.Event(rate=lambda theta, n: n / 50),
    }
    return _long_run(jaxlr.Events(20, events), jaxlr.Count("call"), lambda a: 0.4 * a, LONG_RUNS, time=100)


def daily_cycle() -> Trial:
    def step(theta: Any, hour: Any, draw: Any) -> Any:
        return (hour + 1) % 24, {"seen": draw("z", jaxlr.Normal(theta["a"], 0.1)) * (hour < 8)}

    return _long_run(jaxlr.Recursion(0, step), jaxlr.Average("seen"), lambda a: a / 3, LONG_RUNS, steps=100)


def vega() -> Case:
    """Of a call, on paths whose draws are split at a barrier that the payoff ignores."""

    def step(theta: Any, log_price: Any, draw: Any) -> Any:
        drift, spread = (0.05 - theta["a"] ** 2 / 2) / 20, theta["a"] / np.sqrt(20)
        z, _ = draw.split("z", jaxlr.Normal(0, 1), at=(np.log(0.9) - log_price - drift) / spread)
        return log_price + drift + spread * z, {}

    def exact(a: float) -> float:
        return np.exp(0.05) * special.ndtr(0.05 / a + a / 2) - special.ndtr(0.05 / a - a / 2)

    payoff = jaxlr.Final(lambda theta, log_price: jnp.maximum(jnp.exp(log_price) - 1, 0))
    return Case(jaxlr.Problem(jaxlr.Recursion(0.0, step), {"x": payoff}, jaxlr.Horizon(steps=20)), {"a": 0.2}, exact)


def two_tails() -> Case:
    model = jaxlr.Recursion(0.0, lambda theta, _, draw: (draw("z", jaxlr.Normal(theta["a"], 1)), {}))
    problem = jaxlr.Problem(model, {"x": jaxlr.Final(lambda theta, x: jnp.abs(x) >= 5)}, jaxlr.Horizon(steps=1))
    return Case(problem, {"a": 0.1}, lambda a: stats.norm.sf(5 - a) + stats.norm.sf(5 + a))


def gamma_race() -> Case:
    def runner(shape: Callable[[Any], Any], place: int) -> jaxlr.Event:
        return jaxlr.Event(
            clock=lambda theta, n: jaxlr.Gamma(shape(theta), scale=1),
            when=lambda theta, n: n == 1,
            then=lambda theta, n, draw: place,
        )

    go = jaxlr.Event(clock=jaxlr.Deterministic(1), when=lambda theta, n: n == 0, then=lambda theta, n, draw: 1)
    events = {"go": go, "one": runner(lambda theta: theta["a"], 2), "other": runner(lambda theta: 0.05, 3)}
    problem = jaxlr.Problem(jaxlr.Events(0, events), {"x": jaxlr.Final(lambda _, n: n == 2)}, jaxlr.Horizon(steps=2))
    return Case(problem, {"a": 0.05}, lambda a: special.betainc(a, 0.05, 0.5))


def _steep(a: Any, draw: Any) -> Any:
    return jax.nn.sigmoid(1e8 * draw("z", jaxlr.Normal(a, 1)))


AWKWARD_CASES: dict[str, Callable[[], Trial]] = {
    "long run, a slow state under noise": slow_under_noise,
    "long run, M/M/∞ from its mean": infinite_servers,
    "long run, a period of 24": daily_cycle,
    "one run, a slow state under noise": lambda: slow_under_noise(1, 250_000),
    "baseline, vega under a split": lambda: by_gradient(vega(), method="auto"),
    "cross-entropy, two tails": lambda: by_gradient(two_tails(), importance="auto"),
    "order 2 by IPA, triangular": lambda: by_gradient(
        _static(lambda a, draw: draw("z", jaxlr.Triangular(0, a, 1)), 0.3, lambda a: (1 + a) / 3), method="ipa", order=2
    ),
    "order 2 by LR, exponential": lambda: by_gradient(
        _static(lambda a, draw: draw("z", jaxlr.Exponential(mean=a)), 1.0, lambda a: a), order=2
    ),
    "auto, a very steep sigmoid": lambda: by_gradient(_static(_steep, 0.3, special.ndtr), method="auto"),
    "default LR, a race of gamma clocks of shape 0.05": lambda: by_gradient(gamma_race()),
    "IPA, a gamma shape of 1e9": lambda: by_gradient(
        _static(lambda a, draw: draw("z", jaxlr.Gamma(a, scale=1)), 1e9, lambda a: a), method="ipa"
    ),
    "default LR, a Pareto shape of 1.3": lambda: by_gradient(
        _static(lambda a, draw: draw("z", jaxlr.Pareto(a, 1)), 1.3, lambda a: a / (a - 1))
    ),
}
