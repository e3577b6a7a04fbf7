"""Optima found by differences, against closed forms."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxlr
from jaxlr import SPSA, KieferWolfowitz
from jaxlr.cli.main import app
from jaxlr.core.parameters import split
from jaxlr.optimization.differences import WIDER, Widths
from jaxlr.optimization.feasible_set import feasible_set_of
from tests.support.exact import assert_close
from tests.support.examples import immigration_death, static

slow = pytest.mark.slow
BEST = np.log(4)


def _late(theta, _, draw):
    return 0.0, {"late": draw("x", jaxlr.Exponential(mean=theta["work"]["mean"])) > theta["due"]}


def _cost(theta, means):
    """With a mean of 1 it is exp(-due) + due / 4, which is least at log 4."""
    return means["late"] + theta["due"] / 4


def _kinked(theta, _, draw):
    kink = theta["k"] * jnp.maximum(theta["r"] * (theta["a"] - 2), 2 - theta["a"])
    return 0.0, {"cost": kink + (theta["a"] - draw("x", jaxlr.Normal(2, 1))) ** 2}


KINKED = jaxlr.Problem(jaxlr.Recursion(0.0, _kinked), jaxlr.Total("cost"), jaxlr.Horizon(steps=1))
DEADLINE = jaxlr.Problem(jaxlr.Recursion(0.0, _late), jaxlr.Total("late"), jaxlr.Horizon(steps=1))


def deadline(method, over=(0, 5), **options):
    theta, options = {"due": 3.0, "work": {"mean": 1.0}}, {"paths": 256, "minimize": _cost} | options
    return jaxlr.optimize(DEADLINE, theta, over={"due": over}, method=method, **options)


def assert_covers(result, name, best, widest):
    """The intervals of many runs hold the optimum at a rate within four standard errors of 95%, and are short."""
    converged = np.array(result.converged)
    low, high = (end[converged] for end in result.interval[name])
    covered = ((low <= best) & (best <= high)).mean(axis=0)
    print(converged.mean(), covered, (high - low).mean(axis=0), result.theta[name].std(axis=0))
    assert converged.mean() > 0.9
    assert (covered > 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(low))).all() and ((high - low).mean(axis=0) < widest).all()


def test_central_differences_find_an_optimum_behind_a_threshold():
    result = deadline("fd", paths=4096)
    assert result.converged and result.methods == {"due": "fd"} and result.paths == 2 * 4096 * 1000
    assert_close(result.theta["due"], result.stderr["due"], BEST, 0.008)


@slow
@pytest.mark.filterwarnings("ignore:In .* runs")
@pytest.mark.parametrize(
    ("method", "low", "widest"),
    [
        (KieferWolfowitz(), 0, 0.1),
        (KieferWolfowitz(common=False), 0, 0.4),
        # Here the bias is 5 times the noise, and beside the bound 15 times. The width is about 0.35.
        (KieferWolfowitz(step=0.25, power=0), 0, 0.15),
        (KieferWolfowitz(step=0.25, power=0), 0.8, 0.8),
    ],
)
def test_intervals_allow_for_the_bias(method, low, widest):
    assert_covers(deadline(method, (low, 5), runs=128), "due", BEST, widest)


@slow
def test_bounds():
    assert deadline(KieferWolfowitz(), (2, 5)).active == {"due": "low"}
    with pytest.warns(jaxlr.AccuracyWarning, match="may lie inside it"):
        assert not deadline(KieferWolfowitz(step=0.25, power=0), (1.3, 5)).converged


@slow
@pytest.mark.filterwarnings("ignore:In .* runs")
def test_a_kink_at_the_optimum():
    """Its slopes are -k and r k. A slight one leaves the root of any wide difference in the same wrong place."""

    def kinked(k, r):
        theta = {"a": 3.0, "k": k, "r": r}
        return jaxlr.optimize(KINKED, theta, minimize="cost", over={"a": (0, 9)}, method="spsa", paths=512, runs=16)

    for k, r in ((1, 1.5), (0.1, 3), (0.02, 5)):
        assert_covers(kinked(k, r), "a", 2, 0.2)
    # The trust region closes in on a sharp one for as long as the run lasts.
    result = kinked(0.3, 10)
    assert not any(result.converged) and result.theta["a"] == pytest.approx(2, abs=1e-3)


@slow
@pytest.mark.filterwarnings("ignore:In .* runs")
@pytest.mark.parametrize("method", ["kiefer-wolfowitz", "spsa"])
def test_unlike_scales_with_one_active_bound(method):
    """In units of the scales, the cost is Σ (exp(-u) + u / 4) + (u[0] - u[1] + 1)² / 8, with u[0] held up at 2."""
    scales = np.array([1.0, 1e-3, 1e3])

    def cost(theta, draw):
        u = theta["x"] / scales
        return (draw("x", jaxlr.Exponential(rate=jnp.ones(3))) > u).sum() + (u[0] - u[1] + BEST - 2) ** 2 / 8

    problem = static(cost)()
    [name] = problem.reported
    result = jaxlr.optimize(
        problem,
        {"x": 3 * scales},
        minimize=lambda theta, means: means[name] + (theta["x"] / scales).sum() / 4,
        over={"x": [(2, 9), (0, 1), (0, np.inf)]},
        method=method,
        paths=512,
        runs=32,
    )
    assert result.active == [{"x[0]": "low"}] * 32
    assert_covers(result, "x", [2, *BEST * scales[1:]], 0.3 * scales)


@slow
def test_a_simplex():
    """The cost is Σ p² + 0.2 p[1] + 3 p[2], so the last share is worth nothing, and p[0] = p[1] + 0.1."""
    problem = static(lambda p, draw: (p + jnp.array([0, 0.2, 3]))[draw("k", jaxlr.Categorical(p))])()
    [name] = problem.reported
    result = jaxlr.optimize(problem, np.array([0.2, 0.3, 0.5]), minimize=name, over="simplex", paths=1024, method="fd")
    assert result.active == {"theta[2]": "low"}
    assert_close(result.theta[0], result.stderr[0], 0.5495, 0.01)


@slow
def test_the_long_run_of_a_chain():
    """The mean population is 1 / b, and the cost is least at b = 2."""
    horizon = jaxlr.Horizon(steady_state=True, regeneration=lambda theta, x: x == 0)
    result = jaxlr.optimize(
        immigration_death({"size": jaxlr.Average()}, horizon),
        {"a": 1.0, "b": 1.0},
        minimize=lambda theta, means: means["size"] + theta["b"] / 4,
        over={"b": (0.5, 9)},
        method="spsa",
        paths=1024,
    )
    assert_close(result.theta["b"], result.stderr["b"], 2, 0.03)


@slow
def test_the_error_of_the_data():
    """The optimum is m log(4 / m), whose slope in the fitted mean m is log 4 - 1."""
    data = np.random.default_rng(0).exponential(size=400)
    result = deadline(
        KieferWolfowitz(), paths=32768, inputs={"work": jaxlr.fit(data / data.mean(), family="exponential")}
    )
    assert result.input_stderr["due"] == pytest.approx((BEST - 1) / 20, rel=0.3)
    assert result.from_data.input_stderr == pytest.approx(BEST / 4 / 20, rel=0.1)


@slow
def test_a_checkpoint_resumes_only_with_the_same_widths(tmp_path):
    def press(done, _):
        if done == 400:
            raise KeyboardInterrupt

    with pytest.warns(jaxlr.AccuracyWarning, match="interrupted"):
        deadline(KieferWolfowitz(), checkpoint=tmp_path / "run", progress=press)
    assert deadline(KieferWolfowitz(), checkpoint=tmp_path / "run").interval == deadline(KieferWolfowitz()).interval
    with pytest.raises(jaxlr.InputError, match="differs in its method"):
        deadline(KieferWolfowitz(step=0.2), checkpoint=tmp_path / "run")


@slow
def test_a_fault_beside_the_iterate_is_named():
    problem = static(lambda th, draw: draw("x", jaxlr.Exponential(mean=th["a"] - 1)))()
    [name] = problem.reported
    with pytest.raises(jaxlr.SimulationError, match=r"(?s)mean.*last good"):
        jaxlr.optimize(problem, {"a": 3.0}, minimize=name, over=(0, 9), method=SPSA(common=False), paths=64)


@pytest.mark.parametrize("estimator", [KieferWolfowitz(), SPSA()])
def test_differences_stay_feasible_and_are_exact_on_a_plane(x64, estimator):
    generator, layout = np.random.default_rng(0), split({"box": np.zeros(2), "p": np.zeros(3)})[1]
    region = feasible_set_of({"box": [(0, 1), (-np.inf, 0)], "p": "simplex"}, layout)
    for _ in range(20):
        x, slope = region.nearest(generator.normal(size=5)), generator.normal(size=5)
        coords = region.coordinates(x)
        widths = Widths(coords, generator.exponential(size=4), region.low, region.high)
        stencil = widths.stencil(x, 0.25, estimator.all_directions(4), WIDER)
        points = np.asarray(stencil.points)
        assert all(map(region.bounds_hold, points)) and points[:, 2:].sum(axis=1) == pytest.approx(1)
        assert stencil.moments(points @ slope[:, None])[0, 0, 1:] @ coords.basis == pytest.approx(slope @ coords.basis)


STUDY = """
parameters = { due = 3.0 }
model = { kind = "recursion", let = { x = "exponential(mean=1)" } }
horizon = { steps = 1 }
measures = { late = { total = "x > due" } }
[optimize]
minimize = "late + due / 4"
over = { due = [0, 5] }
paths = 1024
"""


@slow
def test_the_command(tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY)
    done = CliRunner().invoke(app, ["optimize", str(path), "--method", "spsa", "--json"])
    found = json.loads(done.stdout)["parameters"]["due"]
    assert found["method"] == "spsa"
    assert_close(found["value"], found["stderr"], BEST, 0.02)


def test_a_study_sets_the_options(tmp_path):
    def method(text):
        (path := tmp_path / "study.toml").write_text(f"{STUDY}method = {text}")
        return jaxlr.load_study(path).optimize["method"]

    assert method('{ name = "spsa", step = 0.2, common = false }') == SPSA(step=0.2, common=False)
    assert method('"kiefer-wolfowitz"') == "kiefer-wolfowitz"
    for text, message in {
        "{ step = 0.2 }": "a table is for differences",
        '{ name = "spsa", stepp = 0.2 }': "Did you mean 'step'",
        '{ name = "spsa", step = 3 }': "up to 0.25",
        '{ name = "spsa", power = 0.5 }': "below 0.5",
        '{ name = "spsa", common = "no" }': "true or false",
    }.items():
        with pytest.raises(jaxlr.InputError, match=message):
            method(text)


def test_refusals():
    with pytest.raises(jaxlr.RefusedError, match="a method of optimize"):
        jaxlr.gradient(DEADLINE, {}, method="spsa")
    with pytest.raises(jaxlr.RefusedError, match=r"'due' reaches .*floor"):
        deadline("spsa", minimize=lambda theta, means: means["late"] + jnp.floor(theta["due"]))
