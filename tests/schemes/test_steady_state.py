"""The long run, by cycles and by windows, against closed forms."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxlr
from tests.support.exact import CONFIGS, assert_close, assert_matches, assert_reproduces
from tests.support.examples import customer, loaded, refusal, run_study

UP, SLOPE = {"theta": 0.4}, 24.63


def walk(horizon):
    """A queue of capacity 20 in discrete time."""

    def step(th, x, draw):
        return jnp.clip(x + 2 * draw("up", jaxlr.Bernoulli(th["theta"])) - 1, 0, 20), {}

    return jaxlr.Problem(jaxlr.Recursion(0, step), jaxlr.Average(), jaxlr.Horizon(steady_state=True, **horizon))


def per_step(result):
    return result.stderr["theta"] ** 2 * result.events


def variance_of_algorithm_a(p=0.4):
    """Per step, from the joint moments of a cycle's excess reward R, score S and length T."""
    weights = (p / (1 - p)) ** np.arange(21)
    mean, moments = np.average(np.arange(21), weights=weights), {}
    for powers in np.ndindex(3, 3, 3):
        system, known = np.eye(21), np.zeros(21)
        for x, (move, chance) in itertools.product(range(21), ((1, p), (-1, 1 - p))):
            y, first = np.clip(x + move, 0, 20), np.array([x - mean, move / chance, 1])
            system[x, y] -= chance * (y > 0)
            for later in np.ndindex(*np.add(powers, 1)):
                rest = (not any(later)) if y == 0 else 0 if later == powers else moments[later][y]
                known[x] += chance * rest * np.prod(special.comb(powers, later) * first ** np.subtract(powers, later))
        moments[powers] = np.linalg.solve(system, known)
    length = moments[0, 0, 1][0]
    terms = {(1, 1, 0): 1, (0, 0, 1): -moments[1, 1, 0][0] / length, (1, 0, 0): -moments[0, 1, 1][0] / length}
    return sum(terms[a] * terms[b] * moments[tuple(np.add(a, b))][0] for a in terms for b in terms) / length


@pytest.mark.slow
def test_algorithms_a_and_b():
    problem = walk({"regeneration": lambda th, x: x == 0})
    a, b = (jaxlr.gradient(problem, UP, plain=plain, paths=2_000_001) for plain in (True, False))
    assert a.paths == 2_000_001 and a.events == pytest.approx(3 * a.paths, rel=0.02)
    for result in (a, b):
        assert_close(result.gradient["theta"], result.stderr["theta"], SLOPE, 0.4)
    assert per_step(a) == pytest.approx(variance_of_algorithm_a(), rel=0.15) and per_step(b) < 4.1e5
    assert jaxlr.gradient(problem, UP, method="exact").gradient["theta"] == pytest.approx(SLOPE, abs=0.005)


@pytest.mark.slow
def test_windows():
    problem = walk({"steps": 20_000})
    # The variance is that of a direct simulation in NumPy, which experiments/steady_state.py repeats.
    assert_reproduces(jaxlr.gradient(problem, UP, plain=True, window=200, paths=2048), SLOPE, 1.6e6 / 20_000)
    chosen = jaxlr.gradient(problem, UP)
    assert_close(chosen.gradient["theta"], chosen.stderr["theta"], SLOPE, 0.2)
    assert 150 < chosen.details["window"] < 700 and f"window {chosen.details['window']} steps" in str(chosen)
    assert chosen.to_dict()["warmup"] > 150
    with pytest.warns(jaxlr.AccuracyWarning, match="Doubling the window of 56 steps"):
        assert jaxlr.gradient(problem, UP, window=50).gradient["theta"] < 23


@pytest.mark.slow
def test_a_system_that_is_unstable_or_starts_far_away():
    model = jaxlr.Recursion(0.0, customer)
    by_runs = jaxlr.Problem(model, jaxlr.Average("sojourn"), jaxlr.Horizon(steady_state=True, steps=1000))
    with pytest.raises(jaxlr.SimulationError, match=r"sojourn had not settled.*unstable"):
        jaxlr.gradient(by_runs, {"service": 1.01}, order=0)
    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda th, wait: wait == 0, max_steps=5000)
    with pytest.raises(jaxlr.SimulationError, match="a cycle had not ended"):
        jaxlr.gradient(jaxlr.Problem(model, jaxlr.Average("sojourn"), horizon), {"service": 1.01}, order=0)

    def far(warmup):
        horizon = jaxlr.Horizon(steady_state=True, steps=200, warmup=warmup)
        return jaxlr.gradient(
            jaxlr.Problem(jaxlr.Recursion(500.0, customer), by_runs.measure, horizon), {"service": 0.5}, order=0
        )

    settled = far(None)
    assert_close(settled.value, settled.value_stderr, 1, 0.01)
    with pytest.warns(jaxlr.AccuracyWarning, match="warmup of 100 is short"):
        far(100)


@pytest.mark.slow
@pytest.mark.parametrize(
    "horizon", [{"steps": 2000}, {"regeneration": lambda th, wait: wait == 0}], ids=["runs", "cycles"]
)
def test_ipa_on_the_mm1_queue(horizon):
    problem = jaxlr.Problem(
        jaxlr.Recursion(1.0, customer), jaxlr.Average("sojourn"), jaxlr.Horizon(steady_state=True, **horizon)
    )
    result = jaxlr.gradient(problem, {"service": 0.5})
    assert result.method["service"] == "ipa"
    assert_matches(result, lambda th: th["service"] / (1 - th["service"]), {"service": 0.5})


