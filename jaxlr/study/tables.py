"""Build what a study's tables other than [model] describe: inputs, measures, the horizon, and the options of a run.

The scope `outer` has the parameters and constants, but not the model's variables.
"""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import optax

from jaxlr.core.derived import Derived, Mean
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Average, Count, Discount, Ever, Final, Measure, Sum, Total
from jaxlr.core.parameters import split
from jaxlr.errors import InputError, positive_number, unknown
from jaxlr.estimators.kiefer_wolfowitz import KieferWolfowitz
from jaxlr.estimators.spsa import SPSA
from jaxlr.inputs.fits import Fit
from jaxlr.inputs.loading import load_sample
from jaxlr.inputs.ranking import rank
from jaxlr.inputs.sample import Sample
from jaxlr.inputs.sheets import folded
from jaxlr.optimization.feasible_set import feasible_set_of
from jaxlr.optimization.robbins_monro import robbins_monro
from jaxlr.study import schema
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import ADDED_FUNCTIONS, FUNCTIONS, LAWS, VALUE_NAME
from jaxlr.study.models import BuiltModel, PlaceholderModel
from jaxlr.study.scope import Labelled, Scope, labelled
from jaxlr.typing import Theta

_MEASURE_KINDS = ("total", "average", "final", "ever", "count", "sum", "mean")
_DISCOUNTS = ("discount_rate", "discount_factor")
_OPTIMIZER_SETTINGS = {"auto": [], "robbins_monro": list(inspect.signature(robbins_monro).parameters)}
_OPTIMIZER_SETTINGS |= {name: ["learning_rate"] for name in ("adam", "adagrad", "rmsprop", "sgd")}
# The keys of [run] that also apply to [optimize]. The others set the length of a single run.
_RUN_OPTIONS = ("seed", "method", "draws", "plain", "convert", "importance", "level", "window", "inputs")

_ADDED_LAWS = "erlang", "hyperexponential", "phase_type"
"""An input may have one of these names, as it could before they were laws."""


def fitted_inputs(tables: Mapping[str, schema.InputTable], folder: Path, scope: Scope) -> tuple[dict[str, Fit], Scope]:
    """Fit each input to its data. In the scope returned, `name()` is its law and `name.shape` a parameter of it."""
    # An input's name is only ever called, so a station or a variable may share it.
    scope.mistakes += Scope({}).with_names("inputs", tables).mistakes
    fits: dict[str, Fit] = {}
    sources: dict[tuple[Path, str], dict[str, set[int]]] = {}
    for name, table in tables.items():
        with scope.collecting(f"inputs.{name}"):
            if name in (*FUNCTIONS, *LAWS) and name not in (*ADDED_FUNCTIONS, *_ADDED_LAWS):
                raise InputError(f"{name}() already has a meaning. Choose another name.")
            sample = load_sample(folder / table.data, **table.model_dump(exclude={"data", "family"}))
            fits[name] = _fit(sample, table.family)
            # Inputs that pick different rows of one column are independent.
            source = (folder / table.data).resolve(), folded(f"{table.sheet or ''}/{sample.name}")
            earlier, rows = sources.setdefault(source, {}), set(sample.places.tolist())
            twin, earlier[name] = next((other for other in earlier if earlier[other] & rows), None), rows
            if twin is not None:
                fits[name] = fits[name].warned(
                    f"It has the same data as {twin!r}, but their errors are added as if independent. "
                    "Use one input in both places."
                )
    scope = scope.with_names("inputs", fitted_theta(fits))
    # Without its fit, every use of an input would be reported as a further mistake.
    scope.raise_mistakes()
    scope.inputs = {name: (fit.family, list(fit.parameters)) for name, fit in fits.items()}
    return fits, scope


def warned_if_unused(fits: Mapping[str, Fit], scope: Scope) -> dict[str, Fit]:
    """Add a warning to each fit that no expression uses, as the error from its data would otherwise seem to be 0."""
    unused = "No expression uses it, so its data do not affect the result. Use it, or remove it."
    return {name: fit.warned(unused) if scope.used.isdisjoint(fit.entries(name)) else fit for name, fit in fits.items()}


