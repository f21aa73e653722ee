"""Go from an accepted move to the next iterate, whose cuts and margins are new.

The line search judges a step by the old cuts, which misleads in two ways. New cuts may undo the step, and
then the next must be shorter. Or a plane may have held the plan back from sliding round its set, step after
step in one direction; then the next planes are laid further ahead, as in Nesterov's method.
"""

import numpy as np

from ocpdsl.scp import line_search
from ocpdsl.scp.line_search import Move
from ocpdsl.scp.subproblem import Step
from ocpdsl.scp.tuning import TUNING, Weights
from ocpdsl.transcription.program import Point
from ocpdsl.transcription.progress import Progress
from ocpdsl.transcription.transcription import Transcription


class Advance:
    def __init__(self, transcription: Transcription, weights: Weights, metric: np.ndarray) -> None:
        self.transcription, self.weights, self.metric = transcription, weights, metric
        self._progress = Progress()
        self._accepted: list[Point] = []  # the latest three

    def __call__(self, point: Point, step: Step, move: Move, is_settled: bool) -> tuple[Point, float]:
        """The next iterate, and the largest scaled change on the way to it."""
        self._accepted = [*self._accepted[-2:], move.point]
        stride = move.length * float(np.abs(step.direction).max(initial=0))
        blur = 0.0 if is_settled or stride < 3e-3 else min(TUNING.blur * stride**2, TUNING.most_blur)
        ahead = None if is_settled else self._extrapolated(point, step)
        refreshed, share = self.transcription.advance(point, ahead or move.point, blur)
        if ahead is None:
            self._restrain(point, step, move, refreshed, share)
        return refreshed, share * stride

    def _extrapolated(self, point: Point, step: Step) -> Point | None:
        program, weights = point.program, self.weights
        is_free = weights.is_local and weights.proximal * step.direction**2 @ self.metric < 0.1 * step.gain
        if len(self._accepted) < 3 or not is_free or not (step.active & program.provisional).any():
            return None
        first, second, third = self._accepted
        before, after = (
            np.diff([one.decisions[program.mesh.free] for one in self._accepted], axis=0)
            / program.decision_scales
        )
        cosine = before * after @ self.metric / np.sqrt((before**2 @ self.metric) * (after**2 @ self.metric))
        is_worthwhile = (
            second.cost - third.cost > 3 * self.transcription.negligible(point) * program.row_scales[0]
        )
        if not (cosine > TUNING.alignment and is_worthwhile and second.cost < first.cost):
            return None
        return line_search.tried(point, third.decisions, TUNING.momentum * after)

    def _restrain(self, point: Point, step: Step, move: Move, refreshed: Point, share: float) -> None:
        self._progress.note(refreshed)
        idle, needed = self._progress.idle, None
        is_cycling = idle > 0 and idle % 3 == 0 and any(map(len, refreshed.program.sites))
        if move.length > 0 and (share < 0.1 or is_cycling):
            mended = np.abs(step.multipliers[1:]) @ np.abs(point.violations - step.violations)[1:]
            needed = (step.gain + mended) / (step.direction**2 @ self.metric)
        self.weights.restrain(idle, needed)
