"""Replace values in a study's document, as --set and --time do, before it is checked."""

import copy
import math
import re
import unicodedata
from typing import Any

from jaxlr.errors import InputError, shorten, unknown


def set_time(document: dict[str, Any], time: float | None) -> bool:
    """Whether that is all of the horizon."""
    only_time = time is not None and "horizon" not in document
    if time is not None and isinstance(horizon := document.setdefault("horizon", {}), dict):
        if not 0 < time < math.inf:
            raise InputError(f"time must be a positive, finite number, not {time!r}.")
        if "regeneration" in horizon:
            raise InputError(
                "its horizon is the long run, by cycles, so it takes no time. For that, give it a finite one."
            )
        horizon["time"] = float(time)
    return only_time


def override(document: dict[str, Any], target: str, value: Any) -> bool:
    """Whether it was made. If not, it is for an SBML file."""
    name = unicodedata.normalize("NFC", target.partition("[")[0].strip())
    tables = [table for key in ("parameters", "constants") if isinstance(table := document.get(key), dict)]
    if isinstance(inputs := document.get("inputs"), dict) and name.rpartition(".")[0] in inputs:
        raise InputError(f"cannot set {shorten(target)}: it is fitted to data. To vary it, use [parameters].")
    holder: Any = next((table for table in tables if name in table), None)
    if holder is None and isinstance(model := document.get("model"), dict) and model.get("kind") == "sbml":
        return False
    if holder is None or not re.fullmatch(r"[^\[]*(\[\d{1,9}\])*\s*", target):
        known = [name for table in tables for name in table]
        raise InputError(f"cannot set it: {unknown('parameter or constant', target, known)}")
    at: Any = name
    for index in map(int, re.findall(r"\[(\d+)\]", target)):
        holder, at = holder[at], index
        if not isinstance(holder, list) or index >= len(holder):
            raise InputError(f"cannot set {shorten(target)}: {name} has no such entry. Entries count from 0.")
    holder[at] = value.tolist() if hasattr(value, "tolist") else copy.deepcopy(value)
    return True
