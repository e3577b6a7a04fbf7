"""Everything that could happen next in a GSMP: each unit, with each outcome of the draws that it makes."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw, Site
from jaxlr.core.model import Step
from jaxlr.distributions.discrete import Bernoulli, Categorical
from jaxlr.distributions.weights import total, weight_at
from jaxlr.errors import InputError
from jaxlr.models.gsmp.step import GSMP, Fired

_MOST_CANDIDATES = 20_000


class Candidates(NamedTuple):
    unit: Array
    event: Array
    chance: Array
    fired: Fired
    visible: Any
    counted: Any
    valid: Array


def draws_of_events(model: GSMP, theta: Any, physical: Any) -> dict[str, Site]:
    model.fire(theta, physical, jnp.int32(0), jnp.zeros(()), survey := Draw(None).forced(lambda _: 0))
    return survey.record.sites


def choices(model: GSMP, theta: Any, physical: Any) -> Array:
    """One row per candidate: its unit, and then the values of the draws."""
    sites = draws_of_events(model, theta, physical).values()
    ranges = [range(sum(model.sizes(physical)))]
    ranges += [range(_outcomes(site)) for site in sites for _ in range(math.prod(site.shape))]
    if math.prod(map(len, ranges)) > _MOST_CANDIDATES:
        raise InputError(f"More than {_MOST_CANDIDATES:,} things can happen at a jump, which is too many to list.")
    return jnp.asarray(np.array(list(itertools.product(*ranges)), np.int32))


def candidate(
    model: GSMP, theta: Any, physical: Any, t: Array, choice: Array, counted: tuple[str, ...] = ()
) -> Candidates:
    """What one of the `choices` leads to. `counted` names the events whose occurrences are wanted."""
    values, used = {}, [1]

    def next_values(name: str, law: Any, shape: tuple[int, ...]) -> Array:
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


def candidates(model: GSMP, theta: Any, physical: Any, t: Array, counted: tuple[str, ...] = ()) -> Candidates:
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
    """The probability of a value. A draw that is not made gives 0 for sure."""
    p = site.law.p  # pyright: ignore[reportAttributeAccessIssue]
    chance = jnp.where(value == 1, p, 1 - p) if isinstance(site.law, Bernoulli) else weight_at(p, value, 0) / total(p)
    return math.prod(jnp.where(site.when, chance, value == 0).ravel())  # pyright: ignore[reportReturnType]
