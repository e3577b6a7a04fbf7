"""A model of each class in Nakayama and Shahabuddin (1998), section 5."""

import functools
from collections.abc import Callable

import jaxlr
from experiments.papers import exact_nakayama
from experiments.papers.exact_lecuyer import slope
from experiments.papers.findings import Finding
from experiments.papers.studies import load, run
from experiments.papers.tables import Section

Solver = Callable[[exact_nakayama.Theta, float], dict[str, float]]


def reliability() -> Section:
    title = "Nakayama and Shahabuddin (1998), section 5.1: a repairable system"
    return _example(title, load("reliability"), exact_nakayama.reliability)


def network() -> Section:
    title = "Nakayama and Shahabuddin (1998), section 5.2: a network with two classes"
    return _example(title, load("network"), exact_nakayama.network)


def exact_answers(study: jaxlr.Study, solve: Solver) -> dict[tuple[str, str | None], float]:
    """By measure and parameter. With no parameter it is the measure's value."""

    @functools.cache
    def solved(**changes: float) -> dict[str, float]:
        return solve(study.theta | changes, study.problem.horizon.time)

    def derivative(measure: str, name: str) -> float:
        return slope(lambda x: solved(**{name: x})[measure], study.theta[name])

    return {
        (measure, name): derivative(measure, name) if name else value
        for measure, value in solved().items()
        for name in (None, *study.theta)
    }


def _example(title: str, study: jaxlr.Study, solve: Solver) -> Section:
    plain, centred, findings = run(study), run(study, plain=False), []
    for (measure, name), exact in exact_answers(study, solve).items():
        row = f"d {measure} / d {name}" if name else measure
        for estimator, result in ({"plain LR": plain, "centred LR": centred} if name else {"mean": plain}).items():
            findings.append(Finding.of(row, estimator, result, measure, name, exact=exact))
    notes = [
        "The paper describes this class of models and gives no numbers, so the model is ours.",
        "The exact values are those of a Markov chain on the phases of its gamma clocks.",
    ]
    allowed = _allowed_by_ipa(study)
    failures = [f"IPA is not valid here, but gave {row}" for row in allowed]
    notes += failures or ["IPA, whose conditions the paper finds that this class seldom meets, is refused."]
    return Section(title, findings, notes, failures)


def _allowed_by_ipa(study: jaxlr.Study) -> list[str]:
    try:
        result = run(study, method="ipa", paths=4096)
    except jaxlr.RefusedError as error:
        result = error.result
    rows = [] if result is None else result.to_records()
    return [f"d {x['measure']} / d {x['parameter']}" for x in rows if x["parameter"] and not x["refused"]]
