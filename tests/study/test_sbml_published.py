"""What published SBML models have: reversible laws, concentrations, packages and submodels."""

import json
import math

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from tests.support.exact import CONFIGS, assert_close
from tests.support.sbml_text import event, function, listed, reaction, rule, sbml, species, start

BIOMODELS = CONFIGS.parents[1] / "shared" / "data" / "biomodels"
PACKAGE = "http://www.sbml.org/sbml/level3/version1/{}/version1"
pytestmark = pytest.mark.filterwarnings("ignore::jaxlr.AccuracyWarning")


@pytest.fixture
def load(study):
    return lambda text, *settings, time=1, **options: jaxlr.load_study(
        study(text, "m.xml"), *settings, time=time, **options
    )


def rates(loaded, **state):
    theta, model = loaded.problem.with_constants(loaded.theta), loaded.problem.model
    return [float(timer.rate.number(theta, state)) for timer in model.timers]


def amounts(**given):
    return [species(name, f'initialAmount="{x}"') for name, x in given.items()]


def in_units(text, scale=0, kind="mole"):
    unit = f'<unit kind="{kind}" exponent="1" scale="{scale}" multiplier="1"/>'
    units = listed("UnitDefinitions", [f'<unitDefinition id="u">{listed("Units", [unit])}</unitDefinition>'])
    return text.replace('<model id="m">', f'<model id="m" substanceUnits="u">{units}')


@pytest.mark.parametrize(
    ("law", "change", "expected"),
    [
        ("cell * (a * A - b * B)", {"A": -1, "B": 1}, [24, 5]),
        ("-b * B + a * A", {"A": -1, "B": 1}, [12, 2.5]),
        ("-1 * a * (B / 10 + -1 * A) / (1 + A)", {"A": -1, "B": 1}, [3, 0.5]),
        ("a * A + minus * B", {"A": -1, "B": 1}, [12, 10]),
        ("a * A - zero * B", {"A": -1, "B": 1}, [12, 0]),
        ("net(a * A, B)", {"A": -1, "B": 1}, [12, 5]),
        ("a * A * (9 - B) - b * B", {"A": -1, "B": 1}, [48, 2.5]),
        ("(9 - A) * (A - b * B)", {"A": -1, "B": 1}, [18, 15]),
        ("a * A * (A - 1) - b * B", {"A": -2, "B": 1}, [24, 2.5]),
        ("a - b * B", {"B": 1}, [4, 2.5]),
        ("a * A - b", {"A": -1}, [12, 0.5]),
        ("A * (b - a)", {"A": 1}, [1.5, 12]),
        ("A * (1 - b)", {"A": 1}, [1.5]),
        ("A * (1 - B / 10)", {"A": -1}, [1.5]),
        ("A^2 - A", {"A": -2}, [6]),
        ("a * A / (1 + A)", {"A": -1, "B": 1}, [3]),
        ("a * A * (A - 1) / 2", {"A": -2}, [12]),
        ("(A - 1) * (A - 2) * A", {"A": 1}, [6]),
        ("A * (1 - b)", {"A": -1, "B": 1}, [1.5]),
        ("A * (1 - b)", {"A": -1}, [1.5]),
        ("a * (9 - B) / (11 - B)", {"B": 1}, [8 / 3]),
    ],
)
def test_which_reversible_laws_are_split(load, law, change, expected):
    text = sbml(
        values={"a": 4, "b": 0.5, "minus": -2, "zero": 0},
        FunctionDefinitions=[function("net", "lambda(x, y, x - y)")],
        Species=amounts(A=3, B=5),
        Reactions=[reaction("r", law, change, reversible="true")],
    )
    assert rates(load(text), A=3.0, B=5.0) == pytest.approx(expected)


def test_a_split_reaction_in_moles_has_the_noise_and_derivatives_of_its_molecules(study):
    text = sbml(Species=amounts(A=0.3, B=0), Reactions=[reaction("r", "a * A - b * B", {"A": -1, "B": 1}, {}, "true")])
    flags = ["--time", "0.25", "--scale", "25", "--paths", "40000", "--method", "lr", "--json"]
    done = json.loads(CliRunner().invoke(app, ["grad", str(study(text, "m.xml")), *flags]).stdout)
    assert "were split in two" in done["warnings"][0] + done["warnings"][1]

    def share(a, b):
        return a / (a + b) * (1 - math.exp(-(a + b) / 4))

    found, p = done["measures"]["B"], share(4, 0.5)
    assert_close(found["value"], found["stderr"], 0.3 * p, 4e-4)
    # There are 7 or 8 molecules, and each is B with chance p.
    assert 40000 * found["stderr"] ** 2 == pytest.approx((7.5 * p * (1 - p) + p**2 / 4) / 25**2, rel=0.03)
    slope = found["gradient"]["b"]
    assert_close(slope["value"], slope["stderr"], 0.3 * (share(4, 0.500001) - p) / 1e-6, 1e-3)


