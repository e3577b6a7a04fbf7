"""Evaluate a parsed expression on JAX values.

Both branches of a conditional are computed. An undefined operation in the branch that is taken, such as a comparison
with NaN or an index out of range, makes the whole result NaN, so that it cannot pass for a number.
"""

import ast
import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from jaxlr.core.draws import Draw, both
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.continuous import Deterministic
from jaxlr.distributions.either import Either
from jaxlr.errors import InputError, unknown
from jaxlr.study.expressions import LAWS, Expression, calls_law, function_name
from jaxlr.tracing.operations import stop_gradient
from jaxlr.tracing.origins import place
from jaxlr.typing import PyTree, Real

_OPERATORS = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"},
    **{ast.Mod: "mod", ast.FloorDiv: "floor_divide", ast.USub: "negative", ast.UAdd: "positive"},
    **{ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"},
    **{ast.Eq: "equal", ast.NotEq: "not_equal"},
}
_MAY_BE_UNDEFINED = (ast.Div, ast.Pow, ast.Mod, ast.FloorDiv, ast.Call, ast.Subscript)
_WITH_LISTS = {
    "categorical": "p=[0.3, 0.7]",
    "hyperexponential": "p=[0.9, 0.1], rate=[2, 0.1]",
    "phase_type": "p=[1, 0], generator=[[-3, 2], [0, -1]]",
}
_SELECT_UP_TO = 8
_T = TypeVar("_T")

Scalar: TypeAlias = Array | np.ndarray
"""A number or a truth value: NumPy's if it is a constant, and else JAX's."""


