"""Time and memory of the Gateway case and of a growing mesh, as a Markdown table beside the targets.

python examples/benchmark.py [--long] [--repeats N] [--only PART ...]

It needs a POSIX system and an otherwise idle machine. Every measurement has a process of its own, and the
cache of generated code is a temporary folder. Times are medians. Memory is the peak of the largest
process; on Linux, Monte Carlo reports the sum over its workers instead, with shared pages counted once.
"""

import argparse
import contextlib
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

Row = tuple[str, str, str, bool]  # work, measured, target, met
COMMAND = ["-m", "ocpdsl", "solve", "gateway"]
INTERVALS = 200, 2000


@dataclass(frozen=True)
class Run:
    seconds: float
    mebibytes: float
    output: str


def run(arguments: list[str], cache: Path, whole_tree: bool = False) -> Run:
    """Run Python in an empty folder."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        began, peak = time.perf_counter(), 0.0
        process = subprocess.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | {"OCPDSL_CACHE": str(cache)},
            stdout=output,
            stderr=subprocess.STDOUT,
        )
        while not (ended := os.wait4(process.pid, os.WNOHANG if whole_tree else 0))[0]:
            peak = max(peak, tree_mebibytes(process.pid))
            time.sleep(0.2)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(ended[1])
        output.seek(0)
        if process.returncode:
            raise SystemExit(f"`python {' '.join(arguments)}` failed:\n{output.read()}")
        largest = ended[2].ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Run(seconds, max(peak, largest), output.read())


def tree_mebibytes(pid: int) -> float:
    """The proportional set size of a process and its descendants, where the system tells it."""
    with contextlib.suppress(OSError, IndexError):
        own = int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("\nPss:")[1].split()[0]) / 2**10
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        return own + sum(tree_mebibytes(int(child)) for one in lists for child in one.read_text().split())
    return 0.0


def probe(name: str, size: int, cache: Path, repeats: int, whole_tree: bool = False) -> tuple[Any, float]:
    """What one of `PROBES` returns in a process of its own, and that process's memory."""
    done = run(
        [str(Path(__file__).resolve()), "--probe", name, str(size), f"--repeats={repeats}"], cache, whole_tree
    )
    return json.loads(done.output.splitlines()[-1]), done.mebibytes


def verified(solution: Any) -> Any:
    if not solution.ok:
        raise SystemExit(solution.message)
    return solution


def time_resolve(kilometres: int, repeats: int) -> list[float]:
    """The median over moves of the insertion point along each axis, both ways; and the slowest."""
    import numpy as np

    from ocpdsl.specs import load_problem

    problem = load_problem("gateway_free_times", {"free": False})
    first, seconds = verified(problem.solve()), []
    for move in kilometres * np.vstack([np.eye(3), -np.eye(3)]):
        moved, own = {"position": problem.parameters["position"] + move}, []
        for _ in range(repeats):
            began = time.perf_counter()
            verified(problem.solve(parameters=moved, guess=first))
            own.append(time.perf_counter() - began)
        seconds.append(statistics.median(own))
    return [statistics.median(seconds), max(seconds)]


def time_samples(samples: int, repeats: int) -> float:
    from ocpdsl.specs import load_problem

    solution = verified(load_problem("gateway").solve())
    return statistics.median(solution.monte_carlo(samples, seed).seconds for seed in range(repeats))


def time_iteration(intervals: int, repeats: int) -> float:
    """Of a drone with drag that passes a ball, on a fixed mesh. The first solve only warms up."""
    import casadi as ca

    import ocpdsl as ocp

    problem = ocp.Problem("Drone")
    r = problem.state("r", 3, initial=[0, 0, 0], final=[10, 0, 0])
    v = problem.state("v", 3, initial=[0, 0, 0], final=[0, 0, 0])
    a = problem.control("a", 3)
    problem.dynamics({r: v, v: a - 0.05 * v * ca.sqrt(1 + ca.sumsqr(v))})
    problem.phase("flight", duration=6, intervals=intervals)
    problem.require(ocp.outside(r, ocp.Ball(1.5, center=[5, 0.4, 0.2])))
    problem.require(ca.norm_2(a) <= 2)
    problem.minimize(ocp.integral(ca.sumsqr(a)))
    solutions = [verified(problem.solve()) for _ in range(repeats + 1)][1:]
    return statistics.median(one.result.solve_seconds / one.iterations for one in solutions)


