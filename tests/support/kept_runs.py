"""The runs whose checkpoints are in released/. Run as a script, it adds those of a new format, and replaces none."""

import contextlib
import functools
import io
import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import optax
import pytest

import jaxlr
from jaxlr.checkpoints import files as checkpoints

STUDIES, RELEASED = (Path(__file__).parents[1] / "stored" / name for name in ("studies", "released"))
loaded = functools.cache(jaxlr.load_study)


class KeptRun(NamedTuple):
    study: str
    options: dict
    stop: int | None = None
    """After how many paths or iterations it was interrupted."""

    def __call__(self, folder=STUDIES, theta=None, **options):
        study, options = loaded(folder / f"{self.study}.toml"), self.options | options
        with warnings.catch_warnings(action="ignore", category=jaxlr.AccuracyWarning):
            if "iterations" in options:
                return jaxlr.optimize(study.problem, theta or study.theta, **study.optimize | options)
            return jaxlr.gradient(study.problem, theta or study.theta, **options)

    def keep(self, file, folder=STUDIES):
        def press(done, _):
            if self.stop and done >= self.stop:
                raise KeyboardInterrupt

        with contextlib.suppress(KeyboardInterrupt):
            self(folder, checkpoint=file, progress=press)


RUNS = {
    "default": KeptRun("queue", {}),
    "lr": KeptRun("queue", {"method": "lr"}, 50_000),
    "plain": KeptRun("queue", {"method": "lr", "plain": True}, 50_000),
    "precision": KeptRun("queue", {"precision": 0.004}, 60_000),
    "two-plans": KeptRun("deadline", {"precision": 0.006}, 60_000),
    "cycles": KeptRun("cycles", {"paths": 200_000}, 60_000),
    "long-runs": KeptRun("desk", {"paths": 2048, "method": "lr"}, 1024),
    "reliability": KeptRun("pumps", {"paths": 4096, "method": "lr"}),
    "python": KeptRun("walk", {"paths": 4096, "method": "lr"}, 2048),
    "optimize": KeptRun("queue", {"iterations": 128}),
    "adam": KeptRun("queue", {"iterations": 128, "paths": 256, "optimizer": optax.adam(0.01)}, 64),
}


def released(name, format_):
    return RELEASED / f"{name}.checkpoint{format_}"


def copied(name, format_, folder):
    return shutil.copy(released(name, format_), folder / "kept")


def archive(file):
    return io.BytesIO(file.read_bytes().split(b"\n", 2)[2])


def edited(folder, file="queue.toml", old="", new=""):
    """A copy of the studies. Unedited, it still shares no compiled code with them."""
    shutil.copytree(STUDIES, folder := folder / "studies", ignore=shutil.ignore_patterns("__pycache__"))
    text = (folder / file).read_text()
    assert old in text
    (folder / file).write_text(text.replace(old, new))
    return folder


def assert_refused(name, file, cause, *arguments, **options):
    before = file.read_bytes()
    with pytest.raises(jaxlr.InputError, match=f"differs in its {cause}"):
        RUNS[name](*arguments, checkpoint=file, **options)
    assert file.read_bytes() == before


def doubts(result):
    return [warning for warning in result.warnings if "checkpoint" in warning]


if __name__ == "__main__":
    checkpoints.build = lambda: "an earlier one"
    for name, run in RUNS.items():
        if not (file := released(name, checkpoints.FORMAT)).exists():
            run.keep(file)
