"""The weights of SCP, and how they follow what each step achieves."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.scp.subproblem import Step
from ocpdsl.transcription.program import LARGEST_PENALTY, PENALTY, Point

LEAST_WEIGHT, LARGEST_WEIGHT = 1e-7, 1e7


@dataclass
class Tuning:
    weight: float  # on the squared step
    penalty: float  # on violations
    floor: float = 0.0  # under the weight, while the iterates go round in circles
    price: float = 0.0  # the largest recent multiplier
    elastic: bool = False  # the last step left a violation
    at_penalty: bool = False  # or at least had a multiplier as large as its penalty

    @staticmethod
    def first(point: Point, has_multipliers: bool, penalty: float) -> "Tuning":
        """Known multipliers allow bold steps, unless those could carry the plan round an obstacle."""
        if not has_multipliers:
            return Tuning(1.0, penalty)
        if not point.program.provisional.any():
            return Tuning(1e-3, penalty)
        return Tuning(0.01 if penalty < PENALTY else 0.1, penalty)  # a low penalty already holds steps back

    def is_too_lenient(self, point: Point, step: Step) -> bool:
        """Whether the cost is buying violations. A penalty below the usual one is meant to let it."""
        before, after = point.program.total(point.violations), point.program.total(step.violations)
        return PENALTY <= self.penalty < LARGEST_PENALTY and after > max(1.01 * before, 1e-7)

    def adapt(self, point: Point, step: Step, length: float, ratio: float, settled: bool) -> None:
        """`ratio` is the actual over the predicted decrease, at the `length` that the line search took."""
        program = point.program
        self.elastic = bool((step.violations > np.maximum(program.allowances, 1e-7)).any())
        lingering = self.elastic and program.total(step.violations) > 0.3 * program.total(point.violations)
        if self.penalty < PENALTY:
            self.penalty = min(2 * self.penalty, PENALTY)
        elif lingering and length == 1:
            self.penalty = min(10 * self.penalty, LARGEST_PENALTY)

        if length < 1:
            self.weight = max(self.weight, 1e-4) * 2 / max(length, 0.05)
        elif settled:  # only feasibility is left, and short steps reach it fastest
            heavier = min(max(10 * self.weight, 1e-2), 1.0) if self.weight < 1 else min(2 * self.weight, 1e3)
            self.weight = max(self.weight, heavier)
        elif abs(ratio - 1) < 0.02 and not program.provisional.any():
            self.weight *= 0.03
        else:
            self.weight *= 0.15 if ratio > 0.75 else 0.6 if ratio > 0.4 else 2
        self.weight = float(np.clip(self.weight, LEAST_WEIGHT, LARGEST_WEIGHT))

    def restrain(self, idle: int, needed: float | None) -> None:
        """Hold the weight up while refreshes undo the steps. `needed` would about halve the last one."""
        if needed is not None:
            self.floor = max(3 * self.floor, needed)
        if not idle:
            self.floor *= 0.35
        self.weight = max(self.weight, min(self.floor, LARGEST_WEIGHT))
