"""The commands that ask about a whole finite chain."""

import json
from pathlib import Path

import jaxlr
from jaxlr.cli import flags
from jaxlr.cli.terminal import reporting_errors, working
from jaxlr.errors import quietly


def stationary(
    study_path: flags.StudyPath,
    wrt: flags.Wrt = None,
    settings: flags.Settings = None,
    scale: flags.Scale = None,
    as_json: flags.Json = False,
) -> None:
    """Solve for the long-run probability of each state of a finite chain, and its derivatives."""
    with reporting_errors():
        with working(None):
            study = _read(study_path, settings, scale)
            wanted = flags.joined(study.options, {"wrt": wrt}).get("wrt")
            result, refusal = quietly(jaxlr.stationary_distribution, study.problem, study.theta, wrt=wanted)
        print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result, flush=True)
        if refusal:
            raise refusal


def check_cm(
    study_path: flags.StudyPath, settings: flags.Settings = None, scale: flags.Scale = None, as_json: flags.Json = False
) -> None:
    """Say whether a finite chain meets Glasserman's condition CM, and where it fails."""
    with reporting_errors():
        with working(None):
            study = _read(study_path, settings, scale)
            result = jaxlr.check_cm(study.problem, study.theta)
        print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result, flush=True)


def _read(path: Path, settings: list[str] | None, scale: float | None) -> "jaxlr.Study":
    from jaxlr.study.load import read_study

    # An SBML model comes with no horizon, and any will do.
    time = 1 if path.suffix.lower() in (".xml", ".sbml") else None
    return read_study(path, flags.parse_settings(settings), measured=False, time=time, scale=scale)
