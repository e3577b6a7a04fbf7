"""Turn a study's expressions into the functions that models take, checking their names on the way."""

import contextlib
import copy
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
from jaxlr.study.expressions import KEYWORDS, NAME, Expression, FittedLaws, is_split, parse

_MOST_MISTAKES = 200
_NO_TIME = "t changes between jumps, so it cannot stand here in continuous time."


class TooManyMistakesError(Exception):
    """Looking for more would only take time."""


class Scope:
    """The names that an expression may use. Mistakes are gathered, so that all are reported at once."""

    def __init__(self, constants: Mapping[str, Any]) -> None:
        self.constants = constants
        self.names: dict[str, str] = {}
        """Each name's key."""
        self.mistakes: list[str] = []
        self.inputs: FittedLaws = {}
        self.definitions: Mapping[str, str] = {}
        """Names that stand for expressions."""
        self.used: set[str] = set()
        self.is_open = False
        """Whether there are further names, known only once the model runs."""

    def opened(self) -> "Scope":
        scope = copy.copy(self)
        scope.is_open = True
        return scope

    @contextlib.contextmanager
    def noting(self, key: str = "") -> Iterator[None]:
        """Note an error in this block as a mistake, and carry on."""
        try:
            yield
        except InputError as error:
            self.note(f"{shorten(key)}: {error}" if key else str(error))

    def note(self, mistake: str) -> None:
        self.mistakes.append(mistake)
        if len(self.mistakes) > _MOST_MISTAKES:
            raise TooManyMistakesError("\n".join(dict.fromkeys(self.mistakes)))

    def raise_mistakes(self) -> None:
        if self.mistakes:
            raise InputError("\n".join(dict.fromkeys(self.mistakes)))

    def plus(self, table: str, names: Iterable[str]) -> "Scope":
        """This scope, and the names that the keys of `table` define."""
        scope = copy.copy(self)
        scope.names = dict(self.names)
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
            expression = parse(key, source, self.inputs, self.definitions)
            self.used.update(expression.names)
            if "t" in expression.names and not time:
                raise expression.error(_NO_TIME)
            if expression.draws and not draws:
                raise expression.error("a distribution cannot stand here. Draw it in let, or in the initial state.")
            if not self.is_open and (strangers := sorted(expression.names - {"t", *self.names})):
                hint = " Infinity is written inf, with no quotes." * (strangers[0] == "inf")
                hint += f" The fitted law is written {strangers[0]}()." * (strangers[0] in self.inputs)
                raise expression.error(unknown("name", strangers[0], self.names) + hint)
            return expression
        return parse(key, 1)

    def reader(self, key: str, source: Any, *, time: bool = True) -> Any:
        """A function of (theta, state) that gives one number, if there is a source. It takes `t` only if it uses it."""
        if source is None:
            return None
        expression = self.expression(key, source, time=time)

        def timed(theta: Any, state: Any, t: Any = 0.0, outputs: Any = None) -> Any:
            return Evaluation(expression, environment(theta, state, t), outputs).number()

        def timeless(theta: Any, state: Any, outputs: Any = None) -> Any:
            return timed(theta, state, outputs=outputs)

        return labelled(timed if "t" in expression.names else timeless, expression.label)

    def number(self, key: str, source: Any, *, time: bool = True) -> Any:
        """A plain number if the source has only constants, and else a `reader`."""
        if source is not None and self.expression(key, source, time=time).names <= self.constants.keys():
            return self.constant(key, source)
        return self.reader(key, source, time=time)

    def constant(self, key: str, source: Any) -> Any:
        """A number that shapes the model, so that it must be known before the run."""
        if source is None:
            return None
        expression = self.expression(key, source)
        with self.noting():
            if others := sorted(expression.names - self.constants.keys()):
                raise expression.error(
                    f"only numbers and constants can stand here, and {others[0]!r} is not in [constants]."
                )
            return float(Evaluation(expression, self.constants).number())
        return 1

    def fixed(self, key: str, source: Any) -> Any:
        """A number, a list of numbers or a law, from constants alone."""
        if isinstance(source, list):
            return [self.fixed(key, entry) for entry in source]
        expression = self.expression(key, source, draws=True)
        if not expression.draws:
            return self.constant(key, source)
        with self.noting():
            return Evaluation(expression, self.constants).law()
        return 1

    def of_theta(self, key: str, source: Any) -> Any:
        """A plain number if the source has only constants, and else a function of θ."""
        if not callable(found := self.number(key, source, time=False)):
            return found
        return labelled(lambda theta: found(theta, {}), getattr(found, "label"))  # noqa: B009

    def law(self, key: str, source: Any) -> Any:
        """A function of (theta, state, t) that gives a distribution. A number stands for a deterministic one."""
        if source is None:
            return None
        expression = self.expression(key, source, draws=True)
        return labelled(
            lambda theta, state, t: Evaluation(expression, environment(theta, state, t)).law(), expression.label
        )

    def first_value(self, key: str, source: Any, name: str) -> Any:
        """A plain number, or a function of (theta, draw) whose draw is called `name`."""
        expression = self.expression(key, source, draws=True)
        if not expression.draws and expression.names <= self.constants.keys():
            return self.constant(key, source)
        return labelled(
            lambda theta, draw: Evaluation(expression, environment(theta, {}, 0.0), None, draw, name).number(),
            expression.label,
        )

    def initial(self, table: str, state: Mapping[str, Any]) -> Callable[..., Any]:
        """The function that gives the first state. An entry may use those above it."""
        scope, entries = self.plus(table, []), {}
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
            scope = scope.plus(f"{table}.let", [name, f"{name}.above"] if is_split(lets[name].tree) else [name])
        changes = {name: scope.expression(f"{table}.then.{name}", x, draws=True) for name, x in then.items()}
        for name in then:
            if name not in state:
                self.note(f"{shorten(f'{table}.then.{name}')}: {unknown('state variable', name, state)}")

        def update(theta: Any, state: Any, draw: Draw, t: Any) -> tuple[dict[str, Any], dict[str, Any]]:
            known, loose = environment(theta, state, t), {}
            for name, expression in lets.items():
                # A let may be undefined where nothing uses it.
                evaluation = Evaluation(expression, known, loose, draw, name)
                if is_split(expression.tree):
                    loose[name], loose[f"{name}.above"] = evaluation.split()
                else:
                    loose[name] = evaluation.value()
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
