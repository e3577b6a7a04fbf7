"""Options for XLA, which drops some from one version to the next and refuses those that it does not know."""

import functools
from typing import Any

import jax

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
FOR_THE_LOOP = WIDE_VECTORS | {"xla_cpu_copy_insertion_use_region_analysis": True}


def compiler_options(wanted: dict[str, Any]) -> dict[str, Any] | None:
    """The `wanted` options that this version of XLA accepts, or None if the device is not a CPU."""
    if jax.default_backend() != "cpu":
        return None
    return wanted if _are_known(*wanted.items()) else dict(filter(_are_known, wanted.items()))


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
