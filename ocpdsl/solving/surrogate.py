"""Solve a problem with kinks or discrete choices by way of its surrogate, which has hidden controls for them.

Whatever the surrogate gives, it is the problem as written that is verified.
"""

from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess, shift
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.scaling import origins, scales
from ocpdsl.solving import budgets, coordinates, explanation, exploration, refinement, repair, switching
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.options import Options
from ocpdsl.solving.repair import Checked
from ocpdsl.solving.run import Finding, Run
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.monitor import Monitor

_INCOMPLETE = "Not every choice of burns to switch off was ruled out, so one may cost less."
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
    norms, near = compiled.surrogate.norms, origins.centred(compiled.surrogate.problem, parameters)
    run = Run(near, parameters, options, monitor)
    guessed = run.guess if plan is None else shift.moved(near, _widened(near, norms, plan), -near.origin)
    solver, guessed, is_solution = budgets.prepared(run.solver, guessed, plan is not None)
    search = exploration.search(refinement.opener(solver), guessed, is_solution, start)
    attempt, mesh_error = refinement.refined(solver, search.best)
    if near.pinned and attempt.converged:
        attempt, is_complete = switching.chosen(solver, attempt)
        attempt = attempt if is_complete else attempt.noting(_INCOMPLETE)
    found = shift.moved(near, attempt.plan, near.origin)
    # At a limit, the best iterate is all there is to show, unless the solve began from a solution.
    is_shown = attempt.status is Status.LIMIT and plan is None
    if not (is_shown or (attempt.converged and _is_tight(compiled, norms, found))):
        return coordinates.solve(compiled, parameters, plan, options, monitor, start)

    if attempt.converged and compiled.stochastics is None:
        stated, checked = _verified(compiled, solver, attempt)
        if not (checked.inspection.verification.ok or checked.inspection.timed_out):
            # Whatever is not due to the slacks is best mended where there are no kinks.
            mended = repair.repaired(solver, repair.verified(solver, attempt, checked.seconds))
            if mended.attempt is not attempt:
                stated, checked = _verified(compiled, solver, attempt := mended.attempt, mended.seconds)
        if (verification := checked.inspection.verification).ok and not checked.inspection.events:
            optima = verification.cost, *(() if near.pinned else search.rivals)
            status, message, _ = explanation.explained(solver, checked, optima)
            return stated, Finding(
                status, message, (), checked.attempt, checked.inspection, mesh_error, checked.seconds, optima
            )
    found = _as_stated(compiled, near, attempt.plan)
    # What is left is the spread, or the little by which a ramp's norm sags below its slack.
    stated, last = coordinates.solve(_on_given_meshes(compiled), parameters, found, options, monitor, 0)
    message = f"{last.message} {attempt.message}".strip() if attempt.converged else last.message
    return stated, replace(last, message=message, mesh_error=mesh_error)


def _as_stated(compiled: Compiled, near: Compiled, plan: Plan) -> Plan:
    """In the user's coordinates, and without the hidden controls."""
    plan = shift.moved(near, plan, near.origin)
    controls = tuple(rows[:, : compiled.layout.controls] for rows in plan.controls)
    return replace(plan, controls=controls, gains=None)


def _verified(
    compiled: Compiled, solver: Solver, attempt: Attempt, seconds: float = 0.0
) -> tuple[Compiled, Checked]:
    """The problem as written, about the plan's origin, and what verification makes of the plan there."""
    plan = _as_stated(compiled, solver.compiled, attempt.plan)
    stated = origins.recentred(compiled, plan)
    own = replace(attempt, plan=shift.moved(stated, plan, -stated.origin))
    sizes = scales.measure(stated, own.plan, scales.expected(stated, guess.first(stated, plan.parameters)))
    return stated, repair.verified(replace(solver, compiled=stated), own, seconds, scales=sizes)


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
