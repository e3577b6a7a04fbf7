"""What is stored of a result: its `to_dict()`, and under "saved" what that leaves out."""

import dataclasses
from typing import Any

import numpy as np

from jaxlr.core.paths import Paths
from jaxlr.errors import InputError
from jaxlr.estimators.compare import Comparison
from jaxlr.estimators.curve_result import Curves
from jaxlr.estimators.path_table import PathTable
from jaxlr.estimators.result import FORMAT, Result
from jaxlr.estimators.sweep import Sweep
from jaxlr.inputs.result import Fits
from jaxlr.optimization.result import Optimum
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
            theta = result._layout.join(result._leaves, keep_others=False)
            saved = {"theta": packed(theta), "history": packed(result.history)}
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
    layout = result._layout
    leaves = [
        np.reshape([result._theta.get(name, np.nan) for name in layout.entries(leaf)], shape)
        for leaf, shape in enumerate(layout.shapes)
    ]
    return {"theta": packed(layout.join(leaves, keep_others=False)), "keyed": result._keyed}
