import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlr
from jaxlr.study.evaluate import Evaluation
from jaxlr.study.expressions import parse

CONSTANTS = {"v": [10, 20, 30], "long": list(range(20)), "grid": [[1, 2], [3, 4]]}


def value(text, traced=True, **names):
    with jax.enable_x64(True):
        names = {name: jnp.asarray(x, float) if traced else x for name, x in names.items()}
        return float(Evaluation(parse("key", text), names | CONSTANTS).number())


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x ** 2 + 2 ** -1 + 2 ** 3 ** 2", 508.5),
        ("(-x) ** 3", -8),
        ("-7 % x + -7 // x + 7 / x", 0.5),
        ("(x > 1) + (x > 1) - (x < 1)", 2),
        ("1 < x <= 2 != 3", 1),
        ("(x and 5) + (z or 0) + (not z)", 2),
        ("1 if z else 2 if x else 3", 2),
        ("min(x, 1, 5) + max(x, 7) + abs(-x) + floor(2.5) + ceil(2.5)", 15),
        ("exp(log(x)) + sqrt(x * 8) + sin(z) + cos(z)", 7),
        ("v[x] + v[x - 1] + long[x * 9] + grid[x - 1][z] + [x, 5][x > 1]", 76),
        ("lambda * λ + in + gamma + min", 9),
        ("1e1 + .5 + 007\n + 2.", 19.5),
        ("z * log(z) + log(x) * x", 2 * math.log(2)),
        ("1 / z if z > 0 else 4", 4),
        ("z > 0 and log(z - 1) > 0", 0),
        ("x if x < 3 else v[x + 5]", 2),
        ("1 / (1 + (x / z) ** 2)", 0),
    ],
)
def test_values(text, expected, traced):
    names = {"x": 2, "z": 0, "lambda": 2, "λ": 3, "in": 1, "gamma": 1, "min": 1}
    assert value(text, traced, **names) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "log(-x) > 0",
        "1 if sqrt(-x) else 2",
        "max(log(-x), 0)",
        "v[x + 1]",
        "v[-x]",
        "long[x / 4]",
        "-x * log(-x)",
    ],
)
def test_what_is_undefined_stays_undefined(text):
    assert np.isnan(value(text, x=2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x & 2", "write `and`"),
        ("__import__('os')", "not allowed"),
        ("x.__class__", "unknown name"),
        ("(x).real", "not allowed"),
        ("open(x)", "unknown function"),
        ("x # note", "not allowed"),
        ("x = 1", "Compare with =="),
        ("0,5", "Decimals take a point"),
        ("2 x", "missing operator"),
        ("2(x)", "Write a product with"),
        ("", "empty"),
        ("min(x)", "two or more"),
        ("exp(*v)", "expressions do not have"),
        ("exponental(rate=1)", "Did you mean 'exponential'"),
        ("exponential(1)", "by name"),
        ("normal(mean=0, std=1)", "Did you mean 'sd'"),
        ("gamma(shape=1, scale=1, mean=1)", "by name"),
        ("v + 1", "a list stands where a number must"),
        ("x[0]", "only a list"),
        ("v[3]", "from 0 to 2"),
        ("(" * 5000 + "x" + ")" * 5000, "not a valid expression|nested"),
        ("+".join(["x"] * 400), "operations deep"),
        ("x" * 200_000, "longer than"),
    ],
    ids=lambda x: x[:20],
)
def test_mistakes(text, message):
    with pytest.raises(jaxlr.InputError, match=message) as caught:
        value(text, x=2)
    assert str(caught.value).startswith('key = "') and len(str(caught.value)) < 400


TOKENS = [
    "x",
    "v",
    "1",
    "0",
    "2.5",
    *"+-*/%()[],<=",
    "**",
    "==",
    "if",
    "else",
    "and",
    "not",
    "min(",
    "log(",
    "lambda",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(TOKENS), max_size=7).map(" ".join) | st.text(max_size=8))
def test_any_text_gives_a_number_or_a_clear_error(text):
    try:
        outcome = value(text, traced=False, x=2)
    except jaxlr.InputError as error:
        outcome = str(error)
    assert isinstance(outcome, float) or outcome.startswith("key = ")
