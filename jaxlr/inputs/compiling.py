"""Compile quickly. A fit calls each function a few dozen times, so optimising it costs more than it saves."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def quickly_compiled(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=static, compiler_options=_known_options())


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA drops options from one version to the next, and refuses those that it does not know."""
    known = {}
    for name, value in _QUICK.items():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
