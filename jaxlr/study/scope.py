"""Turn a study's expressions into the functions that models take, checking their names on the way."""

import contextlib
import copy
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp

from jaxlr.core.draws import Draw
from jaxlr.core.measures import named_variables
from jaxlr.core.stages import NOT_FINITE
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError, shorten, unknown
from jaxlr.study.evaluate import Evaluation, as_float
from jaxlr.study.expressions import KEYWORDS, NAME, Expression, FittedLaws, function_name, parse
from jaxlr.typing import PyTree, Real, State, Theta

Values: TypeAlias = dict[str, PyTree]

_MOST_MISTAKES = 200
_NO_TIME = "t changes between jumps, so it cannot stand here in continuous time."


class TooManyMistakesError(Exception):
    """Ends the checking of a study early. It is not an InputError, so that `Scope.collecting` lets it through."""


class Labelled(Protocol):
    """A function made from a study. Messages about it quote its `label`."""

    label: str
    warning: str
    """Set only on a law that is probably a slip."""

    def __call__(self, *arguments: PyTree, **extras: PyTree) -> PyTree: ...


class Scope:
    """The names that an expression may use. A study's scopes share one list of mistakes, to report them all at once.

    Mistakes at `damaged` keys are not reported, as they follow from mistakes against the schema.
    """

    def __init__(self, constants: Mapping[str, PyTree], damaged: Collection[str] = ()) -> None:
        self.constants, self._damaged = constants, damaged
        self.names: dict[str, str] = {}
        """The key that defines each name."""
        self.mistakes: list[tuple[str, str]] = []
        """The key of each mistake, and its message."""
        self.inputs: FittedLaws = {}
        self.definitions: Mapping[str, str] = {}
        """The formulas that names stand for, from SBML's rules."""
        self.used: set[str] = set()
        self._checks_names = True
        self._of_cause: frozenset[str] = frozenset()

    def with_any_names(self) -> "Scope":
        """A scope that accepts unknown names, for a model whose variables are known only once it runs."""
        scope = copy.copy(self)
        scope._checks_names = False
        return scope

    def with_cause(self, state: Iterable[str], events: Iterable[str]) -> "Scope":
        """A scope for clocks' laws, which also has previous.VARIABLE and trigger.EVENT. The study's own names win."""
        scope, names = copy.copy(self), [*(f"previous.{x}" for x in state), *(f"trigger.{x}" for x in events)]
        scope.names, scope._of_cause = dict.fromkeys(names, "model") | self.names, frozenset(names - self.names.keys())
        return scope

    @contextlib.contextmanager
    def collecting(self, key: str = "") -> Iterator[None]:
        """Record an InputError in this block as a mistake, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add_mistake(key, str(error))

    def add_mistake(self, key: str, message: str) -> None:
        self.mistakes.append((key, f"{shorten(key)}: {message}" if key else message))
        if len(self.mistakes) > _MOST_MISTAKES:
            self.raise_mistakes(TooManyMistakesError)

    def raise_mistakes(self, error: type[Exception] = InputError) -> None:
        if self.mistakes:
            raise error("\n".join(dict.fromkeys(text for key, text in self.mistakes if key not in self._damaged)))

    def with_names(self, table: str, names: Iterable[str]) -> "Scope":
        """An inner scope that also has `names`, which are keys of `table`."""
        scope = copy.copy(self)
        scope.names = dict(self.names)
        for name in names:
            key = f"{table}.{name}"
            with self.collecting(key):
                if name == "t" or name in KEYWORDS:
                    raise InputError(f"{name!r} is a reserved word. Choose another name.")
                if not re.fullmatch(NAME, name):
                    raise InputError("a name is made of letters, digits and _, and does not start with a digit.")
                if name in scope.names:
                    raise InputError(f"the name is taken by {scope.names[name]}. Rename one of them.")
            scope.names[name] = key
        return scope

    def expression(self, key: str, source: object, *, time: bool = True, draws: bool = False) -> Expression:
        """Parse an expression and check its names. `time` allows t, and `draws` distributions. A mistake gives 1."""
        with self.collecting():
            expression = parse(key, source, self.inputs, self.definitions)
            self.used.update(expression.names)
            if "t" in expression.names and not time:
                raise expression.error(_NO_TIME)
            if expression.draws and not draws:
                raise expression.error("a distribution cannot stand here. Draw it in let, or in the initial state.")
            if self._checks_names and (undefined := sorted(expression.names - {"t", *self.names})):
                hint = " Infinity is written inf, with no quotes." * (undefined[0] == "inf")
                hint += f" The fitted law is written {undefined[0]}()." * (undefined[0] in self.inputs)
                raise expression.error(unknown("name", undefined[0], self.names) + hint)
            return expression
        return parse(key, 1)

    def function(self, key: str, source: object, *, time: bool = True, lists: bool = False) -> Labelled | None:
        """The `state_function` of an expression, or None if the study leaves it out."""
        return None if source is None else state_function(self.expression(key, source, time=time), lists)

    def number_or_function(self, key: str, source: object, *, time: bool = True) -> float | Labelled | None:
        """A number if the expression has only constants, and else a function of (theta, state)."""
        if source is not None and self.expression(key, source, time=time).names <= self.constants.keys():
            return self.constant(key, source)
        return self.function(key, source, time=time)

    def constant(self, key: str, source: object, *, lists: bool = False) -> Any:
        """Evaluate an expression of constants alone, for a number such as a count of servers that shapes the model."""
        if source is None:
            return None
        expression = self.expression(key, source)
        with self.collecting():
            if others := sorted(expression.names - self.constants.keys()):
                raise expression.error(
                    f"only numbers and constants can stand here, and {others[0]!r} is not in [constants]."
                )
            evaluation = Evaluation(expression, self.constants)
            return jax.tree.map(float, evaluation.value()) if lists else float(evaluation.number())
        return 1

    def constant_or_law(self, key: str, source: object) -> object:
        """Evaluate an expression of constants alone, to a number, a list of numbers or a distribution."""
        if isinstance(source, list):
            return [self.constant_or_law(key, entry) for entry in source]
        expression = self.expression(key, source, draws=True)
        if not expression.draws:
            return self.constant(key, source)
        with self.collecting():
            return Evaluation(expression, self.constants).law()
        return 1

    def of_theta(self, key: str, source: object) -> Any:
        """A number if the expression has only constants, and else a function of θ alone."""
        if not callable(found := self.number_or_function(key, source, time=False)):
            return found
        return labelled(lambda theta: found(theta, {}), found.label)

    def law(self, key: str, source: object) -> Labelled | None:
        """A function of (theta, state, t) that gives a distribution. A number stands for a deterministic one."""
        if source is None:
            return None
        expression = self.expression(key, source, draws=True)
        of_cause = {name: name.partition(".") for name in expression.names & self._of_cause}

        def law(theta: Theta, state: State, t: Real) -> Distribution:
            return Evaluation(expression, environment(theta, state, t)).law()

        def with_cause(theta: Theta, state: State, t: Real, previous: State, trigger: object) -> Distribution:
            known = {
                name: previous[x] if kind == "previous" else trigger == x for name, (kind, _, x) in of_cause.items()
            }
            return law(theta, state | known, t)

        return labelled(with_cause if of_cause else law, expression.label)

    def initial_value(self, key: str, source: object, name: str) -> float | Labelled:
        """A number if the expression is constant, and else a function of (theta, draw) whose draw is called `name`."""
        expression = self.expression(key, source, draws=True)
        if not expression.draws and expression.names <= self.constants.keys():
            return self.constant(key, source)
        return labelled(
            lambda theta, draw: Evaluation(expression, environment(theta, {}, 0.0), None, draw, name).number(),
            expression.label,
        )

    def initial_state(self, table: str, state: Mapping[str, object]) -> Callable[[Theta, Draw], Values]:
        """Build the function that gives the initial state. An entry may use those above it."""
        scope, entries = self.with_names(table, []), {}
        for name, source in state.items():
            entries[name] = scope.expression(f"{table}.{name}", source, draws=True)
            scope.names[name] = table

        def initial(theta: Theta, draw: Draw) -> Values:
            values: Values = {}
            for name, expression in entries.items():
                values[name] = _state_value(expression, environment(theta, values, 0.0), {}, draw, name)
            return values

        return initial

    def update(
        self, table: str, state: Iterable[str], let: Mapping[str, object], then: Mapping[str, object]
    ) -> tuple[Callable[..., tuple[Values, Values]], "Scope"]:
        """Build the function that gives a step's changes and `let` values. Also return the scope with those names."""
        scope, lets = self, {}
        for name, source in let.items():
            lets[name] = scope.expression(f"{table}.let.{name}", source, draws=True)
            is_split = function_name(lets[name].tree) == "split"
            scope = scope.with_names(f"{table}.let", [name, f"{name}.above"] if is_split else [name])
        changes = {name: scope.expression(f"{table}.then.{name}", x, draws=True) for name, x in then.items()}
        for name in then:
            if name not in state:
                self.add_mistake(f"{table}.then.{name}", unknown("state variable", name, state))

        def update(theta: Theta, state: State, draw: Draw, t: Real) -> tuple[Values, Values]:
            known, outputs = environment(theta, state, t), {}
            for name, expression in lets.items():
                # A let may be undefined where nothing uses it.
                evaluation = Evaluation(expression, known, outputs, draw, name)
                if function_name(expression.tree) == "split":
                    outputs[name], outputs[f"{name}.above"] = evaluation.split()
                else:
                    outputs[name] = evaluation.value()
            return {name: _state_value(x, known, outputs, draw, name) for name, x in changes.items()}, outputs

        return update, scope


