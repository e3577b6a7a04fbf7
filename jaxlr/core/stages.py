"""The three stages of any path: `begin`, `advance` by one step, and `finish`.

They combine the model, the horizon and the measures. Each is a function of θ, the path's state so far, and `draw`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import DEFAULT_MAX_STEPS
from jaxlr.core.measures import Average, VisibleStep
from jaxlr.core.model import ENDED
from jaxlr.core.parameters import leaf_name
from jaxlr.core.paths import Paths
from jaxlr.core.problem import BEYOND_THE_HORIZON, Problem
from jaxlr.errors import InputError
from jaxlr.tracing.operations import choose, held
from jaxlr.typing import PyTree, Real, State, Theta, Truth


class PathState(NamedTuple):
    """The state of one path between steps: the model's state, the time, and what has been measured."""

    state: State
    time: Array
    steps: Array
    earned: list[Array]
    """The running total of each measure."""
    done: Array
    record: PyTree = None
    """If paths are recorded: the latest step's event, outputs and draws."""


class Interim(NamedTuple):
    """Partial results after a step, as `Measure.so_far` and `earn` give them. Estimators forecast from these."""

    remaining: Real
    """The fraction of the horizon that is still to come."""
    so_far: Sequence[Real]
    levels: Sequence[Real]
    undecided: Sequence[Truth]
    """Whether the steps to come can change each measure."""


def begin(problem: Problem, theta: Theta, draw: Draw) -> tuple[PathState, Interim]:
    state = _as_arrays(problem.model.start(theta, draw), "The initial state")
    _require_numbers(problem.model.assigned(state), draw)
    require_limits(problem, theta, draw)
    steps = jnp.zeros((), jnp.int32)
    time = jnp.zeros(()) if problem.model.continuous else jnp.zeros((), int)
    zeros = [jnp.zeros(()) for _ in problem.measures]
    at = PathState(state, time, steps, zeros, _until(problem, theta, state, time, draw))
    return at, Interim(1.0, zeros, zeros, [True] * len(zeros))


def require_limits(problem: Problem, theta: Theta, draw: Draw) -> None:
    """Check the horizon's time and steps, where they are functions of θ."""
    horizon = problem.horizon
    for given, limit in zip((horizon.time, horizon.steps), horizon.limits(theta), strict=True):
        if callable(given):
            whole = given is horizon.steps or not problem.model.continuous
            valid = (limit > 0) & (limit < jnp.inf) & (limit == jnp.floor(limit) if whole else True)
            message = f"it must be a positive {'whole ' if whole else ''}number, but is {{}}."
            draw.require(valid, message, limit, label=getattr(given, "label", "the horizon"))
        if callable(given) and (given is horizon.time or not problem.model.continuous):
            for label, last in problem.last_times.items():
                draw.require(last <= limit, BEYOND_THE_HORIZON, last, limit, label=label)


def advance(problem: Problem, theta: Theta, at: PathState, draw: Draw) -> tuple[PathState, Interim]:
    model, horizon, measures = problem.model, problem.horizon, problem.measures.values()
    end_time, end_steps = limits = horizon.limits(theta, draw.settings)
    remaining = end_time if horizon.time is None else end_time - at.time
    step = model.step(theta, at.state, at.time, remaining, draw)
    state = _as_arrays(step.state, "The state")
    _require_numbers(model.assigned(state), draw)

    fired = jnp.asarray(step.event >= 0)
    time, steps = at.time + step.duration, at.steps + fired
    done = (step.event == ENDED) | step.is_last | _until(problem, theta, state, time, draw)
    if horizon.steps is not None:
        done |= steps >= end_steps
    if horizon.time is not None:
        if model.continuous:
            at_horizon = (step.event == ENDED) & ~jnp.asarray(step.is_last)
            time = jnp.where(at_horizon, end_time, time - jnp.maximum(held(time - end_time), 0))
        else:
            done |= time >= end_time
    _require_under_max_steps(problem, steps, done, draw)
    if jnp.result_type(float) == jnp.float32 and max(problem.step_limit or 0, horizon.max_steps or 0) > 2**24:
        message = "a path passed 2²⁴ steps, beyond which its sums stall in float32. Use float64."
        draw.require(steps <= 2**24, message, label="the horizon")

    now = VisibleStep(model, theta, model.visible(at.state), at.time, step._replace(state=model.visible(state)))
    rewards = [measure.earn(now, total) for measure, total in zip(measures, at.earned, strict=True)]
    earned, levels = [total for total, _ in rewards], [level for _, level in rewards]
    progress = horizon.progress(limits, time, steps)
    if step.measured is not True:
        earned = choose(step.measured, earned, at.earned)
        progress = jnp.where(step.measured, 0.0, 1.0)
    so_far = [measure.so_far(total, time, progress) for measure, total in zip(measures, earned, strict=True)]
    draws = {name: site.value for name, site in draw.record.sites.items()}
    record = jnp.asarray(step.event, jnp.int32), _as_arrays(step.outputs, "A step's outputs"), draws
    interim = Interim(1 - progress, so_far, levels, [measure.is_undecided(time) for measure in measures])
    return PathState(state, time, steps, earned, done, record), interim


