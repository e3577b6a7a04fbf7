"""Speed against hand-written C and other libraries, growth with size, cores, float32 and memory. Linux only.

    python -m experiments.benchmark [--c-source FILE] [PART ...]

It prints the tables of docs/performance.md. Run nothing else meanwhile. Each time is the best of three, on
one core unless it says otherwise, with compiling left out.
"""

import argparse
import importlib.metadata
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxlr
from experiments import peers, workloads

CONFIGS = Path(__file__).parents[1] / "configs"
PLAIN = {"method": "lr", "plain": True}
# The study, its paths, and its name in the C program.
WORKLOADS = {
    "lindley": ("lindley", 600_000, "lindley"),
    "tandem-ctmc, as events": ("tandem-ctmc", 40_000, "tandem-ctmc"),
    "tandem-ctmc, as a network": ("tandem-network", 40_000, "tandem-ctmc"),
    "tandem-gsmp": ("tandem-gsmp", 16_384, "tandem-gsmp"),
    "gene": ("gene-expression", 30_000, None),
    "jackson-20": ("jackson-20", 8192, None),
    "repair-50": ("repair-50", 1024, None),
}
STUDIES: dict[str, jaxlr.Study] = {}


def study(name: str, text: str | None = None) -> jaxlr.Study:
    if name not in STUDIES:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "study.toml")).write_text(text or (CONFIGS / f"{name}.toml").read_text())
            STUDIES[name] = jaxlr.load_study(path, time=10 if name == "gene-expression" else None)
    return STUDIES[name]


