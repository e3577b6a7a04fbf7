"""One stage of a path, traced once, then sampled from or replayed."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxlr.core.draws import Censoring, Draw, Site
from jaxlr.core.streams import open_stream, path_address, seed_words, words_of
from jaxlr.distributions.base import Distribution, log_density, log_tail
from jaxlr.distributions.either import gated
from jaxlr.distributions.samples import Sample
from jaxlr.engine.slots import Pool, pools_of
from jaxlr.tracing import guards
from jaxlr.tracing.custom_rules import without_custom_rules
from jaxlr.tracing.dependence import Dependence, follow
from jaxlr.tracing.graph import Graph
from jaxlr.tracing.operations import gate, stop_gradient

Rule = Callable[[Distribution], Any]
StageFunction = Callable[[list[Array], Any, Draw], tuple[Any, Any]]


class Made(NamedTuple):
    """The arrays of one draw."""

    arguments: Any
    when: Any
    value: Any


class Replay(NamedTuple):
    """A stage's result for given values of its draws. The same tree can hold shapes, marks or flags."""

    after: Any
    interim: Any
    made: dict[str, Made]
    censorings: dict[str, Censoring]
    checks: list[tuple[Any, tuple[Any, ...]]]
    watches: list[Any]

    @property
    def valid(self) -> Array:
        valid = jnp.asarray(True)
        for holds, _ in self.checks:
            valid &= holds
        return valid

    def gated(self, cut: Callable[[Array, Any], Array] = gate) -> "Replay":
        """Ready for its likelihood to be differentiated: a law that is not used may have any arguments."""

        def safe(arguments: Any, when: Any) -> Any:
            arguments = jax.tree.map(jnp.asarray, arguments)
            return arguments if when is None else gated(arguments, jnp.asarray(when), cut)

        return self._replace(
            made={name: x._replace(arguments=safe(x.arguments, x.when)) for name, x in self.made.items()},
            censorings={name: x._replace(law=safe(x.law, x.when)) for name, x in self.censorings.items()},
        )


class Fresh(dict[str, Any]):
    """The values of draws that were just sampled. Their scores are cheaper to find from the `samples`."""

    def __init__(self) -> None:
        self.samples: dict[str | Pool, Any] = {}


class Fault(NamedTuple):
    """The words of a check."""

    label: str
    message: str


