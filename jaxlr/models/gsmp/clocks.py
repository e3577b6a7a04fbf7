"""The clocks of a GSMP: setting them, running them down, and censoring those that do not run out."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw, DrawLimit
from jaxlr.core.functions import UserFunction, ignores_argument
from jaxlr.distributions.base import Distribution, log_tail, users_laws
from jaxlr.distributions.continuous import Exponential, Gamma, LogNormal, Weibull
from jaxlr.distributions.discrete import Poisson
from jaxlr.errors import InputError
from jaxlr.tracing.operations import choose, stop_gradient

UNSET = -1.0
MERGED = " and others"
"""What the name of a group of several timers ends with."""
_MERGE_FROM = 9
_NEVER_NEGATIVE = Exponential, Gamma, LogNormal, Weibull
# The rounding of a clock is at most that of a time this many times its length.
_LENGTHS_OF_ROUNDING = 10_000
_UNDERFLOW = (
    "a clock's length is too small to hold and became 0, so its order among the clocks of that instant is lost. "
    "Give its law a larger shape."
)


class Timer(NamedTuple):
    """What makes an event happen, for each of some like units: a clock's `law`, or else a `rate`."""

    name: str
    law: UserFunction | None = None
    rate: UserFunction | None = None
    max_rate: UserFunction | None = None
    cancellable: bool = False

    def law_at(self, theta: Any, state: Any, t: Any) -> Distribution:
        assert self.law is not None
        law = self.law(theta, state, t=t)
        if not isinstance(law, Distribution) or law.value_shape:
            raise InputError(f"{self.law.label} must give a law of one number, such as jaxlr.Weibull(2, 1).")
        return law

    def traits(self, theta: Any, state: Any, known_steady: bool = False) -> "LawTraits":
        law = self.law_at(theta, state, jnp.zeros(()))
        steady = known_steady or are_steady([self], theta, state)
        plain = not law.moves_support and all(map(eqx.is_array, jax.tree.leaves(law)))
        censorable = law.continuous and all(map(_has_differentiable_tail, users_laws(law)))
        may_underflow = isinstance(law, Gamma | Weibull) or bool(users_laws(law) and law.continuous)
        traits = law.continuous, censorable, may_underflow
        return LawTraits(type(law), jax.tree.structure(law), steady, traits, law.continuous and plain)


def likely_slips(timers: Sequence[Timer], surveys: Mapping[int, "LawTraits"]) -> Iterator[str]:
    """Warnings of laws that are valid, but seldom what was meant."""
    for index, survey in surveys.items():
        if survey.family is Poisson and (law := timers[index].law):
            yield (
                f"{law.label}: a Poisson law gives whole numbers, and here they are the times between events, so a "
                "larger mean gives fewer events. For a Poisson process, use an exponential law with that rate."
            )


def _has_differentiable_tail(law: Distribution) -> bool:
    """JAX lacks some derivatives, such as those of `betainc` in its parameters."""
    try:
        eqx.filter_eval_shape(eqx.filter_grad(lambda law: log_tail(law, jnp.ones(()))), law)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def are_steady(timers: Sequence[Timer], theta: Any, state: Any) -> bool:
    """Whether all of their laws ignore the state and the time."""
    return ignores_argument(lambda at: eqx.filter([x.law_at(theta, *at) for x in timers], eqx.is_array), (state, 0.0))


class LawTraits(NamedTuple):
    """What is known of a timer's law before any path is run."""

    family: type
    structure: Any
    state_independent: bool
    """Whether it ignores the state and the time."""
    traits: tuple[bool, bool, bool]
    """The last three fields of a `ClockGroup`."""
    mergeable: bool
    """Whether it may share a draw. A refusal must name the draw whose support moves, so such a law may not."""


