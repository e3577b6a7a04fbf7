"""Studies with [optimize], through the command line."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from tests.support.exact import CONFIGS
from tests.support.examples import SHARES

WAIT = """
parameters = { rate = 1.0 }
constants = { price = 1 }
model = { kind = "recursion", let = { x = "exponential(rate=rate)" } }
horizon = { steps = 1 }
measures = { cost = { total = "x" } }
[optimize]
"""


def run(*arguments):
    return CliRunner().invoke(app, ["optimize", *map(str, arguments), "--json"])


@pytest.mark.slow
def test_inventory_in_the_long_run(tmp_path):
    done = run(CONFIGS / "optimize-inventory.toml", "--paths", 1024, "--plot", tmp_path / "history.svg")
    result = json.loads(done.stdout)
    assert done.exit_code == 0 and result["converged"] and (tmp_path / "history.svg").exists()
    found = result["parameters"] | {"cost": result["objective"]}
    for name, best in {"s": 340.95, "gap": 200, "cost": 740.95}.items():
        assert abs(found[name]["value"] - best) < 4 * found[name]["stderr"] < 0.08 * best


@pytest.mark.slow
def test_simplex(study):
    """The cost is Σ price p², so each share is inversely as its price. Off the simplex there is no derivative."""
    done = run(study(SHARES))
    shares = json.loads(done.stdout)["parameters"]
    value, stderr = np.transpose([(shares[f"p[{i}]"]["value"], shares[f"p[{i}]"]["stderr"]) for i in range(3)])
    assert not done.stderr
    assert value.sum() == pytest.approx(1, abs=1e-12) and list(shares) == ["p[0]", "p[1]", "p[2]"]
    assert (np.abs(value - np.array([4, 2, 1]) / 7) < 4 * stderr).all() and (stderr < 0.003).all()


def test_model_fault_gives_the_last_good_theta(study):
    table = (
        'maximize = "-rate - 0 * cost"\nover = { rate = [-5, 5] }\noptimizer = { name = "sgd", learning_rate = 0.3 }'
    )
    done = run(study(WAIT + table))
    assert done.exit_code == 3 and "rate = -0.2" in done.stderr and "model.let.x" in done.stderr
    assert json.loads(done.stdout)["parameters"]["rate"]["value"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("over = { rate = [1, 2] }", "one of minimize and maximize"),
        ('minimize = "cots"\nover = { rate = [1, 2] }', "Did you mean 'cost'"),
        ('minimize = "cost"\nover = { price = [1, 2] }', "is a constant"),
        ('minimize = "cost"\nover = { rate = [1, 2] }\noptimizer = "adan"', "Did you mean 'adam'"),
        ('minimize = "cost"\nover = { rate = [1, 2] }\noptimizer = { gian = 2 }', "Did you mean 'gain'"),
    ],
)
def test_mistakes(study, table, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.load_study(study(WAIT + table))
