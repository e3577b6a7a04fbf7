"""Convert results to JSON documents and back.

A document is the result's `to_dict()`, plus what that leaves out under "saved". A command's JSON lacks that key.
A malformed document raises a built-in or pydantic error, which `load_result` puts into words.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxlr.core.elements import as_arrays
from jaxlr.core.parameters import Layout
from jaxlr.core.path_table import PathTable
from jaxlr.core.paths import Paths
from jaxlr.display import FORMAT
from jaxlr.errors import InputError
from jaxlr.inputs.families import FAMILIES
from jaxlr.inputs.fits import Fit, Fits
from jaxlr.inputs.sample import Sample
from jaxlr.optimization.feasible_set import FeasibleSet
from jaxlr.optimization.result import SIDES, Answer, History, Optimum, start_of
from jaxlr.results.comparison import Comparison, HorizonComparison, methods_of
from jaxlr.results.curve_result import Curve, Curves
from jaxlr.results.elasticities import Elasticities
from jaxlr.results.estimates import Estimate, as_refused
from jaxlr.results.input_error import InputUncertainty, SupportEnd
from jaxlr.results.result import Result, is_keyed, shapes_of, theta_of
from jaxlr.results.sweep_result import Sweep
from jaxlr.stored import schema
from jaxlr.stored.trees import packed, split_stored, theta_from_names, unpacked

Saved = dict[str, Any]
"""The "saved" part of a document. It is empty for a command's JSON."""


def document_of(result: object) -> Mapping[str, object]:
    saved: Saved
    match result:
        case Paths():
            return {"format": FORMAT, "saved": {"paths": packed(result)}}
        case Result():
            saved = _structure(result)
        case Comparison() | HorizonComparison():
            results = result.results if isinstance(result, Comparison) else methods_of(result)
            saved = _structure(next(iter(results.values()))) if results else {}
        case Sweep():
            saved = _structure(result.results[0])
        case Curves():
            saved = {"theta": packed(result.theta)}
        case Optimum():
            saved = {"theta": packed(start_of(result)), "history": packed(result.history)}
            saved["objective"] = result.objective.measure if result.objective else "objective"
        case Fits():
            saved = {"fits": [{"theta": packed(fit.theta), "warnings": list(fit.warnings)} for fit in result]}
            if result.sample:
                fields = vars(result.sample).items()
                saved["sample"] = {name: packed(x) if isinstance(x, np.ndarray) else x for name, x in fields}
        case PathTable():
            saved = {}
        case _:
            raise InputError(
                "save_result takes all that gradient, compare, sweep, curves, optimize, fit or simulate returned, "
                f"and then the file's name. It was given a {type(result).__name__}."
            )
    return result.to_dict() | {"saved": saved}


def _structure(result: Result) -> Saved:
    shapes = {name: list(shape) for name, shape in shapes_of(result).items()}
    return {"theta": packed(theta_of(result)), "keyed": is_keyed(result)} | ({"shapes": shapes} if shapes else {})


def result_of(document: dict[str, Any]) -> object:
    """The result in a document, whose kind is told by a key. None if it has none of those keys."""
    saved = document.pop("saved", {})
    if "paths" in saved:
        return _paths(saved)
    for key, fields, read in (
        ("methods", schema.Compare, _comparison),
        ("horizons", schema.CompareHorizons, _horizon_comparison),
        ("points", schema.Sweep, _sweep),
        ("fits", schema.Fits, _fits),
        ("iterations", schema.Optimize, _optimum),
        ("times", schema.Curves, _curves),
        ("measures", schema.Gradient, _result),
        ("paths", schema.Simulate, _path_table),
    ):
        if key in document:
            stored: Any = fields.model_validate(document)
            return read(stored, saved)
    return None


