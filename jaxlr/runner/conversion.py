"""Decide which conversion to discrete time the option `convert` means for a problem, or why none applies."""

from jaxlr.core.streams import seed_words
from jaxlr.errors import InputError, RefusedError
from jaxlr.estimators.base import is_built_in
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.runner.options import Options
from jaxlr.runner.pilots.mixing import in_steps
from jaxlr.runner.run import pilot_seed
from jaxlr.schemes.simulation import Simulation
from jaxlr.transforms.conversion import Conversion
from jaxlr.typing import Leaves


def converted(simulation: Simulation, theta: Leaves, options: Options) -> Simulation:
    analysis, horizon = simulation.analysis, simulation.problem.horizon
    ends_at_a_time = horizon.time is not None and not horizon.steady_state
    if not analysis.has_events or analysis.model.idles:
        raise _refusal("it is for continuous time, with rates that do not vary in time")
    if analysis.has_clocks and (ends_at_a_time or not analysis.event_order.never_changes):
        raise _refusal("with clocks it needs a semi-Markov process, and a horizon of steps or until, or the long run")
    if not ends_at_a_time:
        if not horizon.steady_state and analysis.uses_time(results=True):
            raise _refusal("an average, a discount or a use of t is not linear in the holding times")
        if horizon.time is not None:
            simulation = in_steps(simulation, theta, pilot_seed(seed_words(options.seed)))
        return simulation.under(Conversion())
    integrals = all(measure.is_integral for measure in analysis.measures)
    if callable(horizon.time) or horizon.steps or horizon.until or not integrals or analysis.uses_time():
        raise _refusal("up to a time it gives undiscounted totals and averages, with no steps or until")
    if options.convert is True:
        raise InputError("Up to a time, convert needs a rate that no state's total rate passes: give --convert-rate.")
    is_own = isinstance(options.estimator, LikelihoodRatio) and is_built_in(options.estimator)
    is_conditioned = is_own and options.importance is None and options.order < 2
    return simulation.under(Conversion(float(options.convert), is_conditioned))


def _refusal(cause: str) -> RefusedError:
    return RefusedError(f"convert does not apply: {cause}. Run without it.")
