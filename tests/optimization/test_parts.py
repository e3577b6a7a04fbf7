"""Gains, projections and checkpoint files."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from jaxlr.checkpoints.files import Checkpoint, Identity
from jaxlr.checkpoints.fingerprints import problem_fingerprint
from jaxlr.core.parameters import split
from jaxlr.engine.program import Program
from jaxlr.optimization.feasible_set import project


def test_classic_gains_compute_a_sample_mean():
    gains, x, values = jaxlr.robbins_monro(), jnp.asarray(7.0), [1.0, 5.0, 12.0]
    state = gains.init(x)
    for value in values:
        update, state = gains.update(x - value, state)
        x += update
    assert x == pytest.approx(6)
    with pytest.raises(jaxlr.InputError, match="at most 1"):
        jaxlr.robbins_monro(power=2)


def test_projection_on_a_simplex_with_a_floor_and_a_box():
    low, high = np.array([0.1, 0.1, 0.1, 0]), np.array([0.8, 0.8, 0.8, 1])
    nearest = jax.jit(lambda x: project(x, jnp.asarray(low), high, ((0, 1, 2),)))(np.array([0.9, 0.6, -1, 3]))
    assert nearest == pytest.approx(np.array([0.6, 0.3, 0.1, 1]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-9], "damaged"),
        (lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:], "damaged"),
        (lambda data: data.replace(b"checkpoint 3", b"checkpoint 4"), "format"),
        (lambda data: b"my thesis", "not a checkpoint"),
    ],
)
def test_spoilt_checkpoint_is_refused_and_kept(tmp_path, spoil, message):
    checkpoint = Checkpoint(path := tmp_path / "run", Identity({"seed": "0"}, {}, {}, {}))
    assert checkpoint.load() is None
    checkpoint.save({"x": np.arange(3)}, {"done": 2})
    assert checkpoint.load().notes == {"done": 2} and list(checkpoint.load().arrays["x"]) == [0, 1, 2]
    path.write_bytes(spoilt := spoil(path.read_bytes()))
    with pytest.raises(jaxlr.InputError, match=message):
        checkpoint.load()
    assert path.read_bytes() == spoilt and list(tmp_path.iterdir()) == [path]


def test_fingerprint_sees_what_a_model_closes_over(x64):
    def of(table):
        def step(theta, _, draw):
            return 0.0, {"x": draw("x", jaxlr.Exponential(mean=theta)) * jnp.asarray(table).sum()}

        problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Total("x"), jaxlr.Horizon(steps=1))
        return problem_fingerprint(Program(problem, split(1.0)[1]))

    assert of(np.ones(50)) == of(np.ones(50)) != of(np.ones(50) + 1e-12 * (np.arange(50) == 25))
