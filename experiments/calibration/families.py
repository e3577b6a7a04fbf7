"""One small model of each family, beside a Markov chain with the same means.

Each has one parameter `a`, and a size that starts at 0. A gamma time of shape 2 is two exponential phases.
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxlr
from experiments.calibration.chains import Chain

# The chains are cut off where they hold no mass to speak of.
_MOST = 40
_ROOM = 5


class Case(NamedTuple):
    """A problem with a measure "x", and that measure's exact mean as a function of the first parameter."""

    problem: jaxlr.Problem
    theta: dict[str, float]
    exact: Callable[[float], float]


@dataclasses.dataclass(eq=False)
class Family:
    model: Any
    size: Callable[[Any], Any]
    chain: Callable[..., Chain]
    """Of `a`, and of the `stops` that `Chain` takes."""
    a: float = 0.5
    time: float = 5
    passage_size: int = 2
    rare_a: float = 0.1
    rare_size: int = _ROOM
    top_rate: float = 2.0
    """To uniformize at."""
    pathwise: str | None = None
    """The draw that a hybrid takes by IPA. By default, all that it may."""

    def mean_size(self, a: float) -> Callable[[Any], float]:
        """By the chain's state, which is a tuple that starts with the size."""
        return lambda state: state[0]

    def _case(self, measure: Any, horizon: jaxlr.Horizon, exact: Callable[[float], float], **parts: Any) -> Case:
        return Case(jaxlr.Problem(self.model, parts | {"x": measure}, horizon), {"a": self.a}, exact)

    def _size(self, theta: Any, state: Any) -> Any:
        return self.size(state)

    def _total(self, a: float, share: float = 1) -> float:
        return self.chain(a).total(self.mean_size(a), share * self.time)

    @functools.cached_property
    def total(self) -> Case:
        return self._case(jaxlr.Total(self._size), jaxlr.Horizon(time=self.time), self._total)

    @property
    def half_way(self) -> Case:
        return self.total._replace(exact=functools.partial(self._total, share=0.5))

    @property
    def ratio(self) -> Case:
        """The mean size while it is not 0."""
        return self._case(
            jaxlr.Derived(lambda theta, means: means["total"] / means["busy"]),
            jaxlr.Horizon(time=self.time),
            lambda a: self._total(a) / self.chain(a).total(lambda state: state[0] > 0, self.time),
            total=jaxlr.Total(self._size),
            busy=jaxlr.Total(lambda theta, state: self.size(state) > 0),
        )

    @property
    def passage(self) -> Case:
        """The time until the size reaches `passage_size`."""

        def stops(state: Any) -> bool:
            return state[0] >= self.passage_size

        return self._case(
            jaxlr.Total(lambda theta, state: 1.0),
            jaxlr.Horizon(until=lambda theta, state: self.size(state) >= self.passage_size),
            lambda a: self.chain(a, stops=stops).total_until_stopped(lambda state: 1),
        )

    @functools.cached_property
    def rare(self) -> Case:
        """Whether the size reaches `rare_size` in time."""

        def reached(theta: Any, state: Any) -> Any:
            return self.size(state) >= self.rare_size

        def stops(state: Any) -> bool:
            return state[0] >= self.rare_size

        horizon = jaxlr.Horizon(time=self.time, until=reached)
        case = self._case(jaxlr.Final(reached), horizon, lambda a: self.chain(a, stops=stops).final(stops, self.time))
        return case._replace(theta={"a": self.rare_a})

    def _long_run(self, **horizon: Any) -> Case:
        return self._case(
            jaxlr.Average(self._size),
            jaxlr.Horizon(steady_state=True, **horizon),
            lambda a: self.chain(a).long_run(self.mean_size(a)),
        )

    @functools.cached_property
    def cycles(self) -> Case:
        return self._long_run(regeneration=lambda theta, state: self.size(state) == 0)

    @functools.cached_property
    def runs(self) -> Case:
        return self._long_run(time=200)


