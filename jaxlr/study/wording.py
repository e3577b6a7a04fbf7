"""Plain words for each way of breaking the schema."""

import typing
from typing import Any

from jaxlr.errors import shorten, unknown
from jaxlr.study.schema import FORMAT, KINDS, StudyFile


def in_words(mistake: Any) -> str:
    where, kind = list(mistake["loc"]), mistake["type"]
    table: Any = StudyFile
    if where[0] == "model" and len(where) > 1:
        table, steps = KINDS[where.pop(1)], where[1:]
    else:
        steps = where
    key = shorten(".".join(map(str, where)))
    if kind == "extra_forbidden":
        for step in steps[:-1]:
            table = _inside(table, step)
        return f"{key}: {unknown('key', where[-1], table.model_fields)}"
    if kind == "missing":
        return f"{key}: this is required. Add it."
    if kind == "union_tag_not_found":
        return f"model.kind: this is required. Choose from: {', '.join(KINDS)}."
    if kind == "union_tag_invalid":
        return f"model.kind: {unknown('kind', mistake['ctx']['tag'], KINDS)}"
    if kind == "too_long":
        return f"{key}: it has more than {mistake['ctx']['max_length']:,} entries, which is the limit."
    if where == ["format"]:
        return f"format: this version reads studies of format {FORMAT}. Upgrade jaxlr, or correct the number."
    if kind in ("dict_type", "model_type", "model_attributes_type"):
        rule = "must be a table, such as { key = value }"
    elif kind == "too_short":
        rule = "must have at least one entry"
    else:
        rule = mistake["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return f"{key} = {shorten(repr(mistake['input']), 40)}: {rule}."


def _inside(annotation: Any, step: str) -> Any:
    """The type that the key `step` leads to."""
    if typing.get_origin(annotation) is dict:
        return typing.get_args(annotation)[1]
    inner = annotation.model_fields[step].annotation
    return inner if typing.get_origin(inner) is dict else (typing.get_args(inner) or [inner])[0]
