"""Derivatives of stochastic simulations, with honest intervals, in JAX.

Names are imported on first use, so that `jaxlr --help` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxlr.api import *  # noqa: F403

    __version__: str

from jaxlr.tracing.cpu.settings import tune_cpu as tune_cpu


def _find(name: str) -> object:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("jaxlr")
    if name == "__all__":
        return __dir__()
    if not name.startswith("_") and name in __dir__():
        return getattr(importlib.import_module("jaxlr.api"), name)
    raise AttributeError(f"module 'jaxlr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [name for name in dir(importlib.import_module("jaxlr.api")) if not name.startswith("_")]


# A type checker that saw this would let any misspelt name pass.
if not TYPE_CHECKING:
    __getattr__ = _find
