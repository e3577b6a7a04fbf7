"""Range analysis of a sampler: which of its arguments may move the support of what it returns.

The ends of each continuous random value are followed through the jaxpr. An infinite end survives a shift, and an end
at 0 or infinity survives a change of scale or a power. Where no rule applies, every argument may move the support.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Atom, ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from jaxlr.tracing.origins import random_function
from jaxlr.tracing.walker import CALLS, all_equations, aval_of, callee, interpret
from jaxlr.typing import Real

_Ends = tuple[tuple[float, float], ...]
"""The pairs of ends that a value may have. There can be several, as the sign of an argument is not known."""

_LINE, _HALF_LINE, _UNKNOWN = ((-math.inf, math.inf),), ((0.0, math.inf),), ((math.nan, math.nan),)
_OF_JAX_RANDOM: dict[str | None, _Ends] = {
    **dict.fromkeys(("normal", "multivariate_normal", "cauchy", "gumbel", "laplace", "logistic", "t"), _LINE),
    **dict.fromkeys(("exponential", "gamma", "chisquare", "lognormal", "rayleigh", "wald", "weibull_min"), _HALF_LINE),
    **dict.fromkeys(("beta", "dirichlet"), ((0.0, 1.0),)),
    **dict.fromkeys(("binomial", "multinomial"), ()),
}
_MONOTONE: dict[str, Callable[..., Real]] = {
    **{name: getattr(np, name) for name in ("add", "exp", "expm1", "log", "log1p", "pow", "sinh", "sqrt", "tanh")},
    **dict.fromkeys(("broadcast_in_dim", "convert_element_type", "copy", "stop_gradient"), np.positive),
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}
_REARRANGING = frozenset(
    "concatenate dynamic_slice gather reshape select_n slice squeeze stack transpose unstack".split()  # noqa: SIM905
)
_LINEAR = frozenset({"cumsum", "dot_general", "reduce_sum"})
_ROUNDING = frozenset({"ceil", "floor", "round", "sign"})


class _Range(NamedTuple):
    """What is known of one value. Arguments go by their index."""

    arguments: frozenset[int] = frozenset()
    """Those on which it depends at all."""
    movers: frozenset[int] = frozenset()
    """Those that may move its support."""
    sources: frozenset[object] = frozenset()
    """The random numbers behind it. Values that share none are independent."""
    ends: _Ends = ()
    """Empty if it is discrete, or not random."""
    constant: float | None = None


def support_movers(sampler: ClosedJaxpr) -> frozenset[int]:
    """For a jaxpr of (*arguments, key): the indices of the arguments that may move the support of its results."""
    arguments = [_Range(frozenset({k}), frozenset({k})) for k in range(len(sampler.in_avals) - 1)]
    with np.errstate(all="ignore"):
        return _joined(interpret(sampler, [*arguments, _Range()], _rule, _lift)).movers


def random_numbers(sampler: ClosedJaxpr) -> int:
    """How many random numbers a jaxpr makes. A loop's body counts once."""
    leaves = (eqn for eqn in all_equations(sampler) if not any(True for _ in jaxprs_in_params(eqn.params)))
    used = (eqn.outvars[0] for eqn in leaves if any(map(_is_key, eqn.invars)))
    return sum(aval_of(x).size for x in used if not _is_key(x))


def _lift(value: Real, aval: ShapedArray) -> _Range:
    return _Range(constant=float(value) if not aval.ndim and jnp.issubdtype(aval.dtype, jnp.number) else None)


def _is_key(atom: Atom) -> bool:
    return jnp.issubdtype(aval_of(atom).dtype, jax.dtypes.prng_key)


def _joined(values: Sequence[_Range]) -> _Range:
    return _Range(
        frozenset().union(*(x.arguments for x in values)),
        frozenset().union(*(x.movers for x in values)),
        frozenset().union(*(x.sources for x in values)),
    )


def _rule(eqn: JaxprEqn, inputs: list[_Range]) -> list[_Range]:
    name, whole, takes_key = eqn.primitive.name, _joined(inputs), any(map(_is_key, eqn.invars))
    if takes_key:
        whole = whole._replace(sources=whole.sources | {object()})
    function = random_function(eqn) if whole.sources else None
    if function in _OF_JAX_RANDOM:
        result = whole._replace(movers=frozenset(), ends=_OF_JAX_RANDOM[function])
    elif function == "uniform" and takes_key and len(inputs) == 3:
        low, high = (math.nan if x.constant is None else x.constant for x in inputs[1:])
        result = whole._replace(ends=((low, high),))
    elif name in CALLS:
        return interpret(callee(eqn), inputs, _rule, _lift)
    elif takes_key or name == "bitcast_convert_type" or any(x.ends for x in inputs):
        result = _continuous(eqn, inputs, whole) or whole._replace(movers=whole.arguments, ends=_UNKNOWN)
    elif name in _MONOTONE and all(x.constant is not None for x in inputs):
        result = _Range(constant=float(_MONOTONE[name](*(x.constant for x in inputs))))
    else:
        result = whole

    def by_type(output: Atom) -> _Range:
        if _is_key(output):
            return _Range()
        is_real = jnp.issubdtype(aval_of(output).dtype, jnp.inexact) and name not in _ROUNDING
        # Whole numbers stay where they are, whatever becomes of their probabilities.
        return result if is_real else _Range(whole.arguments, sources=whole.sources)

    return list(map(by_type, eqn.outvars))


def _continuous(eqn: JaxprEqn, inputs: list[_Range], whole: _Range) -> _Range | None:
    """The result of an operation on continuous values, given the other operands. None if no rule applies."""
    name, random, given = eqn.primitive.name, [x for x in inputs if x.ends], [x for x in inputs if not x.ends]
    if not random or _joined(random).sources & _joined(given).sources:
        return None
    if name in _REARRANGING:
        reals = (x for x, atom in zip(inputs, eqn.invars, strict=True) if aval_of(atom).dtype.kind == "f")
        # Two parts of one array are not the same random number.
        return whole._replace(sources=whole.sources | {object()}, ends=sum((x.ends or _UNKNOWN for x in reals), ()))
    kept = whole._replace(movers=_joined(random).movers)
    if all(sorted(pair) == [-math.inf, math.inf] for x in random for pair in x.ends):
        if name in ("add", "sub") or (name in _LINEAR and len(random) == 1):
            return kept._replace(ends=random[0].ends)
        if name in ("abs", "square") or (name == "integer_pow" and eqn.params["y"] == 2):
            return kept._replace(sources=whole.sources | {object()}, ends=_HALF_LINE)
    if name not in _MONOTONE or (len(random) > 1 and (whole.arguments or random[0].sources != random[1].sources)):
        return None
    # An end that is the same for two sizes of the operands that are not known does not depend on them.
    first, second = (_ends(_MONOTONE[name], inputs, size) for size in (1.3, 2.9))
    if first == second and all(low != high for low, high in first):
        return kept._replace(ends=tuple(set(first)))
    return whole._replace(ends=_UNKNOWN)


def _ends(function: Callable[..., Real], inputs: list[_Range], size: float) -> list[tuple[float, float]]:
    def cases(x: _Range) -> _Ends:
        return x.ends or tuple((c, c) for c in ((size, -size) if x.constant is None else (x.constant,)))

    return [tuple(np.asarray(function(*np.array(case))).tolist()) for case in itertools.product(*map(cases, inputs))]
