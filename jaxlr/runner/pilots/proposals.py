"""The proposal that `importance` asks for: another θ or other laws, balanced failure biasing, or a learnt one."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.parameters import Layout, split
from jaxlr.core.problem import Problem
from jaxlr.distributions.adapter import is_law
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.competing import CompetingRates
from jaxlr.distributions.discrete import Categorical
from jaxlr.engine.loop import BLOCK
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, RefusedError, shorten, unknown
from jaxlr.estimators.analysis import Analysis
from jaxlr.models.gsmp.step import JUMP
from jaxlr.models.reliability import Reliability
from jaxlr.runner.options import Options
from jaxlr.runner.pilots.aimed import aimed_at_derivatives
from jaxlr.runner.pilots.cross_entropy import climber_for
from jaxlr.runner.pilots.mixture import ChosenProposal, learn
from jaxlr.runner.resources import Stopwatch
from jaxlr.schemes.simulation import Simulation
from jaxlr.transforms.importance import Importance, Proposal, Situation
from jaxlr.typing import Leaves, PyTree, Real, Theta

_NAMES = "auto", "derivative", "balanced"
_FAILURE_CHANCE = 0.5
# Balancing doubles the mean square of the weight with each repair. Short of this it is steadier than what is learnt.
_MOST_FAILURES_TO_BALANCE = 2


class _Elsewhere(Proposal):
    """The model at another θ, which is a setting, with other `constants`, and with other `laws` for some draws."""

    # A mild change of measure lets cycles end by itself, and is then best left on.
    switch_off_below = 0.01

    def __init__(self, program: Program, constants: dict[str, Any], laws: dict[str, Distribution]) -> None:
        self._program, self._constants, self._laws = program, constants, laws

    @property
    def settings(self) -> dict[str, PyTree]:
        return {"proposal": [np.zeros(shape) for shape in self._program.layout.shapes]}

    def theta(self, now: Situation) -> Theta:
        theta = self._program.theta(now.settings["proposal"])
        return theta | self._constants if self._constants else theta

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        return self._laws.get(name, law)


@functools.lru_cache(maxsize=32)
def _at_another_theta(program: Program) -> Proposal:
    return _Elsewhere(program, {}, {})


@dataclasses.dataclass(frozen=True)
class _Balanced(Proposal):
    """Balanced failure biasing (Shahabuddin 1994), for `units` that fail and then those that are repaired.

    During a repair, the next event is a failure half of the time. All failures are equally likely. With no
    repair under way, the rate is raised to one failure in the time that is left, if it is lower.
    """

    units: int

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        if isinstance(law, CompetingRates):
            return CompetingRates(self._balanced(jnp.asarray(law.rates), law.limit), law.limit, law.labels)
        if name != JUMP or not isinstance(law, Categorical):
            return law
        # Conversion has made the rates into chances. If it uniformizes, the last is that of no event.
        chances, idle = jnp.split(jnp.asarray(law.p), [2 * self.units])
        return Categorical(jnp.concatenate([self._balanced(chances, jnp.inf), idle]))

    def _balanced(self, rates: Array, limit: Real) -> Array:
        failures, repairs = jnp.split(rates, [self.units])
        rate, mending, can_fail = rates.sum(), repairs.sum() > 0, failures > 0
        share = jnp.where(can_fail.any(), jnp.where(mending, _FAILURE_CHANCE, 1), 0)
        rate = jnp.where(mending | (limit == 0), rate, jnp.maximum(rate, 1 / limit))
        failures = share * can_fail / jnp.maximum(can_fail.sum(), 1)
        repairs = (1 - share) * repairs / jnp.where(mending, repairs.sum(), 1)
        return rate * jnp.concatenate([failures, repairs])


def choose_proposal(
    simulation: Simulation, leaves: Leaves, options: Options, stopwatch: Stopwatch, derivatives: int = 0
) -> ChosenProposal:
    given, analysis = options.importance, simulation.analysis
    if not isinstance(given, str):
        return ChosenProposal(*_given(analysis, leaves, given))
    if given not in _NAMES:
        raise InputError(f"{unknown('importance', given, _NAMES)} Or give a table of values.")
    if given == "derivative":
        return aimed_at_derivatives(simulation, leaves, options, stopwatch, derivatives)
    if analysis.horizon.in_long_runs:
        raise RefusedError(
            f'importance = "{given}" makes a rare event common, and over a long run its weights would degenerate. '
            "Give the horizon a regeneration state, so that each cycle has a weight of its own."
        )
    if isinstance(analysis.model, Reliability) and not analysis.has_clocks:
        with stopwatch.compiling():
            is_short = (
                given == "balanced"
                or analysis.horizon.steady_state
                or float(_first_failures(analysis, leaves)) <= _MOST_FAILURES_TO_BALANCE
            )
        if given == "balanced" or (is_short and options.level is None):
            return ChosenProposal(_Balanced(analysis.model.units), {})
    if given == "balanced":
        raise RefusedError(
            'Balanced failure biasing is for a reliability model with exponential laws. Use importance = "auto".'
        )
    return learn(climber_for(simulation, leaves, options.level, options.seed, stopwatch), options.paths)


def as_sampled(problem: Problem, leaves: Leaves, layout: Layout, given: object) -> tuple[Problem, Leaves]:
    """The problem and its inputs for a pilot of the paths' lengths: under the proposal, if the user gave one."""
    if given is None or isinstance(given, str):
        return problem, leaves
    proposal, settings = _given(Simulation(problem, layout, length=BLOCK).analysis, leaves, given)
    model = Importance(proposal, ())(problem.model, problem.horizon)
    return dataclasses.replace(problem, model=model), leaves + jax.tree.leaves(settings)


