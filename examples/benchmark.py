"""Time and memory of the main jobs, as a Markdown table, beside those of an earlier commit.

python examples/benchmark.py [--baseline COMMIT] [--repeats N] [--only PART ...]

It needs a POSIX system and an otherwise idle machine. Every measurement has a process of its own, and the
cache of compiled code is a temporary folder. Times are medians, but the NLP solves each spec once.
Memory is the peak of the largest process; on Linux, Monte Carlo reports the sum over its workers instead,
with shared pages counted once.
"""

import argparse
import compileall
import contextlib
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
COMMAND = ["-m", "ocpdsl", "solve", "gateway"]
INTERVALS = 200, 2000
NLP_LIMIT = 30  # seconds
PEER_PROBLEMS = {
    "brachistochrone": {},
    "dubins": {},
    "mars_descent": {"ground": True},
    "hohmann": {},
    "drone": {},
}


@dataclass(frozen=True)
class Tree:
    """A copy of the package, with a cache of compiled code of its own."""

    folder: Path
    cache: Path

    @staticmethod
    def of(commit: str | None, folder: Path) -> "Tree":
        """Of a commit, or else of the files as they are."""
        source = ROOT
        if commit is not None:
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
            (source := folder / "source").mkdir(parents=True)
            subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, check=True)
        shutil.copytree(source / "ocpdsl", folder / "ocpdsl")
        shutil.copytree(source / "problems", folder / "ocpdsl" / "_bundled")
        compileall.compile_dir(folder / "ocpdsl", quiet=1)
        return Tree(folder, folder / "cache")

    def with_empty_cache(self) -> "Tree":
        return Tree(self.folder, Path(tempfile.mkdtemp(dir=self.folder)))


@dataclass(frozen=True)
class Run:
    seconds: float
    mebibytes: float
    output: str


Rows = Iterator[tuple[str, Run | None]]  # the work, and its measure if this copy can do it


def run(arguments: list[str], tree: Tree, whole_tree: bool = False) -> Run:
    """Run Python in an empty folder."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        began, peak = time.perf_counter(), 0.0
        process = subprocess.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | {"OCPDSL_CACHE": str(tree.cache), "PYTHONPATH": str(tree.folder)},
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


def probe(name: str, argument: object, tree: Tree, repeats: int, whole_tree: bool = False) -> Run:
    """The seconds that one of `PROBES` reports from a process of its own, and that process's memory."""
    done = run(
        [str(Path(__file__).resolve()), "--probe", name, json.dumps(argument), f"--repeats={repeats}"],
        tree,
        whole_tree,
    )
    return Run(json.loads(done.output.splitlines()[-1]), done.mebibytes, "")


