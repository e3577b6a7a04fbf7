"""Run the studies in configs/papers, compiling each as few times as can be."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jaxlr

FOLDER = Path(__file__).parents[2] / "configs" / "papers"


@functools.cache
def load(name: str, varied: tuple[str, ...] = (), **settings: float) -> jaxlr.Study:
    """A study with `settings` made as by --set, and with the constants in `varied` moved to θ.

    A change to a constant compiles the study again, and a change to θ does not.
    """
    study = jaxlr.load_study(FOLDER / f"{name}.toml", settings)
    kept = dict(study.problem.constants)
    theta = study.theta | {key: float(kept.pop(key)) for key in varied}
    problem = dataclasses.replace(study.problem, constants=kept)
    return jaxlr.Study(problem, theta, study.options | {"wrt": list(study.theta)})


def run(study: jaxlr.Study, at: Mapping[str, float] | None = None, **options: Any) -> jaxlr.Result:
    """Run a study `at` other values of θ, and with `options` in place of those in its [run]."""
    theta = study.theta | {name: float(x) for name, x in (at or {}).items()}
    return jaxlr.gradient(study.problem, theta, **study.options | options)
