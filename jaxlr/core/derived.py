"""Measures that are functions of the means of other measures."""

from collections.abc import Callable, Mapping
from typing import Self

from jax import Array

from jaxlr.core.elements import MayBeArray, Shapes, as_arrays
from jaxlr.core.functions import UserFunction
from jaxlr.core.measures import Count, Measure, Quantity, Sum
from jaxlr.errors import InputError, unknown
from jaxlr.typing import Real, Theta


class Derived(MayBeArray):
    """A smooth `function(theta, means)`, where `means` has the problem's other measures by name.

    It may use the derived measures listed before it. Its intervals come from the delta method.
    """

    name = "derived"
    _arrays: Shapes | None = None

    def __init__(self, function: Callable[..., Real]) -> None:
        self._function = UserFunction(function, "Derived's function", "theta means")
        self.label: str | None = getattr(function, "label", None)

    def parts(self, name: str) -> dict[str, Measure]:
        """The further per-path measures that it needs, when it is listed as `name`."""
        return {}

    def among(self, arrays: Shapes) -> Self:
        """A copy that is given the means of these arrays by element, and joins them for the user's function."""
        return self._with(_arrays=arrays)

    def value(self, name: str, theta: Theta, means: Mapping[str, Array]) -> Array:
        means = as_arrays(means, self._arrays or {})
        try:
            return self._picked(self._function(theta, means), self._function.label)
        except KeyError as error:
            raise InputError(f"derived measure {name!r}: {unknown('measure', error.args[0], means)}") from error


class Mean(Derived):
    """The mean of a quantity over all occurrences of the event `at`, on all paths together.

    It is the ratio of two expectations, E[`Sum`] / E[`Count`].
    """

    def __init__(self, quantity: Quantity, *, at: str) -> None:
        self._sum, self._count = Sum(quantity, at=at), Count(at)
        self.name = quantity if isinstance(quantity, str) else "mean"
        self.label = self._sum.label

    def parts(self, name: str) -> dict[str, Measure]:
        return {f"{name} (sum)": self._sum, f"{name} (count)": self._count}

    def whole(self) -> Self:
        return self._with(_sum=self._sum.whole())

    def element(self, shape: tuple[int, ...], index: tuple[int, ...]) -> Self:
        return self._with(_sum=self._sum.element(shape, index))

    def value(self, name: str, theta: Theta, means: Mapping[str, Array]) -> Array:
        total, count = (means[part] for part in self.parts(name))
        return total / count
