import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlr
from experiments.hand_scores import CASES, THETA, paths_of
from tests.support.examples import static


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_hand_derived_scores_equal_autodiff_and_a_planted_mistake_is_found(name):
    case = CASES[name]
    paths = paths_of(case, 100)
    assert jaxlr.check_score(case.problem, THETA, case.score, paths=paths) <= 1e-9

    seen = []

    def mistaken(theta, path):
        score = case.score(theta, path)
        seen.append(path)
        return score | {"b": score["b"] + 1e-6 * (len(seen) > 37)}

    with pytest.raises(jaxlr.ScoreMismatchError, match="score in 'b' first differs on path 37") as caught:
        jaxlr.check_score(case.problem, THETA, mistaken, paths=paths)
    assert (caught.value.parameter, caught.value.path) == ("b", 37)


@pytest.mark.slow
def test_the_two_likelihoods_of_a_gsmp_differ():
    with pytest.raises(jaxlr.ScoreMismatchError, match="'a' first differs on path 0"):
        jaxlr.check_score(CASES["GSMP, censored"].problem, THETA, CASES["GSMP"].score, paths=100)


def test_forms_of_a_score():
    problem = static(lambda means, draw: draw("x", jaxlr.Normal(means, 1)).sum())()
    means = np.array([1.0, 2.0])
    assert jaxlr.check_score(problem, means, lambda th, path: path.draws["x"][0] - th) < 1e-14
    with pytest.raises(jaxlr.ScoreMismatchError, match=r"'theta\[1\]'"):
        jaxlr.check_score(problem, means, lambda th, path: (path.draws["x"][0] - th) * [1, np.nan])
    with pytest.raises(jaxlr.InputError, match="shaped like θ"):
        jaxlr.check_score(problem, means, lambda th, path: 0.0)
    assert not jax.config.jax_enable_x64


EVENTS = {
    "arrive": jaxlr.Event(rate=lambda theta, n: theta["a"], then=lambda theta, n, draw: n + 1),
    "die": jaxlr.Event(rate=lambda theta, n: theta["b"] * n, then=lambda theta, n, draw: n - 1),
}
BIRTHS = jaxlr.Problem(jaxlr.Events(1, EVENTS), jaxlr.Final(), jaxlr.Horizon(time=2))
RATES = {"a": 2.0, "b": 0.7}


def births_score(theta, path, stays=slice(None)):
    arrivals, deaths = (np.sum(path.events == index) for index in (0, 1))
    held = np.diff(path.times)[stays]
    return {"a": arrivals / theta["a"] - held.sum(), "b": deaths / theta["b"] - path.states[:-1][stays] @ held}


def failure(problem, theta, my_score, **options):
    with pytest.raises(jaxlr.ScoreMismatchError) as caught:
        jaxlr.check_score(problem, theta, my_score, **options)
    return caught.value


def with_b(change):
    return lambda theta, path: births_score(theta, path) | {"b": change(births_score(theta, path)["b"])}


@pytest.mark.parametrize(
    "my_score",
    [
        births_score,
        lambda _, path: births_score(jax.tree.map(np.float32, RATES), path),
        lambda theta, path: jax.tree.map(np.float32, births_score(theta, path)),
    ],
)
def test_float32_passes_and_a_small_mistake_in_it_does_not(my_score):
    theta = jax.tree.map(jnp.asarray, RATES)
    assert jaxlr.check_score(BIRTHS, theta, my_score) < 1e-6
    error = failure(BIRTHS, theta, lambda *given: jax.tree.map(lambda x: x * 1.0001, my_score(*given)))
    assert "1.0001 times" in str(error)


def test_the_report_is_a_number_and_lists_what_was_left_out():
    report = jaxlr.check_score(BIRTHS, RATES, lambda *given: {"b": births_score(*given)["b"]})
    assert isinstance(report, float) and 0 <= report + 0 < 1e-13
    assert json.loads(json.dumps(report)) == float(f"{report}") == report
    assert report.parameters == {"b": (report, 0, 200, None)} and report.unchecked == ["a"]
    assert "Not checked, as your score leaves them out: a" in str(report)


