import json
import math
import re

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from tests.support.exact import CONFIGS, assert_close
from tests.support.sbml_text import event, function, mathml, reaction, rule, sbml, species, start

SUITE = CONFIGS.parents[1] / "shared" / "data" / "dsmts"


def test_example_with_a_timed_event_that_assigns_a_parameter():
    def mean(bursts, remaining, k):
        return 3 * bursts / k * (1 - math.exp(-10 * k)) * (math.exp(-10 * k) + remaining)

    flags = ["--time", "20", "--paths", "40000", "--set", "decay.k=0.3", "--method", "lr", "--json"]
    done = CliRunner().invoke(app, ["grad", str(CONFIGS / "dosing.xml"), *flags])
    found, theta = json.loads(done.stdout)["measures"]["protein"], np.array([2, 0.25, 0.3])
    assert done.exit_code == 3 and "dose_time" in done.stderr and "refused" in found["gradient"]["dose_time"]
    assert_close(found["value"], found["stderr"], mean(*theta), 0.03)
    assert done.stderr.endswith("--wrt bursts,remaining,decay.k\n")
    ranked = {x["parameter"]: x for x in found["elasticities"]}
    assert list(ranked) == ["decay.k", "bursts", "remaining", "dose_time"]
    for name, step in zip(["bursts", "remaining", "decay.k"], np.diag(1e-6 * theta), strict=True):
        elasticity = (mean(*theta + step) / mean(*theta) - 1) / 1e-6
        assert_close(ranked[name]["value"], ranked[name]["stderr"], elasticity, 0.04, name)


def test_concentrations_functions_rules_and_initial_assignments(study):
    text = sbml(
        values={"a": 4, "half": 0, "t": 9, "n": 3},
        FunctionDefinitions=[function("first", "lambda(k, x, k * x)")],
        Species=[
            species("X", "", amount="false"),
            species("S", 'initialConcentration="0.25"', amount="false", boundary="true"),
            species("Y", amount="false"),
        ],
        InitialAssignments=[start("X", "n + 4 * S")],
        Rules=[rule("Y", "3 * X"), rule("half", "a / 2")],
        Reactions=[
            reaction("arrive", "half * S * t", {"S": -1, "X": 2}),
            reaction("die", "first(a, X)", {"X": -1}, {"a": 1}),
        ],
    )
    loaded = jaxlr.load_study(study(text, "m.xml"), {"t_": 8}, time=1)
    assert loaded.theta == {"a": 4, "t_": 8, "n": 3, "die.a": 1}
    refused = pytest.raises(jaxlr.RefusedError, match=r"'n' reaches.*initial amount of 'X'")
    with pytest.warns(jaxlr.AccuracyWarning, match="S .*one value"), refused as caught:
        jaxlr.curves(loaded.problem, loaded.theta, [0, 2], paths=20_000)
    found, left = caught.value.result, math.exp(-1)
    assert found.mean["S"].value.tolist() == [0.5, 0.5]
    for curve, truth in [
        (found.mean["X"], [8, 8 * left + 16 * (1 - left)]),
        (found.mean["Y"], [24, 24 * left + 48 * (1 - left)]),
        (found.gradient["X"]["a"], [0, 4 * (1 - left)]),
    ]:
        assert_close(curve.value, curve.stderr, truth, 0.1)


@pytest.mark.slow
def test_triggers_fire_on_each_rise_in_order_with_saved_values(study):
    names = ["resets", "A", "saved", "fresh", "dropped", "at_start", "never", "strict"]
    text = sbml(
        Species=[species(x) for x in ["X", *names]],
        Reactions=[reaction("arrive", "piecewise(a, time < 3, 0)", {"X": 1})],
        Events=[
            event("reset", "X >= 2", {"X": "0", "resets": "resets + 1"}),
            event("first", "time >= 1", {"A": "A + 5"}),
            event("second", "1 <= time && A == 0", {"saved": "A + 1"}),
            event("third", "time >= 1", {"fresh": "A + 1"}, saves="false"),
            event("fourth", "time >= 1 && A == 0", {"dropped": "1"}, persistent="false"),
            event("fifth", "time >= 0", {"at_start": "at_start + 1"}),
            event("sixth", "time >= 0", {"never": "1"}, was="true"),
            event("seventh", "time > 1", {"strict": "1"}),
        ],
    )
    loaded = jaxlr.load_study(study(text, "m.xml"), time=1)
    with pytest.warns(jaxlr.AccuracyWarning, match="one value"):
        found = jaxlr.curves(loaded.problem, loaded.theta, [0, 1, 4], paths=4000, order=0).mean
    assert {x: found[x].value.tolist() for x in names[1:]} == {
        **{"A": [0, 5, 5], "saved": [0, 1, 1], "fresh": [0, 6, 6], "dropped": [0, 0, 0]},
        **{"at_start": [1, 1, 1], "never": [0, 0, 0], "strict": [0, 0, 1]},
    }
    arrivals = np.array([0, 4, 12])
    assert_close(found["resets"].value, found["resets"].stderr, arrivals / 2 - (1 - np.exp(-2 * arrivals)) / 4, 0.04)


