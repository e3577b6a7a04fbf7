import csv
import re
import sys

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxlr
from jaxlr.inputs.empirical import survival_curve
from jaxlr.inputs.loading import load_sample
from tests.support.exact import CONFIGS

pytestmark = pytest.mark.filterwarnings("ignore::jaxlr.errors.AccuracyWarning")
ROOT = CONFIGS.parent
PUBLIC_DATA = ROOT.parent / "shared" / "data" / "observed"
needs_public_data = pytest.mark.skipif(not PUBLIC_DATA.is_dir(), reason="the public data sets are absent")
TIMES = np.random.default_rng(0).gamma(2, 3, 200)


@pytest.mark.parametrize("unit", [1, 1e-60, 1e60])
def test_ranking_and_covariance_at_any_scale(unit):
    fits, n = jaxlr.fit(TIMES * unit), len(TIMES)
    laws = {"exponential": stats.expon, "gamma": stats.gamma, "weibull": stats.weibull_min, "lognormal": stats.lognorm}
    found = {name: law(*law.fit(TIMES, floc=0)) for name, law in laws.items()}
    found |= {"normal": stats.norm(TIMES.mean(), TIMES.std()), "uniform": stats.uniform(TIMES.min(), np.ptp(TIMES))}
    found["pareto"] = stats.pareto(1 / np.log(TIMES / TIMES.min()).mean(), scale=TIMES.min())
    best = {name: law.logpdf(TIMES).sum() - n * np.log(unit) for name, law in found.items()}
    assert {fit.family: fit.log_likelihood for fit in fits} == pytest.approx(best, abs=1e-5)
    assert [fit.family for fit in fits] == sorted(best, key=lambda name: (name != "exponential") - best[name])
    assert fits.warnings == []
    distances = {name: stats.kstest(TIMES, law.cdf).statistic for name, law in found.items()}
    assert {fit.family: fit.ks_distance for fit in fits} == pytest.approx(distances, abs=1e-4)

    shape, _, scale = found["gamma"].args
    information = n * np.array([[special.polygamma(1, shape), 1 / scale], [1 / scale, shape / scale**2]])
    assert [*fits["gamma"].parameters.values()] == pytest.approx([shape, scale * unit], rel=1e-8, abs=0)
    assert fits["gamma"].covariance / np.outer([1, unit], [1, unit]) == pytest.approx(np.linalg.inv(information), 1e-5)
    assert fits["exponential"].stderr["mean"] / unit == pytest.approx(TIMES.mean() / np.sqrt(n))


def test_a_narrow_spread_far_from_zero():
    values = 1e9 + 1e-3 * TIMES
    assert jaxlr.fit(values, family="normal")[0].stderr["mean"] == pytest.approx(values.std() / np.sqrt(200), 1e-5)


def test_censored_gamma():
    seen, values = TIMES < 5, np.minimum(TIMES, 5)
    fit = jaxlr.fit(values, observed=seen, family="gamma")[0]
    shape, _, scale = stats.gamma.fit(stats.CensoredData.right_censored(values, ~seen), floc=0)
    assert [*fit.parameters.values()] == pytest.approx([shape, scale], rel=1e-3)

    def total(offset):
        law = stats.gamma(fit.parameters["shape"] + offset[0], scale=fit.parameters["scale"] + offset[1])
        return law.logpdf(values[seen]).sum() + law.logsf(values[~seen]).sum()

    steps = 1e-3 * np.eye(2)
    hessian = [[(total(a + b) - total(a - b) - total(b - a) + total(-a - b)) / 4e-6 for b in steps] for a in steps]
    assert fit.covariance == pytest.approx(-np.linalg.inv(hessian), rel=1e-4)


