"""Build a study's measures and derived measures."""

from collections.abc import Mapping
from typing import Any

from jaxlr.core.measures import Average, Count, Derived, Ever, Final, Mean, Measure, Sum, Total
from jaxlr.errors import InputError
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import TOKEN_NAME
from jaxlr.study.kinds import Built, Unbuilt
from jaxlr.study.schema import MeasureTable
from jaxlr.study.scope import Scope, labelled

_KINDS = ("total", "average", "final", "ever", "count", "sum", "mean")
_DISCOUNTS = ("discount_rate", "discount_factor")


def measure(key: str, table: MeasureTable, built: Built, fixed: Scope) -> Measure | Derived:
    """`fixed` is the scope of the parameters and constants alone."""
    given = table.model_dump(exclude_none=True)
    with fixed.noting(key):
        kinds = [kind for kind in _KINDS if kind in given]
        if len(kinds) != 1:
            raise InputError(f"give exactly one of {', '.join(_KINDS)}.")
        [kind] = kinds
        discount = {name: fixed.of_theta(f"{key}.{name}", given[name]) for name in _DISCOUNTS if name in given}
        if discount and kind not in ("total", "count", "sum"):
            raise InputError("only a total, a count or a sum can be discounted.")
        if (table.at is None) == (kind in ("sum", "mean")):
            raise InputError(
                'sum and mean, and only they, name an event, as in { mean = "wait", at = "desk.started" }.'
            )
        return _of_kind(kind, f"{key}.{kind}", given[kind], table.at or "", discount, built)
    return Final(0.0)


def _of_kind(kind: str, key: str, source: Any, at: str, discount: dict[str, Any], built: Built) -> Measure | Derived:
    between_jumps = not built.model.continuous
    if kind == "final":
        return Final(built.state_scope.reader(key, source))
    if kind == "ever":
        return Ever(built.state_scope.reader(key, source, time=between_jumps))
    if kind in ("total", "average"):
        reader = built.step_scope.reader(key, source, time=between_jumps)
        return Total(reader, **discount) if kind == "total" else Average(reader)
    if isinstance(built.model, Unbuilt) and not built.model.countable:
        built = built._replace(state_scope=built.state_scope.opened())
    else:
        Count(source if kind == "count" else at).check(built.model)
    if kind == "count":
        return Count(source, **discount)
    reader = built.event_scopes.get(at, built.state_scope).reader(key, source)
    return Sum(reader, at=at, **discount) if kind == "sum" else Mean(reader, at=at)


def derived(table: Mapping[str, Any], measures: list[str], fixed: Scope) -> dict[str, Derived]:
    """Each may use the measures, θ, and those above it."""
    built = {}
    for name, source in table.items():
        built[name] = Derived(function := of_means(f"derived.{name}", source, [*measures, *built], fixed))
        if name in measures:
            fixed.note(f"{function.label}: the name is taken by measures.{name}. Rename one of them.")
    return built


def of_means(key: str, source: Any, measures: list[str], fixed: Scope) -> Any:
    """A function of (theta, means), from an expression of these measures and what is `fixed`."""
    scope = fixed.plus("measures", [])
    scope.names |= dict.fromkeys(measures, "measures")
    # A rule of the state must not be applied to the means of the measures that share its names.
    scope.definitions = {
        x: text
        for x, text in fixed.definitions.items()
        if x not in scope.names and fixed.names.keys() >= set(TOKEN_NAME.findall(text))
    }
    expression = scope.expression(key, source, time=False)
    with fixed.noting():
        for both in sorted(expression.names & fixed.names.keys() & {*measures}):
            raise expression.error(f"{both!r} could be the measure or {fixed.names[both]}. Rename one of them.")
    return labelled(lambda theta, means: Evaluation(expression, theta, means).number(), expression.label)
