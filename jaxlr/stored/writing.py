"""What is stored of a result: its `to_dict()`, and under "saved" what that leaves out."""

import dataclasses
from typing import Any

import numpy as np

from jaxlr.calls.compare import Comparison
from jaxlr.calls.sweep import Sweep
from jaxlr.core.paths import Paths
from jaxlr.errors import InputError
from jaxlr.inputs.result import Fits
from jaxlr.optimization.result import Optimum, start_of
from jaxlr.results.curve_result import Curves
from jaxlr.results.path_table import PathTable
from jaxlr.results.result import FORMAT, Result, is_keyed, theta_of
from jaxlr.stored.trees import packed


def document_of(result: Any) -> dict[str, Any]:
    match result:
        case Paths():
            return {"format": FORMAT, "saved": {"paths": packed(result)}}
        case Result():
            saved = _shapes(result)
        case Comparison():
            saved = _shapes(next(iter(result.results.values()))) if result.results else {}
        case Sweep():
            saved = _shapes(result.results[0])
        case Curves():
            saved = {"theta": packed(result.theta)}
        case Optimum():
            saved = {"theta": packed(start_of(result)), "history": packed(result.history)}
            saved["objective"] = result.objective.measure if result.objective else "objective"
        case Fits():
            saved = {"fits": [{"theta": packed(fit.theta), "warnings": list(fit.warnings)} for fit in result]}
            if result.sample:
                fields = dataclasses.asdict(result.sample)
                sample = {name: packed(x) if isinstance(x, np.ndarray) else x for name, x in fields.items()}
                saved = {**saved, "sample": sample}
        case PathTable():
            saved = {}
        case _:
            raise InputError(
                "save_result takes all that gradient, compare, sweep, curves, optimize, fit or simulate returned, "
                f"and then the file's name. It was given a {type(result).__name__}."
            )
    return result.to_dict() | {"saved": saved}


def _shapes(result: Result) -> dict[str, Any]:
    return {"theta": packed(theta_of(result)), "keyed": is_keyed(result)}
