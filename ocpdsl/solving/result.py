"""Run one start, and write down everything about it."""

import platform
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Iteration, Plan, Result
from ocpdsl.solving import coordinates, surrogate
from ocpdsl.solving.options import Options
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.verification import readings, threads


@dataclass(frozen=True)
class Draft:
    """A result without what only figures need (`zones`, `margins` and `limits`), and a way to read that."""

    result: Result
    figures: Callable[[], dict[str, Any]] = dict

    def whole(self) -> Result:
        return replace(self.result, **self.figures())


@threads.single_blas()
def solve_start(
    compiled: Compiled,
    parameters: np.ndarray,
    plan: Plan | None,
    options: Options,
    start: int = 0,
    progress: Callable[[Iteration], object] | None = None,
) -> Draft:
    monitor = Monitor(options.time_limit, options.max_iterations, progress, options.spent)
    with interruptible(lambda: setattr(monitor, "interrupted", True)), np.errstate(all="ignore"):
        compiled, finding = surrogate.solve(compiled, parameters, plan, options, monitor, start)
        attempt, inspection = finding.attempt, finding.inspection
        seconds = time.perf_counter() - monitor.began
        plan, verification = attempt.plan, inspection.verification
        flight = None if inspection.timed_out else inspection.flight
        flown, sigmas = readings.dense(flight) if flight else (None, None)
        objective = compiled.sign * attempt.point.cost if attempt.outcome else np.nan
        result = Result(
            name=compiled.name,
            status=finding.status.value,
            message=finding.message,
            cost=verification.cost if verification.miss < 1e-3 else objective,
            cost_name=compiled.boundary.rows[0].name,
            cost_unit=compiled.cost_unit,
            time_unit=compiled.time_unit,
            times=readings.at_nodes(compiled, plan.times, plan),
            phases={
                stage.name: (float(own[0]), float(own[-1]))
                for stage, own in zip(compiled.stages, plan.times, strict=True)
            },
            series=readings.series(compiled, plan, flown, sigmas),
            flown_times=np.zeros(0) if flown is None else flown[:, 0],
            burns=readings.burns(compiled, plan, flight),
            zones=(),
            plan=plan,
            covariances=readings.at_nodes(compiled, flight.covariances, plan)
            if flight and flight.has_spread
            else None,
            verification=verification,
            history=tuple(monitor.history),
            mesh_error=finding.mesh_error,
            setup_seconds=0.0,
            solve_seconds=seconds - finding.verify_seconds,
            verify_seconds=finding.verify_seconds,
            settings=options.settings() | ({"interrupted": True} if monitor.interrupted else {}),
            versions=dict(_versions()),
            conflicts=finding.conflicts,
            optima=finding.optima,
            filter=flight.loop.filter() if flight else None,
        )

    @threads.single_blas()
    def figures() -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return coordinates.restored(compiled, readings.of_conditions(flight, verification.checks))

    return Draft(coordinates.restored(compiled, result), figures)


@contextmanager
def interruptible(on_interrupt: Callable[[], None]) -> Iterator[None]:
    """Turn the first Ctrl-C into a request to stop. A second one interrupts as usual."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) in (
        None,
        signal.SIG_IGN,
    ):
        yield
        return

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, usual)
        on_interrupt()

    usual = signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


@cache
def _versions() -> dict[str, str]:
    import casadi
    import clarabel
    import scipy

    libraries = {library.__name__: library.__version__ for library in (casadi, clarabel, np, scipy)}
    try:
        own = metadata.version("ocpdsl")
    except metadata.PackageNotFoundError:
        own = "not installed"
    return {"ocpdsl": own, "python": platform.python_version(), **libraries}
