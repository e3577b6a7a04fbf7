"""Check a document against the schema, and report every mistake in plain words.

Mistakes are patched over where possible, so that the study's expressions can be checked in the same run.
"""

import copy
import typing
from typing import Any

import pydantic
from pydantic_core import ErrorDetails

from jaxlr.errors import nearest, shorten, unknown
from jaxlr.study.schema import FORMAT, KINDS, Document, StudyFile

_TABLES_OF_VALUES = ("parameters", "constants", "state", "let", "derived")
_MOST_PATCHES = 200


def validate(document: Document) -> tuple[StudyFile | None, list[str], set[str]]:
    """Return the study, if it could be patched; its mistakes; and the keys that patching removed or left incomplete."""
    mistakes: list[str] = []
    damaged: set[str] = set()
    for _ in range(3):
        try:
            return StudyFile.model_validate(document), mistakes, damaged
        except pydantic.ValidationError as failure:
            errors = failure.errors(include_url=False)[:_MOST_PATCHES]
        # Misspelt keys come first, as correcting one may supply a key that is missing.
        errors.sort(key=lambda error: error["type"] == "missing")
        document, is_patched, damaged_before = copy.deepcopy(document), True, set(damaged)
        for error in errors:
            path, table = _path(error), _parent_table(document, error)
            is_there = table is not None and path[-1] in table
            if is_there and error["type"] == "missing":
                continue
            if ".".join(path) not in damaged_before:
                mistakes.append(_message(error))
            is_patched &= table is not None and is_there and _patch(table, error, damaged)
        if not is_patched:
            break
    return None, list(dict.fromkeys(mistakes)), damaged


def _patch(table: Document, error: ErrorDetails, damaged: set[str]) -> bool:
    """Correct, replace or remove the faulty entry of `table`. Return whether the rest can still be checked."""
    *parents, key = path = _path(error)
    if error["type"] == "extra_forbidden" and (near := nearest(key, _allowed_keys(error))) and near not in table:
        table[near] = table.pop(key)
    elif parents and parents[-1] in _TABLES_OF_VALUES:
        table[key] = 1
    elif key in ("format", "model", "inputs", *_TABLES_OF_VALUES) or error["type"] == "too_long":
        return False
    else:
        value = table.pop(key)
        damaged |= {".".join(path), ".".join(parents or path)}
        # A whole table that is removed may have defined names.
        return not (isinstance(value, dict) and len(parents) < 2 and parents != ["run"])
    return True


def _message(error: ErrorDetails) -> str:
    path, context = _path(error), error.get("ctx", {})
    key = shorten(".".join(path))
    match error["type"]:
        case "extra_forbidden":
            return f"{key}: {unknown('key', path[-1], _allowed_keys(error))}"
        case "missing":
            return f"{key}: this is required. Add it."
        case "union_tag_not_found":
            return f"model.kind: this is required. Choose from: {', '.join(KINDS)}."
        case "union_tag_invalid":
            return f"model.kind: {unknown('kind', context['tag'], KINDS)}"
        case "too_long":
            return f"{key}: it has more than {context['max_length']:,} entries, which is the limit."
        case _ if path == ["format"]:
            return f"format: this version reads studies of format {FORMAT}. Upgrade jaxlr, or correct the number."
        case "dict_type" | "model_type" | "model_attributes_type":
            rule = "must be a table, such as { key = value }"
        case "too_short":
            rule = "must have at least one entry"
        case _:
            rule = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return f"{key} = {shorten(repr(error['input']), 40)}: {rule}."


def _path(error: ErrorDetails) -> list[str]:
    """The keys that lead to the faulty entry, without the model's kind, which Pydantic puts after "model"."""
    first, *rest = map(str, error["loc"])
    return [first, *(rest[1:] if first == "model" else rest)]


def _parent_table(document: Document, error: ErrorDetails) -> Document | None:
    table = document
    for key in _path(error)[:-1]:
        if not isinstance(table := table.get(key), dict):
            return None
    return table


def _allowed_keys(error: ErrorDetails) -> list[str]:
    """The keys that the schema allows in the table that holds the faulty entry."""
    parents = [str(key) for key in error["loc"][:-1]]
    table: Any = StudyFile
    if parents[:1] == ["model"]:
        table, parents = KINDS[parents[1]], parents[2:]
    for key in parents:
        if typing.get_origin(table) is dict:
            table = typing.get_args(table)[1]
        else:
            inner = table.model_fields[key].annotation
            table = inner if typing.get_origin(inner) is dict else (typing.get_args(inner) or [inner])[0]
    return list(table.model_fields)
