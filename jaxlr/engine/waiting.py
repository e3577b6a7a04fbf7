"""Wait for compiled code in a way that Ctrl-C can end. On a CPU it would run on this thread, deaf to signals."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp


def interruptibly(function: Callable[..., Any], *arguments: Any) -> Any:
    """What a compiled function gives, as NumPy arrays. After Ctrl-C it runs on to its end, and is ignored."""
    x64, outcome = jnp.result_type(float) == jnp.float64, Future()

    def run() -> None:
        try:
            with jax.enable_x64(x64):
                outcome.set_result(jax.device_get(function(*arguments)))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()
