"""The command that prints sample paths."""

import json
import sys
from typing import Annotated

import typer

import jaxlr
from jaxlr.cli import flags
from jaxlr.cli.terminal import reporting_errors, then_plotting, working
from jaxlr.errors import whole_number


def simulate(
    study_path: flags.StudyPath,
    paths: Annotated[float, typer.Option(metavar="N", help="How many paths to print.")] = 1,
    seed: flags.Seed = None,
    settings: flags.Settings = None,
    time: flags.Time = None,
    scale: flags.Scale = None,
    as_json: flags.Json = False,
    plot: flags.Plot = None,
) -> None:
    """Print sample paths as CSV: the first of those that grad runs with the same seed."""
    import jax

    from jaxlr.core.path_table import PathTable
    from jaxlr.study.load import read_study

    with reporting_errors():
        with working(plot):
            study = read_study(study_path, flags.parse_settings(settings), measured=False, time=time, scale=scale)
            used_seed: int = study.options.get("seed", 0) if seed is None else seed
            with jax.enable_x64(True):
                sampled = jaxlr.simulate(
                    study.problem, study.theta, paths=whole_number("paths", paths, 1), seed=used_seed
                )
        table = PathTable.of(sampled, study.problem.model.event_names, used_seed)
        with then_plotting(table, plot):
            if as_json:
                print(json.dumps(table.to_dict(), allow_nan=False))
            else:
                table.write_csv(sys.stdout)
