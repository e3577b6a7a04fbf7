"""SBML files that mean something else than they first seem to."""

import pytest

import jaxlr
from tests.support.sbml_text import event, mathml, reaction, rule, sbml, species, start

pytestmark = pytest.mark.filterwarnings("ignore:.*had one value on every path")


@pytest.fixture
def final(study):
    def run(text, time=1, **options):
        loaded = jaxlr.load_study(study(text, "model.xml"), time=time)
        return jaxlr.gradient(loaded.problem, loaded.theta, order=0, paths=1000, **options).value

    return run


STILL = [reaction("never", "0", {"X": 1})]
TICK = [reaction("tick", "5", {})]


@pytest.mark.parametrize("amount", ["1e-21", "1e-7", "0.5", "1e20"])
def test_an_amount_that_is_no_count_is_refused(final, amount):
    with pytest.raises(jaxlr.InputError, match=r"fractional|too large to count"):
        final(sbml(Species=[species("X", f'initialAmount="{amount}"')]))


@pytest.mark.slow
def test_nor_is_a_tiny_dose_rounded_away(final):
    with pytest.raises(jaxlr.SimulationError, match="1e-21, a fractional"):
        final(sbml(Reactions=STILL, Events=[event("dose", "time >= 0.5", {"X": "X + 1e-21"})]))


def test_rates_in_moles_are_warned_of(final):
    with pytest.warns(jaxlr.AccuracyWarning, match="no event fired.*units"):
        final(sbml(values={"a": 1e-21, "b": 0.5}))


def test_a_reaction_needs_all_of_its_reactants_and_not_just_its_net_change(final):
    def text(rate):
        sides = [f'<speciesReference species="X" stoichiometry="{n}" constant="true"/>' for n in (2, 1)]
        lists = f"<listOfReactants>{sides[0]}</listOfReactants><listOfProducts>{sides[1]}</listOfProducts>"
        law = f"<kineticLaw>{mathml(rate)}</kineticLaw>"
        pair = f'<reaction id="pair" reversible="false">{lists}{law}</reaction>'
        return sbml(Species=[species("X", 'initialAmount="3"')], Reactions=[pair])

    with pytest.raises(jaxlr.SimulationError, match="too few of 'X': it needs 2, and there were 1"):
        final(text("X * X"), 50)
    assert final(text("X * (X - 1)"), 50) == {"X": 1}


def level_2(numerator):
    ratio = f'<math xmlns="http://www.w3.org/1998/Math/MathML"><cn type="rational">{numerator}<sep/>2</cn></math>'
    return f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="m">
    <listOfUnitDefinitions><unitDefinition id="substance"><listOfUnits><unit kind="item"/></listOfUnits>
    </unitDefinition></listOfUnitDefinitions>
    <listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
    <listOfSpecies><species id="A" compartment="cell" initialAmount="1"/>
    <species id="B" compartment="cell" initialAmount="0"/></listOfSpecies>
    <listOfReactions><reaction id="r" reversible="false"><listOfReactants><speciesReference species="A"/>
    </listOfReactants><listOfProducts><speciesReference species="B"><stoichiometryMath>{ratio}</stoichiometryMath>
    </speciesReference></listOfProducts><kineticLaw>{mathml("A")}</kineticLaw></reaction></listOfReactions>
    </model></sbml>"""


def test_a_rational_stoichiometry(final):
    assert final(level_2(4), 100) == {"A": 0, "B": 2}
    with pytest.raises(jaxlr.InputError, match=r"1\.5, a fractional"):
        final(level_2(3))


def test_logs_and_roots_are_exact_where_they_are_whole(final):
    formulas = {
        "floor(log10(1000))": 3,
        "floor(log10(10 * X))": 3,
        "ceil(log(5, X + 25))": 3,
        "floor(root(3, 10 * X))": 10,
        "root(3, -8)": -2,
        "root(3, 92 - X)": -2,
    }
    names = [f"y{k}" for k in range(len(formulas))]
    text = sbml(
        Species=[species("X", 'initialAmount="100"'), *map(species, names)],
        Rules=list(map(rule, names, formulas)),
        Reactions=TICK,
    )
    assert final(text) == {"X": 100} | dict(zip(names, formulas.values(), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("float32", [False, True])
def test_a_strict_moment_lies_after_the_horizon(final, float32):
    events = [event("late", "time > 2", {"X": "X + 1"}), event("due", "time >= 2", {"X": "X + 10"})]
    assert final(sbml(Reactions=TICK, Events=events), 2, float32=float32) == {"X": 10}


def test_a_part_with_no_formula_has_no_effect(final):
    def emptied(text):
        return text.replace(mathml("7"), "")

    events = [
        event("e", "time >= 0.5", {"X": "X + 1", "a": "7"}, extra="<delay/><priority/>"),
        event("f", "7", {"X": "9"}),
    ]
    text = sbml(
        Species=[species("X", 'initialAmount="4"')],
        InitialAssignments=[start("X", "7")],
        Rules=[rule("b", "7"), rule("a", "7", "rateRule")],
        Reactions=TICK,
        Events=events,
    )
    assert final(emptied(text)) == {"X": 5}
