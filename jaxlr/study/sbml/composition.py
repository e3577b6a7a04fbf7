"""Flatten a model of the comp package, by libSBML, once its other files are screened and its size is known."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from jaxlr.errors import InputError, shorten

if TYPE_CHECKING:
    import libsbml

_MOST_LEVELS = 20


def flatten(
    library: ModuleType, path: Path, read: Callable[[Path], "libsbml.SBMLDocument"], most_elements: int
) -> None:
    """Flatten the document `read(path)` in place. `read` screens a file, and gives the same document each time."""
    total = 0

    def count(path: Path, name: str, level: int) -> None:
        nonlocal total
        if level > _MOST_LEVELS:
            raise InputError(
                f"its submodels contain themselves, or are over {_MOST_LEVELS} levels deep. Simplify them."
            )
        document = read(path)
        parts, model = document.getPlugin("comp"), document.getModel()
        if name and parts and (external := parts.getExternalModelDefinition(name)):
            return count(_located(path, external.getSource()), external.getModelRef(), level + 1)
        if name and model and name != model.getId():
            model = parts and parts.getModelDefinition(name)
        if not model:
            raise InputError(f"a submodel refers to the model {shorten(name)!r}, which {path.name} does not define.")
        if (total := total + 1 + model.getListOfAllElements().getSize()) > most_elements:
            raise InputError(f"flattened, it has more than {most_elements:,} elements, the limit. Simplify the model.")
        for submodel in model.getPlugin("comp").getListOfSubmodels() if parts else ():
            count(path, submodel.getModelRef(), level + 1)

    count(path, "", 0)
    document, options = read(path), library.ConversionProperties()
    document.setLocationURI(f"file:{path.resolve().as_posix()}")
    document.getErrorLog().clearLog()
    options.addOption("flatten comp", True)
    # Validation would refuse the missing attributes that have defaults here. The flat model is checked like any other.
    options.addOption("performValidation", False)
    options.addOption("abortIfUnflattenable", "none")
    if document.convert(options) != library.LIBSBML_OPERATION_SUCCESS:
        errors = [document.getError(k).getMessage().strip().rpartition("\n")[2] for k in range(document.getNumErrors())]
        raise InputError("\n".join(["libSBML cannot flatten its submodels.", *(shorten(x, 300) for x in errors[:10])]))


def _located(path: Path, source: str) -> Path:
    if ":" in (name := source.removeprefix("file:")):
        raise InputError(f"the submodel {shorten(source)!r} is not a file. Save it beside this one, and give its name.")
    return path.parent / name
