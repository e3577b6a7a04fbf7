import subprocess
import sys

import pytest

import jaxlr
from jaxlr.cli.examples import gallery
from tests.cli.test_commands import invoke
from tests.support.exact import CONFIGS


def test_all_are_listed_without_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxlr", "examples"]
    done = subprocess.run(command, capture_output=True, check=True, encoding="utf-8")
    listed = dict(line.split(maxsplit=1) for line in done.stdout.split("\n\n")[0].splitlines())
    assert {CONFIGS / f"{name}.toml" for name in listed} == set(CONFIGS.rglob("*.toml"))
    assert listed["lindley"].startswith("The first 100 customers") and "jaxlib" not in done.stderr
    assert all(about.endswith((".", "?")) for about in listed.values())


@pytest.mark.parametrize("name", gallery())
def test_each_is_commented_and_loads_where_it_is_written(name, tmp_path):
    assert invoke("examples", name, tmp_path / "new").exit_code == 0
    [path] = (tmp_path / "new").glob("*.toml")
    assert path.read_text("utf-8").startswith("# ") and jaxlr.load_study(path).theta


def test_nothing_is_overwritten(tmp_path):
    assert invoke("examples", "fitted-queue", tmp_path).exit_code == 0
    assert "kept" in invoke("examples", "optimize-desk.toml", tmp_path).stdout
    (tmp_path / "weather.py").write_text("mine")
    (tmp_path / "lindley.toml").symlink_to("elsewhere")
    before = sorted(tmp_path.iterdir())
    for name in ("weather", "lindley"):
        done = invoke("examples", name, tmp_path)
        assert done.exit_code == 2 and "would overwrite" in done.stderr
    assert sorted(tmp_path.iterdir()) == before and (tmp_path / "weather.py").read_text() == "mine"


def test_mistakes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert "Did you mean 'lindley'" in invoke("examples", "lindly").stderr
    assert "cannot write into" in invoke("examples", "lindley", "file").stderr
    assert "name a folder" in invoke("examples", "lindley", "mine.toml").stderr
    assert "jaxlr examples lindley configs" in invoke("grad", "configs/lindley.toml").stderr
    invoke("examples", "weather")
    assert "Did you mean weather.toml" in invoke("grad", "weather").stderr
    assert 'kind = "python"' in invoke("grad", "weather.py").stderr
