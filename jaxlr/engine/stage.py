"""One stage of a path (its start, a step or its end), traced once to a jaxpr, and then sampled from or replayed."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxlr.core.draws import Censoring, Draw, Site
from jaxlr.core.streams import value_like, words_of
from jaxlr.distributions.base import Distribution, log_density, log_tail
from jaxlr.distributions.either import gated
from jaxlr.distributions.samples import Sample
from jaxlr.engine.compaction import CompactedDraws, compact
from jaxlr.tracing import guards
from jaxlr.tracing.custom_rules import without_custom_rules
from jaxlr.tracing.dependence import Dependence, follow
from jaxlr.tracing.graph import Graph
from jaxlr.tracing.operations import gate, stop_gradient
from jaxlr.typing import Leaves, PyTree, Real

T = TypeVar("T")
Rule = Callable[[Distribution], PyTree]
"""Chooses a draw's value from its law, in place of sampling."""
StageFunction = Callable[[list[Array], PyTree, Draw], tuple[PyTree, PyTree]]


class DrawArrays(NamedTuple):
    """One draw's arrays: its law's arguments, whether it is made (None if always), and its value."""

    arguments: PyTree
    when: PyTree
    value: PyTree


class Replay(NamedTuple):
    """A stage's results for given values of its draws. The same tree can hold their shapes or their dependence on θ."""

    after: PyTree
    interim: PyTree
    made: dict[str, DrawArrays]
    censorings: dict[str, Censoring]
    checks: list[tuple[PyTree, tuple[PyTree, ...]]]
    watches: list[Array]

    @property
    def valid(self) -> Array:
        return functools.reduce(operator.and_, (holds for holds, _ in self.checks), jnp.asarray(True))

    def gated(self, cut: Callable[[Array, Array], Array] = gate) -> "Replay":
        """A copy with no derivatives through the laws of draws that are not made, whose arguments may be invalid."""

        def safe(arguments: PyTree, when: PyTree) -> PyTree:
            arguments = jax.tree.map(jnp.asarray, arguments)
            return arguments if when is None else gated(arguments, jnp.asarray(when), cut)

        return self._replace(
            made={name: x._replace(arguments=safe(x.arguments, x.when)) for name, x in self.made.items()},
            censorings={name: x._replace(law=safe(x.law, x.when)) for name, x in self.censorings.items()},
        )


class SampledValues(dict[str, PyTree]):
    """The values of draws that were just sampled. Their scores are cheaper to find from the `samples`."""

    def __init__(self) -> None:
        self.samples: dict[str | CompactedDraws, PyTree] = {}


class CheckText(NamedTuple):
    """The label and the message of a check."""

    label: str
    message: str


