"""Sequential convex programming, with an exact penalty and weights that adapt."""

import numpy as np

from ocpdsl.scp import curvature, line_search
from ocpdsl.scp.curvature import Guide, Model
from ocpdsl.scp.stopping import Stopping
from ocpdsl.scp.subproblem import Step, Subproblem
from ocpdsl.scp.tuning import Tuning
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.transcription.program import Point
from ocpdsl.transcription.progress import Progress
from ocpdsl.transcription.transcription import Transcription


def solve(transcription: Transcription, monitor: Monitor) -> Outcome:
    metric, stopping, progress = curvature.metric(transcription.mesh), Stopping(transcription), Progress()
    point = transcription.refresh()
    tuning = Tuning.first(point, transcription.costates is not None, transcription.demands.penalty)
    pinned, shift = None, 0.0
    while not monitor.reason_to_stop:
        if transcription.is_too_coarse(point):
            return Outcome(Status.TOO_COARSE, "", point)

        model = Model(point, Guide(transcription.multipliers(point), pinned, shift))
        step, bend = _convex_step(point, model, metric, tuning)
        if step is None:
            return Outcome(Status.STALLED, "The cone solver could not solve a subproblem.", point)
        transcription.remember(point, step.multipliers, step.active)

        if (status := stopping.verdict(point, step, tuning)) == Status.CONVERGED:
            if transcription.blur > 1e-9:
                point = transcription.refresh(point)
                continue
            return Outcome(status, "", _polished(transcription, point, step))
        if status is not None:
            return Outcome(status, "", point, step.multipliers, step.pressure)

        move = line_search.search(point, step, bend, metric, tuning)
        tuning.adapt(point, step, move.length, move.ratio, stopping.is_settled)
        # The exact Hessian is only worth its trouble where its concave part holds the step back.
        matters = step.direction @ model.concave @ step.direction > 0.03 * stopping.gain
        pinned, shift = (
            step.pinned if matters and move.length == 1 and not tuning.elastic else None,
            model.shift,
        )

        stride = move.length * float(np.abs(step.direction).max(initial=0))
        point, share = transcription.advance(point, move.point, min(1e-3 * stride**2, 1e-5))
        progress.note(point)
        is_circling = progress.idle > 0 and progress.idle % 3 == 0 and any(map(len, point.program.sites))
        is_undone = move.length > 0 and (share < 0.1 or is_circling)
        tuning.restrain(progress.idle, stopping.promise / (step.direction**2 @ metric) if is_undone else None)
        monitor.record(point, share * stride)
    return monitor.stopped(point)


def _convex_step(point: Point, model: Model, metric: np.ndarray, tuning: Tuning) -> tuple[Step | None, float]:
    """The subproblem's step, and the model's curvature along it."""
    subproblem, program = Subproblem(point), point.program
    for _ in range(6):
        penalties = program.penalties(tuning.penalty)
        quadratic, linear, hessian = model.convexified(tuning.weight, metric)
        # Hard rows give the same step as elastic ones, and sooner, unless a multiplier passes its penalty.
        step = None if tuning.elastic or tuning.at_penalty else subproblem.solve(quadratic, linear, None)
        if step is None or _reaches_penalty(point, step, penalties):
            step = subproblem.solve(quadratic, linear, penalties)
            tuning.at_penalty = step is not None and _reaches_penalty(point, step, penalties)
        if step is None:
            tuning.weight, tuning.elastic = 30 * tuning.weight, True
        elif tuning.is_too_lenient(point, step):
            tuning.penalty *= 10
        else:
            break
    return step, 0.0 if step is None else float(step.direction @ hessian @ step.direction)


def _reaches_penalty(point: Point, step: Step, penalties: np.ndarray) -> bool:
    return bool((np.bincount(point.program.bundles, np.abs(step.multipliers) / penalties) > 0.99).any())


def _polished(transcription: Transcription, point: Point, step: Step) -> Point:
    """Where every row is exact, the last step hardly changes the cost but doubles the digits of the plan."""
    if point.program.provisional.any() or np.abs(step.direction).max(initial=0) >= 1e-2:
        return point
    trial = line_search.tried(point, point.decisions, step.direction)
    if trial is None or trial.excess > 1:
        return point
    trial = transcription.refresh(trial)
    return trial if trial.excess <= 1 else point