@pytest.mark.parametrize(
    ("my_score", "words"),
    [
        (with_b(lambda x: -x), "The sign is wrong"),
        (with_b(lambda x: x / 2), "is 0.5 times autodiff's"),
        (with_b(lambda x: x - 3), "autodiff's minus 3 "),
        (with_b(lambda x: 0), "Yours is 0"),
        (with_b(lambda x: np.nan), "NaN or infinite on 200"),
        (lambda theta, path: births_score(theta, path, slice(-1)), "censored stay is missing"),
    ],
)
def test_a_usual_mistake_is_named(my_score, words):
    error = failure(BIRTHS, RATES, my_score)
    assert words in error.report.parameters["b"].hint and words in str(error)


@pytest.mark.parametrize("seed", range(10))
def test_no_mistake_is_named_that_does_not_explain_every_path(seed):
    random = np.random.default_rng(seed)
    wrong = [lambda x: -x, lambda x: 2 * x, lambda x: x + 1][seed % 3]
    error = failure(BIRTHS, RATES, with_b(lambda x: wrong(x) if random.random() < 0.9 else x))
    assert error.report.parameters["b"].hint is None


def test_the_shortest_failing_path_is_shown_step_by_step():
    seen = []

    def wrong_after_two_deaths(theta, path):
        seen.append(path)
        return births_score(theta, path) | ({"b": 99.0} if np.sum(path.events == 1) >= 2 else {})

    error = pickle.loads(pickle.dumps(failure(BIRTHS, RATES, wrong_after_two_deaths)))
    failing = [k for k, path in enumerate(seen) if np.sum(path.events == 1) >= 2]
    assert (error.parameter, error.path, error.yours) == ("b", failing[0], 99)
    assert [own.failed for own in error.report.parameters.values()] == [0, len(failing)]
    assert error.report == pytest.approx(max(abs(99 - b) / (1 + abs(b)) for b in right_b(seen, failing)))

    path = seen[shortest := min(failing, key=lambda k: len(seen[k].mask))]
    _, _, *steps, total, yours, _ = str(error).split(f"is path {shortest}.")[1].splitlines()[1:]
    terms = (path.events == 1) / 0.7 - path.states[:-1] * np.diff(path.times)
    assert [float(line.split()[-1]) for line in steps] == pytest.approx(terms, rel=1e-5)
    assert [line.split()[2] for line in steps] == [["arrive", "die", "(none)"][k] for k in path.events]
    assert float(total.split()[1]) == pytest.approx(terms.sum(), rel=1e-5) and yours.split() == ["yours", "99"]


def right_b(paths, indices):
    return [births_score(RATES, paths[k])["b"] for k in indices]


@pytest.mark.slow
def test_a_missing_censored_stay_is_named_for_clocks_and_for_observed_paths():
    model = jaxlr.SemiMarkov(0, [[0, 1], [1, 0]], lambda scale, state: jaxlr.Weibull(2, scale))
    problem = jaxlr.Problem(model, jaxlr.Final(), jaxlr.Horizon(time=3))

    def whole_stays(scale, path):
        return np.sum(2 * (np.diff(path.times)[:-1] / scale) ** 2 - 2) / scale

    assert "lacks the survival of the clocks that still run at the end." in str(failure(problem, 1.5, whole_stays))
    observed = jaxlr.Observed([[0, 1, 0], [0, 1], [0]], [[0, 1, 2.5], [0, 2], [0]])

    def between_jumps(scale, path):
        return np.sum(2 * (np.diff(path.times) / scale) ** 2 - 2) / scale

    assert "censored stay is missing" in str(failure(problem, 1.5, between_jumps, paths=observed))
    assert "Censor them" in str(failure(CASES["GSMP, censored"].problem, THETA, CASES["GSMP"].score))


@pytest.mark.slow
def test_paths_in_float32_a_tiny_score_and_a_parameter_with_no_score():
    assert jaxlr.check_score(BIRTHS, RATES, births_score, paths=jaxlr.simulate(BIRTHS, RATES, paths=50)) < 1e-5

    def life(theta, draw):
        return draw("x", jaxlr.Exponential(mean=theta["mean"])) + draw("u", jaxlr.Uniform(0, theta["high"]))

    def my_score(theta, path, sign=1):
        return {"mean": sign * (path.draws["x"][0] / theta["mean"] - 1) / theta["mean"]}

    problem, theta = static(life)(), {"mean": 1e11, "high": 1.0}
    assert jaxlr.check_score(problem, theta, my_score).unchecked == ["high"]
    assert "sign" in str(failure(problem, theta, lambda theta, path: my_score(theta, path, -1)))
    with pytest.raises(jaxlr.RefusedError, match="'high' moves the support"):
        jaxlr.check_score(problem, theta, lambda *given: my_score(*given) | {"high": 0.0})
