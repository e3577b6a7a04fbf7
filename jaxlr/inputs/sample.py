"""The values that a law is fitted to."""

import dataclasses

import numpy as np

from jaxlr.errors import InputError, printable
from jaxlr.inputs.table import located

_BY_ROW = "values", "observed", "places", "upper", "counts"


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    values: np.ndarray
    observed: np.ndarray
    """False for a censored value: the true value is only known to be larger, and no larger than `upper`."""
    places: np.ndarray
    """Each value's row in the file, or its index in the array."""
    name: str = "values"
    file: str = ""
    unit: str = ""
    ties: int = 0
    """How many gaps between instants were recorded as 0."""
    warnings: tuple[str, ...] = ()
    upper: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    """Finite only for a value that is censored to an interval."""
    counts: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    """How many units each value stands for."""

    def __post_init__(self) -> None:
        for name, default in ("upper", np.inf), ("counts", 1.0):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self.values), default))

    @property
    def exact(self) -> np.ndarray:
        return self.values[self.observed]

    @property
    def censored(self) -> np.ndarray:
        return self.values[~self.observed]

    @property
    def bounded(self) -> np.ndarray:
        """Which values are known only to lie in an interval."""
        return np.isfinite(self.upper)

    @property
    def highest(self) -> np.ndarray:
        """The most that each value can be."""
        return np.where(self.observed, self.values, self.upper)

    @property
    def failures(self) -> int:
        """How many units were seen to end, at a known time or in an interval."""
        return self.size(self.observed | self.bounded)

    def size(self, rows: np.ndarray | slice = slice(None)) -> int:
        """How many units these rows stand for."""
        return int(self.counts[rows].sum())

    def only(self, rows: np.ndarray | slice) -> "Sample":
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    def warned(self, *warnings: str) -> "Sample":
        return dataclasses.replace(self, warnings=(*self.warnings, *warnings))

    def described(self) -> str:
        """Its size, as tables and plots give it."""
        unit, censored = f" in {self.unit}" * bool(self.unit), self.size(~self.observed)
        return f"{self.size():,} value{'s' * (self.size() > 1)}{unit}" + f", {censored:,} of them censored" * bool(
            censored
        )

    def error(self, cause: str) -> InputError:
        return InputError(f"{printable(self.file)}: {cause}" if self.file else cause)

    def fault(self, wrong: np.ndarray, cause: str) -> str:
        """A message that quotes the first of the `wrong` values, and lists the places of the others."""
        return located(self.name, self.places[wrong].tolist(), bool(self.file), f"{self.values[wrong][0]:.12g} {cause}")

    def require(self, valid: np.ndarray, cause: str) -> None:
        if not valid.all():
            raise self.error(self.fault(~valid, cause))
