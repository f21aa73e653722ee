"""Run one tool on one problem in processes of its own, and judge its answer."""

import json
import os
import statistics
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from judge import CASES, Score, score
from worker import Plan


@dataclass(frozen=True)
class Measurement:
    """Times are in seconds and memory in MiB."""

    first_process: float
    process: float
    repeat: float
    warm_repeat: float | None
    memory: float
    converged: bool
    score: Score


def run(
    python: Path, tool: str, problem: str, repeats: int, scratch: Path, timeout: float
) -> tuple[float, dict[str, Any]]:
    """The process's time from launch to exit, and its answer. Every tool's cache goes in `scratch`."""
    output = scratch / "answer.json"
    command = [python, Path(__file__).with_name(f"with_{tool}.py"), problem, str(repeats), output]
    caches = {name: str(scratch / name) for name in ("XDG_CACHE_HOME", "OCPDSL_CACHE", "OPENSCVX_CACHE_DIR")}
    start = time.perf_counter()
    try:
        result = subprocess.run(
            command, env=os.environ | caches, capture_output=True, text=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise RuntimeError(f"No answer within {timeout:g} s") from None
    seconds = time.perf_counter() - start
    if result.returncode:
        raise RuntimeError(result.stderr.strip() or f"Exit status {result.returncode}")
    return seconds, json.loads(output.read_text())


def measure(python: Path, tool: str, problem: str, runs: int, repeats: int, timeout: float) -> Measurement:
    """One process fills the cache, `runs` more use it, and a last one times the repeat solves."""
    with tempfile.TemporaryDirectory() as scratch:
        first, *later, (_, repeated) = (
            run(python, tool, problem, count, Path(scratch), timeout) for count in [0, *[0] * runs, repeats]
        )
    plan = Plan(**later[-1][1]["plan"])
    return Measurement(
        first_process=first[0],
        process=statistics.median(seconds for seconds, _ in later),
        repeat=repeated["repeat"],
        warm_repeat=repeated.get("warm_repeat"),
        memory=max(answer["memory"] for _, answer in [first, *later]),
        converged=plan.converged,
        score=score(CASES[problem], plan),
    )
