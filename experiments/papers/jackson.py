"""Glasserman's (1992) IPA on a closed network: right where its conditions hold, and refused where they do not."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp

import jaxlr
from experiments.papers import exact_jackson as exact
from experiments.papers.findings import Finding
from experiments.papers.tables import Section

THETA = {"p": exact.P}
# The routing, K, words that the refusal must hold, and enough paths to tell IPA's mean from the derivative.
CASES: dict[str, tuple[exact.Routing, exact.Rule, str | None, int]] = {
    "mesh, symmetric K": (exact.MESH, exact.commuting, None, 200_000),
    "mesh, asymmetric K": (exact.MESH, exact.asymmetric, "not symmetric", 2_000_000),
    "CM fails": (exact.SHORTCUT, exact.last_in_common, "condition CM", 100_000),
}


@functools.cache
def _problem(routing: exact.Routing, rule: exact.Rule) -> jaxlr.Problem:
    table = exact.successors(routing, rule)
    model = jaxlr.CTMC(
        exact.START,
        lambda theta: exact.rates(routing, theta["p"]),
        common_successor=lambda theta, x, y, z: jnp.asarray(table)[x, y, z],
    )
    measure = jaxlr.Total(lambda theta, x: jnp.asarray(exact.REWARDS)[x])
    return jaxlr.Problem(model, {"x": measure}, jaxlr.Horizon(steps=exact.JUMPS))


def estimate(case: str, **options: Any) -> Finding:
    """IPA, forced where it is not valid, beside its own exact mean."""
    routing, rule, fault, paths = CASES[case]
    options = {"method": "ipa", "unchecked": bool(fault), "paths": paths} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unchecked", jaxlr.AccuracyWarning)
        result = jaxlr.gradient(_problem(routing, rule), THETA, **options)
    mean, variance = exact.moments(routing, rule)
    return Finding.of(case, "IPA" + ", forced" * bool(fault), result, "x", "p", exact=mean, exact_variance=variance)


def refusal(case: str) -> str:
    try:
        jaxlr.gradient(_problem(*CASES[case][:2]), THETA, method="ipa", paths=4096)
    except jaxlr.RefusedError as error:
        return str(error)
    return ""


def conditions() -> Section:
    findings, failures = [], []
    for case, (routing, rule, fault, _) in CASES.items():
        findings.append(estimate(case))
        if fault:
            result = jaxlr.gradient(_problem(routing, rule), THETA, method="lr")
            findings.append(Finding.of(case, "LR", result, "x", "p", exact=exact.derivative(routing)))
            failures += [f"{case}: IPA was not refused with the words {fault!r}"] * (fault not in refusal(case))
    notes = [
        "The paper gives no numbers for a network, so the models are ours.",
        "A forced estimate stands beside its own exact mean, and LR beside the true derivative.",
        *(failures or ["Unless it is forced, IPA is refused in both cases."]),
    ]
    return Section("Glasserman (1992): the conditions of IPA, on a closed network", findings, notes, failures)
