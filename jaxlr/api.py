"""The public names. Reach them as `jaxlr.Name`; the modules that define them are free to change."""

from jaxlr.calls.check_score import check_score
from jaxlr.calls.compare import compare
from jaxlr.calls.curves import curves
from jaxlr.calls.expectation import expectation
from jaxlr.calls.gradient import gradient
from jaxlr.calls.likelihood import log_likelihood, score
from jaxlr.calls.paths import simulate
from jaxlr.calls.sweep import sweep
from jaxlr.core.derived import Derived, Mean
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Average, Count, Ever, Final, PathFunction, Sum, Total
from jaxlr.core.observed import Observed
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
from jaxlr.distributions.either import Either
from jaxlr.errors import AccuracyWarning, InputError, JaxlrError, RefusedError, ScoreMismatchError, SimulationError
from jaxlr.inputs.fitting import fit
from jaxlr.inputs.result import Fits
from jaxlr.models.chains import CTMC, DTMC, SemiMarkov
from jaxlr.models.events import Event, Events
from jaxlr.models.queueing.network import Network
from jaxlr.models.queueing.stations import CustomerClass, Station
from jaxlr.models.recursion import Recursion
from jaxlr.models.reliability import Component, Crew, Reliability
from jaxlr.optimization.gains import robbins_monro
from jaxlr.optimization.optimize import optimize
from jaxlr.plots.any_result import plot
from jaxlr.results.curve_result import Curves
from jaxlr.results.result import Result
from jaxlr.stored.files import load_result, save_result
from jaxlr.study.load import Study, load_study
from jaxlr.tracing.cpu.settings import tune_cpu

__all__ = [
    "CTMC",
    "DTMC",
    "AccuracyWarning",
    "Average",
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Component",
    "Count",
    "Crew",
    "Curves",
    "CustomerClass",
    "Derived",
    "Deterministic",
    "Distribution",
    "Either",
    "Event",
    "Events",
    "Ever",
    "Exponential",
    "Final",
    "Fits",
    "Gamma",
    "Geometric",
    "Horizon",
    "InputError",
    "JaxlrError",
    "LogNormal",
    "Mean",
    "Network",
    "Normal",
    "Observed",
    "Pareto",
    "PathFunction",
    "Paths",
    "Poisson",
    "Problem",
    "Recursion",
    "RefusedError",
    "Reliability",
    "Result",
    "ScoreMismatchError",
    "SemiMarkov",
    "SimulationError",
    "Station",
    "Study",
    "Sum",
    "Total",
    "Triangular",
    "Uniform",
    "Weibull",
    "check_score",
    "compare",
    "curves",
    "expectation",
    "fit",
    "gradient",
    "load_result",
    "load_study",
    "log_likelihood",
    "optimize",
    "plot",
    "robbins_monro",
    "save_result",
    "score",
    "simulate",
    "sweep",
    "tune_cpu",
]
