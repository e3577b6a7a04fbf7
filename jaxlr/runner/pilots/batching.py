"""The warm-up and the batches of one long run, and the checks that the batches are nearly independent."""

import numpy as np
from scipy.special import ndtri

from jaxlr.errors import RefusedError, shorten
from jaxlr.results.report import Key, Report
from jaxlr.runner.pilots.warmup import Warmup
from jaxlr.runner.resources import Stopwatch
from jaxlr.schemes.batch_means import BATCHES, WINDOWS_PER_BATCH
from jaxlr.schemes.simulation import Simulation
from jaxlr.typing import Leaves

_MOST_STEPS = 2_000_000_000
_FALSE_ALARMS = 0.002


class Batching(Warmup):
    """The `settings` of `BatchMeans`. The horizon counts steps."""

    def __init__(
        self, simulation: Simulation, inputs: Leaves, seed: np.ndarray, window: int | None, stopwatch: Stopwatch
    ) -> None:
        analysis = simulation.analysis
        self._length = float(min(analysis.horizon.limits(analysis.program.theta(inputs))))
        if self._length + (analysis.horizon.warmup or 0) > _MOST_STEPS:
            raise RefusedError(f"One run can count up to {_MOST_STEPS:,} steps. Shorten it, and run more paths.")
        super().__init__(simulation, inputs, seed, window, stopwatch)
        self.settings |= {"pause": 0.0, "batch": self._length / BATCHES}
        if self.settings["batch"] < self._needed_window:
            raise RefusedError(self._too_short(self._needed_window, "no interval can be given"))

    def details(self, uses_window: bool) -> dict[str, float]:
        return super().details(uses_window) | {"batches": BATCHES}

    def _failures(self, report: Report) -> np.ndarray:
        """Those checks compare runs. In one run, a start that lingers shows as a correlation between batches."""
        return np.zeros((3, len(self._mixing.settled)), bool)

    def warnings(self, report: Report, short_windows: list[Key], uses_window: bool) -> list[str]:
        found = super().warnings(report, short_windows, uses_window)
        memory = max(self._needed_window, self.window.steps * uses_window)
        if self.settings["batch"] < WINDOWS_PER_BATCH * memory:
            found.append(self._too_short(memory, "the intervals may be too narrow"))
        elif names := shorten(", ".join(_correlated(report)), 200):
            found.append(
                f"Neighbouring batches are correlated for {names}, so the interval is too narrow: the system is slower "
                "than its pilot showed. Lengthen the run and its warmup, or run more paths."
            )
        return found

    def _too_short(self, memory: float, effect: str) -> str:
        return (
            f"One run of {self._length:,.0f} steps is short for {BATCHES} independent batches, as each step bears on "
            f"about {memory:,.0f} later ones. So {effect}. Make the run "
            f"{np.ceil(WINDOWS_PER_BATCH * memory / self.settings['batch']):,.0f} times as long, or run more paths."
        )


def _correlated(report: Report) -> list[str]:
    """The estimates whose batches fail von Neumann's (1941) test of independence."""
    readings = report.readings
    alarm = -ndtri(_FALSE_ALARMS / len(readings)) * np.sqrt((BATCHES - 2) / (BATCHES**2 - 1))
    names = []
    for key, reading in readings.items():
        if reading.estimate(*key)[1] > reading.rounding(*key):
            batches = reading.batches(*key) / np.abs(reading.batches(*key)).max()
            if 1 - (np.diff(batches) ** 2).sum() / (2 * (batches**2).sum()) > alarm:
                names.append(report.title(key))
    return names
