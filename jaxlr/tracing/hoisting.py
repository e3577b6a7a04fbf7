"""Move requests for values, such as draws, out of `jit`, `vmap`, `cond` and `scan`, to the top level of a function.

A request is a primitive that is only ever traced. `hoisted` evaluates the jaxpr, and has each request answered:

    jit     the call is inlined
    vmap    one request is made for all lanes, whether or not its operands are batched
    cond    every branch runs, and its requests are active only if it is taken
    scan    one request is made for all iterations; if an answer feeds the same request later, the loop is unrolled

Every request takes a flag that says whether it is active. While tracing, the flag has a dtype of its own. That shows
which equations lead to a request, and which operand of a branch to switch off.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Atom, ShapedArray, Tracer
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from jaxlr.errors import InputError
from jaxlr.tracing.closures import Skeleton
from jaxlr.tracing.operations import gate
from jaxlr.tracing.origins import at_source, is_inside
from jaxlr.tracing.walker import aval_of, bind, callee, interpret, scan_parts
from jaxlr.typing import PyTree

_FLAG = jax.ShapeDtypeStruct((), jnp.float8_e5m2fnuz)
_INLINED = frozenset({"jit", "closed_call", "remat2"})
_MOST_UNROLLED = 100
_IN_A_WHILE_LOOP = (
    "draw is used inside while_loop, or a fori_loop whose bounds are traced, but a step must have a fixed number of "
    "draws. Loop up to a fixed bound and draw with when=, or make each iteration a step of the model."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Request:
    """`what` is asked for in every lane. The results, and the arrays that `vary`, start with the axes `lanes`."""

    what: object
    operands: Skeleton
    results: PyTree
    vary: tuple[bool, ...]
    lanes: tuple[int, ...] = ()

    @property
    def shapes(self) -> list[ShapedArray]:
        return [ShapedArray((*self.lanes, *x.shape), x.dtype) for x in jax.tree.leaves(self.results)]

    def stacked(self, size: int, arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple["Request", list[Array]]:
        """The request with one more axis of lanes, given the axis of each array that runs over them."""

        def spread(x: Array, varies: bool, axis: int | None) -> Array:
            if axis is None:
                return jnp.broadcast_to(x, (size, *x.shape)) if varies else x
            x = jnp.moveaxis(x, axis, 0)
            return x if varies else jnp.moveaxis(jnp.broadcast_to(x, (*self.lanes, *x.shape)), len(self.lanes), 0)

        vary = tuple(varies or axis is not None for varies, axis in zip(self.vary, axes, strict=True))
        wider = dataclasses.replace(self, vary=vary, lanes=(size, *self.lanes))
        return wider, list(map(spread, arrays, self.vary, axes))


Answer = Callable[[object, tuple[int, ...], Array | bool, PyTree], PyTree]
"""Gives results from (what, lanes, is active, operands). The lanes are the first axes of every array in these."""

_FlatAnswer = Callable[[Request, list[Array]], list[Array]]


def request(what: object, flag: Array, operands: PyTree, results: PyTree) -> PyTree:
    """Ask for a tree of arrays like `results`, within a function that is `hoisted`."""
    _require_no_derivative(source_info_util.current_name_stack())
    arrays, skeleton = Skeleton.of(operands)
    asked = Request(what, skeleton, results, (False,) * (1 + len(arrays)))
    return jax.tree.structure(results).unflatten(_REQUEST.bind(flag, *arrays, request=asked))


def hoisted(function: Callable[[Array], PyTree], answer: Answer) -> PyTree:
    """What `function(flag)` returns, if its requests are given to `answer`."""
    others = []

    def traced_part(flag: Array) -> PyTree:
        traced, rest = eqx.partition(function(flag), lambda x: isinstance(x, Tracer))
        others.append(rest)
        return traced

    def flat_answer(asked: Request, arrays: list[Array]) -> list[Array]:
        flag, *operands = (
            x if varies else jnp.broadcast_to(x, asked.lanes + jnp.shape(x))
            for x, varies in zip(arrays, asked.vary, strict=True)
        )
        is_active = True if arrays[0] is np.True_ else flag
        results = jax.tree.leaves(answer(asked.what, asked.lanes, is_active, asked.operands.filled(operands)))
        # A handler may answer in a narrower type than the one that was traced.
        return [jnp.asarray(x, like.dtype) for x, like in zip(results, asked.shapes, strict=True)]

    closed, shapes = jax.make_jaxpr(traced_part, return_shape=True)(_FLAG)
    if any(x.dtype == _FLAG.dtype for x in closed.consts):
        _refuse_stale()
    return eqx.combine(jax.tree.structure(shapes).unflatten(_evaluate(closed, [np.True_], flat_answer)), others[0])


def _evaluate(jaxpr: ClosedJaxpr | Jaxpr, arguments: Sequence[PyTree], answer: _FlatAnswer) -> list[Array]:
    def rule(eqn: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        return _with_flag(eqn, inputs, answer) if any(map(_is_flag, eqn.invars)) else _plain(eqn, inputs)

    return interpret(jaxpr, arguments, rule)


def _plain(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
    with at_source(eqn):
        return bind(eqn, inputs)


def _is_flag(atom: Atom) -> bool:
    return aval_of(atom).dtype == _FLAG.dtype


def _with_flag(eqn: JaxprEqn, inputs: list[Array], answer: _FlatAnswer) -> Sequence[Array]:
    name = eqn.primitive.name
    _require_no_derivative(eqn.source_info.name_stack)
    if eqn.primitive is _REQUEST:
        return answer(eqn.params["request"], inputs)
    if name in _INLINED:
        return _evaluate(callee(eqn), inputs, answer)
    if name == "cond":
        return _cond(eqn, inputs, answer)
    if name == "scan":
        return _Loop(eqn, inputs).run(answer)
    if name == "stop_gradient" and is_inside(eqn, ("cond", "switch")):
        # Under vmap, JAX runs every branch of a cond, on select(is taken, x, stop_gradient(x)) for each operand x.
        return [jnp.zeros_like(inputs[0])]
    if any(True for _ in jaxprs_in_params(eqn.params)):
        elsewhere = f"draw is used inside {name}, where it cannot work. Draw first, and pass the value in."
        raise InputError(_IN_A_WHILE_LOOP if name == "while" else elsewhere)
    return _plain(eqn, inputs)


def _cond(eqn: JaxprEqn, inputs: list[Array], answer: _FlatAnswer) -> list[Array]:
    def only_if(taken: Array, atom: Atom, x: Array) -> Array:
        if _is_flag(atom):
            return taken & x
        return gate(x, taken) if isinstance(x, Tracer) and eqx.is_inexact_array(x) else x

    index, *operands = inputs
    outputs = [
        _evaluate(branch, list(map(functools.partial(only_if, jnp.equal(index, k)), eqn.invars[1:], operands)), answer)
        for k, branch in enumerate(eqn.params["branches"])
    ]
    return [lax.select_n(index, *cases) for cases in zip(*outputs, strict=True)]


class _Asked(NamedTuple):
    """A request in a loop's body. Its arrays are None where they change between iterations."""

    request: Request
    fixed: list[Array | None]


