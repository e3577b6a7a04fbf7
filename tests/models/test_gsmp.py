"""Clocks, against the chains that their exponential phases make, and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxlr
from tests.support.exact import assert_close, assert_matches, explore
from tests.support.examples import by_lr, run_by_lr

WORKSHOP = """
parameters = { arrival = 1.1, work = 0.4, patience = 0.6, again = 0.3, start = 0.6, pause = 0.7 }
horizon.time = 3
[model]
kind = "events"
state = { n = "2 * bernoulli(p=start)", paused = 0 }
[model.events.arrive]
when = "n < 3"
rate = "arrival"
then.n = "n + 1"
[model.events.serve]
when = "n > 0"
clock = "gamma(shape=2, scale=work / n) if n < 3 else exponential(mean=work)"
speed = "0 if paused else n"
let.back = "bernoulli(p=again)"
then.n = "n - 1 + back"
[model.events.leave]
when = "n > 1"
clock = "gamma(shape=2, scale=patience)"
then.n = "n - 1"
[model.events.toggle]
clock = "weibull(shape=1, scale=1 / pause)"
then.paused = "1 - paused"
[measures]
queue = { total = "n" }
left = { count = "leave" }
returns = { sum = "back * n", at = "serve" }
end = { final = "n" }
"""


def workshop(th):
    """A state is (n, paused, the service's phases to go and their rate, the phases of patience to go)."""

    def settled(n, paused, service, patience):
        fresh = (2, n / th["work"]) if n < 3 else (1, 1 / th["work"])
        return n, paused, (service or fresh) if n else None, (patience or 2) if n > 1 else None

    def moves(state):
        n, paused, service, patience = state
        yield th["pause"], (n, 1 - paused, service, patience), []
        if n < 3:
            yield th["arrival"], settled(n + 1, paused, service, patience), []
        if n > 1:
            after = (n, paused, service, 1) if patience == 2 else settled(n - 1, paused, service, None)
            yield 1 / th["patience"], after, ["left"] * (patience == 1)
        if n and not paused and service[0] == 2:
            yield n * service[1], (n, paused, (1, service[1]), patience), []
        elif n and not paused:
            yield n * service[1] * th["again"], settled(n, paused, None, patience), ["returns"] * n
            yield n * service[1] * (1 - th["again"]), settled(n - 1, paused, None, patience), []

    total, final, counts = explore(
        {settled(2, 0, None, None): th["start"], (0, 0, None, None): 1 - th["start"]}, moves, 3
    )
    return {"queue": total(lambda s: s[0]), "end": final(lambda s: s[0]), **counts}


@pytest.mark.parametrize(("likelihood", "plain"), [(None, False), (None, True), ("censored", False)])
@pytest.mark.slow
def test_speeds_cancellation_random_transitions_and_rates_together(study, likelihood, plain):
    text = WORKSHOP.replace("[model]", f'[model]\nlikelihood = "{likelihood}"') if likelihood else WORKSHOP
    result, theta = run_by_lr(study(text), plain=plain, paths=200_000 if plain else 60_000)
    assert_matches(result, workshop, theta)


def race(likelihood):
    """Two Weibull lives; the first to end cancels the other."""

    def life(name, outcome):
        return jaxlr.Event(
            clock=lambda th, s: jaxlr.Weibull(th["shape"], th[name]), when=lambda th, s: s == 0, then=lambda *_: outcome
        )

    model = jaxlr.Events(0, {"a": life("a", 1), "b": life("b", 2)}, likelihood=likelihood)
    return jaxlr.Problem(
        model, {"a first": jaxlr.Count("a"), "alive": jaxlr.Total(lambda th, s: s == 0)}, jaxlr.Horizon(time=1)
    )


@pytest.mark.slow
def test_censoring_lowers_the_variance():
    def truth(th):
        a, b, k = th["a"] ** -th["shape"], th["b"] ** -th["shape"], th["shape"]
        return {
            "a first": a / (a + b) * -np.expm1(-a - b),
            "alive": integrate.quad(lambda t: np.exp(-(a + b) * t**k), 0, 1)[0],
        }

    theta = {"a": 3.0, "b": 2.0, "shape": 1.7}
    censored, when_set = (by_lr(race(likelihood), theta, paths=400_000) for likelihood in (None, "set"))
    assert_matches(censored, truth, theta)
    assert_matches(when_set, truth, theta)
    assert censored.stderr["a first"]["b"] < 0.6 * when_set.stderr["a first"]["b"]


@pytest.mark.slow
def test_renewal_count_in_the_gamma_shape_and_in_the_pure_layer():
    renewals = jaxlr.Events((), {"tick": jaxlr.Event(clock=lambda th, s: jaxlr.Gamma(th["shape"], scale=th["scale"]))})
    problem, theta = jaxlr.Problem(renewals, jaxlr.Count("tick"), jaxlr.Horizon(time=3)), {"shape": 1.6, "scale": 0.8}

    def truth(th):
        return special.gammainc(th["shape"] * np.arange(1, 60), 3 / th["scale"]).sum()

    assert_matches(by_lr(problem, theta), truth, theta)
    keys = jax.random.split(jax.random.key(0), 50)
    hessians = jax.vmap(jax.hessian(jaxlr.expectation(problem, 4000)), (None, 0))(theta, keys)["shape"]["shape"]
    second = (truth(theta | {"shape": 1.601}) - 2 * truth(theta) + truth(theta | {"shape": 1.599})) / 1e-6
    assert_close(hessians.mean(), hessians.std(ddof=1) / 50**0.5, second, 0.05)


TIES = """
horizon.time = 3
measures = { order = { final = "order" }, ticks = { count = "tick" }, chimes = { count = "chime" } }
[model]
kind = "events"
state = { n = 0, order = 0 }
"""
TICK = 'events.tick = { clock = "deterministic(value=0.1)", then.n = "n + 1" }\n'
CHIME = 'events.chime = { clock = 0.3, then.order = "order + n % 3" }\n'


@pytest.mark.filterwarnings("ignore:.*had one value")
@pytest.mark.parametrize(("events", "order"), [(TICK + CHIME, 0), (CHIME + TICK, 20)])
def test_ties_go_to_the_first_event_despite_rounding(study, events, order):
    assert run_by_lr(study(TIES + events), paths=100)[0].value == {"order": order, "ticks": 30, "chimes": 10}


def test_deterministic_dead_time(study):
    text = """
    parameters = { rate = 2.0, dead = 0.4, fast = 1.0 }
    horizon.time = 2
    measures.seen = { count = "see" }
    [model]
    kind = "events"
    state.blind = 0
    events.see = { when = "not blind", rate = "rate", then.blind = 1 }
    events.recover = { when = "blind", clock = "deterministic(value=dead)", speed = "fast", then.blind = 0 }
    """
    with pytest.raises(jaxlr.RefusedError, match=r"(?s)'dead' moves the support.*recover.*'fast' .*speed") as caught:
        run_by_lr(study(text))
    k = np.arange(1, 6)
    slope = ((2 - 0.4 * (k - 1)) ** k * 2.0 ** (k - 1) * np.exp(-2 * (2 - 0.4 * (k - 1))) / special.gamma(k)).sum()
    assert_close(caught.value.result.gradient["seen"]["rate"], caught.value.result.stderr["seen"]["rate"], slope, 0.005)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.slow
def test_semi_markov(listed):
    def matrix(th):
        return [[th["p"], 1 - th["p"], 0], [0.5, 0, 0.5], [0, 0, 1]]

    def erlang(th, state):
        return jaxlr.Gamma(2 - state % 2, scale=th["scale"] * (1 + state))

    holding = [erlang, lambda th, s: jaxlr.Exponential(mean=2 * th["scale"]), None] if listed else erlang
    measures = {"total": jaxlr.Total(), "jumps": jaxlr.Count("jump")}
    problem = jaxlr.Problem(jaxlr.SemiMarkov(0, matrix, holding), measures, jaxlr.Horizon(time=3))

    def truth(th):
        def moves(state):
            y, phases = state
            rate = 0 if listed and y == 2 else 1 / (th["scale"] * (1 + y))
            if phases == 2:
                return [(rate, (y, 1), [])]
            return [(rate * p, (z, 2 - z % 2), ["jumps"]) for z, p in enumerate(matrix(th)[y])]

        total, _, counts = explore({(0, 2): 1}, moves, 3)
        return {"total": total(lambda s: s[0]), **counts}

    assert_matches(by_lr(problem, {"p": 0.3, "scale": 0.4}), truth, {"p": 0.3, "scale": 0.4})


SEASONS = """
parameters = { base = 2.0, swing = 0.5, omega = 1.3, death = 0.6 }
horizon.time = 4
measures.x = { final = "x" }
[model]
kind = "events"
state.x = 0
events.arrive = { rate = "base * (1 + swing * sin(omega * t))", max_rate = "base * (1 + swing)", then.x = "x + 1" }
events.die = { rate = "death * x", then.x = "x - 1" }
"""


def test_time_varying_rate(study):
    def truth(th):
        def survivors(t):
            return th["base"] * (1 + th["swing"] * np.sin(th["omega"] * t)) * np.exp(-th["death"] * (4 - t))

        return {"x": integrate.quad(survivors, 0, 4)[0]}

    result, theta = run_by_lr(study(SEASONS))
    assert_matches(result, truth, theta)


@pytest.mark.slow
def test_a_rate_that_sits_on_its_bound_and_rejections_that_are_not_steps():
    event = jaxlr.Event(rate=lambda th, s, t: th["rate"] + 0 * t, max_rate=lambda th, s: th["rate"])
    problem = jaxlr.Problem(jaxlr.Events((), {"tick": event}), jaxlr.Total(1), jaxlr.Horizon(steps=3))
    result = by_lr(problem, {"rate": 2.0})
    assert_matches(result, lambda th: 3 / th["rate"], {"rate": 2.0})
    assert result.events == 3 * result.paths
    assert ((jaxlr.simulate(problem, {"rate": 2.0}, paths=50).events >= 0).sum(axis=1) == 3).all()


def test_time_varying_generator():
    chain = jaxlr.CTMC(0, lambda th, t: jnp.array([[0, th["a"] * t, th["b"]], [0, 0, 0], [0, 0, 0]]), max_rate=4)
    problem = jaxlr.Problem(chain, jaxlr.Final(lambda th, y: y == 1), jaxlr.Horizon(time=2))

    def truth(th):
        return integrate.quad(lambda t: th["a"] * t * np.exp(-th["a"] * t * t / 2 - th["b"] * t), 0, 2)[0]

    assert_matches(by_lr(problem, {"a": 1.0, "b": 0.5}), truth, {"a": 1.0, "b": 0.5})


@pytest.mark.filterwarnings("ignore:.*had one value")
def test_a_time_varying_rate_that_is_zero_is_refused(study):
    with pytest.raises(jaxlr.RefusedError, match="'base' moves a rate or probability that is exactly 0"):
        run_by_lr(study(SEASONS), {"base": 0}, paths=1000)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (
            SEASONS.replace('"base * (1 + swing)"', "2.5"),
            jaxlr.SimulationError,
            "arrive.rate.*max_rate, 2.5, but it is",
        ),
        (SEASONS.replace('max_rate = "base * (1 + swing)",', ""), jaxlr.InputError, "arrive.rate.*needs max_rate"),
        (
            SEASONS.replace('rate = "death * x",', ""),
            jaxlr.InputError,
            "events.die: give exactly one of rate and clock",
        ),
        (TIES + TICK + CHIME.replace("0.3", "0"), jaxlr.SimulationError, "at one instant, the last of them 'chime'"),
        (TIES + TICK + CHIME.replace("0.3", '"normal(mean=1, sd=1)"'), jaxlr.SimulationError, "chime.clock.*negative"),
        (TIES + TICK + CHIME.replace("0.3", '1, speed = "-n"'), jaxlr.SimulationError, "chime.speed.*it is -1"),
        (TIES + TICK + CHIME.replace("0.3", '1, speed = "t"'), jaxlr.InputError, "chime.speed.*between jumps"),
        (TIES + TICK + CHIME.replace("0.3", '"1 + poisson(mean=1)"'), jaxlr.InputError, "give one distribution"),
        (
            TIES.replace("time", "steps") + (TICK + CHIME).replace("{ ", "{ speed = 0, "),
            jaxlr.SimulationError,
            "never end",
        ),
    ],
    ids=range(9),
)
def test_models_that_cannot_work(study, text, error, message):
    with pytest.raises(error, match=message):
        run_by_lr(study(text), paths=1000, order=0)
