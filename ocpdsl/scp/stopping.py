"""Decide when SCP has converged, or never will.

The subproblem's multipliers meet the optimality conditions but for the term (H + weight) d, so the point is
optimal when the step's gain is negligible beside the cost's own variation. A gain that is small only
because the proximal weight is heavy, or a scale is tiny, proves nothing: the step is then found again
without that weight.
"""

import numpy as np

from ocpdsl.scp.model import Model
from ocpdsl.scp.subproblem import Step
from ocpdsl.scp.tuning import TUNING, Weights
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.program import LARGEST_PENALTY, Point
from ocpdsl.transcription.transcription import Transcription


class Stopping:
    def __init__(self, transcription: Transcription) -> None:
        self.transcription = transcription
        self.is_settled = False  # the cost is, whether or not the point is feasible yet
        self._is_optimal = False  # and plainly not for the proximal weight's sake
        self._costs: list[float] = []
        self._violations: list[float] = []  # since the penalty reached its largest

    def verdict(self, model: Model, step: Step, weights: Weights) -> Status | None:
        point, transcription = model.point, self.transcription
        self._costs.append(point.cost)
        negligible = transcription.negligible(point)
        self.is_settled = not transcription.compiled.sign or self._is_settled(
            point, step, weights, negligible
        )
        is_held_back = bool(transcription.compiled.sign) and _is_held_back(model, step, weights, negligible)
        is_slight = np.abs(step.multipliers) @ point.violations < TUNING.slight * negligible
        self._is_optimal = bool(self.is_settled and is_slight and not is_held_back)
        if self.is_settled and self._will_do(point):
            if not is_held_back or _is_stationary(model, weights, negligible):
                return Status.CONVERGED
            self.is_settled, weights.proximal = False, 1e-3 * weights.proximal
        if self._is_cornered(point, step, weights):
            return Status.INFEASIBLE
        if weights.proximal >= TUNING.largest_proximal:
            return Status.INFEASIBLE if weights.elastic else Status.STALLED
        return Status.UNBOUNDED if transcription.is_unbounded(point) else None

    def has_arrived(self, point: Point) -> bool:
        """Whether the last step had only slight violations left to mend, and has mended them."""
        return self._is_optimal and self._will_do(point)

    def _will_do(self, point: Point) -> bool:
        transcription = self.transcription
        if transcription.is_feasible(point):
            return True
        if not transcription.demands.interim or point.violations.max() > TUNING.interim_violation:
            return False
        return bool(
            np.abs(transcription.multipliers(point)) @ point.violations < 3 * transcription.negligible(point)
        )

    def _is_settled(self, point: Point, step: Step, weights: Weights, negligible: float) -> bool:
        def is_flat(iterations: int) -> bool:
            latest = self._costs[-iterations:]
            return max(latest) - min(latest) < 10 * negligible * point.program.row_scales[0]

        count, patience = len(self._costs), TUNING.patience
        # The gain falls in proportion to the weight, so judge what a usual one would give.
        damping = max(1.0, weights.proximal / max(1.0 if self.is_settled else 1e-2, weights.floor))
        if step.gain * damping < negligible * (300 if count > patience and is_flat(patience) else 1):
            return True
        # Rows that follow the iterate can keep promising a gain that never comes.
        return count > 4 * patience and bool(point.program.provisional.any()) and is_flat(2 * patience)

    def _is_cornered(self, point: Point, step: Step, weights: Weights) -> bool:
        """Whether, under the largest penalty, the violation cannot fall or has long failed to."""
        seen, patience = self._violations, TUNING.patience
        if not (weights.elastic and weights.penalty >= LARGEST_PENALTY):
            seen.clear()
            return False
        seen.append(total := point.program.total(point.violations))
        is_stationary = len(seen) > 1 and point.program.total(step.violations) > (1 - 1e-4) * total > 0
        return is_stationary or (
            len(seen) > patience and min(seen[-patience:]) > 0.98 * min(seen[:-patience])
        )


def _is_held_back(model: Model, step: Step, weights: Weights, negligible: float) -> bool:
    """Whether the proximal weight may be why the gain is small."""
    held = weights.proximal * step.direction**2 @ model.metric
    return bool(held >= 0.3 * step.gain and held * weights.proximal >= TUNING.least_proximal * negligible)


def _is_stationary(model: Model, weights: Weights, negligible: float) -> bool:
    """Whether the gain is small without that weight too."""
    # With next to no weight, a step may run far along a plane that holds only nearby.
    lightest = 1e-4 if model.point.program.provisional.any() else TUNING.least_proximal
    free = model.step(max(lightest, weights.floor), None)
    return free is None or free.gain < 3 * negligible + min(300 * negligible, 1e-4)
