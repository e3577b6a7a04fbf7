"""Optima against closed forms. The tests share a few problems, as compiling is what takes their time."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlr

SCALES = np.array([1e-3, 1e3])


def _errors(theta, _, draw):
    u = theta["x"] / SCALES
    noise = draw("noise", jaxlr.Normal(jnp.zeros(2), 1.0))
    miss = u - theta["best"] - noise
    return 0.0, {"loss": miss @ miss + 1.6 * miss[0] * miss[1]}


def _loss(theta, means):
    """Past the cliff its gradient is NaN, though its value is finite."""
    room = theta["cliff"] - theta["x"][0] / SCALES[0]
    return means["loss"] + 1e-12 * jnp.sqrt(room + jnp.abs(room))


BOWL = jaxlr.Problem(jaxlr.Recursion(0.0, _errors), jaxlr.Total("loss"), jaxlr.Horizon(steps=1))
FREE = {"x": (-np.inf, np.inf)}


def bowl(start=(40.0, -30.0), best=(2.0, 3.0), cliff=1e6, over=FREE, **options):
    theta = {"x": SCALES * start, "best": np.array(best), "cliff": cliff}
    return jaxlr.optimize(BOWL, theta, minimize=_loss, over=over, **{"paths": 64} | options)


@pytest.mark.slow
def test_far_start_and_unlike_scales():
    result = bowl()
    error, stderr = result.theta["x"] / SCALES - [2, 3], result.stderr["x"] / SCALES
    assert result.converged and not result.active
    assert (np.abs(error) < 4 * stderr).all()
    # The optimum is in effect the mean of the noise.
    assert stderr == pytest.approx((64 * (1000 - result.history.averaged_from)) ** -0.5, rel=0.15)
    assert abs(result.objective.value - 2) < 4 * result.objective.stderr < 0.2
    assert list(result.theta["best"]) == [2, 3]


def test_optimum_at_zero():
    result = bowl(start=(5.0, 0.0), best=(0.0, 0.0))
    assert result.converged
    assert (np.abs(result.theta["x"]) < 4 * result.stderr["x"]).all() and (result.stderr["x"] < 0.01 * SCALES).all()


def test_active_bound_moves_the_other_parameter():
    result = bowl(start=(9.0, 9.0), over={"x": [(0.004, 0.1), (-1e4, 1e4)]})
    assert result.active == {"x[0]": "low"} and result.theta["x"][0] == 0.004
    assert abs(result.theta["x"][1] - 1000 * (3 - 0.8 * 2)) < 4 * result.stderr["x"][1] < 40


def test_too_few_iterations_give_no_interval():
    with pytest.warns(jaxlr.AccuracyWarning, match="not converged"):
        result = bowl(iterations=12)
    assert not result.converged and result.to_dict()["parameters"]["x[0]"]["interval"] == [None, None]


def test_optimizer_with_poor_gains_has_not_converged():
    with pytest.warns(jaxlr.AccuracyWarning, match="not converged"):
        result = bowl(start=(3.0, 4.0), optimizer=optax.sgd(1e-7), iterations=200)
    gradient, (first, second, *_) = result.history.gradient["x[0]"][0], result.history.theta["x[0]"]
    assert second == pytest.approx(first - 1e-7 * gradient, rel=1e-12)


def test_non_finite_gradient_keeps_the_last_good_theta():
    with pytest.raises(jaxlr.SimulationError, match=r"(?s)not finite.*last good") as caught:
        bowl(start=(1.0, 3.0), best=(20.0, 3.0), cliff=6.0)
    result = caught.value.result
    assert 1 < result.theta["x"][0] / SCALES[0] <= 6
    assert result.objective is None and not result.converged


@pytest.mark.parametrize("stop", [16, 400])
def test_interrupted_run_resumes_to_the_same_digits(tmp_path, stop):
    def press(done, _):
        if done == stop:
            raise KeyboardInterrupt

    file, seen = tmp_path / "run", []
    with pytest.warns(jaxlr.AccuracyWarning, match="interrupted"):
        assert bowl(checkpoint=file, progress=press).iterations == stop
    resumed, whole = bowl(checkpoint=file, progress=lambda done, _: seen.append(done)), bowl()
    assert seen[0] > stop
    assert resumed.to_dict() | {"seconds": 0} == whole.to_dict() | {"seconds": 0}
    with pytest.raises(jaxlr.InputError, match="differs in its seed"):
        bowl(checkpoint=file, seed=1)


@pytest.mark.slow
def test_small_batches_do_not_move_the_root_and_intervals_cover():
    """E[X]² / θ + θ is least at θ = E[X] = 1. Squaring each batch's own mean would give √1.25."""

    def step(theta, _, draw):
        return 0.0, {"x": draw("x", jaxlr.Exponential(mean=theta["work"]["mean"]))}

    def negated(theta, means):
        return -(means["x"] ** 2) / theta["a"] - theta["a"]

    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Total("x"), jaxlr.Horizon(steps=1))
    data = np.random.default_rng(0).exponential(size=400)
    fits = jaxlr.fit(data / data.mean(), family="exponential")
    theta, options = {"a": 3.0, "work": fits[0].theta}, {"paths": 4, "runs": 200, "inputs": {"work": fits}}
    result = jaxlr.optimize(problem, theta, maximize=negated, over={"a": (0.1, 9)}, **options)
    # The optimum is the fitted mean, so it has that mean's error.
    assert result.input_stderr["a"].mean() == pytest.approx(400**-0.5, rel=0.1)
    found, (low, high) = result.theta["a"], result.interval["a"]
    assert abs(found.mean() - 1) < 0.01
    assert found.std() == pytest.approx(result.stderr["a"].mean(), rel=0.2)
    # Four standard errors below 95%.
    assert np.mean((low < 1) & (high > 1)) > 0.888


