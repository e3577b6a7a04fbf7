"""Calling the functions that users put in a model, and naming them in messages."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.errors import InputError


class UserFunction:
    """A function of fixed positional arguments, which gets extras such as `t` only if it names them.

    A value that is not callable stands for the function that returns it.
    """

    def __init__(self, function: Any, label: str, arguments: str, extras: str = "") -> None:
        self.label: str = getattr(function, "label", label)
        self._function: Callable[..., Any] = function if callable(function) else lambda *_: function
        try:
            signature = inspect.signature(self._function)
        except (TypeError, ValueError):
            signature = inspect.signature(lambda *_: None)
        count = len(arguments.split())
        positional = [p.name for p in signature.parameters.values() if p.kind is not p.KEYWORD_ONLY][:count]
        self.extras = [name for name in extras.split() if name in signature.parameters and name not in positional]
        try:
            signature.bind(*range(count), **dict.fromkeys(self.extras))
        except TypeError:
            optional = f", and may add {' or '.join(extras.split())}" if extras else ""
            expected = f"({', '.join(arguments.split())}){optional}"
            raise InputError(f"{self.label} takes {signature}, but must take {expected}.") from None

    def __call__(self, *arguments: Any, **extras: Any) -> Any:
        try:
            return self._function(*arguments, **{name: extras[name] for name in self.extras})
        except jax.errors.TracerBoolConversionError as error:
            raise InputError(
                f"{self.label} uses a simulated value in a Python `if`, `and`, `or`, `min` or `max`. "
                "Use jnp.where, &, |, jnp.minimum and jnp.maximum."
            ) from error
        except jax.errors.TracerArrayConversionError as error:
            raise InputError(
                f"{self.label} gives a simulated value to NumPy. Use jnp, and index a constant as jnp.asarray(a)[i]."
            ) from error

    def number(self, *arguments: Any, **extras: Any) -> Array:
        return one_number(self(*arguments, **extras), self.label)


def one_number(value: Any, label: str) -> Array:
    """`value` as a scalar array; a truth value stays one."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{label} must give one number, not a {type(value).__name__}.") from None
    if array.size != 1:
        raise InputError(f"{label} must give one number, not an array of shape {array.shape}.")
    return array.reshape(())


def ignores_argument(function: Callable[[Any], Any], example: Any) -> bool:
    """Whether the arrays that a function gives are the same for every argument shaped like `example`."""
    returned = []

    def noted(argument: Any) -> Any:
        returned.append(function(argument))
        return returned[0]

    try:
        # vmap refuses to give one result for a batch unless the result ignores the batch.
        jax.eval_shape(jax.vmap(noted, out_axes=None), jax.tree.map(lambda x: jnp.asarray(x)[None], example))
    except ValueError:
        if not returned:
            raise
        return False
    return True
