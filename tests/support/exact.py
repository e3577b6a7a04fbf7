"""Exact answers found without jaxlr, and the one way that estimates are held against them."""

import collections
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

CONFIGS = Path(__file__).parents[2] / "configs"


def assert_close(estimate, stderr, truth, cap, what=""):
    """Within 4 standard errors, and with a standard error small enough for that to mean something."""
    assert np.all(stderr <= cap), f"{what}: standard error {stderr} is above the cap {cap}"
    assert np.all(np.abs(estimate - truth) <= 4 * stderr + 1e-7), f"{what}: {estimate} ± {stderr}, not {truth}"


def assert_matches(result, truth, theta, cap=0.02):
    """Hold every value and derivative against `truth(theta)`, a dict by measure or one number.

    Standard errors are capped at the share `cap` of the measure's largest exact value or derivative.
    """

    def by_measure(x):
        return x if isinstance(x, dict) else {"": x}

    values, slopes = by_measure(truth(theta)), {}
    for name, x in theta.items():
        step = 1e-4 * (abs(x) or 1)
        up, down = (by_measure(truth(theta | {name: x + change})) for change in (step, -step))
        slopes[name] = {m: (up[m] - down[m]) / (2 * step) for m in values}
    keyed = isinstance(result.value, dict)
    for m in result.value if keyed else values:
        value, value_stderr, gradient, stderr = (
            x[m] if keyed else x for x in (result.value, result.value_stderr, result.gradient, result.stderr)
        )
        scale = cap * max(abs(values[m]), *(abs(slope[m]) for slope in slopes.values()))
        assert_close(value, value_stderr, values[m], scale, m)
        for name in theta:
            assert_close(gradient[name], stderr[name], slopes[name][m], scale, f"d {m}/d {name}")


def dtmc(matrix_at, start, reward, steps, stops=()):
    """Total, average and final of `reward` on a chain that ends after `steps` or on entering `stops`."""
    mass, earned = np.array(start, float), np.zeros(len(start))
    answer = dict.fromkeys(("total", "average", "final"), 0.0)
    for n in range(1, steps + 1):
        mass, earned = mass @ matrix_at(n - 1), (earned + mass * reward) @ matrix_at(n - 1)
        ends = np.isin(np.arange(len(start)), stops) | (n == steps)
        answer["total"] += earned[ends].sum()
        answer["average"] += earned[ends].sum() / n
        answer["final"] += (mass * reward)[ends].sum()
        mass, earned = mass * ~ends, earned * ~ends
    return answer


def ctmc(rates, start, reward, counted, time=None, steps=None, stops=()):
    """Total, average, final and count on a chain with off-diagonal `rates`; `counted` is the part that counts."""
    ends = np.isin(np.arange(len(start)), stops)
    if steps is not None:
        later = np.eye(steps + 1, k=1)
        rates, counted = np.kron(later, rates), np.kron(later, counted)
        start, reward = np.kron(np.eye(steps + 1)[0], start), np.tile(reward, steps + 1)
        ends = np.tile(ends, steps + 1) | (np.arange(len(start)) >= steps * len(ends))
    on = ~ends
    inner, leaving = (rates - np.diag(rates.sum(axis=1)))[on][:, on], rates[on][:, ends]
    size = on.sum()
    joint = np.block([[inner, np.diag(reward[on])], [np.zeros((size, size)), inner]])

    def at(t):
        """The probability of each state, and the mean reward earned by the paths that are in it."""
        return np.split(start[on] @ expm(joint * t)[:size], 2)

    def flows(t):
        mass, earned = at(t)
        ending = earned @ leaving.sum(axis=1)
        return np.array([mass @ reward[on], ending / t, mass @ leaving @ reward[ends], mass @ counted[on].sum(axis=1)])

    total, average, final, count = quad_vec(flows, 0, time or 200, epsabs=1e-11, epsrel=1e-11)[0]
    if time is not None:
        mass, earned = at(time)
        average, final = average + earned.sum() / time, final + mass @ reward[on]
    return {"total": total, "average": average, "final": final, "count": count}


def explore(start, moves, time):
    """Solve a chain up to a time. `start` maps states to probabilities, and `moves(state)` gives
    (rate, next state, names of what that counts as).

    Returns functions for the integral and the final mean of a function of the state, and the mean counts.
    """
    index, arcs = {state: i for i, state in enumerate(start)}, []
    states = list(start)
    for i, state in enumerate(states):
        for rate, after, counted in moves(state):
            if after not in index:
                index[after] = len(states)
                states.append(after)
            arcs.append((rate, i, index[after], counted))
    size = len(states)
    rates, sources, targets, _ = zip(*arcs, strict=True)
    flow = sparse.coo_array((rates, (targets, sources)), shape=(size, size)).tocsr()
    flow = flow - sparse.diags_array(flow.sum(axis=0))
    joint = sparse.block_array([[flow, None], [sparse.eye_array(size), sparse.csr_array((size, size))]]).tocsr()
    first = np.append(list(start.values()), np.zeros(2 * size - len(start)))
    final, occupation = np.split(expm_multiply(joint * time, first), 2)
    counts = collections.Counter()
    for rate, i, _, counted in arcs:
        for name in counted:
            counts[name] += rate * occupation[i]
    return (lambda f: occupation @ list(map(f, states))), (lambda f: final @ list(map(f, states))), counts


def assert_reproduces(result, derivative, variance, name="theta", measure=None):
    """A derivative against its exact value, and its variance per path within 10% of the reference."""
    estimate, stderr = ((x if measure is None else x[measure])[name] for x in (result.gradient, result.stderr))
    assert_close(estimate, stderr, derivative, 1.06 * np.sqrt(variance / result.paths), f"d {measure}/d {name}")
    assert abs(stderr**2 * result.paths / variance - 1) < 0.1, f"variance {stderr**2 * result.paths}, not {variance}"


def assert_biased(result, truth, name="theta", measure=None, mean=None):
    """A derivative that is far from the truth and, if its own `mean` is known, near that."""
    estimate, stderr = ((x if measure is None else x[measure])[name] for x in (result.gradient, result.stderr))
    assert abs(estimate - truth) > 8 * stderr + 1e-3 * abs(truth), f"{estimate} ± {stderr} is close to {truth}"
    if mean is not None:
        assert_close(estimate, stderr, mean, abs(mean - truth) / 8)