class _Waits(Family):
    """The size is a customer's wait, and the chain counts those whom the customer finds."""

    def mean_size(self, a: float) -> Callable[[Any], float]:
        return lambda state: a * state[0]

    @functools.cached_property
    def rare(self) -> Case:
        """Whether the wait after two customers is longer than `rare_size`."""

        def exact(a: float) -> float:
            return self.chain(a).final(lambda s: s[0] and special.gammaincc(s[0], self.rare_size / a), 2)

        long_wait = jaxlr.Final(lambda theta, wait: wait > self.rare_size)
        return self._case(long_wait, jaxlr.Horizon(steps=2), exact)._replace(theta={"a": self.rare_a})


def recursion() -> Family:
    """Lindley's, for M/M/1 with a mean service time of a and an arrival rate of a."""

    def customer(theta: Any, wait: Any, draw: Any) -> Any:
        work, gap = draw("work", jaxlr.Exponential(mean=theta["a"])), draw("gap", jaxlr.Exponential(rate=theta["a"]))
        return jnp.maximum(wait + work - gap, 0), {}

    def chain(a: float, **stops: Any) -> Chain:
        served = 1 / (1 + a * a)

        def moves(state: Any) -> Any:
            present = min(state[0] + 1, _MOST)
            return [(served ** (present - left) * (1 - served * (left > 0)), (left,)) for left in range(present + 1)]

        return Chain((0,), moves, discrete=True, **stops)

    model = jaxlr.Recursion(0.0, customer)
    return _Waits(model, lambda wait: wait, chain, a=0.6, time=10, rare_a=0.4, rare_size=3, pathwise="work")


def _walk(theta: Any) -> Any:
    """Up with probability a and otherwise down, between 0 and `_ROOM`."""
    states = np.arange(_ROOM + 1)
    up, down = (np.eye(_ROOM + 1)[np.clip(states + step, 0, _ROOM)] for step in (1, -1))
    return theta["a"] * up + (1 - theta["a"]) * down


def _steps(a: float, size: int) -> list[tuple[float, int]]:
    return [(a, min(size + 1, _ROOM)), (1 - a, max(size - 1, 0))]


def dtmc() -> Family:
    def chain(a: float, **stops: Any) -> Chain:
        return Chain((0,), lambda state: [(p, (n,)) for p, n in _steps(a, state[0])], discrete=True, **stops)

    return Family(jaxlr.DTMC(0, _walk), lambda n: n, chain, a=0.4, time=10)


def semi_markov() -> Family:
    """The same walk, with gamma stays of mean 2a."""

    def chain(a: float, **stops: Any) -> Chain:
        def moves(state: Any) -> Any:
            size, phase = state
            return [(p / a, (n, 0)) for p, n in _steps(a, size)] if phase else [(1 / a, (size, 1))]

        return Chain((0, 0), moves, **stops)

    model = jaxlr.SemiMarkov(0, _walk, lambda theta, n: jaxlr.Gamma(2, scale=theta["a"]))
    return Family(model, lambda n: n, chain, a=0.4, time=3, rare_a=0.2)


def _queue(arrive: dict[str, Any], serve: dict[str, Any]) -> jaxlr.Events:
    events = {
        "arrive": jaxlr.Event(**arrive, then=lambda theta, n, draw: n + 1),
        "serve": jaxlr.Event(**serve, when=lambda theta, n: n > 0, then=lambda theta, n, draw: n - 1),
    }
    return jaxlr.Events(0, events)


def _arrival(rate: float, state: Any, by: int = 1) -> list[tuple[float, Any]]:
    return [(rate * (state[0] < _MOST), (state[0] + by, *state[1:]))]


def _departure(state: Any) -> list[tuple[float, Any]]:
    return [(state[0] > 0, (state[0] - 1,))]


def ctmc() -> Family:
    """M/M/1 with arrival rate a."""

    def chain(a: float, **stops: Any) -> Chain:
        return Chain((0,), lambda state: _arrival(a, state) + _departure(state), **stops)

    return Family(_queue({"rate": lambda theta, n: theta["a"]}, {"rate": 1}), lambda n: n, chain, a=0.4)


