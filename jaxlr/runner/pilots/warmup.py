"""The warm-up and the window of long runs: chosen from a pilot, and lengthened where the runs show them short."""

import numpy as np

from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.truncated_score import Window
from jaxlr.results.reading import Reading
from jaxlr.results.report import Key, Report
from jaxlr.runner.pilots.mixing import USUAL_MOST_STEPS, Mixing, Pilot, mixing_of, pilot_of
from jaxlr.runner.pilots.time_series import Scales
from jaxlr.runner.resources import Stopwatch
from jaxlr.schemes.simulation import Simulation
from jaxlr.transforms.importance import Importance
from jaxlr.typing import Leaves

_MOST_DOUBLINGS, _GROWTH = 3, 4
_WINDOW_PER_MEMORY = 1.25


class Warmup:
    """The `settings` of `LongRuns`, and the `window`. A warm-up or a window that the user gave is never changed."""

    def __init__(
        self, simulation: Simulation, inputs: Leaves, seed: np.ndarray, window: int | None, stopwatch: Stopwatch
    ) -> None:
        """The `inputs` are the leaves of θ, and then those of the proposal's settings."""
        analysis, importance = simulation.analysis, simulation.transform(Importance)
        self._given, self._given_window, self._doublings = analysis.horizon.warmup, window, 0
        with stopwatch.compiling():
            pilot, weighted = pilot_of(analysis), importance and pilot_of(analysis, importance)
        self._mixing = mixing_of(pilot, inputs[: len(simulation.layout.shapes)], seed)
        self._variables = pilot.variables
        if weighted:
            self._mixing = _with_that_of_the_proposal(self._mixing, weighted, inputs, seed)
        memory, settling, spread, _ = self._mixing.scales
        self._needed = float(f"{1.5 * settling + 2.5 * memory:.2g}")
        self._needed_window = _WINDOW_PER_MEMORY * memory / self._mixing.step_time
        self.window = Window.of_about(window or self._needed_window)
        self.settings = {"warmup": self._needed, "pause": self._needed - 1.25 * memory, "spread": spread}
        if self._given is not None:
            self.settings |= {"warmup": self._given, "pause": self._given}

    def details(self, uses_window: bool) -> dict[str, float]:
        return {"warmup": self.settings["warmup"]} | ({"window": self.window.steps} if uses_window else {})

    def _failures(self, report: Report) -> np.ndarray:
        readings = set(report.readings.values())
        failed = np.any([_failed_checks(reading) for reading in readings], axis=0) & self._mixing.settled
        # With a warm-up of the user's, the pause may lie close to the end.
        failed[2] &= self._given is None
        return failed

    def lengthen(self, report: Report, short_windows: list[Key], disagreements: list[Key]) -> bool:
        """Whether the report showed something short, so that the runs must begin again."""
        failed, factor = self._failures(report), 1
        # IPA has passed its own checks, so the window is the likelier cause if LR disagrees with it.
        is_short = short_windows or disagreements
        can_grow = self._given is None and self.settings["warmup"] < USUAL_MOST_STEPS * self._mixing.step_time
        if failed.any() and can_grow:
            self.settings["warmup"] *= _GROWTH
            self.settings["pause"] = self.settings["warmup"] / 2
            factor = _GROWTH if failed[1:].any() else 1
        elif is_short and self._given_window is None and self._doublings < _MOST_DOUBLINGS:
            self._doublings, factor = self._doublings + 1, _GROWTH if disagreements else 2
            if self._given is None:
                self.settings |= {name: factor * self.settings[name] for name in ("warmup", "pause")}
        else:
            return False
        if factor > 1 and self._given_window is None:
            self.window = Window.of_about(factor * self.window.steps)
        return True

    def warnings(self, report: Report, short_windows: list[Key], uses_window: bool) -> list[str]:
        found, warmup, variables = list(self._mixing.doubts), self.settings["warmup"], self._variables
        drifts, tangent_drifts, remembers = self._failures(report)
        names = variables.named(drifts | remembers) or [
            f"the derivative of {x}" for x in variables.named(tangent_drifts)
        ]
        if warmup < self._needed / 4:
            found.append(
                f"A warmup of {warmup:g} is short for this system, which takes about {self._needed:g} to settle. "
                "The start may bias the result. Lengthen it, or remove it."
            )
        elif names:
            found.append(
                f"After a warmup of {warmup:g}, {shorten(', '.join(names), 200)} had not settled, so the start may "
                "bias the result. Give a longer warmup."
            )
        if moved := shorten(", ".join(map(report.title, short_windows)), 200):
            found.append(
                f"Doubling the window of {self.window.steps:,} steps moves {moved}, which is biased. Lengthen it."
            )
        elif uses_window and self.window.steps < self._needed_window / 4:
            found.append(
                f"A window of {self.window.steps:,} steps is short for this system, which remembers about "
                f"{self._needed_window:,.0f}. The derivatives may be biased. Lengthen it, or remove it."
            )
        return found


def _with_that_of_the_proposal(own: Mixing, pilot: Pilot, inputs: Leaves, seed: np.ndarray) -> Mixing:
    """A window starts in a state of the proposal's, and a slow one of those may be too rare for the model's pilot."""
    try:
        other = mixing_of(pilot, inputs, seed)
    except SimulationError as error:
        raise SimulationError(
            f"Under the proposal, {error}\nOr give the horizon a regeneration state, so that cycles can switch it off."
        ) from None
    scales = Scales(*np.maximum(own.scales, np.array(other.scales) * own.step_time / other.step_time).tolist())
    return own._replace(scales=scales, doubts=list(dict.fromkeys(own.doubts + other.doubts)))


def _failed_checks(reading: Reading) -> np.ndarray:
    """By check and variable: whether it drifts, whether its tangent does, and whether it remembers."""
    mean, stderr = (x.extras["settling"].reshape(3, -1) for x in (reading.mean, reading.stderr))
    # Neighbouring products share a run, which makes their mean a quarter noisier than it seems.
    return np.stack([*np.abs(mean[:2]), mean[2] / 1.25]) > reading.alarm * stderr
