"""Events that reset other events' clocks, and laws that see the previous state and the event that sets them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlr
from tests.support.exact import assert_close, assert_matches, explore
from tests.support.examples import by_lr, run_study

RESTARTS = """
parameters = { arrival = 0.9, work = 0.25, hurry = 0.6, poke = 0.7 }
horizon.time = 3
measures = { queue = { total = "n" }, served = { count = "serve" } }
[model]
kind = "events"
state.n = 1
events.arrive = { when = "n < 2", rate = "arrival", then.n = "n + 1", resets = "serve" }
events.poke = { clock = "gamma(shape=2, scale=poke)", resets = ["serve"] }
[model.events.serve]
when = "n > 0"
clock = "gamma(shape=2, scale=work * (1 + previous.n) * (hurry if trigger.arrive else 1))"
then.n = "n - 1"
"""


def restarts(th):
    """A state is (n, the service's phases to go, their mean, the phases to go until a poke)."""

    def started(n, previous, poke, factor=1):
        return (n, 2, th["work"] * (1 + previous) * factor, poke) if n else (0, 0, 0, poke)

    def moves(state):
        n, phases, mean, poke = state
        if n < 2:
            yield th["arrival"], started(n + 1, n, poke, th["hurry"]), []
        yield 1 / th["poke"], (n, phases, mean, 1) if poke == 2 else started(n, n, 2), []
        if n:
            yield 1 / mean, (n, 1, mean, poke) if phases == 2 else started(n - 1, n, poke), ["served"] * (phases == 1)

    total, _, counts = explore({started(1, 1, 2): 1}, moves, 3)
    return {"queue": total(lambda s: s[0]), **counts}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*biased")
@pytest.mark.parametrize(
    ("likelihood", "options"),
    [
        ("set", {}),
        ("censored", {}),
        ("censored", {"method": "fd"}),
        ("censored", {"importance": {"work": 0.28, "arrival": 1.0}}),
    ],
)
def test_resets_and_causes_against_the_chain_of_phases(study, likelihood, options):
    text = RESTARTS.replace("[model]", f'[model]\nlikelihood = "{likelihood}"')
    result, theta = run_study(study(text), **options)
    assert_matches(result, restarts, theta)


def watchdog(law, horizon, measure, dogs=1):
    """Signals at a rate reset a timeout. The state counts the timeouts."""
    timeouts = {f"timeout {k}": jaxlr.Event(clock=law, then=lambda th, n, draw: n + 1) for k in range(dogs)}
    signal = jaxlr.Event(rate=lambda th, n: th["rate"], resets=list(timeouts)[::2])
    return jaxlr.Problem(jaxlr.Events(0, {"signal": signal} | timeouts), measure, horizon)


FIRST_TIMEOUT = jaxlr.Horizon(until=lambda th, n: n == 1)


def test_the_time_to_a_timeout_and_the_refusal_of_ipa():
    problem = watchdog(lambda th, n: jaxlr.Deterministic(th["length"]), FIRST_TIMEOUT, jaxlr.Total(1))
    with pytest.raises(jaxlr.RefusedError, match=r"(?s)'length'.*an event resets another's clock") as caught:
        jaxlr.gradient(problem, {"rate": 1.0, "length": 1.0})
    # The mean is (exp(rate × length) - 1) / rate.
    result = caught.value.result
    assert_close(result.value, result.value_stderr, np.e - 1, 0.01)
    assert_close(result.gradient["rate"], result.stderr["rate"], 1.0, 0.02)


@pytest.mark.slow
def test_only_the_named_clocks_of_a_merged_group_are_reset():
    measures = {"reset": jaxlr.Count("timeout 2"), "left alone": jaxlr.Count("timeout 1")}
    problem = watchdog(lambda th, n: jaxlr.Gamma(2, scale=th["scale"]), jaxlr.Horizon(time=2), measures, dogs=18)

    def truth(th):
        def count(rate):
            def moves(phase):
                return [(rate, 0, []), (1 / th["scale"], 1 - phase, ["timeout"] * phase)]

            return explore({0: 1}, moves, 2)[2]["timeout"]

        return {"reset": count(th["rate"]), "left alone": count(0)}

    theta = {"rate": 1.5, "scale": 0.8}
    assert_matches(by_lr(problem, theta), truth, theta)


def test_exact_takes_resets_and_refuses_a_law_that_sees_its_cause():
    # The mean number of signals is (1 + rate × scale)² - 1.
    problem = watchdog(lambda th, n: jaxlr.Gamma(2, scale=2.0), FIRST_TIMEOUT, jaxlr.Count("signal"))
    assert jaxlr.gradient(problem, {"rate": 1.5}, method="exact").gradient["rate"] == pytest.approx(16)

    def law(th, n, trigger):
        return jaxlr.Exponential(mean=jnp.where(trigger == "signal", 1.0, 2.0))

    with pytest.raises(jaxlr.RefusedError, match="when it was set"):
        jaxlr.gradient(watchdog(law, FIRST_TIMEOUT, jaxlr.Count("signal")), {"rate": 1.5}, method="exact")


def machine(repair, horizon):
    """It fails in one of two ways. Its life is longer the first time, when no repair came before."""

    def life(th, down, trigger):
        return jaxlr.Weibull(1, jnp.where(trigger == "repair", th["life"], 5.0))

    events = {
        "wear": jaxlr.Event(clock=life, when=lambda th, down: down == 0, then=lambda *_: 1),
        "shock": jaxlr.Event(rate=lambda th, down: th["shock"], when=lambda th, down: down == 0, then=lambda *_: 1),
        "repair": jaxlr.Event(clock=repair, when=lambda th, down: down == 1, then=lambda *_: 0),
    }
    return jaxlr.Problem(jaxlr.Events(0, events), jaxlr.Average(), horizon)


def repair_by_cause(th, down, trigger):
    return jaxlr.Weibull(1, jnp.where(trigger != "shock", th["repair"], 2.0))


MACHINE = {"life": 1.0, "shock": 0.5, "repair": 0.4}


@pytest.mark.slow
def test_cycles_start_with_the_laws_that_their_event_gives():
    def truth(th):
        down = th["repair"] / th["life"] + 2 * th["shock"]
        return down / (1 + down)

    def cycles_from(state):
        return machine(repair_by_cause, jaxlr.Horizon(steady_state=True, regeneration=lambda th, down: down == state))

    assert_matches(jaxlr.gradient(cycles_from(0), MACHINE), truth, MACHINE)
    with pytest.raises(jaxlr.SimulationError, match="give a clock different laws"):
        jaxlr.gradient(cycles_from(1), MACHINE, order=0)


@pytest.mark.slow
def test_ipa_is_refused_where_a_law_sees_its_cause():
    with pytest.raises(jaxlr.RefusedError, match="depends on the previous state or on the event"):
        jax.grad(jaxlr.expectation(machine(repair_by_cause, jaxlr.Horizon(time=1)), 8, method="ipa"))(MACHINE, 0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "ipa"}, {"method": "lr", "convert": True}])