@pytest.mark.skipif(not SUITE.is_dir(), reason="the Discrete Stochastic Model Test Suite is not here")
@pytest.mark.parametrize("case", ["00011", "00033"])
def test_suite(case):
    exact = np.genfromtxt(SUITE / case / f"{case}-results.csv", delimiter=",", names=True, deletechars="")[1:]
    loaded, n = jaxlr.load_study(SUITE / case / f"{case}-sbml-l3v1.xml", time=50), 10_000
    found = jaxlr.curves(loaded.problem, loaded.theta, exact["time"], paths=n, order=0)
    for name, mean in found.mean.items():
        assert np.abs(n**0.5 * (mean.value - exact[f"{name}-mean"]) / exact[f"{name}-sd"]).max() < 4.5
        assert np.abs((n / 2) ** 0.5 * ((found.sd[name].value / exact[f"{name}-sd"]) ** 2 - 1)).max() < 5


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("a - (b - 1) / (a * b) - -a^2", 20.25),
        ("(a^b)^3 + 2^(-1) + (-b)^2", 8.75),
        ("log(2, a) + log10(100) + ln(exponentiale) + root(3, 8) + sqrt(a)", 9),
        ("tanh(b) + sinh(b) * cosh(b) - tan(pi / a)", math.tanh(0.5) + math.sinh(1) / 2 - 1),
        ("piecewise(1, a < b, 2, b < 1 < a, 3) + xor(a > 1, b > 1) + implies(a < 1, false) + !(a > 1)", 4),
        (
            "sec(b) + 2 * csc(b) + 4 * cot(b)",
            (math.sin(0.5) + 2 * math.cos(0.5)) / (math.sin(1) / 2) + 4 / math.tan(0.5),
        ),
        ("sech(b) + 2 * csch(b) + 4 * coth(b)", 1 / math.cosh(0.5) + 2 / math.sinh(0.5) + 4 / math.tanh(0.5)),
        ("arcsin(b) + 2 * arccos(b) + 4 * arctan(2 * b)", math.pi * 11 / 6),
        ("arccsc(a / 2) + 2 * arcsec(a / 2) + 4 * arccot(sqrt(a - 1))", math.pi * 3 / 2),
        ("arcsinh(-a) + 2 * arccosh(a) + 4 * arctanh(b)", math.asinh(-4) + 2 * math.acosh(4) + 4 * math.atanh(0.5)),
        ("arccsch(a) + 2 * arcsech(b) + 4 * arccoth(a)", math.asinh(0.25) + 2 * math.acosh(2) + 4 * math.atanh(0.25)),
        ("factorial(a) + factorial(0) + (factorial(a + 6) == 3628800)", 26),
        ("quotient(-7, 2) + 10 * rem(-7, 2) + min(a, b, 1) + ceil(b)", -11.5),
    ],
)
def test_mathematics(study, formula, value):
    loaded = jaxlr.load_study(
        study(sbml(Species=[species("X"), species("Y")], Rules=[rule("Y", formula)]), "m"), time=1
    )
    measure = loaded.problem.measures["Y"]
    assert measure.read(loaded.problem.with_constants(loaded.theta), {}, 0.0, {}) == pytest.approx(value, rel=1e-6)


