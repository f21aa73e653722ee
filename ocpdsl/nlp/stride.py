"""How far the next solve may go. Its planes, margins and cuts hold only near where they were made."""

import numpy as np

from ocpdsl.nlp import convergence
from ocpdsl.nlp.iterates import RUNAWAY
from ocpdsl.nlp.solves import SHORT, Solve, flown
from ocpdsl.transcription.program import Point
from ocpdsl.transcription.transcription import Transcription

_DRIFT_RADIUS = 0.2  # a drift magnifies a step, so its planes hold only this near
_FIRST_FENCE = 3.0  # on the scaled step, after a solve has run away
_LEAST_DAMPING, _MOST_DAMPING = 0.1, 1e3  # of a plan that is tied down
_CURVATURE = 0.3  # of what a step showed: the rest is usually mended by the cuts that it left
_FIRST_CURVATURE = 0.02  # about a solution with drifts, whose free directions would run to the radius
_FORGETTING = 0.3  # of the curvature, after a step that kept half of its promise
_ALIGNED, _MOMENTUM = 0.7, 0.9  # the cosine between two moves, and the share of the last to go ahead by
_WORTHWHILE = 1e-4  # a fall of the scaled cost, for going ahead
_GROSS = 0.01  # a scaled violation
_TRIES = 3  # with another radius, of a solve that lost a feasible plan or seemed held back


class Stride:
    def __init__(self, transcription: Transcription, has_drifts: bool) -> None:
        self._transcription = transcription
        self.radius = _DRIFT_RADIUS if has_drifts else np.inf  # the largest scaled step that planes bear
        self.fence = np.inf  # and that IPOPT does
        self.curvature = _FIRST_CURVATURE * (has_drifts and transcription.warm)  # of the cost of meeting cuts
        self.damping = self.margin = 0.0  # while the last cuts are met
        self.solutions: list[Point] = []  # the latest three
        self._violations: list[float] = []  # that each step left
        self._retreats = self._widenings = 0

    def limits(self, point: Point) -> tuple[float, float, float]:
        """The largest step, the price of its square, and the margin by which planes must be cleared."""
        if self._transcription.penetration > 0.1:
            self.radius = min(self.radius, _DRIFT_RADIUS)
        room = 2 * point.violations[point.program.equalities].sum()  # to close the gaps between intervals
        return min(max(self.radius, room), self.fence), max(self.damping, self.curvature), self.margin

    def is_fenced_in(self, last: Solve) -> bool:
        """Iterates can run away through plans that cannot be flown. So solve again within a fence, which
        widens when it is in the way. Only a cost that keeps falling over feasible plans is unbounded."""
        base, is_solved, violation = last.form.base, last.answer.is_solved, last.point.violations.max()
        is_sound = is_solved and last.point is not base and violation < 1e-3 * (1 + last.moved)
        is_lost = not is_solved and violation > max(base.violations.max(), 1)
        if self.fence == np.inf and not is_sound and last.moved > (_FIRST_FENCE if is_lost else RUNAWAY**0.5):
            self.fence = _FIRST_FENCE
            return True
        if last.form.radius == self.fence < RUNAWAY / 100 and (
            last.moved > 0.9 * self.fence or not is_solved
        ):
            self.fence *= 10
            return not is_solved
        return False

    def retreats_from(self, last: Solve) -> bool:
        """A solve from a feasible plan that fails, or ends dearer, is repeated nearer to that plan."""
        base = last.form.base
        if base.excess > 1 or self._retreats == _TRIES or not self._transcription.warm:
            return False
        noise = 1e-4 if last.is_exact else 30 * max(1e-3, self._transcription.optimality(base))
        if last.answer.is_solved and last.point.rows[0] <= base.rows[0] + noise:
            return False
        self._retreats, self.radius = self._retreats + 1, 0.1 * np.clip(last.moved, SHORT, 1)
        return True

    def ahead(self, last: Solve) -> Point | None:
        """Planes hold a plan back from sliding round its set, solve after solve in one direction. Then the
        next are laid further on, as in Nesterov's method."""
        program = last.form.program
        self.solutions = [*self.solutions[-2:], last.point]
        if (
            len(self.solutions) < 3
            or self.damping
            or not (last.is_met and last.active[program.provisional].any())
        ):
            return None
        first, second, third = (one.cost for one in self.solutions)
        moves = np.diff([one.decisions[program.mesh.free] for one in self.solutions], axis=0)
        earlier, latest = moves / program.decision_scales
        is_steady = earlier @ latest > _ALIGNED * np.linalg.norm(earlier) * np.linalg.norm(latest)
        if not (is_steady and first > second > third + _WORTHWHILE * program.row_scales[0]):
            return None
        point, is_whole = flown(last.point, _MOMENTUM * latest)
        return point if is_whole else None

    def adapt(self, last: Solve, share: float, debt: float, violation: float) -> None:
        """After a step, of which this share was taken, and whose new cuts will cost so much to meet.

        Cuts that had no force have no price yet. If they are as violated as lately, the steps go in circles.
        """
        transcription, base = self._transcription, last.form.base
        self.damping = self.margin = 0.0
        is_undone = debt > max(last.promise / 2, convergence.negligible(transcription, base) / 2)
        if is_undone and last.is_met and (transcription.warm or len(self.solutions) > 1):
            seen = _CURVATURE * debt / base.program.row_scales[0] / (last.step @ last.step + 1e-20)
            self.curvature = min(max(seen, 2 * self.curvature), _MOST_DAMPING)
        else:
            self.curvature *= _FORGETTING
        is_circling = last.is_met and violation > max(
            _GROSS, 0.9 * max(self._violations[-3:], default=np.inf)
        )
        self._violations.append(violation)
        if share < 1 or is_circling:
            self.radius = 0.4 * share**0.5 * last.moved
        else:
            has_gained = last.point.cost < base.cost and not is_undone
            self.radius *= 2 if has_gained and last.moved > 0.9 * self.radius else 1.2

    def tie_down(self, last: Solve, point: Point) -> None:
        """Once the cost has settled, the plan still slides in directions that cost nothing, and each slide
        moves the worst instants. So price the step, and clear the planes by as much as is still violated."""
        slight = convergence.slight(self._transcription, point) / point.program.row_scales[0]
        price = 200 * slight / (last.step @ last.step + 1e-20)
        self.damping = float(np.clip(max(price, 30 * self.damping), _LEAST_DAMPING, _MOST_DAMPING))
        force = np.abs(last.multipliers[last.form.program.provisional]).sum() + 1e-20
        left = point.violations[point.program.provisional].max(initial=0)
        self.margin = min(self.margin + left, 2 * slight / force)

    def has_held_back(self, last: Solve, point: Point) -> bool:
        """Whether a solve that seems optimal leant on these limits. If so, they give way."""
        form, scale = last.form, last.form.program.row_scales[0]
        if 10 * self.curvature * (last.step @ last.step) * scale > convergence.slight(
            self._transcription, point
        ):
            return True
        small = convergence.negligible(self._transcription, point)
        slope = np.abs(last.answer.pressure[form.step])[np.abs(last.step) > 0.9 * form.radius].sum()
        if slope * max(last.moved, 10 * SHORT) * scale < small:
            return False
        # At a corner, each plane promises a gain that the next takes back, however wide the radius.
        self._widenings = self._widenings + 1 if abs(point.cost - form.base.cost) < small else 0
        self.radius *= 3
        return self._widenings <= _TRIES