class _Loop:
    """A scan whose body makes requests."""

    def __init__(self, eqn: JaxprEqn, inputs: list[Array]) -> None:
        self._body, self._length, self._reverse = (eqn.params[key] for key in ("jaxpr", "length", "reverse"))
        self._constants, self._start, self._scanned = scan_parts(eqn, inputs)
        self._asked: list[_Asked] = []
        row = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in self._scanned]
        jax.eval_shape(lambda carry, row: self._once(carry, row, self._note), self._start, row)

    def run(self, answer: _FlatAnswer) -> list[Array]:
        answers = [[jnp.zeros((self._length, *x.shape), x.dtype) for x in own.shapes] for own, _ in self._asked]
        closed, shapes = jax.make_jaxpr(self._given, return_shape=True)(answers)
        *operands_of, outputs_of = (_Part(closed, shapes, answers, k) for k in range(len(shapes)))
        order: list[int] = []
        while ready := [k for k, part in enumerate(operands_of) if k not in order and part.needs <= set(order)]:
            order.append(ready[0])
        if len(order) < len(answers):
            return self._unrolled(answer)
        for k in order:
            own, fixed = self._asked[k]
            arrays: PyTree = eqx.combine(fixed, operands_of[k](answers))
            answers[k] = answer(*own.stacked(self._length, arrays, [0 if x is None else None for x in fixed]))
        return outputs_of(answers)

    def _once(self, carry: list[Array], row: list[Array], answer: _FlatAnswer) -> tuple[list[Array], list[Array]]:
        outputs = _evaluate(self._body, [*self._constants, *carry, *row], answer)
        return outputs[: len(carry)], outputs[len(carry) :]

    def _note(self, own: Request, arrays: list[Array]) -> list[Array]:
        fixed = [x if not isinstance(x, Tracer) or any(x is y for y in self._constants) else None for x in arrays]
        self._asked.append(_Asked(own, fixed))
        return [jnp.zeros(x.shape, x.dtype) for x in own.shapes]

    def _given(self, answers: list[list[Array]]) -> list[PyTree]:
        """From the answers for all iterations: the changing arrays of each request, and then the loop's outputs."""

        def body(carry: list[Array], row: tuple[list[Array], list[list[Array]]]) -> tuple[list[Array], PyTree]:
            changing = []

            def recall(_: Request, arrays: list[Array]) -> list[Array]:
                pairs = zip(arrays, self._asked[len(changing)].fixed, strict=True)
                changing.append([x if fixed is None else None for x, fixed in pairs])
                return row[1][len(changing) - 1]

            carry, outputs = self._once(carry, row[0], recall)
            return carry, (changing, outputs)

        rows = self._scanned, answers
        carry, (changing, outputs) = lax.scan(body, self._start, rows, self._length, self._reverse)
        return [*changing, carry + outputs]

    def _unrolled(self, answer: _FlatAnswer) -> list[Array]:
        if (count := self._length * sum(bool(own.shapes) for own, _ in self._asked)) > _MOST_UNROLLED:
            raise InputError(
                f"A loop makes {count:,} draws, and their laws depend on its earlier draws. Each is compiled apart, so "
                f"{_MOST_UNROLLED} is the most. Draw noise whose law does not, as in x + sd * draw('z', Normal(0, 1)), "
                "or make each iteration a step of the model."
            )
        carry, rows, direction = self._start, [], -1 if self._reverse else 1
        for k in range(self._length)[::direction]:
            carry, outputs = self._once(carry, [x[k] for x in self._scanned], answer)
            rows.append(outputs)
        return carry + [jnp.stack(column) for column in zip(*rows[::direction], strict=True)]


