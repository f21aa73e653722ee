"""What every tool's process does: solve one problem, time any repeats, and write the answer as JSON."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

Rows = list[list[float]]


@dataclass
class Plan:
    """Controls in a form that leaves no doubt about the hold.

    On interval k they run linearly from `starts[k]` to `ends[k]`. A coasting plan has instead two
    `impulses`, at the first and the last of `times`.
    """

    converged: bool
    times: list[float]
    starts: Rows = field(default_factory=list)
    ends: Rows = field(default_factory=list)
    impulses: Rows = field(default_factory=list)


@dataclass
class Solver:
    """A problem set up in one tool. `solve` starts from the stated guess, `resolve` from its result."""

    solve: Callable[[], Any]
    read: Callable[[Any], Plan]
    resolve: Callable[[Any], Any] | None = None


def peak_mebibytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's size at the fork.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Bytes on macOS.


def median_seconds(action: Callable[[], Any], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def serve(set_up: Callable[[str], Solver]) -> None:
    """Handle the command line PROBLEM REPEATS OUTPUT."""
    name, repeats, output = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    solver = set_up(name)
    result = solver.solve()
    answer = {"plan": asdict(solver.read(result)), "memory": peak_mebibytes()}
    if repeats:
        answer["repeat"] = median_seconds(solver.solve, repeats)
        if resolve := solver.resolve:
            answer["warm_repeat"] = median_seconds(lambda: resolve(result), repeats)
    output.write_text(json.dumps(answer))