class Evaluation:
    """One evaluation of an expression. Its draws, if any, are called `name`, `name#2`, and so on.

    `values` and `unchecked` both give the values of names, but those in `unchecked` may be NaN.
    """

    def __init__(
        self,
        expression: Expression,
        values: Mapping[str, PyTree],
        unchecked: Mapping[str, PyTree] | None = None,
        draw: Draw | None = None,
        name: str = "",
    ) -> None:
        self._expression, self._draw, self._name = expression, draw, name
        self._unchecked = unchecked or {}
        self._values = {**values, **self._unchecked}
        self._branch_taken: Scalar | bool = True
        self._defined: Scalar | bool = True
        self._draws = 0

    def value(self) -> PyTree:
        """A number, a truth value, or a list of them."""
        with place(self._expression.label), np.errstate(all="ignore"):
            return self._nan_if_undefined(self._visit(self._expression.tree))

    def number(self) -> Scalar:
        return self._scalar(self.value())

    def law(self) -> Distribution:
        """The distribution that the expression describes, without drawing from it."""
        with place(self._expression.label), np.errstate(all="ignore"):
            return self._as_law(self._expression.tree)

    def split(self) -> tuple[Array, Array]:
        """Draw from a call of split. Return the value, and whether it is above the threshold."""
        call = self._expression.tree
        assert isinstance(call, ast.Call) and self._draw is not None
        with place(self._expression.label), np.errstate(all="ignore"):
            law, at = self._as_law(call.args[0]), self._nan_if_undefined(self._real(call.keywords[0].value))
            return self._draw.within(label=self._expression.label).split(self._name, law, at=at)

    def may_be_undefined(self, node: ast.AST | None = None) -> bool:
        return any(
            isinstance(part, _MAY_BE_UNDEFINED) or (isinstance(part, ast.Name) and part.id in self._unchecked)
            for part in ast.walk(node or self._expression.tree)
        )

    def _as_law(self, node: ast.expr) -> Distribution:
        if isinstance(node, ast.Call) and function_name(node) in LAWS:
            return self._law(node)
        if isinstance(node, ast.IfExp) and calls_law(node):
            return self._choice(node, self._as_law, Either)
        return Deterministic(self._nan_if_undefined(self._real(node)))

    def _visit(self, node: ast.expr) -> PyTree:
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
                return self._choice(node, self._visit, self._select)
            case ast.Subscript(value=sequence, slice=index):
                return self._entry(self._visit(sequence), self._real(index))
            case ast.Call(func=ast.Name(id=name)) if name in LAWS:
                return self._drawn(node)
            case ast.Call(func=ast.Name(id="split")):
                raise self._expression.error("split must be the whole of an entry in let, whose name then has .above.")
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=arguments):
                return functools.reduce(functools.partial(_apply, f"{name}imum"), map(self._real, arguments))
            case ast.Call(func=ast.Name(id="factorial"), args=[argument]):
                return _factorial(self._real(argument))
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return _apply(name, self._real(argument))
        raise AssertionError(f"the parser let {ast.dump(node)} through")

    def _scalar(self, value: PyTree) -> Scalar:
        if isinstance(value, list | tuple | dict) or np.ndim(value):
            raise self._expression.error("a list stands where a number must. Pick an entry, as in name[0].")
        return value

    def _real(self, node: ast.expr) -> Scalar:
        return as_float(self._scalar(self._visit(node)))

    def _compared(self, node: ast.expr) -> Scalar:
        """Evaluate an operand of a comparison, which would otherwise hide a NaN."""
        value = self._scalar(self._visit(node))
        if jnp.result_type(value).kind != "b" and self.may_be_undefined(node):
            self._require(_apply("logical_not", _apply("isnan", value)))
        return value

    def _truth(self, node: ast.expr) -> Scalar:
        value = self._compared(node)
        return value if jnp.result_type(value).kind == "b" else _apply("not_equal", value, 0)

    def _arithmetic(self, node: ast.BinOp) -> Scalar:
        match node:
            case ast.BinOp(ast.Call(ast.Name("log"), [x]), ast.Div(), ast.Call(ast.Name("log"), [base])):
                return _whole_if_near(_apply("divide", *(_apply("log", self._real(part)) for part in (x, base))))
            case ast.BinOp(x, ast.Pow(), ast.BinOp(ast.Constant(1), ast.Div(), degree)):
                return _root(self._real(x), self._real(degree))
        left, right = self._real(node.left), self._real(node.right)
        if isinstance(node.op, ast.Pow) and _is_constant(right) and float(right).is_integer() and abs(right) <= 64:
            return left ** int(right)
        product = _apply(_OPERATORS[type(node.op)], left, right)
        for factor, other, value in ((node.left, node.right, left), (node.right, node.left, right)):
            if isinstance(node.op, ast.Mult) and _is_call("log", other, factor):
                # x log x is NaN at 0. Use sqrt x there, which like its limit is 0 with infinite slope, and NaN below.
                return _apply("where", _apply("isnan", product), _apply("sqrt", value), product)
            if isinstance(node.op, ast.Div) and _is_call("abs", other, factor):
                # Write x / abs(x) as sign(x), so that the check for discontinuities sees the jump.
                return _apply("where", _apply("isnan", product), product, _apply("sign", value))
        return product

    def _logic(self, is_and: bool, operands: list[ast.expr]) -> Scalar:
        undecided: Scalar | bool = True
        for operand in operands:
            with self._only_if(undecided):
                truth = self._truth(operand)
            undecided = both(undecided, truth if is_and else ~truth)
        assert not isinstance(undecided, bool)
        return undecided if is_and else ~undecided

    def _choice(self, node: ast.IfExp, visit: Callable[[ast.expr], _T], select: Callable[[Scalar, _T, _T], _T]) -> _T:
        """Evaluate `a if condition else b`, whose sides may be values or distributions."""
        condition = self._truth(node.test)
        if _is_constant(condition):
            return visit(node.body if condition else node.orelse)
        with self._only_if(condition):
            chosen = visit(node.body)
        with self._only_if(~condition):
            otherwise = visit(node.orelse)
        return select(condition, chosen, otherwise)

    def _select(self, condition: Scalar, chosen: PyTree, otherwise: PyTree) -> PyTree:
        if jax.tree.structure(chosen) != jax.tree.structure(otherwise):
            raise self._expression.error("the alternatives must all be numbers, or lists of one length.")
        return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)

    def _entry(self, sequence: PyTree, index: Scalar) -> PyTree:
        if not (isinstance(sequence, list | tuple) or np.ndim(sequence)) or not len(sequence):
            raise self._expression.error("only a list with entries can be indexed.")
        valid = (index >= 0) & (index < len(sequence)) & (index == _apply("floor", index))
        if _is_constant(index):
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
        name, arguments = function_name(call), {}
        for keyword in call.keywords:
            depth = (name in _WITH_LISTS) + (keyword.arg == "generator")
            arguments[keyword.arg] = self._nested(self._visit(keyword.value), depth, name)
        # An Erlang law's k must stay a constant.
        fixed = {"k": arguments.pop("k")} if "k" in arguments else {}
        try:
            return LAWS[name][0](**fixed, **self._nan_if_undefined(arguments))
        except InputError as error:
            raise self._expression.error(str(error)) from None

    def _nested(self, value: PyTree, depth: int, law: str) -> PyTree:
        """A law's argument: a number at depth 0, a list of them at depth 1, and so on."""
        if not depth:
            return as_float(self._scalar(value))
        if not (isinstance(value, list | tuple) or np.ndim(value)) or not len(value):
            raise self._expression.error(f"{law} takes a list, as in {law}({_WITH_LISTS[law]}).")
        return [self._nested(entry, depth - 1, law) for entry in value]

    def _drawn(self, call: ast.Call) -> Scalar:
        if self._draw is None:
            raise self._expression.error(
                "give one distribution, or a choice such as `a(...) if c else b(...)`. "
                "For a sum of times, let one event follow another."
            )
        law = self._law(call)
        self._draws += 1
        name = self._name if self._draws == 1 else f"{self._name}#{self._draws}"
        return self._draw.within(label=self._expression.label)(name, law, when=self._branch_taken).astype(float)

    @contextlib.contextmanager
    def _only_if(self, condition: Scalar | bool) -> Iterator[None]:
        outer, self._branch_taken = self._branch_taken, both(self._branch_taken, condition)
        yield
        self._branch_taken = outer

    def _require(self, holds: Scalar) -> None:
        self._defined = both(self._defined, holds if self._branch_taken is True else holds | ~self._branch_taken)

    def _nan_if_undefined(self, value: PyTree) -> PyTree:
        if self._defined is True:
            return value
        return jax.tree.map(lambda x: _apply("where", self._defined, x, np.nan), value)


