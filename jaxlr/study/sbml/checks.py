"""Find the parts of an SBML model that are not a jump process, are not supported, or contradict each other."""

import collections
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxlr.errors import shorten, unknown
from jaxlr.study.sbml.document import library
from jaxlr.study.sbml.symbols import Symbols, stoichiometry_of
from jaxlr.study.schema import MOST_EVENTS, MOST_NAMES, MOST_VARIABLES

if TYPE_CHECKING:
    import libsbml

MOST_TRIGGERS = 100


def title(element: "libsbml.SBase") -> str:
    """The name of an element in messages, such as "reaction 'decay'"."""
    where = repr(shorten(element.getId())) if element.isSetId() else f"on line {element.getLine()}"
    return f"{element.getElementName()} {where}"


def fatal_faults(model: "libsbml.Model") -> Iterator[str]:
    """Repeated identifiers and exceeded limits, which prevent any further checks."""
    kinds = ("Species", "Parameters", "Compartments", "Reactions", "Events", "FunctionDefinitions")
    yield from _repeats([x.getId() for kind in kinds for x in getattr(model, f"getListOf{kind}")()], "elements")
    for count, most, what in (
        (model.getNumReactions(), MOST_EVENTS, "reactions"),
        (model.getNumSpecies(), MOST_VARIABLES, "species"),
        (model.getNumParameters() + model.getNumCompartments(), MOST_NAMES, "parameters and compartments"),
        (model.getNumEvents(), MOST_TRIGGERS, "events"),
    ):
        if count > most:
            yield f"it has {count:,} {what}, and the limit is {most:,}. Simplify the model."


def faults(model: "libsbml.Model", symbols: Symbols) -> Iterator[str]:
    """A message for each part of the model that cannot be simulated."""
    for rule in model.getListOfRules():
        if rule.isRate():
            yield f"the rate rule for {rule.getVariable()!r}: a jump process has no continuous change. Use reactions."
        elif rule.isAlgebraic():
            yield f"the algebraic rule on line {rule.getLine()}: it is not supported. Write it as an assignment rule."
    for constraint in model.getListOfConstraints():
        yield f"the constraint on line {constraint.getLine()}: it is not supported. Remove it, or measure it with ever."
    for element in (model, *symbols.species.values()):
        if element.isSetConversionFactor():
            yield f"{title(element)}: a conversion factor is not supported. Put it in the stoichiometries."
    if not model.getNumReactions() + model.getNumEvents():
        yield "it has no reactions and no events, so nothing happens. Add one."
    for reaction in symbols.reactions.values():
        yield from (f"{title(reaction)}: {cause}" for cause in _reaction_faults(reaction, symbols))
    for event in model.getListOfEvents():
        yield from (f"{title(event)}: {cause}" for cause in _event_faults(event, symbols))
    targets = [x.getVariable() for x in model.getListOfRules() if x.isAssignment()]
    targets += [x.getSymbol() for x in model.getListOfInitialAssignments()]
    yield from _repeats(targets, "rules or initial assignments")
    for name in targets:
        if name not in symbols.elements and name not in symbols.stoichiometries:
            yield f"a rule or initial assignment sets an {unknown('identifier', name, symbols.elements)}"


def _reaction_faults(reaction: "libsbml.Reaction", symbols: Symbols) -> Iterator[str]:
    if reaction.getReversible() or (reaction.getLevel() == 3 and not reaction.isSetReversible()):
        yield (
            "it is reversible, and one net rate does not say how often each direction fires. "
            'Split it in two or, if it runs only forwards, set reversible="false".'
        )
    if reaction.isSetFast() and reaction.getFast():
        yield 'a fast reaction is not supported. Give it a rate, and set fast="false".'
    if (law := reaction.getKineticLaw()) is not None:
        yield from _repeats([x.getId() for x in law.getListOfParameters()], "local parameters")
    for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
        name, count = reference.getSpecies(), stoichiometry_of(reference)
        species = symbols.species.get(name)
        if species is None:
            yield unknown("species", name, symbols.species)
        elif reference.isSetStoichiometryMath() or reference.getId() in symbols.formulas:
            yield f"the stoichiometry of {name!r} is a formula, which is not supported. Give a whole number."
        elif count != count:
            yield f"the stoichiometry of {name!r} is not set. Give a whole number."
        elif species.getBoundaryCondition():
            continue
        elif not float(count).is_integer():
            yield f"the stoichiometry of {name!r} is {count:g}, a fractional count. Give a whole number."
        elif species.getConstant() or name in symbols.rules:
            yield f'it changes {name!r}, which is constant or has a rule. Give that boundaryCondition="true".'


def _event_faults(event: "libsbml.Event", symbols: Symbols) -> Iterator[str]:
    if event.isSetDelay():
        yield "a delay is not supported. Remove it, or write the model as events with a clock."
    if event.isSetPriority():
        yield "a priority is not supported. Remove it: events of one instant fire in the order of the file."
    targets = [x.getVariable() for x in event.getListOfEventAssignments()]
    yield from _repeats(targets, "assignments")
    for name in targets:
        if name not in symbols.variables and (name in symbols.elements or name in symbols.stoichiometries):
            yield f"it assigns {name!r}. Only species and parameters that have no rule can be assigned."
        elif name not in symbols.elements:
            yield unknown("variable", name, symbols.elements)
        elif name in symbols.rules or (symbols.elements[name].isSetConstant() and symbols.elements[name].getConstant()):
            yield f'it assigns {name!r}, which is constant or has a rule. Set constant="false", with no rule.'


def _repeats(names: list[str], what: str) -> Iterator[str]:
    for name, count in collections.Counter(filter(None, names)).items():
        if count > 1:
            yield f"{count} {what} have the identifier {shorten(name)!r}. Keep one."


def notes_on_units(model: "libsbml.Model", symbols: Symbols) -> list[str]:
    """Warn if the file gives amounts in a unit such as moles, since they are taken as counts of molecules."""
    doubtful = set()
    default = model.getSubstanceUnits() if model.getLevel() == 3 else "substance"
    for name in {model.getExtentUnits(), *(x.getSubstanceUnits() or default for x in symbols.species.values())}:
        if (definition := model.getUnitDefinition(name)) is None:
            doubtful |= {"mole" if name == "substance" else name} - {"", "item", "dimensionless"}
            continue
        for unit in definition.getListOfUnits():
            if not (unit.isItem() or unit.isDimensionless()) or unit.getMultiplier() != 1 or unit.getScale() != 0:
                doubtful.add(library().UnitDefinition.printUnits(definition, True))
    return [
        f"The SBML file gives amounts in {shorten(', '.join(sorted(doubtful)))}, but they are taken as counts of "
        "molecules, with no conversion. If they are not counts, the noise is wrong: convert the model to items."
    ] * bool(doubtful)
