"""Turn an SBML file's amounts into counts of molecules, and back."""

import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.distributions.discrete import Bernoulli
from jaxlr.errors import InputError, shorten
from jaxlr.study.sbml.document import library
from jaxlr.tracing.operations import stop_gradient
from jaxlr.tracing.origins import place
from jaxlr.typing import Real, State

if TYPE_CHECKING:
    import libsbml

Store = Callable[[Real, Real, Draw], Array]
"""Takes a variable's new value, and what the state held before. Checks it, and returns it as the state holds it."""

_MOLECULES = {"mole": 6.02214076e23, "avogadro": 6.02214179e23, "item": 1.0, "dimensionless": 1.0}
_MOST_CONVERTED = 1e9
_MOST_COUNTED = 2.0**53
_FEWEST_SUGGESTED = 10
_NOT_A_COUNT = "it is {}, a fractional or negative count. If amounts are not counts of molecules, give --scale."
_ROUNDED = "An initial amount is not a whole number of molecules. Each path rounds it up or down, keeping its mean."


class Species(NamedTuple):
    """What decides the scale, for a species that reactions change."""

    amount: float
    factor: float
    """Its conversion factor."""
    molecules: float
    """The molecules to one of its units, or NaN if the file does not say."""


class Scale(NamedTuple):
    """The firings to one unit of a kinetic law, or None if amounts are counts. And the counts to each species' unit."""

    firings: float | None
    counts: Mapping[str, float]

    def amounts(self, state: State) -> State:
        """The state in the file's units."""
        # XLA would multiply by the reciprocal of a constant divisor, and 3 molecules in 10 would exceed 0.3.
        return state | {x: state[x] / (n + 0 * state[x]) for x, n in self.counts.items() if n != 1}

    def store(self, name: str, label: str) -> Store:
        def whole(value: Real, before: Real, draw: Draw) -> Array:
            value = jnp.asarray(value, float) * self.counts[name]
            draw.require(_is_count(value, before, jnp), _NOT_A_COUNT, value, label=label)
            # Rounding also tells the check for discontinuities that a count has no derivative.
            with place(f"{label}, a whole count"):
                return jnp.round(value)

        def at_random(value: Real, before: Real, draw: Draw) -> Array:
            count, draw = jnp.asarray(value, float) * self.counts[name], draw.within(label=label)
            held = stop_gradient(count)
            is_whole = abs(held - jnp.round(held)) <= 1e-6 + 16 * jnp.finfo(held.dtype).eps * (held + before)
            below = jnp.where(is_whole, jnp.round(held), jnp.floor(held))
            draw.require((below >= 0) & (below < _MOST_COUNTED), "it is {} molecules, which is not a count.", count)
            draw.watch(
                jnp.where(is_whole, count / (below + 1), 0), f"sets a whole count, which has no derivative: {label}."
            )
            return below + draw(f"{name}.rounding", Bernoulli(jnp.where(is_whole, 0.5, count - below)), when=~is_whole)

        if name not in self.counts:
            return lambda value, *_: jnp.asarray(value, float)
        return whole if self.firings is None else at_random


def choose_scale(asked: float | None, species: Mapping[str, Species], units: str) -> tuple[Scale, list[str]]:
    """The scale that was asked for, or none if the amounts are whole, or that of the file's units. Also warnings.

    `units` names the file's units that are not items.
    """
    for name, x in species.items():
        if not 0 <= x.amount < math.inf:
            raise InputError(f"the initial amount of {name!r} is {x.amount:.10g}. Give it one of 0 or more.")
    as_counts = {name: 1.0 if x.factor.is_integer() else 1 / x.factor for name, x in species.items()}
    found = {name: x.amount * as_counts[name] for name, x in species.items()}
    odd = [name for name, x in found.items() if not _is_count(x, 0, np) or x >= _MOST_COUNTED]
    if asked is None and not odd:
        note = (
            f"The SBML file gives amounts in {shorten(units)}, but they are taken as counts of molecules, with no "
            "conversion. If they are not counts, the noise is wrong: give --scale, the molecules to one unit."
        )
        return Scale(None, as_counts), [note] * bool(units)

    extents = {name: x.amount / x.factor for name, x in species.items() if x.amount}
    firings, notes = asked, []
    if firings is None:
        firings, *others = [x.molecules * x.factor for x in species.values()]
        if not (np.allclose(others, firings) and all(1 <= x * firings <= _MOST_CONVERTED for x in extents.values())):
            name, amount = odd[0], species[odd[0]].amount
            fault = "too large to count one by one" if found[name] >= _MOST_COUNTED else "a fractional count"
            raise InputError(
                f"the initial amount of {name!r} is {amount:.10g}, {fault}, and the file's units do not give counts "
                f"from 1 to 1e9. Say how many molecules make one unit of amount, as in {_suggestion(extents)}."
            )
        notes.append(f"By the SBML file's units, one unit of amount is {firings:.6g} molecules. --scale replaces that.")
    for name, extent in extents.items():
        if not 1 - 1e-9 <= extent * firings < _MOST_COUNTED:
            raise InputError(
                f"at a scale of {firings:g}, the initial amount of {name!r} is {extent * firings:.6g} molecules, and "
                f"it must be from 1 to 9e15. Try {_suggestion(extents)}, or --set {name}=0 to leave it out."
            )
    notes += [_ROUNDED] * (not all(_is_count(x * firings, 0, np) for x in extents.values()))
    return Scale(firings, {name: firings / x.factor for name, x in species.items()}), notes


def _suggestion(amounts: Mapping[str, float]) -> str:
    exponent = math.ceil(math.log10(_FEWEST_SUGGESTED) - math.log10(min(amounts.values())) - 1e-9)
    return f"--scale {10**exponent}" if 0 <= exponent < 6 else f"--scale 1e{exponent}"


def _is_count(value: Real, before: Real, numpy: ModuleType) -> Array:
    """Whether `value` is whole up to rounding, as a concentration times a volume is. 1e-21 mol does not pass for 0."""
    with np.errstate(invalid="ignore"):
        whole = numpy.round(value)
        rounding = 1e-6 * (whole > 0) + 1e-12 * value + 1e-15 * before
        return (value >= 0) & (abs(value - whole) <= rounding)


def unit_of(model: "libsbml.Model", species: "libsbml.Species") -> str:
    return species.getSubstanceUnits() or (model.getSubstanceUnits() if model.getLevel() == 3 else "substance")


def molecules_in(model: "libsbml.Model", unit: str) -> float:
    """The molecules to one unit of amount, or NaN for a unit such as grams."""
    if (definition := model.getUnitDefinition(unit)) is None:
        return _MOLECULES.get("mole" if unit == "substance" else unit, math.nan)
    total = 1.0
    for part in definition.getListOfUnits():
        size = _MOLECULES.get(library().UnitKind_toString(part.getKind()), math.nan)
        power_of_ten = float(f"1e{part.getScale()}")
        total *= size * part.getMultiplier() * power_of_ten if part.getExponentAsDouble() == 1 else math.nan
    return total


def units_other_than_items(model: "libsbml.Model") -> str:
    names = []
    for unit in {model.getExtentUnits(), *(unit_of(model, x) for x in model.getListOfSpecies())} - {""}:
        if molecules_in(model, unit) != 1:
            definition = model.getUnitDefinition(unit)
            plain = "mole" if unit == "substance" else unit
            names.append(plain if definition is None else library().UnitDefinition.printUnits(definition, True))
    return ", ".join(sorted(set(names)))
