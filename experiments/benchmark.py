"""Speed against hand-written C and other libraries, growth with size, cores, float32 and memory. Linux only.

    python -m experiments.benchmark [--c-source FILE] [PART ...]

With no PART it runs them all, and writes docs/benchmarks/ a page for this version of Python. Run nothing else
meanwhile. Each time is the best of five, on one core unless it says otherwise, with compiling left out.
"""

import argparse
import contextlib
import importlib.metadata
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jaxlr
from experiments import peers, workloads

ROOT = Path(__file__).parents[1]
CONFIGS, OWN_C = ROOT / "configs", ROOT / "experiments" / "baseline.c"
PLAIN = {"method": "lr", "plain": True}
ROUNDS = 5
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
PAGE: list[str] = []


def study(name: str, text: str | None = None) -> jaxlr.Study:
    if name not in STUDIES:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "study.toml")).write_text(text or (CONFIGS / f"{name}.toml").read_text())
            STUDIES[name] = jaxlr.load_study(path, time=10 if name == "gene-expression" else None)
    return STUDIES[name]


class Timed:
    """A compiled run. Calling it runs it again, and gives its nanoseconds per event."""

    def __init__(self, study: jaxlr.Study, **options: Any) -> None:
        self.run = partial(jaxlr.gradient, study.problem, study.theta, **{"workers": 1} | options)
        self.result = self.run()
        self.compiling = self.result.seconds["compile"]
        self.variance = sum(row["stderr"] ** 2 for row in self.result.to_records() if row["parameter"])

    def __call__(self) -> float:
        return 1e9 * self.run().seconds["run"] / self.result.events


def best(*timers: Callable[[], float]) -> list[float]:
    """The least time of each. They take turns, so that a slow spell of the machine falls on both sides of a ratio."""
    rounds = [[timer() for timer in timers] for _ in range(ROUNDS)]
    return [min(times) for times in zip(*rounds, strict=True)]


def say(line: str) -> None:
    PAGE.append(line)
    print(line, flush=True)


def row(*cells: object) -> None:
    say("| " + " | ".join(map(str, cells)) + " |")


def head(title: str, *cells: str) -> None:
    say(f"\n## {title}\n")
    row(*cells)
    say("|" + "---|" * len(cells))


