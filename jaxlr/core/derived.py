"""Measures that are functions of other measures' means, rather than of one path."""

from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jaxlr.core.arguments import KeepsArguments
from jaxlr.core.functions import UserFunction
from jaxlr.core.measures import Count, Measure, Quantity, Sum
from jaxlr.errors import InputError, unknown


class Derived(KeepsArguments):
    """A smooth `function(theta, means)`, where `means` has the problem's other measures by name.

    It may use the derived measures listed before it. Its intervals come from the delta method.
    """

    name = "derived"

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = UserFunction(function, "Derived's function", "theta means")
        self.label: str | None = getattr(function, "label", None)

    def parts(self, name: str) -> dict[str, Measure]:
        """The measures that it needs beyond the problem's own, if it is listed as `name`."""
        return {}

    def value(self, name: str, theta: Any, means: Mapping[str, Array]) -> Array:
        try:
            return self._function.number(theta, means).astype(float)
        except KeyError as error:
            raise InputError(f"derived measure {name!r}: {unknown('measure', error.args[0], means)}") from error


class Mean(Derived):
    """The mean of a quantity over the times that the event `at` happens, on all paths together.

    That is the mean of their `Sum` over the mean of their `Count`.
    """

    def __init__(self, quantity: Quantity, *, at: str) -> None:
        self._sum, self._count = Sum(quantity, at=at), Count(at)
        self.name = quantity if isinstance(quantity, str) else "mean"
        self.label = self._sum.label

    def parts(self, name: str) -> dict[str, Measure]:
        return {f"{name} (sum)": self._sum, f"{name} (count)": self._count}

    def value(self, name: str, theta: Any, means: Mapping[str, Array]) -> Array:
        total, count = (means[part] for part in self.parts(name))
        return total / count