def test_a_semi_markov_process_whose_stay_depends_on_the_previous_state(options):
    def stay(th, n, previous):
        return jaxlr.Gamma(2, mean=th["mean"] * (1 + previous))

    step = jaxlr.Event(clock=stay, then=lambda th, n, draw: n + draw("up", jaxlr.Bernoulli(0.5)))
    problem = jaxlr.Problem(jaxlr.Events(0, {"step": step}), jaxlr.Total(1), jaxlr.Horizon(steps=4))
    assert_matches(jaxlr.gradient(problem, {"mean": 0.7}, **options), lambda th: 5.5 * th["mean"], {"mean": 0.7})


@pytest.mark.slow
def test_observed_paths(x64):
    def law(th, n, previous, trigger):
        return jaxlr.Weibull(2, th["scale"] * (1 + previous) * jnp.where(trigger == "signal", 3, 1))

    problem, theta = watchdog(law, jaxlr.Horizon(time=3), jaxlr.Total()), {"rate": 0.5, "scale": 0.9}
    events = ["signal", "timeout 0", "timeout 0"]
    seen = jaxlr.Observed([[0, 0, 1, 2]], [[0, 0.4, 1.5, 2.2]], events=[events])
    lives = [stats.weibull_min(2, scale=0.9 * factor) for factor in (1, 3, 1, 2)]
    clocks = lives[0].logsf(0.4) + lives[1].logpdf(1.1) + lives[2].logpdf(0.7) + lives[3].logsf(0.8)
    assert jaxlr.log_likelihood(problem, theta, seen)[0] == pytest.approx(clocks + np.log(0.5) - 0.5 * 3)
    with pytest.raises(jaxlr.JaxlrError, match="an event that matters could fire"):
        jaxlr.log_likelihood(problem, theta, jaxlr.Observed([[0, 1]], [[0, 1.5]]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('resets = "serve"', 'resets = "serv"', "resets of 'arrive': unknown event 'serv'. Did you mean 'serve'"),
        ('["serve"]', '["arrive"]', "'arrive' has a rate, and so no clock"),
        ('["serve"]', "3", "poke.resets"),
        ("trigger.arrive", "trigger.arive", "serve.clock.*Did you mean 'trigger.arrive'"),
        ('rate = "arrival"', 'rate = "previous.n"', "arrive.rate.*unknown name 'previous.n'"),
    ],
)
def test_mistakes_in_a_study(study, old, new, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.load_study(study(RESTARTS.replace(old, new)))


def test_a_misspelt_trigger_is_an_error():
    problem = machine(lambda th, s, trigger=None: jaxlr.Weibull(1, 1 + (trigger == "shok")), jaxlr.Horizon(time=1))
    with pytest.raises(jaxlr.InputError, match="unknown event 'shok'"):
        jaxlr.gradient(problem, MACHINE)


def test_an_argument_that_captures_a_value_keeps_it():
    tick = jaxlr.Event(clock=lambda th, s, previous=0.25: jaxlr.Deterministic(previous))
    problem = jaxlr.Problem(jaxlr.Events(1.0, {"tick": tick}), jaxlr.Total(1), jaxlr.Horizon(steps=2))
    assert jaxlr.expectation(problem, 1)({}, 0) == 0.5
