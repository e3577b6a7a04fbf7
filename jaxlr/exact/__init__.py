"""Exact values and derivatives for finite Markov chains."""

from jaxlr.exact.solution import Solution, solve

__all__ = ["Solution", "solve"]
