"""The clocks of a GSMP: setting them, running them down, and censoring those that do not run out."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw, DrawLimit
from jaxlr.core.functions import UserFunction, ignores_argument
from jaxlr.core.horizon import tie_tolerance
from jaxlr.distributions.base import Distribution, log_tail, users_laws
from jaxlr.distributions.continuous import Exponential, Gamma, LogNormal, Weibull
from jaxlr.errors import InputError
from jaxlr.models.gsmp.cause import CAUSE_ARGUMENTS, Cause
from jaxlr.tracing.operations import choose, stop_gradient
from jaxlr.typing import PyTree, Real, State, Theta

UNSET = -1.0
"""The reading of a clock that is not running."""
MERGED = " and others"
"""The suffix of the name of a group that holds several timers."""
_MERGE_FROM = 9
_NEVER_NEGATIVE = Exponential, Gamma, LogNormal, Weibull
# A clock's rounding error is taken to be at most that of a time this many times its length.
_LENGTHS_OF_ROUNDING = 10_000
_UNDERFLOW = (
    "a clock's length is too small to hold and became 0, so its order among the clocks of that instant is lost. "
    "Give its law a larger shape."
)


class Timer(NamedTuple):
    """What triggers one type of event: a clock drawn from `law`, or else a `rate`.

    It is `cancellable` if its clock can be discarded before it runs out. `reset_by` has the indices of the events
    that discard it, so that it is set afresh.
    """

    name: str
    law: UserFunction | None = None
    rate: UserFunction | None = None
    max_rate: UserFunction | None = None
    cancellable: bool = False
    reset_by: tuple[int, ...] = ()

    @property
    def sees_cause(self) -> bool:
        return self.law is not None and not set(self.law.extras).isdisjoint(CAUSE_ARGUMENTS)

    def law_at(self, theta: Theta, state: State, t: Real, cause: Cause | None = None) -> Distribution:
        """The law of a clock that is set now. Without a `cause`, it is fit only for inspection."""
        assert self.law is not None
        seen = (cause or Cause.at_start(state)).arguments if self.sees_cause else {}
        law = self.law(theta, state, t=t, **seen)
        if not isinstance(law, Distribution) or law.value_shape:
            raise InputError(f"{self.law.label} must give a law of one number, such as jaxlr.Weibull(2, 1).")
        return law

    def traits(self, theta: Theta, state: State, known_independent: bool = False) -> "LawTraits":
        law = self.law_at(theta, state, jnp.zeros(()))
        return LawTraits(
            family=type(law),
            structure=jax.tree.structure(law),
            state_independent=known_independent or are_state_independent([self], theta, state),
            has_density=law.continuous,
            censorable=law.continuous and all(map(_has_differentiable_tail, users_laws(law))),
            may_underflow=isinstance(law, Gamma | Weibull) or bool(users_laws(law) and law.continuous),
            mergeable=law.continuous and not law.moves_support and all(map(eqx.is_array, jax.tree.leaves(law))),
        )


def _has_differentiable_tail(law: Distribution) -> bool:
    """Whether JAX can differentiate the law's survival function. It cannot if that uses `betainc`, for example."""
    try:
        eqx.filter_eval_shape(eqx.filter_grad(lambda law: log_tail(law, jnp.ones(()))), law)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def are_state_independent(timers: Sequence[Timer], theta: Theta, state: State) -> bool:
    """Whether none of the timers' laws depends on the state, the time or the cause."""
    example = state, 0.0, Cause.at_start(state) if any(timer.sees_cause for timer in timers) else None
    return ignores_argument(lambda at: eqx.filter([x.law_at(theta, *at) for x in timers], eqx.is_array), example)


class LawTraits(NamedTuple):
    """The properties of a timer's law that are known when the model is traced."""

    family: type
    structure: Hashable
    state_independent: bool
    """Whether it depends on none of the state, the time and the cause."""
    has_density: bool
    censorable: bool
    may_underflow: bool
    mergeable: bool
    """Whether it may share a draw with other timers. Not if θ can move its support, as a refusal must name it."""