DOUBLING = [rule(f"p{k}", f"p{k + 1} + p{k + 1}") for k in range(40)]
REFUSED = {
    "rate rule for 'a'": sbml(Rules=[rule("a", "1", "rateRule")]),
    "algebraic rule": sbml(Rules=[f"<algebraicRule>{mathml('a - 1')}</algebraicRule>"]),
    "constraint": sbml(Constraints=[f"<constraint>{mathml('X < 3')}</constraint>"]),
    "trigger of event 'e'.*with a moment": sbml(Events=[event("e", "sin(time) > X", {"X": "0"})]),
    "delay of event 'e': unknown": sbml(Events=[event("e", "X > 1", {"X": "0"}, delay="c")]),
    "event 'e': it assigns 'cell'": sbml(Events=[event("e", "X > 1", {"cell": "1"})]),
    "reaction 'r': the function 'delay'": sbml(Reactions=[reaction("r", "delay(X, 1)", {"X": 1})]),
    "reaction 'r'.*max_rate": sbml(Reactions=[reaction("r", "a * time", {"X": 1})]),
    "reaction 'r': unknown identifier 'c'": sbml(Reactions=[reaction("r", "c", {"X": 1})]),
    "reaction 'r'.*1.5, a fractional count": sbml(Reactions=[reaction("r", "a", {"X": 1.5})]),
    "initial amount of 'X'.*0.6, a fractional": sbml(Species=[species("X", 'initialConcentration="0.3"')]),
    "conversion factor 'a': it is -4": sbml(values={"a": -4, "b": 1}).replace('id="m"', 'id="m" conversionFactor="a"'),
    "parameter 'a' has no value": sbml().replace('value="4"', ""),
    "stoichiometri": sbml().replace("stoichiometry", "stoichiometri"),
    "2 elements have the identifier 'X'": sbml(values={"a": 1, "b": 1, "X": 1}),
    "in terms of itself": sbml(Rules=[rule("a", "b"), rule("b", "a")]),
    "calls itself": sbml(FunctionDefinitions=[function("f", "lambda(x, f(x))")], Rules=[rule("a", "f(1)")]),
    "longer than 100,000": sbml(values={f"p{k}": 1 for k in range(41)}, Rules=DOUBLING),
    "package 'qual'": sbml().replace(
        "</model>", '<a xmlns="http://www.sbml.org/sbml/level3/version1/qual/version1"/></model>'
    ),
    "DOCTYPE": sbml().replace("<sbml", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml'),
    "levels of nesting": sbml().replace("<ci> a </ci>", "<apply><abs/>" * 9999 + "<ci>a</ci>" + "</apply>" * 9999),
    "not valid XML": sbml()[:-3],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_by_name(study, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.load_study(study(REFUSED[message], "m.xml"), time=1)


def test_a_study_sets_and_fixes_the_files_values(study):
    study(sbml(values={"a": 4, "b": 0.5, "c": 1}, Rules=[rule("c", "2 * a")]), "m.xml")
    text = 'model = { kind = "sbml", file = "m.xml" }\nhorizon.time = 1\nconstants.b = 2\nparameters.cell = 3\n'
    loaded = jaxlr.load_study(study(text), {"a": 5})
    assert (loaded.theta, loaded.problem.constants) == ({"a": 5, "cell": 3}, {"b": 2})
    for extra, settings, message in [("parameters.A = 1", {}, "Did you mean 'a'"), ("", {"c": 1}, "a rule")]:
        with pytest.raises(jaxlr.InputError, match=message):
            jaxlr.load_study(study(text + extra), settings)


def test_a_derived_measure_takes_the_mean_of_a_rule_and_not_the_rule_of_a_mean(study, x64):
    study(sbml(Species=[species("X"), species("Y")], Rules=[rule("Y", "X^2")]), "m.xml")
    text = 'model = { kind = "sbml", file = "m.xml" }\nhorizon.time = 1\nderived.variance = "Y - X^2"'
    variance = jaxlr.load_study(study(text)).problem.derived["variance"]
    assert variance.value("variance", {}, {"X": 3.0, "Y": 11.0}) == 2


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16", "utf-8-sig"])
def test_encodings(tmp_path, encoding):
    text = sbml().replace('id="m"', 'id="m" name="модель"').replace("UTF-8", encoding)
    (tmp_path / "m.xml").write_bytes(text.encode(encoding))
    assert jaxlr.load_study(tmp_path / "m.xml", time=1).theta == {"a": 4, "b": 0.5}


def test_attributes_that_level_2_had_defaults_for_may_be_missing(study):
    text = sbml(Events=[event("e", "X > 1", {"X": "0"})])
    text = re.sub(r' (constant|boundaryCondition|useValuesFromTriggerTime|persistent|initialValue)="\w+"', "", text)
    assert jaxlr.load_study(study(text, "m.xml"), time=1).problem.model.event_names == ("arrive", "die", "e")


def test_a_count_cannot_go_negative(study):
    loaded = jaxlr.load_study(study(sbml(Reactions=[reaction("r", "a", {"X": -1})]), "m.xml"), time=9)
    with pytest.raises(jaxlr.SimulationError, match=r"reaction 'r'.*too few of 'X'"):
        jaxlr.curves(loaded.problem, loaded.theta, [1e-3, 9], paths=8, order=0)
