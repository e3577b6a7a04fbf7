"""Importance sampling (Glynn 1989, section 2): sample from a proposal g, and weigh each path by f / g.

If a path ends at a time T that may be infinite, this estimates E[h; T < ∞], from a proposal that makes T finite (3.11).

By regeneration cycles, each cycle has its own weight. A proposal that makes a rare event common seldom returns to the
regeneration state, so it is switched off for the rest of a cycle once the event is seen (Goyal and others 1992).
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Censoring, Draw, both
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Measure, VisibleStep
from jaxlr.core.model import Model, Step
from jaxlr.core.stages import PathState
from jaxlr.distributions.adapter import as_law
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.continuous import Deterministic, Uniform
from jaxlr.distributions.importance_draw import ImportanceDraw, covers
from jaxlr.distributions.stacked import repeated
from jaxlr.engine.program import Program
from jaxlr.errors import InputError
from jaxlr.models.gsmp.step import GSMPState
from jaxlr.tracing.operations import choose, held
from jaxlr.transforms.base import Rank, Transform, Wrapped, Wrapper, layer_of
from jaxlr.typing import Leaves, PyTree, Real, Theta

# A cycle whose weight is this small counts for nothing, and must still be able to end.
_NEGLIGIBLE_LOG = math.log(1e-150)


class Situation(NamedTuple):
    """All that a proposal may depend on. `state` is the base model's, or None at the start."""

    theta: Theta
    state: Any
    settings: dict[str, PyTree]
    choice: Any = None
    """For a mixture, the uniform by which the path chose its part."""


class Proposal:
    """The laws to sample from in place of the model's. This base class changes nothing."""

    switch_off_below = math.inf
    """In a cycle, the proposal is switched off only once the weight is below this."""

    parts = 0
    """For a mixture, how many proposals a path is weighed against."""

    @property
    def settings(self) -> dict[str, PyTree]:
        return {}

    def theta(self, now: Situation) -> Any:
        """Another θ whose laws to start from, or None."""
        return None

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        return law

    def by_part(self, read: Callable[[Distribution], Array], name: str, law: Distribution, now: Situation) -> Array:
        """For a mixture, what `read` gives for the law that each part puts in place of `law`."""
        raise NotImplementedError

    def log_weight(self, by_part: Array, settings: dict[str, PyTree]) -> Array:
        """That of a path, from what it would be under each part of a mixture."""
        return by_part

    def no_statistics(self) -> dict[str, Any]:
        """Zeros for what it gathers on each path, by draw."""
        return {}

    def statistics(self, name: str, law: Distribution, value: PyTree, now: Situation) -> Any:
        raise NotImplementedError

    def revision(self, name: str, censoring: Censoring) -> Any:
        """What censoring adds to a draw's statistics, if anything."""
        return None


class Weight(NamedTuple):
    log: Array
    """For a mixture, one for each part until the path has ended."""
    statistics: dict[str, PyTree]
    choice: Array | None
    unseen: Array | None
    """In a cycle, whether each measure has yet to earn anything."""
    is_on: Array | None


@dataclasses.dataclass(frozen=True)
class Importance(Transform):
    rank = Rank.SOURCE
    proposal: Proposal
    measures: tuple[Measure, ...]
    censors: bool = True
    """Whether an unfinished clock counts by its survival. The weight and the score must agree in that."""

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        by_cycle = self.measures if horizon.regeneration else None
        return Weighted(model, self.proposal, self.censors and not horizon.steady_state, by_cycle)


def is_weighted(program: Program) -> bool:
    return layer_of(program.problem.model, program.path_state.state, Weighted) is not None


def weight_of(program: Program, inputs: Leaves, path: PathState) -> Weight:
    """The weight of a path that ends here, under a program that has an `Importance` transform."""
    model, state = cast(tuple[Weighted, Wrapped], layer_of(program.problem.model, path.state, Weighted))
    return model.weight(program.theta(inputs), state, path.time, program.informed(Draw(None), inputs))


