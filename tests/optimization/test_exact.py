"""`optimize` by the exact method, against optima that were found another way."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from jaxlr.optimization import exact
from jaxlr.runner.runner import Output
from tests.support.examples import SHARES

FREE = (-np.inf, np.inf)
MACHINE = jaxlr.DTMC(0, lambda theta: [[1 - theta["fail"], theta["fail"]], [theta["mend"], 1 - theta["mend"]]])


@pytest.fixture
def quick_compiles():
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def solve(monkeypatch):
    """Minimize a formula. It stands in for the chain, each solution of which would have to be compiled."""

    def run(formula, start, over=FREE, **options):
        def objective(_, x, leaves):
            slopes = [formula(*(x + 1e-100j * step)).imag * 1e100 for step in np.eye(len(x))]
            return np.array([formula(*x.astype(complex)).real, *slopes])

        monkeypatch.setattr(exact.ExactSolver, "_objective", objective)
        monkeypatch.setattr(exact.ExactSolver, "_solved", lambda *_: Output([SimpleNamespace(estimates=[])], {}, []))
        problem = jaxlr.Problem(jaxlr.DTMC(0, lambda _: [[1.0]]), {"down": jaxlr.Final()}, jaxlr.Horizon(steps=1))
        return jaxlr.optimize(problem, np.array(start, float), minimize="down", over=over, method="exact", **options)

    return run


@pytest.mark.parametrize(
    ("formula", "start", "over", "best"),
    [
        (lambda a: 1e-9 * (a + 4 / a), [9], (0.01, 50), [2]),
        (lambda a: 1e9 * (a + 4 / a), [0.02], (0, np.inf), [2]),
        (lambda a: 1e9 + (a + 4 / a), [9], (0.01, 50), [2]),
        (lambda a: 1e9 * a + 1e-9 / a, [1], (1e-12, 50), [1e-9]),
        (lambda a: 1e-9 * a + 1e9 / a, [1], (1e-12, np.inf), [1e9]),
        (lambda a: np.cosh(a - 1e6), [1e6 + 3], FREE, [1e6]),
        (lambda a, b: np.cosh(1e9 * a - 2) + (1e9 * a - 1e-9 * b) ** 2, [5e-9, 1e8], FREE, [2e-9, 2e9]),
        (lambda a, b: 1e-9 * np.cosh(a - 2) + np.cosh(b - 3), [5, 5], FREE, [2, 3]),
        (lambda a, b: (1 - a) ** 2 + 100 * (b - a**2) ** 2, [-1.2, 1], FREE, [1, 1]),
        (lambda a, b: np.cosh(a) + (a - b) ** 2, [3, 0], FREE, [0, 0]),
        (lambda a, b: (a - 1) ** 2 + b**2, [1, 0], FREE, [1, 0]),
        (lambda a: (a - 1) ** 2, [3], (1, 5), [1]),
        (lambda a, b, c: 1e-9 * (a**2 + 2 * b**2 + 4 * c**2), [0.1, 0.1, 0.8], "simplex", [4 / 7, 2 / 7, 1 / 7]),
    ],
)
def test_smooth_optimum_in_any_units(solve, formula, start, over, best):
    result = solve(formula, start, over)
    assert result.converged and not result.active and (result.stderr == 0).all()
    assert result.theta == pytest.approx(np.array(best), rel=1e-8, abs=1e-9 * (0 in best))


@pytest.mark.parametrize(
    ("formula", "start", "over", "best", "sides"),
    [
        (lambda a, b: a**2 + (b - a) ** 2, [3, 9], [(0.7, 5), FREE], [0.7, 0.7], ["low"]),
        (lambda a, b: 1e-9 * (a - b), [3, 2], (0, 7), [0, 7], ["low", "high"]),
        (lambda a, b: 1e9 + a + (b - a) ** 2, [3, 9], [(0.7, 5), FREE], [0.7, 0.7], ["low"]),
        (lambda a: -(a**2), [0.3], (-1, 2), [2], ["high"]),
        (lambda a, b, c: a**2 + b**2 + 0.2 * b + 3 * c, [0.2, 0.3, 0.5], "simplex", [0.5495, 0.4495, 0.001], ["low"]),
        (lambda a, b, c: 3 * a + b + 2 * c, [0.6, 0.1, 0.3], {"theta": {"simplex": 0}}, [0, 1, 0], ["low", "low"]),
    ],
)
def test_active_bounds(solve, formula, start, over, best, sides):
    result = solve(formula, start, over)
    assert result.converged and list(result.active.values()) == sides
    assert result.theta == pytest.approx(np.array(best), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("formula", "start"),
    [
        pytest.param(lambda a, b: a**2 - b**2, [1, 0], id="saddle"),
        pytest.param(lambda a, b: a**2 + b**2 - 3 * a * b, [0, 0], id="diagonal saddle"),
        pytest.param(lambda a, b: a**4 + b**4 - 3 * (a * b) ** 2, [0, 0], id="flat saddle"),
        pytest.param(lambda a: -((a - 1) ** 2), [1], id="maximum"),
        pytest.param(lambda a: (a - 1) ** 3, [1], id="on an inflection"),
        pytest.param(lambda a: np.tanh(a - 1) ** 3, [1.6], id="towards an inflection"),
        pytest.param(lambda a: 1e-9 * (a - 1) ** 5, [2.3], id="quintic"),
        pytest.param(lambda a, b: (a + b - 1) ** 3 + (a - b) ** 2, [1.5, 1], id="diagonal inflection"),
        pytest.param(lambda a: 0 * a + 7, [1], id="flat"),
        pytest.param(lambda a: np.sin(a) ** 2 + np.cos(a) ** 2, [1.1], id="flat but for rounding"),
        pytest.param(lambda a, b: (a - 1) ** 2 + 0 * b, [3, 3], id="idle parameter"),
        pytest.param(lambda a, b: (a * b - 1) ** 2, [3, 2], id="curved valley"),
        pytest.param(lambda a: np.exp(-a), [1], id="no optimum"),
        pytest.param(lambda a: (a - 1) * np.sign(a.real - 1), [2.3], id="kink"),
    ],
)
def test_no_clear_optimum(solve, formula, start):
    with pytest.warns(jaxlr.AccuracyWarning, match="not converged"):
        result = solve(formula, start)
    assert not result.converged and np.isnan(result.stderr).all()


def test_too_few_iterations(solve):
    with pytest.warns(jaxlr.AccuracyWarning, match="more iterations"):
        result = solve(lambda a: a + 4 / a, [40], (0.1, 50), iterations=2)
    assert result.iterations == 2 and not result.converged


def test_steps_back_from_faults_and_stops_if_they_persist(solve):
    def cliff(best):
        def formula(a):
            if a.real < 2:
                raise jaxlr.SimulationError("It fell.")
            return np.sqrt(1 + (a - best) ** 2)

        return formula

    assert solve(cliff(2.1), [30]).theta == pytest.approx(2.1)
    with pytest.raises(jaxlr.SimulationError, match=r"(?s)It fell.*last good") as caught:
        solve(cliff(1), [30])
    assert 2 <= caught.value.result.theta[0] < 3


def test_ctrl_c_and_unused_options(solve, tmp_path):
    def press(done, _):
        if done == 2:
            raise KeyboardInterrupt

    options = {"paths": 5, "runs": 3, "seed": 1, "plain": True, "checkpoint": tmp_path / "run"}
    with pytest.warns(jaxlr.AccuracyWarning):
        result = solve(lambda a: a + 4 / a, [40], (0.1, 50), progress=press, **options)
    assert [warning.split()[0] for warning in result.warnings] == [*options, "It"]
    assert result.stopped == "interrupted" and result.theta[0] == result.history.theta["theta[0]"][-1] < 40
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiles")
def test_to_a_horizon_and_back_from_a_file(tmp_path):
    def cost(mend):
        return np.linalg.matrix_power([[0.8, 0.2], [mend, 1 - mend]], 6)[0, 1] + 0.5 * mend

    def profit(theta, means):
        return -1e-9 * (means["down"] + 0.5 * theta["mend"])

    problem = jaxlr.Problem(MACHINE, {"down": jaxlr.Final()}, jaxlr.Horizon(steps=6))
    result = jaxlr.optimize(problem, {"fail": 0.2, "mend": 0.5}, maximize=profit, over={"mend": (0, 1)}, method="exact")
    best = minimize_scalar(cost, bounds=(0, 1), options={"xatol": 1e-9})
    assert result.converged and result.theta["mend"] == pytest.approx(best.x, rel=1e-6)
    assert result.objective.value == pytest.approx(-1e-9 * best.fun, rel=1e-10, abs=0) and result.objective.stderr == 0
    assert result.history.objective[-1] == result.objective.value and result.methods == {"mend": "exact"}
    jaxlr.save_result(result, tmp_path / "best.json")
    loaded = jaxlr.load_result(tmp_path / "best.json")
    assert loaded.to_dict() == result.to_dict() and str(loaded) == str(result) and "; exact;" in str(result)
    jaxlr.plot(loaded, tmp_path / "best.svg")


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiles")
def test_the_long_run_with_the_error_of_the_data():
    """A machine is down for the share λ / (λ + μ). With μ / 16 added, the best μ is 4 √λ - λ."""

    def cost(theta, means):
        return means["down"] + theta["mend"] / 16

    fits = jaxlr.fit(np.random.default_rng(0).exponential(size=400), family="exponential")
    chain = jaxlr.CTMC(0, lambda theta: [[0, 1 / theta["life"]["mean"]], [theta["mend"], 0]])
    problem = jaxlr.Problem(chain, {"down": jaxlr.Average()}, jaxlr.Horizon(steady_state=True, time=10))
    theta, options = {"life": fits[0].theta, "mend": 2.0}, {"method": "exact", "inputs": {"life": fits}}
    result = jaxlr.optimize(problem, theta, minimize=cost, over={"mend": (0, 9)}, **options)
    rate = 1 / theta["life"]["mean"]
    assert result.converged and result.theta["mend"] == pytest.approx(4 * rate**0.5 - rate, rel=1e-8)
    assert result.input_stderr["mend"] == pytest.approx((2 * rate**0.5 - rate) / 20, rel=0.01)
    assert result.from_data.input_stderr == pytest.approx((rate**0.5 / 4 - rate / 16) / 20, rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiles")
def test_command_on_a_simplex(study):
    """The cost is Σ price p², so each share is inversely as its price. Off the simplex there is no derivative."""
    done = CliRunner().invoke(app, ["optimize", str(study(SHARES)), "--method", "exact", "--json"])
    assert done.exit_code == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["converged"] and result["warnings"] == ["paths is not used: method exact runs no paths."]
    assert [share["value"] for share in result["parameters"].values()] == pytest.approx([4 / 7, 2 / 7, 1 / 7])


def test_invalid_derivative_is_refused():
    def late(theta, means):
        return means["down"] * (theta["mend"] > 0.3)

    problem = jaxlr.Problem(MACHINE, {"down": jaxlr.Final()}, jaxlr.Horizon(steps=1))
    with pytest.raises(jaxlr.RefusedError, match="'mend' reaches a comparison"):
        jaxlr.optimize(problem, {"fail": 0.2, "mend": 0.5}, minimize=late, over={"mend": (0, 1)}, method="exact")