class ClockGroup(NamedTuple):
    """Clocks that are drawn as one array. Many timers of one form share a group, which keeps compiling quick."""

    name: str
    timers: tuple[Timer, ...]
    sizes: tuple[int, ...]
    units: tuple[int, ...]
    """Their positions among all of the model's units."""
    state_independent: bool
    has_density: bool
    censorable: bool
    may_underflow: bool

    def take(self, per_unit: Sequence[Any] | Array) -> Any:
        """This group's part of what is given for all units. A lone clock's is a scalar."""
        if len(self.units) == 1:
            return per_unit[self.units[0]]
        if isinstance(per_unit, Sequence):
            return jnp.stack([per_unit[unit] for unit in self.units])
        first, last = self.units[0], self.units[-1]
        return per_unit[first : last + 1] if last - first < len(self.units) else per_unit[np.array(self.units)]

    @property
    def positions(self) -> Any:
        return np.array(self.units, np.int32).squeeze()

    def law(self, theta: Any, state: Any, t: Any, draw: Draw | None = None, when: Any = None) -> Distribution:
        """Their laws as one. With a `draw`, merged laws are checked one by one, so that errors name them."""
        laws = [timer.law_at(theta, state, t) for timer in self.timers]
        if len(laws) == 1:
            return laws[0]
        for timer, law, end, size in zip(self.timers, laws, np.cumsum(self.sizes), self.sizes, strict=True):
            if draw is not None and timer.law is not None:
                draw.within(when=when[end - size : end].any(), label=timer.law.label).check(law)
        each = [law for law, size in zip(laws, self.sizes, strict=True) for _ in range(size)]
        return jax.tree.map(lambda *arguments: jnp.stack(arguments), *each)


def group_clocks(
    timers: Sequence[Timer], sizes: Sequence[int], surveys: dict[int, LawTraits]
) -> tuple[ClockGroup, ...]:
    """The groups for the timers that have been surveyed, by their index."""
    starts = np.cumsum([0, *sizes]).tolist()
    alike: dict[Any, list[int]] = {}
    for index, survey in surveys.items():
        alike.setdefault((survey, timers[index].cancellable), []).append(index)
    groups = []
    for (survey, _), members in alike.items():
        merged = survey.mergeable and len(members) >= _MERGE_FROM
        for group in [members] if merged else [[index] for index in members]:
            name = timers[group[0]].name + MERGED * merged
            units = tuple(unit for index in group for unit in range(starts[index], starts[index + 1]))
            own = tuple(timers[index] for index in group), tuple(sizes[index] for index in group)
            groups.append(ClockGroup(name, own[0], own[1], units, survey.state_independent, *survey.traits))
    return tuple(groups)


class Clocks(NamedTuple):
    """The readings of a group."""

    left: Array
    """What each has still to run, or UNSET."""
    drawn: Array | None = None
    arguments: Any = None
    """Those of the law that each was drawn from, unless they can be worked out again."""
    length: Array | None = None
    """What each was set to, if their law has no density, so that they can tie."""

    @property
    def running(self) -> Array:
        return is_running(self.left)


class NextClock(NamedTuple):
    """How long until a clock runs out, and which unit's it is."""

    wait: Array
    unit: Array
    rounding: Array | None
    """Within this much of another moment, it ties with that. None if every clock has a density."""


def is_running(left: Array) -> Array:
    """Which clock runs, or is first, is no jump in θ: the model's structure says whether the order matters."""
    return stop_gradient(left) >= 0


def renewed(
    group: ClockGroup, old: Clocks | None, enabled: Array, theta: Any, state: Any, t: Any, draw: Draw, censor: bool
) -> Clocks:
    """Discard the clocks that are disabled, and set those that are enabled and not running."""
    left = jnp.full(jnp.shape(enabled), UNSET) if old is None else old.left
    needed = enabled & ~is_running(left)
    # Laws that ignore the state need checking one by one only at the start.
    law = group.law(
        theta, state, t, None if group.state_independent and old else draw, needed | group.state_independent
    )
    assert group.timers[0].law is not None
    labelled = draw.within(label=group.timers[0].law.label + MERGED * (len(group.timers) > 1))
    value = labelled(group.name, law, shape=left.shape, when=needed).astype(float)
    if type(law) not in _NEVER_NEGATIVE:
        message = "a clock cannot be negative, but it drew {}. Use a law that gives no negative values."
        labelled.require(value >= 0, message, value.min())
    left = jnp.where(needed, value, jnp.where(enabled, left, UNSET))
    if not group.has_density:
        length = 0.0 if old is None or old.length is None else old.length
        return Clocks(left, length=jnp.where(needed, stop_gradient(value), length))
    if not (censor and group.censorable):
        return Clocks(left)
    new = Clocks(left, value, None if group.state_independent else kept_arguments(law, left.shape))
    if old is None:
        return new
    if group.timers[0].cancellable:
        cut_short(group, old, ~enabled, law, draw, costly=isinstance(law, Gamma))
    return choose(needed, new, old)._replace(left=left)