def _result(stored: schema.Gradient, saved: Saved) -> Result:
    estimates, from_data, ranked = [], {}, {}
    for name, measure in stored.measures.items():
        own = list(_estimates(name, measure))
        slopes = {e.parameter: e for e in own if not e.second}
        ranked[name] = [_with_numbers(slopes[x.model_dump()["parameter"]], x) for x in measure.elasticities]
        estimates += own
        if found := _input_error(measure):
            from_data[name] = found
    leaves, layout, places = _theta([e.parameter for e in estimates if e.parameter], saved)
    theta = {name: float(leaves[leaf].flat[element]) for name, (leaf, element) in places.items()}
    shapes = {name: tuple(shape) for name, shape in dict(saved.get("shapes", {})).items()}
    if not all(0 < size <= math.prod(shape) <= len(stored.measures) for shape in shapes.values() for size in shape):
        raise ValueError("the shapes of its measures do not fit them")
    keyed = saved.get("keyed") is not False or len(as_arrays(dict.fromkeys(stored.measures), shapes)) > 1
    details, elasticities = dict(stored.model_extra or {}), Elasticities(ranked)
    return Result(
        **_run_fields(stored),
        _estimates=estimates,
        _layout=layout,
        _keyed=keyed,
        details=details,
        _from_data=from_data,
        _theta=theta,
        _elasticities=elasticities,
        _stores_variances=any(x.variance is not None for x in stored.measures.values()),
        _shapes=shapes,
    )


def _estimates(name: str, measure: schema.Measure) -> Iterator[Estimate]:
    yield _with_numbers(Estimate(name, None), measure)
    for parameter, entry in measure.gradient.items():
        yield _with_numbers(Estimate(name, parameter), entry)
    names = list(measure.gradient) if measure.hessian else []
    for index, parameter in enumerate(names):
        for second in names[index:]:
            yield _with_numbers(Estimate(name, parameter, second=second), measure.hessian[parameter][second])


def _with_numbers(row: Estimate, entry: schema.Numbers | schema.Refused) -> Estimate:
    if isinstance(entry, schema.Refused):
        return as_refused(row, entry.refused)
    if isinstance(entry, schema.Derivative):
        row = row._replace(method=entry.method, why=entry.why)
    low, high = entry.interval
    if entry.stderr < 0 or entry.value < low or entry.value > high:
        raise ValueError(f"an estimate of {row.measure!r} lies outside its interval, or has an error below 0")
    return row._replace(value=entry.value, stderr=entry.stderr, low=low, high=high)


def _input_error(entry: schema.Value) -> InputUncertainty | None:
    if entry.input_shares is None:
        return None
    both = (entry.total_interval[0], entry.total_interval[1]) if entry.total_interval else None
    return InputUncertainty(entry.input_stderr, both, entry.input_shares, entry.needs_data)


def _run_fields(stored: schema.Run) -> dict[str, Any]:
    return stored.model_dump(include={"paths", "events", "seed", "seconds", "warnings"})


def _theta(names: list[str], saved: Saved) -> tuple[list[np.ndarray], Layout, dict[str, tuple[int, int]]]:
    """θ's leaves and layout, and the (leaf, element) of each entry by name."""
    leaves, layout = split_stored(unpacked(saved["theta"]) if "theta" in saved else theta_from_names(names))
    places = {name: (i, j) for i in range(len(leaves)) for j, name in enumerate(layout.entries(i))}
    if missing := set(names) - set(places):
        raise ValueError(f"its θ has no {min(missing)!r}")
    return leaves, layout, places


def _comparison(stored: schema.Compare, saved: Saved) -> Comparison:
    return Comparison(
        {name: _result(x, saved) for name, x in stored.methods.items() if isinstance(x, schema.Gradient)},
        {name: x.refused for name, x in stored.methods.items() if isinstance(x, schema.Refused)},
    )


def _horizon_comparison(stored: schema.CompareHorizons, saved: Saved) -> HorizonComparison:
    horizons = [x.at for x in stored.horizons]
    if horizons != sorted(set(horizons)):
        raise ValueError("its horizons do not rise")
    return HorizonComparison(stored.limit, horizons, [_comparison(x, saved) for x in stored.horizons])


