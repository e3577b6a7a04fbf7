"""Importance sampling (Glynn 1989, section 2): sample from g, and weigh each path's estimate by f / g."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlr.core.draws import Draw
from jaxlr.core.model import Model
from jaxlr.core.parameters import split
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.competing import CompetingRates
from jaxlr.errors import InputError, RefusedError, unknown
from jaxlr.estimators.planning.options import Options
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.sampling.mixture import Sampling, learn
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.models.reliability import Reliability
from jaxlr.transforms.importance import Proposal, Situation, Weighted

_FAILURE_CHANCE = 0.5
# Balancing doubles the mean square of the weight with each repair. Short of this it is steadier than what is learnt.
_MOST_FAILURES_TO_BALANCE = 2


@dataclasses.dataclass(frozen=True)
class _Under:
    proposal: Proposal

    def __call__(self, model: Model) -> Model:
        return Weighted(model, self.proposal)


class _Elsewhere(Proposal):
    """The model at another θ, which is a setting, with other `constants`, and with other `laws` for some draws."""

    def __init__(self, task: Task, constants: dict[str, Any], laws: dict[str, Distribution]) -> None:
        self._task, self._constants, self._laws = task, constants, laws

    @property
    def settings(self) -> dict[str, Any]:
        return {"proposal": [np.zeros(shape) for shape in self._task.layout.shapes]}

    def theta(self, now: Situation) -> Any:
        theta = self._task.analysis.program.theta(now.settings["proposal"])
        return theta | self._constants if self._constants else theta

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        return self._laws.get(name, law)


@functools.lru_cache(maxsize=32)
def _at_another_theta(task: Task) -> Proposal:
    return _Elsewhere(task, {}, {})


@dataclasses.dataclass(frozen=True)
class _Balanced(Proposal):
    """Balanced failure biasing (Shahabuddin 1994), for `units` that fail and then those that are repaired.

    During a repair, the next event is a failure half of the time. All failures are equally likely. With no
    repair under way, the rate is raised to one failure in the time that is left, if it is lower.
    """

    units: int

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        if not isinstance(law, CompetingRates):
            return law
        failures, repairs = jnp.split(jnp.asarray(law.rates), [self.units])
        rate, mending, can_fail = failures.sum() + repairs.sum(), repairs.sum() > 0, failures > 0
        share = jnp.where(can_fail.any(), jnp.where(mending, _FAILURE_CHANCE, 1), 0)
        rate = jnp.where(mending | (law.limit == 0), rate, jnp.maximum(rate, 1 / law.limit))
        failures = share * can_fail / jnp.maximum(can_fail.sum(), 1)
        repairs = (1 - share) * repairs / jnp.where(mending, repairs.sum(), 1)
        return CompetingRates(rate * jnp.concatenate([failures, repairs]), law.limit, law.labels)


def weighted(
    task: Task, leaves: list[Any], options: Options, stopwatch: Stopwatch, one_tilt: bool = False
) -> tuple[Task, Sampling]:
    """The task under the proposal that was asked for, and that proposal. `one_tilt` is as for `learn`."""
    given, model = options.importance, task.problem.model
    can_balance = isinstance(model, Reliability) and not task.analysis.timing.has_clocks
    if isinstance(given, str) and given == "auto" and can_balance and options.level is None:
        with stopwatch.compiling():
            given = "balanced" if _first_failures(task, leaves) <= _MOST_FAILURES_TO_BALANCE else given
    if not isinstance(given, str):
        sampling = Sampling(*_given(task, leaves, given))
    elif given == "auto":
        sampling = learn(task, leaves, options, stopwatch, one_tilt)
    elif given != "balanced":
        raise InputError(f"{unknown('importance', given, ['auto', 'balanced'])} Or give a table of values.")
    elif isinstance(model, Reliability) and can_balance:
        sampling = Sampling(_Balanced(model.units), {})
    else:
        raise RefusedError(
            'Balanced failure biasing is for a reliability model with exponential laws. Use importance = "auto".'
        )
    return dataclasses.replace(task, variant=_Under(sampling.proposal)), sampling


def _first_failures(task: Task, leaves: list[Any]) -> float:
    """How many failures a system that stays new would have by the horizon's time."""
    model: Any = task.problem.model

    def count(leaves: list[Any]) -> Any:
        theta, draw = task.analysis.program.theta(leaves), Draw(None)
        state = model.start(theta, draw)
        rates = model.rates(theta, state, model.status(theta, state.physical, draw), None, draw)[0]
        return jnp.asarray(rates).sum() * task.problem.horizon.limits(theta)[0]

    return float(jax.jit(count)(leaves))


def _given(task: Task, leaves: list[Any], given: Any) -> tuple[Proposal, dict[str, Any]]:
    layout, constants, laws = task.layout, {}, {}
    other = given
    if isinstance(given, Mapping):
        theta = layout.join(leaves)
        laws = {task.analysis.one_draw(name): law for name, law in given.items() if isinstance(law, Distribution)}
        values = {name: x for name, x in given.items() if not isinstance(x, Distribution)}
        constants = {name: values.pop(name) for name in task.problem.constants if name in values}
        for name in values:
            if not isinstance(theta, dict) or name not in theta:
                raise InputError(f"importance: {unknown('parameter', name, theta if isinstance(theta, dict) else ())}")
        like = {name: np.asarray(x) if isinstance(theta[name], np.ndarray) else x for name, x in values.items()}
        other = theta | like if like else theta
    other_leaves, other_layout = split(other)
    if (other_layout.names, other_layout.shapes) != (layout.names, layout.shapes):
        raise InputError("importance: the values to sample at must be numbers, shaped as the parameters are.")
    proposal = _Elsewhere(task, constants, laws) if constants or laws else _at_another_theta(task)
    return proposal, {"proposal": jax.tree.map(np.asarray, other_leaves)}