class ClockGroup(NamedTuple):
    """Clocks that are stored and drawn as one array: those of one timer, or of many similar ones, to compile faster."""

    name: str
    timers: tuple[Timer, ...]
    sizes: tuple[int, ...]
    units: tuple[int, ...]
    """The indices of its units among all those of the model."""
    traits: LawTraits

    @property
    def state_independent(self) -> bool:
        return self.traits.state_independent

    @property
    def has_density(self) -> bool:
        return self.traits.has_density

    def take(self, per_unit: Sequence[PyTree] | Array) -> Array:
        """Select this group's entries from a value for each unit. A single clock gives a scalar."""
        if len(self.units) == 1:
            return per_unit[self.units[0]]
        if isinstance(per_unit, Sequence):
            return jnp.stack([per_unit[unit] for unit in self.units])
        first, last = self.units[0], self.units[-1]
        return per_unit[first : last + 1] if last - first < len(self.units) else per_unit[np.array(self.units)]

    @property
    def positions(self) -> np.ndarray:
        return np.array(self.units, np.int32).squeeze()

    def limit(self, draw_limits: Mapping[str, DrawLimit]) -> DrawLimit | None:
        """The sum of the limits of its timers, if they all have one."""
        if any(timer.name not in draw_limits for timer in self.timers):
            return None
        own = sorted({draw_limits[timer.name] for timer in self.timers})
        return DrawLimit(" or ".join(x.kind for x in own), sum(x.most for x in own))

    def is_reset(self, event: Array | None) -> Array | Literal[False]:
        """Whether `event` resets each clock. It is the constant False if nothing can."""
        if event is None or not any(timer.reset_by for timer in self.timers):
            return False
        each = [timer for timer, size in zip(self.timers, self.sizes, strict=True) for _ in range(size)]
        flags = [functools.reduce(jnp.logical_or, (event == x for x in timer.reset_by), False) for timer in each]
        return jnp.stack(flags) if len(flags) > 1 else jnp.asarray(flags[0])

    def law(
        self,
        theta: Theta,
        state: State,
        t: Real,
        cause: Cause | None = None,
        draw: Draw | None = None,
        when: PyTree = None,
    ) -> Distribution:
        """Stack the timers' laws into one. With a `draw`, each is checked first, so that an error names its timer."""
        laws = [timer.law_at(theta, state, t, cause) for timer in self.timers]
        if len(laws) == 1:
            return laws[0]
        for timer, law, end, size in zip(self.timers, laws, np.cumsum(self.sizes), self.sizes, strict=True):
            if draw is not None and timer.law is not None:
                draw.within(when=when[end - size : end].any(), label=timer.law.label).check(law)
        each = [law for law, size in zip(laws, self.sizes, strict=True) for _ in range(size)]
        return jax.tree.map(lambda *arguments: jnp.stack(arguments), *each)


def group_clocks(
    timers: Sequence[Timer], sizes: Sequence[int], traits: Mapping[int, LawTraits]
) -> tuple[ClockGroup, ...]:
    """Group the clocks of the timers whose indices are the keys of `traits`."""
    starts = np.cumsum([0, *sizes]).tolist()
    alike: dict[tuple[LawTraits, bool], list[int]] = {}
    for index, own in traits.items():
        alike.setdefault((own, timers[index].cancellable), []).append(index)
    groups = []
    for (shared, _), members in alike.items():
        merged = shared.mergeable and len(members) >= _MERGE_FROM
        for indices in [members] if merged else [[index] for index in members]:
            name = timers[indices[0]].name + MERGED * merged
            units = tuple(unit for i in indices for unit in range(starts[i], starts[i + 1]))
            own_timers, own_sizes = tuple(timers[i] for i in indices), tuple(sizes[i] for i in indices)
            groups.append(ClockGroup(name, own_timers, own_sizes, units, shared))
    return tuple(groups)


class Clocks(NamedTuple):
    """The clock readings of one `ClockGroup`."""

    left: Array
    """The residual time of each clock, or UNSET."""
    drawn: Array | None = None
    """The time that each was set to. It is kept only if the clocks are censored."""
    arguments: PyTree = None
    """The arguments of the law that each was drawn from. They are kept only if they depend on the state."""
    length: Array | None = None
    """The time that each was set to. It is kept only if the law has no density, so that clocks can tie."""

    @property
    def running(self) -> Array:
        return is_running(self.left)


class NextClock(NamedTuple):
    """The time until the next clock runs out, and that clock's unit."""

    wait: Array
    unit: Array
    rounding: Array | None
    """The tolerance for a tie with another time. None if every clock has a density."""


def is_running(left: Array) -> Array:
    """Whether a clock is set. The test is hidden from the search for discontinuities: `GSMP.order` covers it."""
    return stop_gradient(left) >= 0


class Moment(NamedTuple):
    """What the laws of new clocks may depend on."""

    theta: Theta
    state: State
    t: Real
    cause: Cause | None