def as_float(value: PyTree) -> PyTree:
    return np.float64(value) if _is_constant(value) else value.astype(float)


def _without_derivative(x: Scalar) -> Scalar:
    return x if _is_constant(x) else stop_gradient(x)


def _whole_if_near(x: Scalar) -> Scalar:
    """Remove rounding error near a whole number, keeping the derivative, so that floor(log(1000) / log(10)) is 3."""
    fixed = _without_derivative(x)
    gap = _apply("round", fixed) - fixed
    return x + _apply("where", abs(gap) <= 8 * np.finfo(fixed.dtype).eps * abs(fixed), gap, 0)


def _root(x: Scalar, degree: Scalar) -> Scalar:
    """x ** (1 / degree), where an odd root of a negative number is negative."""
    if not (_is_constant(degree) and degree % 2 == 1 and degree > 1):
        return _whole_if_near(_apply("power", x, _apply("divide", 1.0, degree)))
    sign = _apply("where", _without_derivative(x) < 0, -1.0, 1.0)
    return sign * _whole_if_near(_apply("power", sign * x, 1 / degree))


def _factorial(x: Scalar) -> Scalar:
    """Γ(x + 1), which is whole where x is, and NaN where x is negative."""
    value = (scipy.special if _is_constant(x) else jax.scipy.special).gamma(x + 1)
    held_x, held = _without_derivative(x), _without_derivative(value)
    gap = _apply("where", (held_x % 1 == 0) & (held < np.inf), _apply("round", held) - held, 0)
    return _apply("where", held_x < 0, np.nan, value + gap)


def _is_constant(value: object) -> bool:
    return not isinstance(value, jax.Array)


def _is_table(sequence: PyTree) -> bool:
    """Whether a list is a rectangle of constants, which one lookup can index."""
    rows = {jax.tree.structure(row) for row in sequence}
    return len(rows) == 1 and all(map(_is_constant, jax.tree.leaves(sequence)))


def _apply(function: str, *operands: Real) -> Scalar:
    """Apply a NumPy function to constants, so that the result is known before the run, and else JAX's."""
    if all(map(_is_constant, operands)):
        return np.asarray(getattr(np, function)(*operands))[()]
    return getattr(jnp, function)(*operands)


def _is_call(function: str, node: ast.expr, argument: ast.expr) -> bool:
    """Whether `node` is `function(argument)`."""
    return (
        isinstance(node, ast.Call) and function_name(node) == function and ast.dump(node.args[0]) == ast.dump(argument)
    )