def generator() -> Family:
    """The walk in continuous time, as a matrix: up at rate a, and down at rate 1."""

    def chain(a: float, **stops: Any) -> Chain:
        return Chain((0,), lambda state: _arrival(a * (state[0] < _ROOM), state) + _departure(state), **stops)

    model = jaxlr.CTMC(0, lambda theta: theta["a"] * np.eye(_ROOM + 1, k=1) + np.eye(_ROOM + 1, k=-1))
    return Family(model, lambda n: n, chain, a=0.4)


def thinned() -> Family:
    """M/M/1 with arrival rate a (1 + sin t)."""

    def chain(a: float, **stops: Any) -> Chain:
        return Chain((0,), _departure, seasonal=functools.partial(_arrival, a), **stops)

    arrive = {"rate": lambda theta, n, t: theta["a"] * (1 + jnp.sin(t)), "max_rate": 1.2}
    return Family(_queue(arrive, {"rate": 1}), lambda n: n, chain, a=0.4)


def gsmp() -> Family:
    """A queue with arrival rate a, and gamma service times of mean a."""

    def chain(a: float, **stops: Any) -> Chain:
        def moves(state: Any) -> Any:
            size, phase = state
            return [*_arrival(a, state), (2 / a * (size > 0), (size - phase, 1 - phase))]

        return Chain((0, 0), moves, **stops)

    arrive = {"clock": lambda theta, n: jaxlr.Exponential(rate=theta["a"])}
    serve = {"clock": lambda theta, n: jaxlr.Gamma(2, mean=theta["a"])}
    return Family(_queue(arrive, serve), lambda n: n, chain, a=0.6, rare_a=0.3, rare_size=4, pathwise="serve")


def network() -> Family:
    """Customers come to a desk at rate a, and go on to an office with probability a. Both serve at rate 2."""

    def chain(a: float, **stops: Any) -> Chain:
        def moves(state: Any) -> Any:
            size, office = state
            desk = 2 * (size > office)
            served = [(desk * a, (size, office + 1)), (desk * (1 - a), (size - 1, office))]
            return [(a * (size < _MOST // 2), (size + 1, office)), *served, (2 * (office > 0), (size - 1, office - 1))]

        return Chain((0, 0), moves, **stops)

    desk = jaxlr.Station(
        arrivals=lambda theta, n: jaxlr.Exponential(rate=theta["a"]),
        service=jaxlr.Exponential(rate=2),
        routing={"office": lambda theta, n: theta["a"]},
    )
    model = jaxlr.Network({"desk": desk, "office": jaxlr.Station(service=jaxlr.Exponential(rate=2))})
    return Family(model, lambda n: n["desk"] + n["office"], chain, rare_size=4, top_rate=5.0)


def reliability() -> Family:
    """Three pumps that fail at rate a, and one repairer. The size is how many have failed."""

    def chain(a: float, **stops: Any) -> Chain:
        return Chain((0,), lambda state: _arrival(a * (3 - state[0]), state) + _departure(state), **stops)

    pump = jaxlr.Component(
        count=3, life=lambda theta, n: jaxlr.Exponential(rate=theta["a"]), repair=jaxlr.Exponential(rate=1)
    )
    return Family(jaxlr.Reliability({"pump": pump}), lambda n: 3 - n["pump"], chain, a=0.2, rare_a=0.02, rare_size=3)


def sbml() -> Family:
    def chain(a: float, **stops: Any) -> Chain:
        return Chain((0,), lambda state: [*_arrival(a, state, 2), (state[0], (state[0] - 1,))], **stops)

    study = jaxlr.load_study(Path(__file__).with_name("bursts.xml"), time=1)
    return Family(study.problem.model, lambda n: n["protein"], chain, passage_size=3, rare_size=7, top_rate=16.0)


FAMILIES: dict[str, Callable[[], Family]] = {
    "recursion": recursion,
    "DTMC": dtmc,
    "CTMC": ctmc,
    "generator": generator,
    "thinned": thinned,
    "semi-Markov": semi_markov,
    "GSMP": gsmp,
    "network": network,
    "reliability": reliability,
    "SBML": sbml,
}