def test_a_count_stands_for_that_many_rows():
    counts, seen = np.arange(200) % 4, TIMES < 9
    for observed, families in (None, ["weibull", "uniform", "pareto"]), (seen, ["gamma"]):
        grouped = jaxlr.fit(TIMES, observed=observed, count=counts, family=families)
        rows = jaxlr.fit(
            TIMES.repeat(counts), observed=None if observed is None else seen.repeat(counts), family=families
        )
        assert grouped.to_dict()["observations"] == 300
        for a, b in zip(grouped, rows, strict=True):
            assert [*a.parameters.values(), a.aic, a.ks_distance] == pytest.approx(
                [*b.parameters.values(), b.aic, b.ks_distance]
            )
            assert a.covariance == pytest.approx(b.covariance, rel=1e-5)


@pytest.mark.parametrize(
    ("values", "options", "mean", "stderr"),
    [
        # The mean is the time on test over the failures, and its relative error is 1 / √failures.
        ([130, 140, 120, 80, 78, 0], {"observed": [0, 1, 0, 0, 0, 0]}, 548, 548),
        ([10, 20, 30, 25, 40], {"observed": [1, 1, 1, 0, 0], "count": [1, 2, 1, 40, 60]}, 870, 435),
        ([10, 40], {"observed": [1, 0], "count": [4, 1e9]}, 1e10 + 10, 5e9 + 5),
        ([0, 3, 0, 5], {"zeros": "skip"}, 4, 4 / np.sqrt(2)),
        # The likelihood is (1 - q)^4 q^2, for q = exp(-10 / mean).
        ([None, 0, 10, 10], {"upper": [10, 10, 20, 20]}, 10 / np.log(3), 10 / np.log(3) ** 2 / np.sqrt(3)),
    ],
)
def test_exponential_lifetimes(values, options, mean, stderr):
    [fit] = jaxlr.fit(values, family="exponential", **options)
    assert not any("does not describe" in warning for warning in fit.warnings)
    assert [fit.parameters["mean"], fit.stderr["mean"]] == pytest.approx([mean, stderr], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("gamma", lambda shape, scale: stats.gamma(shape, scale=scale)),
        ("weibull", lambda shape, scale: stats.weibull_min(shape, scale=scale)),
        ("lognormal", lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
        ("normal", stats.norm),
    ],
)
def test_inspections_mixed_with_exact_and_censored_values(family, law):
    period = np.resize([2, 3, 5], 200)
    lower = np.minimum(np.where(np.arange(200) % 7, TIMES // period * period, TIMES), 12)
    upper = np.where(lower == 12, np.inf, np.where(lower == TIMES, TIMES, lower + period))
    [fit] = jaxlr.fit(lower, upper=np.where(upper < np.inf, upper, np.nan), family=family)

    def total(point):
        at, exact = law(*point), lower == upper
        return (
            at.logpdf(lower[exact]).sum() + np.log(at.cdf(upper) - at.cdf(lower), where=~exact, out=np.zeros(200)).sum()
        )

    best = optimize.minimize(lambda x: -total(x), [2, 3], method="Nelder-Mead", tol=1e-9)
    assert [*fit.parameters.values(), fit.log_likelihood] == pytest.approx([*best.x, -best.fun], rel=1e-6)
    x, steps = best.x, 1e-3 * np.eye(2)
    hessian = [
        [total(x + a + b) - total(x + a - b) - total(x - a + b) + total(x - a - b) for b in steps] for a in steps
    ]
    assert fit.covariance == pytest.approx(-4e-6 * np.linalg.inv(hessian), rel=1e-3)


@pytest.mark.slow
def test_zeros_that_were_rounded():
    values = np.round(TIMES**2 / 20)
    [fit] = jaxlr.fit(values, zeros="rounded", family="weibull")
    data = stats.CensoredData(values[values > 0], left=np.full((values == 0).sum(), 0.5))
    assert [*fit.parameters.values()] == pytest.approx(stats.weibull_min.fit(data, floc=0)[::2], rel=1e-3)


def test_the_curve_of_units_that_were_each_inspected_once_is_an_isotonic_regression():
    visits = np.linspace(0.1, 15, 200)
    failed = visits > TIMES
    curve = survival_curve(load_sample(np.where(failed, 0, visits), upper=np.where(failed, visits, np.nan)))
    found = curve.levels[np.searchsorted(curve.high, visits, "right")]
    assert found == pytest.approx(1 - optimize.isotonic_regression(failed).x, abs=2e-3)


def test_a_data_frame_of_fits():
    pytest.importorskip("pandas")
    fits = jaxlr.fit(TIMES, family=["exponential", "gamma"])
    frame = fits.to_pandas().set_index(["family", "parameter"])
    assert frame.loc["gamma"]["stderr"].to_dict() == fits["gamma"].stderr
    assert frame["value"]["exponential", "mean"] == pytest.approx(TIMES.mean())


def test_a_data_frame_needs_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(jaxlr.InputError, match="needs pandas"):
        jaxlr.fit(TIMES, family="exponential").to_pandas()


def test_counts():
    counts = np.ceil(TIMES)
    fits, p = jaxlr.fit(counts, family=["poisson", "geometric"]), 1 / counts.mean()
    assert fits["poisson"].stderr["mean"] == pytest.approx(np.sqrt(counts.mean() / 200))
    assert fits["geometric"].parameters["p"] == pytest.approx(p)
    assert fits["geometric"].stderr["p"] == pytest.approx(p * np.sqrt((1 - p) / 200))


@pytest.mark.parametrize(
    ("family", "name", "law"), [("uniform", "high", stats.uniform(0, 3)), ("pareto", "scale", stats.pareto(1, scale=3))]
)
def test_an_end_of_the_support_is_covered_in_small_samples(family, name, law):
    all_fits = [jaxlr.fit(x, family=family) for x in law.rvs((400, 6), random_state=np.random.default_rng(0))]
    covered = np.mean([low <= 3 <= high for low, high in (fits[0].interval[name] for fits in all_fits)])
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 400)
    assert any("not asymptotically normal" in warning for warning in all_fits[0].warnings)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.append(TIMES, TIMES[:100] + 80), {"family": "exponential"}, "does not describe"),
        (np.append(TIMES[:100], 4 * TIMES[100:]), {"family": "gamma"}, "correlated"),
        (TIMES, {"family": "normal"}, "negative with probability"),
        (np.floor(np.cumsum(TIMES) / 15), {"instants": True}, "Left out gamma.*tied"),
        (TIMES + 5, {"family": "exponential", "observed": np.arange(200) % 4 > 0}, "does not describe"),
        ([2, 2, 2], {}, "Left out gamma.*deterministic"),
    ],
)
def test_doubts_are_raised(values, options, message):
    with pytest.warns(jaxlr.AccuracyWarning) as caught:
        jaxlr.fit(values, **options)
    assert any(re.search(message, str(warning.message)) for warning in caught)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, -1, -2], {}, "index 1: -1 is not positive.*position 2"),
        ([1, 0, 2], {}, 'index 1: 0 is not positive.*zeros to "skip"'),
        ([1, 0, 2], {"family": "gamma"}, 'index 1: 0 must be positive.*zeros to "skip"'),
        ([1, np.inf], {}, "index 1.*not a finite"),
        ([1, 2.5], {"family": "poisson"}, "index 1.*whole number"),
        ([0, 0], {"family": "poisson"}, "no clear peak"),
        ([1, 2], {"family": "weibul"}, "Did you mean 'weibull'"),
        ([1, 2], {"family": ["gamma", "poisson"]}, "cannot be ranked together"),
        ([1, 2, 3], {"observed": [1, 0, 0], "family": "gamma"}, "need two values"),
        ([1, 2, 3], {"observed": [0, 0, 0]}, "there is none"),
        ([0, 10], {"upper": [10, None], "count": [30, 70], "family": "gamma"}, "spread is unknown"),
        ([0, 0], {"upper": [1, 2]}, "every interval starts at 0"),
        ([1, 2, 3], {"upper": [2, 3, 4], "family": "pareto"}, "censored"),
        ([1, 2, 3], {"observed": [1, 1, 0], "family": "uniform"}, "censored"),
    ],
)
def test_faults(values, options, message):
    with pytest.raises(jaxlr.InputError, match=message):
        jaxlr.fit(values, **options)


