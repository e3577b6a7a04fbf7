"""Take a formula apart into the terms of its outermost sum, and put terms together again."""

import ast
import functools
from collections.abc import Iterable, Iterator

Term = tuple[int, ast.expr]
"""A sign, 1 or -1, and what it multiplies."""


def terms_of(node: ast.expr, sign: int = 1) -> Iterator[Term]:
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
            yield from terms_of(left, sign)
            yield from terms_of(right, sign if isinstance(operator, ast.Add) else -sign)
        case ast.UnaryOp(ast.USub(), operand):
            yield from terms_of(operand, -sign)
        case _:
            yield sign, node


def sum_of(terms: Iterable[Term]) -> ast.expr:
    signed = [node if sign > 0 else ast.UnaryOp(ast.USub(), node) for sign, node in terms]
    return functools.reduce(lambda x, y: ast.BinOp(x, ast.Add(), y), signed or [ast.Constant(0.0)])
