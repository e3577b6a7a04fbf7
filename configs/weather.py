"""Dry (0) and wet (1) days as a Markov chain that starts in its long-run law."""

import jaxlr


def first_day(theta, draw):
    return jaxlr.Bernoulli(theta["clouding"] / (theta["clouding"] + theta["clearing"]))


def transitions(theta):
    return [[1 - theta["clouding"], theta["clouding"]], [theta["clearing"], 1 - theta["clearing"]]]


chain = jaxlr.DTMC(first_day, transitions)
