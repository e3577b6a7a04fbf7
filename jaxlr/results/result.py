"""The result of `gradient`: estimates with their intervals, as pytrees, a table, plain records or JSON."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlr.core.elements import Shapes, as_arrays
from jaxlr.core.parameters import Layout
from jaxlr.display import FORMAT, Shown, Table, finite_or_none
from jaxlr.results.confidence import CONFIDENCE
from jaxlr.results.elasticities import Elasticities
from jaxlr.results.estimates import Estimate, is_noisy, json_entry, refusals, rounded, row_label
from jaxlr.results.input_error import InputUncertainty
from jaxlr.typing import PyTree, Real, Theta

if TYPE_CHECKING:
    from jaxlr.results.curve_result import Curves

ESTIMATE_HEADINGS = "estimate", "std. error", f"{CONFIDENCE:.0%} interval", "variance/path"
_NO_INPUT_ERROR = InputUncertainty(None, None, {}, None)
_DETAILS = {
    "warmup": "warm-up {:,g}",
    "window": "window {:,} steps",
    "batches": "{} batches",
    "effective_paths": "effective sample size {:,.0f}",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Result(Shown):
    """What `gradient` returns. It prints as a table.

    If the problem has a dict of measures, each estimate below is a dict with the same keys. For a measure that is an
    array, each estimate has that array's axes first, as from `jax.jacobian`.
    """

    paths: int
    events: int
    seed: int
    seconds: dict[str, float]
    warnings: list[str]
    _estimates: list[Estimate]
    _layout: Layout
    _keyed: bool
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Facts that only some runs have: warmup, window, effective_paths, mean_weight, states, fd_step, unchecked."""
    _from_data: dict[str, InputUncertainty] = dataclasses.field(default_factory=dict)
    _theta: dict[str, float] = dataclasses.field(default_factory=dict)
    _elasticities: Elasticities | None = None
    """Set when a result is loaded, because its file may lack the θ to compute them from."""
    _stores_variances: bool = True
    """False if it was loaded from a file without them, so that `to_dict` gives that file's JSON."""
    _shapes: Shapes = dataclasses.field(default_factory=dict)
    _effective_paths: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def value(self) -> PyTree:
        """The measure's mean."""
        return self._by_measure(lambda e: e.value)

    @property
    def value_stderr(self) -> PyTree:
        return self._by_measure(lambda e: e.stderr)

    @property
    def value_interval(self) -> PyTree:
        """The 95% interval of `value`, as (low, high)."""
        return self._by_measure(lambda e: (e.low, e.high))

    @property
    def value_variance(self) -> PyTree:
        """The variance per path of `value`."""
        return self._by_measure(lambda e: variance_of(self, e))

    @property
    def gradient(self) -> PyTree:
        """The derivatives, shaped like θ. Those that were refused or not asked for are NaN."""
        return self._gradients(lambda e: e.value)

    @property
    def stderr(self) -> PyTree:
        """The standard errors of `gradient`."""
        return self._gradients(lambda e: e.stderr)

    @property
    def variance(self) -> PyTree:
        """The variances per path of `gradient`, which are `paths` × `stderr`².

        In the long run a path is one cycle, or one whole run. An exact result has 0.
        """
        return self._gradients(lambda e: variance_of(self, e))

    @property
    def interval(self) -> PyTree:
        """The 95% intervals of `gradient`, with (low, high) in place of each leaf."""
        return self._gradients(lambda e: e.low, lambda e: e.high)

    @property
    def method(self) -> PyTree:
        """The name of the estimator of each derivative, shaped like `gradient`."""
        return self._gradients(lambda e: e.method)

    @property
    def elasticities(self) -> Elasticities:
        """θ / value × derivative, with intervals, ranked for each measure."""
        return self._elasticities or Elasticities.of(self._estimates, self._theta)

    @property
    def hessian(self) -> PyTree:
        """With order 2, the second derivatives, shaped as `jax.hessian` shapes them."""
        return self._hessians("value")

    @property
    def hessian_stderr(self) -> PyTree:
        return self._hessians("stderr")

    @property
    def input_stderr(self) -> PyTree:
        """With inputs, the standard error of `value` that comes from fitting them to finite data."""
        return self._by_measure(lambda e: self._from_data.get(e.measure, _NO_INPUT_ERROR).input_stderr)

    @property
    def total_interval(self) -> PyTree:
        """With inputs, the 95% interval of `value` for the errors of the simulation and of the data together."""
        return self._by_measure(lambda e: self._from_data.get(e.measure, _NO_INPUT_ERROR).total_interval)

    def to_records(self) -> list[dict[str, Any]]:
        """One dict of plain values per row of the table, as `pandas.DataFrame` and `csv` take them."""
        return [record_of(self, e) for e in self._estimates]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr grad --json` prints."""
        measures: dict[str, Any] = {}
        for e in self._estimates:
            entry = json_entry(e)
            if self._stores_variances and not e.refused:
                entry["variance"] = finite_or_none(variance_of(self, e))
            if e.parameter is None:
                from_data = self._from_data.get(e.measure, _NO_INPUT_ERROR).to_dict() if self._from_data else {}
                measures[e.measure] = entry | from_data | {"gradient": {}}
                continue
            entry |= {} if e.refused else {"method": e.method, "why": e.why}
            if e.second is None:
                measures[e.measure]["gradient"][e.parameter] = entry
                continue
            hessian = measures[e.measure].setdefault("hessian", {})
            hessian.setdefault(e.parameter, {})[e.second] = hessian.setdefault(e.second, {})[e.parameter] = entry
        for name, ranked in self.elasticities.to_dict().items():
            measures[name] |= {"elasticities": ranked} if ranked else {}
        return run_to_dict(self, self.details, measures)

    def _blocks(self) -> list[Table | str]:
        rows: list[tuple[str, ...]] = [("", *ESTIMATE_HEADINGS, "method", "")]
        for e in self._estimates:
            why = "biased" if e.method == "fd" else "" if e.why == "asked for" else (e.why or "").partition(":")[0]
            method = ("", "") if e.refused else (e.method or "", why and f"({why})")
            rows.append((row_label(e), *cells_of(self, e), *method))
            if e.parameter is None:
                rows += self._input_error_rows(e)
        return [Table(rows, "<>><><<"), "\n".join(self._footer())]

    def _refusals(self) -> list[str]:
        return refusals(self._estimates)

    def _input_error_rows(self, estimate: Estimate) -> list[tuple[str, ...]]:
        stderr, interval, shares, largest = self._from_data.get(estimate.measure, _NO_INPUT_ERROR)
        if stderr is None or interval is None or largest is None:
            return []
        _, own, *_ = rounded(estimate._replace(stderr=stderr))
        _, both, low, high = rounded(
            estimate._replace(stderr=math.hypot(stderr, estimate.stderr), low=interval[0], high=interval[1])
        )
        most = f"({shares[largest]:.0%} from {largest}, which most needs data)" * (len(shares) > 1)
        return [
            ("  error of the data", "", own, "", "", "", most),
            ("  both errors", "", both, f"[{low}, {high}]", "", "", ""),
        ]

    def _footer(self) -> list[str]:
        if "states" in self.details:
            return [f"exact, on {self.details['states']:,} states, in {sum(self.seconds.values()):.1f} s"]
        lines = [summary(self)]
        notes = [words.format(self.details[name]) for name, words in _DETAILS.items() if name in self.details]
        return lines + [", ".join(notes)] * bool(notes)

    def _by_measure(self, read: Callable[[Estimate], PyTree]) -> PyTree:
        """Apply `read` to the estimate of each measure's value."""
        found = as_arrays({e.measure: read(e) for e in self._estimates if e.parameter is None}, self._shapes, np)
        return found if self._keyed else next(iter(found.values()))

    def _like_theta(self, leaf: Callable[[list[str], tuple[int, ...]], PyTree]) -> Theta:
        """A pytree shaped like θ. `leaf` makes each leaf from its entries' names and its shape."""
        leaves = [leaf(self._layout.entries(index), shape) for index, shape in enumerate(self._layout.shapes)]
        return self._layout.join(leaves, keep_others=False)

    def _gradients(self, *readers: Callable[[Estimate], PyTree]) -> PyTree:
        found = {(e.measure, e.parameter): e for e in self._estimates if e.second is None}

        def leaf(measure: str, names: list[str], shape: tuple[int, ...]) -> PyTree:
            rows = [found.get((measure, name), Estimate(measure, name)) for name in names]
            columns = ([read(row) for row in rows] for read in readers)
            arrays = tuple(np.reshape(column, shape) if shape else column[0] for column in columns)
            return arrays if len(readers) > 1 else arrays[0]

        return self._by_measure(lambda e: self._like_theta(functools.partial(leaf, e.measure)))

    def _hessians(self, field: str) -> PyTree:
        found = {}
        for e in (e for e in self._estimates if e.second):
            found[e.measure, e.parameter, e.second] = found[e.measure, e.second, e.parameter] = getattr(e, field)
        if not found:
            raise AttributeError("This result has no second derivatives. Ask for order=2.")

        def blocks(measure: str, rows: list[str], row_shape: tuple[int, ...]) -> Theta:
            def block(columns: list[str], shape: tuple[int, ...]) -> Real:
                entries = [found.get((measure, a, b), math.nan) for a in rows for b in columns]
                return np.reshape(entries, row_shape + shape)[()]

            return self._like_theta(block)

        return self._by_measure(lambda e: self._like_theta(functools.partial(blocks, e.measure)))


def estimates_of(result: Result) -> list[Estimate]:
    return result._estimates


def variance_of(result: Result, estimate: Estimate) -> float:
    """The variance per path. For a function of means, such as a ratio, it is that of the delta method."""
    return result.paths * estimate.stderr * estimate.stderr


def record_of(result: Result, estimate: Estimate) -> dict[str, object]:
    return {**estimate.record(), "variance": finite_or_none(variance_of(result, estimate))}


def cells_of(result: Result, estimate: Estimate) -> tuple[str, str, str, str]:
    """An estimate as text, under `ESTIMATE_HEADINGS`."""
    if estimate.refused:
        return "refused", "", "", ""
    value, stderr, low, high = rounded(estimate)
    variance = f"{variance_of(result, estimate):#.3g}" if is_noisy(estimate) else "0"
    return value, stderr, f"[{low}, {high}]", f"{float(variance):,.0f}" if 100 <= float(variance) < 1e7 else variance


def theta_of(result: Result) -> Theta:
    """The numbers of θ in its own shape, with NaN for those that the result does not hold."""
    return result._like_theta(lambda names, shape: np.reshape([result._theta.get(x, np.nan) for x in names], shape))


def shapes_of(result: Result) -> Shapes:
    return result._shapes


def effective_paths_of(result: Result) -> dict[str, float]:
    """By measure, under importance sampling. `details` has only the least, and a loaded result has none."""
    return result._effective_paths


def is_keyed(result: Result) -> bool:
    """Whether the result's properties are dicts by measure."""
    return result._keyed


def warnings_of(results: Iterable[tuple[str, Iterable[str]]]) -> dict[str, list[str]]:
    """From the names and the warnings of some results: each distinct warning, with the names of those that have it."""
    names: dict[str, list[str]] = {}
    for name, warnings in results:
        for warning in warnings:
            names.setdefault(warning, []).append(name)
    return names


def run_to_dict(
    run: "Result | Curves", details: Mapping[str, object], measures: Mapping[str, object]
) -> dict[str, Any]:
    """The JSON of a `Result` or of `Curves`."""
    head = {"format": FORMAT, "paths": run.paths, "events": run.events, "seed": run.seed, "confidence": CONFIDENCE}
    return head | {"seconds": dict(run.seconds), **details, "measures": measures, "warnings": list(run.warnings)}


def summary(run: "Result | Curves") -> str:
    return (
        f"{run.paths:,} path{'s' * (run.paths != 1)}, {run.events:,} events, seed {run.seed}; "
        f"compiled in {run.seconds['compile']:.1f} s, ran in {run.seconds['run']:.1f} s"
    )
