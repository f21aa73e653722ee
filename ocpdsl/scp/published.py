"""The prox-linear iteration as published: fixed weights, full steps, and two stopping tests."""

import numpy as np
from scipy import sparse

from ocpdsl.model.prox_linear import ProxLinear
from ocpdsl.scp.subproblem import Subproblem
from ocpdsl.shooting.tape import IntegrationFailure
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.transcription.program import Rank
from ocpdsl.transcription.transcription import Transcription


def solve(weights: ProxLinear, transcription: Transcription, monitor: Monitor) -> Outcome:
    point, size = transcription.refresh(), len(transcription.mesh.free)
    # The subproblem's cost has unit weight, so the others are divided by the cost factor.
    proximal = sparse.eye_array(size, format="csc") * (2 * weights.proximal / weights.cost_factor)
    while not monitor.reason_to_stop:
        soft = np.isin(point.program.ranks, (Rank.PATH, Rank.DYNAMICS))
        step = Subproblem(point).solve(
            proximal, np.zeros(size), weights.penalty / weights.cost_factor * np.where(soft, 1, 1e3)
        )
        if step is None:
            return Outcome(Status.STALLED, "The cone solver could not solve a subproblem.", point)
        try:
            point = transcription.refresh(
                point.program.evaluate(point.program.moved(point.decisions, step.direction))
            )
        except IntegrationFailure:
            return Outcome(
                Status.STALLED, "A full step could not be flown; raise the proximal weight.", point
            )
        monitor.record(point, float(np.abs(step.direction).max(initial=0)))
        if (
            step.direction @ step.direction <= weights.step_tolerance
            and step.violations.sum() <= weights.slack_tolerance
        ):
            return Outcome(Status.CONVERGED, "", point)
    return monitor.stopped(point)
