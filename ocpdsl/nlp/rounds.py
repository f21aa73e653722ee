"""The direct NLP: IPOPT on the collocation, with elements, cuts and margins renewed between solves."""

import numpy as np

from ocpdsl.nlp import convergence, ipopt, samples
from ocpdsl.nlp.collocation import Fidelity
from ocpdsl.nlp.iterates import Iterates
from ocpdsl.nlp.smooth_form import Restraint, SmoothForm
from ocpdsl.nlp.solves import SHORT, Solve, flown, forces, owed
from ocpdsl.nlp.stride import Stride
from ocpdsl.transcription.backend import Outcome, Status
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.transcription.program import LARGEST_PENALTY, PENALTY, Rank
from ocpdsl.transcription.transcription import Transcription

_ROUNDS = 80
_NEAR = 3e-3  # a change in the last round below which the next may be the last, and so is solved in full
_SETTLING = 1e-4  # and one below which drifts are collocated too, which costs several times as much
_ROUGH = 1e-3  # IPOPT's tolerance while planes still move
_SAMPLED = 2e-6  # and at the finest under a condition that is not convex, along which plans slide
_SLIDING = 5e-5  # of the cost, by which their solves then differ
_ROUGH_ELEMENTS = 1e-6  # and the error of an element, which is also that about a mere guess
_TANGENTS = 0.3  # the share of the force on a path, or of the cuts' error, that may be left to tangents
_FINE = 0.04  # a tightening of the elements that makes them more exact than the shot
_MOST_MISMATCH = 1e-4  # scaled, that may be put down to the shot
_PATIENCE = 8  # rounds in which the violation must fall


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
        self.transcription, self.monitor = transcription, monitor
        self.is_sampled = samples.suggest(transcription)
        self.point = point = transcription.refresh()
        demands, self.is_guess = transcription.demands, not transcription.warm
        self.has_drifts = demands.drifts and any(one.drift for one in transcription.compiled.conditions)
        self.stride = Stride(transcription, self.has_drifts)
        self.change = 1.0  # in scaled cost and violation, over the last solve and its refresh
        self.is_ahead = False  # the point is beyond the last solution
        self.collocates_drifts = False  # in the next solve
        self.has_collocated_drifts = False  # since the cost came near
        self.are_drifts_curved = False  # so much that their tangents mislead
        self.tightening = 1.0  # of the elements
        self.failures = 0
        self.totals: list[float] = []  # of the violation, while slacks are needed
        self.violations: list[float] = []  # since the penalty reached its largest
        is_gentle = self.has_drifts and (self.is_guess or demands.penalty < PENALTY)
        self.penalty = demands.penalty if is_gentle else max(demands.penalty, 10 * PENALTY)
        if transcription.warm:
            monitor.keep(point)
            self.change = float(point.violations.max())
        if transcription.costates is not None and self.penalty >= PENALTY:
            prices = np.abs(transcription.multipliers(point)[point.program.provisional])
            self.penalty = float(np.clip(3 * prices.max(initial=0), self.penalty, LARGEST_PENALTY))

    def solve(self) -> Solve:
        transcription, monitor, point = self.transcription, self.monitor, self.point
        # While planes or cuts still move, a solve need only be a little more exact than they are.
        tolerance = finest = max(transcription.optimality(point) / 2, _SAMPLED * self.is_sampled)
        is_moving = point.program.provisional.any() or (self.is_sampled and not self.stride.damping)
        if is_moving and self.change > _NEAR:
            tolerance = max(finest, min(0.02 * self.change, _ROUGH))
        multipliers = transcription.multipliers(point)
        form = self._form(multipliers, tolerance > finest or self.is_guess or transcription.demands.rough)
        iterates, answer = Iterates(form, monitor), None
        if transcription.costates is not None and not self.failures:
            answer = ipopt.warm(form, tolerance, multipliers, iterates.on_trial)
        if answer is None or not (answer.is_solved or monitor.reason_to_stop):
            answer = ipopt.cold(form, tolerance, transcription.warm or self.stride.fence < np.inf, iterates)
        solved, is_whole = flown(
            point, iterates.best if monitor.reason_to_stop else answer.variables[form.step]
        )
        self.is_guess = False
        return Solve(form, answer, solved, is_whole and tolerance == finest)

    def judge(self, last: Solve) -> Outcome | None:
        """Move on from a solve, unless it is the last."""
        transcription = self.transcription
        if self.monitor.reason_to_stop:
            self.monitor.keep(last.point)
            return self.monitor.stopped(last.point)
        if self.stride.is_fenced_in(last) or self.stride.retreats_from(last):
            return None
        if transcription.is_too_coarse(last.point):
            return Outcome(Status.TOO_COARSE, "", last.point)
        if not last.answer.is_solved:
            return self._failed(last)
        if transcription.is_unbounded(last.point):
            if convergence.is_continuous(transcription, last.point):
                return Outcome(Status.UNBOUNDED, "", last.point)
            return Outcome(Status.STALLED, "IPOPT ran away through plans that cannot be flown.", self.point)
        if self._advances(last):
            return Outcome(Status.CONVERGED, "", self.point)
        if transcription.is_stuck_in_a_set(3) or self._is_cornered(last) or not self._raises_penalty(last):
            return last.outcome(Status.INFEASIBLE)
        return None

    def _form(self, multipliers: np.ndarray, is_rough: bool) -> SmoothForm:
        """A separating plane can be out of reach when its condition is not, so those rows are elastic.

        So are those of a burn that is switched off, which leave a barrier no room between them. After a
        failure all inequalities are, which shows which of them is to blame. Only the drifts that bear most
        of the force are ever collocated: for the others, a tangent will do.
        """
        point, program = self.point, self.point.program
        loose = np.ones(program.rows, dtype=bool)
        if self.collocates_drifts and not is_rough:
            ranked = np.sort(prices := forces(point, multipliers))
            weakest = ranked[np.searchsorted(ranked.cumsum(), _TANGENTS * ranked.sum())]
            loose = (prices < weakest)[program.bundles] | (point.rows < -100 * program.allowances)
        accuracy = max(self.transcription.demands.accuracy.tolerance, _ROUGH_ELEMENTS * is_rough)
        elastic = ~program.equalities & (program.ranks < Rank.HARD if self.failures else program.provisional)
        for cuts, rows in program.cuts:
            elastic[rows] |= cuts.target.condition.switch is not None
        restraint = Restraint(elastic, self.penalty, *self.stride.limits(point))
        return SmoothForm(point, Fidelity(accuracy, self.tightening, loose, self.is_guess), restraint)

    def _failed(self, last: Solve) -> Outcome | None:
        # A radius can shut out the dynamics, which is no failure of the problem.
        self.failures += self.stride.radius == np.inf
        self.stride.radius, self.stride.damping, self.stride.margin = np.inf, 0.0, 0.0
        self.monitor.keep(last.point)
        if self.failures == 2:
            status = Status.INFEASIBLE if last.answer.is_infeasible else Status.STALLED
            return last.outcome(status, f"IPOPT ended with {last.answer.status}.")
        self.point = self.transcription.refresh(last.point)
        return None

    def _advances(self, last: Solve) -> bool:
        """Renew the cuts at a solution, or ahead of it. True if they leave it optimal and feasible."""
        transcription, stride, base = self.transcription, self.stride, self.point
        transcription.remember(base, last.multipliers, last.active)
        was_ahead, ahead = self.is_ahead, stride.ahead(last)
        point, share = transcription.advance(base, ahead or last.point)
        self.point, self.is_ahead = point, ahead is not None
        if self.is_ahead:
            stride.adapt(last, share, 0.0, 0.0)
            return False
        self.monitor.keep(point)
        gain = abs(point.cost - (stride.solutions[-2] if was_ahead else base).cost)
        self.change = gain / base.program.row_scales[0] + point.violations.max()
        debt = owed(point, transcription.multipliers(point))
        self._schedule_drifts(last, debt)

        is_optimal = share == 1 and not was_ahead and self._is_optimal(last, gain, debt)
        if is_optimal and (convergence.will_do(transcription, point) or self._blames_the_shot(last)):
            return True
        if is_optimal and point.excess > 2 * last.point.excess:
            stride.tie_down(last, point)
        else:
            stride.adapt(last, share, debt, point.violations.max())
            self.tightening = _FINE if self._is_at_odds(last) else self.tightening
        if last.is_met and not self.has_drifts:  # whose search would cost more than the flanks save
            self.point = samples.flanked(transcription, point)
        return False

    def _schedule_drifts(self, last: Solve, debt: float) -> None:
        """They are collocated once when the cost has settled, and always if their tangents undo a step."""
        has_tangents = last.form.collocation.tangents.any()
        were_collocated = not has_tangents or (self.collocates_drifts and last.is_exact)
        self.has_collocated_drifts = were_collocated or (self.has_collocated_drifts and self.change < _NEAR)
        if has_tangents and last.is_met and not self.are_drifts_curved:
            least = max(
                _TANGENTS * max(debt, last.promise), convergence.negligible(self.transcription, self.point)
            )
            self.are_drifts_curved = owed(last.point, last.multipliers) > least
        is_due = self.change < _SETTLING and not self.has_collocated_drifts
        self.collocates_drifts = is_due or self.are_drifts_curved

    def _is_optimal(self, last: Solve, gain: float, debt: float) -> bool:
        transcription, base, point = self.transcription, last.form.base, self.point
        slight = convergence.slight(transcription, point)
        if self.stride.damping:  # it was optimal before, and is as long as meeting the last cuts costs little
            return last.is_exact and gain < 10 * slight
        is_a_start = transcription.demands.rough or transcription.demands.interim
        if not (last.is_exact and (self.has_collocated_drifts or is_a_start)):
            return False
        if last.form.has_turned_fully(last.answer.variables):
            return False
        noise = _SLIDING * self.is_sampled * point.program.scales.cost
        is_sliding = gain < max(slight, noise) and point.excess > max(0.5 * base.excess, 1)
        # Cuts that are exact only relax the problem, so no plan nearby is cheaper by more than the debt.
        is_bounded = (
            debt < noise and not point.program.provisional.any() and point.excess > 2 * last.point.excess
        )
        is_settled = (
            is_sliding or is_bounded or convergence.is_settled(transcription, base, last.multipliers, point)
        )
        return is_settled and not self.stride.has_held_back(last, point)

    def _blames_the_shot(self, last: Solve) -> bool:
        """Whether all that is left is the shot's own error, which is for verification to judge."""
        is_small = self.point.violations.max() < _MOST_MISMATCH and self.point.excess < 2 * last.point.excess
        return self.tightening < 1 and is_small and self._is_at_odds(last)

    def _is_at_odds(self, last: Solve) -> bool:
        """Whether the shot denies what the collocation has met, although the elements were made nearby."""
        is_near = last.moved < SHORT or 0.5 < last.point.excess / max(last.form.base.excess, 1) < 2
        is_met = last.is_exact and last.is_met
        return is_near and is_met and not convergence.is_feasible(self.transcription, last.point)

    def _is_cornered(self, last: Solve) -> bool:
        """Whether solve after solve has needed slacks, and their sum no longer falls."""
        needs_slacks = self.penalty > PENALTY and last.slack > SHORT
        self.totals = [*self.totals, last.form.program.total(last.point.violations)] if needs_slacks else []
        earlier, latest = self.totals[:-_PATIENCE], self.totals[-_PATIENCE:]
        return bool(earlier) and min(latest) > 0.7 * min(earlier)

    def _raises_penalty(self, last: Solve) -> bool:
        """Where slacks were used. False once the largest penalty no longer reduces them."""
        solved, is_left = last.point, not last.is_met or last.moved < SHORT
        was_free = last.moved < 0.9 * last.form.radius
        if self.penalty < PENALTY:
            self.penalty = min(3 * self.penalty, PENALTY)
        elif is_left and was_free and (solved.violations > np.maximum(solved.program.allowances, 1e-6)).any():
            if self.penalty >= LARGEST_PENALTY:
                self.violations.append(solved.program.total(solved.violations))
            self.penalty = min(10 * self.penalty, LARGEST_PENALTY)
            return len(self.violations) < 2 or self.violations[-1] <= 0.95 * self.violations[-2]
        return True
