"""Sequential convex programming, with an exact penalty and weights that adapt."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.backends import curvature
from ocpdsl.backends.curvature import Corrector, Guide, Model
from ocpdsl.backends.monitor import Monitor, Outcome
from ocpdsl.backends.program import LARGEST_PENALTY, PENALTY, Point
from ocpdsl.backends.progress import Progress
from ocpdsl.backends.subproblem import Step, Subproblem
from ocpdsl.backends.transcription import Transcription
from ocpdsl.shooting.tape import IntegrationFailure

_WEIGHTS = (1e-7, 1e7)
_PATIENCE = 6  # iterations without progress


@dataclass
class _Tuning:
    weight: float  # on the squared step
    penalty: float  # on violations
    floor: float = 0.0  # under the weight, while the iterates go round in circles
    price: float = 0.0  # the largest recent multiplier
    elastic: bool = False  # the last step left a violation
    pinned: np.ndarray | None = None
    shift: float = 0.0


def solve(transcription: Transcription, monitor: Monitor) -> Outcome:
    weights, watch = curvature.metric(transcription.mesh), _Watch(transcription)
    point = transcription.refresh()
    # Known multipliers allow bold steps, unless those could carry the plan round the other side of something.
    tuning = _Tuning(
        1.0 if transcription.costates is None else 0.1 if point.program.provisional.any() else 1e-3,
        transcription.demands.penalty,
    )
    while not monitor.reason_to_stop:
        if transcription.is_crowded(point):
            return Outcome("crowded", "", point)
        model = Model(point, Guide(transcription.multipliers(point), tuning.pinned, tuning.shift))
        step, bend = _convex_step(point, model, weights, tuning)
        if step is None:
            return Outcome("stalled", "The cone solver could not solve a subproblem.", point)
        tuning.shift = model.shift
        transcription.remember(point, step.multipliers, step.active)
        if ending := watch.verdict(point, step, tuning):
            if ending[0] == "converged" and not point.program.provisional.any():
                return Outcome(*ending, _polished(transcription, point, step))
            return Outcome(*ending, point, step.multipliers, step.pressure)
        trial, length, ratio = _line_search(point, step, bend, weights, tuning)
        _adapt(tuning, point, step, length, ratio, watch.is_settled)
        # The exact Hessian is only worth its trouble where the concave part holds the step back.
        matters = step.direction @ model.concave @ step.direction > 0.03 * watch.gain
        tuning.pinned = step.pinned if length == 1 and matters and not tuning.elastic else None
        point, share = transcription.advance(point, trial)
        watch.progress.note(point)
        if length and (share < 0.1 or (watch.progress.idle and watch.progress.idle % 3 == 0)):
            tuning.floor = max(3 * tuning.floor, watch.promise / (step.direction**2 @ weights))
        tuning.floor *= 1 if watch.progress.idle else 0.35
        tuning.weight = max(tuning.weight, min(tuning.floor, _WEIGHTS[1]))
        monitor.record(point, share * length * float(np.abs(step.direction).max(initial=0)))
    return monitor.stopped(point)


def _convex_step(
    point: Point, model: Model, weights: np.ndarray, tuning: _Tuning
) -> tuple[Step | None, float]:
    """The subproblem's step, and the curvature along it."""
    subproblem, program = Subproblem(point), point.program
    for _ in range(6):
        penalties = program.penalties(tuning.penalty)
        quadratic, pull, hessian = model.convexified(tuning.weight, weights)
        step = None if tuning.elastic else subproblem.solve(quadratic, pull, None)
        if step is None or (np.bincount(program.bundles, np.abs(step.multipliers) / penalties) > 1).any():
            step = subproblem.solve(quadratic, pull, penalties)
        if step is None:
            tuning.weight, tuning.elastic = 30 * tuning.weight, True
        elif PENALTY <= tuning.penalty < LARGEST_PENALTY and point.program.total(step.violations) > max(
            1.01 * point.program.total(point.violations), 1e-7
        ):
            tuning.penalty *= 10  # the cost is buying violations
        else:
            break
    return step, 0.0 if step is None else float(step.direction @ hessian @ step.direction)


def _line_search(
    point: Point, step: Step, bend: float, weights: np.ndarray, tuning: _Tuning
) -> tuple[Point, float, float]:
    """The longest step that delivers some of its predicted decrease, its length, and the share delivered."""
    program, sizes = point.program, np.bincount(point.program.bundles, np.abs(step.multipliers))
    tuning.price = max(float(sizes[1:].max(initial=0)), 0.3 * tuning.price)
    # Any prices above the multipliers make an exact penalty; higher ones only punish curvature.
    prices = np.minimum(
        1.5 * sizes + 0.05 * tuning.price + 1e-3, program.by_bundle(program.penalties(tuning.penalty))
    )

    def merit(rows: np.ndarray) -> float:
        return float(rows[0] + prices @ program.by_bundle(program.violations(rows)))

    start, corrector, length = merit(point.rows), None, 1.0
    noise = (
        1e-12 * (1 + abs(start))
        + 0.02 * program.accuracy.tolerance * prices[program.bundles[program.equalities]].sum()
    )
    while length > 1e-4:
        promised = point.entries + length * (step.entries - point.entries)
        linear = start - merit(program.row_values(promised))
        predicted = max(linear - length**2 * bend / 2, linear / 4, 0) + noise
        trial, ratio = _trial(point, point.decisions, length * step.direction), -np.inf
        for attempt in range(4):
            if trial is None or (reached := (start - merit(trial.rows) + 2 * noise) / predicted) <= ratio:
                break
            best, ratio, gained = trial, reached, reached - ratio
            if ratio > 0.75 or attempt == 3 or gained < 0.3 * (0.1 - ratio):
                break
            corrector = corrector or Corrector(point, step, weights)
            correction = corrector(trial, promised)
            trial = (
                _trial(point, trial.decisions, correction) if np.abs(correction).max(initial=0) < 1 else None
            )
        if ratio > 0.01:
            return best, length, ratio
        length *= 0.4 if ratio > -3 else 0.2
    return point, 0.0, 0.0


