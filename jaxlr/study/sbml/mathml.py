"""Translate libSBML's MathML trees to the text of study expressions."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from jaxlr.errors import InputError, shorten, unknown
from jaxlr.study.expressions import MOST_CHARACTERS
from jaxlr.study.sbml.document import library

if TYPE_CHECKING:
    import libsbml

CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)
_MOST_NODES = 500_000


class Text(NamedTuple):
    """The text of a formula, and the precedence of its outermost operator."""

    text: str
    precedence: int = ATOM

    def within(self, precedence: int) -> str:
        """The text as an operand of an operator of this precedence, in brackets if need be."""
        return self.text if self.precedence >= precedence else f"({self.text})"


# Each operator's symbol, its precedence, and its value with no operands.
_CHAINS = {"PLUS": ("+", SUM, 0), "TIMES": ("*", PRODUCT, 1), "AND": ("and", AND, 1), "OR": ("or", OR, 0)}
_COMPARISONS = {"EQ": "==", "NEQ": "!=", "GEQ": ">=", "GT": ">", "LEQ": "<=", "LT": "<"}
_CONSTANTS = {"E": math.e, "PI": math.pi, "TRUE": 1, "FALSE": 0, "AVOGADRO": 6.02214179e23}
_CALLS = {"LN": "log", "CEILING": "ceil"} | {x.upper(): x for x in ("abs", "exp", "floor", "sin", "cos")}
_CALLS |= {x.upper(): x for x in ("arcsin", "arccos", "arctan", "arcsinh", "factorial")}
_FORMS = {
    ("LOG", 2): "log({1}) / log({0})",
    ("TAN", 1): "sin({0}) / cos({0})",
    ("SINH", 1): "(exp({0}) - exp(-{0})) / 2",
    ("COSH", 1): "(exp({0}) + exp(-{0})) / 2",
    ("TANH", 1): "1 - 2 / (exp(2 * {0}) + 1)",
    ("ARCCOSH", 1): "log({0} + sqrt({0}^2 - 1))",
    ("ARCTANH", 1): "log((1 + {0}) / (1 - {0})) / 2",
    ("IMPLIES", 2): "not {0} or {1}",
    ("ROOT", 2): "{1} ** (1 / {0})",
    ("QUOTIENT", 2): "floor({0} / {1}) if {0} / {1} >= 0 else ceil({0} / {1})",
    ("REM", 2): "{0} % abs({1}) if {0} >= 0 else -(-{0} % abs({1}))",
}
_RECIPROCALS = {"SEC": "COS", "CSC": "SIN", "COT": "TAN", "SECH": "COSH", "CSCH": "SINH", "COTH": "TANH"}


def _form(kind: str, count: int) -> str | None:
    """The text of a function, with {0} and {1} for its arguments."""
    if kind in _CALLS and count == 1:
        return _CALLS[kind] + "({0})"
    if (other := _RECIPROCALS.get(kind.removeprefix("ARC"))) and count == 1:
        return (_form(f"ARC{other}", 1) or "").format("(1 / {0})") if "ARC" in kind else f"1 / ({_form(other, 1)})"
    return _FORMS.get((kind, count))


def number(value: float) -> Text:
    if math.isnan(value):
        return Text("0 / 0", PRODUCT)
    return Text(repr(float(value)).removesuffix(".0").replace("inf", "1e999"), SIGN if value <= 0 else ATOM)


def compared(left: Text, operator: str, right: Text) -> Text:
    return Text(f"{left.within(SUM)} {operator} {right.within(SUM)}", COMPARISON)


def chained(operator: str, precedence: int, operands: list[Text]) -> Text:
    """Join operands with a left-associative operator."""
    first, *rest = operands
    texts = [first.within(precedence), *(x.within(precedence + 1) for x in rest)]
    return Text(f" {operator} ".join(texts), precedence) if rest else first


class Context(NamedTuple):
    """How to translate a formula's symbols, the time, and comparisons."""

    symbol: Callable[[str], Text]
    time: Text
    compare: Callable[[Text, str, Text], Text] = compared