@needs_public_data
@pytest.mark.parametrize(
    ("file", "column"),
    [
        ("aircondit", "hours"),
        ("acfail", "hours"),
        ("repairtimes", "hours"),
        ("tylersGrill_serviceTimes", "serviceTimes"),
    ],
)
def test_public_data(file, column):
    path = PUBLIC_DATA / f"{file}.csv"
    values = np.array([float(row[column]) for row in csv.DictReader(path.read_text().splitlines())])
    fits = jaxlr.fit(path, column)
    for family, law in ("weibull", stats.weibull_min), ("gamma", stats.gamma):
        assert [*fits[family].parameters.values()] == pytest.approx(law.fit(values, floc=0)[::2], rel=1e-4)
    assert [*fits["lognormal"].parameters.values()] == pytest.approx([np.log(values).mean(), np.log(values).std()])


@needs_public_data
def test_public_censored_data():
    fit = jaxlr.fit(PUBLIC_DATA / "genfan.csv", "hours", observed="status", family="weibull")[0]
    assert [*fit.parameters.values(), fit.log_likelihood] == pytest.approx([1.058446, 26296.85, -135.15272])


@pytest.mark.slow
def test_a_chain_from_a_far_start():
    chain = jaxlr.CTMC(0, lambda th: [[-th["up"], th["up"]], [th["down"], -th["down"]]])
    problem = jaxlr.Problem(chain, jaxlr.Final(0.0), jaxlr.Horizon(time=10))
    observed = jaxlr.Observed([[0, 1, 0, 1, 0, 1]], [[0, 1, 4, 6, 7, 12]])
    fits = jaxlr.fit(problem, observed, start={"up": 1e4, "down": 1e-4, "idle": 7.0}, wrt=["up", "down"])
    # Each rate is its two jumps over the time spent in its state.
    assert fits[0].theta == pytest.approx({"up": 2 / 6, "down": 2 / 4, "idle": 7})
    assert fits[0].stderr == pytest.approx({"up": np.sqrt(2) / 6, "down": np.sqrt(2) / 4}, rel=1e-5)
    assert "past the horizon" in fits.warnings[0]