def zeros_like(shapes: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def blank_draw() -> Draw:
    """A `draw` that gives zeros of the right type, for finding out what a function draws."""

    def blank(name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
        def sample() -> Any:
            address = path_address(jnp.asarray(seed_words(0)), jnp.zeros((), jnp.uint32))
            return law.sample(law.noise(open_stream(address, 0, name, shape)))

        return zeros_like(jax.eval_shape(sample))

    return Draw(blank)


def _with_own_constants(closed: Any) -> Any:
    """While a jaxpr holds a NumPy array, JAX gives that array the same precision in all later traces too."""
    return ClosedJaxpr(closed.jaxpr, [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts])


class Stage:
    """`function(θ leaves, before, draw) -> (after, interim)`, for inputs of the given shapes."""

    def __init__(
        self, name: str, function: StageFunction, theta: Sequence[Any], before: Any, pathwise: Collection[str] = ()
    ) -> None:
        """The draws named in `pathwise` carry derivatives, and are left out of the likelihood."""
        self.name, self.pathwise = name, pathwise
        self.sites: dict[str, Site] = {}
        """Each draw's label and shape, and its law without the arrays."""
        self.censored: dict[str, Distribution] = {}
        """The law, without its arrays, of each draw that may be censored here."""
        self.costly: set[str] = set()
        self.notes: list[str] = []
        self.faults: list[Fault] = []
        self.watch_causes: list[str] = []
        self.pools: list[Pool] = []

        def survey(theta: list[Array], before: Any) -> dict[str, Any]:
            function(theta, before, draw := blank_draw())
            return {name: site.value for name, site in draw.record.sites.items()}

        self.value_shapes = jax.eval_shape(survey, theta, before)
        trace = jax.make_jaxpr(functools.partial(self._trace, function), return_shape=True)
        closed, self.shapes = trace(theta, before, self.value_shapes)
        self.closed = _with_own_constants(without_custom_rules(closed))
        self._graph = graph = Graph(self.closed)
        self._made_at = jax.tree.structure(self.shapes).unflatten(graph.outputs).made
        """Where the graph has each draw's arrays. And below, where it takes in each draw's value."""
        inputs = jax.tree.structure((theta, before, self.value_shapes))
        self._value_at, self._first_leaf = inputs.unflatten(range(inputs.num_leaves))[2], len(theta)
        self.pools = [pool for pool in self.pools if not self._leads_to_a_draw(pool)]
        self._takes_its_samples = self._graph.inputs_behind(
            jax.tree.leaves([made.value for made in self._made_at.values()])
        ).issuperset(jax.tree.leaves(self._value_at))
        """False if a draw is forced to another value."""
        self._alone = [name for name in self.sites if not any(name in pool.shapes for pool in self.pools)]

    def _trace(self, function: StageFunction, theta: list[Array], before: Any, values: dict[str, Any]) -> Replay:
        draw = Draw(lambda name, *_: values[name], self.pathwise)
        after, interim = function(theta, before, draw)
        self.pools = pools_of(draw.record, self.pathwise)
        for pool in self.pools:
            whens = [draw.record.sites[name].when for name in pool.shapes]
            draw.require(pool.has_room(whens), "a step made more draws than its quota allows.")
        made = {}
        for name, site in draw.record.sites.items():
            arguments, rest = eqx.partition(site.law, eqx.is_array)
            always = site.when is True
            self.sites[name] = Site(rest, site.shape, always, None, site.label)
            made[name] = Made(arguments, None if always else site.when, site.value)
        censorings = {}
        for name, censoring in draw.record.censorings.items():
            arguments, self.censored[name] = eqx.partition(censoring.law, eqx.is_array)
            censorings[name] = censoring._replace(law=arguments)
        self.costly, self.notes = draw.record.costly, draw.record.notes
        self.faults = [Fault(check.label, check.message) for check in draw.record.checks]
        checks = [(c.holds, eqx.filter(c.shown, eqx.is_array_like)) for c in draw.record.checks]
        self.watch_causes = [cause for cause, _ in draw.record.watches]
        return Replay(after, interim, made, censorings, checks, [x for _, x in draw.record.watches])

    def _leads_to_a_draw(self, pool: Pool) -> bool:
        wanted = jax.tree.leaves([(made.arguments, made.when) for made in self._made_at.values()])
        used = self._graph.inputs_behind(wanted)
        return any(self._value_at[name] in used for name in pool.shapes)

    def leaves_behind(self, wanted: Collection[int]) -> tuple[set[int], bool]:
        """The leaves of the cursor that bear on the `wanted` ones over any number of steps, and whether a draw does."""
        graph, first = self._graph, self._first_leaf
        sources = {first + k: [x] for k, x in enumerate(graph.outputs[: len(jax.tree.leaves(self.shapes.after))])}
        leaves = set(sources)
        for name, made in self._made_at.items():
            sources |= dict.fromkeys(jax.tree.leaves(self._value_at[name]), jax.tree.leaves(made[:2]))
        found, fresh = set(), {first + k for k in wanted}
        while fresh:
            found |= fresh
            fresh = graph.inputs_behind([x for k in fresh for x in sources[k]]).intersection(sources) - found
        return {k - first for k in found & leaves}, not found <= leaves

    def sample(self, theta: list[Array], before: Any, stream: Any, given: Mapping[str, Rule] | None = None) -> Fresh:
        """Values for the draws, from the random numbers of one step. The replay masks those that are not made.

        A draw that is in no pool may be `given` a function of its law instead.
        """
        known = self._graph.constants | dict(enumerate(jax.tree.leaves(stop_gradient((theta, before)))))
        values = Fresh()
        for name in self._alone:
            law = self._law_from(known, name)
            values.samples[name] = sample = Sample.of(law, stream.of(self._words(name)))
            values[name] = given[name](law) if given and name in given else sample.value
            known.update(zip(jax.tree.leaves(self._value_at[name]), jax.tree.leaves(values[name]), strict=True))
        for pool in self.pools:
            whens = self._graph.evaluate([self._made_at[name].when for name in pool.shapes], known)
            laws = [self._law_from(known, name) for name in pool.shapes]
            own, values.samples[pool] = pool.sample(laws, whens, stream, list(map(self._words, pool.shapes)))
            values.update(own)
        return values

    def _words(self, name: str) -> Any:
        return words_of(f"{self.name}/{name}", self.sites[name].shape)

    def _law_from(self, known: dict[int, Any], name: str) -> Distribution:
        return eqx.combine(self._graph.evaluate(self._made_at[name].arguments, known), self.sites[name].law)

    def replay(
        self, theta: list[Array], before: Any, values: dict[str, Any], moving: Sequence[bool] = ()
    ) -> tuple[Replay, guards.Watched]:
        """Run the stage on given draws. `moving` flags the leaves of θ and `before` that carry derivatives."""
        arguments = jax.tree.leaves((theta, before, dict(values)))
        outputs, watched = guards.evaluate(self.closed, arguments, self.padded(moving, False), self.differentiable)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs), watched

    def marks(self, theta: list[Dependence], before: Any, draws: Mapping[str, Dependence]) -> Replay:
        """How each result depends on θ, and on the real values of those draws that are given a mark."""
        values = {
            name: jax.tree.map(
                lambda x, name=name: draws.get(name, Dependence()) if x.dtype.kind == "f" else Dependence(), shapes
            )
            for name, shapes in self.value_shapes.items()
        }
        leading, values = theta + jax.tree.leaves(before), jax.tree.leaves(values)
        inputs = self.padded(leading, Dependence())
        outputs = follow(self.closed, inputs[: len(inputs) - len(values)] + values)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    def padded(self, leading: Sequence[Any], filler: Any) -> list[Any]:
        """One entry per input of the jaxpr, of which `leading` are the first."""
        return [*leading, *[filler] * (len(self.closed.jaxpr.invars) - len(leading))]

    @property
    def differentiable(self) -> list[bool]:
        """For each output, whether an estimator may take its derivative."""
        return [
            flag
            for flag, part in zip((True, False, True, True, False, True), self.shapes, strict=True)
            for _ in jax.tree.leaves(part)
        ]

    def law(self, name: str, made: Made) -> Distribution:
        return eqx.combine(made.arguments, self.sites[name].law)

    def log_likelihood(self, replay: Replay, values: dict[str, Any] | None = None) -> Array:
        """That of its own draws, except the pathwise ones. Of `Fresh` values, only the first derivatives are right."""
        total, samples = jnp.zeros(()), values.samples if isinstance(values, Fresh) and self._takes_its_samples else {}
        for name in self._alone:
            if name not in self.pathwise:
                made = replay.made[name]
                law = self.law(name, made)
                terms = samples[name].scored(law) if samples else log_density(law, made.value)
                total += jnp.sum(terms if made.when is None else jnp.where(made.when, terms, 0))
        for pool in self.pools:
            if pool.shapes.keys().isdisjoint(self.pathwise):
                own = [replay.made[name] for name in pool.shapes]
                laws = list(map(self.law, pool.shapes, own))
                total += pool.log_likelihood(laws, [x.when for x in own], [x.value for x in own], samples.get(pool))
        return total

    def revisions(self, replay: Replay, likelihood: str) -> dict[str, Array]:
        """What censoring adds to the log-likelihood of earlier draws: nothing for "set", all of it for
        "censored", and for "cheap" the part that pays."""
        revisions = {}
        for name, (arguments, value, elapsed, when) in replay.censorings.items():
            pays = likelihood == "censored" or (likelihood == "cheap" and name not in self.costly)
            if pays and name not in self.pathwise:
                law = eqx.combine(arguments, self.censored[name])
                revisions[name] = jnp.where(when, log_tail(law, elapsed) - log_density(law, value), 0)
        return revisions