class Timed:
    def __init__(self, study: jaxlr.Study, **options: Any) -> None:
        runs = [jaxlr.gradient(study.problem, study.theta, **{"workers": 1} | options) for _ in range(3)]
        self.result, self.compiling = runs[0], runs[0].seconds["compile"]
        self.seconds = min(run.seconds["run"] for run in runs)
        self.ns = 1e9 * self.seconds / self.result.events

    @property
    def work(self) -> float:
        """Time × variance, summed over the derivatives: in proportion to the time to a given accuracy."""
        return self.seconds * sum(row["stderr"] ** 2 for row in self.result.to_records() if row["parameter"])


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def speed(c_source: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", "-O3", "-march=native", c_source, "-lm", "-o", program := Path(folder, "c")], check=True)
        lines = [line.split() for _ in range(3) for line in subprocess.check_output([program], text=True).splitlines()]
    head("workload", "ns/event", "against C", "gradient over value", "default against plain", "compile, s")
    for title, (name, paths, in_c) in WORKLOADS.items():
        plain, value, default = (
            Timed(study(name), paths=paths, **how) for how in (PLAIN, {"order": 0}, {"method": "lr"})
        )
        against_c = f"{min(float(line[1]) for line in lines if line[0] == in_c) / plain.ns:.1f}×" if in_c else ""
        gains = f"{plain.ns / value.ns:.1f}×", f"{plain.work / default.work:.1f}×"
        row(title, f"{plain.ns:.1f}", against_c, *gains, f"{plain.compiling:.1f}")


def against_peers(_: Path) -> None:
    tandem, gene = (
        Timed(study("tandem-gsmp"), paths=16_384, **PLAIN),
        Timed(study("gene-expression"), paths=30_000, **PLAIN),
    )
    head("comparison", "peer", "jaxlr", "ratio")
    for title, ours, peer in (
        ("tandem-gsmp against SimPy, which gives no gradient", tandem, peers.simpy_per_event),
        ("gene against stochastix with its score", gene, peers.stochastix_per_event),
        ("gene against rebop, which gives no gradient", gene, peers.rebop_per_event),
    ):
        theirs = 1e9 * min(peer() for _ in range(2))
        row(title, f"{theirs:,.0f} ns", f"{ours.ns:.1f} ns", f"{theirs / ours.ns:,.1f}×")
    auto, theirs = Timed(study("tandem-gsmp"), precision=0.01), peers.simpy_to_precision(0.01)
    title = f"tandem-gsmp to ±1%: auto (compiled in {auto.compiling:.0f} s) against differences in SimPy"
    row(title, f"{theirs:,.0f} s", f"{auto.seconds:.2f} s", f"{theirs / auto.seconds:,.0f}×")


def growth(_: Path) -> None:
    head("stations or components", "jackson, ns/event", "compile, s", "repair, ns/event", "compile, s")
    for size in (5, 20, 50, 200):
        paths = 1024 if size < 200 else 128
        both = [
            Timed(study(f"{f.__name__} {size}", f(size)), paths=paths, **PLAIN)
            for f in (workloads.jackson, workloads.repair)
        ]
        row(size, *(cell for timed in both for cell in (f"{timed.ns:,.0f}", f"{timed.compiling:.0f}")))


def variations(_: Path) -> None:
    text = (CONFIGS / "tandem-gsmp.toml").read_text().replace("weibull", "gamma").replace("0.9", "0.55")
    weibull, gamma = (Timed(x, paths=8192, **PLAIN) for x in (study("tandem-gsmp"), study("gamma", text)))
    print(f"\nGamma clocks cost {gamma.ns / weibull.ns:.1f}× what Weibull ones do.")
    lindley = jaxlr.load_study(CONFIGS / "lindley.toml", {"service": 0.5, "customers": 10})
    double, single = (Timed(lindley, paths=20_000_000, method="ipa", float32=x) for x in (False, True))
    for title, timed in (("float64", double), ("float32", single)):
        value, slope = timed.result.to_records()
        errors = [
            (x["value"] / truth - 1, x["stderr"] / truth) for x, truth in ((value, 0.82347517), (slope, 2.46339888))
        ]
        print(f"{title}: {timed.ns:.1f} ns/event; relative errors", *(f"{x:.1e} ± {error:.1e}" for x, error in errors))


def cores(_: Path) -> None:
    print()
    for name, paths in (("lindley", 2_000_000), ("tandem-gsmp", 32_768)):
        one, two = (Timed(study(name), paths=paths, workers=n, **PLAIN) for n in (1, 2))
        print(f"{name}: two cores against one, {one.seconds / two.seconds:.2f}×")


def memory(_: Path) -> None:
    head("lindley", "peak memory, MB")
    for paths, steps in ((200_000, 1000), (2_000_000, 1000), (200_000, 10_000)):
        flags = ["--method", "lr", "--paths", str(paths), "--set", f"customers={steps}"]
        # Under a launcher that is small itself, as a child starts with its parent's peak.
        launcher = (
            "import os, subprocess, sys; print(os.wait4(subprocess.Popen(sys.argv[1:], stdout=-3).pid, 0)[2].ru_maxrss)"
        )
        command = [
            sys.executable,
            "-c",
            launcher,
            sys.executable,
            "-m",
            "jaxlr",
            "grad",
            CONFIGS / "lindley.toml",
            *flags,
        ]
        peak = subprocess.check_output(command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": ""})
        row(f"{paths:,} paths of {steps:,} steps", f"{int(peak) / 1024:.0f}")


PARTS = {
    "speed": speed,
    "peers": against_peers,
    "variations": variations,
    "growth": growth,
    "cores": cores,
    "memory": memory,
}


def use_cores(chosen: set[int]) -> None:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), chosen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--c-source", type=Path, default=Path(__file__).parent / "baseline.c", help="another C program")
    arguments, available = parser.parse_args(), os.sched_getaffinity(0)
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    print(f"Python {sys.version.split()[0]}, JAX {importlib.metadata.version('jax')}, NumPy {np.__version__}")
    # JAX sizes its threads when it starts, so let it see every core.
    study("lindley"), jaxlr.simulate(study("lindley").problem, study("lindley").theta)
    for part in arguments.parts or PARTS:
        use_cores(available if part in ("cores", "memory") else {min(available)})
        PARTS[part](arguments.c_source)


if __name__ == "__main__":
    main()
