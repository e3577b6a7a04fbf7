"""Enumerate the transitions (arcs) out of a GSMP's state: each unit firing, with each outcome of its draws."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw, Site
from jaxlr.core.model import Occurrence, Step
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.discrete import Bernoulli, Categorical
from jaxlr.distributions.weights import total, weight_at
from jaxlr.errors import InputError
from jaxlr.models.gsmp.step import GSMP, Fired
from jaxlr.typing import State, Theta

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


def draws_of_events(model: GSMP, theta: Theta, physical: State) -> dict[str, Site]:
    """The draws that `model.fire` makes, by name."""
    model.fire(theta, physical, jnp.int32(0), jnp.zeros(()), draw := Draw(None).forced(lambda _: 0))
    return draw.record.sites


def choices(model: GSMP, theta: Theta, physical: State) -> Array:
    """List the possible transitions. Each row holds a unit, and then a value for each draw."""
    sites = draws_of_events(model, theta, physical).values()
    ranges = [range(sum(model.sizes(physical)))]
    ranges += [range(_outcomes(site)) for site in sites for _ in range(math.prod(site.shape))]
    if math.prod(map(len, ranges)) > _MOST_CANDIDATES:
        raise InputError(f"More than {_MOST_CANDIDATES:,} things can happen at a jump, which is too many to list.")
    return jnp.asarray(np.array(list(itertools.product(*ranges)), np.int32))


def candidate(
    model: GSMP, theta: Theta, physical: State, t: Array, choice: Array, counted: tuple[str, ...] = ()
) -> Candidates:
    """The transition for one row of `choices`. `counted` names the events whose occurrences are wanted."""
    values, used = {}, [1]

    def next_values(name: str, law: Distribution, shape: tuple[int, ...]) -> Array:
        used.append(used[-1] + math.prod(shape))
        values[name] = choice[used[-2] : used[-1]].reshape(shape)
        return values[name]

    draw = Draw(next_values)
    fired, event = model.fire(theta, physical, choice[0], t, draw), model.event_of(physical, choice[0])
    chance = math.prod(_chance(site, values[name]) for name, site in draw.record.sites.items())
    step = Step(None, fired.outputs, 0, event, fired.details)
    occurrences = [
        (times, jax.tree.map(lambda x, times=times: times * x, carried))
        for name in counted
        for times, carried in model.occurrences(name, step)
    ]
    valid = jnp.stack([jnp.asarray(True), *(check.holds for check in draw.record.checks)]).all()
    return Candidates(
        choice[0], event, jnp.asarray(chance, float), fired, model.view(fired.physical), occurrences, valid
    )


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
