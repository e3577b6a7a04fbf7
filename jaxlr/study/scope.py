"""Turn a study's expressions into the functions that models take, checking their names on the way."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxlr.core.draws import Draw
from jaxlr.core.measures import named_variables
from jaxlr.core.stages import NOT_FINITE
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.study.evaluate import Evaluation, as_float
from jaxlr.study.expressions import KEYWORDS, NAME, Expression, parse

_NO_TIME = "t changes between jumps, so it cannot stand here in continuous time."


class Scope:
    """The names that an expression may use. Mistakes are gathered, so that all are reported at once."""

    def __init__(self, names: Mapping[str, str], mistakes: list[str], *, is_open: bool = False) -> None:
        """`names` gives each name's key. An open scope has further names, known only once the model runs."""
        self.names, self.mistakes, self.is_open = dict(names), mistakes, is_open

    @contextlib.contextmanager
    def noting(self, key: str = "") -> Iterator[None]:
        """Note an error in this block as a mistake, and carry on."""
        try:
            yield
        except InputError as error:
            self.mistakes.append(f"{shorten(key)}: {error}" if key else str(error))

    def plus(self, table: str, names: Iterable[str]) -> "Scope":
        """This scope, and the names that the keys of `table` define."""
        scope = Scope(self.names, self.mistakes, is_open=self.is_open)
        for name in names:
            key = f"{table}.{name}"
            with self.noting(key):
                if name == "t" or name in KEYWORDS:
                    raise InputError(f"{name!r} is a reserved word. Choose another name.")
                if not re.fullmatch(NAME, name):
                    raise InputError("a name is made of letters, digits and _, and does not start with a digit.")
                if name in scope.names:
                    raise InputError(f"the name is taken by {scope.names[name]}. Rename one of them.")
            scope.names[name] = key
        return scope

    def expression(self, key: str, source: Any, *, time: bool = True, draws: bool = False) -> Expression:
        """A checked expression or, after a mistake, a stand-in."""
        with self.noting():
            expression = parse(key, source)
            if "t" in expression.names and not time:
                raise expression.error(_NO_TIME)
            if expression.draws and not draws:
                raise expression.error("a distribution cannot stand here. Draw it in let, or in the initial state.")
            if not self.is_open and (strangers := sorted(expression.names - {"t", *self.names})):
                raise expression.error(unknown("name", strangers[0], self.names))
            return expression
        return parse(key, 1)

    def reader(self, key: str, source: Any, *, time: bool = True) -> Callable[..., Any]:
        """A function of (theta, state) that gives one number. It takes `t` only if it uses it."""
        expression = self.expression(key, source, time=time)

        def timed(theta: Any, state: Any, t: Any = 0.0, outputs: Any = None) -> Any:
            return Evaluation(expression, environment(theta, state, t), outputs).number()

        def timeless(theta: Any, state: Any, outputs: Any = None) -> Any:
            return timed(theta, state, outputs=outputs)

        return labelled(timed if "t" in expression.names else timeless, expression.label)

    def initial(self, table: str, state: Mapping[str, Any]) -> Callable[..., Any]:
        """The function that gives the first state. An entry may use those above it."""
        scope, entries = Scope(self.names, self.mistakes), {}
        for name, source in state.items():
            entries[name] = scope.expression(f"{table}.{name}", source, draws=True)
            scope.names[name] = table

        def initial(theta: Any, draw: Draw) -> dict[str, Any]:
            values: dict[str, Any] = {}
            for name, expression in entries.items():
                values[name] = _stored(expression, environment(theta, values, 0.0), {}, draw, name)
            return values

        return initial

    def update(
        self, table: str, state: Iterable[str], let: Mapping[str, Any], then: Mapping[str, Any]
    ) -> tuple[Callable[..., tuple[dict[str, Any], dict[str, Any]]], "Scope"]:
        """The function that gives a step's changes and its `let` values, and the scope that has those."""
        scope, lets = self, {}
        for name, source in let.items():
            lets[name] = scope.expression(f"{table}.let.{name}", source, draws=True)
            scope = scope.plus(f"{table}.let", [name])
        changes = {name: scope.expression(f"{table}.then.{name}", x, draws=True) for name, x in then.items()}
        for name in then:
            if name not in state:
                self.mistakes.append(f"{shorten(f'{table}.then.{name}')}: {unknown('state variable', name, state)}")

        def update(theta: Any, state: Any, draw: Draw, t: Any) -> tuple[dict[str, Any], dict[str, Any]]:
            known, loose = environment(theta, state, t), {}
            for name, expression in lets.items():
                # A let may be undefined where nothing uses it.
                loose[name] = Evaluation(expression, known, loose, draw, name).value()
            return {name: _stored(x, known, loose, draw, name) for name, x in changes.items()}, loose

        return update, scope


def environment(theta: Any, state: Any, t: Any) -> dict[str, Any]:
    return {**theta, **named_variables(state), "t": t}


def labelled(function: Any, label: str) -> Any:
    """Have messages about `function` quote the study."""
    function.label = label
    return function


def _stored(expression: Expression, known: dict[str, Any], loose: dict[str, Any], draw: Draw, name: str) -> Any:
    """A value for a state variable."""
    evaluation = Evaluation(expression, known, loose, draw, name)
    value = jax.tree.map(as_float, evaluation.value())
    for entry in jax.tree.leaves(value) if evaluation.may_be_undefined() else ():
        draw.require(
            jnp.isfinite(entry),
            f"its value is {{}}, which is not finite. {NOT_FINITE}",
            entry,
            label=expression.label,
        )
    return value
