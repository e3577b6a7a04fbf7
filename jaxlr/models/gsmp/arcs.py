"""Enumerate the transitions (arcs) out of a state: each unit firing, with each outcome of its draws.

In discrete time the step is the one unit.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Check, Draw, Site
from jaxlr.core.functions import ignores_argument
from jaxlr.core.model import Model, Occurrence, Step
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.discrete import Bernoulli, Categorical
from jaxlr.distributions.weights import total, weight_at
from jaxlr.errors import InputError
from jaxlr.models.gsmp.step import GSMP, Fired, GSMPState
from jaxlr.tracing.operations import held
from jaxlr.typing import PyTree, Real, State, Theta

_MOST_CANDIDATES = 20_000


class Candidates(NamedTuple):
    """One possible transition, or several stacked along a leading axis."""

    unit: Array
    event: Array
    chance: Array
    """The probability of the draws' values, given that the unit fires."""
    fired: Fired
    visible: State
    counted: list[Occurrence]
    valid: Array
    """Whether the model's checks hold."""


class Arc(NamedTuple):
    """One possible transition of a Markov chain, or several stacked along a leading axis."""

    rate: Array
    """In discrete time, its probability."""
    after: State
    outputs: dict[str, PyTree]


def physical_state(state: State) -> State:
    return state.physical if isinstance(state, GSMPState) else state


def _fired(model: Model, theta: Theta, physical: State, unit: Array, t: Real, draw: Draw) -> Fired:
    if isinstance(model, GSMP):
        return model.fire(theta, physical, unit, jnp.asarray(t, float), draw)
    return Fired(*model.step(theta, physical, jnp.asarray(t, int), math.inf, draw)[:2])


def draws_of_events(model: Model, theta: Theta, physical: State) -> dict[str, Site]:
    """The draws that a transition makes, by name."""
    _fired(model, theta, physical, jnp.int32(0), 0, draw := Draw(None).forced(lambda _: 0))
    return draw.record.sites


def choices(model: Model, theta: Theta, physical: State) -> Array:
    """List the possible transitions. Each row holds a unit, and then a value for each draw."""
    sites = draws_of_events(model, theta, physical).values()
    ranges = [range(sum(model.sizes(physical)) if isinstance(model, GSMP) else 1)]
    ranges += [range(_outcomes(site)) for site in sites for _ in range(math.prod(site.shape))]
    if math.prod(map(len, ranges)) > _MOST_CANDIDATES:
        raise InputError(f"More than {_MOST_CANDIDATES:,} things can happen at a jump, which is too many to list.")
    return jnp.asarray(np.array(list(itertools.product(*ranges)), np.int32))


def _chosen(model: Model, theta: Theta, physical: State, t: Real, choice: Array) -> tuple[Fired, Array, list[Check]]:
    """The result of one row of `choices`, the probability of its draws' values, and the model's checks."""
    values, used = {}, [1]

    def next_values(name: str, law: Distribution, shape: tuple[int, ...]) -> Array:
        used.append(used[-1] + math.prod(shape))
        values[name] = choice[used[-2] : used[-1]].reshape(shape)
        return values[name]

    draw = Draw(next_values)
    fired = _fired(model, theta, physical, choice[0], t, draw)
    chance = math.prod(_chance(site, values[name]) for name, site in draw.record.sites.items())
    return fired, jnp.asarray(chance, float), draw.record.checks


def arc(model: Model, theta: Theta, physical: State, t: Real, choice: Array) -> Arc:
    """The arc for one row of `choices`. The model has no clocks, and in continuous time no rate that varies in time."""
    (fired, chance, _), rate = _chosen(model, theta, physical, t, choice), jnp.ones(())
    if isinstance(model, GSMP):
        state, status = GSMPState(physical, (), [], None, None, None), model.status(theta, physical, Draw(None))
        rate = jnp.asarray(model.rates(theta, state, status, None, Draw(None))[0])[choice[0]]
    # A disabled event's chances may be undefined.
    rate *= jnp.where(held(rate) > 0, chance, jnp.nan_to_num(held(chance)))
    after = jax.tree.map(lambda new, old: jnp.asarray(new).astype(jnp.result_type(old)), fired.physical, physical)
    return Arc(rate, held(after), fired.outputs)


def count(model: Model, theta: Theta, physical: State) -> int:
    """How many arcs can leave a state. It is 0 if they do not describe the model as a Markov chain."""
    listed = choices(model, theta, physical)
    if not isinstance(model, GSMP):
        return len(listed)
    is_timeless = ignores_argument(lambda t: arc(model, theta, physical, t, listed[0]).after, 0.0)
    return len(listed) * (is_timeless and model.relevant_state(physical) is physical)


def candidate(
    model: GSMP, theta: Theta, physical: State, t: Array, choice: Array, counted: tuple[str, ...] = ()
) -> Candidates:
    """The transition for one row of `choices`. `counted` names the events whose occurrences are wanted."""
    fired, chance, checks = _chosen(model, theta, physical, t, choice)
    event = model.event_of(physical, choice[0])
    step = Step(None, fired.outputs, 0, event, fired.details)
    occurrences = [
        (times, jax.tree.map(lambda x, times=times: times * x, carried))
        for name in counted
        for times, carried in model.occurrences(name, step)
    ]
    valid = jnp.stack([jnp.asarray(True), *(check.holds for check in checks)]).all()
    return Candidates(choice[0], event, chance, fired, model.view(fired.physical), occurrences, valid)


def candidates(model: GSMP, theta: Theta, physical: State, t: Array, counted: tuple[str, ...] = ()) -> Candidates:
    return jax.vmap(lambda choice: candidate(model, theta, physical, t, choice, counted))(
        choices(model, theta, physical)
    )


def _outcomes(site: Site) -> int:
    if isinstance(site.law, Bernoulli):
        return 2
    if isinstance(site.law, Categorical):
        return len(site.law.p) if isinstance(site.law.p, tuple) else site.law.p.shape[-1]
    raise InputError(
        f"{site.label}: for its jumps to be listed, an event may make only Bernoulli and categorical draws."
    )


def _chance(site: Site, value: Array) -> Array:
    """The probability of a draw's value. A draw that is not made is 0 with probability 1."""
    p = site.law.p  # pyright: ignore[reportAttributeAccessIssue]
    chance = jnp.where(value == 1, p, 1 - p) if isinstance(site.law, Bernoulli) else weight_at(p, value, 0) / total(p)
    return math.prod(jnp.where(site.when, chance, value == 0).ravel())  # pyright: ignore[reportReturnType]