def finish(problem: Problem, theta: Theta, at: PathState, path: Paths | None, draw: Draw) -> list[Array]:
    problem.model.close(theta, at.state, at.time, draw)
    values = []
    for (name, measure), earned in zip(problem.measures.items(), at.earned, strict=True):
        checked = draw.within(label=measure.label or f"measure {name!r}")
        if isinstance(measure, Average):
            message = "the path ended at once, so it has no average. Use a total, or change the start or until."
            checked.require(at.time > 0, message)
        value = measure.finish(theta, problem.model.visible(at.state), at.time, earned, path)
        checked.require(jnp.isfinite(value), f"its value is {{}}, which is not finite. {NOT_FINITE}", value)
        values.append(value)
    return values


def as_path(problem: Problem, history: PathState, initial_draws: dict[str, PyTree]) -> Paths:
    """Build one recorded path from its stacked states: the first, and the one after each step."""
    mask = ~history.done[:-1]

    def taken(x: Array) -> Array:
        return jnp.where(mask.reshape(-1, *[1] * (x.ndim - 1)), x[1:], jnp.zeros_like(x[1:]))

    events, outputs, draws = jax.tree.map(taken, history.record)
    states = jax.vmap(problem.model.visible, axis_size=len(history.time))(history.state)
    return Paths(states, history.time, mask, jnp.where(mask & (events >= 0), events, -1), outputs, draws, initial_draws)


NOT_FINITE = "Look for a division by 0, a log or root of a negative number, an overflow or an index out of range."


def _until(problem: Problem, theta: Theta, state: State, time: Array, draw: Draw) -> Array:
    until = problem.horizon.until
    if until is None:
        return jnp.asarray(False)
    return draw.condition(until.number(theta, problem.model.visible(state), t=time), until.label)


def _require_under_max_steps(problem: Problem, steps: Array, done: Array, draw: Draw) -> None:
    horizon = problem.horizon
    if horizon.max_steps is not None:
        limit = horizon.max_steps
    elif horizon.steps is None and (problem.model.continuous or horizon.time is None):
        limit = DEFAULT_MAX_STEPS
    else:
        return  # The default gives way to a horizon that counts steps itself.
    cure = "until is sure to be reached (if it is not, as for ruin, use importance)" * horizon.is_open_ended
    require_in_time(done | (steps < limit), limit, draw, cure=cure)


def require_in_time(holds: Array, limit: int, draw: Draw, what: str = "a path", cure: str = "") -> None:
    """Raise the error for reaching max_steps, unless `holds`."""
    message = (
        f"{what} had not ended after {limit:,} steps, and cutting it short would bias the result. "
        f"Check that {cure or 'the horizon can be reached'}, or raise max_steps."
    )
    draw.require(holds, message, label="max_steps")


def _as_arrays(tree: PyTree, what: str) -> PyTree:
    try:
        return jax.tree.map(jnp.asarray, tree)
    except (TypeError, ValueError):
        raise InputError(f"{what} may hold only numbers and arrays.") from None


def _require_numbers(state: State, draw: Draw) -> None:
    for path, leaf in jax.tree.leaves_with_path(state):
        label = f"state variable {leaf_name(path, 'state')!r}"
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            # A NaN would otherwise pass for false in the next comparison.
            draw.require(~jnp.isnan(leaf), f"it became NaN. {NOT_FINITE}", label=label)
        elif jnp.issubdtype(leaf.dtype, jnp.signedinteger):
            # Integers wrap round without a sign, so stop well short of that.
            limit = 1 << (jnp.iinfo(leaf.dtype).bits * 7 // 8 - 1)
            message = f"it passed {limit:.1e}, near where {leaf.dtype} overflows. Start it as a float, such as 1.0."
            draw.require((leaf >= -limit) & (leaf <= limit), message, label=label)