def _sweep(stored: schema.Sweep, saved: Saved) -> Sweep:
    if {np.shape(at) for x in stored.points for at in (x.at, x.sampled_at)} != {np.shape(stored.parameter)}:
        raise ValueError("a point does not have a number for each parameter")
    # The θ that was saved is the first point's only.
    results = [dataclasses.replace(_result(x, saved), _theta={}) for x in stored.points]
    return Sweep(stored.parameter, [x.at for x in stored.points], results, [x.sampled_at for x in stored.points])


def _curves(stored: schema.Curves, saved: Saved) -> Curves:
    def curve(measure: str, kind: str, parameter: str | None, entry: schema.Curve | schema.Refused) -> Curve:
        if isinstance(entry, schema.Refused):
            return Curve(measure, kind, parameter, *np.full((4, len(stored.times)), np.nan), refused=entry.refused)
        if {len(entry.value), len(entry.stderr), len(entry.interval)} != {len(stored.times)}:
            raise ValueError(f"a curve of {measure!r} does not have a number for each time")
        low, high = np.transpose(entry.interval)
        return Curve(measure, kind, parameter, np.array(entry.value), np.array(entry.stderr), low, high)

    curves, methods = [], {}
    for name, mean in stored.measures.items():
        curves += [curve(name, kind, None, entry) for kind, entry in (("mean", mean), ("sd", mean.sd)) if entry]
        curves += [curve(name, "gradient", parameter, entry) for parameter, entry in mean.gradient.items()]
        methods[name] = {key: x.method for key, x in mean.gradient.items() if isinstance(x, schema.Curve) and x.method}
    theta = {name: float(x) for name, x in (unpacked(saved.get("theta")) or {}).items()}
    return Curves(np.array(stored.times), theta, **_run_fields(stored), _curves=curves, method=methods)


def _optimum(stored: schema.Optimize, saved: Saved) -> Optimum:
    names, runs = list(stored.parameters), list(zip(*stored.parameters.values(), strict=True))
    converged = stored.converged if isinstance(stored.converged, list) else [stored.converged]
    doubts = ["" if done else "It did not converge." for done, _ in zip(converged, runs, strict=True)]

    def column(field: str) -> np.ndarray:
        return np.array([[getattr(entry, field) for entry in run] for run in runs], float)

    def ends(field: str) -> np.ndarray:
        return np.moveaxis(np.where(np.isnan(column(field)), [-np.inf, np.inf], column(field)), -1, 0)

    numbers = {name: number for number, name in SIDES.items()}
    sides = np.array([[numbers[entry.active] for entry in run] for run in runs])
    low, high = ends("interval")
    # The bounds are not stored. They only clip the total intervals, whose outermost ends serve as well.
    least, most = ends("total_interval")
    leaves, layout, places = _theta(names, saved)
    history = History(**unpacked(saved["history"])) if saved else History({}, np.zeros(0), {}, [], 0)
    courses = history.objective, *(history.theta[name] for name in names if history.objective.size)
    if history.objective.size and {x.shape[-1] for x in courses} != {stored.iterations}:
        raise ValueError("its history does not have a number for each iteration")
    objective = stored.objective
    return Optimum(
        **_run_fields(stored),
        objective=_with_numbers(Estimate(saved.get("objective", "objective"), None), objective) if objective else None,
        measures={name: _with_numbers(Estimate(name, None), entry) for name, entry in stored.measures.items()},
        from_data=_input_error(objective) if objective else None,
        methods={name: entry.method for name, entry in zip(names, runs[0], strict=True) if entry.method},
        history=history,
        stopped=stored.stopped,
        runs=len(runs) if isinstance(stored.converged, list) else None,
        iterations=stored.iterations,
        _answer=Answer(column("value"), column("stderr"), low, high, sides, column("input_stderr"), doubts),
        _region=FeasibleSet(tuple(places[name] for name in names), tuple(names), least.min(0), most.max(0), ()),
        _leaves=leaves,
        _layout=layout,
    )


