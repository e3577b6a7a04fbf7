"""L'Ecuyer's (1989) Tables 1, 2 and 4."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jaxlr
from experiments.papers import exact_lecuyer
from experiments.papers.exact_lecuyer import slope
from experiments.papers.findings import Finding, Printed, rows_of
from experiments.papers.studies import load, run
from experiments.papers.tables import Section

PRINTED_PATHS = 100_000
FD_STEP = 0.01

# As printed: θ, the true gradient, LR and FDC.
TABLE_1 = """
0.2   2.551   2.53±0.04   2.55±0.03
0.5   3.980   3.96±0.06   4.01±0.04
0.9   5.525   5.53±0.16   5.53±0.05
"""
TABLE_2 = """
0.2   1.038   1.03±0.01   1.03±0.01
0.5   4.529   4.49±0.05   4.51±0.04
0.9  16.671  16.61±0.30  16.75±0.12
"""
# N, k, the law, θ, the true gradient, LR1, LR2, IPA and MC.
TABLE_4 = """
 8   2  exponential  1   1.7179   1.694±0.042   1.705±0.036   1.718±0.004  1.732±0.040
 8   6  exponential  1   0.4346   0.430±0.011   0.436±0.009   0.436±0.001  0.440±0.009
 8   2  exponential  5   1.7179   1.694±0.042   1.705±0.036   1.718±0.004  1.732±0.040
20   5  exponential  1   1.5145   1.485±0.048   1.483±0.041   1.513±0.002  1.523±0.045
20  10  exponential  1   0.7688   0.755±0.025   0.764±0.020   0.769±0.001  0.771±0.020
20  15  exponential  1   0.3462   0.340±0.012   0.347±0.008   0.347±0.001  0.350±0.008
50  10  exponential  1   1.6703   1.669±0.024   1.674±0.020   1.671±0.001  1.650±0.022
50  40  exponential  1   0.2457   0.246±0.004   0.246±0.002   0.246±0.001  0.246±0.002
 1   1  Weibull      1  -0.4228  -0.404±0.033  -0.404±0.033  -0.420±0.010
 8   2  Weibull      1  -1.0756  -1.027±0.057  -1.052±0.041  -1.074±0.008
 8   6  Weibull      1   0.2930   0.308±0.012   0.296±0.004   0.294±0.001
20   5  Weibull      1  -0.6843  -0.618±0.063  -0.669±0.031  -0.682±0.004
20  10  Weibull      1   0.1662   0.197±0.030   0.169±0.007   0.167±0.001
20  15  Weibull      1   0.3389   0.350±0.014   0.342±0.006   0.340±0.001
"""


class System(NamedTuple):
    n: int
    k: int
    weibull: bool
    theta: float


def table_1() -> Section:
    title = "L'Ecuyer (1989), Table 1: a queue in which θ sets a chance for some customers, and a size for others"
    return _queue(title, "lecuyer-1", TABLE_1, exact_lecuyer.sojourn_of_table_1)


def table_2() -> Section:
    title = "L'Ecuyer (1989), Table 2: a queue in which the work is 2θ with probability θ"
    return _queue(title, "lecuyer-2", TABLE_2, exact_lecuyer.sojourn_of_table_2)


def _queue(title: str, name: str, table: str, sojourn: Callable[[float], float]) -> Section:
    findings = []
    for row, true, lr, fdc in rows_of(table):
        theta, label = float(row), f"θ = {row}"
        known = {"exact": slope(sojourn, theta), "printed": Printed.read(lr, PRINTED_PATHS), "printed_exact": true}
        findings.append(Finding.of(label, "LR", run(load(name), {"theta": theta}), "sojourn", "theta", **known))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*biased", jaxlr.AccuracyWarning)
            result = run(load(name), {"theta": theta}, method="fd", fd_step=FD_STEP / theta)
        known = {"exact": slope(sojourn, theta, FD_STEP), "printed": Printed.read(fdc, PRINTED_PATHS)}
        findings.append(Finding.of(label, "FDC", result, "sojourn", "theta", **known))
    return Section(title, findings, [f"LR is the hybrid. FDC's exact value is the difference over θ ± {FD_STEP}."])


def estimate_life(estimator: str, system: System, **options: int) -> jaxlr.Result:
    """One cell of Table 4."""
    at = {"theta": system.theta, "k": system.k}
    if estimator == "MC":
        return run(load("lecuyer-4-chain", ("N", "k")), at | {"N": system.n}, **options)
    study = load("lecuyer-4-last" if estimator == "LR2" else "lecuyer-4-lives", ("k", "weibull"), N=system.n)
    return run(
        study, at | {"weibull": system.weibull}, method={"LR1": "lr", "LR2": "lr2", "IPA": "ipa"}[estimator], **options
    )


def _lives() -> Iterator[Finding]:
    for n, k, law, theta, true, *cells in rows_of(TABLE_4):
        system = System(int(n), int(k), law == "Weibull", float(theta))
        row = f"{k} of {n}, {law}" + f", θ = {theta}" * (system.theta != 1)
        derivative, variances = exact_lecuyer.k_out_of_n(*system)
        for (estimator, variance), cell in zip(variances.items(), cells, strict=True):
            known = {"exact": derivative, "exact_variance": variance, "printed": Printed.read(cell, PRINTED_PATHS)}
            known |= {"printed_exact": true if estimator == "LR1" else None}
            yield Finding.of(row, estimator, estimate_life(estimator, system), "life", "theta", **known)


def table_4() -> Section:
    title = "L'Ecuyer (1989), Table 4: the life of a k-out-of-N system"
    return Section(title, list(_lives()), ["θ is the exponential's mean or the Weibull's shape, and 1 unless given."])
