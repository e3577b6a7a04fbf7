import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compiles():
    """These chains are tiny, so compiling is nearly all of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
