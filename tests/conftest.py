import os

import jax
import pytest
from hypothesis import settings

import jaxlr

jaxlr.tune_cpu()
# The command would otherwise keep its compiled code in the home folder.
os.environ["JAX_COMPILATION_CACHE_DIR"] = ""
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def study(tmp_path):
    """Write a study file, and give its path."""

    def write(text, name="study.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write
