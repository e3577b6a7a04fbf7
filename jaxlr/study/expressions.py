"""Parse the expressions of a study. They are checked against a whitelist, and never run as Python."""

import ast
import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from jaxlr.distributions import continuous, discrete
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError, shorten, unknown

MOST_CHARACTERS = 100_000
MOST_DEPTH = 250

FUNCTIONS = ("min", "max", "abs", "exp", "log", "sqrt", "sin", "cos", "floor", "ceil")
LAWS: dict[str, tuple[type[Distribution], str]] = {
    "exponential": (continuous.Exponential, "rate | mean"),
    "gamma": (continuous.Gamma, "shape, scale | mean"),
    "weibull": (continuous.Weibull, "shape, scale"),
    "lognormal": (continuous.LogNormal, "mu, sigma"),
    "normal": (continuous.Normal, "mean, sd"),
    "uniform": (continuous.Uniform, "low, high"),
    "triangular": (continuous.Triangular, "low, mode, high"),
    "pareto": (continuous.Pareto, "shape, scale"),
    "deterministic": (continuous.Deterministic, "value"),
    "bernoulli": (discrete.Bernoulli, "p"),
    "binomial": (discrete.Binomial, "n, p"),
    "geometric": (discrete.Geometric, "p"),
    "poisson": (discrete.Poisson, "mean"),
    "categorical": (discrete.Categorical, "p"),
}
KEYWORDS = ("and", "or", "not", "if", "else")
NAME = r"[^\W\d]\w*(?:\.[^\W\d]\w*)*"

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|(?P<symbol>\*\*|//|[<>=!]=|[-+*/%^<>=(),\[\]])|(?P<other>\S)"
)
TOKEN_NAME = re.compile(rf"(?<![\w.])(?>{NAME})(?!\s*(?:\(|=(?!=)))")
"""A name that stands for a value, and not for a function or an argument."""
_HINTS = {
    "&": "write `and`",
    "|": "write `or`",
    "!": "write `not`",
    "−": "write -",
}
_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call, ast.keyword, ast.Subscript),
    *(ast.List, ast.Name, ast.Constant, ast.Load, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)

FittedLaws = Mapping[str, tuple[str, list[str]]]
"""Each input's family and the names of its arguments."""


@dataclasses.dataclass(frozen=True)
class Expression:
    label: str
    """Its key and its text, for messages."""
    tree: ast.expr
    names: frozenset[str]
    draws: bool

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.label}: {cause}")


def parse(
    key: str, source: Any, inputs: FittedLaws | None = None, definitions: Mapping[str, str] | None = None
) -> Expression:
    """The expression at `key`: a string, a number, or a list of them. `definitions` are names for other ones."""
    text = _as_text(source)
    label = f'{shorten(key)} = "{shorten(text)}"'
    try:
        tree = _syntax_tree(written_out(text, definitions) if definitions else text)
        _spell_out(tree, inputs or {})
        names: set[str] = set()
        draws = _check(tree, names, 0)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return Expression(label, tree, frozenset(names), draws)


def written_out(text: str, definitions: Mapping[str, str]) -> str:
    if len(text) + sum(len(definitions.get(name, "")) for name in TOKEN_NAME.findall(text)) > MOST_CHARACTERS:
        raise InputError(f"with its rules written out, it is longer than {MOST_CHARACTERS:,} characters. Simplify it.")
    return TOKEN_NAME.sub(lambda name: f"({definitions[name[0]]})" if name[0] in definitions else name[0], text)


