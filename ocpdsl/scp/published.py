"""The prox-linear iteration as published: fixed weights, full steps, and two stopping tests.

The penalty is exact only above the multipliers, which grow without bound as epsilon shrinks. So where
epsilon is the solver's choice, the penalty is raised for as long as slack lingers, and the proximal weight
for as long as a step that passes both tests lands outside the true rows.
"""

import numpy as np

from ocpdsl.kernels.triplets import Triplets
from ocpdsl.model.prox_linear import ProxLinear
from ocpdsl.scp.subproblem import Subproblem
from ocpdsl.shooting.tape import IntegrationFailure
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.transcription.program import Rank
from ocpdsl.transcription.transcription import Transcription

_PATIENCE = 5  # iterations in which the slack should halve
_MOST_RAISE = 1e4  # of the penalty; the cone solver loses its accuracy beyond

_MOST_DAMPING = 1e3  # of the proximal weight; a step is then down to the noise of the cuts


def solve(weights: ProxLinear, transcription: Transcription, monitor: Monitor) -> Outcome:
    point, size = transcription.refresh(), len(transcription.mesh.free)
    # The subproblem's cost has unit weight, so the others are divided by the cost factor.
    proximal = np.full(size, 2 * weights.proximal / weights.cost_factor)
    factor, damping, slacks = 1.0, 1.0, list[float]()
    while not monitor.reason_to_stop:
        soft = np.isin(point.program.ranks, (Rank.PATH, Rank.DYNAMICS))
        step = Subproblem(point).solve(
            Triplets.diagonal(damping * proximal),
            factor * weights.penalty / weights.cost_factor * np.where(soft, 1, 1e3),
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
        slacks.append(float(step.violations.sum()))
        if slacks[-1] <= weights.slack_tolerance:
            if step.direction @ step.direction <= weights.step_tolerance:
                if (
                    transcription.demands.as_published
                    or transcription.is_feasible(point)
                    or damping >= _MOST_DAMPING
                ):
                    return Outcome(Status.CONVERGED, "", point)
                damping *= 4
            slacks.clear()
        elif len(slacks) > _PATIENCE and slacks[-1] > 0.5 * slacks[-1 - _PATIENCE]:
            factor = 1.0 if transcription.demands.as_published else min(10 * factor, _MOST_RAISE)
            slacks.clear()
    return monitor.stopped(point)
