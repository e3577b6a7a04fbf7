"""Calling the functions that users put in a model, and naming them in messages."""

import functools
import inspect
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.nested_draws import with_nested_draws
from jaxlr.distributions.adapter import as_law, is_law
from jaxlr.distributions.base import Distribution
from jaxlr.errors import InputError
from jaxlr.typing import PyTree, Real

Number = Callable[..., Real] | float
"""A number, or a user's function that gives one."""

Law = Callable[..., Distribution] | Distribution
"""A law, or a user's function that gives one."""


class UserFunction:
    """A user's function, with a checked signature and a `label` for error messages.

    It must take the positional `arguments`, as in "theta state". It gets each of the `extras`, such as "t", only if
    it has a parameter of that name. A value that is not callable stands for a constant function.
    """

    def __init__(self, function: object, label: str, arguments: str, extras: str = "") -> None:
        self.label: str = getattr(function, "label", label)
        self.warning: str | None = getattr(function, "warning", None)
        # NumPyro's distributions can be called.
        is_constant = not callable(function) or (is_law(function) and hasattr(function, "event_shape"))
        self._function: Callable[..., PyTree] = (lambda *_: function) if is_constant else cast(Callable, function)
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

    def __call__(self, *arguments: object, **extras: object) -> PyTree:
        function = functools.partial(self._function, **{name: extras[name] for name in self.extras})
        try:
            if arguments and isinstance(draw := arguments[-1], Draw):
                return as_law(with_nested_draws(functools.partial(function, *arguments[:-1]), draw))
            return as_law(function(*arguments))
        except jax.errors.TracerBoolConversionError as error:
            raise InputError(
                f"{self.label} uses a simulated value in a Python `if`, `and`, `or`, `min` or `max`. "
                "Use jnp.where, &, |, jnp.minimum and jnp.maximum."
            ) from error
        except jax.errors.TracerArrayConversionError as error:
            raise InputError(
                f"{self.label} gives a simulated value to NumPy. Use jnp, and index a constant as jnp.asarray(a)[i]."
            ) from error

    def number(self, *arguments: object, **extras: object) -> Array:
        return one_number(self(*arguments, **extras), self.label)


def optional_function(function: object, label: str, arguments: str, extras: str = "") -> UserFunction | None:
    return None if function is None else UserFunction(function, label, arguments, extras)


def one_number(value: PyTree, label: str) -> Array:
    """Convert `value` to a scalar array of its own type, or raise an error that names `label`."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{label} must give one number, not a {type(value).__name__}.") from None
    if array.size != 1:
        raise InputError(f"{label} must give one number, not an array of shape {array.shape}.")
    return array.reshape(())


def ignores_argument(function: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether the arrays that `function` returns are independent of its argument, which is shaped like `example`."""
    returned = []

    def noted(argument: PyTree) -> PyTree:
        returned.append(function(argument))
        return returned[0]

    try:
        # With out_axes=None, vmap raises if the result depends on the batched argument.
        jax.eval_shape(jax.vmap(noted, out_axes=None), jax.tree.map(lambda x: jnp.asarray(x)[None], example))
    except ValueError:
        if not returned:
            raise
        return False
    return True
