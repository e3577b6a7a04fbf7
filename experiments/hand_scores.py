"""The scores of Glynn (1989), and one with each clock censored at its age, written by hand.

    python -m experiments.papers scores

Each is plain NumPy, from the formula, and is held against autodiff on every path. In the formulas Y(k)
is the k-th state, Δ(k) the stay in it, μ the initial law, and ' the derivative in θ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlr

THETA = {"a": 0.6, "b": 1.4}
END = 6.0
Theta = dict[str, Any]


class Case(NamedTuple):
    problem: jaxlr.Problem
    score: Callable[[Theta, Any], Theta]
    observed: bool = False
    """Whether the formula is for states and times alone, rather than for the simulation's draws."""


def by_name(gradient: np.ndarray) -> Theta:
    return dict(zip(THETA, gradient, strict=True))


def problem(model: Any, **horizon: Any) -> jaxlr.Problem:
    return jaxlr.Problem(model, jaxlr.Final(0), jaxlr.Horizon(**horizon))


# The chains have three states. Each part is linear in θ, so its derivative is a table of coefficients.
START = np.array([0.0, 0.5, 0.5]), np.array([[0.5, -0.25, -0.25], [0.0, 0.1, -0.1]])
JUMPS = (
    np.array([[0, 0, 1], [0.5, 0, 0.5], [1, 0, 0]]),
    np.array([[[0, 1, -1], [-0.5, 0, 0.5], [0, 0, 0]], [[0, 0, 0], [0.1, 0, -0.1], [-0.5, 0.5, 0]]]),
)
RATES = (
    np.array([[0, 0.2, 0], [1, 0, 0], [0.3, 0, 0]]),
    np.array([[[0, 1, 0], [0, 0, 2], [0, 0, 0]], [[0, 0, 1], [0, 0, 0], [1, 0.5, 0]]]),
)


def at(part: tuple[np.ndarray, np.ndarray], theta: Theta) -> Any:
    return part[0] + theta["a"] * part[1][0] + theta["b"] * part[1][1]


def log_slope(part: tuple[np.ndarray, np.ndarray], theta: Theta, *index: Any) -> np.ndarray:
    """f'/f at the given entries, summed over them."""
    return (part[1][(slice(None), *index)] / at(part, theta)[index]).reshape(2, -1).sum(axis=1)


def start(theta: Theta, draw: Any) -> jaxlr.Distribution:
    return jaxlr.Categorical(at(START, theta))


def dtmc_score(theta: Theta, path: Any) -> Theta:
    """Example 3.9: μ'/μ + Σ P'/P, up to a stopping time."""
    y = path.states
    return by_name(log_slope(START, theta, y[0]) + log_slope(JUMPS, theta, y[:-1], y[1:]))


def fading(theta: Theta, t: Any) -> Any:
    """P(k) = w P + (1 - w) / 3, with w = 1 / (1 + k)."""
    return (at(JUMPS, theta) + t / 3) / (1 + t)


def varying_dtmc_score(theta: Theta, path: Any) -> Theta:
    """Example 3.12: μ'/μ + Σ P(k)'/P(k)."""
    y, score = path.states, log_slope(START, theta, path.states[0])
    for k in range(len(y) - 1):
        score = score + JUMPS[1][:, y[k], y[k + 1]] / (1 + k) / fading(theta, k)[y[k], y[k + 1]]
    return by_name(score)


def ctmc_score(theta: Theta, path: Any) -> Theta:
    """Example 4.4: μ'/μ + Σ Q'/Q + q'/q at the last state - Σ q' Δ, where the last stay is a whole one."""
    y, stays = path.states[:-1], np.append(path.initial_draws["holding"], path.draws["holding"][:-1])
    leaving = RATES[0].sum(axis=1), RATES[1].sum(axis=2)
    jumps = log_slope(START, theta, y[0]) + log_slope(RATES, theta, y[:-1], y[1:])
    return by_name(jumps + log_slope(leaving, theta, y[-1]) - leaving[1][:, y] @ stays)


def cut_ctmc_score(theta: Theta, path: Any) -> Theta:
    """Example 4.4 with the last stay seen only up to the horizon, so that its q'/q drops out."""
    y = path.states[:-1]
    jumps = log_slope(START, theta, y[0]) + log_slope(RATES, theta, y[:-1], y[1:])
    return by_name(jumps - RATES[1].sum(axis=2)[:, y] @ np.diff(path.times))


def seasonal(theta: Theta, t: Any) -> Any:
    """Q(t): the part that θ does not reach is constant, and the rest swings as 1 + sin(t) / 2."""
    return RATES[0] + (at(RATES, theta) - RATES[0]) * (1 + jnp.sin(t) / 2)


def varying_ctmc_score(theta: Theta, path: Any) -> Theta:
    """Example 4.6, cut at the horizon: μ'/μ + Σ Q'/Q at each jump's time - Σ ∫ q' dt over each stay."""
    y, times = path.states.astype(int), path.times
    score = log_slope(START, theta, y[0])
    for k in range(len(y) - 1):
        score = score - RATES[1][:, y[k]].sum(axis=1) * np.diff(times[k : k + 2] - np.cos(times[k : k + 2]) / 2)
        if y[k + 1] != y[k]:
            slope = RATES[1][:, y[k], y[k + 1]] * (1 + np.sin(times[k + 1]) / 2)
            score = score + slope / (RATES[0][y[k], y[k + 1]] + slope @ list(theta.values()))
    return by_name(score)


