"""The variance per path of the likelihood ratio under each likelihood that a model in continuous time has.

    python -m experiments.likelihoods

It prints the tables of docs/clocks.md, and fails if an estimate is over 4 standard errors from its exact value.
"""

import copy
import dataclasses
import math

import jax.numpy as jnp

import jaxlr
from experiments.papers import exact_nakayama
from experiments.papers.exact_lecuyer import slope
from experiments.papers.studies import load

PATHS = 200_000
TEXTBOOK = jaxlr.LikelihoodRatio(causal=False, baseline=False)


def variance(result: jaxlr.Result, measure: str, parameter: str, exact: float) -> str:
    estimate, stderr = result.gradient[measure][parameter], result.stderr[measure][parameter]
    if abs(estimate - exact) > 4 * stderr:
        raise SystemExit(f"d {measure} / d {parameter} is {estimate} ± {stderr}, and not {exact}.")
    return f"{stderr**2 * result.paths:.3g}"


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def clocks() -> None:
    """A repairable system's unreliability, differentiated in a mean life, a mean repair and a Weibull scale."""
    study, parameters = load("reliability"), ["life", "repair", "wear"]

    def problem(likelihood: str) -> jaxlr.Problem:
        model = copy.copy(study.problem.model)
        model.likelihood = likelihood
        # A time that θ holds can change without compiling again.
        return dataclasses.replace(study.problem, model=model, horizon=jaxlr.Horizon(time=lambda theta: theta["T"]))

    full, censored = problem("set"), problem("censored")
    ways = [(full, TEXTBOOK), (full, jaxlr.NakayamaShahabuddin()), (censored, TEXTBOOK)]
    print_row("T", "parameter", "full density", "cut off at T", "censored at its age")
    for time in (1.0, 5.0, 20.0):
        theta = study.theta | {"T": time}
        results = [jaxlr.gradient(own, theta, method=method, wrt=parameters, paths=PATHS) for own, method in ways]
        for name in parameters:

            def unreliability(x: float, name: str = name, time: float = time) -> float:
                return exact_nakayama.reliability(study.theta | {name: x}, time)["unreliability"]

            exact = slope(unreliability, theta[name])
            print_row(f"{time:g}", name, *(variance(x, "unreliability", name, exact) for x in results))


def rates() -> None:
    """The count up to the time 5 of a Poisson process with the rate 1 + a sin(ωt), differentiated in a at 0.9."""
    arrival = jaxlr.Event(
        rate=lambda theta, state, t: 1 + theta["a"] * jnp.sin(theta["omega"] * t),
        max_rate=lambda theta, state: theta["bound"],
    )
    problem = jaxlr.Problem(
        jaxlr.Events((), {"arrival": arrival}), {"n": jaxlr.Count("arrival")}, jaxlr.Horizon(time=5)
    )
    methods = TEXTBOOK, jaxlr.IntegratedRate(causal=False, baseline=False), "lr", "integrated-rate"
    print_row("ω", "max_rate", "thinning, plain", "integrated, plain", "thinning", "integrated")
    for omega, bound in ((1, 1.9), (1, 10), (1000, 1.9)):
        theta, exact = {"a": 0.9, "omega": float(omega), "bound": float(bound)}, (1 - math.cos(5 * omega)) / omega
        results = [jaxlr.gradient(problem, theta, method=method, wrt="a", paths=PATHS) for method in methods]
        print_row(omega, bound, *(variance(x, "n", "a", exact) for x in results))
        print("seconds to run:", *(f"{x.seconds['run']:.2f}" for x in results))


if __name__ == "__main__":
    jaxlr.tune_cpu()
    clocks()
    print()
    rates()