def ration(groups: Sequence[ClockGroup], draw_limits: Mapping[str, DrawLimit], draw: Draw) -> None:
    for group in groups:
        if all(timer.name in draw_limits for timer in group.timers):
            own = sorted({draw_limits[timer.name] for timer in group.timers})
            draw.limit(group.name, DrawLimit(" or ".join(x.kind for x in own), sum(x.most for x in own)))


def kept_arguments(law: Distribution, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), eqx.filter(law, eqx.is_array))


def cut_short(
    group: ClockGroup, clocks: Clocks, where: Any, law: Distribution, draw: Draw, costly: bool = False
) -> None:
    """Note that all that was seen of some running clocks is that they had not run out."""
    if clocks.drawn is not None:
        law = law if clocks.arguments is None else eqx.combine(clocks.arguments, law)
        draw.censor(group.name, law, clocks.drawn, clocks.drawn - clocks.left, where & clocks.running, costly)


def soonest(groups: Sequence[ClockGroup], clocks: Sequence[Clocks], speeds: Any, t: Any, draw: Draw) -> NextClock:
    """Of tied clocks, the first runs out first."""
    waits = []
    for group, (left, *_) in zip(groups, clocks, strict=True):
        if speeds is None:
            waits.append(jnp.where(is_running(left), left, jnp.inf))
        else:
            speed = group.take(speeds)
            waits.append(jnp.where(is_running(left) & (stop_gradient(speed) > 0), left / speed, jnp.inf))
    # A minimum has a kink, which is watched for ties. Clocks with densities never tie.
    wait = functools.reduce(_earlier if all(group.has_density for group in groups) else jnp.minimum, map(_least, waits))
    waits, least, none = stop_gradient(waits), stop_gradient(wait), np.iinfo(np.int32).max
    if any(group.may_underflow for group in groups):
        at_zero = [(own == 0).sum(dtype=np.int32) for own in waits]
        lost = sum(count for group, count in zip(groups, at_zero, strict=True) if group.may_underflow)
        draw.require((lost == 0) | (sum(at_zero) < 2), _UNDERFLOW, label="the clocks")
    width = _rounding(groups, clocks, waits, speeds, least, t)
    tied = (
        jnp.where(own <= (least if group.has_density else least + width), group.positions, none).min()
        for group, own in zip(groups, waits, strict=True)
    )
    return NextClock(wait, functools.reduce(jnp.minimum, tied), width)


def _rounding(
    groups: Sequence[ClockGroup], clocks: Sequence[Clocks], waits: Sequence[Array], speeds: Any, least: Array, t: Any
) -> Any:
    """How far rounding may have moved the next clock. A race between short clocks late in a path is no tie."""
    if all(group.has_density for group in groups):
        return None
    width, lengths = tie_width(t + least), []
    for group, reading, own in zip(groups, clocks, waits, strict=True):
        if reading.length is not None:
            length = reading.length if speeds is None else reading.length / stop_gradient(group.take(speeds))
            lengths.append(jnp.where((own <= least + width) & (own < jnp.inf), length, 0).max())
    return jnp.minimum(width, _LENGTHS_OF_ROUNDING * tie_width(functools.reduce(jnp.maximum, lengths)))


def _earlier(a: Array, b: Array) -> Array:
    return jnp.where(stop_gradient(a) <= stop_gradient(b), a, b)


def _least(waits: Array) -> Array:
    return waits.min() if waits.ndim else waits


@jax.jit
def tie_width(t: Any) -> Array:
    """Times this close count as equal: three clocks of 0.1 must tie with one of 0.3."""
    return stop_gradient(t) * (1e-10 if jnp.result_type(float) == jnp.float64 else 1e-6)
