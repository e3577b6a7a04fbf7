"""Estimates with their intervals: as pytrees, a table, plain records or JSON."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxlr.core.parameters import Layout
from jaxlr.results.confidence import CONFIDENCE
from jaxlr.results.elasticities import Elasticities
from jaxlr.results.estimates import Estimate, numbers_of, refusals, rounded, row_label
from jaxlr.results.input_error import InputUncertainty
from jaxlr.results.tables import Shown, Table

FORMAT = 1
_DETAILS = {
    "warmup": "warm-up {:,g}",
    "window": "window {:,} steps",
    "effective_paths": "effective sample size {:,.0f}",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Result(Shown):
    """What `gradient` returns. It prints as a table.

    If the problem has a dict of measures, each estimate below is a dict with the same keys.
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
    """What only some runs have: warmup, window, effective_paths, mean_weight, states, fd_step, unchecked."""
    _from_data: dict[str, InputUncertainty] = dataclasses.field(default_factory=dict)
    _theta: dict[str, float] = dataclasses.field(default_factory=dict)
    _elasticities: Elasticities | None = None
    """Those of a loaded result, whose file need not hold θ."""

    @property
    def value(self) -> Any:
        """The measure's mean."""
        return self._of_values(lambda e: e.value)

    @property
    def value_stderr(self) -> Any:
        return self._of_values(lambda e: e.stderr)

    @property
    def value_interval(self) -> Any:
        """The 95% interval of `value`, as (low, high)."""
        return self._of_values(lambda e: (e.low, e.high))

    @property
    def gradient(self) -> Any:
        """The derivatives, shaped like θ. Those that were refused or not asked for are NaN."""
        return self._of_gradients(lambda column: column("value"))

    @property
    def stderr(self) -> Any:
        """The standard errors of `gradient`."""
        return self._of_gradients(lambda column: column("stderr"))

    @property
    def interval(self) -> Any:
        """The 95% intervals of `gradient`, with (low, high) in place of each leaf."""
        return self._of_gradients(lambda column: (column("low"), column("high")))

    @property
    def method(self) -> Any:
        """The method that gave each of `gradient`."""
        return self._of_gradients(lambda column: column("method"))

    @property
    def elasticities(self) -> Elasticities:
        """θ / value × derivative, with intervals, ranked for each measure."""
        return self._elasticities or Elasticities.of(self._estimates, self._theta)

    @property
    def hessian(self) -> Any:
        """With order 2, the second derivatives, shaped as `jax.hessian` shapes them."""
        return self._of_hessians("value")

    @property
    def hessian_stderr(self) -> Any:
        return self._of_hessians("stderr")

    @property
    def input_stderr(self) -> Any:
        """With inputs, the standard error that their data put on `value`."""
        return self._of_values(lambda e: self._data_error(e).input_stderr)

    @property
    def total_interval(self) -> Any:
        """With inputs, the 95% interval of `value` for the errors of the simulation and of the data together."""
        return self._of_values(lambda e: self._data_error(e).total_interval)

    def _data_error(self, estimate: Estimate) -> InputUncertainty:
        return self._from_data.get(estimate.measure, InputUncertainty(None, None, {}, None))

    def to_records(self) -> list[dict[str, Any]]:
        """One dict of plain values per row of the table, as `pandas.DataFrame` and `csv` take them."""
        return [estimate.record() for estimate in self._estimates]

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxlr grad --json` prints."""
        measures: dict[str, Any] = {}
        for e in self._estimates:
            entry = numbers_of(e)
            if e.parameter is None:
                from_data = self._data_error(e).to_dict() if self._from_data else {}
                measures[e.measure] = entry | from_data | {"gradient": {}}
                continue
            entry = {"refused": e.refused} if e.refused else entry | {"method": e.method, "why": e.why}
            if e.second is None:
                measures[e.measure]["gradient"][e.parameter] = entry
                continue
            hessian = measures[e.measure].setdefault("hessian", {})
            hessian.setdefault(e.parameter, {})[e.second] = hessian.setdefault(e.second, {})[e.parameter] = entry
        for name, ranked in self.elasticities.to_dict().items():
            measures[name] |= {"elasticities": ranked} if ranked else {}
        return run_to_dict(self, self.details, measures)

    def _blocks(self) -> list[Table | str]:
        rows = [("", "estimate", "std. error", f"{CONFIDENCE:.0%} interval", "method", "")]
        for e in self._estimates:
            if e.refused:
                rows.append((row_label(e), "refused", "", "", "", ""))
            else:
                value, stderr, low, high = rounded(e)
                why = "biased" if e.method == "fd" else "" if e.why == "asked for" else (e.why or "").partition(":")[0]
                rows.append((row_label(e), value, stderr, f"[{low}, {high}]", e.method or "", why and f"({why})"))
            if e.parameter is None:
                rows += self._data_rows(e)
        return [Table(rows, "<>><<<"), "\n".join(self._footer())]

    def _refusals(self) -> list[str]:
        return refusals(self._estimates)

    def _data_rows(self, estimate: Estimate) -> list[Any]:
        stderr, interval, shares, largest = self._data_error(estimate)
        if stderr is None or interval is None or largest is None:
            return []
        _, own, *_ = rounded(estimate._replace(stderr=stderr))
        _, both, low, high = rounded(
            estimate._replace(stderr=math.hypot(stderr, estimate.stderr), low=interval[0], high=interval[1])
        )
        most = f"({shares[largest]:.0%} from {largest}, which most needs data)" * (len(shares) > 1)
        return [("  error of the data", "", own, "", "", most), ("  both errors", "", both, f"[{low}, {high}]", "", "")]

    def _footer(self) -> list[str]:
        if "states" in self.details:
            return [f"exact, on {self.details['states']:,} states, in {sum(self.seconds.values()):.1f} s"]
        lines = [summary(self)]
        notes = [words.format(self.details[name]) for name, words in _DETAILS.items() if name in self.details]
        return lines + [", ".join(notes)] * bool(notes)

    def _by_measure(self, values: dict[str, Any]) -> Any:
        return values if self._keyed else next(iter(values.values()))

    def _of_values(self, read: Callable[[Estimate], Any]) -> Any:
        return self._by_measure({e.measure: read(e) for e in self._estimates if e.parameter is None})

    def _of_gradients(self, read: Callable[[Callable[[str], Any]], Any]) -> Any:
        found = {(e.measure, e.parameter): e for e in self._estimates if e.second is None}

        def leaf(measure: str, index: int) -> Any:
            shape = self._layout.shapes[index]
            rows = [found.get((measure, name), Estimate(measure, name)) for name in self._layout.entries(index)]

            def column(field: str) -> Any:
                return np.reshape([getattr(row, field) for row in rows], shape) if shape else getattr(rows[0], field)

            return read(column)

        indices = range(len(self._layout.names))
        measures = [measure for measure, parameter in found if parameter is None]
        return self._by_measure(
            {m: self._layout.join([leaf(m, i) for i in indices], keep_others=False) for m in measures}
        )

    def _of_hessians(self, field: str) -> Any:
        layout, found = self._layout, {}
        for e in (e for e in self._estimates if e.second):
            found[e.measure, e.parameter, e.second] = found[e.measure, e.second, e.parameter] = getattr(e, field)
        if not found:
            raise AttributeError("This result has no second derivatives. Ask for order=2.")

        def block(measure: str, i: int, j: int) -> Any:
            rows = [found.get((measure, a, b), math.nan) for a in layout.entries(i) for b in layout.entries(j)]
            return np.reshape(rows, layout.shapes[i] + layout.shapes[j])[()]

        def like_theta(leaf: Callable[[int], Any]) -> Any:
            return layout.join([leaf(i) for i in range(len(layout.names))], keep_others=False)

        def hessian(measure: str) -> Any:
            return like_theta(lambda i: like_theta(lambda j: block(measure, i, j)))

        return self._by_measure({e.measure: hessian(e.measure) for e in self._estimates if e.parameter is None})


def estimates_of(result: Result) -> list[Estimate]:
    return result._estimates


def theta_of(result: Result) -> Any:
    """The numbers of θ in its own shape, with NaN for those that the result does not hold."""
    layout = result._layout
    leaves = [
        np.reshape([result._theta.get(name, np.nan) for name in layout.entries(leaf)], shape)
        for leaf, shape in enumerate(layout.shapes)
    ]
    return layout.join(leaves, keep_others=False)


def is_keyed(result: Result) -> bool:
    """Whether its estimates are dicts by measure."""
    return result._keyed


def warnings_of(results: Iterable[tuple[str, Result]]) -> dict[str, list[str]]:
    """Each warning once, with the names of the results that have it."""
    names: dict[str, list[str]] = {}
    for name, result in results:
        for warning in result.warnings:
            names.setdefault(warning, []).append(name)
    return names


def run_to_dict(run: Any, details: dict[str, Any], measures: dict[str, Any]) -> dict[str, Any]:
    """The JSON of a `Result` or of `Curves`."""
    head = {"format": FORMAT, "paths": run.paths, "events": run.events, "seed": run.seed, "confidence": CONFIDENCE}
    return head | {"seconds": dict(run.seconds), **details, "measures": measures, "warnings": list(run.warnings)}


def summary(run: Any) -> str:
    return (
        f"{run.paths:,} paths, {run.events:,} events, seed {run.seed}; "
        f"compiled in {run.seconds['compile']:.1f} s, ran in {run.seconds['run']:.1f} s"
    )
