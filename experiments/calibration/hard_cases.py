"""Models that strain one estimator each, with a closed form or a chain of their own."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import jaxlr
from experiments.calibration import families
from experiments.calibration.chains import Chain
from experiments.calibration.families import Case
from experiments.calibration.trials import Trial, by_curves, by_gradient, truths_of

CONFIGS = Path(__file__).parents[2] / "configs"


def _study(name: str, measure: str, exact: Callable[[float], float], **settings: float) -> Case:
    study = jaxlr.load_study(CONFIGS / f"{name}.toml", settings)
    measures = dict(study.problem.measures) if measure in study.problem.derived else {}
    problem = dataclasses.replace(study.problem, measure=measures | {"x": study.problem.reported[measure]})
    return Case(problem, study.theta, exact)


def overflow(level: int) -> Case:
    """Of a busy period of M/M/1."""
    return _study("overflow", "overflow", lambda a: (2 / a - 1) / ((2 / a) ** level - 1), level=level, service=2)


def unreliability() -> Case:
    """The plant fails with all of its pumps, or all of its valves. The state is the queue for repair."""

    def exact(pump_rate: float) -> float:
        def moves(queue: str) -> Any:
            failures = [((3 - queue.count(x)) * rate, queue + x) for x, rate in (("p", pump_rate), ("v", 1.3e-3))]
            return [*failures, (bool(queue), queue[1:])]

        def down(queue: str) -> bool:
            return 3 in (queue.count("p"), queue.count("v"))

        return Chain("", moves, stops=down).final(down, 100)

    return _study("unreliability", "unreliability", exact)


def age_replacement() -> Case:
    def exact(age: float) -> float:
        return (5 - 4 * np.exp(-(age**2))) / (np.sqrt(np.pi) / 2 * special.erf(age))

    return _study("age-replacement", "cost_rate", exact)


def renewals() -> Case:
    tick = jaxlr.Event(clock=lambda theta, state: jaxlr.Gamma(theta["shape"], scale=0.5))
    problem = jaxlr.Problem(jaxlr.Events((), {"tick": tick}), {"x": jaxlr.Count("tick")}, jaxlr.Horizon(time=3))
    return Case(problem, {"shape": 1.6}, lambda shape: special.gammainc(shape * np.arange(1, 80), 6).sum())


def claims() -> Case:
    def claim(theta: Any, state: Any, draw: Any) -> Any:
        return state, {"size": draw("size", jaxlr.LogNormal(theta["mu"], 0.5))}

    model = jaxlr.Events(0, {"claim": jaxlr.Event(rate=1, then=claim)})
    problem = jaxlr.Problem(model, {"x": jaxlr.Mean("size", at="claim")}, jaxlr.Horizon(time=2))
    return Case(problem, {"mu": 0.3}, lambda mu: np.exp(mu + 0.125))


def _spread() -> Trial:
    family = families.ctmc()

    def moment(a: float, power: int = 1) -> float:
        return family.chain(a).final(lambda state: state[0] ** power, 2)

    case = Case(jaxlr.Problem(family.model, {"x": jaxlr.Final()}, jaxlr.Horizon(time=4)), {"a": family.a}, moment)
    deviation = np.sqrt(moment(family.a, 2) - moment(family.a) ** 2)
    return Trial(by_curves(case, [2, 4], spread=True), lambda: (deviation, truths_of(case)[1]))


def _failed(theta: Any, working: Any) -> Any:
    return 6 - working["pump"] - working["valve"]


HARD_CASES: dict[str, Callable[[], Trial]] = {
    "split draw, age replacement": lambda: by_gradient(age_replacement(), method="auto"),
    "default LR, gamma shape of renewals": lambda: by_gradient(renewals()),
    "ratio, mean claim size": lambda: by_gradient(claims()),
    "default LR, overflow seen 20 times": lambda: by_gradient(overflow(10), paths=20_000),
    "curves, standard deviation": _spread,
    "Algorithm A, 4,000 cycles": lambda: by_gradient(families.recursion().cycles, paths=4000, plain=True),
    "Algorithm B, 4,000 cycles": lambda: by_gradient(families.recursion().cycles, paths=4000),
    "importance at θ, IPA, recursion": lambda: by_gradient(
        families.recursion().total, method="ipa", importance={"a": 0.65}
    ),
    "importance at θ, overflow of 1e-9": lambda: by_gradient(overflow(30), importance={"arrival": 2, "service": 1}),
    "cross-entropy, overflow of 2e-4": lambda: by_gradient(overflow(12), importance="auto"),
    "balanced, two ways to fail": lambda: by_gradient(unreliability(), importance="balanced"),
    "cross-entropy, two ways to fail": lambda: by_gradient(unreliability(), importance="auto", level=_failed),
}