def _trial(point: Point, decisions: np.ndarray, step: np.ndarray) -> Point | None:
    """None where the dynamics or a condition cannot be evaluated, so that a shorter step is tried."""
    try:
        trial = point.program.evaluate(point.program.moved(decisions, step), 600 + 10 * point.steps)
    except IntegrationFailure:
        return None
    return trial if np.isfinite(trial.rows).all() else None


def _polished(transcription: Transcription, point: Point, step: Step) -> Point:
    """The last step hardly changes the cost, but it doubles the digits of the plan."""
    trial = (
        _trial(point, point.decisions, step.direction)
        if np.abs(step.direction).max(initial=0) < 1e-2
        else None
    )
    if trial is None or trial.excess > 1:
        return point
    trial = transcription.refresh(trial)
    return trial if trial.excess <= 1 else point


def _adapt(tuning: _Tuning, point: Point, step: Step, length: float, ratio: float, settled: bool) -> None:
    tuning.elastic = bool((step.violations > np.maximum(point.program.allowances, 1e-7)).any())
    if tuning.penalty < PENALTY:
        tuning.penalty = min(tuning.penalty * 2, PENALTY)
    elif (
        tuning.elastic
        and length == 1
        and point.program.total(step.violations) > 0.3 * point.program.total(point.violations)
    ):
        tuning.penalty = min(10 * tuning.penalty, LARGEST_PENALTY)
    if length < 1:
        tuning.weight = max(tuning.weight, 1e-4) * 2 / max(length, 0.05)
    elif settled:  # only feasibility is left, and short steps reach it fastest
        tuning.weight = max(tuning.weight, min(max(10 * tuning.weight, 1e-2), 1.0))
    else:
        tuning.weight *= (
            0.03
            if abs(ratio - 1) < 0.02 and not point.program.provisional.any()
            else 0.15
            if ratio > 0.75
            else 0.6
            if ratio > 0.4
            else 2
        )
    tuning.weight = float(np.clip(tuning.weight, *_WEIGHTS))


class _Watch:
    """Decides when the iterates have converged, or never will."""

    def __init__(self, transcription: Transcription) -> None:
        self.transcription, self.is_settled, self.gain = transcription, False, 0.0
        self.progress, self.promise = Progress(), 0.0
        self._costs, self._totals = list[float](), list[float]()

    def verdict(self, point: Point, step: Step, tuning: _Tuning) -> tuple[str, str] | None:
        program = point.program
        size = self.transcription.optimality(point) * max(min(abs(point.rows[0]), 1.0), 1e-3)
        # What the step gains beyond paying for feasibility, and what a less timid one might.
        gain = self.gain = abs(
            point.rows[0]
            - program.row_values(step.entries)[0]
            + np.abs(step.multipliers) @ (point.violations - step.violations)
        )
        self.promise = gain + np.abs(step.multipliers[1:]) @ np.abs(point.violations - step.violations)[1:]
        self._costs.append(point.cost)
        flat = (
            len(self._costs) > _PATIENCE
            and np.ptp(self._costs[-_PATIENCE:]) < 10 * size * program.row_scales[0]
        )
        timid = max(1.0, tuning.weight / max(1.0 if self.is_settled else 1e-2, tuning.floor))
        self.is_settled = bool(
            gain * timid < size or (flat and gain * timid < 300 * size) or not program.mesh.compiled.sign
        )
        if self.is_settled and self.transcription.is_feasible(point):
            return "converged", ""
        total = point.program.total(point.violations)
        self._totals = [*self._totals, total] if tuning.elastic and tuning.penalty >= LARGEST_PENALTY else []
        cornered = (
            self._totals
            and point.program.total(step.violations) > (1 - 1e-4) * total > 0
            and len(self._totals) > 1
        )
        if (
            cornered
            or self.transcription.is_stuck_in_a_set(7)
            or (
                len(self._totals) > _PATIENCE
                and min(self._totals[-_PATIENCE:]) > 0.98 * min(self._totals[:-_PATIENCE])
            )
        ):
            return "infeasible", ""
        if tuning.weight >= _WEIGHTS[1]:
            return ("infeasible" if tuning.elastic else "stalled"), ""
        if self.transcription.is_unbounded(point):
            return "unbounded", ""
        return None
