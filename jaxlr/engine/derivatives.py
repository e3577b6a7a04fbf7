"""The derivatives of one stage in θ: its score, and the tangents of what θ reaches through the state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.distributions.competing import CompetingRates
from jaxlr.distributions.discrete import Categorical
from jaxlr.distributions.importance_draw import ImportanceDraw
from jaxlr.distributions.weights import total
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage
from jaxlr.tracing.dependence import union
from jaxlr.tracing.guards import Singularity, SingularityKind, Watched, at_zero, find_active
from jaxlr.tracing.operations import gate, stop_gradient, tangent_gate
from jaxlr.typing import Leaves, PyTree

Gradient = dict[int, Array]
"""A derivative in some leaves of θ, by their index. A leaf that is left out has derivative 0."""

Tangents = dict[int, Any]
"""The `Gradient` of some leaves of a path state, or of some measures, by their index.

Where going forward is cheaper, a path state's are packed: each is one array, whose first axis runs over all entries.
"""


class StageDerivatives(NamedTuple):
    replay: Replay
    tangents: Tangents
    score: Gradient
    reweighted: list[Gradient]
    """The part of the score that revises earlier draws, under each set of weights."""
    log_likelihood: Array
    singularity: Array | None
    """The code of the gravest singularity that the probe moves, or 0. None if the stage has no singularities."""
    boundary: Array
    """A quantity that is 0, and whose derivatives all are unless θ moves a boundary."""


_CODES_PER_KIND = 1 << 20
_WORK_PER_ARGUMENT = 4
_FLOAT32_TIES_PER_STEP = 3e-6
# How many roundings a singularity may move by. A sum or a tie can be that far off; a rate of 0 stays exactly 0.
_ROUNDINGS = {
    SingularityKind.SUM: 4096,
    SingularityKind.KINK: 4096,
    SingularityKind.CHANCE: 64,
    SingularityKind.RATE: 0,
    SingularityKind.STEEP: 0,
}


class Derivatives:
    """Differentiates the stages of a program in the `active` leaves of θ.

    Only the pairs of a variable and a leaf that can depend on each other are carried.
    """

    def __init__(self, program: Program, active: Sequence[int], likelihood: str, *, last: bool = False) -> None:
        """`likelihood` says how unfinished clocks count; see `Stage.revisions`.

        `last` promises that nothing will differentiate the results, which allows faster code.
        """
        self._cut = tangent_gate if last else gate
        self.program, self.active = program, tuple(active)
        self.likelihood = likelihood if self.active else "set"
        made = [
            x for replay in program.marks.values() for name, x in replay.made.items() if name not in program.pathwise
        ]
        laws = union(jax.tree.leaves(made))
        self.scored = [leaf for leaf in self.active if leaf in laws.moves]
        self.direction = np.random.default_rng(0).uniform(1, 2, program.size(self.active))
        """One in which no two parameters' effects cancel, short of a coincidence."""
        self._edges: list[Singularity] = []
        carried = self.reach(program.advance)
        moving = [i in self.active for i in range(len(program.inputs))]
        moving += [k in carried for k in range(len(program.path_marks))]
        self._packs = (
            bool(carried) and program.length is None and self._forward_is_cheaper(program.advance, carried, moving)
        )

    def probe(self, direction: Any = None) -> Gradient:
        """The step in θ along which singularities are watched, from a flat `direction`."""
        return self.unpacked(jnp.asarray(self.direction if direction is None else direction, float))

    def unpacked(self, packed: Array) -> Gradient:
        """By leaf of θ, from an array whose first axis runs over the active entries."""
        gradient, start = {}, 0
        for leaf in self.active:
            shape, end = self.program.layout.shapes[leaf], start + self.program.size([leaf])
            gradient[leaf], start = jnp.moveaxis(packed[start:end], 0, -1).reshape(packed.shape[1:] + shape), end
        return gradient

    def joined(self, gradient: Gradient) -> Array:
        """The inverse of `unpacked`: one vector over the active entries."""
        if not gradient:
            return jnp.zeros(self.program.size(self.active))
        return jnp.concatenate([jnp.ravel(gradient.get(i, zero)) for i, zero in self.zeros(self.active).items()])

    def of_leaf(self, tangents: Tangents, leaf: int) -> Gradient:
        """The gradient of one leaf of a path's state."""
        return {} if leaf not in tangents else self.unpacked(tangents[leaf]) if self._packs else tangents[leaf]

    def along(self, tangents: Tangents, step: Gradient) -> dict[int, Array]:
        """How the leaves of a path state change with a step in θ."""
        if self._packs:
            flat = jnp.concatenate([jnp.ravel(step[i]) for i in self.active])
            return {k: _contract(jnp.moveaxis(slope, 0, -1), flat) for k, slope in tangents.items()}
        return {k: jnp.asarray(sum(_contract(slope[i], step[i]) for i in slope)) for k, slope in tangents.items()}

    def singularity(self, code: int) -> Singularity:
        return self._edges[code % _CODES_PER_KIND - 1]

    @staticmethod
    def is_at_least(code: Array, kind: SingularityKind) -> Array:
        return code > kind * _CODES_PER_KIND

    @staticmethod
    def beyond_chance(codes: Array, steps: Array) -> Array:
        """The codes of a tile's paths. In float32 two numbers now and then tie by rounding alone, which is no kink."""
        if jnp.result_type(float) == jnp.float64:
            return codes
        is_kink = codes // _CODES_PER_KIND == SingularityKind.KINK
        return jnp.where(is_kink & (is_kink.sum() <= 2 + _FLOAT32_TIES_PER_STEP * steps.sum(dtype=float)), 0, codes)

    def zeros(self, leaves: Sequence[int]) -> Gradient:
        return {leaf: jnp.zeros(self.program.layout.shapes[leaf]) for leaf in leaves}

    def reach(self, stage: Stage) -> dict[int, list[int]]:
        """The active leaves of θ that move each result of a stage."""
        program = self.program
        marks = program.marks[stage].after if stage is program.finish else program.path_marks
        reach = {k: [leaf for leaf in self.active if leaf in mark.moves] for k, mark in enumerate(marks)}
        return {k: leaves for k, leaves in reach.items() if leaves}

    def of(
        self,
        stage: Stage,
        theta: Leaves,
        before: PyTree,
        tangents: Tangents,
        values: dict[str, PyTree],
        probe: Gradient,
        weights: Sequence[dict[str, Array]],
    ) -> StageDerivatives:
        """Total derivatives: through θ itself and, by `tangents`, through what came before."""
        leaves, structure = jax.tree.flatten(before)
        moving = [i in self.active for i in range(len(theta))] + [k in tangents for k in range(len(leaves))]
        reach = self.reach(stage)
        singularities: list[Singularity] = []

        def run(live_theta: Gradient, live_leaves: dict[int, Array]) -> tuple[Any, Replay]:
            whole_theta = [live_theta.get(i, x) for i, x in enumerate(theta)]
            whole_before = structure.unflatten([live_leaves.get(k, x) for k, x in enumerate(leaves)])
            replay, found = stage.replay(whole_theta, whole_before, values, moving)
            replay, after = replay.gated(self._cut), jax.tree.leaves(replay.after)
            found += self._edges_of_laws(stage, replay)
            found += [
                (Singularity(SingularityKind.WATCH, why), x)
                for why, x in zip(stage.watch_causes, replay.watches, strict=True)
            ]
            singularities[:] = [singularity for singularity, _ in found]
            revisions = stage.revisions(replay, self.likelihood)
            own = stage.log_likelihood(replay, values) + sum(map(jnp.sum, revisions.values()))
            # A draw with no weight is censored in the step that makes it, so nothing earlier is revised.
            weighted = [sum(jnp.sum(w.get(name, 0) * x) for name, x in revisions.items()) for w in weights if revisions]
            return ({k: after[k] for k in reach}, [own, *weighted], [x for _, x in found]), replay

        start = {i: theta[i] for i in self.active}, {k: leaves[k] for k in tangents}
        (_, likelihoods, at_edges), linear, replay = jax.linearize(run, *start, has_aux=True)

        def change(step: Gradient) -> Any:
            return linear(step, self.along(tangents, step))

        if self._packs:
            new_tangents, scores = self._packed_jacobians(stage, linear, tangents)
        else:
            new_tangents, scores = self._jacobians(stage, change, reach, moving, len(likelihoods))
        # In proportion to θ, so that rounding is judged alike at every scale.
        probe = {i: step * stop_gradient(jnp.where(theta[i] == 0, 1, jnp.abs(theta[i]))) for i, step in probe.items()}
        code, boundary = jnp.zeros((), jnp.int32), jnp.zeros(())
        for singularity, at_edge, shift in zip(singularities, at_edges, change(probe)[2], strict=True):
            if singularity.kind >= SingularityKind.CHANCE:
                boundary += jnp.sum(at_edge + shift)
            eps = jnp.finfo(shift.dtype).eps
            noise = eps**0.5 if singularity.kind is SingularityKind.WATCH else _ROUNDINGS[singularity.kind] * eps
            code = jnp.maximum(code, jnp.where(jnp.any(~(jnp.abs(shift) <= noise)), self._code(singularity), 0))
        return StageDerivatives(
            replay,
            new_tangents,
            scores[0],
            scores[1:],
            likelihoods[0],
            code.astype(jnp.int32) if singularities else None,
            boundary,
        )

    def _packed_jacobians(
        self, stage: Stage, linear: Callable[..., Any], tangents: Tangents
    ) -> tuple[Tangents, list[Gradient]]:
        basis = self.unpacked(jnp.eye(self.program.size(self.active)))
        tangents, scores = jax.vmap(lambda step, moved: linear(step, moved)[:2])(basis, tangents)
        scored = self.scored if stage.sites or stage.censored else []
        scores = [{i: x for i, x in self.unpacked(score).items() if i in scored} for score in scores]
        return (
            {k: self.unpacked(x) for k, x in tangents.items()} if stage is self.program.finish else tangents
        ), scores

    def _jacobians(
        self,
        stage: Stage,
        change: Callable[[Gradient], Any],
        reach: dict[int, list[int]],
        moving: list[bool],
        count: int,
    ) -> tuple[Tangents, list[Gradient]]:
        """The tangents of the results, and the gradients of `count` log-likelihoods."""
        origin = self.zeros(self.active)
        scored = self.scored if stage.sites or stage.censored else []
        if self._forward_is_cheaper(stage, reach, moving):
            tangents, scores = jax.jacfwd(lambda step: change(step)[:2])(origin)
        else:
            # One pass per result, so that each touches only what it depends on.
            scores = [jax.grad(lambda step, n=n: change(step)[1][n])(origin) if scored else {} for n in range(count)]
            tangents = {k: _reverse(lambda step, k=k: change(step)[0][k], origin) for k in reach}
        return {k: {i: tangents[k][i] for i in reach[k]} for k in reach}, [{i: s[i] for i in scored} for s in scores]

    def _forward_is_cheaper(self, stage: Stage, reach: dict[int, list[int]], moving: list[bool]) -> bool:
        """Going forward, what depends on θ alone, such as a transition matrix, is shared by all paths."""
        jaxpr = stage.closed.jaxpr
        _, passes = find_active(jaxpr, stage.padded(moving, False), stage.differentiable)
        per_path = set(jaxpr.invars[len(self.program.inputs) :])
        own, shared = _WORK_PER_ARGUMENT * self._scored_arguments(stage), 0
        for eqn, on_way in zip(jaxpr.eqns, passes, strict=True):
            size = on_way * sum(variable.aval.size for variable in eqn.outvars)  # pyright: ignore
            if any(getattr(atom, "val", None) is None and atom in per_path for atom in eqn.invars):
                per_path.update(eqn.outvars)
                own += size
            else:
                shared += size
        results = jax.tree.leaves(stage.shapes.after)
        carried, entries = sum(results[k].size for k in reach), self.program.size(self.active)
        # Each reverse pass ends by meeting the tangents of all that is carried.
        return entries * (own + 1) < (1 + carried) * (own + shared + 2 * carried * entries)

    def _scored_arguments(self, stage: Stage) -> int:
        """How many numbers that move enter the log-likelihood, which is not in the stage's own jaxpr."""
        scored = [name for name in stage.sites if name not in stage.pathwise]
        marks, shapes = (
            jax.tree.leaves([x.made[name].arguments for name in scored])
            for x in (self.program.marks[stage], stage.shapes)
        )
        return sum(x.size for mark, x in zip(marks, shapes, strict=True) if not mark.moves.isdisjoint(self.active))

    def _edges_of_laws(self, stage: Stage, replay: Replay) -> Watched:
        found: Watched = []
        for name, made in replay.made.items():
            if union(jax.tree.leaves(self.program.marks[stage].made[name])).moves.isdisjoint(self.active):
                continue
            law, label = stage.law(name, made), stage.sites[name].label
            meant = law.law if isinstance(law, ImportanceDraw) else law
            kind, labels = (
                (SingularityKind.RATE, meant.labels)
                if isinstance(meant, CompetingRates)
                else (SingularityKind.CHANCE, ())
            )
            for j, x in enumerate(law.boundaries()):
                found.append((Singularity(kind, labels[j] if labels else label), at_zero(x)))
            if isinstance(meant, Categorical):
                found.append((Singularity(SingularityKind.SUM, label), total(meant.p)))
        return found

    def _code(self, singularity: Singularity) -> int:
        if singularity not in self._edges:
            self._edges.append(singularity)
        return singularity.kind * _CODES_PER_KIND + self._edges.index(singularity) + 1


def _contract(slope: Array, step: Array) -> Array:
    return (slope * step).sum(axis=tuple(range(slope.ndim - step.ndim, slope.ndim)))


def _reverse(function: Callable[[Gradient], Array], origin: Gradient) -> Gradient:
    result, pull_back = jax.vjp(function, origin)
    # jacrev would wrap a scalar in an axis of length 1, which XLA fuses badly.
    return jax.jacrev(function)(origin) if result.ndim else pull_back(jnp.ones_like(result))[0]