def _fits(stored: schema.Fits, saved: Saved) -> Fits:
    counts = {} if stored.observations is None else {"observations": stored.observations, "censored": stored.censored}
    # A command's JSON has the warnings of the best fit only.
    extras = saved.get("fits") or [{"warnings": stored.warnings}, *[{}] * (len(stored.fits) - 1)]
    size = (stored.observations or 0) - stored.censored
    fits = [_fit(fit, extra, size) for fit, extra in zip(stored.fits, extras, strict=True)]
    if "sample" not in saved:
        return Fits(fits, stored.warnings, None, counts)
    fields: dict[str, Any] = {name: unpacked(x) if isinstance(x, dict) else x for name, x in saved["sample"].items()}
    fields["warnings"] = tuple(fields["warnings"])
    return Fits(fits, stored.warnings, Sample(**fields))


def _fit(stored: schema.Fit, saved: Saved, size: int) -> Fit:
    covariance, edges = np.reshape(stored.covariance, (len(stored.parameters),) * 2), {}
    entries = _in_order_of(covariance, stored.parameters)
    parameters = {name: entry.value for name, entry in entries.items()}
    intervals = {name: (entry.interval[0], entry.interval[1]) for name, entry in entries.items()}
    for name, entry in entries.items():
        if entry.one_sided:
            # A support end's mean squared error is 2 (reach / (size - 1))², and its interval gives the sign of reach.
            reach = math.copysign(entry.stderr * (size - 1) / math.sqrt(2), sum(entry.interval) - 2 * entry.value)
            edges[name] = SupportEnd(entry.value, reach, size, logarithmic=stored.family == "pareto")
    law = None if stored.family == "model" else FAMILIES[stored.family].law(**parameters)
    theta = unpacked(saved["theta"]) if "theta" in saved else dict(parameters)
    warnings = tuple(saved.get("warnings", ()))
    fields = stored.family, parameters, covariance, intervals, stored.log_likelihood, law, theta, edges, warnings
    return Fit(*fields, stored.ks_distance)


def _in_order_of(
    covariance: np.ndarray, entries: Mapping[str, schema.FittedParameter]
) -> dict[str, schema.FittedParameter]:
    """Put the parameters in the order of the covariance's rows, by their errors: a tool may have sorted the keys."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    rows = np.argsort(errors, kind="stable")
    names = [name for _, name in sorted(zip(rows, sorted(entries, key=lambda x: entries[x].stderr), strict=True))]
    if not np.allclose(errors, [entries[name].stderr for name in names], atol=0):
        raise ValueError("a covariance does not match the errors")
    for pair in itertools.pairwise(rows) if names != list(entries) else ():
        swapped = np.arange(len(rows))
        swapped[list(pair)] = pair[::-1]
        if errors[pair[0]] == errors[pair[1]] and not np.allclose(covariance[swapped][:, swapped], covariance, atol=0):
            raise ValueError("its parameters were reordered, and two with equal errors cannot be told apart")
    return {name: entries[name] for name in names}


def _path_table(stored: schema.Simulate, _: Saved) -> PathTable:
    for path in stored.paths:
        if "t" not in path or list(path) != list(stored.paths[0]) or len(set(map(len, path.values()))) > 1:
            raise ValueError("its paths must have the same columns, t among them, each of the path's length")
    return PathTable(stored.paths, stored.seed)


def _paths(saved: Saved) -> Paths:
    paths = Paths(**unpacked(saved["paths"]))
    count, length = paths.mask.shape
    if paths.times.shape != (count, length + 1) or paths.events.shape != (count, length):
        raise ValueError("its arrays differ in length")
    return paths
