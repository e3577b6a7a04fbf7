"""The warm-up and the window of long runs: chosen from a pilot, and lengthened where the runs show them short."""

from typing import Any

import numpy as np

from jaxlr.engine.loop import BLOCK
from jaxlr.errors import shorten
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.sampling.mixing import USUAL_MOST_STEPS, mixing_of, pilot_series, variables_of
from jaxlr.estimators.sampling.report import Report
from jaxlr.estimators.sampling.settling import CHECKS_PER_VARIABLE, failed_checks
from jaxlr.estimators.sampling.steady_state import Window
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.time_series import SEGMENTS, excess_of, memory_of, settled_after

_MOST_DOUBLINGS, _GROWTH = 3, 4
_WINDOW_PER_MEMORY = 1.25


def _warmup_for(settling: float, memory: float) -> float:
    return float(f"{1.5 * settling + 2.5 * memory:.2g}")


class Warmup:
    """`settings` are those of the model `Runs`. A warm-up or a window that the user gave is never changed."""

    def __init__(self, task: Task, theta: list[Any], seed: Any, window: int | None, stopwatch: Stopwatch) -> None:
        self._task, self._theta, self._seed = task, theta, seed
        self._given, self._given_window, self._doublings = task.problem.horizon.warmup, window, 0
        self._mixing = mixing_of(task, theta, seed, stopwatch)
        self.checks = CHECKS_PER_VARIABLE * len(variables_of(task).names)
        memory, settling, spread, _ = self._mixing.scales
        self._needed = _warmup_for(settling, memory)
        self._needed_window = _WINDOW_PER_MEMORY * memory / self._mixing.step_time
        self.window = Window.of_about(window or self._needed_window)
        self.settings = {"warmup": self._needed, "pause": self._needed - 1.25 * memory, "spread": spread}
        if self._given is not None:
            self.settings |= {"warmup": self._given, "pause": self._given}

    def choose_from_rewards_alone(self) -> None:
        """Choose as the releases did that wrote checkpoints with no note of their pilots, so that those still fit."""
        steps, half = BLOCK, SEGMENTS // 2
        while series := pilot_series(self._task, self._theta, self._seed, steps):
            found = []
            for excess in (excess_of(earned, series.elapsed) for earned in series.earned.swapaxes(0, 1)):
                drift = np.abs(excess.mean(axis=1)) > 5 * excess[half:].std() / np.sqrt(excess.shape[1])
                found.append((memory_of(excess[half:], ignores_cancelling=False), settled_after(drift)))
            memories, settlings = np.transpose(found)
            if (memories.max() <= 16 and settlings.max() <= half // 2) or steps >= USUAL_MOST_STEPS:
                in_time = self._task.problem.model.continuous and self._task.problem.horizon.time is not None
                unit = float(series.elapsed[half:].mean()) if in_time else steps
                needed = max(_warmup_for(settled * unit, memory * unit) for memory, settled in found)
                self.settings = {"warmup": needed if self._given is None else self._given}
                self.window = Window.of_about(self._given_window or _WINDOW_PER_MEMORY * memories.max() * steps)
                return
            steps *= _GROWTH

    def _failures(self, report: Report) -> np.ndarray:
        readings = {report.reading, *(x.reading for x in report.outcomes.values() if x.reading)}
        failed = np.any([failed_checks(reading) for reading in readings], axis=0) & self._mixing.settled
        # With a warm-up of the user's, the pause may lie close to the end.
        failed[2] &= self._given is None
        return failed

    def lengthen(self, report: Report) -> bool:
        """Whether the report showed something short, so that the runs must begin again."""
        failed, factor = self._failures(report), 1
        # IPA has passed its own checks, so the window is the likelier cause if LR disagrees with it.
        is_short = report.short_windows or report.disagreements
        can_grow = self._given is None and self.settings["warmup"] < USUAL_MOST_STEPS * self._mixing.step_time
        if failed.any() and can_grow:
            self.settings["warmup"] *= _GROWTH
            self.settings["pause"] = self.settings["warmup"] / 2
            factor = _GROWTH if failed[1:].any() else 1
        elif is_short and self._given_window is None and self._doublings < _MOST_DOUBLINGS:
            self._doublings, factor = self._doublings + 1, _GROWTH if report.disagreements else 2
            if self._given is None:
                self.settings |= {name: factor * x for name, x in self.settings.items() if name != "spread"}
        else:
            return False
        if factor > 1 and self._given_window is None:
            self.window = Window.of_about(factor * self.window.steps)
        return True

    def warnings(self, report: Report, uses_window: bool) -> list[str]:
        found, warmup, variables = list(self._mixing.doubts), self.settings["warmup"], variables_of(self._task)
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
        if moved := shorten(", ".join(map(report.title, report.short_windows)), 200):
            found.append(
                f"Doubling the window of {self.window.steps:,} steps moves {moved}, which is biased. Lengthen it."
            )
        elif uses_window and self.window.steps < self._needed_window / 4:
            found.append(
                f"A window of {self.window.steps:,} steps is short for this system, which remembers about "
                f"{self._needed_window:,.0f}. The derivatives may be biased. Lengthen it, or remove it."
            )
        if "spread" not in self.settings and self._mixing.is_periodic:
            found.append("The system is periodic, which biases the runs in this checkpoint. Start afresh.")
        return found
