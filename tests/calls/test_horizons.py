"""`compare` over several horizons."""

import functools
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.text import Text
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from jaxlr.results.comparison import Comparison, HorizonComparison
from tests.stored.test_files import RELEASED
from tests.support.exact import CONFIGS, assert_close, assert_reproduces
from tests.support.examples import customer, immigration_death, lindley

PLAIN = jaxlr.LikelihoodRatio(causal=False, baseline=False)


def adding(mean, total, draw):
    x = draw("x", jaxlr.Exponential(mean=mean))
    return total + x, {"x": x}


SUM = jaxlr.Recursion(0.0, adding)


@pytest.fixture
def compilations():
    seen = []

    def note(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


def test_known_variances_with_no_further_compilation(compilations, tmp_path):
    """The sum S of n unit exponentials is gamma. Plain LR is S (S - n), and IPA is S."""
    problem, methods = jaxlr.Problem(SUM, jaxlr.Total("x"), jaxlr.Horizon(steps=7)), {"plain": PLAIN, "ipa": "ipa"}
    jaxlr.compare(problem, 1.0, methods=methods, horizons=[64], paths=2000)
    assert len(compilations) >= 2
    compilations.clear()
    found = jaxlr.compare(problem, 1.0, methods=methods, horizons=[64, 1, 5, 17.0, 5], paths=400_000)
    assert not compilations and (found.limit, found.horizons) == ("steps", [1, 5, 17, 64])

    n = np.array(found.horizons)
    assert found.variance["plain"] == pytest.approx(n**3 + 6 * n**2 + 6 * n, rel=0.1)
    assert found.variance["ipa"] == pytest.approx(n, rel=0.02)
    for row in found.to_records():
        assert_close(row["value"], row["stderr"], row["horizon"], 0.02 * row["horizon"])

    jaxlr.save_result(found, tmp_path / "x.json")
    again = jaxlr.load_result(tmp_path / "x.json")
    assert again.to_dict() == found.to_dict() and str(again) == str(found)
    np.testing.assert_equal(again.variance, found.variance)
    assert float(str(found).splitlines()[-1].split()[2]) == pytest.approx(found.variance["ipa"][-1], abs=0.05)
    [axis] = jaxlr.plot(again).axes
    np.testing.assert_equal([x.get_data() for x in axis.lines], [(n, x) for x in found.variance.values()])
    assert axis.get_xscale() == axis.get_yscale() == "log"


@pytest.mark.parametrize(
    ("horizon", "horizons", "message"),
    [
        *[({"steps": 5}, x, "list of numbers") for x in (10, [], "10", [None], np.array(3))],
        *[({"steps": 5}, [x], "horizons: steps must be a whole number") for x in (0, 2.5, np.nan, "3", [1], True)],
        ({"time": 5}, [2.5], "horizons: Time counts steps"),
        ({"time": 5}, [np.inf], "horizons: time must be a positive, finite"),
        ({"steps": lambda th: th}, [5], "cannot depend on θ"),
        ({"until": lambda th, x: x > 1}, [5], "has only until"),
        ({"steady_state": True, "regeneration": lambda th, x: x == 0}, [5], "has regeneration"),
    ],
)
def test_mistakes(horizon, horizons, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.compare(jaxlr.Problem(SUM, jaxlr.Average("x"), jaxlr.Horizon(**horizon)), 1.0, horizons=horizons)


def test_a_horizon_must_reach_the_times_that_are_read():
    with pytest.raises(jaxlr.InputError, match=r"horizons: .* its time, 4, is beyond the horizon, 3"):
        jaxlr.compare(jaxlr.Problem(SUM, jaxlr.Final(time=4), jaxlr.Horizon(steps=5)), 1.0, horizons=[3, 5])


@pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
def test_a_method_that_fails_at_one_horizon_leaves_a_gap():
    result, name = jaxlr.load_result(RELEASED / "grad.json"), "_$x^$\x1b"
    found = HorizonComparison("time", [1.0, 2.0], [Comparison({name: result}, {}), Comparison({}, {name: "no"})])
    np.testing.assert_equal(found.variance[name]["late"]["mu"], [result.variance["late"]["mu"], [np.nan] * 2])
    assert "at time = 2: _$x^$\\x1b: no" in str(found) and found.warnings[0].startswith("at time = 1: ")
    figure = jaxlr.plot(found)
    assert np.isnan(figure.axes[0].lines[0].get_ydata()).tolist() == [False, True]
    assert r" _\$x^\$\x1b" in [x.get_text() for x in figure.findobj(Text)]


@pytest.mark.slow
def test_the_command_gives_the_variances_of_glassermans_tables(tmp_path):
    flags = ["--horizons", "10,50", "--paths", "50000", "--json", "--plot", str(tmp_path / "x.png")]
    done = CliRunner().invoke(app, ["compare", str(CONFIGS / "papers/glasserman.toml"), *flags])
    assert done.exit_code == 0 and (tmp_path / "x.png").exists()
    (tmp_path / "x.json").write_text(done.stdout)
    with pytest.warns(jaxlr.AccuracyWarning, match="fd: Finite differences are biased"):
        found = jaxlr.load_result(tmp_path / "x.json")
    assert found.to_dict() == json.loads(done.stdout)
    for comparison, (derivative, by_ipa, by_lr) in zip(
        found.comparisons, [(-1.234375, 1.408, 103.8), (-5, 8.25, 7263)], strict=True
    ):
        assert_reproduces(comparison.results["ipa"], derivative, by_ipa, measure="time")
        assert_reproduces(comparison.results["lr, plain"], derivative, by_lr, measure="time")


def chain(measure=None, **horizon):
    return immigration_death(measure or {"mean": jaxlr.Average(), "last": jaxlr.Final()}, jaxlr.Horizon(**horizon))


def clocks(**horizon):
    service = lambda th, _: jaxlr.Weibull(shape=2, scale=th["b"])  # noqa: E731
    desk = jaxlr.Station(arrivals=jaxlr.Exponential(rate=1.0), service=service)
    return jaxlr.Problem(jaxlr.Network({"desk": desk}), jaxlr.Average("desk"), jaxlr.Horizon(**horizon))


def pumps(time):
    life = lambda th, _: jaxlr.Exponential(mean=th["life"])  # noqa: E731
    model = jaxlr.Reliability({"pump": jaxlr.Component(count=2, life=life, repair=jaxlr.Exponential(rate=1.0))})
    return jaxlr.Problem(model, jaxlr.Ever(lambda th, x: x["pump"] == 0), jaxlr.Horizon(time=time))


def long_queue(steps):
    model, horizon = jaxlr.Recursion(0.0, customer), jaxlr.Horizon(steady_state=True, steps=steps)
    return jaxlr.Problem(model, jaxlr.Average("sojourn"), horizon)


def unmasked(steps):
    """A function of whole paths may count on their length."""
    return jaxlr.Problem(SUM, jaxlr.PathFunction(lambda th, path: path.outputs["x"].mean()), jaxlr.Horizon(steps=steps))


RATES, SERVICE = {"a": 2.0, "b": 0.7}, {"service": 0.5}
SQUARE = jaxlr.Derived(lambda th, means: means["x"] ** 2)
CASES = {
    "time": (lambda x: chain(time=x), RATES, "auto", {}),
    "time and steps": (lambda x: chain(time=x, steps=12), RATES, "lr", {"order": 2}),
    "coupled": (lambda x: chain(steps=x), RATES, "fd", {}),
    "converted by steps": (lambda x: chain(jaxlr.Total(), steps=x), RATES, "lr", {"convert": True}),
    "uniformized": (lambda x: chain(jaxlr.Total(), time=x), RATES, "lr", {"convert": 20}),
    "clocks": (lambda x: clocks(time=x), {"b": 0.7}, "ipa", {}),
    "cut off at the horizon": (lambda x: clocks(time=x), {"b": 4.0}, "nakayama-shahabuddin", {}),
    "importance": (lindley, SERVICE, "lr", {"importance": {"service": 0.55}}),
    "balanced": (pumps, {"life": 1e3}, "lr", {"importance": "auto"}),
    "learnt": (lambda x: chain(jaxlr.Final(lambda th, n: n >= 10), time=x), RATES, "lr", {"importance": "auto"}),
    "float32": (lindley, SERVICE, "ipa", {"float32": True}),
    "derived": (lambda x: chain({"x": jaxlr.Final(), "square": SQUARE}, time=x), RATES, "lr", {}),
    "at given times": (lambda x: chain({"x": jaxlr.Final(time=[1, 3]), "y": jaxlr.Final()}, time=x), RATES, "lr", {}),
    "long runs": (long_queue, SERVICE, "lr", {}),
    "whole paths": (unmasked, 1.0, "ipa", {}),
    "exact": (lambda x: chain(jaxlr.Final(), steps=x), RATES, "exact", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_horizon_gives_the_digits_of_its_own_problem(case, compilations):
    make, theta, method, options = CASES[case]
    with warnings.catch_warnings(action="ignore", category=jaxlr.AccuracyWarning):
        run = functools.partial(jaxlr.compare, make(5), theta, methods={"": method}, paths=2048, **options)
        run(horizons=[8])
        compilations.clear()
        found = run(horizons=[3, 8])
        assert bool(compilations) == (case in ("uniformized", "whole paths", "exact"))
        alone = jaxlr.gradient(make(3), theta, method=method, paths=2048, **options)
    short, long = (x.results[""] for x in found.comparisons)
    assert short.events == alone.events and short.to_records() != long.to_records()
    for row, expected in zip(short.to_records(), alone.to_records(), strict=True):
        assert row["method"] == expected["method"]
        assert (row["value"], row["variance"]) == pytest.approx((expected["value"], expected["variance"]), rel=1e-5)


@pytest.mark.slow
def test_a_jump_that_only_a_short_horizon_shows_is_found():
    def step(theta, x, draw, t):
        return jnp.where(t == 0, jnp.arctan(1 / draw("z", jaxlr.Normal(theta, 1))), 0.0), {}

    problem = jaxlr.Problem(jaxlr.Recursion(0.0, step), jaxlr.Final(), jaxlr.Horizon(steps=1))
    with pytest.warns(jaxlr.AccuracyWarning, match="one value on every path"):
        short, long = jaxlr.compare(problem, 0.3, methods={"ipa": "ipa"}, horizons=[1, 2]).comparisons
    assert "jump" in short.reasons["ipa"] and long.results["ipa"].gradient == 0


@pytest.mark.slow
def test_a_checkpoint_keeps_the_horizons_apart(tmp_path):
    def run(horizons, **options):
        found = jaxlr.compare(
            lindley(5), SERVICE, methods={"": "ipa"}, horizons=horizons, checkpoint=tmp_path / "kept", **options
        )
        return found.variance[""]["service"].tolist()

    first = run([2, 10])
    assert first == run([2, 10], progress=pytest.fail) and first[0] < first[1] == pytest.approx(3.54, rel=0.05)
    with pytest.raises(jaxlr.InputError, match="options"):
        run([3, 10])