def environment(theta: Theta, state: State, t: Real) -> Values:
    """The values of the names that an expression may use."""
    return {**theta, **named_variables(state), "t": t}


def state_function(expression: Expression, lists: bool = False) -> Labelled:
    """The expression as a function of (theta, state). It takes `t` only if it uses it, since models check for that."""

    def with_time(theta: Theta, state: State, t: Real = 0.0, outputs: PyTree = None) -> Real:
        evaluation = Evaluation(expression, environment(theta, state, t), outputs)
        return evaluation.value() if lists else evaluation.number()

    def without_time(theta: Theta, state: State, outputs: PyTree = None) -> Real:
        return with_time(theta, state, outputs=outputs)

    return labelled(with_time if "t" in expression.names else without_time, expression.label)


def labelled(function: Callable[..., object], label: str) -> Labelled:
    result = cast(Labelled, function)
    result.label = label
    return result


def _state_value(expression: Expression, known: Values, lets: Values, draw: Draw, name: str) -> PyTree:
    """Evaluate the new value of a state variable, and require it to be finite."""
    evaluation = Evaluation(expression, known, lets, draw, name)
    value = jax.tree.map(as_float, evaluation.value())
    message = f"its value is {{}}, which is not finite. {NOT_FINITE}"
    for entry in jax.tree.leaves(value) if evaluation.may_be_undefined() else ():
        draw.require(jnp.isfinite(entry), message, entry, label=expression.label)
    return value