def renewed(
    group: ClockGroup, old: Clocks | None, enabled: Array, event: Array | None, now: Moment, draw: Draw, censor: bool
) -> Clocks:
    """Discard the clocks that are disabled or that `event` resets, and set those that are enabled and not running."""
    left, kept = jnp.full(jnp.shape(enabled), UNSET) if old is None else old.left, enabled
    if (is_reset := group.is_reset(event)) is not False:
        kept = enabled & ~is_reset
        left = jnp.where(kept, left, UNSET)
    needed = enabled & ~is_running(left)
    # Laws that ignore the state need checking one by one only at the start.
    law = group.law(*now, None if group.state_independent and old else draw, needed | group.state_independent)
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
    if not (censor and group.traits.censorable):
        return Clocks(left)
    new = Clocks(left, value, None if group.state_independent else kept_arguments(law, left.shape))
    if old is None:
        return new
    if group.timers[0].cancellable:
        cut_short(group, old, ~kept, law, draw, costly=isinstance(law, Gamma))
    return choose(needed, new, old)._replace(left=left)


def limit_draws(groups: Sequence[ClockGroup], draw_limits: Mapping[str, DrawLimit], draw: Draw) -> None:
    """Tell the engine how many clocks of each group one event can set, where that is known."""
    for group in groups:
        if limit := group.limit(draw_limits):
            draw.limit(group.name, limit)


def kept_arguments(law: Distribution, shape: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), eqx.filter(law, eqx.is_array))


def cut_short(
    group: ClockGroup, clocks: Clocks, where: Array | bool, law: Distribution, draw: Draw, costly: bool = False
) -> None:
    """Censor the running clocks selected by `where`, which are discarded before they run out."""
    if clocks.drawn is not None:
        law = law if clocks.arguments is None else eqx.combine(clocks.arguments, law)
        draw.censor(group.name, law, clocks.drawn, clocks.drawn - clocks.left, where & clocks.running, costly)


def next_clock(
    groups: Sequence[ClockGroup],
    clocks: Sequence[Clocks],
    speeds: PyTree,
    t: Real,
    draw: Draw,
    draw_limits: Mapping[str, DrawLimit],
) -> NextClock:
    """Find the clock that runs out first. A tie goes to the lowest unit."""
    waits = []
    for group, (left, *_) in zip(groups, clocks, strict=True):
        if speeds is None:
            waits.append(jnp.where(is_running(left), left, jnp.inf))
        else:
            speed = group.take(speeds)
            waits.append(jnp.where(is_running(left) & (stop_gradient(speed) > 0), left / speed, jnp.inf))
    leasts = list(map(_least, waits))
    # jnp.minimum makes the engine check for ties, where it has a kink. Clocks with densities need no such check.
    wait = functools.reduce(_earlier if all(group.has_density for group in groups) else jnp.minimum, leasts)
    waits, least, none = stop_gradient(waits), stop_gradient(wait), np.iinfo(np.int32).max
    if any(group.traits.may_underflow for group in groups):
        at_zero = []
        for group, own, own_least in zip(groups, waits, stop_gradient(leasts), strict=True):
            # A lone clock at 0 runs out at once. So a group that sets one at a time never has two, and needs no count.
            is_lone = speeds is None and (limit := group.limit(draw_limits)) and limit.most == 1
            at_zero.append(((own_least if is_lone else own) == 0).sum(dtype=np.int32))
        lost = sum(count for group, count in zip(groups, at_zero, strict=True) if group.traits.may_underflow)
        draw.require((lost == 0) | (sum(at_zero) < 2), _UNDERFLOW, label="the clocks")
    width = _rounding(groups, clocks, waits, speeds, least, t)
    tied = (
        jnp.where(own <= (least if width is None or group.has_density else least + width), group.positions, none).min()
        for group, own in zip(groups, waits, strict=True)
    )
    return NextClock(wait, functools.reduce(jnp.minimum, tied), width)


def _rounding(
    groups: Sequence[ClockGroup],
    clocks: Sequence[Clocks],
    waits: Sequence[Array],
    speeds: PyTree,
    least: Array,
    t: Real,
) -> Array | None:
    """Bound the next clock's rounding error. It is scaled to the clocks, or short ones would tie late in a path."""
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
def tie_width(t: Array) -> Array:
    """The tolerance within which times near t are equal: three clocks of 0.1 must tie with one of 0.3."""
    return stop_gradient(t) * tie_tolerance()
