"""A proposal that is aimed at the derivatives (Glynn 1989, section 2).

If a path's estimate of a derivative is D, the density of least variance is |D| f, up to a constant (2.5). The
cross-entropy method finds the tilt that is closest to it. D comes from the run's own estimator, on the same random
numbers as the statistics of the tilt. Each derivative's tilt joins the mixture that serves the value.
"""

import contextlib
import functools
from collections.abc import Mapping

import numpy as np

from jaxlr.errors import RefusedError
from jaxlr.results.report import Key
from jaxlr.runner.options import Options
from jaxlr.runner.pilots.cross_entropy import ROUND, Climber, Factors, Round, WanderedError, climber_for
from jaxlr.runner.pilots.mixture import ChosenProposal, learn, stacked
from jaxlr.runner.pilots.tilted import Mixture, NoLevelError
from jaxlr.runner.resources import Stopwatch
from jaxlr.runner.run import Run
from jaxlr.runner.selection import Selection
from jaxlr.schemes.simulation import Simulation
from jaxlr.typing import Leaves, State, Theta

_MOST_TILTS, _ROUNDS = 8, 4
_SHARE = 0.75
"""Of the paths. The rest keep the mean square of every estimate within 4 times that under the value's proposal."""


def aimed_at_derivatives(
    simulation: Simulation, leaves: Leaves, options: Options, stopwatch: Stopwatch, derivatives: int
) -> ChosenProposal:
    if simulation.problem.horizon.steady_state:
        raise RefusedError('importance = "derivative" is for paths that end. For cycles, use "auto".')
    try:
        climber = climber_for(simulation, leaves, options.level, options.seed, stopwatch)
    except NoLevelError:
        climber = climber_for(simulation, leaves, _no_level, options.seed, stopwatch)
    chosen, added = learn(climber, options.paths), min(derivatives, _MOST_TILTS)
    if not added:
        return chosen
    found, untilted = chosen.settings["factors"], climber.settings["factors"]
    tilts = [{name: x[k] for name, x in found.items()} for k in range(chosen.proposal.parts)]
    shares = np.append(np.full(added, _SHARE / added), (1 - _SHARE) * chosen.settings.get("shares", np.ones(1)))
    settings = chosen.settings | {"factors": stacked((tilts or [untilted])[:1] * added + tilts), "shares": shares}
    climber.limit_the_length()
    starts = [*(tilts or [untilted]), climber.raised(untilted, climber.first)]

    def aim(selection: Selection) -> None:
        runs = {key: selection.runs[x.candidates[0].assignment] for key, x in selection.choices.items() if x.candidates}
        groups = [dict(list(runs.items())[k::added]) for k in range(added)]
        factors = stacked([_best_tilt(climber, starts, group) for group in groups] + tilts)
        for run in selection.runs.values():
            run.arguments = run.arguments._replace(settings=run.arguments.settings | {"factors": factors})

    return chosen._replace(proposal=Mixture(climber.learner.tilt, added + len(tilts)), settings=settings, aim=aim)


def _no_level(theta: Theta, state: State) -> float:
    return 0.0


def _best_tilt(climber: Climber, starts: list[Factors], runs: Mapping[Key, Run]) -> Factors:
    """The tilt for some derivatives, which count alike."""

    def sample(factors: Factors) -> tuple[Factors, Round, np.ndarray]:
        paths = climber.sample(factors)
        return factors, paths, _sizes(runs, factors, climber.seed, paths)

    trials = []
    for start in starts if runs else ():
        with contextlib.suppress(WanderedError):
            trials.append(sample(start))
    if not trials:
        return starts[0]
    # Each start estimates the same mean of |D|, and falls short if it misses the paths that matter.
    bounds = np.array([sizes.mean(axis=1) - 2 * sizes.std(axis=1) / np.sqrt(ROUND) for *_, sizes in trials])
    factors, paths, sizes = trials[(bounds / (np.abs(bounds).max(axis=0) + 1e-300)).sum(axis=1).argmax()]
    with contextlib.suppress(WanderedError), np.errstate(divide="ignore"):
        for _ in range(_ROUNDS if sizes.any() else 0):
            weights = (sizes / (sizes.mean(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
            factors, paths, sizes = sample(climber.fitted(factors, paths, np.log(weights + 1e-300)))
    return factors


def _sizes(runs: Mapping[Key, Run], factors: Factors, seed: np.ndarray, paths: Round) -> np.ndarray:
    """The weighted |D| on a round's paths, for each derivative of a per-path measure."""

    @functools.cache
    def derivatives(run: Run) -> np.ndarray:
        settings = run.arguments.settings
        alike = {name: np.broadcast_to(factors[name], x.shape) for name, x in settings["factors"].items()}
        only_the_first = {"factors": alike, "shares": np.eye(len(settings["shares"]))[0]}
        arguments = run.arguments._replace(origin=seed, settings=settings | only_the_first)
        chunks = run.chunks(run.jobs(paths.number * ROUND, ROUND, arguments), np.copy)
        return run.layout.rows(np.concatenate([samples for *_, samples in chunks], axis=1)).derivatives[:, 0]

    rows = [derivatives(x)[x.layout.delta.uses[measure], x.layout.column(term)] for (measure, term), x in runs.items()]
    return np.abs(np.nan_to_num(np.concatenate(rows), posinf=0, neginf=0))
