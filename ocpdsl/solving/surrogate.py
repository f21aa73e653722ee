"""Solve a problem with kinks or discrete choices by way of its surrogate, which has hidden controls for them.

Whatever the surrogate gives, it is the problem as written that is verified.
"""

import time
from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess, shift
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.scaling import origins, scales
from ocpdsl.solving import coordinates, switching
from ocpdsl.solving.options import Options
from ocpdsl.solving.run import Finding, Run
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.verification.verify import inspect

_LOOSE = 0.05  # of its peak: a slack that exceeds its norm by more, on average, says little about the problem


def solve(
    compiled: Compiled,
    parameters: np.ndarray,
    plan: Plan | None,
    options: Options,
    monitor: Monitor,
    start: int,
) -> tuple[Compiled, Finding]:
    """As `coordinates.solve`."""
    if compiled.surrogate is None or (options.is_published and not compiled.surrogate.problem.pinned):
        return coordinates.solve(compiled, parameters, plan, options, monitor, start)
    problem, norms = compiled.surrogate.problem, compiled.surrogate.norms
    near, first = coordinates.solve(
        problem, parameters, plan and _widened(problem, norms, plan), options, monitor, start
    )
    attempt, note = first.attempt, ""
    if problem.pinned and attempt.converged:
        attempt, is_complete = switching.chosen(Run(near, parameters, options, monitor).solver, attempt)
        note = (
            ""
            if is_complete
            else " Not every choice of burns to switch off was ruled out, so one may cost less."
        )
    found = shift.moved(near, attempt.plan, near.origin)
    if first.status is not Status.LIMIT and not (attempt.converged and _is_tight(compiled, norms, found)):
        return coordinates.solve(compiled, parameters, plan, options, monitor, start)

    found = replace(
        found, controls=tuple(rows[:, : compiled.layout.controls] for rows in found.controls), gains=None
    )
    if (
        first.attempt.converged
        and first.inspection.verification.ok
        and not problem.pinned
        and compiled.stochastics is None
    ):
        began, stated = time.perf_counter(), origins.recentred(compiled, found)
        own = shift.moved(stated, found, -stated.origin)
        sizes = scales.measure(stated, own, scales.expected(stated, guess.first(stated, parameters)))
        inspection = inspect(stated, own, sizes, deadline=monitor.overtime(1))
        if inspection.verification.ok:
            seconds = first.verify_seconds + time.perf_counter() - began
            return stated, replace(
                first, attempt=replace(attempt, plan=own), inspection=inspection, verify_seconds=seconds
            )
    # What is left is the spread, or the little by which a ramp's norm sags below its slack.
    stated, last = coordinates.solve(_on_given_meshes(compiled), parameters, found, options, monitor, 0)
    optima = last.optima if problem.pinned or compiled.stochastics else first.optima
    return stated, replace(last, message=last.message + note, mesh_error=first.mesh_error, optima=optima)


def _widened(problem: Compiled, norms: tuple[np.ndarray, ...], plan: Plan) -> Plan:
    """The plan with tight slacks, and with every choice left open."""
    controls = (
        np.column_stack([rows, _sizes(norms, rows), np.zeros((len(rows), len(problem.pinned)))])
        for rows in plan.controls
    )
    return replace(plan, controls=tuple(controls), gains=None)


def _sizes(norms: tuple[np.ndarray, ...], rows: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.norm(rows @ matrix.T, axis=1) for matrix in norms]).reshape(-1, len(rows)).T


def _is_tight(compiled: Compiled, norms: tuple[np.ndarray, ...], plan: Plan) -> bool:
    rows, count = np.vstack([own[:-1] for own in plan.controls]), compiled.layout.controls
    slacks = rows[:, count : count + len(norms)]
    return bool(((slacks - _sizes(norms, rows[:, :count])).mean(0) <= _LOOSE * slacks.max(0)).all())


def _on_given_meshes(compiled: Compiled) -> Compiled:
    def build() -> Compiled:
        stages = tuple(replace(stage, refinable=False) for stage in compiled.stages)
        return replace(compiled, stages=stages, _derived={})

    is_refinable = any(stage.refinable for stage in compiled.stages)
    return compiled.derived("on given meshes", build) if is_refinable else compiled
