"""The public names. Reach them as `jaxlr.Name`; the modules that define them are free to change."""

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Average, Count, Final, PathFunction, Total
from jaxlr.core.paths import Paths
from jaxlr.core.problem import Problem
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.continuous import (
    Deterministic,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    Pareto,
    Triangular,
    Uniform,
    Weibull,
)
from jaxlr.distributions.discrete import Bernoulli, Binomial, Categorical, Geometric, Poisson
from jaxlr.engine.tuning import tune_cpu
from jaxlr.errors import AccuracyWarning, InputError, JaxlrError, RefusedError, SimulationError
from jaxlr.estimators.expectation import expectation
from jaxlr.estimators.gradient import gradient
from jaxlr.estimators.paths import log_likelihood, score, simulate
from jaxlr.estimators.result import Result
from jaxlr.models.events import Event, Events
from jaxlr.models.matrix import CTMC, DTMC
from jaxlr.models.recursion import Recursion
from jaxlr.study.load import Study, load_study

__all__ = [
    "CTMC",
    "DTMC",
    "AccuracyWarning",
    "Average",
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Count",
    "Deterministic",
    "Distribution",
    "Event",
    "Events",
    "Exponential",
    "Final",
    "Gamma",
    "Geometric",
    "Horizon",
    "InputError",
    "JaxlrError",
    "LogNormal",
    "Normal",
    "Pareto",
    "PathFunction",
    "Paths",
    "Poisson",
    "Problem",
    "Recursion",
    "RefusedError",
    "Result",
    "SimulationError",
    "Study",
    "Total",
    "Triangular",
    "Uniform",
    "Weibull",
    "expectation",
    "gradient",
    "load_study",
    "log_likelihood",
    "score",
    "simulate",
    "tune_cpu",
]