class Weighted(Wrapper):
    """A model whose draws come from a proposal. By cycles, it is given the `measures` that switch that off."""

    def __init__(self, inner: Model, proposal: Proposal, censors: bool, measures: Sequence[Measure] | None) -> None:
        super().__init__(inner)
        self.likelihood = (inner.likelihood or "censored") if censors else "set"
        self.proposal, self._measures = proposal, measures

    @property
    def settings(self) -> dict[str, PyTree]:
        return self.inner.settings | self.proposal.settings

    def restarted(self, own: PyTree, draw: Draw, is_on: bool = True) -> Weight:
        parts = self.proposal.parts
        log, choice = (jnp.zeros(parts), draw("(part)", Uniform(0, 1))) if parts else (jnp.zeros(()), None)
        switch = (None, None) if self._measures is None else (jnp.ones(len(self._measures), bool), jnp.asarray(is_on))
        return Weight(log, self.proposal.no_statistics(), choice, *switch)

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        # The way to the first cycle is sampled from the model itself.
        empty = Wrapped(None, self.restarted(None, draw, is_on=False))
        return Wrapped(*self._weigh(lambda theta, _, draw: self.inner.start(theta, draw), theta, empty, draw))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        def step(theta: Theta, hold: Callable[[Any], Any], draw: Draw) -> Step:
            return self.inner.step(theta, hold(state.inner), hold(t), hold(remaining), draw)

        taken, weight = self._weigh(step, theta, state, draw)
        if self._measures is not None and weight.unseen is not None and weight.is_on is not None:
            after = taken._replace(state=self.inner.visible(taken.state))
            now = VisibleStep(self.inner, theta, self.visible(state), t, after)
            unseen = weight.unseen & jnp.stack([held(x.earn(now, jnp.zeros(()))[0]) == 0 for x in self._measures])
            log = jnp.ravel(self.proposal.log_weight(weight.log, draw.settings))[0]
            is_done = (~unseen.any() & (log < math.log(self.proposal.switch_off_below))) | (log < _NEGLIGIBLE_LOG)
            weight = weight._replace(unseen=unseen, is_on=weight.is_on & ~is_done)
        return taken._replace(state=Wrapped(taken.state, weight))

    def weight(self, theta: Theta, state: Wrapped, t: Array, draw: Draw) -> Weight:
        """The weight of a whole path, from its last state."""
        _, own = self._weigh(lambda theta, _, draw: self.inner.close(theta, state.inner, t, draw), theta, state, draw)
        return own._replace(log=self.proposal.log_weight(own.log, draw.settings))

    def _weigh(self, stage: Callable[..., Any], theta: Theta, state: Wrapped, draw: Draw) -> tuple[Any, Weight]:
        base = None if state.inner is None else held(self.inner.base_state(state.inner))
        now = Situation(held(theta), base, draw.settings, state.own.choice)
        log_weight, statistics = state.own.log, dict(state.own.statistics)
        is_on = True if state.own.is_on is None else state.own.is_on
        proposed: dict[str, tuple[Distribution, Any, Any]] = {}

        def gather(name: str, terms: Any, when: Any) -> None:
            if terms is not None:
                statistics[name] = jax.tree.map(lambda x, term: x + jnp.where(when, term, 0), statistics[name], terms)

        def proposed_gives(read: Callable[[Distribution], Array], name: str, law: Any, other: Distribution) -> Array:
            return self.proposal.by_part(read, name, held(law), now) if self.proposal.parts else read(other)

        def propose(draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
            other = repeated(as_law(self.proposal.law(name, held(law), now)), shape)
            value = draw(f"{name} (proposal)", other, shape=shape, when=is_on)
            proposed[name] = other, value, draw.when
            return value

        def weigh(draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
            nonlocal log_weight
            if isinstance(law, Deterministic):
                return draw(name, law, shape=shape)
            if name not in proposed:
                propose(draw, name, law, shape)
            other, value, made = proposed[name]
            if other.continuous != law.continuous:
                raise InputError(f"importance: draw {name!r} and its proposal must both have a density, or neither.")
            message = "the proposal rules out values that can happen, which would bias the result. Widen it."
            draw.within(when=is_on).require(both(made, covers(other, held(law))), message)
            if is_on is not True:
                value = choose(is_on, value, draw(f"{name} (own)", held(law), shape=shape, when=~is_on))
            given, when = ImportanceDraw(law, other, value, is_on), both(draw.when, is_on)
            own = held(given).log_prob(value)
            log_weight += proposed_gives(lambda x: jnp.where(when, own - x.log_prob(value), 0).sum(), name, law, other)
            if name in statistics:
                gather(name, self.proposal.statistics(name, held(law), value, now), when)
            return draw(name, given, shape=shape)

        other_theta, censored_there = self.proposal.theta(now), None
        if other_theta is not None:
            stage(other_theta, held, draw.within(when=is_on).handled(propose))
            censored_there = dict(draw.record.censorings)
        result = stage(theta, lambda x: x, draw.handled(weigh))

        steady = (
            [group.name for group in base.clock_groups if group.state_independent]
            if isinstance(base, GSMPState)
            else []
        )
        for name, censoring in held(draw.record.censorings).items():
            if self.likelihood != "set" and name in steady and not censoring.law.moves_support:
                other = self.proposal.law(name, (censored_there or {name: censoring})[name].law, now)
                log_weight += proposed_gives(functools.partial(_censored, censoring), name, censoring.law, other)
                gather(name, self.proposal.revision(name, censoring) if name in statistics else None, censoring.when)
        return result, state.own._replace(log=log_weight, statistics=statistics)


def _censored(censoring: Censoring, proposal: Distribution) -> Array:
    """What a log weight gains when a draw from the proposal is censored."""
    own, others = (x.log_survival(censoring.elapsed) - x.log_prob(censoring.value) for x in (censoring.law, proposal))
    return jnp.where(censoring.when, own - others, 0).sum()
