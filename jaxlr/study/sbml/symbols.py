"""The symbol table of an SBML model: the expression for each identifier, at time 0 and while the model runs."""

import ast
import math
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from jaxlr.errors import InputError, unknown
from jaxlr.study.expressions import KEYWORDS, VALUE_NAME, inline_definitions, parse
from jaxlr.study.sbml.mathml import AND, NOT, OR, PRODUCT, Context, Text, Writer, chained, compared, number
from jaxlr.study.sbml.sums import sum_of, terms_of
from jaxlr.study.scope import TooManyMistakesError

if TYPE_CHECKING:
    import libsbml

MOST_CHARACTERS_IN_ALL = 2_000_000
MOST_MOMENTS = 100
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


def name_of(identifier: str) -> str:
    """The identifier's name in a study, where a reserved word such as t gains an underscore."""
    return identifier + "_" * (identifier in ("t", *KEYWORDS))


class Symbols:
    """Translates a model's identifiers and formulas to study expressions.

    A species' name stands for its amount. A parameter that events assign has its current value in `name.now`.
    `given` replaces initial amounts, and supplies the values that the file leaves out.
    """

    def __init__(self, model: "libsbml.Model", given: Mapping[str, float]) -> None:
        self._given = given
        self.species, self.parameters, self.compartments, self.reactions, functions = (
            {x.getId(): x for x in getattr(model, f"getListOf{kind}")()}
            for kind in ("Species", "Parameters", "Compartments", "Reactions", "FunctionDefinitions")
        )
        self.elements = self.species | self.parameters | self.compartments
        self.rules = {x.getVariable(): x.getMath() for x in model.getListOfRules() if x.isAssignment()}
        self.formulas = {x.getSymbol(): x.getMath() for x in model.getListOfInitialAssignments()} | self.rules
        """The initial assignments and rules, either of which gives a value at time 0."""
        assigned = {x.getVariable() for event in model.getListOfEvents() for x in event.getListOfEventAssignments()}
        self.stoichiometries = {
            x.getId(): x
            for reaction in self.reactions.values()
            for x in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if x.isSetId()
        }
        self.variables = {x: name_of(x) for x in self.species if x not in self.rules}
        """The name of the state variable for each identifier that has one."""
        self.variables |= {x: f"{name_of(x)}.now" for x in self.parameters if x in assigned}
        self.definitions: dict[str, str] = {}
        """The formula for each name that a rule, an initial assignment or a kinetic law defines."""
        self.moments: dict[tuple[str, bool], str] = {}
        """For each (time, strict), the state variable that is true once t >= that time, or t > it if strict."""
        self.moving: set[str] = set()
        """Those of the moments' variables whose times depend on the state."""
        self._writer, self._at_start = Writer(functions), {}
        self._characters = 0
        self._in_progress: list[tuple[str, bool]] = []
        self._running = Context(self.in_run, Text("t"), self._compare)
        self._starting = Context(self._symbol_at_start, number(0))

    def write(self, formula: "libsbml.ASTNode | None", context: Context | None = None) -> Text:
        written = self._writer.write(formula, context or self._running)
        self._characters += len(inline_definitions(written.text, self.definitions))
        for count, most, what in (
            (self._characters, MOST_CHARACTERS_IN_ALL, "characters when written out"),
            (len(self.moments), MOST_MOMENTS, "moments to compare the time with"),
        ):
            if count > most:
                raise TooManyMistakesError(f"its formulas have more than {most:,} {what}, the limit. Simplify them.")
        return written

    def rate(self, reaction: str, context: Context | None = None) -> Text:
        law, outer = self.reactions[reaction].getKineticLaw(), context or self._running
        if law is None:
            raise InputError("it has no kinetic law. Add one.")
        own = {x.getId() for x in law.getListOfParameters()}
        inner = outer._replace(symbol=lambda x: Text(f"{reaction}.{x}") if x in own else outer.symbol(x))
        return self.write(law.getMath(), inner)

    def stoichiometry(self, reference: "libsbml.SpeciesReference", context: Context | None = None) -> Text:
        if reference.isSetStoichiometryMath():
            return self.write(reference.getStoichiometryMath().getMath(), context)
        if (name := reference.getId()) in self.formulas:
            context = context if name in self.rules else self._starting
            return self._without_cycles(name, True, lambda: self.write(self.formulas[name], context))
        # libSBML keeps the denominator of Level 2's rational numbers apart.
        return number(reference.getStoichiometry() / (reference.getDenominator() or math.nan))

    def without_time(self, text: str) -> str:
        """Replace by flags the other comparisons that can be solved for t, such as t - last >= period."""
        if "t" not in VALUE_NAME.findall(inline_definitions(text, self.definitions)):
            return text
        return ast.unparse(_WithFlags(self._flags).visit(parse("it", text, definitions=self.definitions).tree))

    def as_stored(self, identifier: str, value: Text, context: Context | None = None) -> Text:
        """Convert a formula's value to what the state holds: a concentration becomes an amount."""
        size = self._size(identifier, context or self._running)
        return value if size is None else chained("*", PRODUCT, [value, size])

    def initial(self, identifier: str) -> Text:
        """The value at time 0, which for a species is an amount."""
        if identifier not in self._at_start:
            self._at_start[identifier] = self._without_cycles(identifier, True, lambda: self._initial_value(identifier))
        return self._at_start[identifier]

    def define(self, identifier: str) -> None:
        """Add the identifier to `definitions`, if it stands for a formula."""

        def formula() -> Text:
            if identifier in self.reactions:
                return self.rate(identifier)
            if identifier in self.rules:
                return self.as_stored(identifier, self.write(self.rules[identifier]))
            return self.initial(identifier)

        computed = identifier in self.formulas and identifier not in self.variables
        is_formula = computed or identifier in self.rules or identifier in self.reactions
        if is_formula and name_of(identifier) not in self.definitions:
            text = self._without_cycles(identifier, False, formula).text
            self.definitions[name_of(identifier)] = inline_definitions(text, self.definitions)

    def _without_cycles(self, identifier: str, at_start: bool, find: Callable[[], Text]) -> Text:
        if (identifier, at_start) in self._in_progress:
            raise InputError(f"{identifier!r} is defined in terms of itself. Break the circle.")
        self._in_progress.append((identifier, at_start))
        try:
            return find()
        finally:
            self._in_progress.pop()

    def _initial_value(self, identifier: str) -> Text:
        if identifier in self.reactions:
            return self.rate(identifier, self._starting)
        name, element = name_of(identifier), self.elements[identifier]
        if identifier in self.species and name in self._given:
            return number(self._given[name])
        if identifier in self.formulas:
            return self.as_stored(identifier, self.write(self.formulas[identifier], self._starting), self._starting)
        if identifier not in self.species:
            return self._by_name(identifier)
        if element.isSetInitialAmount() == element.isSetInitialConcentration():
            raise InputError(f"species {identifier!r} needs exactly one of initialAmount and initialConcentration.")
        if element.isSetInitialAmount():
            return number(element.getInitialAmount())
        size = self._symbol_at_start(element.getCompartment())
        return chained("*", PRODUCT, [number(element.getInitialConcentration()), size])

    def value(self, identifier: str) -> float:
        """A parameter's value or a compartment's size in the file, or NaN if it has none."""
        element = self.elements[identifier]
        if identifier in self.parameters:
            return element.getValue() if element.isSetValue() else math.nan
        return element.getSize() if element.isSetSize() else math.nan

    def _by_name(self, identifier: str) -> Text:
        if math.isnan(self.value(identifier)) and name_of(identifier) not in self._given:
            what = "parameter {!r} has no value" if identifier in self.parameters else "compartment {!r} has no size"
            raise InputError(f"{what.format(identifier)}. Give it one, in the file or with --set.")
        return Text(name_of(identifier))

    def _symbol_at_start(self, identifier: str) -> Text:
        return self._in_formula(identifier, self.initial, self._starting)

    def in_run(self, identifier: str) -> Text:
        def now(identifier: str) -> Text:
            self.define(identifier)
            if identifier in self.variables or name_of(identifier) in self.definitions:
                return Text(self.variables.get(identifier, name_of(identifier)))
            return self._by_name(identifier)

        return self._in_formula(identifier, now, self._running)

    def _in_formula(self, identifier: str, stored: Callable[[str], Text], context: Context) -> Text:
        """The identifier's value in a formula, where a species may stand for its concentration."""
        if identifier in self.stoichiometries:
            return self.stoichiometry(self.stoichiometries[identifier], context)
        if identifier not in self.elements and identifier not in self.reactions:
            raise InputError(unknown("identifier", identifier, self.elements))
        size = self._size(identifier, context)
        return stored(identifier) if size is None else chained("/", PRODUCT, [stored(identifier), size])

    def _size(self, identifier: str, context: Context) -> Text | None:
        """The size of a species' compartment, or None unless formulas read the identifier as a concentration."""
        species = self.species.get(identifier)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        if (home := species.getCompartment()) not in self.compartments:
            raise InputError(f"species {identifier!r}: {unknown('compartment', home, self.compartments)}")
        return None if self.compartments[home].getSpatialDimensionsAsDouble() == 0 else context.symbol(home)

    def _compare(self, left: Text, operator: str, right: Text) -> Text:
        """Translate a comparison. One of t with a fixed time becomes a flag in the state, which a clock sets."""
        sides = [inline_definitions(x.text, self.definitions) for x in (left, right)]
        changing = {"t", *self.variables.values(), *self.moments.values()}
        for clock, moment, relation in ((*sides, operator), (*sides[::-1], _MIRRORED[operator])):
            if re.fullmatch(r"\(*t\)*", clock) and changing.isdisjoint(VALUE_NAME.findall(moment)):
                return self._flags(moment, relation)
        return compared(left, operator, right)

    def _flags(self, moment: str, relation: str) -> Text:
        def flag(strict: bool) -> str:
            name = self.moments.setdefault((moment, strict), f"t.passed{len(self.moments) + 1}")
            if not {*self.variables.values(), *self.moments.values()}.isdisjoint(VALUE_NAME.findall(moment)):
                self.moving.add(name)
            return name

        if relation in ("==", "!="):
            at = Text(f"{flag(False)} and not {flag(True)}", AND)
            return at if relation == "==" else Text(f"not {flag(False)} or {flag(True)}", OR)
        passed = flag(relation in (">", "<="))
        return Text(passed) if relation in (">", ">=") else Text(f"not {passed}", NOT)


class _WithFlags(ast.NodeTransformer):
    def __init__(self, flags: Callable[[str, str], Text]) -> None:
        self._flags = flags

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        terms = [*terms_of(node.left), *terms_of(node.comparators[0], -1)]
        timed = [term for term in terms if "t" in VALUE_NAME.findall(ast.unparse(term[1]))]
        if len(timed) != 1 or ast.unparse(timed[0][1]) != "t":
            return node
        side, relation = timed[0][0], _RELATIONS[type(node.ops[0])]
        moment = ast.unparse(sum_of((-side * sign, x) for sign, x in terms if x is not timed[0][1]))
        return parse("", self._flags(moment, relation if side > 0 else _MIRRORED[relation]).text).tree
