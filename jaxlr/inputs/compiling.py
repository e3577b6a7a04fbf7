"""Compile quickly. A fit calls each function a few dozen times, so optimising it costs more than it saves."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxlr.tracing.cpu.compiler_options import compiler_options

_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def quickly_compiled(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=static, compiler_options=compiler_options(_QUICK))
