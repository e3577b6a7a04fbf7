"""Evaluate a condition on a table's rows, such as `outcome == 'served' and wait > 0`. It is never run as Python."""

import ast
import itertools
import operator
import re
from collections.abc import Callable

import numpy as np

from jaxlr.errors import InputError, nearest, shorten, unknown
from jaxlr.inputs import times
from jaxlr.inputs.cells import flags, normalized
from jaxlr.inputs.sheets import folded
from jaxlr.inputs.table import Column, Table, is_missing

_MOST_CHARACTERS = 1000
_TOKEN = re.compile(
    r"(?P<text>'[^']*'|\"[^\"]*\"|‘[^’]*’|“[^”]*”)|(?P<number>-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)"
    r"|(?P<symbol>(and|or|not|in)\b|[<>=!]=|[<>(),\[\]])|(?P<name>`[^`]+`|\w[\w.]*)|(?P<other>\S)"
)
_OPERATORS = {ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le}
_OPERATORS |= {ast.Gt: operator.gt, ast.GtE: operator.ge}
_HINTS = {"=": "Compare with ==.", "&": "Write `and`.", "|": "Write `or`.", "!": "Write `not`."}
_FORM = "Compare columns with numbers or quoted text, as in outcome == 'served' and `wait time` > 0."

_Operand = Column | str | float


def holds(option: str, text: str, table: Table, kept: np.ndarray, formats: set[str], decimal: str | None) -> np.ndarray:
    """Whether the condition holds, in each of the `kept` rows. The name of a column of yes and no is a condition."""
    if text in table:
        return flags(table[text].only(kept), option)
    condition = _Condition(option, table, kept, formats, decimal)
    try:
        found = condition.truth(condition.parsed(text))
        if not found.any():
            raise InputError(" ".join(["it holds in no row.", *condition.doubts]))
    except InputError as error:
        raise InputError(f'{option} = "{shorten(text)}": {error}') from None
    table.warnings.extend(f"In {option}: {doubt}" for doubt in condition.doubts)
    return found


class _Condition:
    def __init__(self, option: str, table: Table, kept: np.ndarray, formats: set[str], decimal: str | None) -> None:
        self._option, self._table, self._kept, self._formats, self._decimal = option, table, kept, formats, decimal
        self._tokens: dict[str, re.Match[str]] = {}
        self.doubts: list[str] = []

    def parsed(self, text: str) -> ast.expr:
        """Python's parser sees only symbols and stand-ins, so a column may be named `from` or `class`."""
        if len(text) > _MOST_CHARACTERS:
            raise InputError(f"it is longer than {_MOST_CHARACTERS:,} characters. Shorten it.")
        words = []
        for token in _TOKEN.finditer(text):
            if token["other"]:
                raise InputError(f"{token[0]!r} is not allowed. {_HINTS.get(token[0], _FORM)}")
            words.append(token["symbol"] or f"_{len(words)}")
            self._tokens[words[-1]] = token
        try:
            return ast.parse(" ".join(words), mode="eval").body
        except (SyntaxError, MemoryError, RecursionError):
            near = nearest(text, map(str, self._table.header))
            remedy = f"Did you mean the column {shorten(near)!r}?" if near else _FORM
            raise InputError(f"it is neither a column nor a condition. {remedy}") from None

    def truth(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.BoolOp(op, parts):
                return (np.all if isinstance(op, ast.And) else np.any)(list(map(self.truth, parts)), axis=0)
            case ast.UnaryOp(ast.Not(), part):
                return ~self.truth(part)
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.List([_, *_] as items) | ast.Tuple(items)]):
                return np.any([self._compared(left, operator.eq, x) for x in items], axis=0) == isinstance(op, ast.In)
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                pairs = zip(itertools.pairwise([left, *others]), ops, strict=True)
                return np.all([self._compared(a, _OPERATORS[type(op)], b) for (a, b), op in pairs], axis=0)
            case ast.Name() if isinstance(column := self._operand(node), Column):
                return flags(column, self._option)
        raise InputError(f"it is not a condition. {_FORM}")

    def _operand(self, node: ast.expr) -> _Operand:
        if not isinstance(node, ast.Name):
            raise InputError(f"it is not a condition. {_FORM}")
        token = self._tokens[node.id]
        if not token["name"]:
            return float(token[0]) if token["number"] else token[0][1:-1]
        if (name := token[0].strip("`")) not in self._table:
            raise InputError(f"{unknown('column', name, filter(None, self._table.header))} Text needs quotes.")
        return self._table[name].only(self._kept)

    def _compared(self, left: ast.expr, compare: Callable[..., np.ndarray], right: ast.expr) -> np.ndarray:
        a, b = self._operand(left), self._operand(right)
        if not isinstance(a, Column):
            if not isinstance(b, Column):
                raise InputError(f"a comparison has no column. {_FORM}")
            return self._compared(right, lambda x, y: compare(y, x), left)
        if isinstance(b, str):
            return self._with_text(a, compare, b)
        return compare(self._read(a).values, self._read(b).values if isinstance(b, Column) else b)

    def _with_text(self, column: Column, compare: Callable[..., np.ndarray], text: str) -> np.ndarray:
        """Compare labels, whatever their letter case, or else times."""
        label = {cell: "" if is_missing(cell) else folded(normalized(cell)) for cell in {*column.cells, text}}
        labels = np.array([label[cell] for cell in column.cells], object)
        is_equality = compare(0, 1) == compare(1, 0)
        if is_equality and (label[text] in labels or not re.search(r"\d[-/.:]\d+[-/.:]\d|\d:\d\d", text)):
            self._check_spelling(column, text, set(labels))
            return compare(labels, label[text])

        values, kind, _ = self._read(column)
        try:
            given = self._read(column._replace(places=np.zeros(1, int), cells=[text]), times_of_day=kind == "dates")
        except InputError:
            given = None
        if given is None or given.kind not in (kind, "times" if kind == "dates" else kind):
            forms = "Write a number without quotes, a time as '9:30:00' and a date as '2024-12-31'."
            raise InputError(f"{shorten(text)!r} cannot be compared with the {kind} of {column.name!r}. {forms}")
        if kind == "dates" and given.kind == "times":
            values = np.round(values % times.DAY, 6)
        elif kind == "dates" and ":" not in text:
            values = values - values % times.DAY
        return compare(values, given.values[0])

    def _check_spelling(self, column: Column, text: str, labels: set[str]) -> None:
        known, label = sorted(labels - {""}), folded(normalized(text))
        if not is_missing(text) and label not in labels:
            self.doubts.append(f"column {shorten(column.name)!r} has an {unknown('label', text, known)}")
        elif letters := re.sub(r"[\W_]", "", label):
            alike = [x for x in known if x != label and re.sub(r"[\W_]", "", x) == letters]
            self.doubts += [
                f"{shorten(x)!r} is not taken as {shorten(text)!r}. If it should be, use `in`." for x in alike[:1]
            ]

    def _read(self, column: Column, *, times_of_day: bool = False) -> times.Reading:
        formats = times.with_settled_order(self._formats, [self._table[column.name]])
        formats = formats - {"m:ss"} | {"h:mm"} if times_of_day else formats
        return times.read(column, formats, self._decimal, zones=False)
