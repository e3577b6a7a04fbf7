"""Checks on the arguments that every entry point takes."""

from typing import Any

from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, unknown

METHODS = ("auto", "lr")
_NOT_OFFERED = ("ipa", "hybrid", "fd", "exact")


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a jaxlr.Problem(model, measure, horizon), not a {type(problem).__name__}.")


def check_method(method: Any) -> None:
    if method in _NOT_OFFERED:
        raise InputError(f"This version does not offer the method {method!r}. Use {' or '.join(METHODS)}.")
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
