"""The direct NLP: IPOPT on the collocation, with elements, cuts and margins renewed between solves."""

import time
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.nlp import convergence, ipopt, samples
from ocpdsl.nlp.collocation import Fidelity
from ocpdsl.nlp.iterates import RUNAWAY, Iterates
from ocpdsl.nlp.smooth_form import Restraint, SmoothForm
from ocpdsl.shooting.tape import IntegrationFailure
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.cycling import Progress
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.transcription.program import LARGEST_PENALTY, PENALTY, Point, Rank
from ocpdsl.transcription.transcription import Transcription

_ROUNDS = 80
_DRIFT_RADIUS = 0.2  # a drift magnifies a step, so its planes hold only this near
_FIRST_FENCE = 3.0  # on the scaled step, after a solve has run away
_NEAR = 3e-3  # a change in the last round below which the next may be the last, and so is solved in full
_SETTLING = 1e-4  # and one below which the drifts are collocated too, which costs several times as much
_ROUGH = 1e-3  # IPOPT's tolerance while planes still move
_SAMPLED = 2e-6  # and at the finest under a condition that is not convex, along which plans slide
_ROUGH_ELEMENTS = 1e-6  # and the error of an element, which is also that about a mere guess
_SHORT = 1e-3  # a scaled step that leaves the program as good as unchanged
_TANGENTS = 0.5  # the share of the force on a path that may come from cuts which were idle
_FINE = 0.04  # a tightening of the elements that makes them more exact than the shot
_MOST_MISMATCH = 1e-4  # scaled, that may be put down to the shot
_MOST_DAMPING = 1e3
_PATIENCE = 8  # rounds in which the violation must fall
_GRACE = 0.3  # seconds
_TRIES = 3  # with another radius, of a solve that lost a feasible plan or seemed held back


@dataclass(frozen=True)
class _Solve:
    form: SmoothForm
    answer: ipopt.Answer
    point: Point  # of the form's program, at the answer
    is_exact: bool  # solved in full, and not rough

    @property
    def moved(self) -> float:
        return float(np.abs(self.answer.variables[self.form.step]).max(initial=0))

    @property
    def multipliers(self) -> np.ndarray:
        return self.form.row_multipliers(self.answer.multipliers)

    def outcome(self, status: Status, message: str = "") -> Outcome:
        """With the pressure on the bounds of the decisions, but not on the radius."""
        pressure, (low, high) = self.answer.pressure[self.form.step], self.form.base.room()
        pressure = pressure * np.isfinite(np.where(pressure > 0, high, low))
        return Outcome(status, message, self.point, self.multipliers, pressure)


def solve(transcription: Transcription, monitor: Monitor) -> Outcome:
    rounds = _Rounds(transcription, monitor)
    for _ in range(_ROUNDS):
        if monitor.reason_to_stop:
            return monitor.stopped(rounds.point)
        if (outcome := rounds.judge(rounds.solve())) is not None:
            return outcome
    return Outcome(Status.STALLED, f"The cuts had not settled after {_ROUNDS} solves.", rounds.point)


