"""Go from an accepted move to the next iterate, whose cuts and margins are new.

The line search judges a step by the old cuts, which misleads in two ways. New cuts may undo the step, and
then the next must be shorter. Or a plane may have held the plan back from sliding round its set, step after
step in one direction; then the next planes are laid further ahead, as in Nesterov's method.
"""

import numpy as np

from ocpdsl.scp import line_search
from ocpdsl.scp.subproblem import Move, Step
from ocpdsl.scp.tuning import TUNING, Weights
from ocpdsl.transcription.cycling import Progress
from ocpdsl.transcription.program import Point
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
        onward, cosine, growth = self._trend(point)
        ahead = None
        if not is_settled and cosine > TUNING.alignment and self._is_held_by_planes(point, step):
            ahead = line_search.tried(point, move.point.decisions, TUNING.momentum * onward)
        refreshed, share = self.transcription.advance(point, ahead or move.point, blur)
        if ahead is None:
            self._progress.note(refreshed)
            idle = self._progress.idle
            is_cycling = (idle > 0 and idle % 3 == 0) or (cosine < -TUNING.reversal and growth > 0.5)
            is_undone = move.length > 0 and (
                share < 0.1 or (is_cycling and any(map(len, refreshed.program.sites)))
            )
            # Steps that keep their direction and leave no violation are not being undone.
            is_steady = not idle or (cosine > TUNING.reversal and self.weights.is_local)
            self.weights.restrain(is_steady, self._halving_weight(point, step) if is_undone else None)
        return refreshed, share * stride

    def _trend(self, point: Point) -> tuple[np.ndarray, float, float]:
        """The latest scaled move between accepted points, its cosine with the one before, and their ratio."""
        if len(self._accepted) < 3:
            return np.zeros(0), 0.0, 0.0
        program = point.program
        moves = (
            np.diff([one.decisions[program.mesh.free] for one in self._accepted], axis=0)
            / program.decision_scales
        )
        before, after = np.sqrt(moves**2 @ self.metric) + 1e-300
        return moves[1], moves.prod(0) @ self.metric / before / after, after / before

    def _is_held_by_planes(self, point: Point, step: Step) -> bool:
        """Whether the cost keeps falling by steps that the planes limit, and not the proximal weight."""
        program, weights, (first, second, third) = point.program, self.weights, self._accepted
        is_free = weights.is_local and weights.proximal * step.direction**2 @ self.metric < 0.1 * step.gain
        worthwhile = 3 * self.transcription.negligible(point) * program.row_scales[0]
        is_falling = first.cost > second.cost > third.cost + worthwhile
        return bool(is_free and is_falling and (step.active & program.provisional).any())

    def _halving_weight(self, point: Point, step: Step) -> float:
        """The proximal weight that would about halve this step."""
        mended = np.abs(step.multipliers[1:]) @ np.abs(point.violations - step.violations)[1:]
        return float((step.gain + mended) / (step.direction**2 @ self.metric))
