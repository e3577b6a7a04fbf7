"""Glasserman's (1992) Tables I and II."""

import dataclasses
import functools
import math
import statistics
from typing import Any

import jaxlr
from experiments.papers import exact_glasserman
from experiments.papers.findings import Finding, Printed, rows_of
from experiments.papers.studies import load, run
from experiments.papers.tables import Section, figures, markdown

PRINTED_PATHS = 1000
METHODS = {"PA": "ipa", "LR": "lr"}

# As printed: n, PA, LR, and e1/e2, the efficiency of PA over that of LR.
TABLE_1 = """
  5  -0.675±0.037  -0.681±0.221  20.3
 10   -1.29±0.06   -0.970±0.543  42.7
 20   -2.18±0.09    -1.75±1.28    105
 30   -3.14±0.11    -2.33±2.20    206
 40   -3.99±0.13    -3.42±3.23    320
 50   -4.99±0.14    -2.85±4.35    486
 75   -7.21±0.17    -1.33±7.98   1080
100   -9.61±0.20    -5.35±12.28  1890
"""
TABLE_2 = """
  5  -0.674±0.022  -0.699±0.130  22.4
 10   -1.29±0.05    -1.17±0.333  29.8
 20   -2.21±0.07    -2.19±0.859  74.6
 30   -3.16±0.09    -2.92±1.51    140
 40   -3.99±0.11    -3.36±2.28    240
 50   -5.00±0.12    -3.90±3.21    373
 75   -7.25±0.15    -4.80±5.90    844
100   -9.62±0.17    -7.11±9.21   1515
"""
# The paper's time for PA over its time for LR.
COST_1, COST_2 = 3.6 / 1.9, 3.2 / 1.7


@functools.cache
def _study() -> jaxlr.Study:
    """The study's horizon is fixed as it is read. This one reads n from θ, so one program serves every row."""
    study = load("glasserman", ("n",))
    horizon = jaxlr.Horizon(steps=lambda theta: theta["n"])
    return dataclasses.replace(study, problem=dataclasses.replace(study.problem, horizon=horizon))


def estimate_time(estimator: str, n: int, converted: bool, **options: Any) -> jaxlr.Result:
    """One cell of either table."""
    return run(_study(), {"n": n}, method=METHODS[estimator], convert=converted, **options)


def table_1() -> Section:
    return _table("Glasserman (1992), Table I: the time of a birth-death chain's n-th jump", TABLE_1, COST_1, False)


def table_2() -> Section:
    return _table("Glasserman (1992), Table II: the chain, converted to discrete time", TABLE_2, COST_2, True)


def _table(title: str, table: str, cost: float, converted: bool) -> Section:
    findings, widths = [], []
    ratios = [["", "variance of LR over PA: ours", "exact", f"printed e1/e2 × {cost:.2f}", "printed e1/e2"]]
    for row, *cells, efficiency in rows_of(table):
        n, label, exact = int(row), f"n = {row}", {}
        for estimator, cell in zip(METHODS, cells, strict=True):
            printed = Printed.read(cell, PRINTED_PATHS)
            _, exact[estimator] = exact_glasserman.moments(estimator, n, converted)
            known = {"exact": exact_glasserman.derivative(n), "exact_variance": exact[estimator], "printed": printed}
            result = estimate_time(estimator, n, converted)
            findings.append(Finding.of(label, estimator, result, "time", "theta", **known))
            widths.append(math.sqrt(printed.variance / exact[estimator]))
        pa, lr = findings[-2:]
        numbers = lr.variance / pa.variance, exact["LR"] / exact["PA"], float(efficiency) * cost
        ratios.append([label, *map(figures, numbers), efficiency])
    notes = [
        f"! The printed half-widths are {statistics.mean(widths):.2f} of those of 95% intervals on {PRINTED_PATHS:,} "
        f"paths (from {min(widths):.2f} to {max(widths):.2f}). Those of 90% intervals would be 0.84.",
        "",
        *markdown(ratios),
        "",
        f"e1/e2 counts the paper's computing times, in which PA takes {cost:.2f} times as long as LR.",
    ]
    return Section(title, findings, notes)