class _Rounds:
    """What one solve hands on to the next."""

    def __init__(self, transcription: Transcription, monitor: Monitor) -> None:
        self.transcription, self.monitor, self.progress = transcription, monitor, Progress()
        self.is_sampled = samples.suggest(transcription)
        self.point = point = transcription.refresh()
        demands, self.is_guess = transcription.demands, not transcription.warm
        has_drifts = demands.horizon > 0 and any(one.drift for one in transcription.compiled.conditions)
        self.radius = _DRIFT_RADIUS if has_drifts else np.inf  # the largest scaled step that planes bear
        self.fence = np.inf  # and that IPOPT does
        self.change = 1.0  # in scaled cost and violation, over the last solve and its refresh
        self.damping = self.margin = 0.0  # while the last cuts are met
        self.step = np.zeros(len(transcription.mesh.free))  # the last
        self.totals: list[float] = []  # of the violation, while slacks are needed
        self.tightening = 1.0  # of the elements
        self.failures = self.retreats = self.widenings = 0
        self.violations: list[float] = []  # since the penalty reached its largest
        self.penalty = demands.penalty if has_drifts else max(demands.penalty, 10 * PENALTY)
        if transcription.warm:
            monitor.keep(point)
            self.change = float(point.violations.max())
        if transcription.costates is not None and self.penalty >= PENALTY:
            prices = np.abs(transcription.multipliers(point)[point.program.provisional])
            self.penalty = float(np.clip(3 * prices.max(initial=0), self.penalty, LARGEST_PENALTY))

    def solve(self) -> _Solve:
        transcription, monitor, point = self.transcription, self.monitor, self.point
        # While planes or cuts still move, a solve need only be a little more exact than they are.
        tolerance = finest = max(transcription.optimality(point) / 2, _SAMPLED * self.is_sampled)
        if (self.is_sampled or point.program.provisional.any()) and self.change > _NEAR:
            tolerance = max(finest, min(0.02 * self.change, _ROUGH))
        form = self._form(is_rough=tolerance > finest or self.is_guess or transcription.demands.rough)
        iterates, answer = Iterates(form, monitor), None
        if transcription.costates is not None and not self.failures:
            answer = ipopt.warm(form, tolerance, transcription.multipliers(point), iterates.on_trial)
        if answer is None or not (answer.is_solved or monitor.reason_to_stop):
            answer = ipopt.cold(form, tolerance, transcription.warm or self.fence < np.inf, iterates)
        step = iterates.best if monitor.reason_to_stop else answer.variables[form.step]
        solved, is_whole = _flown(point, step)
        self.is_guess = False
        return _Solve(form, answer, solved, is_whole and tolerance == finest)

    def judge(self, last: _Solve) -> Outcome | None:
        """Move on from a solve, unless it is the last."""
        transcription = self.transcription
        if self.monitor.reason_to_stop:
            self.monitor.keep(last.point)
            return self.monitor.stopped(last.point)
        if self._is_fenced_in(last) or self._retreats_from(last):
            return None
        if transcription.is_too_coarse(last.point):
            return Outcome(Status.TOO_COARSE, "", last.point)
        if not last.answer.is_solved:
            return self._failed(last)
        if transcription.is_unbounded(last.point):
            if convergence.is_continuous(transcription, last.point):
                return Outcome(Status.UNBOUNDED, "", last.point)
            return Outcome(Status.STALLED, "IPOPT ran away through plans that cannot be flown.", self.point)

        before, multipliers = self.point, last.multipliers
        active = np.abs(multipliers) > np.abs(last.point.rows)
        transcription.remember(before, multipliers, active)
        self.point, share = transcription.advance(before, last.point)
        self.monitor.keep(self.point)
        self.progress.note(self.point)
        gain = abs(self.point.cost - before.cost) / before.program.row_scales[0]
        self.change = gain + self.point.violations.max()
        is_optimal = share == 1 and self._is_optimal(last, active)
        if is_optimal and (convergence.is_feasible(transcription, self.point) or self._blames_the_shot(last)):
            return Outcome(Status.CONVERGED, "", self.point)
        if is_optimal and self.point.excess > 2 * last.point.excess:
            self._tie_down(last)
        else:
            self.damping = self.margin = 0.0
            self._adapt(last, share)
        if transcription.is_stuck_in_a_set(3) or self._is_cornered(last) or not self._raises_penalty(last):
            return last.outcome(Status.INFEASIBLE)
        return None

    def _form(self, is_rough: bool) -> SmoothForm:
        """A separating plane can be out of reach when its condition is not, so those rows are elastic.

        After a failure all inequalities are, which shows which of them is to blame. An idle cut only guards
        against long steps, so the tangent of its drift will do.
        """
        transcription, point, program = self.transcription, self.point, self.point.program
        forces = np.abs(transcription.multipliers(point))
        strongest = forces[program.ranks == Rank.PATH].max(initial=0)
        is_idle = ((forces < 1e-3 * strongest) & (point.rows < 0)) | (strongest == 0)
        accuracy = max(transcription.demands.accuracy.tolerance, _ROUGH_ELEMENTS * is_rough)
        is_moving = self.step.any() and self.change > _SETTLING
        fidelity = Fidelity(accuracy, self.tightening, is_idle | (is_rough or is_moving or self.damping > 0))
        if transcription.penetration > 0.1:
            self.radius = min(self.radius, _DRIFT_RADIUS)
        room = 2 * point.violations[program.equalities].sum()  # to close the gaps between intervals
        elastic = ~program.equalities & (program.ranks < Rank.HARD if self.failures else program.provisional)
        radius = min(max(self.radius, room), self.fence)
        return SmoothForm(
            point, fidelity, Restraint(elastic, self.penalty, radius, self.damping, self.margin)
        )

    def _is_fenced_in(self, last: _Solve) -> bool:
        """Iterates can run away through plans that cannot be flown. So solve again within a fence, which
        widens when it is in the way. Only a cost that keeps falling over feasible plans is unbounded."""
        is_sound = (
            last.answer.is_solved
            and last.point is not self.point
            and last.point.violations.max() < 1e-3 * (1 + last.moved)
        )
        is_lost = not last.answer.is_solved and last.point.violations.max() > max(
            self.point.violations.max(), 1
        )
        if (
            self.fence == np.inf
            and not is_sound
            and last.moved > (_FIRST_FENCE if is_lost else np.sqrt(RUNAWAY))
        ):
            self.fence = _FIRST_FENCE
            return True
        if last.form.radius == self.fence < RUNAWAY / 100 and (
            last.moved > 0.9 * self.fence or not last.answer.is_solved
        ):
            self.fence *= 10
            return not last.answer.is_solved
        return False

    def _retreats_from(self, last: _Solve) -> bool:
        """A solve from a feasible plan that fails, or ends dearer, is repeated nearer to that plan."""
        base = self.point
        if base.excess > 1 or self.retreats == _TRIES or not self.transcription.warm:
            return False
        noise = 1e-4 if last.is_exact else 30 * max(_ROUGH, self.transcription.optimality(base))
        if last.answer.is_solved and last.point.rows[0] <= base.rows[0] + noise:
            return False
        self.retreats, self.radius = self.retreats + 1, 0.1 * np.clip(last.moved, _SHORT, 1)
        return True

    def _failed(self, last: _Solve) -> Outcome | None:
        # A radius can shut out the dynamics, which is no failure of the problem.
        self.failures, self.radius = self.failures + (self.radius == np.inf), np.inf
        self.damping = self.margin = 0.0
        self.monitor.keep(last.point)
        if self.failures == 2:
            status = Status.INFEASIBLE if last.answer.is_infeasible else Status.STALLED
            return last.outcome(status, f"IPOPT ended with {last.answer.status}.")
        self.point = self.transcription.refresh(last.point)
        return None

    def _is_optimal(self, last: _Solve, active: np.ndarray) -> bool:
        """The solve must have had its drifts in full, and must not lean on a bound of its own."""
        transcription, form, answer, point = self.transcription, last.form, last.answer, self.point
        small, scale = convergence.negligible(transcription, point), form.program.row_scales[0]
        gain, slight = abs(point.cost - form.base.cost), convergence.slight(transcription, point)
        if self.damping:  # it was optimal before, and is as long as meeting the last cuts costs little
            return last.is_exact and gain < 10 * slight
        forces = np.abs(last.multipliers) * active * (form.program.ranks == Rank.PATH)
        has_tangents = forces[form.collocation.tangents].sum() > _TANGENTS * forces.sum()
        if not last.is_exact or (has_tangents and not transcription.demands.rough):
            return False
        if form.has_turned_fully(answer.variables):
            return False
        is_sliding = gain < slight and point.excess > max(0.5 * form.base.excess, 1)
        if not (is_sliding or convergence.is_settled(transcription, form.base, last.multipliers, point)):
            return False
        if form.held_back(answer.variables, answer.pressure) * max(last.moved, 10 * _SHORT) * scale < small:
            return True
        # At a corner, each plane promises a gain that the next takes back, however wide the radius.
        self.widenings = self.widenings + 1 if gain < small else 0
        self.radius *= 3
        return self.widenings > _TRIES

    def _blames_the_shot(self, last: _Solve) -> bool:
        """Whether all that is left is the shot's own error, which is for verification to judge."""
        is_small = self.point.violations.max() < _MOST_MISMATCH and self.point.excess < 2 * last.point.excess
        return self.tightening < 1 and is_small and self._is_at_odds(last)

    def _is_at_odds(self, last: _Solve) -> bool:
        """Whether the shot denies what the collocation has met, although the elements were made nearby."""
        is_near = last.moved < _SHORT or 0.5 < last.point.excess / max(last.form.base.excess, 1) < 2
        is_met = last.is_exact and last.form.slack(last.answer.variables) < 1e-6
        return is_near and is_met and not convergence.is_feasible(self.transcription, last.point)

    def _tie_down(self, last: _Solve) -> None:
        """Once the cost has settled, the plan still slides in directions that cost nothing, and each slide
        moves the worst instants. So price the step, and clear the planes by as much as is still violated."""
        point, step = self.point, last.answer.variables[last.form.step]
        slight = convergence.slight(self.transcription, point) / point.program.row_scales[0]
        self.damping = min(max(2 * slight / (step @ step + 1e-20), 4 * self.damping), _MOST_DAMPING)
        price = np.abs(last.multipliers[last.form.program.provisional]).sum() + 1e-20
        left = point.violations[point.program.provisional].max(initial=0)
        self.margin = min(self.margin + left, 2 * slight / price)

    def _adapt(self, last: _Solve, share: float) -> None:
        """Planes and margins only hold near where they were made, so a step in vain was too long."""
        is_undone = share < 1 or self._was_misled(last)
        self.step = last.answer.variables[last.form.step]
        growth = 2 if last.moved > 0.9 * self.radius and not self.progress.idle else 1.2
        self.radius = 0.4 * share**0.5 * last.moved if is_undone else growth * self.radius
        if self._is_at_odds(last):
            self.tightening = _FINE

    def _was_misled(self, last: _Solve) -> bool:
        """Whether new cuts took back what a solve gained."""
        points = last.form.base, last.point, self.point
        before, solved, refreshed = (point.program.total(point.violations) for point in points)
        step, earlier = last.answer.variables[last.form.step], self.step
        if solved > 0.9 * before > 1e-3 or (
            solved > 0.3 * before > 0 and before < 1e-3
        ):  # it gained nothing, for want of penalty or of room
            return False
        if (
            step @ earlier < -0.5 * np.linalg.norm(step) * np.linalg.norm(earlier)
            and refreshed > 0.4 * before > 0
        ):
            return True  # it swings between two sets of cuts
        if _has_sliding_window(self.transcription) and refreshed > max(2 * before, 0.1):
            return True
        return self.progress.idle > 1 and bool(last.form.program.provisional.any())

    def _is_cornered(self, last: _Solve) -> bool:
        """Whether solve after solve has needed slacks, and their sum no longer falls."""
        needs_slacks = self.penalty > PENALTY and last.form.slack(last.answer.variables) > _SHORT
        self.totals = [*self.totals, last.form.program.total(last.point.violations)] if needs_slacks else []
        return len(self.totals) > _PATIENCE and min(self.totals[-_PATIENCE:]) > 0.7 * min(
            self.totals[:-_PATIENCE]
        )

    def _raises_penalty(self, last: _Solve) -> bool:
        """Where slacks were used. False once the largest penalty no longer reduces them."""
        solved, is_left = last.point, last.form.slack(last.answer.variables) > 1e-6 or last.moved < _SHORT
        was_free = last.moved < 0.9 * last.form.radius
        if self.penalty < PENALTY:
            self.penalty = min(3 * self.penalty, PENALTY)
        elif is_left and was_free and (solved.violations > np.maximum(solved.program.allowances, 1e-6)).any():
            if self.penalty >= LARGEST_PENALTY:
                self.violations.append(solved.program.total(solved.violations))
            self.penalty = min(10 * self.penalty, LARGEST_PENALTY)
            return len(self.violations) < 2 or self.violations[-1] <= 0.95 * self.violations[-2]
        return True


def _flown(base: Point, step: np.ndarray) -> tuple[Point, bool]:
    """The point after as much of a step as the shot can fly, and whether that is all of it."""
    # A solve that the clock has stopped still deserves its best iterate.
    accuracy = replace(
        base.program.accuracy, deadline=max(base.program.accuracy.deadline, time.perf_counter() + _GRACE)
    )
    program = replace(base.program, accuracy=accuracy)
    for share in 0.5 ** np.arange(10) if np.abs(step).max(initial=0) < RUNAWAY else ():
        try:
            point = program.evaluate(program.moved(base.decisions, share * step), 2000 + 10 * base.steps)
        except IntegrationFailure:
            continue
        if np.isfinite(point.rows).all():
            return point, share == 1
    return base, False


def _has_sliding_window(transcription: Transcription) -> bool:
    """Free times move the edge of a `during` window into other intervals, where it has no cuts."""
    timeline, conditions = transcription.compiled.timeline, transcription.compiled.conditions
    has_window = any(one.tied is not None or np.isfinite(one.window).any() for one in conditions)
    return bool((timeline.low < timeline.high).any()) and has_window
