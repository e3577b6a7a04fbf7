"""Importance sampling: a model whose draws come from other laws, and which keeps the weight that corrects for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Censoring, Draw, both
from jaxlr.core.model import Model, Step
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.continuous import Deterministic, Uniform
from jaxlr.distributions.importance_draw import ImportanceDraw, covers
from jaxlr.errors import InputError
from jaxlr.models.gsmp.step import GSMPState
from jaxlr.tracing.operations import held
from jaxlr.transforms.base import Wrapped, Wrapper


class Situation(NamedTuple):
    """What a proposal may go by. `state` is the base model's, or None at the start."""

    theta: Any
    state: Any
    settings: dict[str, Any]
    choice: Any = None
    """For a mixture, the uniform by which the path chose its part."""


class Proposal:
    """What to sample from instead. This one changes nothing."""

    parts = 0
    """For a mixture, how many proposals a path is weighed against."""

    @property
    def settings(self) -> dict[str, Any]:
        return {}

    def theta(self, now: Situation) -> Any:
        """Another θ whose laws to start from, or None."""
        return None

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        return law

    def by_part(self, read: Callable[[Distribution], Array], name: str, law: Distribution, now: Situation) -> Array:
        """For a mixture, what `read` gives for the law that each part puts in place of `law`."""
        raise NotImplementedError

    def log_weight(self, by_part: Array, settings: dict[str, Any]) -> Array:
        """That of a path, from what it would be under each part of a mixture."""
        return by_part

    def no_statistics(self) -> dict[str, Any]:
        """Zeros for what it gathers on each path, by draw."""
        return {}

    def statistics(self, name: str, law: Distribution, value: Any, now: Situation) -> Any:
        raise NotImplementedError

    def revision(self, name: str, censoring: Censoring) -> Any:
        """What censoring adds to a draw's statistics, if anything."""
        return None


class Weight(NamedTuple):
    log: Array
    """For a mixture, one for each part until the path has ended."""
    statistics: dict[str, Any]
    choice: Any = None


class Weighted(Wrapper):
    def __init__(self, inner: Model, proposal: Proposal) -> None:
        super().__init__(inner)
        # A weight that leaves out the rest of an unfinished clock suits only a score that does too.
        self.likelihood = inner.likelihood or "censored"
        self.proposal = proposal

    @property
    def settings(self) -> dict[str, Any]:
        return self.inner.settings | self.proposal.settings

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        weight = Weight(jnp.zeros(()), self.proposal.no_statistics())
        if self.proposal.parts:
            weight = weight._replace(log=jnp.zeros(self.proposal.parts), choice=draw("(part)", Uniform(0, 1)))
        empty = Wrapped(None, weight)
        return Wrapped(*self._weigh(lambda theta, _, draw: self.inner.start(theta, draw), theta, empty, draw))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        def step(theta: Any, hold: Callable[[Any], Any], draw: Draw) -> Step:
            return self.inner.step(theta, hold(state.inner), hold(t), hold(remaining), draw)

        taken, weight = self._weigh(step, theta, state, draw)
        return taken._replace(state=Wrapped(taken.state, weight))

    def weight(self, theta: Any, state: Wrapped, t: Array, draw: Draw) -> Weight:
        """That of a whole path, from its last state."""
        _, own = self._weigh(lambda theta, _, draw: self.inner.close(theta, state.inner, t, draw), theta, state, draw)
        return own._replace(log=self.proposal.log_weight(own.log, draw.settings))

    def _weigh(self, stage: Callable[..., Any], theta: Any, state: Wrapped, draw: Draw) -> tuple[Any, Weight]:
        base = None if state.inner is None else held(self.inner.base_state(state.inner))
        now = Situation(held(theta), base, draw.settings, state.own.choice)
        log_weight, statistics = state.own.log, dict(state.own.statistics)
        proposed: dict[str, tuple[Distribution, Any, Any]] = {}

        def gather(name: str, terms: Any, when: Any) -> None:
            if terms is not None:
                statistics[name] = jax.tree.map(lambda x, term: x + jnp.where(when, term, 0), statistics[name], terms)

        def proposed_gives(read: Callable[[Distribution], Array], name: str, law: Any, other: Distribution) -> Array:
            return self.proposal.by_part(read, name, held(law), now) if self.proposal.parts else read(other)

        def propose(draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
            other = self.proposal.law(name, held(law), now)
            value = draw(f"{name} (proposal)", other, shape=shape)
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
            draw.require(both(made, covers(other, held(law))), message)
            given = ImportanceDraw(law, other, value)
            own = held(given).log_prob(value)
            log_weight += proposed_gives(
                lambda x: jnp.where(draw.when, own - x.log_prob(value), 0).sum(), name, law, other
            )
            if name in statistics:
                gather(name, self.proposal.statistics(name, held(law), value, now), draw.when)
            return draw(name, given, shape=shape)

        other_theta, censored_there = self.proposal.theta(now), None
        if other_theta is not None:
            stage(other_theta, held, draw.handled(propose))
            censored_there = dict(draw.record.censorings)
        result = stage(theta, lambda x: x, draw.handled(weigh))

        steady = (
            [group.name for group in base.clock_groups if group.state_independent]
            if isinstance(base, GSMPState)
            else []
        )
        for name, censoring in held(draw.record.censorings).items():
            if name in steady and not censoring.law.moves_support:
                other = self.proposal.law(name, (censored_there or {name: censoring})[name].law, now)
                log_weight += proposed_gives(functools.partial(_censored, censoring), name, censoring.law, other)
                gather(name, self.proposal.revision(name, censoring) if name in statistics else None, censoring.when)
        return result, Weight(log_weight, statistics, state.own.choice)


def _censored(censoring: Censoring, proposal: Distribution) -> Array:
    """What a log weight gains when a draw from the proposal is censored."""
    own, others = (x.log_survival(censoring.elapsed) - x.log_prob(censoring.value) for x in (censoring.law, proposal))
    return jnp.where(censoring.when, own - others, 0).sum()