class Writer:
    """Translates formulas, and inlines their calls of the model's `functions`."""

    def __init__(self, functions: Mapping[str, "libsbml.FunctionDefinition"]) -> None:
        self._functions, self._calling, self._nodes = functions, [], 0

    def write(self, node: "libsbml.ASTNode | None", context: Context) -> Text:
        if node is None:
            raise InputError("it has no formula. Add one.")
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise InputError(f"the formulas have more than {_MOST_NODES:,} terms in all, the limit. Simplify them.")
        operands = [self.write(node.getChild(k), context) for k in range(node.getNumChildren())]
        written = self._applied(node, operands, context)
        if len(written.text) > MOST_CHARACTERS:
            raise InputError(f"written out, it is longer than {MOST_CHARACTERS:,} characters. Simplify it.")
        return written

    def _applied(self, node: "libsbml.ASTNode", operands: list[Text], context: Context) -> Text:
        kind, count = _kinds().get(node.getType(), ""), len(operands)
        if node.isNumber():
            return number(node.getValue())
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if kind in ("NAME", "TIME"):
            return context.time if kind == "TIME" else context.symbol(node.getName())
        if kind == "FUNCTION":
            return self._call(node.getName(), operands, context)
        if kind in _CHAINS:
            operator, precedence, empty = _CHAINS[kind]
            return chained(operator, precedence, operands or [number(empty)])
        if kind in _COMPARISONS and count > 1:
            pairs = [context.compare(operands[k], _COMPARISONS[kind], operands[k + 1]) for k in range(count - 1)]
            return chained("and", AND, pairs)
        if kind in _CALLS and count == 1:
            return Text(f"{_CALLS[kind]}({operands[0].text})")
        match kind, operands:
            case "MINUS", [x]:
                return Text(f"-{x.within(SIGN)}", SIGN)
            case "NOT", [x]:
                return Text(f"not {x.within(NOT)}", NOT)
            case "MINUS", [_, _]:
                return chained("-", SUM, operands)
            case "DIVIDE", [_, _]:
                return chained("/", PRODUCT, operands)
            case "POWER", [base, exponent]:
                return Text(f"{base.within(ATOM)}^{exponent.within(ATOM)}", POWER)
            case "MIN" | "MAX", [x, *rest]:
                return Text(f"{kind.lower()}({', '.join(x.text for x in operands)})") if rest else x
            case "XOR", _:
                return Text(f"({' + '.join(['0', *(f'({x.within(SUM)} != 0)' for x in operands)])}) % 2", PRODUCT)
            case "PIECEWISE", [_, *_]:
                cases = zip(operands[::2], operands[1::2], strict=False)
                pieces = [f"{value.within(OR)} if {condition.within(OR)} else " for value, condition in cases]
                return Text("".join(pieces) + (operands[-1] if count % 2 else number(math.nan)).text, CHOICE)
        if form := _form(kind, count):
            return Text(form.format(*(x.within(ATOM) for x in operands)), CHOICE)
        name = {"DELAY": "delay", "RATE_OF": "rateOf"}.get(kind) or shorten(node.getName() or kind.lower())
        raise InputError(f"the function {name!r} of {count} arguments is not supported. Write the formula without it.")

    def _call(self, name: str, operands: list[Text], context: Context) -> Text:
        if name not in self._functions:
            raise InputError(unknown("function", name, self._functions))
        if name in self._calling:
            raise InputError(f"the function {name!r} calls itself. Write it out.")
        function = self._functions[name]
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise InputError(f"the function {name!r} takes {len(names)} arguments, not {len(operands)}.")

        def argument(symbol: str) -> Text:
            if symbol not in names:
                raise InputError(f"the function {name!r} uses {shorten(symbol)!r}. Make that one of its arguments.")
            return operands[names.index(symbol)]

        self._calling.append(name)
        try:
            return self.write(function.getBody(), context._replace(symbol=argument))
        finally:
            self._calling.pop()


@functools.cache
def _kinds() -> dict[int, str]:
    """A short name for each of libSBML's node types, such as LN for AST_FUNCTION_LN."""
    groups = ("FUNCTION_", "LOGICAL_", "RELATIONAL_", "CONSTANT_", "NAME_")
    found = {code: name[4:] for name, code in vars(library()).items() if name.startswith("AST_")}
    return {code: functools.reduce(str.removeprefix, groups, name) for code, name in found.items()}
