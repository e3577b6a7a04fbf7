"""Split a reversible reaction's net rate into the rates of its two directions.

Only the outermost difference is split: in kf * A * (total - C) - kr * C, the inner one is an amount and not a rate.
The two rates always differ by the law itself, and the run checks that neither is negative.
"""

import ast
import dataclasses
from collections.abc import Iterator, Mapping

from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import VALUE_NAME, Expression
from jaxlr.study.sbml.sums import sum_of, terms_of

_Factor = tuple[ast.Mult | ast.Div, ast.expr]


def directions(law: Expression, change: Mapping[str, float], values: Mapping[str, float]) -> tuple[str, str] | None:
    """The forward and backward rates, or None if the law is no such difference. `values` has the parameters."""

    def value(node: ast.expr, known: Mapping[str, float]) -> float:
        return float(Evaluation(dataclasses.replace(law, tree=node), known).number())

    # No parameter is 0 here, or a rate would seem to stop for lack of a species that it does not read.
    trial = {name: values.get(name) or 1.0 for name in law.names}
    products = [name for name, count in change.items() if count > 0]
    for difference, forward, backward in _differences(law.tree, trial):
        is_fixed = all(name in values for name in VALUE_NAME.findall(ast.unparse(difference)))
        if is_fixed and value(difference, values) >= 0:
            continue
        # A backward rate needs the products, if there are any, and not the reactants. In k * A * (1 - I) it fails.
        stops = not abs(value(backward, trial | dict.fromkeys(products or change, 0.0))) > 0
        if stops == bool(products):
            return ast.unparse(forward), ast.unparse(backward)
    return None


def counts_pairs(law: ast.expr) -> bool:
    """Whether the law has factors such as X * (X - 1)."""
    factors = list(_factors(law))
    return any(_is_difference(x, {}) and _counts_pairs(x, factors) for _, x in factors)


def _differences(law: ast.expr, values: Mapping[str, float]) -> Iterator[tuple[ast.expr, ast.expr, ast.expr]]:
    """Each factor of the law that is a difference, and the two terms that multiplying it out gives."""
    factors = list(_factors(law))
    signs = [_sign(node, values) for _, node in factors]
    if any(isinstance(operator, ast.Div) and _is_difference(node, values) for operator, node in factors):
        return
    for position, (_, node) in enumerate(factors):
        if _is_difference(node, values) and not _counts_pairs(node, factors):
            outer = (-1) ** (signs.count(-1) - (signs[position] < 0))
            terms = [(outer * sign * _sign(x, values), (sign, x)) for sign, x in terms_of(node)]
            forward, backward = (sum_of((way * s, x) for own, (s, x) in terms if own == way) for way in (1, -1))
            yield node, _product(factors, position, forward), _product(factors, position, backward)


def _factors(node: ast.expr) -> Iterator[_Factor]:
    match node:
        case ast.BinOp(left, ast.Mult(), right):
            yield from (*_factors(left), *_factors(right))
        case ast.BinOp(left, ast.Div(), right):
            yield from (*_factors(left), (ast.Div(), right))
        case ast.UnaryOp(ast.USub(), ast.BinOp() as operand):
            yield from ((ast.Mult(), ast.UnaryOp(ast.USub(), ast.Constant(1.0))), *_factors(operand))
        case _:
            yield ast.Mult(), node


def _product(factors: list[_Factor], position: int, replacement: ast.expr) -> ast.expr:
    product, *_ = nodes = [replacement if k == position else node for k, (_, node) in enumerate(factors)]
    for (operator, _), node in zip(factors[1:], nodes[1:], strict=True):
        product = ast.BinOp(product, operator, node)
    return product


def _sign(node: ast.expr, values: Mapping[str, float]) -> int:
    """-1 if minus signs and negative parameters make the formula negative, and else 1."""
    match node:
        case ast.Name(name):
            return -1 if values.get(name, 1) < 0 else 1
        case ast.UnaryOp(ast.USub(), operand):
            return -_sign(operand, values)
        case ast.BinOp(left, ast.Mult() | ast.Div(), right):
            return _sign(left, values) * _sign(right, values)
    return 1


def _is_difference(node: ast.expr, values: Mapping[str, float]) -> bool:
    return len({sign * _sign(x, values) for sign, x in terms_of(node)}) == 2


def _counts_pairs(node: ast.expr, factors: list[_Factor]) -> bool:
    """Whether it is X - 1 or X - 2 beside a factor X, as in the law of mass action for counts."""
    rest = [x for _, x in terms_of(node) if not isinstance(x, ast.Constant)]
    others = {ast.dump(x) for _, x in factors}
    return (
        len(rest) == 1 and (1, rest[0]) in terms_of(node) and all(ast.dump(x) in others for _, x in _factors(rest[0]))
    )