def test_the_manual_and_a_maximum_on_a_boundary(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/data.md").read_text("utf-8"), re.DOTALL)), names)
    assert names["fits"][0].theta == pytest.approx({"fail": 10 / 35, "mend": 10 / 15})
    with pytest.raises(jaxlr.InputError, match="do not settle 'mend'"):
        jaxlr.fit(names["problem"], jaxlr.Observed([[0] * 5 + [1] * 46]), start={"fail": 0.5, "mend": 0.5})


@pytest.mark.slow
def test_data_frames_of_other_results():
    pytest.importorskip("pandas")
    chain = jaxlr.CTMC(0, lambda th: [[-th["up"], th["up"]], [1.0, -1.0]])
    problem, theta = jaxlr.Problem(chain, jaxlr.Final(lambda _, x: x), jaxlr.Horizon(time=50)), {"up": 3.0}
    result = jaxlr.gradient(problem, theta, method="exact")
    assert result.to_pandas()["value"].tolist() == pytest.approx([3 / 4, 1 / 16])
    assert result.elasticities.to_pandas()["value"].tolist() == pytest.approx([1 / 4])
    assert jaxlr.stationary_distribution(chain, theta).to_pandas()["probability"].tolist() == pytest.approx(
        [1 / 4, 3 / 4]
    )