def c_per_event(source: Path, workload: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", "-O3", "-march=native", source, "-lm", "-o", program := Path(folder, "c")], check=True)
        lines = [line.split() for line in subprocess.check_output([program], text=True).splitlines()]
    return next(float(line[1]) for line in lines if line[0] == workload)


def speed(other_c: Path | None) -> None:
    head("Speed", "workload", "ns/event", "against C", "gradient over value", "default against plain", "compile, s")
    for title, (name, paths, in_c) in WORKLOADS.items():
        runs = [Timed(study(name), paths=paths, **how) for how in (PLAIN, {"order": 0}, {"method": "lr"})]
        programs = [partial(c_per_event, source, in_c) for source in (OWN_C, other_c) if source and in_c]
        plain, value, default, *by_c = best(*runs, *programs)
        own, *others = [f"{theirs / plain:.2f}×" for theirs in by_c] or [""]
        for other in others:
            print(f"{title} against {other_c}: {other}", file=sys.stderr)
        gain = plain * runs[0].variance / (default * runs[2].variance)
        row(title, f"{plain:.1f}", own, f"{plain / value:.1f}×", f"{gain:.1f}×", f"{runs[0].compiling:.1f}")


def against_peers(_: Path | None) -> None:
    tandem = Timed(study("tandem-gsmp"), paths=16_384, **PLAIN)
    gene = Timed(study("gene-expression"), paths=30_000, **PLAIN)
    head("Peers", "comparison", "peer", "jaxlr", "ratio")
    for title, timed, peer in (
        ("tandem-gsmp against SimPy, which gives no gradient", tandem, peers.simpy_per_event),
        ("gene against stochastix with its score", gene, peers.stochastix_per_event),
        ("gene against rebop, which gives no gradient", gene, peers.rebop_per_event),
    ):
        ours, theirs = best(timed, lambda peer=peer: 1e9 * peer())
        row(title, f"{theirs:,.0f} ns", f"{ours:.1f} ns", f"{theirs / ours:,.1f}×")
    auto = Timed(study("tandem-gsmp"), precision=0.01)
    ours, theirs = best(lambda: auto.run().seconds["run"], partial(peers.simpy_to_precision, 0.01))
    title = f"tandem-gsmp to ±1%: auto (compiled in {auto.compiling:.0f} s) against differences in SimPy"
    row(title, f"{theirs:,.0f} s", f"{ours:.2f} s", f"{theirs / ours:,.0f}×")


def growth(_: Path | None) -> None:
    head("Growth", "stations or components", "jackson, ns/event", "compile, s", "repair, ns/event", "compile, s")
    for size in (5, 20, 50, 200):
        paths = 1024 if size < 200 else 256
        both = [
            Timed(study(f"{f.__name__} {size}", f(size)), paths=paths, **PLAIN)
            for f in (workloads.jackson, workloads.repair)
        ]
        pairs = zip(best(*both), both, strict=True)
        row(size, *(cell for ns, timed in pairs for cell in (f"{ns:,.0f}", f"{timed.compiling:.0f}")))


def variations(_: Path | None) -> None:
    text = (CONFIGS / "tandem-gsmp.toml").read_text().replace("weibull", "gamma").replace("0.9", "0.55")
    weibull, gamma = best(*(Timed(x, paths=8192, **PLAIN) for x in (study("tandem-gsmp"), study("gamma", text))))
    head("Gamma clocks", "tandem-gsmp with Weibull clocks, ns/event", "with gamma clocks", "ratio")
    row(f"{weibull:.1f}", f"{gamma:.1f}", f"{gamma / weibull:.1f}×")
    head(
        "Precision", "lindley, 10 million paths by IPA", "ns/event", "relative error of the value", "of the derivative"
    )
    lindley = jaxlr.load_study(CONFIGS / "lindley.toml", {"service": 0.5, "customers": 10})
    both = [Timed(lindley, paths=10_000_000, method="ipa", float32=narrow) for narrow in (False, True)]
    for title, timed, ns in zip(("float64", "float32"), both, best(*both), strict=True):
        pairs = zip(timed.result.to_records(), (0.82347517, 2.46339888), strict=True)
        row(title, f"{ns:.1f}", *(f"{x['value'] / exact - 1:.1e} ± {x['stderr'] / exact:.1e}" for x, exact in pairs))


def cores(_: Path | None) -> None:
    head("Cores", "workload", "two cores against one")
    available = sorted(os.sched_getaffinity(0))

    def on_cores(count: int, timed: Timed) -> float:
        use_cores(set(available[:count]))
        return timed()

    for name, paths in (("lindley", 2_000_000), ("tandem-gsmp", 32_768)):
        one, two = best(*(partial(on_cores, n, Timed(study(name), paths=paths, workers=n, **PLAIN)) for n in (1, 2)))
        row(name, f"{one / two:.2f}×")


def command(name: str, *flags: str, cache: str = "") -> tuple[float, float, float]:
    """The seconds that `jaxlr grad` takes in all and to compile, and its peak memory in MB."""
    # Under a launcher that is small itself, as a child starts with its parent's peak.
    launcher = "import os, subprocess, sys; print(os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)[2].ru_maxrss)"
    grad = [sys.executable, "-m", "jaxlr", "grad", CONFIGS / f"{name}.toml", "--method", "lr", "--json", *flags]
    caching = {"XDG_CACHE_HOME": cache} if cache else {"JAX_COMPILATION_CACHE_DIR": ""}
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", launcher, *grad], env=os.environ | caching, text=True)
    result, peak = output.strip().rsplit("\n", 1)
    return time.perf_counter() - started, json.loads(result)["seconds"]["compile"], int(peak) / 1024


def memory(_: Path | None) -> None:
    head("Memory", "lindley, by the command", "peak memory, MB", "compile, s")
    for paths, steps in ((100_000, 1000), (1_000_000, 1000), (100_000, 10_000)):
        _all, compiling, peak = command("lindley", "--paths", str(paths), "--set", f"customers={steps}")
        row(f"{paths:,} paths of {steps:,} steps", f"{peak:.0f}", f"{compiling:.1f}")
    head("Compilation cache", "tandem-gsmp, 2,000 paths", "whole command, s", "compile, s", "peak memory, MB")
    with tempfile.TemporaryDirectory() as cache:
        for title in ("first run", "repeated"):
            seconds, compiling, peak = command("tandem-gsmp", "--paths", "2000", cache=cache)
            row(title, f"{seconds:.1f}", f"{compiling:.1f}", f"{peak:.0f}")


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
        with contextlib.suppress(ProcessLookupError):  # A worker of the last run may be just ending.
            os.sched_setaffinity(int(thread), chosen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--c-source", type=Path, help="a further C program, for ratios that stay off the page")
    arguments, available = parser.parse_args(), os.sched_getaffinity(0)
    jaxlr.tune_cpu()
    warnings.simplefilter("ignore", jaxlr.AccuracyWarning)
    python, processor = "{}.{}".format(*sys.version_info), Path("/proc/cpuinfo").read_text()
    name = next(iter(re.findall("model name.*: (.*)", processor)), "an unnamed processor")
    family = "".join(f" (family {number})" for number in re.findall("cpu family.*: (.*)", processor)[:1])
    say(f"# Benchmark on Python {python}\n")
    say(
        f"JAX {importlib.metadata.version('jax')}, {len(available)} cores of {name}{family}, "
        f"{'with' if 'avx512f' in processor else 'without'} AVX-512. `make benchmark` writes this page, and\n"
        "[Performance](../performance.md) explains it."
    )
    # JAX sizes its threads when it starts, so let it see every core.
    study("lindley"), jaxlr.simulate(study("lindley").problem, study("lindley").theta)
    for part in arguments.parts or PARTS:
        use_cores(available if part in ("cores", "memory") else {min(available)})
        PARTS[part](arguments.c_source)
    if not arguments.parts:
        (ROOT / "docs" / "benchmarks" / f"python-{python}.md").write_text("\n".join(PAGE) + "\n", "utf-8")


if __name__ == "__main__":
    main()
