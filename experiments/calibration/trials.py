"""Each estimator as a trial: a function of the seed that gives two intervals, and the truths that they are for."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxlr
from experiments.calibration.families import Case, Family

PATHS, CYCLES, LONG_RUNS = 2000, 20_000, 256
_FD_STEP = 0.02
_PATHS_TO_STOP_AT = 6000
_SPARE_SEED = 10**9


class Sample(NamedTuple):
    """One run: (estimate, low, high) of the value and of the derivative."""

    value: tuple[float, float, float]
    derivative: tuple[float, float, float]
    warnings: list[str]


class Trial(NamedTuple):
    run: Callable[[int], Sample]
    truths: Callable[[], tuple[float, float]]


class NotApplicableError(Exception):
    pass


def truths_of(case: Case, order: int = 1, step: float = 1e-4) -> tuple[float, float]:
    """The exact value, and its central difference over ±`step` × θ."""
    at = next(iter(case.theta.values()))
    down, value, up = (case.exact(at * (1 + side * step)) for side in (-1, 0, 1))
    return value, (up - down) / (2 * step * at) if order == 1 else (up - 2 * value + down) / (step * at) ** 2


def _sample(result: jaxlr.Result) -> Sample:
    value, *_, derivative = ((x["value"], x["low"], x["high"]) for x in result.to_records() if x["measure"] == "x")
    # Every run by differences says that they are biased, and that bias is in their truth.
    return Sample(value, derivative, [x for x in result.warnings if not x.startswith("Finite differences are")])


def by_gradient(case: Case, **options: Any) -> Trial:
    parameter, order = next(iter(case.theta)), options.get("order", 1)
    options = {"paths": PATHS, "method": "lr", "wrt": parameter, "workers": 1} | options

    def run(seed: int) -> Sample:
        result = jaxlr.gradient(case.problem, case.theta, seed=seed, **options)
        if options["method"] == "hybrid" and (method := result.method["x"][parameter]) != "hybrid":
            raise NotApplicableError(f"The hybrid is just {method}.")
        return _sample(result)

    step = _FD_STEP if options["method"] == "fd" else 1e-3 if order == 2 else 1e-4
    return Trial(run, functools.partial(truths_of, case, order, step))


def _hybrid(family: Family) -> Trial:
    return by_gradient(family.total, method="hybrid", draws=family.pathwise and {family.pathwise: "ipa"})


def _to_a_precision(family: Family) -> Trial:
    """One that takes more than the first round, so that the stopping rule has a say."""
    spare = by_gradient(family.total, paths=_PATHS_TO_STOP_AT).run(_SPARE_SEED)
    precision = max(high / estimate - 1 for estimate, _, high in spare[:2])
    return by_gradient(family.total, paths=None, precision=precision)


def _sweep(family: Family) -> Trial:
    """At a, from paths that are sampled at 1.2 a."""
    problem, theta, _ = case = family.total

    def run(seed: int) -> Sample:
        values = [family.a, 1.2 * family.a]
        return _sample(jaxlr.sweep(problem, theta, "a", values, method="lr", paths=PATHS, seed=seed).results[0])

    return Trial(run, functools.partial(truths_of, case))


def by_curves(case: Case, times: list[float], spread: bool = False) -> Callable[[int], Sample]:
    """At the first of the times. With `spread`, the standard deviation stands for the value."""

    def run(seed: int) -> Sample:
        found = jaxlr.curves(case.problem, case.theta, times, paths=PATHS, seed=seed, workers=1)
        pair = (found.sd if spread else found.mean)["x"], found.gradient["x"]["a"]
        value, derivative = ((x.value[0], x.low[0], x.high[0]) for x in pair)
        return Sample(value, derivative, found.warnings)

    return run


def _curves(family: Family) -> Trial:
    case = family.half_way
    return Trial(by_curves(case, [family.time / 2, family.time]), functools.partial(truths_of, case))


ESTIMATORS: dict[str, Callable[[Family], Trial]] = {
    "plain LR": lambda family: by_gradient(family.total, plain=True),
    "default LR": lambda family: by_gradient(family.total),
    "IPA": lambda family: by_gradient(family.total, method="ipa"),
    "hybrid": _hybrid,
    "auto": lambda family: by_gradient(family.total, method="auto"),
    "differences": lambda family: by_gradient(family.total, method="fd", fd_step=_FD_STEP),
    "converted": lambda family: by_gradient(family.passage, convert=True),
    "uniformized": lambda family: by_gradient(family.total, convert=family.top_rate),
    "uniformized IPA": lambda family: by_gradient(family.total, convert=family.top_rate, method="ipa"),
    "order 2": lambda family: by_gradient(family.total, order=2),
    "ratio": lambda family: by_gradient(family.ratio),
    "precision": _to_a_precision,
    "sweep": _sweep,
    "curves": _curves,
    "importance at θ": lambda family: by_gradient(family.total, importance={"a": 1.1 * family.a}),
    "cross-entropy": lambda family: by_gradient(family.rare, importance="auto", level=lambda _, x: family.size(x)),
    "balanced": lambda family: by_gradient(family.rare, importance="balanced"),
    "Algorithm A": lambda family: by_gradient(family.cycles, paths=CYCLES, plain=True),
    "Algorithm B": lambda family: by_gradient(family.cycles, paths=CYCLES),
    "plain window": lambda family: by_gradient(family.runs, paths=LONG_RUNS, plain=True),
    "window": lambda family: by_gradient(family.runs, paths=LONG_RUNS),
    "long-run IPA": lambda family: by_gradient(family.runs, paths=LONG_RUNS, method="ipa"),
}
