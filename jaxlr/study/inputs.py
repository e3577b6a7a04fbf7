"""A study's [inputs]: laws that are fitted to data files, and whose parameters join θ."""

from collections.abc import Mapping
from pathlib import Path

from jaxlr.errors import InputError
from jaxlr.inputs.fits import Fit
from jaxlr.inputs.ranking import rank
from jaxlr.inputs.sample import load_sample
from jaxlr.inputs.sheets import folded
from jaxlr.study.expressions import FUNCTIONS, LAWS
from jaxlr.study.schema import InputTable
from jaxlr.study.scope import Scope


def fitted_inputs(tables: Mapping[str, InputTable], folder: Path, scope: Scope) -> tuple[dict[str, Fit], Scope]:
    """Each input's fit, and the scope in which `name()` is its law and `name.shape` one of its parameters."""
    # An input's name is only ever called, so a station or a variable may share it.
    scope.mistakes += Scope({}).plus("inputs", tables).mistakes
    fits: dict[str, Fit] = {}
    sources: dict[tuple[Path, str, str], str] = {}
    for name, table in tables.items():
        with scope.noting(f"inputs.{name}"):
            if name in LAWS or name in FUNCTIONS:
                raise InputError(f"{name}() already has a meaning. Choose another name.")
            fits[name] = _fit(table, folder)
            source = (folder / table.data).resolve(), folded(table.sheet or ""), folded(table.column or "")
            if (twin := sources.setdefault(source, name)) != name:
                fits[name] = fits[name].warned(
                    f"It has the same data as {twin!r}, but their errors are added as if independent. "
                    "Use one input in both places."
                )
    scope = scope.plus("inputs", fitted_theta(fits))
    # Without its fit, every use of an input would be reported as a further mistake.
    scope.raise_mistakes()
    scope.inputs = {name: (fit.family, list(fit.parameters)) for name, fit in fits.items()}
    return fits, scope


def warned_if_unused(fits: Mapping[str, Fit], scope: Scope) -> dict[str, Fit]:
    """The data's error would otherwise pass for 0."""
    unused = "No expression uses it, so its data do not affect the result. Use it, or remove it."
    return {name: fit.warned(unused) if scope.used.isdisjoint(fit.entries(name)) else fit for name, fit in fits.items()}


def fitted_theta(fits: Mapping[str, Fit]) -> dict[str, float]:
    return {
        entry: value
        for name, fit in fits.items()
        for entry, value in zip(fit.entries(name), fit.parameters.values(), strict=True)
    }


def _fit(table: InputTable, folder: Path) -> Fit:
    sample = load_sample(
        folder / table.data,
        table.column,
        observed=table.observed,
        instants=table.instants,
        decimal=table.decimal,
        sheet=table.sheet,
    )
    best = rank(sample, table.family).best
    if table.family is None:
        return best.warned(f'No family was given, and {best.family} has the best AIC. Set family = "{best.family}".')
    return best