def weibull_slope(theta: Theta, x: Any, size: Any, censored: bool = False) -> np.ndarray:
    """f'/f, or that of the survival, of a Weibull law with scale a × size and shape b, summed over x."""
    a, b = theta["a"], theta["b"]
    log_x = np.log(x / (a * size))
    hazard = np.exp(b * log_x)
    survival = np.array([b / a * hazard, -hazard * log_x])
    return (survival if censored else survival + np.array([-b / a + 0 * x, 1 / b + log_x])).reshape(2, -1).sum(axis=1)


def weibull(theta: Theta, size: Any) -> jaxlr.Distribution:
    return jaxlr.Weibull(theta["b"], theta["a"] * size)


def semi_markov_score(theta: Theta, path: Any) -> Theta:
    """Example 4.5: μ'/μ + Σ R'/R + Σ f'/f, the last stay whole."""
    y, stays = path.states[:-1], np.append(path.initial_draws["holding"], path.draws["holding"][:-1])
    jumps = log_slope(START, theta, y[0]) + log_slope(JUMPS, theta, y[:-1], y[1:])
    return by_name(jumps + weibull_slope(theta, stays, 1 + y))


def impatient_queue(likelihood: str) -> jaxlr.Events:
    """A served customer returns with probability a / 2. While anyone waits, a clock runs for one to give up."""

    def served(theta: Theta, n: Any, draw: Any) -> Any:
        return n - 1 + draw("returns", jaxlr.Bernoulli(theta["a"] / 2))

    events = {
        "arrive": jaxlr.Event(clock=lambda th, n: weibull(th, 1), then=lambda th, n, draw: n + 1),
        "serve": jaxlr.Event(clock=lambda th, n: weibull(th, 1 / n), when=lambda th, n: n > 0, then=served),
        "leave": jaxlr.Event(clock=lambda th, n: weibull(th, 2), when=lambda th, n: n > 1, then=lambda th, n, _: n - 1),
    }
    return jaxlr.Events(start, events, likelihood=likelihood)


def gsmp_score(theta: Theta, path: Any, censored: bool = False) -> Theta:
    """Example 4.7: μ'/μ + Σ p'/p + Σ f'/f of each clock as it is set.

    Censored, a clock that is cancelled, or still runs at the end, gives the slope of its survival instead.
    """
    n, times, events = path.states, path.times, path.events
    score = log_slope(START, theta, n[0])
    for k in np.flatnonzero(events == 1):
        score = score + np.array([1 / theta["a"] if n[k + 1] == n[k] else -1 / (2 - theta["a"]), 0])
    for event, name in enumerate(("arrive.clock", "serve.clock", "leave.clock")):
        readings, enabled = np.append(path.initial_draws[name], path.draws[name]), n >= event
        for k in range(len(events)):
            if enabled[k] and (k == 0 or not enabled[k - 1] or events[k - 1] == event):
                size = (1, 1 / max(n[k], 1), 2)[event]
                end = next(j for j in range(k, len(events)) if events[j] in (event, -1) or not enabled[j + 1])
                cut = censored and events[end] != event
                score = score + weibull_slope(theta, times[end + 1] - times[k] if cut else readings[k], size, cut)
    return by_name(score)


def jump_chain(theta: Theta) -> Any:
    return at(RATES, theta) / at(RATES, theta).sum(axis=1, keepdims=True)


def exponential_stay(theta: Theta, y: Any) -> jaxlr.Distribution:
    return jaxlr.Exponential(rate=jnp.asarray(at(RATES, theta))[y].sum())


CASES = {
    "DTMC": Case(problem(jaxlr.DTMC(start, lambda th: at(JUMPS, th)), until=lambda th, y: y == 1), dtmc_score),
    "non-homogeneous DTMC": Case(problem(jaxlr.DTMC(start, fading), steps=12), varying_dtmc_score),
    "CTMC": Case(
        problem(jaxlr.SemiMarkov(start, jump_chain, exponential_stay, likelihood="set"), time=END), ctmc_score
    ),
    "CTMC, cut at the horizon": Case(problem(jaxlr.CTMC(start, lambda th: at(RATES, th)), time=END), cut_ctmc_score),
    "semi-Markov": Case(
        problem(
            jaxlr.SemiMarkov(start, lambda th: at(JUMPS, th), lambda th, y: weibull(th, 1 + y), likelihood="set"),
            time=END,
        ),
        semi_markov_score,
    ),
    "non-homogeneous CTMC": Case(problem(jaxlr.CTMC(start, seasonal, max_rate=4), time=END), varying_ctmc_score, True),
    "GSMP": Case(problem(impatient_queue("set"), time=END), gsmp_score),
    "GSMP, censored": Case(problem(impatient_queue("censored"), time=END), lambda th, path: gsmp_score(th, path, True)),
}


def paths_of(case: Case, count: int) -> Any:
    with jax.enable_x64(True):
        paths = jaxlr.simulate(case.problem, THETA, paths=count)
    return jaxlr.Observed(paths.states, paths.times) if case.observed else paths
