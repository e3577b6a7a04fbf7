"""Open an SBML file. The XML is screened first, as libSBML has no limits of its own."""

import codecs
import re
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple
from xml.parsers import expat

from jaxlr.errors import InputError, missing_extra, shorten
from jaxlr.inputs.files import read_bytes
from jaxlr.study.files import detect_encoding
from jaxlr.study.sbml.composition import flatten

if TYPE_CHECKING:
    import libsbml

MOST_BYTES = 20_000_000
MOST_DEPTH = 200
MOST_ELEMENTS = 200_000
MOST_IN_A_FORMULA = 5_000

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ ")
_WITHOUT_EFFECT = ("layout", "render", "groups", "fbc")
_DECLARATION = re.compile(r"\s*<\?xml[^>]*>")
# Level 3 made these attributes compulsory, and many files still leave them out.
_HAD_DEFAULTS = re.compile(
    r"attribute '(constant|boundaryCondition|hasOnlySubstanceUnits|fast|reversible|initialValue|persistent"
    r"|useValues[Ff]romTriggerTime)' is missing"
)


def library() -> ModuleType:
    try:
        import libsbml
    except ImportError:
        raise missing_extra("reading SBML needs libSBML", "sbml") from None
    return libsbml


class File(NamedTuple):
    document: "libsbml.SBMLDocument"
    packages: set[str]
    """The packages that it uses, and that may change its meaning."""
    missing: set[str]
    """The required attributes that it leaves out."""


def read_document(path: Path) -> tuple["libsbml.SBMLDocument", list[str], list[str]]:
    """Read an SBML file, and flatten it. Return libSBML's document, warnings, and what is not supported."""
    files = {path: _read_file(path)}

    def read(other: Path) -> "libsbml.SBMLDocument":
        try:
            return (files.get(other) or files.setdefault(other, _read_file(other))).document
        except InputError as error:
            raise InputError(f"its submodel {shorten(str(other))}: {error}") from None

    document = files[path].document
    if "comp" in files[path].packages:
        flatten(library(), path, read, MOST_ELEMENTS)
    if (document.getLevel(), document.getVersion()) >= (3, 2) and (model := document.getModel()):
        _drop_empty_math(model)
    missing = ", ".join(sorted({name for file in files.values() for name in file.missing}))
    note = f"The SBML file leaves out required attributes ({missing}). Level 2's defaults are used."
    packages = sorted({name for file in files.values() for name in file.packages} - {"comp"})
    faults = [f"the package {shorten(name)!r} is not supported. Export core SBML alone." for name in packages]
    return document, [note] * bool(missing), faults


def _read_file(path: Path) -> File:
    text, screen = _decoded(read_bytes(path, MOST_BYTES, "an SBML file")), _Screen()
    screen.parse(text)
    document = library().readSBMLFromString(text)
    if document.getLevel() == 1:
        raise InputError("it is SBML Level 1. Convert it to Level 2 or 3.")
    faults, missing = [], set()
    for error in map(document.getError, range(min(document.getNumErrors(), MOST_ELEMENTS))):
        is_read = error.getPackage() in ("", "core", *screen.packages & {"comp"})
        if found := _HAD_DEFAULTS.search(error.getMessage()):
            missing.add(found[1])
        elif (
            (error.isError() or error.isFatal()) and is_read and error.getErrorId() != library().RequiredPackagePresent
        ):
            detail = error.getMessage().strip().rpartition("\n")[2]
            faults.append(f"line {error.getLine()}: {error.getShortMessage()}. {shorten(detail, 200)}")
    if faults:
        raise InputError("\n".join(["it is not valid SBML. Correct it, or export it again.", *faults[:10]]))
    if document.getModel() is None:
        raise InputError("it holds no <model>. Export it again.")
    return File(document, screen.packages, missing)


def _drop_empty_math(model: "libsbml.Model") -> None:
    """Remove the elements that have no formula. From Level 3 Version 2 on they are valid, and have no effect."""
    events = list(model.getListOfEvents())
    lists = [model.getListOfRules(), model.getListOfInitialAssignments(), model.getListOfConstraints()]
    for parts in lists + [event.getListOfEventAssignments() for event in events]:
        for position in reversed(range(parts.size())):
            if not parts.get(position).isSetMath():
                parts.remove(position)
    for event in events:
        if event.isSetDelay() and not event.getDelay().isSetMath():
            event.unsetDelay()
        if event.isSetPriority() and not event.getPriority().isSetMath():
            event.unsetPriority()
        if not (event.isSetTrigger() and event.getTrigger().isSetMath()):
            event.createTrigger().setMath(library().parseL3Formula("false"))


def _decoded(data: bytes) -> str:
    """The text, declared as UTF-8. Identifiers and numbers are ASCII, so a wrong code page cannot change a model."""
    text = data.decode(detect_encoding(data), "replace").lstrip(codecs.BOM_UTF8.decode())
    declaration = _DECLARATION.match(text)
    rest = "\n" * declaration[0].count("\n") + text[declaration.end() :] if declaration else text
    return '<?xml version="1.0" encoding="UTF-8"?>' + rest


class _Screen:
    """A first pass over the XML, which refuses DOCTYPEs and oversized models, and finds the packages in use."""

    def __init__(self) -> None:
        self.packages: set[str] = set()
        self._required: set[str] = set()
        self._open: list[str] = []
        self._elements = self._in_formula = 0
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, lambda _: self._open.pop()
        self._parser.StartDoctypeDeclHandler = self._doctype

    def parse(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(
                f"line {error.lineno} is not valid XML: {cause}. Correct it, or export it again."
            ) from None

    def _error(self, cause: str) -> InputError:
        return InputError(f"line {self._parser.CurrentLineNumber}: {cause}")

    def _doctype(self, *_: object) -> None:
        raise self._error("a DOCTYPE is not allowed, as its entities could read other files or fill memory. Remove it.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not self._open and tag != "sbml":
            raise self._error(f"it is not SBML, as it starts with <{shorten(tag)}>. Export the model as SBML.")
        self._open.append(tag)
        self._elements += 1
        self._in_formula = self._in_formula + 1 if "math" in self._open else 0
        for count, most, what in (
            (len(self._open), MOST_DEPTH, "levels of nesting"),
            (self._elements, MOST_ELEMENTS, "elements"),
            (self._in_formula, MOST_IN_A_FORMULA, "elements in one formula"),
        ):
            if count > most:
                raise self._error(f"there are more than {most:,} {what}, which is the limit. Simplify the model.")
        if len(self._open) == 1:
            self._required = {x.rpartition(" ")[0] for x, flag in attributes.items() if flag.strip() in ("true", "1")}
        elif "annotation" not in self._open:
            # An empty list does not use its package.
            for used in attributes if tag.startswith("listOf") else (name, *attributes):
                if package := _PACKAGE.match(used):
                    self.packages |= {package[1]}.difference(_WITHOUT_EFFECT)
                elif (namespace := used.rpartition(" ")[0]) and namespace in self._required:
                    self.packages.add(namespace)