def fitted_theta(fits: Mapping[str, Fit]) -> dict[str, float]:
    return {
        entry: value
        for name, fit in fits.items()
        for entry, value in zip(fit.entries(name), fit.parameters.values(), strict=True)
    }


def _fit(sample: Sample, family: str | None) -> Fit:
    best = rank(sample, family).best
    if family is None:
        return best.warned(f'No family was given, and {best.family} has the best AIC. Set family = "{best.family}".')
    return best


def measure(key: str, table: schema.MeasureTable, built: BuiltModel, outer: Scope) -> Measure | Derived:
    """Build one entry of [measures]. A mistake gives a placeholder."""
    given = table.model_dump(exclude_none=True)
    with outer.collecting(key):
        kinds = [kind for kind in _MEASURE_KINDS if kind in given]
        if len(kinds) != 1:
            raise InputError(f"give exactly one of {', '.join(_MEASURE_KINDS)}.")
        [kind] = kinds
        discount = {name: outer.of_theta(f"{key}.{name}", given[name]) for name in _DISCOUNTS if name in given}
        if discount and kind not in ("total", "count", "sum"):
            raise InputError("only a total, a count or a sum can be discounted.")
        if (table.at is None) == (kind in ("sum", "mean")):
            raise InputError(
                'sum and mean, and only they, name an event, as in { mean = "wait", at = "desk.started" }.'
            )
        if kind == "final":
            time = outer.constant(f"{key}.time", table.time, lists=True)
            return Final(built.state_scope.function(f"{key}.final", table.final, lists=True), time=time)
        if table.time is not None:
            raise InputError('only final takes a time, as in { final = "infected", time = 10 }.')
        return _measure_of_kind(kind, f"{key}.{kind}", given[kind], table.at or "", discount, built)
    return Final(0.0)


def _measure_of_kind(
    kind: str, key: str, source: str, at: str, discount: dict[str, Discount], built: BuiltModel
) -> Measure | Derived:
    between_jumps = not built.model.continuous
    if kind == "ever":
        return Ever(built.state_scope.function(key, source, time=between_jumps, lists=True))
    if kind in ("total", "average"):
        quantity = built.step_scope.function(key, source, time=between_jumps, lists=True)
        return Total(quantity, **discount) if kind == "total" else Average(quantity)
    if isinstance(built.model, PlaceholderModel) and not built.model.countable:
        built = built._replace(state_scope=built.state_scope.with_any_names())
    else:
        Count(source if kind == "count" else at).check(built.model)
    if kind == "count":
        return Count(source, **discount)
    quantity = built.event_scopes.get(at, built.state_scope).function(key, source, lists=True)
    return Sum(quantity, at=at, **discount) if kind == "sum" else Mean(quantity, at=at)


def derived(table: Mapping[str, object], measures: list[str], outer: Scope) -> dict[str, Derived]:
    """Build [derived]. Each entry may use the measures, θ, and the entries above it."""
    built = {}
    for name, source in table.items():
        built[name] = Derived(function := _function_of_means(f"derived.{name}", source, [*measures, *built], outer))
        if name in measures:
            outer.add_mistake("", f"{function.label}: the name is taken by measures.{name}. Rename one of them.")
    return built


def _function_of_means(key: str, source: object, measures: list[str], outer: Scope) -> Labelled:
    """Build a function of (theta, means) from an expression of measures, parameters and constants."""
    scope = outer.with_names("measures", [])
    scope.names |= dict.fromkeys(measures, "measures")
    # Drop the SBML rules that read the state, or they would be applied to the means of measures with the same names.
    scope.definitions = {
        x: text
        for x, text in outer.definitions.items()
        if x not in scope.names and outer.names.keys() >= set(VALUE_NAME.findall(text))
    }
    expression = scope.expression(key, source, time=False)
    with outer.collecting():
        for both in sorted(expression.names & outer.names.keys() & {*measures}):
            raise expression.error(f"{both!r} could be the measure or {outer.names[both]}. Rename one of them.")
    return labelled(lambda theta, means: Evaluation(expression, theta, means).number(), expression.label)


