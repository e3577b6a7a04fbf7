"""Small random models with exact answers, for holding `auto` to account.

Each is a study file, with a function that gives its measure's mean in closed form or by quadrature.
"""

import warnings

import numpy as np
from scipy import integrate, stats

import jaxlr
from tests.support.exact import assert_close, ctmc

LAWS = {
    "exponential(mean=a)": lambda a: stats.expon(scale=a),
    "weibull(shape=2 * a, scale=1)": lambda a: stats.weibull_min(2 * a),
    "normal(mean=a, sd=0.5)": lambda a: stats.norm(a, 0.5),
    "uniform(low=0, high=2 * a)": lambda a: stats.uniform(0, 2 * a),
    "pareto(shape=9, scale=0.6 * a)": lambda a: stats.pareto(9, scale=0.6 * a),
}
# Each reward, as text and as a function; whether x itself is compared; and whether c is, with no split.
REWARDS = {
    "c * x * x": (lambda x, c: c * x * x, False, False),
    "max(x - c, 0)": (lambda x, c: max(x - c, 0), False, False),
    "c * (x > 0.75)": (lambda x, c: c * (x > 0.75), True, False),
    "x > c": (lambda x, c: x > c, True, True),
    "2 if x.above else x": (lambda x, c: 2 if x > c else x, False, False),
}


def _recursion(random):
    """A sum of like rewards that fades, each earned with some probability. Gives what may be refused too."""
    law, reward = (list(table)[random.integers(len(table))] for table in (LAWS, REWARDS))
    function, compares_x, compares_c = REWARDS[reward]
    steps = int(random.integers(1, 5))
    drawn = f"split({law}, at=c)" if "above" in reward else law
    text = f"""
    horizon.steps = {steps}
    measures.h.final = "y"
    [model]
    kind = "recursion"
    state.y = 0
    let = {{ x = "{drawn}", earns = "bernoulli(p=p)" }}
    then.y = "p * y + earns * ({reward})"
    """

    def truth(th):
        own = LAWS[law](th["a"])
        low, high = own.ppf([1e-13, 1 - 1e-13])
        mean = integrate.quad(
            lambda x: function(x, th["c"]) * own.pdf(x), low, high, points=[0.75, th["c"]], epsabs=1e-11
        )[0]
        return th["p"] * mean * sum(th["p"] ** k for k in range(steps))

    moves_support = law.startswith(("uniform", "pareto"))
    return (
        text,
        truth,
        {"a"}
        if compares_x and moves_support and not compares_c
        else {"c", *"a" * moves_support}
        if compares_c
        else set(),
    )


def _chain(random):
    """A chain on 0 to 3 with steps of random sizes. One of its events may wait for a threshold."""
    moves, has_threshold = random.choice([1, -1, 2, -2], 3, replace=False), random.random() < 0.3
    moves[0], kind = abs(moves[0]), random.choice(["total", "final"])
    rates = ["a", "p * (1 + n)", "1" if has_threshold else "c"]
    guards = ["", "", " and n > c" * has_threshold]
    events = "\n".join(
        f'events.e{k} = {{ when = "0 <= n + {move} <= 3{guard}", rate = "{rate}", then.n = "n + {move}" }}'
        for k, (move, rate, guard) in enumerate(zip(moves, rates, guards, strict=True))
    )
    text = f'horizon.time = 2\nmeasures.h.{kind} = "n"\n[model]\nkind = "events"\nstate.n = 1\n{events}'

    def truth(th):
        n = np.arange(4.0)
        speeds = th["a"] + 0 * n, th["p"] * (1 + n), (n > th["c"]) if has_threshold else th["c"] + 0 * n
        matrix = sum(np.eye(4, k=move) * speed[:, None] for move, speed in zip(moves, speeds, strict=True))
        return ctmc(matrix, np.eye(4)[1], n, matrix, time=2)[kind]

    return text, truth, {"c"} if has_threshold else set()


def check(seed, folder):
    """Hold `auto` against the truth on one model. Gives each parameter's method, and those with no valid one."""
    random = np.random.default_rng(seed)
    text, truth, beyond_reach = (_chain if seed % 3 == 2 else _recursion)(random)
    theta = {"a": random.uniform(0.8, 1.2), "c": random.uniform(0.76, 0.95), "p": random.uniform(0.3, 0.7)}
    (path := folder / f"{seed}.toml").write_text("".join(f"parameters.{k} = {x}\n" for k, x in theta.items()) + text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
            result = jaxlr.gradient(jaxlr.load_study(path).problem, theta, paths=50_000, seed=seed)
    except jaxlr.RefusedError as error:
        result = error.result
    for name, method in result.method["h"].items():
        if method is not None:
            up, down = (truth(theta | {name: theta[name] + step}) for step in (1e-4, -1e-4))
            assert_close(result.gradient["h"][name], result.stderr["h"][name] + 1e-6, (up - down) / 2e-4, 0.06, text)
    return result.method["h"], beyond_reach