@functools.partial(jax.jit, static_argnums=0)
def _first_failures(analysis: Analysis, leaves: Leaves) -> Array:
    """How many failures a system that stays new would have by the horizon's time."""
    model, program = cast(Reliability, analysis.model), analysis.program
    theta, draw = program.theta(leaves), program.informed(Draw(None), leaves)
    state = model.start(theta, draw)
    rates = model.rates(theta, state, model.status(theta, state.physical, draw), None, draw)[0]
    return jnp.asarray(rates).sum() * analysis.horizon.limits(theta, draw.settings)[0]


def _one_draw(analysis: Analysis, name: str) -> str:
    under = {name} if name in analysis.source else analysis.draws_under(name)
    if len(under) > 1:
        raise InputError(f"{name!r} has several draws. Name one of: {shorten(', '.join(sorted(under)), 200)}.")
    return under.pop()


def _given(analysis: Analysis, leaves: Leaves, given: Theta) -> tuple[Proposal, dict[str, Any]]:
    program = analysis.program
    layout, constants, laws = program.layout, {}, {}
    other = given
    if isinstance(given, Mapping):
        theta = layout.join(leaves)
        laws = {_one_draw(analysis, name): law for name, law in given.items() if is_law(law)}
        values = {name: x for name, x in given.items() if not is_law(x)}
        constants = {name: values.pop(name) for name in program.problem.constants if name in values}
        for name in values:
            if not isinstance(theta, dict) or name not in theta:
                raise InputError(f"importance: {unknown('parameter', name, theta if isinstance(theta, dict) else ())}")
        like = {name: np.asarray(x) if isinstance(theta[name], np.ndarray) else x for name, x in values.items()}
        other = theta | like if like else theta
    other_leaves, other_layout = split(other)
    if layout.limit:
        other_leaves, other_layout = [*other_leaves, leaves[-1]], other_layout.with_limit(layout.limit)
    if (other_layout.names, other_layout.shapes) != (layout.names, layout.shapes):
        raise InputError("importance: the values to sample at must be numbers, shaped as the parameters are.")
    proposal = _Elsewhere(program, constants, laws) if constants or laws else _at_another_theta(program)
    return proposal, {"proposal": jax.tree.map(np.asarray, other_leaves)}