def pollaczek_khinchine(th):
    load = th["arrival"] * th["service"]
    return {"queue": load + load**2 * (1 + 1 / th["shape"]) / (2 * (1 - load)), "throughput": th["arrival"]}


@pytest.mark.slow
def test_mg1_by_cycles():
    result, theta = run_study(CONFIGS / "steady-queue.toml")
    assert_matches(result, pollaczek_khinchine, theta, cap=0.03)


@pytest.mark.slow
def test_mg1_by_runs_of_a_time():
    problem, theta = loaded(CONFIGS / "steady-queue.toml")
    problem = jaxlr.Problem(problem.model, problem.measure, jaxlr.Horizon(steady_state=True, time=500))
    result = jaxlr.gradient(problem, theta)
    assert result.method["queue"]["service"] == "ipa" and result.method["throughput"]["service"] == "lr"
    assert_matches(result, pollaczek_khinchine, theta, cap=0.05)


@pytest.mark.slow
def test_closed_jackson_network():
    def station(name, **rest):
        return jaxlr.Station(service=lambda th, x: jaxlr.Exponential(rate=th[name]), **rest)

    routing = {"b": lambda th, x: th["p"], "c": lambda th, x: 1 - th["p"]}
    stations = {
        "a": station("a", initial=4, routing=routing),
        **{name: station(name, routing={"a": 1}) for name in "bc"},
    }

    def mean_value_analysis(th):
        demands, queues = np.array([1 / th["a"], th["p"] / th["b"], (1 - th["p"]) / th["c"]]), np.zeros(3)
        for population in range(1, 5):
            stays = demands * (1 + queues)
            queues = population * stays / stays.sum()
        return {"queue": queues[1], "served": population / stays.sum()}

    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda th, x: x["c"] == 4)
    problem = jaxlr.Problem(
        jaxlr.Network(stations), {"queue": jaxlr.Average("b"), "served": jaxlr.Count("a.served")}, horizon
    )
    theta = {"a": 2.0, "b": 1.0, "c": 1.5, "p": 0.4}
    assert_matches(jaxlr.gradient(problem, theta, paths=30_000), mean_value_analysis, theta, cap=0.05)


@pytest.mark.slow
def test_inventory():
    def cost(th):
        s, top = th["s"], th["s"] + th["gap"]
        return {"cost": (5 + s - 1 + (top**2 - s**2) / 2 + 5 * np.exp(-s)) / (1 + th["gap"])}

    result, theta = run_study(CONFIGS / "inventory.toml", paths=400_000)
    assert_matches(result, cost, theta, cap=0.002)


@pytest.mark.slow
def test_semi_markov_process():
    holding = [lambda th, x: jaxlr.Weibull(2, th["scale"]), jaxlr.Uniform(0, 2)]
    model = jaxlr.SemiMarkov(1, lambda th: jnp.array([[0, 1], [th["p"], 1 - th["p"]]]), holding)
    problem = jaxlr.Problem(model, jaxlr.Average(), jaxlr.Horizon(steady_state=True, regeneration=lambda th, x: x == 0))
    theta = {"scale": 1.0, "p": 0.5}
    assert_matches(
        jaxlr.gradient(problem, theta), lambda th: 1 / (1 + th["p"] * th["scale"] * np.sqrt(np.pi) / 2), theta
    )


QUEUE = """
parameters.mean = 0.5
model.kind = "network"
model.stations.desk = {{ arrivals = "{}", service = "{}" }}
horizon = {{ steady_state = true, regeneration = "{}" }}
measures.queue.average = "desk"
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrivals", "service", "condition", "cause"),
    [
        ("uniform(low=0, high=2)", "exponential(mean=mean)", "desk == 0", "old clock"),
        ("exponential(rate=1)", "exponential(mean=mean)", "desk < 2", "more than one state"),
    ],
)
def test_conditions_that_do_not_regenerate(study, arrivals, service, condition, cause):
    with pytest.raises(jaxlr.SimulationError, match=f'regeneration = "{condition}".*{cause}'):
        run_study(study(QUEUE.format(arrivals, service, condition)), order=0)


def test_what_the_long_run_refuses(study):
    problem, theta = loaded(
        study(QUEUE.format("exponential(rate=1)", "exponential(mean=mean * (1 + sin(t)))", "desk == 0"))
    )
    assert "no steady state" in refusal(problem, theta)
    for horizon in ({}, {"time": 1, "steps": 1}, {"steps": 1, "until": abs}):
        with pytest.raises(jaxlr.InputError, match="long run"):
            jaxlr.Horizon(steady_state=True, **horizon)
    with pytest.raises(jaxlr.InputError, match="only average, count"):
        jaxlr.Problem(problem.model, jaxlr.Final("desk"), problem.horizon)
    stuck = jaxlr.Recursion(jaxlr.Bernoulli(0.5), lambda th, x, draw: (x, {}))
    with pytest.raises(jaxlr.SimulationError, match="different states on different paths"):
        horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda th, x: x >= 0)
        jaxlr.gradient(jaxlr.Problem(stuck, jaxlr.Average(), horizon), {})
