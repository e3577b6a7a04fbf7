"""SBML files from a few words."""

import libsbml


def mathml(formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, formula
    return libsbml.writeMathMLToString(tree).partition("?>")[2]


def listed(kind, items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def species(name, start='initialAmount="0"', amount="true", boundary="false"):
    flags = f'hasOnlySubstanceUnits="{amount}" boundaryCondition="{boundary}" constant="false"'
    return f'<species id="{name}" compartment="cell" {start} {flags}/>'


def reaction(name, rate, change, local=None, reversible="false"):
    def side(sign):
        counts = {x: sign * n for x, n in change.items() if sign * n > 0}
        return [f'<speciesReference species="{x}" stoichiometry="{n}" constant="true"/>' for x, n in counts.items()]

    own = listed("LocalParameters", [f'<localParameter id="{x}" value="{n}"/>' for x, n in (local or {}).items()])
    sides = listed("Reactants", side(-1)) + listed("Products", side(1))
    law = f"<kineticLaw>{mathml(rate)}{own}</kineticLaw>"
    return f'<reaction id="{name}" reversible="{reversible}">{sides}{law}</reaction>'


def event(name, trigger, then, was="false", persistent="true", saves="true", extra="", **formulas):
    extra += "".join(f"<{tag}>{mathml(formula)}</{tag}>" for tag, formula in formulas.items())
    sets = [f'<eventAssignment variable="{x}">{mathml(f)}</eventAssignment>' for x, f in then.items()]
    trigger = f'<trigger initialValue="{was}" persistent="{persistent}">{mathml(trigger)}</trigger>'
    body = trigger + extra + listed("EventAssignments", sets)
    return f'<event id="{name}" useValuesFromTriggerTime="{saves}">{body}</event>'


def rule(name, formula, kind="assignmentRule"):
    return f'<{kind} variable="{name}">{mathml(formula)}</{kind}>'


def start(name, formula):
    return f'<initialAssignment symbol="{name}">{mathml(formula)}</initialAssignment>'


def function(name, formula):
    return f'<functionDefinition id="{name}">{mathml(formula)}</functionDefinition>'


def sbml(**parts):
    """Immigration and death in a cell of size 2, with any of its lists replaced."""
    values = parts.pop("values", {"a": 4, "b": 0.5})
    lists = {
        "Compartments": ['<compartment id="cell" size="2" constant="true"/>'],
        "Species": [species("X")],
        "Parameters": [f'<parameter id="{x}" value="{n}" constant="false"/>' for x, n in values.items()],
        "Reactions": [reaction("arrive", "a", {"X": 1}), reaction("die", "b * X", {"X": -1})],
    } | parts
    model = "\n".join(listed(kind, items) for kind, items in lists.items())
    head = '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{head}<model id="m">{model}</model></sbml>'
