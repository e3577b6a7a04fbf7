import shlex
import sys
import tomllib

import pytest

from tests.cli.test_commands import invoke
from tests.support.exact import CONFIGS

# By extra: what it brings, and a command that needs it.
NEEDS = {
    "plot": ("matplotlib.figure", ["grad", CONFIGS / "lindley.toml", "--plot", "plot.png"]),
    "sbml": ("libsbml", ["grad", CONFIGS / "dosing.toml"]),
    "cluster": ("distributed", ["grad", CONFIGS / "lindley.toml", "--scheduler", "127.0.0.1:1"]),
    "xlsx": ("openpyxl", ["fit", "data.xlsx"]),
}


@pytest.mark.parametrize("extra", NEEDS)
def test_a_missing_extra_gives_the_command_for_this_python(extra, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.xlsx").write_bytes(b"PK\x03\x04")
    monkeypatch.setitem(sys.modules, NEEDS[extra][0], None)
    monkeypatch.setattr(sys, "executable", "/my envs/bin/python")
    done = invoke(*NEEDS[extra][1])
    assert (done.exit_code, done.stdout) == (2, "")
    assert shlex.split(done.stderr.partition("Run: ")[2]) == [sys.executable, "-m", "pip", "install", f"jaxlr[{extra}]"]
    assert extra in tomllib.loads((CONFIGS.parent / "pyproject.toml").read_text())["project"]["optional-dependencies"]
