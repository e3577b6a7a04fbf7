"""Evaluate a parsed expression on JAX values.

Both sides of a choice are computed. What is undefined on the side that counts, such as a NaN in a
comparison or an index out of range, makes the whole result NaN, so that it cannot pass for a number.
"""

import ast
import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlr.core.draws import Draw, both
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.continuous import Deterministic
from jaxlr.distributions.either import Either
from jaxlr.errors import unknown
from jaxlr.study.expressions import LAWS, Expression, is_law
from jaxlr.tracing.operations import stop_gradient
from jaxlr.tracing.origins import place

_OPERATORS = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"},
    **{ast.Mod: "mod", ast.FloorDiv: "floor_divide", ast.USub: "negative", ast.UAdd: "positive"},
    **{ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"},
    **{ast.Eq: "equal", ast.NotEq: "not_equal"},
}
_MAY_BE_UNDEFINED = (ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.Call, ast.Subscript)
_SELECT_UP_TO = 8


class Evaluation:
    """One evaluation. `loose` names may hold NaN. Draws, if any, are called `name`, `name#2`, ..."""

    def __init__(
        self,
        expression: Expression,
        values: Mapping[str, Any],
        loose: Mapping[str, Any] | None = None,
        draw: Draw | None = None,
        name: str = "",
    ) -> None:
        self._expression, self._draw, self._name = expression, draw, name
        self._loose = loose or {}
        self._values = {**values, **self._loose}
        self._in_force: Any = True
        self._defined: Any = True
        self._draws = 0

    def value(self) -> Any:
        """A number, a truth value, or a list of them."""
        with place(self._expression.label), np.errstate(all="ignore"):
            return self._spoilt(self._visit(self._expression.tree))

    def number(self) -> Any:
        return self._scalar(self.value())

    def law(self) -> Distribution:
        """The distribution that the expression names, not drawn from."""
        with place(self._expression.label), np.errstate(all="ignore"):
            return self._as_law(self._expression.tree)

    def split(self) -> tuple[Any, Any]:
        """The value of a call of split, and whether it is above the threshold."""
        call = self._expression.tree
        assert isinstance(call, ast.Call) and self._draw is not None
        with place(self._expression.label), np.errstate(all="ignore"):
            law, at = self._as_law(call.args[0]), self._real(call.keywords[0].value)
            return self._draw.within(label=self._expression.label).split(self._name, law, at=self._spoilt(at))

    def _as_law(self, node: ast.expr) -> Distribution:
        if is_law(node):
            assert isinstance(node, ast.Call)
            return self._law(node)
        if not (isinstance(node, ast.IfExp) and any(map(is_law, ast.walk(node)))):
            return Deterministic(self._spoilt(self._real(node)))
        condition = self._truth(node.test)
        if _is_plain(condition):
            return self._as_law(node.body if condition else node.orelse)
        with self._only_if(condition):
            then = self._as_law(node.body)
        with self._only_if(~condition):
            return Either(condition, then, self._as_law(node.orelse))

    def may_be_undefined(self, node: ast.AST | None = None) -> bool:
        return any(
            isinstance(part, _MAY_BE_UNDEFINED) or (isinstance(part, ast.Name) and part.id in self._loose)
            for part in ast.walk(node or self._expression.tree)
        )

    def _visit(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=float(number)):
                return np.float64(number)
            case ast.Name(id=name):
                if name not in self._values:
                    raise self._expression.error(unknown("name", name, self._values))
                return self._values[name]
            case ast.List(elts=elements):
                return [self._visit(element) for element in elements]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _apply("logical_not", self._truth(operand))
            case ast.UnaryOp(op=op, operand=operand):
                return _apply(_OPERATORS[type(op)], self._real(operand))
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.BoolOp(op=op, values=operands):
                return self._logic(isinstance(op, ast.And), operands)
            case ast.Compare(left=first, ops=ops, comparators=others):
                sides = [self._compared(side) for side in (first, *others)]
                holds = (_apply(_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops))
                return functools.reduce(both, holds)
            case ast.IfExp():
                return self._choice(node)
            case ast.Subscript(value=sequence, slice=index):
                return self._entry(self._visit(sequence), self._real(index))
            case ast.Call(func=ast.Name(id=name)) if name in LAWS:
                return self._drawn(node)
            case ast.Call(func=ast.Name(id="split")):
                raise self._expression.error("split must be the whole of an entry in let, whose name then has .above.")
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=arguments):
                return functools.reduce(functools.partial(_apply, f"{name}imum"), map(self._real, arguments))
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return _apply(name, self._real(argument))
        raise AssertionError(f"the parser let {ast.dump(node)} through")

    def _scalar(self, value: Any) -> Any:
        if isinstance(value, list | tuple | dict) or np.ndim(value):
            raise self._expression.error("a list stands where a number must. Pick an entry, as in name[0].")
        return value

    def _real(self, node: ast.expr) -> Any:
        return as_float(self._scalar(self._visit(node)))

    def _compared(self, node: ast.expr) -> Any:
        value = self._scalar(self._visit(node))
        if jnp.result_type(value).kind != "b" and self.may_be_undefined(node):
            self._require(_apply("logical_not", _apply("isnan", value)))
        return value

    def _truth(self, node: ast.expr) -> Any:
        value = self._compared(node)
        return value if jnp.result_type(value).kind == "b" else _apply("not_equal", value, 0)

    def _arithmetic(self, node: ast.BinOp) -> Any:
        match node:
            case ast.BinOp(ast.Call(ast.Name("log"), [x]), ast.Div(), ast.Call(ast.Name("log"), [base])):
                return _whole_if_near(_apply("divide", *(_apply("log", self._real(part)) for part in (x, base))))
            case ast.BinOp(x, ast.Pow(), ast.BinOp(ast.Constant(1), ast.Div(), degree)):
                return _root(self._real(x), self._real(degree))
        left, right = self._real(node.left), self._real(node.right)
        if isinstance(node.op, ast.Pow) and _is_plain(right) and right.is_integer() and abs(right) <= 64:
            return left ** int(right)
        product = _apply(_OPERATORS[type(node.op)], left, right)
        for factor, other, value in ((node.left, node.right, left), (node.right, node.left, right)):
            if isinstance(node.op, ast.Mult) and _is_call("log", other, factor):
                # x log x goes on to 0 at 0, and sqrt x stands in there: 0, infinitely steep, NaN below.
                return _apply("where", _apply("isnan", product), _apply("sqrt", value), product)
            if isinstance(node.op, ast.Div) and _is_call("abs", other, factor):
                # Written as a sign, the jump shows to the check on derivatives.
                return _apply("where", _apply("isnan", product), product, _apply("sign", value))
        return product

    def _logic(self, is_and: bool, operands: list[ast.expr]) -> Any:
        undecided: Any = True
        for operand in operands:
            with self._only_if(undecided):
                truth = self._truth(operand)
            undecided = both(undecided, truth if is_and else ~truth)
        return undecided if is_and else ~undecided

    def _choice(self, node: ast.IfExp) -> Any:
        condition = self._truth(node.test)
        if _is_plain(condition):
            return self._visit(node.body if condition else node.orelse)
        with self._only_if(condition):
            chosen = self._visit(node.body)
        with self._only_if(~condition):
            otherwise = self._visit(node.orelse)
        return self._select(condition, chosen, otherwise)

    def _select(self, condition: Any, chosen: Any, otherwise: Any) -> Any:
        if jax.tree.structure(chosen) != jax.tree.structure(otherwise):
            raise self._expression.error("the alternatives must all be numbers, or lists of one length.")
        return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)

    def _entry(self, sequence: Any, index: Any) -> Any:
        if not (isinstance(sequence, list | tuple) or np.ndim(sequence)) or not len(sequence):
            raise self._expression.error("only a list with entries can be indexed.")
        valid = (index >= 0) & (index < len(sequence)) & (index == _apply("floor", index))
        if _is_plain(index):
            if not valid:
                raise self._expression.error(f"the index is {index:g}, but must be from 0 to {len(sequence) - 1}.")
            return sequence[int(index)]
        self._require(valid)
        if not isinstance(sequence, list | tuple) or (len(sequence) > _SELECT_UP_TO and _is_table(sequence)):
            return jnp.asarray(sequence, float).at[index.astype(int)].get(mode="clip")
        entry = sequence[0]
        for position in range(1, len(sequence)):
            entry = self._select(index == position, sequence[position], entry)
        return entry

    def _law(self, call: ast.Call) -> Distribution:
        assert isinstance(call.func, ast.Name)
        arguments = {}
        for keyword in call.keywords:
            if call.func.id != "categorical":
                arguments[keyword.arg] = self._real(keyword.value)
                continue
            p = self._visit(keyword.value)
            if not (isinstance(p, list | tuple) or np.ndim(p)) or not len(p):
                raise self._expression.error("categorical takes a list, as in categorical(p=[0.3, 0.7]).")
            arguments[keyword.arg] = [as_float(self._scalar(entry)) for entry in p]
        return LAWS[call.func.id][0](**self._spoilt(arguments))

    def _drawn(self, call: ast.Call) -> Any:
        if self._draw is None:
            raise self._expression.error(
                "give one distribution, or a choice such as `a(...) if c else b(...)`. "
                "For a sum of times, let one event follow another."
            )
        law = self._law(call)
        self._draws += 1
        name = self._name if self._draws == 1 else f"{self._name}#{self._draws}"
        return self._draw.within(label=self._expression.label)(name, law, when=self._in_force).astype(float)

    @contextlib.contextmanager
    def _only_if(self, condition: Any) -> Iterator[None]:
        outer, self._in_force = self._in_force, both(self._in_force, condition)
        yield
        self._in_force = outer

    def _require(self, holds: Any) -> None:
        self._defined = both(self._defined, holds if self._in_force is True else holds | ~self._in_force)

    def _spoilt(self, value: Any) -> Any:
        if self._defined is True:
            return value
        return jax.tree.map(lambda x: _apply("where", self._defined, x, np.nan), value)


