"""Decide when SCP has converged, or never will."""

import numpy as np

from ocpdsl.scp.subproblem import Step
from ocpdsl.scp.tuning import LARGEST_WEIGHT, Tuning
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.program import LARGEST_PENALTY, Point
from ocpdsl.transcription.transcription import Transcription

_PATIENCE = 6  # iterations without progress


class Stopping:
    def __init__(self, transcription: Transcription) -> None:
        self.transcription = transcription
        self.is_settled = False  # the cost is, whether or not the point is feasible yet
        self.gain = 0.0  # what the last step takes off the cost, beyond paying for feasibility
        self.promise = 0.0  # and off the merit
        self._costs: list[float] = []
        self._violations: list[float] = []  # since the penalty reached its largest

    def verdict(self, point: Point, step: Step, tuning: Tuning) -> Status | None:
        self._note_cost(point, step, tuning)
        if self.is_settled and self.transcription.is_feasible(point):
            return Status.CONVERGED
        if self._is_cornered(point, step, tuning) or self.transcription.is_stuck_in_a_set(7):
            return Status.INFEASIBLE
        if tuning.weight >= LARGEST_WEIGHT:
            return Status.INFEASIBLE if tuning.elastic else Status.STALLED
        return Status.UNBOUNDED if self.transcription.is_unbounded(point) else None

    def _note_cost(self, point: Point, step: Step, tuning: Tuning) -> None:
        program, prices, mended = point.program, np.abs(step.multipliers), point.violations - step.violations
        self.gain = abs(point.rows[0] - program.row_values(step.entries)[0] + prices @ mended)
        self.promise = self.gain + prices[1:] @ np.abs(mended)[1:]
        self._costs.append(point.cost)
        negligible = self.transcription.optimality(point) * max(min(abs(point.rows[0]), 1.0), 1e-3)
        recent = np.ptp(self._costs[-_PATIENCE:]) / program.row_scales[0]
        is_flat = len(self._costs) > _PATIENCE and recent < 10 * negligible
        # A heavy weight makes any gain look small, so judge what a lighter one might give.
        timidity = max(1.0, tuning.weight / max(1.0 if self.is_settled else 1e-2, tuning.floor))
        is_small = self.gain * timidity < negligible * (300 if is_flat else 1)
        # Rows that follow the iterate can keep promising a gain that never comes.
        lately = np.ptp(self._costs[-2 * _PATIENCE :]) / program.row_scales[0]
        is_spent = len(self._costs) > 4 * _PATIENCE and program.provisional.any() and lately < 10 * negligible
        self.is_settled = bool(is_small or is_spent or not program.mesh.compiled.sign)

    def _is_cornered(self, point: Point, step: Step, tuning: Tuning) -> bool:
        """Whether, under the largest penalty, the violation cannot fall or has long failed to."""
        total, seen = point.program.total(point.violations), self._violations
        if not (tuning.elastic and tuning.penalty >= LARGEST_PENALTY):
            seen.clear()
            return False
        seen.append(total)
        is_stationary = len(seen) > 1 and point.program.total(step.violations) > (1 - 1e-4) * total > 0
        return is_stationary or (
            len(seen) > _PATIENCE and min(seen[-_PATIENCE:]) > 0.98 * min(seen[:-_PATIENCE])
        )
