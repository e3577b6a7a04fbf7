"""What each identifier of an SBML model stands for: at the start, and while the model runs."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from jaxlr.errors import InputError, unknown
from jaxlr.study.expressions import KEYWORDS, TOKEN_NAME, written_out
from jaxlr.study.sbml.mathml import AND, NOT, OR, PRODUCT, Context, Text, Writer, chained, compared, number
from jaxlr.study.scope import TooManyMistakesError

MOST_CHARACTERS_IN_ALL = 2_000_000
MOST_MOMENTS = 100
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


def name_of(identifier: str) -> str:
    """What a study calls it."""
    return identifier + "_" * (identifier in ("t", *KEYWORDS))


def stoichiometry_of(reference: Any) -> float:
    """libSBML keeps the denominator of Level 2's rational numbers apart."""
    return reference.getStoichiometry() / (reference.getDenominator() or math.nan)


class Symbols:
    """A species' name stands for its amount. A parameter that events assign has its current value in `name.now`.

    `given` replaces initial amounts, and gives the values that the file leaves out.
    """

    def __init__(self, model: Any, given: Mapping[str, Any]) -> None:
        self._given = given
        self.species, self.parameters, self.compartments, self.reactions, functions = (
            {x.getId(): x for x in getattr(model, f"getListOf{kind}")()}
            for kind in ("Species", "Parameters", "Compartments", "Reactions", "FunctionDefinitions")
        )
        self.elements = self.species | self.parameters | self.compartments
        self.rules = {x.getVariable(): x.getMath() for x in model.getListOfRules() if x.isAssignment()}
        self.starts = {x.getSymbol(): x.getMath() for x in model.getListOfInitialAssignments()}
        self.assigned = {
            x.getVariable() for event in model.getListOfEvents() for x in event.getListOfEventAssignments()
        }
        self.stoichiometries = {
            x.getId(): stoichiometry_of(x)
            for reaction in self.reactions.values()
            for x in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if x.isSetId()
        }
        self.variables = {x: name_of(x) for x in self.species if x not in self.rules}
        """The state's names, by identifier."""
        self.variables |= {x: f"{name_of(x)}.now" for x in self.parameters if x in self.assigned}
        self.definitions: dict[str, str] = {}
        """What the names that rules define stand for, written out."""
        self.moments: dict[tuple[str, bool], str] = {}
        """The flag that says whether the time has reached a moment or, if strict, passed it."""
        self._writer, self._at_start = Writer(functions), {}
        self._characters = 0
        self._open: list[tuple[str, bool]] = []
        self.running = Context(self._running, Text("t"), self._compare)
        self._starting = Context(self._initial, number(0))

    def write(self, formula: Any, context: Context | None = None) -> Text:
        written = self._writer.write(formula, context or self.running)
        self._characters += len(written_out(written.text, self.definitions))
        for count, most, what in (
            (self._characters, MOST_CHARACTERS_IN_ALL, "characters when written out"),
            (len(self.moments), MOST_MOMENTS, "moments to compare the time with"),
        ):
            if count > most:
                raise TooManyMistakesError(f"its formulas have more than {most:,} {what}, the limit. Simplify them.")
        return written

    def rate(self, reaction: str, context: Context | None = None) -> Text:
        law, outer = self.reactions[reaction].getKineticLaw(), context or self.running
        if law is None:
            raise InputError("it has no kinetic law. Add one.")
        own = {x.getId() for x in law.getListOfParameters()}
        inner = outer._replace(symbol=lambda x: Text(f"{reaction}.{x}") if x in own else outer.symbol(x))
        return self.write(law.getMath(), inner)

    def stored(self, identifier: str, value: Text, context: Context | None = None) -> Text:
        """The amount, if `value` is a concentration."""
        size = self._size(identifier, context or self.running)
        return value if size is None else chained("*", PRODUCT, [value, size])

    def initial(self, identifier: str) -> Text:
        """Its first value or, for a species, its first amount."""
        if identifier not in self._at_start:
            self._at_start[identifier] = self._guarded(identifier, True, lambda: self._first_value(identifier))
        return self._at_start[identifier]

    def define(self, identifier: str) -> None:
        """Note what its name stands for, if that is a formula."""

        def formula() -> Text:
            if identifier in self.reactions:
                return self.rate(identifier)
            if identifier in self.rules:
                return self.stored(identifier, self.write(self.rules[identifier]))
            return self.initial(identifier)

        computed = identifier in self.starts and identifier not in self.variables
        if (computed or identifier in self.rules or identifier in self.reactions) and name_of(
            identifier
        ) not in self.definitions:
            text = self._guarded(identifier, False, formula).text
            self.definitions[name_of(identifier)] = written_out(text, self.definitions)

    def _guarded(self, identifier: str, at_start: bool, find: Callable[[], Text]) -> Text:
        if (identifier, at_start) in self._open:
            raise InputError(f"{identifier!r} is defined in terms of itself. Break the circle.")
        self._open.append((identifier, at_start))
        try:
            return find()
        finally:
            self._open.pop()

    def _first_value(self, identifier: str) -> Text:
        if identifier in self.reactions:
            return self.rate(identifier, self._starting)
        name, element = name_of(identifier), self.elements[identifier]
        if identifier in self.species and name in self._given:
            return number(self._given[name])
        if identifier in self.rules or identifier in self.starts:
            formula = self.rules.get(identifier, self.starts.get(identifier))
            return self.stored(identifier, self.write(formula, self._starting), self._starting)
        if identifier not in self.species:
            return self._named(identifier)
        if element.isSetInitialAmount() == element.isSetInitialConcentration():
            raise InputError(f"species {identifier!r} needs exactly one of initialAmount and initialConcentration.")
        if element.isSetInitialAmount():
            return number(element.getInitialAmount())
        return chained(
            "*", PRODUCT, [number(element.getInitialConcentration()), self._initial(element.getCompartment())]
        )

    def value(self, identifier: str) -> float:
        """What the file gives a parameter or a compartment, or NaN."""
        element = self.elements[identifier]
        if identifier in self.parameters:
            return element.getValue() if element.isSetValue() else math.nan
        return element.getSize() if element.isSetSize() else math.nan

    def _named(self, identifier: str) -> Text:
        if math.isnan(self.value(identifier)) and name_of(identifier) not in self._given:
            what = "parameter {!r} has no value" if identifier in self.parameters else "compartment {!r} has no size"
            raise InputError(f"{what.format(identifier)}. Give it one, in the file or with --set.")
        return Text(name_of(identifier))

    def _initial(self, identifier: str) -> Text:
        return self._seen(identifier, self.initial, self._starting)

    def _running(self, identifier: str) -> Text:
        def now(identifier: str) -> Text:
            self.define(identifier)
            if identifier in self.variables or name_of(identifier) in self.definitions:
                return Text(self.variables.get(identifier, name_of(identifier)))
            return self._named(identifier)

        return self._seen(identifier, now, self.running)

    def _seen(self, identifier: str, stored: Callable[[str], Text], context: Context) -> Text:
        """As formulas see it."""
        if identifier in self.stoichiometries:
            return number(self.stoichiometries[identifier])
        if identifier not in self.elements and identifier not in self.reactions:
            raise InputError(unknown("identifier", identifier, self.elements))
        size = self._size(identifier, context)
        return stored(identifier) if size is None else chained("/", PRODUCT, [stored(identifier), size])

    def _size(self, identifier: str, context: Context) -> Text | None:
        """That of its compartment, if formulas see it as a concentration."""
        species = self.species.get(identifier)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        if (home := species.getCompartment()) not in self.compartments:
            raise InputError(f"species {identifier!r}: {unknown('compartment', home, self.compartments)}")
        return None if self.compartments[home].getSpatialDimensionsAsDouble() == 0 else context.symbol(home)

    def _compare(self, left: Text, operator: str, right: Text) -> Text:
        """A comparison of the time with a fixed moment becomes a flag in the state, which a clock sets."""
        sides = [written_out(x.text, self.definitions) for x in (left, right)]
        changing = {"t", *self.variables.values(), *self.moments.values()}
        for clock, moment, relation in ((*sides, operator), (*sides[::-1], _MIRRORED[operator])):
            if re.fullmatch(r"\(*t\)*", clock) and changing.isdisjoint(TOKEN_NAME.findall(moment)):
                return self._flags(moment, relation)
        return compared(left, operator, right)

    def _flags(self, moment: str, relation: str) -> Text:
        def flag(strict: bool) -> str:
            return self.moments.setdefault((moment, strict), f"t.passed{len(self.moments) + 1}")

        if relation in ("==", "!="):
            at = Text(f"{flag(False)} and not {flag(True)}", AND)
            return at if relation == "==" else Text(f"not {flag(False)} or {flag(True)}", OR)
        passed = flag(relation in (">", "<="))
        return Text(passed) if relation in (">", ">=") else Text(f"not {passed}", NOT)
