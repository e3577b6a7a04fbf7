"""Find the parts of an SBML model that are not a jump process, are not supported, or contradict each other."""

import collections
import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxlr.errors import InputError, shorten, unknown
from jaxlr.study.sbml.symbols import Symbols
from jaxlr.study.schema import MOST_EVENTS, MOST_NAMES, MOST_VARIABLES
from jaxlr.study.scope import Scope

if TYPE_CHECKING:
    import libsbml

MOST_TRIGGERS = 100
_CONTINUOUS = "a jump process has no continuous change. Use reactions."
_IMPLICIT = "a jump process cannot solve equations as it runs. Use assignment rules."
_CONSTRAINT = "constraints are not supported. Remove them, or measure them with ever."
_FAST = 'a jump process has no instant equilibrium. Give a rate, and set fast="false".'


def title(element: "libsbml.SBase") -> str:
    """The name of an element in messages, such as "reaction 'decay'"."""
    where = repr(shorten(element.getId())) if element.isSetId() else f"on line {element.getLine()}"
    return f"{element.getElementName()} {where}"


@contextlib.contextmanager
def collecting(scope: Scope, key: str) -> Iterator[None]:
    """Like `Scope.collecting`, but a recursion that goes too deep is also recorded as a mistake."""
    with scope.collecting(key):
        try:
            yield
        except RecursionError:
            raise InputError("its formulas or rules are nested too deeply. Simplify them.") from None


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
    # One line for each cause, so that many faults of one kind do not hide the others.
    rules, fast = model.getListOfRules(), [x for x in symbols.reactions.values() if x.isSetFast() and x.getFast()]
    for what, places, cause in (
        ("rate rule{} for", [repr(x.getVariable()) for x in rules if x.isRate()], _CONTINUOUS),
        ("algebraic rule{0} on line{0}", [str(x.getLine()) for x in rules if x.isAlgebraic()], _IMPLICIT),
        ("constraint{0} on line{0}", [str(x.getLine()) for x in model.getListOfConstraints()], _CONSTRAINT),
        ("fast reaction{}", [repr(x.getId()) for x in fast], _FAST),
    ):
        if places:
            yield f"the {what.format('s' * (len(places) > 1))} {shorten(', '.join(places), 200)}: {cause}"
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
    if (law := reaction.getKineticLaw()) is not None:
        yield from _repeats([x.getId() for x in law.getListOfParameters()], "local parameters")
    for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
        species = symbols.species.get(name := reference.getSpecies())
        if species and not species.getBoundaryCondition() and (species.getConstant() or name in symbols.rules):
            yield f'it changes {name!r}, which is constant or has a rule. Give that boundaryCondition="true".'


def _event_faults(event: "libsbml.Event", symbols: Symbols) -> Iterator[str]:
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
