import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxlr.tracing.dependence import Dependence, follow


def counted(a, x):
    return lax.fori_loop(0, 3, lambda i, y: jnp.where(i > 1, y * a, y), x)


def late(a, x):
    """θ takes two rounds to reach the comparison."""
    return lax.scan(lambda c, _: ((a, c[0], 1.0 * (c[1] > 0)), None), (x, x, x), length=3)[0][2]


SMOOTH = [
    lambda a, x: jnp.where(x > 0, jnp.exp(a), a**x),
    lambda a, x: jax.nn.softplus(a) + jax.nn.sigmoid(a * x) + jnp.logaddexp(a, x) + jax.nn.gelu(a),
    lambda a, x: jnp.stack([a, x])[x.astype(int)],
    lambda a, x: jnp.linalg.solve(jnp.eye(2) * a + 1, jnp.ones(2))[0] + jnp.zeros(2).at[0].add(a).mean(),
    lambda a, x: lax.cond(x > 0, lambda: a, lambda: x),
    counted,
]
KINKED = [
    lambda a, x: jnp.maximum(a, x),
    lambda a, x: jnp.abs(a) + jnp.clip(a, 0, 1),
    lambda a, x: jax.nn.relu(a) + jax.nn.elu(a),
    lambda a, x: jnp.sort(jnp.stack([a, x]))[0],
    lambda a, x: jax.nn.softmax(jnp.stack([a, x]))[0] + jnp.interp(a, jnp.arange(3.0), jnp.arange(3.0) ** 2),
]
JUMPING = [
    lambda a, x: jnp.where(a > x, 1.0, 0.0),
    lambda a, x: jnp.floor(a) * x,
    lambda a, x: jnp.sign(a),
    lambda a, x: x % a,
    lambda a, x: jnp.arange(3.0)[a.astype(int)],
    lambda a, x: jnp.argmax(jnp.stack([a, x])),
    lambda a, x: lax.sort((jnp.stack([a, x]), jnp.arange(2.0)))[1][0],
    lambda a, x: lax.cond(a > 0, lambda: x, lambda: -x),
    lambda a, x: lax.while_loop(lambda y: y < a, lambda y: y + 1, x),
    lambda a, x: jax.jit(jax.checkpoint(jnp.round))(a),
    lambda a, x: jnp.nextafter(a, x),
    late,
]


def mark(function):
    return follow(jax.make_jaxpr(function)(1.0, 1.0), [Dependence(frozenset({0})), Dependence()])[0]


@pytest.mark.parametrize("function", SMOOTH)
def test_smooth(function):
    assert mark(function) == Dependence(frozenset({0}))


@pytest.mark.parametrize("function", KINKED)
def test_kinked(function):
    found = mark(function)
    assert 0 in found.moves and 0 in found.kinks and not found.jumps


@pytest.mark.parametrize("function", JUMPING)
def test_jumping(function):
    assert "test_dependence.py" in mark(function).jumps[0]