@pytest.mark.parametrize(
    ("text", "scale", "molecules"),
    [
        (in_units(sbml(Species=amounts(X=1e-15)), -6), None, 6.02214076e17),
        (in_units(sbml(Species=amounts(X=7)), -6), None, 1),
        (in_units(sbml(Species=amounts(X=7)), -6), 30, 30),
        (in_units(sbml(Species=amounts(X=0.3)), 3, "item"), None, 1000),
    ],
    ids=["micromoles", "whole", "asked", "thousands"],
)
def test_the_scale(load, text, scale, molecules):
    assert load(text, scale=scale).problem.model.view({"X": 1.0})["X"] == pytest.approx(1 / molecules, abs=0)


@pytest.mark.parametrize(
    ("text", "scale", "message"),
    [
        (in_units(sbml(Species=amounts(X=0.3))), None, "0.3, a fractional.*--scale 100\\."),
        (in_units(sbml(Species=amounts(X=0.3)), 0, "item"), None, "--scale 100\\."),
        (in_units(sbml(Species=amounts(X=1e-21)), 0, "gram"), None, "--scale 1e22"),
        (sbml(Species=amounts(X=0.3)), 1, "is 0.3 molecules.*--scale 100,"),
        (sbml(Species=amounts(X=-1)), 10, "'X' is -1"),
        (sbml(), 0, "positive"),
        (sbml(Species=amounts(X=0.3), Rules=[rule("a", "1", "rateRule")]), None, "(?s)rate rule.*--scale"),
    ],
    ids=["moles", "items", "grams", "small", "negative", "zero", "all causes"],
)
def test_a_scale_is_asked_for(load, text, scale, message):
    with pytest.raises(jaxlr.InputError, match=message):
        load(text, scale=scale)


def test_a_law_that_counts_pairs_is_not_negative_below_one_unit(load):
    loaded = load(sbml(Species=amounts(X=3), Reactions=[reaction("r", "(X - 1) * a * X / 2", {"X": -2})]), scale=10)
    assert rates(loaded, X=0.5) + rates(loaded, X=3.0) == [0, 12]


def test_a_count_in_the_files_units_is_the_nearest_number(load, x64):
    counts, model = np.arange(1000.0), load(sbml(), scale=10).problem.model
    assert (jax.jit(model.view)({"X": counts})["X"] == counts / 10).all()


@pytest.mark.slow
def test_a_law_for_concentrations_stops_at_the_last_molecule(load):
    loaded = load(sbml(Species=amounts(X=0.5), Reactions=[reaction("r", "a * X^2", {"X": -2})]), scale=10, time=999)
    assert jaxlr.gradient(loaded.problem, loaded.theta, order=0, paths=100).value["X"] == pytest.approx(0.1)


@pytest.mark.slow
def test_an_initial_amount_has_a_derivative_between_whole_counts(load):
    text = sbml(Species=[species("X", "")], InitialAssignments=[start("X", "n")], values={"a": 0, "b": 0.5, "n": 0.35})
    loaded = load(text, scale=10)
    found = jaxlr.gradient(loaded.problem, loaded.theta, wrt=["n"], paths=100_000)
    assert_close(found.gradient["X"]["n"], found.stderr["X"]["n"], math.exp(-0.5), 0.01)
    with pytest.raises(jaxlr.RefusedError, match="'n' sets a whole count"):
        jaxlr.gradient(loaded.problem, loaded.theta | {"n": 0.3}, wrt=["n"], paths=1000)
    found = jaxlr.gradient(loaded.problem, loaded.theta | {"n": 3.0}, wrt=["n"], paths=100_000, method="fd")
    assert_close(found.gradient["X"]["n"], found.stderr["X"]["n"], math.exp(-0.5), 0.01)


@pytest.mark.slow
def test_a_placeholder_source_is_named(load):
    loaded = load(sbml(Species=amounts(Nothing=1, X=0), Reactions=[reaction("r", "a", {"Nothing": -1, "X": 1})]))
    with pytest.raises(jaxlr.SimulationError, match=r"ignores 'Nothing'.*boundaryCondition"):
        jaxlr.gradient(loaded.problem, loaded.theta, order=0, paths=100)


