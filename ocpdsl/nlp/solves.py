"""One IPOPT solve, with the plan that the shot makes of its answer."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocpdsl.nlp.ipopt import Answer
from ocpdsl.nlp.iterates import RUNAWAY
from ocpdsl.nlp.smooth_form import SmoothForm
from ocpdsl.shooting.tape import IntegrationFailure
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.program import Point, Rank

SHORT = 1e-3  # a scaled step that leaves the program as good as unchanged
_GRACE = 0.3  # seconds


@dataclass(frozen=True)
class Solve:
    form: SmoothForm
    answer: Answer
    point: Point  # of the form's program, at the answer
    is_exact: bool  # solved in full, and not rough

    @property
    def step(self) -> np.ndarray:
        return self.answer.variables[self.form.step]

    @cached_property
    def moved(self) -> float:
        return float(np.abs(self.step).max(initial=0))

    @cached_property
    def slack(self) -> float:
        return self.form.slack(self.answer.variables)

    @property
    def is_met(self) -> bool:
        """Whether it did without slacks."""
        return self.slack < 1e-6

    @cached_property
    def multipliers(self) -> np.ndarray:
        return self.form.row_multipliers(self.answer.multipliers)

    @property
    def active(self) -> np.ndarray:
        return np.abs(self.multipliers) > np.abs(self.point.rows)

    @property
    def promise(self) -> float:
        """The fall of the cost, with the worth of the violation that it mended."""
        return self.form.base.cost - self.point.cost + owed(self.form.base, self.multipliers)

    def outcome(self, status: Status, message: str = "") -> Outcome:
        """With the pressure on the bounds of the decisions, but not on the radius."""
        pressure, (low, high) = self.answer.pressure[self.form.step], self.form.base.room()
        pressure = pressure * np.isfinite(np.where(pressure > 0, high, low))
        return Outcome(status, message, self.point, self.multipliers, pressure)


def forces(point: Point, multipliers: np.ndarray) -> np.ndarray:
    """On each bundle of cuts. Those on single cuts pass from one to the next as the worst instant moves."""
    return np.bincount(point.program.bundles, np.abs(multipliers) * (point.program.ranks == Rank.PATH))


def owed(point: Point, multipliers: np.ndarray) -> float:
    """About what it will cost to meet the cuts. A bundle that was idle may take over from a strong one."""
    program, prices = point.program, forces(point, multipliers)
    violations = program.by_bundle(point.violations * (program.ranks == Rank.PATH))
    return float(max(prices @ violations, 0.3 * prices.max() * violations.max()) * program.row_scales[0])


def flown(base: Point, step: np.ndarray) -> tuple[Point, bool]:
    """The point after as much of a step as the shot can fly, and whether that is all of it."""
    # A solve that the clock has stopped still deserves its best iterate.
    deadline = max(base.program.accuracy.deadline, time.perf_counter() + _GRACE)
    program = replace(base.program, accuracy=replace(base.program.accuracy, deadline=deadline))
    for share in 0.5 ** np.arange(10) if np.abs(step).max(initial=0) < RUNAWAY else ():
        try:
            point = program.evaluate(program.moved(base.decisions, share * step), 2000 + 10 * base.steps)
        except IntegrationFailure:
            continue
        if np.isfinite(point.rows).all():
            return point, share == 1
    return base, False