@pytest.mark.slow
def test_share_on_the_floor_of_a_simplex():
    """The cost is Σ p² + 0.2 p[1] + 3 p[2], so the last share is worth nothing, and p[0] = p[1] + 0.1."""

    def step(p, _, draw):
        k = draw("k", jaxlr.Categorical(p))
        return 0.0, {"cost": (p + jnp.array([0, 0.2, 3]))[k]}

    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Total("cost"), jaxlr.Horizon(steps=1))
    result = jaxlr.optimize(problem, np.array([0.2, 0.3, 0.5]), minimize="cost", over="simplex", paths=4096)
    assert result.active == {"theta[2]": "low"} and result.theta[2] == 0.001
    assert abs(result.theta[0] - 0.5495) < 4 * result.stderr[0] < 0.004


def test_invalid_derivative_is_refused_before_any_iteration():
    def step(theta, _, draw):
        return 0.0, {"late": draw("x", jaxlr.Exponential(rate=1.0)) > theta}

    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Total("late"), jaxlr.Horizon(steps=1))
    with pytest.raises(jaxlr.RefusedError, match="'theta' reaches a comparison") as caught:
        jaxlr.optimize(problem, 1.0, minimize="late", over=(0, 2))
    assert "leave it out of over" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {"y": (0, 1)}}, "over: unknown parameter 'y'"),
        ({"over": {"x": (1, 0)}}, "low must be below high"),
        ({"over": {"x": (0, 1, 2)}}, "give two numbers"),
        ({"over": {"x": (0, 1), "x[0]": (0, 1)}}, "another name"),
        ({"over": {"x": {"simplex": 0.5}}}, "least probability"),
        ({"over": {"cliff": "simplex"}}, "list of probabilities"),
        ({"maximize": "loss"}, "one of minimize and maximize"),
        ({"optimizer": "adam"}, "optax transformation"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(jaxlr.InputError, match=message):
        bowl(**options)
