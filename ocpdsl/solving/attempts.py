"""Run a backend on one mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.compile import angles, guess
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.shooting.stepper import stepper_of
from ocpdsl.shooting.tape import Accuracy, IntegrationFailure
from ocpdsl.solving import diagnosis
from ocpdsl.solving.options import Options
from ocpdsl.transcription import refine
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.monitor import Monitor, Outcome
from ocpdsl.transcription.program import Point
from ocpdsl.transcription.rows import Demands
from ocpdsl.transcription.transcription import Transcription, Unevaluable
from ocpdsl.verification.verify import Shortfall

_FIRST_EPSILON = 1e-6
# Kinks in the dynamics start well rounded, and are sharpened solve by solve.
_ROUNDINGS = (1e-1, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6)
_LAST_ROUNDING = 1e-6
_NEAR_KINK = 0.03  # of the controls' scales


@dataclass(frozen=True)
class Attempt:
    """A backend's outcome on one mesh. Without one, not even the starting plan could be evaluated."""

    status: str
    message: str
    plan: Plan
    transcription: Transcription
    outcome: Outcome | None

    @property
    def point(self) -> Point:
        assert self.outcome is not None
        return self.outcome.point


class Solver:
    """One problem and backend, with the demands that every attempt must meet from now on."""

    def __init__(
        self, compiled: Compiled, expectation: np.ndarray, options: Options, monitor: Monitor
    ) -> None:
        self.compiled, self.expectation, self.options, self.monitor = compiled, expectation, options, monitor
        backoffs = np.zeros(len(compiled.conditions) + len(compiled.boundary.rows))
        epsilon = options.epsilon or _FIRST_EPSILON
        self.is_refinable = any(stage.refinable for stage in compiled.stages)
        published = options.algorithm is not None
        self.demands = Demands(
            Accuracy(),
            epsilon,
            backoffs,
            np.inf,
            rounding=_LAST_ROUNDING,
            as_published=published,
            may_refine=self.is_refinable and not published,
        )
        self.has_drifts = any(condition.drift for condition in compiled.conditions)

    def attempt(
        self,
        plan: Plan,
        earlier: Attempt | None = None,
        *,
        warm: bool = False,
        demands: Demands | None = None,
        shortfalls: Sequence[Shortfall] = (),
    ) -> Attempt:
        """`earlier` lends its multipliers and cuts. A `warm` plan is a solution, and not a mere guess."""
        demands, warm = demands or self.demands, warm or earlier is not None
        for rounding in _ROUNDINGS[warm:] if self.options.algorithm is None else ():
            if not self._is_near_kink(plan, max(3 * rounding, _NEAR_KINK)):
                break
            softened = replace(demands, rounding=rounding, rough=demands.rough or rounding > 1e-4)
            earlier = self._solve(plan, earlier, softened, warm, shortfalls)
            if earlier.status != "converged":
                return earlier
            plan, warm = earlier.plan, True
        attempt = self._solve(plan, earlier, demands, warm, shortfalls)
        ran_into_kink = not self._is_near_kink(plan, _NEAR_KINK) and self._is_near_kink(
            attempt.plan, _NEAR_KINK
        )
        if attempt.status == "stalled" and ran_into_kink:
            return self.attempt(attempt.plan, demands=demands, shortfalls=shortfalls)
        return attempt

    def split(self, plan: Plan, splits: refine.Splits, point: Point | None = None) -> Plan:
        allowed = refine.allowed(self.compiled, plan, splits)
        return refine.split(
            self.compiled, angles.unwrapped(self.compiled, plan), allowed, point.shot if point else None
        )

    def _solve(
        self,
        plan: Plan,
        earlier: Attempt | None,
        demands: Demands,
        warm: bool,
        shortfalls: Sequence[Shortfall],
    ) -> Attempt:
        transcription = Transcription(
            self.compiled,
            plan,
            self.expectation,
            self.options.treatment,
            demands,
            warm,
            earlier.transcription if earlier else None,
            shortfalls,
        )
        self.monitor.best = None
        try:
            outcome = self.options.backend(transcription, self.monitor)
        except (IntegrationFailure, Unevaluable) as failure:
            message = diagnosis.breakdown(transcription, failure)
            if self.monitor.best is None:
                return Attempt("stalled", message, plan, transcription, None)
            outcome = Outcome(Status.STALLED, message, self.monitor.best)
        plan = transcription.plan(outcome.point)
        attempt = Attempt(outcome.status, outcome.message, plan, transcription, outcome)
        if outcome.status != Status.TOO_COARSE:
            return attempt
        finer = self.split(plan, refine.by_steps(outcome.point.shot), outcome.point)
        return self._solve(finer, attempt, demands, True, shortfalls)

    def _is_near_kink(self, plan: Plan, share: float) -> bool:
        for phase, stage in enumerate(self.compiled.stages):
            if (kinks := stepper_of(self.compiled, stage, "flow").kinks) is not None:
                nearby = share * self.expectation[phase, self.compiled.layout.u]
                if (kinks(guess.node_points(self.compiled, plan, phase).T, nearby).full() < 1).any():
                    return True
        return False