def as_float(value: Any) -> Any:
    return np.float64(value) if _is_plain(value) else value.astype(float)


def _held(x: Any) -> Any:
    return x if _is_plain(x) else stop_gradient(x)


def _whole_if_near(x: Any) -> Any:
    """log(1000) / log(10) falls just short of 3, which `floor` or a comparison would show. It keeps its derivative."""
    fixed = _held(x)
    gap = _apply("round", fixed) - fixed
    return x + _apply("where", abs(gap) <= 8 * np.finfo(fixed.dtype).eps * abs(fixed), gap, 0)


def _root(x: Any, degree: Any) -> Any:
    """An odd root of a negative number is negative."""
    if not (_is_plain(degree) and degree % 2 == 1 and degree > 1):
        return _whole_if_near(_apply("power", x, _apply("divide", 1.0, degree)))
    sign = _apply("where", _held(x) < 0, -1.0, 1.0)
    return sign * _whole_if_near(_apply("power", sign * x, 1 / degree))


def _is_plain(value: Any) -> bool:
    return not isinstance(value, jax.Array)


def _is_table(sequence: Any) -> bool:
    """Whether a list is a rectangle of constants, which one lookup can index."""
    rows = {jax.tree.structure(row) for row in sequence}
    return len(rows) == 1 and all(map(_is_plain, jax.tree.leaves(sequence)))


def _apply(function: str, *operands: Any) -> Any:
    """Constants stay in NumPy, where they are known before the run."""
    if all(map(_is_plain, operands)):
        return np.asarray(getattr(np, function)(*operands))[()]
    return getattr(jnp, function)(*operands)


def _is_call(function: str, node: ast.expr, argument: ast.expr) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name), args=[inner]):
            return name == function and ast.dump(inner) == ast.dump(argument)
    return False
