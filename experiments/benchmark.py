"""Speed against hand-written C on one core, and peak memory, through the `jaxlr` command. Linux only.

    python experiments/benchmark.py [--c-source FILE] [--repeats N]

Run nothing else meanwhile. Each time is the best of the repeats, which alternate between C and jaxlr.
"""

import argparse
import importlib.metadata
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
PATHS = {"lindley": 1_000_000, "tandem-ctmc": 100_000, "tandem-gsmp": 30_000}


def grad(workload: str, *flags: object) -> tuple[dict[str, Any], float]:
    """The command's result, and its peak memory in MB."""
    study = HERE.parent / "configs" / f"{workload}.toml"
    command = [sys.executable, "-m", "jaxlr", "grad", study, "--method", "lr", "--json", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as job:
        result = json.load(job.stdout)
        return result, os.wait4(job.pid, 0)[2].ru_maxrss / 1024


def nanoseconds(result: dict[str, Any]) -> float:
    return 1e9 * result["seconds"]["run"] / result["events"]


def work(result: dict[str, Any]) -> float:
    """Time × variance, summed over the derivatives: in proportion to the time to a given accuracy."""
    [measure] = result["measures"].values()
    return result["seconds"]["run"] * sum(entry["stderr"] ** 2 for entry in measure["gradient"].values())


def speed(c_source: Path, repeats: int) -> None:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    c_times, plain, default = ({name: [] for name in PATHS} for _ in range(3))
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "baseline"
        subprocess.run(["cc", "-O3", "-march=native", c_source, "-lm", "-o", program], check=True)
        for _ in range(repeats):
            lines = subprocess.run([program], check=True, capture_output=True, text=True).stdout.splitlines()
            measured = {name: float(time) for name, time, *_ in map(str.split, lines)}
            for name, paths in PATHS.items():
                c_times[name].append(measured[name])
                plain[name].append(grad(name, "--paths", paths, "--plain")[0])
                default[name].append(grad(name, "--paths", paths)[0])
    os.sched_setaffinity(0, cores)

    print("| workload | C, ns/event | jaxlr plain, ns/event | speed against C | default against plain | compile, s |")
    print("|---|---|---|---|---|---|")
    for name in PATHS:
        c, ours = min(c_times[name]), min(map(nanoseconds, plain[name]))
        gain = min(map(work, plain[name])) / min(map(work, default[name]))
        compiling = min(result["seconds"]["compile"] for result in default[name])
        print(f"| {name} | {c:.1f} | {ours:.1f} | {c / ours:.1f}× | {gain:.0f}× | {compiling:.1f} |")


def memory() -> None:
    print("| lindley | peak memory, MB | against the first |\n|---|---|---|")
    first = None
    for paths, steps in ((200_000, 1000), (2_000_000, 1000), (200_000, 10_000)):
        peak = grad("lindley", "--paths", paths, "--set", f"customers={steps}")[1]
        first = first or peak
        print(f"| {paths:,} paths of {steps:,} steps | {peak:.0f} | {peak / first:.2f}× |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--c-source", type=Path, default=HERE / "baseline.c", help="another C program to race")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"Python {sys.version.split()[0]}, JAX {importlib.metadata.version('jax')}\n")
    speed(arguments.c_source, arguments.repeats)
    print()
    memory()


if __name__ == "__main__":
    main()
