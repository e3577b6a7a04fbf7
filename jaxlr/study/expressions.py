"""Parse the expressions of a study. They are checked against a whitelist, and never run as Python."""

import ast
import dataclasses
import itertools
import re
from collections.abc import Mapping

from jaxlr.distributions import continuous, discrete, phase_type
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError, shorten, unknown

MOST_CHARACTERS = 100_000
MOST_DEPTH = 250
_MOST_OPEN_BRACKETS = 200  # The limit of Python's parser.

ADDED_FUNCTIONS = ("arcsin", "arccos", "arctan", "arcsinh", "factorial")
FUNCTIONS = ("min", "max", "abs", "exp", "log", "sqrt", "sin", "cos", "floor", "ceil", *ADDED_FUNCTIONS)
LAWS: dict[str, tuple[type[Distribution], str]] = {
    "exponential": (continuous.Exponential, "rate | mean"),
    "gamma": (continuous.Gamma, "shape, scale | mean"),
    "erlang": (phase_type.Erlang, "k, rate | mean"),
    "hyperexponential": (phase_type.Hyperexponential, "p, rate"),
    "phase_type": (phase_type.PhaseType, "p, generator"),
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
VALUE_NAME = re.compile(rf"(?<![\w.])(?>{NAME})(?!\s*(?:\(|=(?!=)))")
"""Matches the names of values in an expression's text, but not those of functions or keyword arguments."""
_HINTS = {"&": "write `and`", "|": "write `or`", "!": "write `not`", "−": "write -"}
_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call, ast.keyword, ast.Subscript),
    *(ast.List, ast.Name, ast.Constant, ast.Load, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)

FittedLaws = Mapping[str, tuple[str, list[str]]]
"""Each input's family and the names of its arguments."""


@dataclasses.dataclass(frozen=True)
class Expression:
    """A parsed expression. Checkpoints hold a digest of its `tree` and of the key in its `label`."""

    label: str
    """The key and the text, as messages quote them."""
    tree: ast.expr
    names: frozenset[str]
    draws: bool

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.label}: {cause}")


def parse(
    key: str, source: object, inputs: FittedLaws | None = None, definitions: Mapping[str, str] | None = None
) -> Expression:
    """Parse a string, a number, or a list of them. Names in `definitions` are replaced by their formulas."""
    text = _as_text(source)
    label = f'{shorten(key)} = "{shorten(text)}"'
    try:
        tree = _syntax_tree(inline_definitions(text, definitions) if definitions else text)
        _expand_inputs(tree, inputs or {})
        names = frozenset(_checked_names(tree, 0))
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return Expression(label, tree, names, calls_law(tree))


def inline_definitions(text: str, definitions: Mapping[str, str]) -> str:
    if len(text) + sum(len(definitions.get(name, "")) for name in VALUE_NAME.findall(text)) > MOST_CHARACTERS:
        raise InputError(f"with its rules written out, it is longer than {MOST_CHARACTERS:,} characters. Simplify it.")
    return VALUE_NAME.sub(lambda name: f"({definitions[name[0]]})" if name[0] in definitions else name[0], text)


def function_name(node: ast.AST) -> str:
    """The name of the function that `node` calls, or "" if it is not a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def calls_law(node: ast.AST) -> bool:
    """Whether a distribution is called anywhere in `node`."""
    return any(function_name(part) in LAWS for part in ast.walk(node))


def _as_text(source: object) -> str:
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
    except SyntaxError:
        if max(itertools.accumulate((x in "([") - (x in ")]") for x in tokens), default=0) > _MOST_OPEN_BRACKETS:
            raise InputError("it is nested too deeply. Split it into parts.") from None
        raise InputError(f"it is not a valid expression. {_syntax_hint(tokens)}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = words[node.id]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = words[node.arg]
    return tree


def _expand_inputs(tree: ast.expr, inputs: FittedLaws) -> None:
    """Turn an input's repair() into weibull(shape=repair.shape, scale=repair.scale)."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (name := function_name(node)) in inputs:
            if node.args or node.keywords:
                raise InputError(f"{name}() takes no arguments, as they are fitted to its data.")
            family, arguments = inputs[name]
            node.func = ast.Name(family, ast.Load())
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


def _checked_names(node: ast.AST, depth: int) -> set[str]:
    """Check `node` against the whitelist, and return the names of the values that it uses."""
    if depth > MOST_DEPTH:
        raise InputError(f"it is more than {MOST_DEPTH} operations deep. Group its terms in brackets.")
    if not isinstance(node, _NODES):
        hint = " Decimals take a point, and lists square brackets." if isinstance(node, ast.Tuple) else ""
        raise InputError(f"it holds something that expressions do not have.{hint}")
    children = ast.iter_child_nodes(node)
    if isinstance(node, ast.Call):
        _check_call(node)
        children = [*node.args, *node.keywords]
    names = {node.id} if isinstance(node, ast.Name) else set()
    for child in children:
        names |= _checked_names(child, depth + 1)
    return names


def _check_call(call: ast.Call) -> None:
    if not (name := function_name(call)):
        raise InputError("only a function or a distribution can be called. Write a product with *.")
    given = [keyword.arg for keyword in call.keywords]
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
        if len(call.args) != 1 or given != ["at"] or not calls_law(call.args[0]):
            raise InputError("split takes a distribution and a threshold, as in split(exponential(mean=1), at=2).")
    elif name not in FUNCTIONS:
        raise InputError(unknown("function or distribution", name, [*FUNCTIONS, *LAWS, "split"]))
    elif name in ("min", "max"):
        if given or len(call.args) < 2:
            raise InputError(f"{name} takes two or more arguments.")
    elif given or len(call.args) != 1:
        raise InputError(f"{name} takes one argument.")
