"""Exact values and derivatives for finite Markov chains: enumerate the states, then solve the chain's equations."""

from jaxlr.exact.solution import Solution, solve

__all__ = ["Solution", "solve"]