def horizon(file: schema.StudyFile, built: BuiltModel, scope: Scope) -> Horizon | None:
    """Build [horizon]. A mistake gives None."""
    table = file.horizon or schema.HorizonTable()
    time, steps = scope.of_theta("horizon.time", table.time), scope.of_theta("horizon.steps", table.steps)
    until = built.state_scope.function("horizon.until", table.until, time=not built.model.continuous)
    regeneration = built.state_scope.function("horizon.regeneration", table.regeneration, time=False)
    limits = {key: scope.constant(f"horizon.{key}", getattr(table, key)) for key in ("max_steps", "warmup")}
    with scope.collecting("horizon"):
        if file.horizon is None and isinstance(file.model, schema.SbmlTable):
            raise InputError("an SBML model does not say how long to run. Give a time, as in --time 50.")
        return Horizon(
            time=time, steps=steps, until=until, steady_state=table.steady_state, regeneration=regeneration, **limits
        )
    return None


def run_options(run: schema.RunTable, built: BuiltModel, scope: Scope) -> dict[str, Any]:
    """Turn [run] into keyword arguments of `jaxlr.gradient`."""
    if run.paths and run.precision:
        scope.add_mistake("run", "give paths or precision, not both. max_paths limits a run to a precision.")
    options = run.model_dump(exclude_none=True)
    if run.draws is not None:
        options.setdefault("method", "hybrid")
    if "convert_rate" in options:
        options["convert"] = options.pop("convert_rate")
    if run.level is not None:
        options["level"] = built.state_scope.function("run.level", run.level, time=False)
    if isinstance(run.importance, dict):
        options["importance"] = {
            name: scope.constant_or_law(f"run.importance.{name}", x) for name, x in run.importance.items()
        }
    return options


def optimize_options(
    table: schema.OptimizeTable, measures: list[str], theta: Theta, options: Mapping[str, object], scope: Scope
) -> dict[str, Any]:
    """Turn [optimize] into keyword arguments of `jaxlr.optimize`."""
    arguments = {name: options[name] for name in _RUN_OPTIONS if name in options} | table.model_dump(exclude_none=True)
    with scope.collecting("optimize"):
        if (table.minimize is None) == (table.maximize is None):
            raise InputError('give one of minimize and maximize, as in minimize = "wait + 0.1 * rate".')
        sense = "maximize" if table.minimize is None else "minimize"
        arguments[sense] = _function_of_means(f"optimize.{sense}", arguments[sense], measures, scope)
    with scope.collecting("optimize"):
        if constants := [name for name in table.over if name in scope.constants]:
            raise InputError(f"over: {constants[0]!r} is a constant. To optimise it, move it to [parameters].")
        feasible_set_of(table.over, split(theta)[1])
    with scope.collecting("optimize.optimizer"):
        arguments["optimizer"] = _optimizer(table.optimizer)
    with scope.collecting("optimize.method"):
        if isinstance(table.method, dict):
            arguments["method"] = _differences(**table.method)
    return arguments


def _differences(name: object = None, **settings: Any) -> KieferWolfowitz:
    """Build a method of differences from a table of its name and its settings."""
    kinds, keys = {x.name: x for x in (KieferWolfowitz, SPSA)}, list(inspect.signature(KieferWolfowitz).parameters)
    if not (isinstance(name, str) and name in kinds):
        raise InputError('a table is for differences, as in { name = "spsa", step = 0.2 }, or "kiefer-wolfowitz".')
    for key in settings.keys() - keys:
        raise InputError(unknown("key", key, keys))
    return kinds[name](**settings)


def _optimizer(given: object) -> optax.GradientTransformation | None:
    """Build the optimizer from its name, or from a table of the name and its settings. "auto" gives None."""
    settings: schema.Document = dict(given) if isinstance(given, dict) else {"name": "auto" if given is None else given}
    name = str(settings.pop("name", "robbins_monro")).replace("-", "_")
    if name not in _OPTIMIZER_SETTINGS:
        raise InputError(unknown("optimizer", name, _OPTIMIZER_SETTINGS))
    for key in settings.keys() - _OPTIMIZER_SETTINGS[name]:
        raise InputError(unknown("key", key, _OPTIMIZER_SETTINGS[name]))
    if name in ("auto", "robbins_monro"):
        return None if name == "auto" else robbins_monro(**settings)
    return getattr(optax, name)(positive_number("learning_rate", settings.get("learning_rate", 0.01)))
