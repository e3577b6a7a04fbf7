"""A study's [optimize], as arguments of `jaxlr.optimize`."""

import inspect
from collections.abc import Mapping
from typing import Any

import optax

from jaxlr.core.parameters import split
from jaxlr.errors import InputError, unknown
from jaxlr.estimators.planning.options import positive_number
from jaxlr.optimization.feasible_set import region_of
from jaxlr.optimization.gains import robbins_monro
from jaxlr.study.measures import of_means
from jaxlr.study.schema import OptimizeTable
from jaxlr.study.scope import Scope

_OF_OPTAX = ("adam", "adagrad", "rmsprop", "sgd")
# The rest of [run] says how long one estimate of a gradient is.
_RUN_OPTIONS = ("seed", "method", "draws", "plain", "convert", "importance", "level", "window", "inputs")


def optimization(
    table: OptimizeTable, measures: list[str], theta: Any, options: Mapping[str, Any], scope: Scope
) -> dict[str, Any]:
    arguments = {name: options[name] for name in _RUN_OPTIONS if name in options} | table.model_dump(exclude_none=True)
    with scope.noting("optimize"):
        if (table.minimize is None) == (table.maximize is None):
            raise InputError('give one of minimize and maximize, as in minimize = "wait + 0.1 * rate".')
        sense = "maximize" if table.minimize is None else "minimize"
        arguments[sense] = of_means(f"optimize.{sense}", arguments[sense], measures, scope)
    with scope.noting("optimize"):
        if constants := [name for name in table.over if name in scope.constants]:
            raise InputError(f"over: {constants[0]!r} is a constant. To optimise it, move it to [parameters].")
        region_of(table.over, split(theta)[1])
    with scope.noting("optimize.optimizer"):
        arguments["optimizer"] = _optimizer(table.optimizer)
    return arguments


def _optimizer(given: Any) -> Any:
    """A name, or a table of the name and its settings."""
    settings: dict[str, Any] = dict(given) if isinstance(given, dict) else {"name": "auto" if given is None else given}
    name = str(settings.pop("name", "robbins_monro")).replace("-", "_")
    if name not in ("auto", "robbins_monro", *_OF_OPTAX):
        raise InputError(unknown("optimizer", name, ["auto", "robbins_monro", *_OF_OPTAX]))
    known = {"auto": [], "robbins_monro": list(inspect.signature(robbins_monro).parameters)}
    for key in settings.keys() - known.get(name, ["learning_rate"]):
        raise InputError(unknown("key", key, known.get(name, ["learning_rate"])))
    if name in known:
        return None if name == "auto" else robbins_monro(**settings)
    return getattr(optax, name)(positive_number("learning_rate", settings.get("learning_rate", 0.01)))
