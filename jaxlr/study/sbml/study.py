"""Join an SBML file's values with those of the study that names it."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxlr.errors import InputError, shorten, unknown
from jaxlr.study import schema
from jaxlr.study.files import is_xml
from jaxlr.study.sbml.lower import Sbml
from jaxlr.study.scope import Scope


def is_sbml(path: Path) -> bool:
    return path.suffix.lower() in (".xml", ".sbml") or is_xml(path)


def joined(file: schema.StudyFile, study_path: Path, overrides: Mapping[str, Any]) -> tuple[schema.StudyFile, Sbml]:
    """The study with the file's parameters and compartments, and by default the final amounts as its measures.

    A name in the study's [parameters] or [constants] takes its value, and its side, from there.
    """
    own = file.parameters | file.constants
    given = own | {name.strip(): _number(name, value) for name, value in overrides.items()}
    assert isinstance(file.model, schema.SbmlTable)
    path = study_path.parent / file.model.file
    try:
        sbml = Sbml(path, {name: math.nan if isinstance(x, list) else x for name, x in given.items()})
    except InputError as error:
        raise (
            error if path == study_path else InputError(f'model.file = "{shorten(file.model.file)}": {error}')
        ) from None
    mistakes = []
    for name, value in given.items():
        key = shorten(f"{'parameters' if name in file.parameters else 'constants'}.{name}")
        key = key if name in own else f"cannot set {shorten(name)}"
        if name in sbml.computed:
            mistakes.append(f"{key}: a rule or an initial assignment computes it. Set the parameters that it uses.")
        elif name in sbml.values or name in sbml.species:
            mistakes += [f"{key}: it must be one number."] * isinstance(value, list)
            if name in sbml.species and name in file.parameters:
                mistakes.append(f"{key}: an initial amount has no derivative. Move it to [constants].")
        elif name not in own:
            mistakes.append(f"{key}: {unknown('name', name, [*sbml.values, *sbml.species, *own])}")
    if mistakes:
        raise InputError("\n".join(mistakes))
    known = {name: x for name, x in sbml.values.items() if not math.isnan(x) and name not in file.constants}
    fixed = {name for name, x in known.items() if (name in sbml.sizes or math.isinf(x)) and name not in own}
    constants = {name: known[name] for name in fixed} | file.constants
    finals = {name: schema.MeasureTable(final=name) for name in sbml.species}
    changes = {
        "parameters": {name: x for name, x in known.items() if name not in fixed} | file.parameters,
        "constants": {name: x for name, x in constants.items() if name not in sbml.species},
        "measures": file.measures or finals,
    }
    return file.model_copy(update=changes), sbml


def check_used(tables: Mapping[str, Mapping[str, Any]], sbml: Sbml, scope: Scope) -> None:
    """A misspelt name in the study would leave the file's value in force."""
    known = [*sbml.values, *sbml.species]
    for table, names in tables.items():
        for name in (x for x in names if x not in known and x not in scope.used):
            scope.note(
                f"{shorten(f'{table}.{name}')}: nothing uses it. In the SBML file: {unknown('name', name, known)}"
            )


def _number(name: str, value: Any) -> Any:
    try:
        return schema.as_numbers(value.tolist() if hasattr(value, "tolist") else value)
    except ValueError:
        raise InputError(f"cannot set {shorten(name)}: it must be a number.") from None
