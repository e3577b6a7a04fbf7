"""Mend a document that breaks the schema just enough to look for its other mistakes too."""

import copy
import re
from typing import Any

import pydantic

from jaxlr.study.schema import StudyFile
from jaxlr.study.wording import in_words

_NAMES_A_VALUE = ("parameters", "constants", "state", "let", "derived")
_MOST_REPAIRS = 200


def validated(document: dict[str, Any]) -> tuple[StudyFile | None, list[str], list[str]]:
    """The study, if it could be mended; its mistakes; and the keys of the tables that lost an entry."""
    mistakes: list[str] = []
    damaged: list[str] = []
    for attempt in range(3):
        try:
            return StudyFile.model_validate(document), mistakes, damaged
        except pydantic.ValidationError as error:
            found = error.errors(include_url=False)[:_MOST_REPAIRS]
        # A key that is missing may be among the misspelt ones.
        found.sort(key=lambda mistake: mistake["type"] == "missing")
        document, is_mended = copy.deepcopy(document), True
        for mistake in found:
            words = in_words(mistake)
            outcome = _mend(document, mistake, words, damaged)
            is_mended &= outcome is not False
            if outcome is not None and not (attempt and words.startswith(tuple(damaged))):
                mistakes.append(words)
        if not is_mended:
            break
    return None, list(dict.fromkeys(mistakes)), damaged


def _mend(document: dict[str, Any], mistake: Any, words: str, damaged: list[str]) -> bool | None:
    """Whether the rest can still be checked. None if mending another mistake has dealt with this one."""
    where, kind = list(mistake["loc"]), mistake["type"]
    if where[0] == "model" and len(where) > 1:
        del where[1]
    *path, key = where
    table: Any = document
    for step in path:
        table = table.get(step) if isinstance(table, dict) else None
    if not isinstance(table, dict):
        return False
    if kind == "missing" or key not in table:
        return None if key in table else False
    if kind == "extra_forbidden" and (near := re.search(r"Did you mean '(\w+)'\?$", words)) and near[1] not in table:
        table[near[1]] = table.pop(key)
    elif path and path[-1] in _NAMES_A_VALUE:
        table[key] = 1
    elif key in ("format", "model", "inputs", *_NAMES_A_VALUE) or kind == "too_long":
        return False
    else:
        value = table.pop(key)
        damaged.append(".".join(map(str, path or [key])) + ":")
        # A whole table that is lost may have defined names.
        return not (isinstance(value, dict) and len(path) < 2 and path != ["run"])
    return True