def process_row(work: str, runs: list[Run], most_seconds: float, most_mebibytes: float) -> Row:
    seconds, mebibytes = statistics.median(one.seconds for one in runs), max(one.mebibytes for one in runs)
    met = seconds <= most_seconds and mebibytes <= most_mebibytes
    return work, f"{seconds:.1f} s, {mebibytes:.0f} MiB", f"{most_seconds} s, {most_mebibytes} MiB", met


def command_rows(cache: Path, options: argparse.Namespace) -> Iterator[Row]:
    bare, repeats = [*COMMAND, "--samples", "0", "--no-report"], range(options.repeats)
    work = "`ocpdsl solve gateway --samples 0 --no-report`"
    yield process_row(f"{work}, empty cache", [run(bare, cache / f"empty-{n}") for n in repeats], 5, 300)
    run(bare, cache)
    yield process_row("The same, warm cache", [run(bare, cache) for _ in repeats], 3, 300)


def job_rows(cache: Path, options: argparse.Namespace) -> Iterator[Row]:
    runs = [run(COMMAND, cache / f"job-{n}", whole_tree=True) for n in range(options.repeats)]
    yield process_row("`ocpdsl solve gateway`, with 1000 samples and the report, empty cache", runs, 60, 1024)


def resolve_rows(cache: Path, options: argparse.Namespace) -> Iterator[Row]:
    (median, slowest), _ = probe("resolve", 30, cache, options.repeats)
    measured = f"{median:.2f} s; the slowest of six directions {slowest:.2f} s"
    yield "Gateway re-solve after moving the insertion state by 30 km", measured, "0.5 s", median <= 0.5


def sample_rows(cache: Path, options: argparse.Namespace) -> Iterator[Row]:
    few, mebibytes = probe("samples", 1000, cache, options.repeats, whole_tree=True)
    yield "1000 Gateway samples with their drifts", f"{few:.2f} s, {mebibytes:.0f} MiB", "2 s", few <= 2
    if options.long:
        many, mebibytes = probe("samples", 100_000, cache, 1, whole_tree=True)
        measured = f"{many:.0f} s, {many / few:.0f} times that, {mebibytes:.0f} MiB"
        yield "100,000 samples", measured, "110 times, 1024 MiB", many <= 110 * few and mebibytes < 1024


def node_rows(cache: Path, options: argparse.Namespace) -> Iterator[Row]:
    small, large = (probe("iteration", count, cache, options.repeats) for count in INTERVALS)
    work = f"From {INTERVALS[0]} to {INTERVALS[1]} intervals"
    for index, (what, factor, unit) in enumerate([("time per iteration", 1000, "ms"), ("memory", 1, "MiB")]):
        before, after = factor * small[index], factor * large[index]
        measured = f"{after / before:.1f} times ({before:.0f} to {after:.0f} {unit})"
        yield f"{work}, {what}", measured, "12 times", after <= 12 * before


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    software = f"{platform.system()}, Python {platform.python_version()}, CasADi {version('casadi')}"
    return f"Measured on {cores} cores of {processor}; {software}."


PROBES = {"resolve": time_resolve, "samples": time_samples, "iteration": time_iteration}
PARTS = {
    "command": command_rows,
    "job": job_rows,
    "resolve": resolve_rows,
    "samples": sample_rows,
    "nodes": node_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--long", action="store_true", help="also fly 100,000 samples")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--probe", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.probe:
        print(json.dumps(PROBES[options.probe[0]](int(options.probe[1]), options.repeats)))
        return
    print("| Work | Measured | Target | Met |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as cache:
        for part in options.only:
            for work, measured, target, met in PARTS[part](Path(cache), options):
                print(f"| {work} | {measured} | {target} | {'yes' if met else 'no'} |", flush=True)
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