def is_law(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in LAWS


def is_split(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "split"


def _as_text(source: Any) -> str:
    if isinstance(source, list):
        return "[" + ", ".join(map(_as_text, source)) + "]"
    if isinstance(source, str):
        return source
    return repr(int(source) if isinstance(source, bool) else source).replace("inf", "1e999")


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"it is longer than {MOST_CHARACTERS:,} characters. Split it into parts.")
    # Python's parser sees stand-ins for names and numbers, so `lambda` is a name like any other.
    words: dict[str, str] = {}
    tokens = []
    for match in _TOKEN.finditer(text):
        token = match.group()
        if match.lastgroup == "other":
            raise InputError(f"{token!r} is not allowed; {_HINTS.get(token, 'remove it')}.")
        if match.lastgroup == "number":
            token = _as_text(float(token))
        elif match.lastgroup == "name" and token not in KEYWORDS:
            words[token := f"_{len(words)}"] = match.group()
        tokens.append("**" if token == "^" else token)
    try:
        tree = ast.parse(" ".join(tokens), mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError("it is nested too deeply. Split it into parts.") from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise InputError("it is nested too deeply. Split it into parts.") from None
        raise InputError(f"it is not a valid expression. {_syntax_hint(tokens)}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = words[node.id]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = words[node.arg]
    return tree


def _spell_out(tree: ast.expr, inputs: FittedLaws) -> None:
    """Turn an input's repair() into weibull(shape=repair.shape, scale=repair.scale)."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and (name := node.func.id) in inputs:
            if node.args or node.keywords:
                raise InputError(f"{name}() takes no arguments, as they are fitted to its data.")
            node.func.id, arguments = inputs[name]
            node.keywords = [ast.keyword(x, ast.Name(f"{name}.{x}", ast.Load())) for x in arguments]


def _syntax_hint(tokens: list[str]) -> str:
    if not tokens:
        return "It is empty."
    if tokens.count("(") != tokens.count(")") or tokens.count("[") != tokens.count("]"):
        return "Its brackets do not match."
    if tokens.count("if") != tokens.count("else"):
        return "A choice is written `a if condition else b`."
    if "=" in tokens and "(" not in tokens:
        return "Compare with ==."
    return "Look for a missing operator, operand or comma."


def _check(node: ast.AST, names: set[str], depth: int) -> bool:
    """Collect the names under `node`, and say whether it draws."""
    if depth > MOST_DEPTH:
        raise InputError(f"it is more than {MOST_DEPTH} operations deep. Group its terms in brackets.")
    if not isinstance(node, _NODES):
        hint = " Decimals take a point, and lists square brackets." if isinstance(node, ast.Tuple) else ""
        raise InputError(f"it holds something that expressions do not have.{hint}")
    children, draws = list(ast.iter_child_nodes(node)), False
    if isinstance(node, ast.Name):
        names.add(node.id)
    elif isinstance(node, ast.Call):
        children, draws = [*node.args, *node.keywords], _check_call(node) in LAWS
    for child in children:
        draws |= _check(child, names, depth + 1)
    return draws


def _check_call(call: ast.Call) -> str:
    if not isinstance(call.func, ast.Name):
        raise InputError("only a function or a distribution can be called. Write a product with *.")
    name, given = call.func.id, [keyword.arg for keyword in call.keywords]
    if name in LAWS:
        signature = LAWS[name][1]
        slots = [slot.split(" | ") for slot in signature.split(", ")]
        known = [argument for slot in slots for argument in slot]
        for argument in given:
            if argument not in known:
                raise InputError(f"in {name}({signature}), {unknown('argument', argument, known)}")
        if call.args or any(sum(map(given.count, slot)) != 1 for slot in slots):
            example = ", ".join(f"{slot[0]}=..." for slot in slots)
            raise InputError(f"{name}({signature}) takes its arguments by name, as in {name}({example}).")
    elif name == "split":
        if len(call.args) != 1 or given != ["at"] or not any(map(is_law, ast.walk(call.args[0]))):
            raise InputError("split takes a distribution and a threshold, as in split(exponential(mean=1), at=2).")
    elif name not in FUNCTIONS:
        raise InputError(unknown("function or distribution", name, [*FUNCTIONS, *LAWS, "split"]))
    elif name in ("min", "max"):
        if given or len(call.args) < 2:
            raise InputError(f"{name} takes two or more arguments.")
    elif given or len(call.args) != 1:
        raise InputError(f"{name} takes one argument.")
    return name