def timed(action: Callable[[], Any], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        verified(action())
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def verified(solution: Any) -> Any:
    if not solution.ok:
        raise SystemExit(solution.message)
    return solution


def time_resolve(kilometres: int, repeats: int) -> float:
    """The median over moves of the insertion point along each axis, both ways."""
    import numpy as np

    from ocpdsl.specs import load_problem

    problem = load_problem("gateway_free_times", {"free": False})
    first, moves = verified(problem.solve()), kilometres * np.vstack([np.eye(3), -np.eye(3)])
    cases = [{"position": problem.parameters["position"] + move} for move in moves]
    return statistics.median(
        timed(partial(problem.solve, parameters=one, guess=first), repeats) for one in cases
    )


def time_repeats(_: None, repeats: int) -> float:
    """The sum over the problems of the race against peers, each solved before in this process."""
    from ocpdsl.specs import load_problem

    problems = [load_problem(name, settings) for name, settings in PEER_PROBLEMS.items()]
    for problem in 10 * problems:
        problem.solve()
    return sum(timed(problem.solve, repeats) for problem in problems)


def time_nlp(name: str, _: int) -> float:
    """A solve that is not verified within the limit counts as taking that long."""
    from ocpdsl.specs import load_problem

    problem = load_problem(name)
    problem.solve("nlp", max_iterations=5)  # so that imports and graphs are not counted
    began = time.perf_counter()
    solution = problem.solve("nlp", time_limit=NLP_LIMIT)
    return time.perf_counter() - began if solution.ok else NLP_LIMIT


def time_samples(samples: int, repeats: int) -> float:
    from ocpdsl.specs import load_problem

    solution = verified(load_problem("gateway").solve())
    return statistics.median(solution.monte_carlo(samples, seed).seconds for seed in range(repeats))


def time_verification(_: None, repeats: int) -> float:
    from ocpdsl.specs import load_problem

    return timed(verified(load_problem("gateway").solve()).verify, repeats)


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


def median(runs: Iterable[Run]) -> Run:
    seconds, mebibytes = zip(*((one.seconds, one.mebibytes) for one in runs), strict=True)
    return Run(statistics.median(seconds), max(mebibytes), "")


def command_rows(tree: Tree) -> Rows:
    bare = [*COMMAND, "--samples", "0", "--no-report"]
    yield "`ocpdsl solve gateway --samples 0 --no-report`, empty cache", run(bare, tree.with_empty_cache())
    for _ in range(0 if tree.cache.exists() else 5):  # an earlier commit may need several runs to fill it
        run(bare, tree)
    yield "The same, warm cache", run(bare, tree)


def job_rows(tree: Tree) -> Rows:
    done = run(COMMAND, tree.with_empty_cache(), whole_tree=True)
    yield "`ocpdsl solve gateway`, with 1000 samples and the report, empty cache", done


def robust_rows(tree: Tree) -> Rows:
    for spec in ("gateway", "gateway_robust") * (tree.folder / "ocpdsl/_bundled/gateway_robust.py").exists():
        yield f"`ocpdsl solve {spec}`, as it comes", run([*COMMAND[:-1], spec], tree, whole_tree=True)


def resolve_rows(tree: Tree) -> Rows:
    yield "Gateway re-solve after moving the insertion state by 30 km", probe("resolve", 30, tree, 1)
    yield "Verifying the Gateway plan again", probe("verify", None, tree, 3)


def sample_rows(tree: Tree) -> Rows:
    yield "1000 Gateway samples with their drifts", probe("samples", 1000, tree, 3, whole_tree=True)


def repeat_rows(tree: Tree) -> Rows:
    yield "Repeat solves of five textbook problems, in sum", probe("repeats", None, tree, 5)


def node_rows(tree: Tree) -> Rows:
    for count in INTERVALS:
        yield f"One iteration on {count} intervals", probe("iteration", count, tree, 1)


def nlp_rows(tree: Tree) -> Rows:
    for spec in sorted((ROOT / "problems").glob("[a-z]*.py")):
        if spec.stem not in ("gateway_free_times", "gateway_published", "gateway_robust"):
            is_bundled = (tree.folder / "ocpdsl" / "_bundled" / spec.name).exists()
            yield f"`{spec.stem}` on the NLP", probe("nlp", spec.stem, tree, 1) if is_bundled else None


def in_turns(part: Callable[[Tree], Rows], trees: list[Tree], repeats: int) -> dict[str, list[Run]]:
    """The median of each row for each tree that has it. Taking turns evens out a machine's changing speed."""
    runs: dict[str, dict[Tree, list[Run]]] = {}
    for _ in range(repeats):
        for rows in zip_longest(*map(part, trees), fillvalue=("", None)):
            for tree, (work, done) in zip(trees, rows, strict=True):
                if done is not None:
                    runs.setdefault(work, {}).setdefault(tree, []).append(done)
    return {work: [*map(median, own.values())] for work, own in runs.items()}


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    software = f"{platform.system()}, Python {platform.python_version()}, CasADi {version('casadi')}"
    return f"Measured on {cores} cores of {processor}; {software}."


PROBES = {
    "resolve": time_resolve,
    "verify": time_verification,
    "samples": time_samples,
    "repeats": time_repeats,
    "iteration": time_iteration,
    "nlp": time_nlp,
}
PARTS = {
    "command": command_rows,
    "job": job_rows,
    "robust": robust_rows,
    "resolve": resolve_rows,
    "samples": sample_rows,
    "repeats": repeat_rows,
    "nodes": node_rows,
    "nlp": nlp_rows,
}


def cell(measured: Run) -> str:
    return f"{measured.seconds:.3g} s, {measured.mebibytes:.0f} MiB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--baseline", metavar="COMMIT", help="also measure this commit, and give the ratios")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--probe", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.probe:
        print(json.dumps(PROBES[options.probe[0]](json.loads(options.probe[1]), options.repeats)))
        return
    columns = ["Work", "Measured", *([options.baseline, "Times faster"] if options.baseline else [])]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    with tempfile.TemporaryDirectory() as folder:
        trees = [Tree.of(None, Path(folder, "present"))]
        if options.baseline:
            trees.append(Tree.of(options.baseline, Path(folder, "baseline")))
        for part in options.only:
            ratios = []
            for work, runs in in_turns(PARTS[part], trees, 1 if part == "nlp" else options.repeats).items():
                cells = [work, *map(cell, runs)]
                if len(runs) > 1:
                    ratios.append(runs[1].seconds / runs[0].seconds)
                    cells.append(f"{ratios[-1]:.1f}")
                print(f"| {' | '.join(cells)} |", flush=True)
            if part == "nlp" and ratios:
                print(f"| The median on the NLP | | | {statistics.median(ratios):.1f} |")
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
