"""The mean of each measure on a chain, for each kind of horizon."""

import numpy as np

from jaxlr.core.measures import Average, Ever, Measure
from jaxlr.core.stages import NOT_FINITE
from jaxlr.errors import RefusedError, SimulationError
from jaxlr.exact import balance, transient
from jaxlr.exact.choices import SIMULATE
from jaxlr.exact.duals import Arcs, Dual, constant, exp, over, times
from jaxlr.exact.search import Chain

_INSTANT = 1e-100


def long_run_shares(chain: Chain) -> Dual:
    """The stationary distribution."""
    first, *others = balance.closed_classes(chain.arcs)
    if others:
        raise RefusedError(
            f"The chain has no one long run: it may settle for ever around {chain.describe(first)}, or around "
            f"{chain.describe(others[0])}. Start it in one of them, or give a finite horizon."
        )
    return balance.long_run(chain.arcs, first, _sizes(chain.rewards))


def in_long_run(chain: Chain, measures: dict[str, Measure]) -> Dual:
    shares = long_run_shares(chain)
    return np.stack([_mean(chain, shares, m, name) for m, name in enumerate(measures)], axis=1)


def to_horizon(
    chain: Chain, measures: dict[str, Measure], discounts: Dual, time: Dual, steps: float, continuous: bool
) -> Dual:
    """Each measure's mean up to the horizon. In discrete time, `time` is infinite and `steps` stands for both."""
    is_timed = time[0] < np.inf
    if not is_timed:
        _require_an_end(chain, steps, continuous)
    stops = ~chain.goes_on if is_timed else chain.stops
    means, solved = [], {}
    for m, (name, measure) in enumerate(measures.items()):
        if isinstance(measure, Average) and (stops.any() or (continuous and not is_timed)):
            raise RefusedError(
                f"measure {name!r}: the exact method has no average over a path whose length is random. "
                f"Divide a total by the total of 1, which gives the ratio of their means. {SIMULATE}"
            )
        if discounts[0, m] < 0 and not (is_timed if continuous else steps < np.inf):
            raise RefusedError(
                f"measure {name!r}: its discount grows with time, so its mean may be infinite. "
                "For the exact method, give the horizon a time."
            )
        ends = ~chain.goes_on | (chain.rewards[0, :, m] != 0 if isinstance(measure, Ever) else False)
        read_at = None if measure.times is None else float(measure.times)
        key = ends.tobytes(), (discounts[:, m] + 0.0).tobytes(), read_at
        if key not in solved:
            end = (time, steps) if read_at is None else cut_at(read_at, time, steps, continuous)
            solved[key] = _occupancy(chain, ends, discounts[:, m, None], *end, continuous)
        spent, final = solved[key]
        mean = _mean(chain, spent * ~ends if measure.accrues else final, m, name)
        means.append(
            over(mean, time if is_timed else constant(steps, len(mean))) if isinstance(measure, Average) else mean
        )
    return np.stack(means, axis=1)


def cut_at(t: float, time: Dual, steps: float, continuous: bool) -> tuple[Dual, float]:
    """The time and the steps of the horizon that ends at t instead."""
    return (constant(t or _INSTANT, len(time)), steps) if continuous else (time, t)


def _occupancy(
    chain: Chain, ends: np.ndarray, discount: Dual, time: Dual, steps: float, continuous: bool
) -> tuple[Dual, Dual]:
    """The discounted time in each state, and the law at the end. Discounting is a jump to an extra, absorbing state."""
    parts, size = len(chain.start), chain.arcs.size
    arcs: Arcs = chain.arcs.where(~ends[chain.arcs.source])._replace(size=size + 1)
    start, going = np.pad(chain.start, ((0, 0), (0, 1))), np.flatnonzero(~ends)
    if discount.any():
        if not continuous:
            arcs, lost = arcs._replace(weight=times(arcs.weight, exp(-discount))), -exp(-discount)
            discount = np.concatenate([-np.expm1(-discount[:1]), lost[1:]])
        arcs = arcs.plus(going, np.full_like(going, size), np.repeat(discount, len(going), axis=1))

    if time[0] < np.inf:
        # To lengthen the horizon is to speed up everything else.
        stretch = time[:, None] / time[0]
        spent, final = transient.after_time(arcs._replace(weight=times(arcs.weight, stretch)), start, time[0])
        spent = times(spent, stretch)
    elif steps == np.inf:
        rewards = np.pad(_sizes(chain.rewards), ((0, 1), (0, 0)))
        spent, final = balance.until_stopped(arcs, start, np.append(ends, True), rewards)
    elif continuous:
        leaving = arcs.leaving() + constant(np.append(ends, True), parts)
        jumps = arcs._replace(weight=over(arcs.weight, leaving[:, arcs.source]))
        visits, final = transient.after_steps(jumps, start, int(steps))
        spent = over(visits, leaving)
    else:
        spent, final = transient.after_steps(arcs, start, int(steps))
    return spent[:, :-1], final[:, :-1]


def _require_an_end(chain: Chain, steps: float, continuous: bool) -> None:
    if steps == np.inf:
        closed = balance.closed_classes(chain.arcs)
        trapped = closed[chain.goes_on[closed]]
    else:
        trapped = np.flatnonzero(chain.goes_on & (chain.arcs.leaving()[0] == 0) & continuous)
    if len(trapped):
        raise SimulationError(
            f"the horizon: a path can reach {chain.describe(trapped[0])}, and from there it can never end. "
            "Add a time, or an until that holds in this state."
        )


def _sizes(rewards: Dual) -> np.ndarray:
    return np.abs(np.nan_to_num(rewards[0], posinf=0, neginf=0))


def _mean(chain: Chain, mass: Dual, measure: int, name: str) -> Dual:
    """A measure's rewards, weighted by `mass`. They may be undefined in states that have no mass."""
    rewards = chain.rewards[..., measure]
    if not np.isfinite(mass[0]).all():
        raise RefusedError(f"measure {name!r}: the mean time to the end is too large for a float. Add a time.")
    for state in np.flatnonzero((mass[0] != 0) & ~np.isfinite(rewards[0]))[:1]:
        raise SimulationError(f"measure {name!r}: its value is not finite at {chain.describe(state)}. {NOT_FINITE}")
    mean = np.where(mass != 0, mass * rewards[0], 0).sum(axis=1)
    mean[1:] += np.where(mass[0] != 0, mass[0] * rewards[1:], 0).sum(axis=1)
    return mean