def with_bursts(**parts):
    arrivals = [reaction("arrive", "a", {"X": 1}).replace("<speciesReference", '<speciesReference id="burst"')]
    return sbml(values={"a": 4, "n": 2, "c": 0.25}, Reactions=arrivals, **parts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "scale", "jump", "rate"), [(2, None, 6, 4), (0.25, None, 0.75, 4), (2, 10, 0.6, 40)]
)
def test_conversion_factors_and_stoichiometries_by_formula(load, factor, scale, jump, rate):
    text = with_bursts(InitialAssignments=[start("burst", "n + 1")]).replace('id="m"', 'id="m" conversionFactor="c"')
    loaded = load(text, {"c": factor}, scale=scale)
    found = jaxlr.gradient(loaded.problem, loaded.theta, paths=40_000, order=0)
    assert_close(found.value["X"], found.value_stderr["X"], jump * rate, jump * rate**0.5 / 190)
    assert found.value_variance["X"] == pytest.approx(jump**2 * rate, rel=0.03)


def test_what_sets_the_size_of_a_jump_is_constant(load, study):
    assert load(with_bursts(Rules=[rule("burst", "2 * n")])).theta == {"a": 4, "c": 0.25}
    with pytest.raises(jaxlr.InputError, match=r"parameters\.n: it sets the size of a jump"):
        jaxlr.load_study(study('model = { kind = "sbml", file = "m.xml" }\nparameters.n = 3'), time=1)
    for formula, events in [("X", []), ("time", []), ("n", [event("e", "X > 1", {"n": "3"})])]:
        with pytest.raises(jaxlr.InputError, match="stoichiometry of 'X': it changes"):
            load(with_bursts(Rules=[rule("burst", formula)], Events=events))


def declaring(text, namespace, required, prefix="p"):
    flag = f'{prefix}:required="{required}"' if required else ""
    return text.replace(' level="3"', f' xmlns:{prefix}="{namespace}" {flag} level="3"')


@pytest.mark.parametrize("required", ["", "true", "false"])
@pytest.mark.parametrize("name", ["render", "layout", "fbc", "comp", "qual", "distrib", "multi", "spatial", "new"])
def test_an_unused_package_is_ignored(load, name, required):
    for text in (
        sbml(),
        sbml().replace('version2/core" level="3" version="2"', 'version1/core" level="3" version="1"'),
    ):
        assert load(declaring(text, PACKAGE.format(name), required, name)).theta == {"a": 4, "b": 0.5}


def test_an_unknown_package_that_is_required_and_used_is_refused(load):
    with pytest.raises(jaxlr.InputError, match="package 'urn:own'"):
        load(declaring(sbml(), "urn:own", "true").replace("</model>", "<p:growth/></model>"))


def composed(definitions, reference="inner"):
    """Two copies of a submodel, which share the outer X."""
    copies = "".join(f'<comp:submodel comp:id="{x}" comp:modelRef="{reference}"/>' for x in "uv")
    shared = "".join(f'<comp:replacedElement comp:idRef="X" comp:submodelRef="{x}"/>' for x in "uv")
    replacing = f"><comp:listOfReplacedElements>{shared}</comp:listOfReplacedElements></species>"
    text = sbml(Species=[species("X").replace("/>", replacing)], Reactions=[], values={})
    text = text.replace("</model>", f"<comp:listOfSubmodels>{copies}</comp:listOfSubmodels></model>{definitions}")
    return declaring(text, PACKAGE.format("comp"), "true", "comp")


def external(source):
    one = f'<comp:externalModelDefinition comp:id="inner" comp:source="{source}"/>'
    return f"<comp:listOfExternalModelDefinitions>{one}</comp:listOfExternalModelDefinitions>"


def test_submodels_are_flattened(load, study):
    study(sbml(), "part.xml")
    body = sbml().partition('<model id="m">')[2].partition("</model>")[0]
    inner = f'<comp:modelDefinition id="inner">{body}</comp:modelDefinition>'
    for definitions in (f"<comp:listOfModelDefinitions>{inner}</comp:listOfModelDefinitions>", external("part.xml")):
        loaded = load(composed(definitions), {"v__a": 7})
        assert list(loaded.problem.measures) == ["X"] and rates(loaded, X=6.0) == [4, 3, 7, 3]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("m.xml", "contain themselves"),
        ("urn:miriam:x", "not a file"),
        ("none.xml", "none.xml"),
        ("part.xml", "DOCTYPE"),
    ],
)
def test_submodels_are_screened(load, study, source, message):
    study(sbml().replace("<sbml", "<!DOCTYPE sbml><sbml"), "part.xml")
    with pytest.raises(jaxlr.InputError, match=message):
        load(composed(external(source)))


@pytest.mark.skipif(not BIOMODELS.is_dir(), reason="the models from BioModels are not here")
def test_biomodels():
    refused = {}
    for path in sorted(BIOMODELS.glob("*.xml")):
        try:
            jaxlr.load_study(path, time=1)
        except jaxlr.InputError as error:
            refused[int(path.stem[-3:])] = str(error).rpartition("as in ")[2]
    assert "rate rules for 'u', 'v'" in refused.pop(6)
    assert refused == {3: "--scale 1000.", 5: "--scale 100.", 84: "--scale 100."}