class _Part:
    """Entry k of the list that a jaxpr of `answers` returns, with all that it does not need removed."""

    def __init__(self, closed: ClosedJaxpr, shapes: list[PyTree], answers: list[list[Array]], k: int) -> None:
        wanted = [n == k for n, entry in enumerate(shapes) for _ in jax.tree.leaves(entry)]
        jaxpr, self._used = dce_jaxpr(closed.jaxpr, wanted)
        self._closed, self._structure = ClosedJaxpr(jaxpr, closed.consts), jax.tree.structure(shapes[k])
        owners = (n for n, entry in enumerate(answers) for _ in entry)
        self.needs = set(itertools.compress(owners, self._used))
        """The answers on which it depends."""

    def __call__(self, answers: list[list[Array]]) -> PyTree:
        used = list(itertools.compress(jax.tree.leaves(answers), self._used))
        return self._structure.unflatten(interpret(self._closed, used, _plain))


def _batched(axis: PyTree, arrays: list[Array], axes: list[int | None], *, request: Request) -> PyTree:
    wider, arrays = request.stacked(axis.size, arrays, axes)
    return _REQUEST.bind(*arrays, request=wider), [0] * len(wider.shapes)


def _require_no_derivative(name_stack: object) -> None:
    # Autodiff takes what looks constant out of a loop, and the iterations would then share it.
    if "jvp(" in str(name_stack):
        _refuse_derivative()


def _refuse_derivative(*_: object, **__: object) -> NoReturn:
    raise InputError("draw is used inside jax.grad or jax.jvp. Draw first, and pass the value in.")


def _refuse_stale(*_: object, **__: object) -> NoReturn:
    raise InputError("A jitted function has kept the `draw` of an earlier call. Pass `draw` to it as an argument.")


_REQUEST = Primitive("jaxlr_request")
_REQUEST.multiple_results = True
_REQUEST.def_abstract_eval(lambda *_, request: request.shapes)
# Unlike an ordinary batching rule, this one is called even if no operand is batched.
batching.fancy_primitive_batchers[_REQUEST] = _batched
ad.primitive_jvps[_REQUEST] = _refuse_derivative
_REQUEST.def_impl(_refuse_stale)
mlir.register_lowering(_REQUEST, _refuse_stale)
