"""When a path ends."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType

import jax.numpy as jnp
from jax import Array

from jaxlr.core.functions import Number, UserFunction, optional_function
from jaxlr.errors import InputError, whole_number
from jaxlr.typing import PyTree, Real, Theta, Truth

DEFAULT_MAX_STEPS = 1_000_000


class Horizon:
    """A path ends at the first of: `time`, `steps` taken, or `until(theta, state)` being true.

    `until` is checked at the start and after each step. `max_steps` is a safety limit, and reaching it
    is an error. `time` and `steps` may be functions of θ, but have no derivative in it.

    Under importance sampling `until` need be reached only under the proposal. A path with no end then counts as 0.

    With `steady_state`, `Average` is the long-run average and `Count` the long-run rate. Then either
    `regeneration(theta, state)` is true in the one state that starts a cycle, and paths are cycles; or `time`
    or `steps` is the length of each run, after a `warmup` in the same unit, which by default is chosen for you.
    """

    def __init__(
        self,
        *,
        time: Number | None = None,
        steps: int | Callable[..., Real] | None = None,
        until: Callable[..., Truth] | None = None,
        max_steps: int | None = None,
        steady_state: bool = False,
        regeneration: Callable[..., Truth] | None = None,
        warmup: float | None = None,
    ) -> None:
        if steady_state:
            _check_steady_state(time, steps, until, regeneration, warmup)
        elif regeneration is not None or warmup is not None:
            raise InputError("regeneration and warmup are for the long run. Add steady_state = true.")
        elif time is None and steps is None and until is None:
            raise InputError("A horizon needs at least one of time, steps and until.")
        if until is not None and not callable(until):
            raise InputError("until must be a function of (theta, state).")
        self.time = time if time is None or callable(time) else _positive_time(time)
        self.steps = steps if steps is None or callable(steps) else whole_number("steps", steps, 1)
        self.until = optional_function(until, "until", "theta state", "t")
        self.max_steps = None if max_steps is None else whole_number("max_steps", max_steps, 1)
        self.steady_state = bool(steady_state)
        self.regeneration = optional_function(regeneration, "regeneration", "theta state")
        self.warmup = warmup and _positive_time(warmup, "warmup")

    @property
    def in_long_runs(self) -> bool:
        """Whether the steady state is estimated from long runs, and not from cycles."""
        return self.steady_state and self.regeneration is None

    @property
    def is_open_ended(self) -> bool:
        """Whether only `until` ends a path, so that a path may have no end."""
        return self.time is None and self.steps is None and self.until is not None

    def limits(self, theta: Theta, settings: Mapping[str, PyTree] = MappingProxyType({})) -> tuple[Real, Real]:
        """The limits on time and on steps at θ. A limit that was not given is infinite.

        A step must pass `draw.settings`, which may hold a shorter limit for this run.
        """
        time, steps = _limit(self.time, theta, "time"), _limit(self.steps, theta, "steps")
        return settings.get("time", time), settings.get("steps", steps)

    def progress(self, limits: tuple[Real, Real], time: Array, steps: Array) -> Real:
        """The fraction of the horizon that a path has covered; 0 if there is only `until`."""
        used = zip((time, steps), limits, (self.time, self.steps), strict=True)
        shares = [so_far * (1 / limit) for so_far, limit, given in used if given is not None]
        return jnp.maximum(*shares) if len(shares) == 2 else sum(shares, 0.0)


def tie_tolerance() -> float:
    """Two times count as equal if they differ by less than this share of their size."""
    return 1e-10 if jnp.result_type(float) == jnp.float64 else 1e-6


def _check_steady_state(time: object, steps: object, until: object, regeneration: object, warmup: object) -> None:
    if until is not None:
        raise InputError("The long run has no until. For the state that starts a cycle, use regeneration.")
    if regeneration is not None and not callable(regeneration):
        raise InputError("regeneration must be a function of (theta, state).")
    if sum(given is not None for given in (time, steps, regeneration)) != 1:
        raise InputError("The long run needs exactly one of regeneration, time and steps.")
    if regeneration is not None and warmup is not None:
        raise InputError("Cycles need no warmup. Remove it.")


def _limit(given: Number | None, theta: Theta, name: str) -> Real:
    if callable(given):
        return UserFunction(given, name, "theta").number(theta)
    return math.inf if given is None else given


def _positive_time(time: float, name: str = "time") -> float:
    try:
        if not isinstance(time, str | bool) and 0 < float(time) < math.inf:
            return float(time)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a positive, finite number, not {time!r}.")
