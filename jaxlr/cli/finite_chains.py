"""The command that prints a finite chain's stationary distribution."""

import json

import jaxlr
from jaxlr.cli import flags
from jaxlr.cli.terminal import reporting_errors, working
from jaxlr.errors import quietly


def stationary(
    study_path: flags.StudyPath, wrt: flags.Wrt = None, settings: flags.Settings = None, as_json: flags.Json = False
) -> None:
    """Solve for the long-run probability of each state of a finite chain, and its derivatives."""
    from jaxlr.study.load import read_study

    with reporting_errors():
        with working(None):
            # The horizon is not used, so any time will do for a model that comes without one.
            time = 1 if study_path.suffix != ".toml" else None
            study = read_study(study_path, flags.parse_settings(settings), measured=False, time=time)
            wanted = flags.joined(study.options, {"wrt": wrt}).get("wrt")
            result, refusal = quietly(jaxlr.stationary_distribution, study.problem, study.theta, wrt=wanted)
        print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result, flush=True)
        if refusal:
            raise refusal
