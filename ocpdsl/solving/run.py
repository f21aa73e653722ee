"""One solve from one start: solve, refine the mesh, verify, and repair what verification finds."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.analysis.verify import Inspection, Shortfall, inspect
from ocpdsl.backends import prox_linear, refine, scp
from ocpdsl.backends.monitor import Monitor, Outcome
from ocpdsl.backends.program import PENALTY, Point
from ocpdsl.backends.rows import Demands
from ocpdsl.backends.transcription import TANGLED, Transcription, Unevaluable
from ocpdsl.compile import guess, scales
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.shooting.shot import Sites
from ocpdsl.shooting.stepper import stepper_of
from ocpdsl.shooting.tape import Accuracy, IntegrationFailure
from ocpdsl.solving import diagnosis, guesses
from ocpdsl.solving.options import Options

_MESH_TOLERANCE = 5e-5  # the relative change of cost on halving every interval that ends refinement
_MOST_INTERVALS = 4000  # that refinement makes
_FIRST_EPSILON = 1e-6
_GENTLE_PENALTY = 0.06
_RETRIES = 4
_REPAIRS = 6
_ROUNDINGS = (1e-1, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6)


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


class Run:
    def __init__(
        self, compiled: Compiled, parameters: np.ndarray, options: Options, monitor: Monitor
    ) -> None:
        self.compiled, self.options, self.monitor = compiled, options, monitor
        self.first_plan = guess.first(compiled, parameters)
        self.expectation = scales.expected(compiled, self.first_plan)
        backoffs = np.zeros(len(compiled.conditions) + len(compiled.boundary.rows))
        self.demands = Demands(Accuracy(), options.epsilon or _FIRST_EPSILON, backoffs, np.inf, rounding=1e-6)
        self.refinable = any(stage.refinable for stage in compiled.stages)
        self.mesh_error: float | None = None
        self.verify_seconds = 0.0
        self._backend = _backend(options)

    def solve(self, plan: Plan | None, start: int) -> tuple[Attempt, Inspection]:
        attempt = self._first(plan, start)
        if attempt.status == "converged" and self.refinable:
            attempt = self._refined(attempt)
        inspection = self._inspect(attempt)
        for round_ in range(_REPAIRS):
            if (
                attempt.status != "converged"
                or inspection.verification.ok
                or not self._demand_more(inspection, round_)
            ):
                break
            repaired = self._attempt(attempt.plan, attempt, shortfalls=inspection.shortfalls)
            if repaired.status != "converged":
                return (
                    replace(attempt, status="limit", message=repaired.message)
                    if repaired.status == "limit"
                    else attempt
                ), inspection
            attempt, inspection = repaired, self._inspect(repaired)
        return attempt, inspection

    def _first(self, given: Plan | None, start: int) -> Attempt:
        compiled, plan, earlier = self.compiled, given or self.first_plan, None
        diagnosis.check_feedback(compiled, plan, self.expectation)
        has_drifts = any(condition.drift for condition in compiled.conditions)
        guided = given or any(one.guess is not None for one in compiled.having("state"))
        if has_drifts and compiled.stochastics and not (guided or self.options.algorithm):
            # The spread about a straight line says nothing, so first find a plan that can be flown.
            relaxed = self._attempt(plan, None, horizon=0.0)
            plan, earlier = (relaxed.plan, relaxed) if relaxed.status == "converged" else (plan, None)
        if start:
            plan = guesses.scattered(compiled, plan, self.expectation, [self.options.seed, start])
        # Under a low first penalty the cost has a say in which way the spread of the drifts passes their sets.
        self.demands = replace(
            self.demands, penalty=_GENTLE_PENALTY if earlier and compiled.stochastics else PENALTY
        )
        attempt = self._attempt(plan, earlier, warm=given is not None)
        self.demands = replace(self.demands, penalty=PENALTY)
        return attempt if self.options.algorithm else self._retried(attempt, plan)

    def _retried(self, attempt: Attempt, plan: Plan) -> Attempt:
        """A failure may be the start's fault: tangled drifts, a mesh too coarse, a saddle or a singularity."""
        if attempt.status in ("converged", "limit"):
            return attempt
        if attempt.outcome and any(condition.drift for condition in self.compiled.conditions):
            again = self._untangled(plan) if attempt.transcription.tangle > TANGLED / 2 else attempt
            return again if again.status in ("converged", "limit") else attempt
        for trial in range(self.refinable if diagnosis.is_convex(self.compiled) else _RETRIES):
            if attempt.status in ("infeasible", "stalled"):
                finer = self._split(plan, refine.uniform(plan, 2 if trial else 4), None)
                again = self._attempt(
                    guesses.scattered(
                        self.compiled, finer, self.expectation, [trial], 0.5 if trial else 0.03
                    ),
                    None,
                )
                attempt = (
                    again
                    if again.status in ("converged", "limit") or (again.outcome and not attempt.outcome)
                    else attempt
                )
        return attempt

    def _untangled(self, plan: Plan) -> Attempt:
        """Lengthen the horizon bit by bit, so that drifts meet each set from outside and pass it on one side."""
        share, stride = 0.05, 0.2
        attempt = self._attempt(
            guesses.scattered(self.compiled, plan, self.expectation, [0], 0.01), None, horizon=share
        )
        while attempt.status == "converged" and share < 1:
            longer = min(share + stride, 1.0)
            probe = Transcription(
                self.compiled,
                attempt.plan,
                self.expectation,
                "adaptive",
                replace(self.demands, horizon=longer),
                True,
            )
            probe.refresh()
            if probe.tangle > TANGLED and stride > 0.02:
                stride /= 2
            else:
                share, stride, attempt = (
                    longer,
                    2 * stride,
                    self._attempt(attempt.plan, attempt, horizon=longer),
                )
        return attempt

    def _refined(self, attempt: Attempt) -> Attempt:
        """Split where the controls ask for it, until halving every interval leaves the cost as it is."""
        change, compiled = 0.0, self.compiled
        has_choice = bool(
            compiled.sign and (compiled.layout.controls or any(s.convex_integrands for s in compiled.stages))
        )
        self.mesh_error = None if has_choice else 0.0
        # Every interval has its own drifts to search and verify, so with those the aim is more modest.
        drifting = any(condition.drift for condition in compiled.conditions)
        tolerance, most = (
            (10 * _MESH_TOLERANCE, 70 * len(compiled.stages))
            if drifting
            else (_MESH_TOLERANCE, _MOST_INTERVALS / 2)
        )
        while attempt.point.program.mesh.intervals < most:
            plan, sizes = attempt.plan, attempt.transcription.scales
            splits, probing = refine.allowed(compiled, plan, refine.by_equalities(attempt.point)), False
            if not (straying := max(own.max() for own in splits) > 1):
                if self.mesh_error is not None and self.mesh_error <= tolerance:
                    break
                probing = change < 5 * tolerance
                splits = (
                    refine.uniform(plan, 2) if probing else refine.by_controls(compiled, plan, sizes.overall)
                )
            size = max(abs(attempt.point.cost), 1e-6 * sizes.rows[0])
            self.demands = replace(self.demands, cost_size=size)
            finer = self._attempt(self._split(plan, splits, attempt.point), attempt)
            if finer.status == "limit":
                return replace(attempt, status="limit", message=finer.message)
            # A finer mesh can hold the same plan, so a dearer one means that the solver lost its way.
            lost = (
                finer.outcome
                and not straying
                and finer.point.cost > attempt.point.cost + 30 * tolerance * size
            )
            if finer.status != "converged" or (lost and finer.point.program.provisional.any()):
                return replace(
                    attempt, message="The solve failed on a finer mesh, so the cost may be above the optimum."
                )
            change, attempt = (
                abs(finer.point.cost - attempt.point.cost) / max(size, abs(finer.point.cost)),
                finer,
            )
            if has_choice:
                self.mesh_error = change if probing else max(change, 2 * tolerance)
        if self.mesh_error is not None and self.mesh_error > tolerance:
            note = f"Refinement stopped at {attempt.point.program.mesh.intervals} intervals, with the cost known to about {self.mesh_error:.0e}."
            return replace(attempt, message=note)
        return attempt

    def _attempt(
        self,
        plan: Plan,
        earlier: Attempt | None,
        *,
        warm: bool = False,
        horizon: float = 1.0,
        shortfalls: Sequence[Shortfall] = (),
    ) -> Attempt:
        """Solve on one mesh. Kinks in the dynamics start well rounded, and are sharpened solve by solve."""
        demands = replace(self.demands, horizon=horizon, rough=horizon < 1)
        for rounding in _ROUNDINGS[bool(earlier or warm) :] if self.options.algorithm is None else ():
            if not self._is_near_kink(plan, 3 * _ROUNDINGS[0] if rounding == _ROUNDINGS[0] else 0.03):
                break
            softer = self._solve(
                plan,
                earlier,
                replace(demands, rounding=rounding, rough=demands.rough or rounding > 1e-4),
                warm,
                shortfalls,
            )
            if softer.status != "converged":
                return softer
            plan, earlier = softer.plan, softer
        attempt = self._solve(plan, earlier, demands, warm, shortfalls)
        if (
            attempt.status == "stalled"
            and not self._is_near_kink(plan, 0.03)
            and self._is_near_kink(attempt.plan, 0.03)
        ):
            return self._attempt(attempt.plan, None, horizon=horizon, shortfalls=shortfalls)
        return attempt

    def _is_near_kink(self, plan: Plan, share: float) -> bool:
        for phase, stage in enumerate(self.compiled.stages):
            if (kinks := stepper_of(self.compiled, stage, "flow").kinks) is not None:
                nearby = share * self.expectation[phase, self.compiled.layout.u]
                if (kinks(guess.node_points(self.compiled, plan, phase).T, nearby).full() < 1).any():
                    return True
        return False

    def _solve(
        self,
        plan: Plan,
        earlier: Attempt | None,
        demands: Demands,
        warm: bool,
        shortfalls: Sequence[Shortfall],
    ) -> Attempt:
        splitting = self.refinable and self.options.algorithm is None
        while True:
            transcription = Transcription(
                self.compiled, plan, self.expectation, self.options.path, demands, warm or bool(earlier)
            )
            transcription.may_refine = splitting and transcription.mesh.intervals < _MOST_INTERVALS / 8
            if earlier is not None:
                transcription.inherit(earlier.transcription)
            if self.options.path == "adaptive":
                transcription.pool.suggested = {
                    one.index: _sites(transcription, one) for one in shortfalls if len(one.times)
                }
            self.monitor.best = None
            try:
                outcome = self._backend(transcription, self.monitor)
            except (IntegrationFailure, Unevaluable) as failure:
                best = self.monitor.best
                message, kept = (
                    diagnosis.breakdown(transcription, failure),
                    best and Outcome("stalled", "", best),
                )
                return Attempt(
                    "stalled", message, transcription.plan(best) if best else plan, transcription, kept
                )
            plan = transcription.plan(outcome.point)
            attempt = Attempt(outcome.status, outcome.message, plan, transcription, outcome)
            if outcome.status != "crowded":
                return attempt
            plan, earlier = self._split(plan, refine.by_steps(outcome.point.shot), outcome.point), attempt

    def _split(self, plan: Plan, splits: refine.Splits, point: Point | None) -> Plan:
        return refine.split(
            self.compiled, plan, refine.allowed(self.compiled, plan, splits), point.shot if point else None
        )

    def _inspect(self, attempt: Attempt) -> Inspection:
        began = time.perf_counter()
        inspection = inspect(
            self.compiled, attempt.plan, scales.measure(self.compiled, attempt.plan, self.expectation)
        )
        self.verify_seconds += time.perf_counter() - began
        return inspection

    def _demand_more(self, inspection: Inspection, round_: int) -> bool:
        """Ask the solver for what verification missed. False if the chosen method is not meant to deliver it."""
        demands, options, conditions = self.demands, self.options, self.compiled.conditions
        on_paths = [one for one in inspection.shortfalls if one.index < len(conditions)]
        if options.algorithm or (on_paths and (options.path == "nodes" or options.epsilon is not None)):
            return False
        if on_paths and options.path == "isoperimetric":
            self.demands = replace(demands, epsilon=demands.epsilon / 300)
            return True
        # First look harder and integrate better. What is left after that is made up by a back-off.
        backoffs = demands.backoffs.copy()
        equalities = [one.equality for one in (*conditions, *self.compiled.boundary.rows)]
        for one in inspection.shortfalls if round_ else ():
            backoffs[one.index] += one.excess if np.isfinite(one.excess) and not equalities[one.index] else 0
        if round_ < 2:
            spiky = inspection.flight is not None and len(inspection.flight.stops)
            steps = (32 if spiky else 4) * demands.accuracy.least_steps
            accuracy = Accuracy(demands.accuracy.tolerance / 20, steps)
            self.demands = replace(
                demands,
                accuracy=accuracy,
                rounding=demands.rounding / 10,
                samples=8 * demands.samples,
                backoffs=backoffs,
            )
            return True
        self.demands = replace(demands, backoffs=backoffs)
        return bool((backoffs != demands.backoffs).any())


def _backend(options: Options) -> Callable[[Transcription, Monitor], Outcome]:
    if options.method == "nlp":
        from ocpdsl.backends import nlp

        return nlp.solve
    weights = options.algorithm
    return (
        scp.solve
        if weights is None
        else lambda transcription, monitor: prox_linear.solve(weights, transcription, monitor)
    )


def _sites(transcription: Transcription, shortfall: Shortfall) -> Sites:
    """The places on the mesh of the instants that verification names."""
    condition = transcription.compiled.conditions[shortfall.index]
    grid = transcription.mesh.grids[condition.phase]
    pieces = np.flatnonzero(~grid.kicks)
    start, end = (grid.times(transcription.decisions, pieces, progress) for progress in (0.0, 1.0))
    which = np.clip(np.searchsorted(start, shortfall.times, side="right") - 1, 0, len(pieces) - 1)
    progress = np.clip((shortfall.times - start[which]) / np.maximum(end - start, 1e-300)[which], 0, 1)
    if condition.drift is None:
        return Sites.at(pieces[which], progress)
    along = np.clip((shortfall.drift_times - shortfall.times) / condition.drift.horizon, 0, 1)
    return Sites.at(pieces[which], progress, np.nan, shortfall.index, progress, along)