def zeros_like(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def blank_draw() -> Draw:
    """A `draw` that gives zeros of the right type, for finding out what a function draws."""
    return Draw(lambda _, law, shape: zeros_like(value_like(law, shape)))


class Stage:
    """The jaxpr of `function(θ leaves, before, draw) -> (after, interim)`, with the draws' values as further inputs.

    `sample` chooses those values, and `replay` evaluates the jaxpr on them. Only the replay is differentiated.
    """

    def __init__(
        self,
        name: str,
        function: StageFunction,
        theta: Sequence[jax.ShapeDtypeStruct],
        before: PyTree,
        pathwise: Collection[str] = (),
    ) -> None:
        """The draws named in `pathwise` carry derivatives, and are left out of the likelihood."""
        self.name, self.pathwise = name, pathwise
        self.sites: dict[str, Site] = {}
        """Each draw's label and shape, and its law without the arrays."""
        self.censored: dict[str, Distribution] = {}
        """The law, without its arrays, of each draw that may be censored here."""
        self.costly: set[str] = set()
        self.notes: list[str] = []
        self.faults: list[CheckText] = []
        self.watch_causes: list[str] = []
        self.compacted: list[CompactedDraws] = []

        def survey(theta: Leaves, before: PyTree) -> dict[str, PyTree]:
            function(theta, before, draw := blank_draw())
            return {name: site.value for name, site in draw.record.sites.items()}

        self.value_shapes = jax.eval_shape(survey, theta, before)
        trace = jax.make_jaxpr(functools.partial(self._trace, function), return_shape=True)
        closed, self.shapes = trace(theta, before, self.value_shapes)
        closed = without_custom_rules(closed)
        # While a jaxpr holds a NumPy array, JAX gives that array the same precision in all later traces. So copy it.
        constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts]
        self.closed = ClosedJaxpr(closed.jaxpr, constants)
        self._graph = graph = Graph(self.closed)
        self._draw_nodes = jax.tree.structure(self.shapes).unflatten(graph.outputs).made
        inputs = jax.tree.structure((theta, before, self.value_shapes))
        self._value_nodes, self._first_leaf = inputs.unflatten(range(inputs.num_leaves))[2], len(theta)
        # Compacted draws are sampled last, so no other draw may depend on them.
        needed = graph.inputs_behind(jax.tree.leaves([(x.arguments, x.when) for x in self._draw_nodes.values()]))
        self.compacted = [x for x in self.compacted if needed.isdisjoint(self._value_nodes[name] for name in x.shapes)]
        used = graph.inputs_behind(jax.tree.leaves([made.value for made in self._draw_nodes.values()]))
        self._takes_its_samples = used.issuperset(jax.tree.leaves(self._value_nodes))
        """False if a draw is forced to another value."""
        self._alone = [name for name in self.sites if not any(name in group.shapes for group in self.compacted)]

    def _trace(self, function: StageFunction, theta: Leaves, before: PyTree, values: dict[str, PyTree]) -> Replay:
        draw = Draw(lambda name, *_: values[name], self.pathwise)
        after, interim = function(theta, before, draw)
        self.compacted = compact(draw.record, self.pathwise)
        for group in self.compacted:
            whens = [draw.record.sites[name].when for name in group.shapes]
            draw.require(group.has_room(whens), "a step made more draws than its draw_limits allow.")
        made = {}
        for name, site in draw.record.sites.items():
            arguments, rest = eqx.partition(site.law, eqx.is_array)
            always = site.when is True
            self.sites[name] = Site(rest, site.shape, always, None, site.label)
            made[name] = DrawArrays(arguments, None if always else site.when, site.value)
        censorings = {}
        for name, censoring in draw.record.censorings.items():
            arguments, self.censored[name] = eqx.partition(censoring.law, eqx.is_array)
            censorings[name] = censoring._replace(law=arguments)
        self.costly, self.notes = draw.record.costly, draw.record.notes
        self.faults = [CheckText(check.label, check.message) for check in draw.record.checks]
        checks = [(c.holds, eqx.filter(c.shown, eqx.is_array_like)) for c in draw.record.checks]
        self.watch_causes = [cause for cause, _ in draw.record.watches]
        return Replay(after, interim, made, censorings, checks, [x for _, x in draw.record.watches])

    def leaves_behind(self, wanted: Collection[int]) -> tuple[set[int], bool]:
        """The leaves of the path state that can ever affect the `wanted` ones, and whether a draw can."""
        graph, first = self._graph, self._first_leaf
        sources = {first + k: [x] for k, x in enumerate(graph.outputs[: len(jax.tree.leaves(self.shapes.after))])}
        leaves = set(sources)
        for name, made in self._draw_nodes.items():
            sources |= dict.fromkeys(jax.tree.leaves(self._value_nodes[name]), jax.tree.leaves(made[:2]))
        found = graph.inputs_ever_behind([first + k for k in wanted], sources).intersection(sources)
        return {k - first for k in found & leaves}, not found <= leaves

    def is_drawn(self, leaf: int) -> bool:
        """Whether one step's own draws can affect this leaf of the path state after it."""
        behind = self._graph.inputs_behind([self._graph.outputs[leaf]])
        return not behind.isdisjoint(jax.tree.leaves(self._value_nodes))

    def sample(
        self, theta: Leaves, before: PyTree, stream: PyTree, given: Mapping[str, Rule] | None = None
    ) -> SampledValues:
        """Values for the draws, from the random numbers of one step. The replay masks those that are not made.

        A draw that is not compacted takes its value from its rule in `given`, if it has one.
        """
        known = self._graph.constants | dict(enumerate(jax.tree.leaves(stop_gradient((theta, before)))))
        values = SampledValues()
        for name in self._alone:
            law = self._law_from(known, name)
            values.samples[name] = sample = Sample.of(law, stream.of(self._words(name)))
            values[name] = given[name](law) if given and name in given else sample.value
            known.update(zip(jax.tree.leaves(self._value_nodes[name]), jax.tree.leaves(values[name]), strict=True))
        for group in self.compacted:
            whens = self._graph.evaluate([self._draw_nodes[name].when for name in group.shapes], known)
            laws = [self._law_from(known, name) for name in group.shapes]
            own, values.samples[group] = group.sample(laws, whens, stream, list(map(self._words, group.shapes)))
            values.update(own)
        return values

    def _words(self, name: str) -> np.ndarray:
        return words_of(f"{self.name}/{name}", self.sites[name].shape)

    def _law_from(self, known: dict[int, Real], name: str) -> Distribution:
        return eqx.combine(self._graph.evaluate(self._draw_nodes[name].arguments, known), self.sites[name].law)

    def replay(
        self, theta: Leaves, before: PyTree, values: dict[str, PyTree], moving: Sequence[bool] = ()
    ) -> tuple[Replay, guards.Watched]:
        """Run the stage on given draws. `moving` flags the leaves of θ and `before` that carry derivatives."""
        arguments = jax.tree.leaves((theta, before, dict(values)))
        outputs, watched = guards.evaluate(self.closed, arguments, self.padded(moving, False), self.differentiable)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs), watched

    def marks(self, theta: list[Dependence], before: PyTree, draws: Mapping[str, Dependence]) -> Replay:
        """How each result depends on θ, and on the real values of the draws named in `draws`."""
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

    def padded(self, leading: Sequence[T], filler: T) -> list[T]:
        """One entry per input of the jaxpr, of which `leading` are the first."""
        return [*leading, *[filler] * (len(self.closed.jaxpr.invars) - len(leading))]

    @property
    def differentiable(self) -> list[bool]:
        """For each output, whether an estimator may take its derivative."""
        parts = self.shapes._asdict().items()
        return [name not in ("interim", "checks") for name, part in parts for _ in jax.tree.leaves(part)]

    def law(self, name: str, made: DrawArrays) -> Distribution:
        return eqx.combine(made.arguments, self.sites[name].law)

    def log_likelihood(self, replay: Replay, values: dict[str, PyTree] | None = None) -> Array:
        """The log-likelihood of the stage's LR draws. Given `SampledValues`, only its first derivatives are right."""
        total, samples = (
            jnp.zeros(()),
            values.samples if isinstance(values, SampledValues) and self._takes_its_samples else {},
        )
        for name in self._alone:
            if name not in self.pathwise:
                made = replay.made[name]
                law = self.law(name, made)
                terms = samples[name].scored(law) if samples else log_density(law, made.value)
                total += jnp.sum(terms if made.when is None else jnp.where(made.when, terms, 0))
        for group in self.compacted:
            if group.shapes.keys().isdisjoint(self.pathwise):
                own = [replay.made[name] for name in group.shapes]
                laws = list(map(self.law, group.shapes, own))
                total += group.log_likelihood(laws, [x.when for x in own], [x.value for x in own], samples.get(group))
        return total

    def revisions(self, replay: Replay, likelihood: str) -> dict[str, Array]:
        """For each censored draw, its log-survival less its log-density, which corrects the log-likelihood.

        A `likelihood` of "censored" corrects all such draws, "cheap" all but the `costly` ones, and "set" none.
        """
        revisions = {}
        for name, (arguments, value, elapsed, when) in replay.censorings.items():
            pays = likelihood == "censored" or (likelihood == "cheap" and name not in self.costly)
            if pays and name not in self.pathwise:
                law = eqx.combine(arguments, self.censored[name])
                revisions[name] = jnp.where(when, log_tail(law, elapsed) - log_density(law, value), 0)
        return revisions
