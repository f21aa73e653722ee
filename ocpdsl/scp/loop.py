"""Sequential convex programming, with an exact penalty and weights that adapt."""

import numpy as np

from ocpdsl.scp import line_search, newton
from ocpdsl.scp.advance import Advance
from ocpdsl.scp.model import Model, step_metric
from ocpdsl.scp.stopping import Stopping
from ocpdsl.scp.subproblem import Step
from ocpdsl.scp.tuning import TUNING, Weights
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.transcription.program import Point
from ocpdsl.transcription.transcription import Transcription


def solve(transcription: Transcription, monitor: Monitor) -> Outcome:
    point = transcription.refresh(blur=0.0 if transcription.warm else TUNING.most_blur)
    metric = step_metric(transcription.mesh)
    weights = Weights.first(
        point, transcription.warm, transcription.costates is not None, transcription.demands.penalty
    )
    stopping, advance = Stopping(transcription), Advance(transcription, weights, metric)
    while not monitor.reason_to_stop:
        if transcription.is_too_coarse(point):
            return Outcome(Status.TOO_COARSE, "", point)

        # Linearise.
        model = Model(point, transcription.multipliers(point), metric, weights)

        # Solve the subproblem.
        if (step := _convex_step(model, weights)) is None:
            return Outcome(Status.STALLED, "The cone solver could not solve a subproblem.", point)
        step = newton.accelerated(model, step, weights)
        transcription.remember(point, step.multipliers, step.active)

        # Test.
        if (status := stopping.verdict(model, step, weights)) is not None:
            final = _polished(transcription, point, step) if status is Status.CONVERGED else point
            return Outcome(status, "", final, step.multipliers, step.pressure)

        # Accept or shrink, and renew the cuts there.
        move = line_search.search(point, step, metric, weights)
        weights.adapt(point, step, move, stopping.is_settled)
        point, stride = advance(point, step, move, stopping.is_settled)
        monitor.record(point, stride)
        if stopping.has_arrived(point):
            return Outcome(Status.CONVERGED, "", point)
    return monitor.stopped(point)


def _convex_step(model: Model, weights: Weights) -> Step | None:
    """Under weights that are raised until the subproblem has an answer, and buys no violation."""
    point = model.point
    for _ in range(6):
        penalties = point.program.penalties(weights.penalty)
        # Hard rows give the same step as elastic ones, and sooner, unless a multiplier passes its penalty.
        step = None if weights.elastic or weights.at_penalty else model.step(weights.proximal, None)
        if step is None or _reaches_penalty(point, step, penalties):
            step = model.step(weights.proximal, penalties)
            weights.at_penalty = step is not None and _reaches_penalty(point, step, penalties)
        if step is None:
            weights.proximal, weights.elastic = 30 * weights.proximal, True
        elif weights.is_too_lenient(point, step):
            weights.penalty *= 10
        else:
            break
    return step


def _reaches_penalty(point: Point, step: Step, penalties: np.ndarray) -> bool:
    return bool((np.bincount(point.program.bundles, np.abs(step.multipliers) / penalties) > 0.99).any())


def _polished(transcription: Transcription, point: Point, step: Step) -> Point:
    """Where every row is exact, the last step hardly changes the cost but doubles the digits of the plan."""
    is_exact = not (point.program.provisional.any() or transcription.demands.interim)
    if not is_exact or not 1e-8 < np.abs(step.direction).max(initial=0) < 1e-2:
        return point
    trial = line_search.tried(point, point.decisions, step.direction)
    if trial is None or trial.excess > 1:
        return point
    trial = transcription.refresh(trial)
    return trial if trial.excess <= 1 else point
