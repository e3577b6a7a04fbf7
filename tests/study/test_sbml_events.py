"""SBML's delays, priorities and moving moments, against closed forms."""

import math

import numpy as np
import pytest

import jaxlr
from tests.support.exact import assert_close
from tests.support.sbml_text import event, reaction, sbml, species

pytestmark = pytest.mark.filterwarnings("ignore::jaxlr.AccuracyWarning")
slow = pytest.mark.slow
DECAY = [reaction("die", "b * X", {"X": -1})]


@pytest.fixture
def curves(study):
    def run(text, times, scale=None, **options):
        loaded = jaxlr.load_study(study(text, "m.xml"), time=1, scale=scale)
        options = {"paths": 20_000, "order": int("wrt" in options)} | options
        return jaxlr.curves(loaded.problem, loaded.theta, times, **options)

    return run


def check(curve, truth, cap):
    assert_close(curve.value, curve.stderr, truth, cap)


@slow
@pytest.mark.parametrize(
    ("trigger", "moved", "scale"),
    [
        ("time >= due", "due + 1", None),
        pytest.param("time - due > 0", "due + 1", None, marks=slow),
        pytest.param("due - 1 <= time - 1", "time + 1", 2.55, marks=slow),
    ],
)
def test_repeated_doses(curves, trigger, moved, scale):
    dose = event("dose", trigger, {"X": "X + 10", "due": moved})
    times = np.array([0.5, 2, 3.5])
    text = sbml(values={"b": 0.5, "due": 1}, Reactions=DECAY, Events=[dose])
    found = curves(text, times, scale, wrt=["b"], method="lr")
    ages = times[:, None] - [1, 2, 3]
    left = 10 * np.exp(-ages / 2) * (ages >= 0 if "=" in trigger else ages > 0)
    check(found.mean["X"], left.sum(axis=1), 0.02)
    check(found.gradient["X"]["b"], -(ages * left).sum(axis=1), 0.3)


@slow
def test_a_rate_that_switches_at_a_moving_moment(curves):
    text = sbml(
        values={"a": 4, "last": 0},
        Reactions=[reaction("infuse", "piecewise(a, time < last + 0.1, 0)", {"X": 1})],
        Events=[event("again", "time - last >= 0.3", {"last": "time"})],
    )
    check(curves(text, [0.05, 0.3, 3.05]).mean["X"], [0.2, 0.4, 4.2], 0.02)


@slow
def test_each_arrival_is_delayed_and_keeps_its_own_value(curves):
    # Each arrival matures 1.5 later, and adds the time of its arrival, or of its maturing.
    text = sbml(
        Species=[species(x) for x in ("X", "matured", "saved", "fresh", "stamp")],
        Reactions=[reaction("arrive", "a", {"X": 1})],
        Events=[
            event("clear", "X >= 1", {"X": "0"}),
            event("keep", "X >= 1", {"stamp": "time + 1"}, delay="1.5"),
            event("add", "stamp > 0", {"matured": "matured + 1", "saved": "saved + stamp - 1", "stamp": "0"}),
            event("late", "X >= 1", {"fresh": "fresh + time"}, saves="false", delay="3 * b"),
        ],
    )
    found = curves(text, [1, 4], paths=4000)
    check(found.mean["matured"], [0, 10], 0.06)
    check(found.mean["saved"], [0, 4 * 2.5**2 / 2], 0.08)
    check(found.mean["fresh"], [0, 4 * (4**2 - 1.5**2) / 2], 0.16)
    with pytest.raises(jaxlr.SimulationError, match="more than 64 firings"):
        curves(text.replace('value="4"', 'value="400"'), [1], paths=10)


@slow
def test_a_delayed_event_that_does_not_persist_is_cancelled(curves):
    text = sbml(
        Species=[species("X", 'initialAmount="1"'), *map(species, "YZW")],
        Reactions=DECAY,
        Events=[
            event("fragile", "X >= 1", {"Y": "1"}, persistent="false", delay="2"),
            event("robust", "X >= 1", {"Z": "1"}, delay="2"),
            event("timed", "time >= 0.7", {"W": "W + 1"}, delay="1.3"),
        ],
    )
    found = curves(text, [1.99, 2, 5], wrt=["b"])
    check(found.mean["Y"], [0, math.exp(-1), math.exp(-1)], 0.004)
    check(found.gradient["Y"]["b"], [0, -2 * math.exp(-1), -2 * math.exp(-1)], 0.02)
    assert found.mean["Z"].value.tolist() == found.mean["W"].value.tolist() == [0, 1, 1]


@slow
def test_priorities_order_the_events_of_an_instant_and_equals_are_drawn(curves):
    def digit(n, trigger="time >= 1", to="Y", **options):
        return event(f"{to}{n}", trigger, {to: f"10 * {to} + {n}"}, saves="false", **options)

    text = sbml(
        Species=list(map(species, "XYZ")),
        Events=[
            digit(1),
            digit(2, priority="-1"),
            digit(3, priority="piecewise(9, Y == 5, -9)"),
            digit(4, "time >= 0.25", priority="2", delay="0.75"),
            digit(5, priority="3"),
            *(digit(n, "time >= 0.5", "Z", priority="1") for n in (1, 2)),
        ],
    )
    found = curves(text, [1])
    assert found.mean["Y"].value.tolist() == [53421]
    check(found.mean["Z"], [(12 + 21) / 2], 0.04)


@slow
def test_a_moment_has_a_derivative_by_ipa_where_that_is_valid_and_else_by_differences(study):
    def slope(reactions, at=1.0, **options):
        events = [event("dose", "time >= at", {"X": "X + 3"})]
        study(sbml(values={"b": 0.5, "at": at}, Reactions=reactions, Events=events), "m.xml")
        text = 'model = { kind = "sbml", file = "m.xml" }\nmeasures.x = { total = "X" }'
        loaded = jaxlr.load_study(study(text), time=2)
        found = jaxlr.gradient(loaded.problem, loaded.theta, wrt=["at"], paths=40_000, **options)
        return found.gradient["x"]["at"], found.stderr["x"]["at"]

    assert_close(*slope(DECAY, method="ipa"), -3 * math.exp(-0.5), 0.005)
    arrivals = [reaction("arrive", "4", {"X": 1}), *DECAY]
    assert_close(*slope(arrivals, method="fd"), -3 * math.exp(-0.5), 0.05)
    for reactions, at, cause in [([], 0.0, "exactly 0"), (arrivals, 1.0, "order")]:
        with pytest.raises(jaxlr.RefusedError, match=cause):
            slope(reactions, at)
