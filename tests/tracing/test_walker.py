import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlr.tracing.walker import all_equations, bind, interpret


def nested(x):
    def body(total, y):
        return lax.cond(y > 0, jax.jit(jnp.sin), jnp.cos, total + y), None

    return lax.scan(body, 2 * x, np.array([1.0, -1.0]))[0]


def test_binding_each_equation_evaluates_a_jaxpr():
    assert interpret(jax.make_jaxpr(nested)(0.5), [0.5], bind) == [nested(0.5)]


def test_all_equations_reaches_into_loops_branches_and_calls():
    names = [eqn.primitive.name for eqn in all_equations(jax.make_jaxpr(nested)(0.5))]
    assert names.index("scan") < names.index("cond") < names.index("cos") < names.index("sin")
