"""The constants of SCP, and the weights that follow what each step achieves. All are for scaled values."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.scp.subproblem import Move, Step
from ocpdsl.transcription.program import LARGEST_PENALTY, PENALTY, Point


@dataclass(frozen=True)
class Tuning:
    least_proximal: float = 1e-7  # keeps the subproblem strictly convex
    largest_proximal: float = 1e7  # steps under it are lost in rounding
    steepest_curvature: float = 1e6  # more marks a kink, and would freeze the step
    least_unit: float = 0.01  # of a decision in the split of the Hessian; less would freeze it
    linearity: float = 2e-3  # of a step's gain: curvature that small is not worth finding for the next step
    concave_share: float = 0.03  # of a step's gain: below it, Newton's step would add little
    longest_newton_step: float = 3.0  # a longer one comes from a Hessian that is all but singular
    shortest_share: float = 1e-4  # of a step, below which the line search gives up
    corrections: int = 3  # second-order ones on each trial; more seldom rescue it
    most_shortening: float = 0.6  # of the flight in one step, since its duration multiplies every rate
    patience: int = 6  # iterations without progress before the cost or the violation counts as stuck
    slight: float = 30  # negligible changes of cost: mending a violation worth less keeps a plan optimal
    interim_violation: float = 1e-4  # beyond which multipliers no longer price it
    blur: float = 1e-3  # of the squared step: an error in the cuts that the next step will not notice
    most_blur: float = 1e-5
    alignment: float = 0.5  # the cosine between two steps above which planes are holding the plan back
    momentum: float = 0.9  # the share of the last move by which the next planes are then laid ahead
    reversal: float = 0.9  # a cosine below minus this is a zigzag, as a worst instant swings to and fro


TUNING = Tuning()


@dataclass
class Weights:
    proximal: float  # on the squared step; it acts as a trust region
    penalty: float  # on violations
    floor: float = 0.0  # under the proximal weight, while the iterates cycle
    shift: float = 0.0  # that last made the Hessian convex along the active set
    price: float = 0.0  # the largest recent multiplier
    elastic: bool = False  # the last step left a violation
    at_penalty: bool = False  # or at least had a multiplier as large as its penalty
    is_local: bool = False  # it was taken whole and left none, so its multipliers can be trusted
    is_linear: bool = False  # and no curvature showed along it
    moved: np.ndarray | None = None  # its direction, if it was taken whole

    @staticmethod
    def first(point: Point, is_warm: bool, has_multipliers: bool, penalty: float) -> "Weights":
        """Known multipliers allow bold steps, unless those could carry the plan round an obstacle."""
        if not has_multipliers:
            return Weights(0.1 if is_warm else 1.0, penalty)
        if not point.program.provisional.any():
            return Weights(1e-3, penalty, is_local=True)
        return Weights(0.01 if penalty < PENALTY else 0.1, penalty)  # a low penalty already holds steps back

    def is_too_lenient(self, point: Point, step: Step) -> bool:
        """Whether the cost is buying violations. A penalty below the usual one is meant to let it."""
        before, after = point.program.total(point.violations), point.program.total(step.violations)
        return PENALTY <= self.penalty < LARGEST_PENALTY and after > max(1.01 * before, 1e-7)

    def adapt(self, point: Point, step: Step, move: Move, settled: bool) -> None:
        program, weight, length, ratio = point.program, self.proximal, move.length, move.ratio
        self.elastic, self.is_local = step.is_elastic, length == 1 and not step.is_elastic
        self.is_linear = move.is_linear and length == 1
        self.moved = step.direction if length == 1 else None
        lingering = self.elastic and program.total(step.violations) > 0.3 * program.total(point.violations)
        if self.penalty < PENALTY:
            self.penalty = min(2 * self.penalty, PENALTY)
        elif lingering and length == 1:
            self.penalty = min(10 * self.penalty, LARGEST_PENALTY)
        if length < 1:
            weight = max(weight, 1e-4) * 2 / max(length, 0.05)
        elif settled:  # only feasibility is left, and short steps reach it fastest
            growth = 2 if program.provisional.any() else 10  # planes must still be able to follow
            heavier = min(max(10 * weight, 1e-2), 1.0) if weight < 1 else min(growth * weight, 1e3)
            weight = max(weight, heavier)
        elif abs(ratio - 1) < 0.02 and not program.provisional.any():
            weight *= 0.03
        else:
            weight *= 0.15 if ratio > 0.75 else 0.6 if ratio > 0.4 else 2
        self.proximal = float(np.clip(weight, TUNING.least_proximal, TUNING.largest_proximal))

    def restrain(self, is_steady: bool, needed: float | None) -> None:
        """Hold the weight up while refreshes undo the steps. `needed` would about halve the last one."""
        if needed is not None:
            self.floor = max(3 * self.floor, needed)
        if is_steady:
            self.floor *= 0.35
        self.proximal = max(self.proximal, min(self.floor, TUNING.largest_proximal))
