"""Tune margins and gains between solves, until the sampled flights just meet what was asked.

Tuning has its own random numbers, so the verdict rests on flights that it never saw.
"""

import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ocpdsl.records import Conflict, Plan, Risk
from ocpdsl.solving import repair
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.margin_search import Margins
from ocpdsl.solving.repair import Checked
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.program import PENALTY
from ocpdsl.verification import risk
from ocpdsl.verification.confidence import SIGMAS
from ocpdsl.verification.deadline import OutOfTime
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.risk import Measures, Survey

if TYPE_CHECKING:  # it needs SciPy, which most solves do not
    from ocpdsl.solving.gains import Choice

_ROUNDS = 14
_SAMPLES = (256, 1280)  # the first look, and the most that bring it to `_PRECISION`
_PRECISION, _CLOSE = 0.065, (0.4, 1.4)  # relative standard error, wanted where so much of a budget is spent
_PATIENCE = (1536, 32768)  # samples for a verdict: on a margin that is cheaper to raise, and on a tuned one
_EFFORT = 2  # in the sampling of totals
_SETTLED = 0.02  # relative change of the cost, below which another choice of gains is not worth a round


def prepared(solver: Solver, plan: Plan, is_solution: bool) -> tuple[Solver, Plan, bool]:
    """The first margins, and where the solver chooses them, the first gains with a plan to match."""
    noise, margins = solver.compiled.stochastics, Margins(solver.compiled)
    if noise is None or not (margins.courses or noise.optimal_gains):
        return solver, plan, is_solution
    solver = replace(solver, demands=margins.demanded(solver.demands, margins.amounts, margins.amounts))
    if not noise.optimal_gains:
        return solver, plan, is_solution
    from ocpdsl.solving import gains

    return gains.first(solver, plan, is_solution)


def settled(solver: Solver, checked: Checked) -> Checked:
    """Adds the sampled part of the verdict, too."""
    if solver.compiled.stochastics is None:
        return checked
    tuning = _Tuning(solver, checked)
    try:
        return tuning.run()
    except OutOfTime:
        return tuning.unfinished()
    finally:
        tuning.lift_deadlines()


class _Tuning:
    def __init__(self, solver: Solver, checked: Checked) -> None:
        assert solver.compiled.stochastics is not None
        self.solver, self.compiled, self.checked = solver, solver.compiled, checked
        self.margins, self.seconds = Margins(solver.compiled), checked.seconds
        if (quantiles := checked.attempt.demands.policy.quantiles) is not None:
            self.margins.amounts[0, : len(quantiles)] = quantiles
        self.chooses_gains = self.gains_are_stale = solver.compiled.stochastics.optimal_gains
        self.has_limits = any(row.statistical for row in self.compiled.boundary.rows[1:])
        self.safest: tuple[float, Checked] | None = None  # by the largest share of a budget that it spends
        self.cheapest: Checked | None = None  # within every budget
        self._flights: list[Flight] = []  # that were given a deadline
        self.is_held_back = False  # some margin was more than the solver could meet

    def run(self) -> Checked:
        if not self._begin():
            return self._concluded(self.checked)
        for _ in range(_ROUNDS):
            measures = self._measure()
            wanted = self._wanted(measures, final=False)
            if self._is_met(wanted) and not self.gains_are_stale:
                verdict = self._concluded(
                    self.checked, _PATIENCE[bool(measures.estimates or self.is_held_back)]
                )
                if verdict.inspection.verification.ok:
                    return verdict
                if self._is_met(wanted := self._wanted(self.final, True)) and not self.gains_are_stale:
                    return self._explained(verdict)
            if self.solver.monitor.reason_to_stop or not self._move(wanted, measures):
                break
        return self._explained(self._concluded(self.cheapest or (self.safest or (0, self.checked))[1]))

    def unfinished(self) -> Checked:
        """A plan whose risks have not been measured is not verified."""
        checked, message = (
            self.cheapest or self.checked,
            "Not verified: time ran out before its risks were measured.",
        )
        verification = replace(checked.inspection.verification, ok=False, message=message)
        return self._explained(
            Checked(checked.attempt, replace(checked.inspection, verification=verification), self.seconds)
        )

    def lift_deadlines(self) -> None:
        for flight in self._flights:
            flight.deadline = None

    def _begin(self) -> bool:
        """Whether there is a plan to tune. If the first margins were too much, go up to them from none."""
        attempt, margins = self.checked.attempt, self.margins
        if attempt.demands.as_published and not margins.courses:
            return False
        if attempt.is_final or attempt.outcome is None:
            return attempt.converged and self.checked.inspection.verification.ok
        if self.chooses_gains and self.checked.inspection.flight is not None:
            solver = replace(self.solver, demands=attempt.demands)
            choice = self._chosen(solver)
            if self._solved(choice.plan, solver := choice.followed_by(solver)):
                margins.amounts[0, : len(choice.reached)] = solver.demands.policy.quantiles
                return True
        if not margins.courses:
            return False
        first, tried = self.checked, margins.amounts
        none = np.maximum(margins.least, 0)
        if not self._solved(
            attempt.plan, replace(self.solver, demands=margins.demanded(attempt.demands, none, tried))
        ):
            return False
        margins.amounts, self.is_held_back = none, True
        margins.refused(tried, self._reached(first), attempt)
        return True

    def _survey(self, checked: Checked, stream: int) -> Survey:
        assert checked.inspection.flight is not None
        checked.inspection.flight.deadline = self.solver.monitor.overtime(0.7)
        self._flights.append(checked.inspection.flight)
        return Survey(checked.inspection.flight, checked.attempt.scales, stream)

    def _measure(self) -> Measures:
        """A quick look at what is being tuned."""
        if not (self.margins.courses or self.has_limits or self.chooses_gains):
            return Measures({}, (), None)
        survey = self.survey = self._survey(self.checked, risk.VERIFICATION + 1)
        estimates = {}
        for event, course in self.margins.courses.items():
            if course.is_mild:
                continue
            estimator = survey.estimator(event, course.is_curved)
            found = (estimate := estimator.extend(_SAMPLES[0])).risk
            if _CLOSE[0] < found.share / event.budget < _CLOSE[1]:
                error = (found.high - found.low) / (2 * SIGMAS * found.share)
                estimate = estimator.extend(int(min(found.samples * (error / _PRECISION) ** 2, _SAMPLES[1])))
            estimates[event] = estimate
        totals = survey.totals(_EFFORT) if self.has_limits else None
        spent = max((one.risk.share / one.risk.budget for one in estimates.values()), default=0.0)
        if self.safest is None or spent < self.safest[0]:
            self.safest = spent, self.checked
        if spent < 0.9 and (totals is None or (totals.rows <= survey.scales.row_tolerances)[1:].all()):
            is_cheaper = (
                self.cheapest is None or self.checked.attempt.point.cost < self.cheapest.attempt.point.cost
            )
            self.cheapest = self.checked if is_cheaper or self.chooses_gains else self.cheapest
        return Measures(estimates, (), totals)

    def _wanted(self, found: Measures, final: bool) -> np.ndarray:
        margins, wanted = self.margins, self.margins.amounts.copy()
        for event, estimate in found.estimates.items():
            if not (final and estimate.risk.ok):
                margins.for_event(wanted, self.survey.estimator(event), estimate, self.checked, final)
        if found.totals is not None:
            margins.for_rows(
                wanted, found.totals, self.checked.attempt, self.survey.scales.row_tolerances, final
            )
        self.gains_are_stale |= margins.grow_cautious()
        if final and self.cheapest is self.checked:
            self.cheapest = None
        return wanted

    def _is_met(self, wanted: np.ndarray) -> bool:
        """Whether no margin is left to move."""
        return self.margins.is_idle(self.margins.bounded(wanted))

    def _move(self, wanted: np.ndarray, measures: Measures) -> bool:
        """Solve with margins as near to these as can be met. Returns whether tuning can go on."""
        margins, before = self.margins, self.checked.attempt
        while not self._is_met(wanted) or self.gains_are_stale:
            amounts, plan = margins.bounded(wanted), before.plan
            is_stale, self.gains_are_stale = self.gains_are_stale, False
            solver = replace(self.solver, demands=margins.demanded(before.demands, amounts, margins.amounts))
            if self.chooses_gains:
                choice = self._chosen(solver, measures)
                if choice.falls_short:
                    self.is_held_back = True
                    amounts = margins.within(amounts, choice.reached)
                    if margins.is_idle(amounts) and not is_stale:
                        return False
                    # Gains that strain after a margin out of reach are dear, so choose them again.
                    solver = replace(
                        solver, demands=margins.demanded(before.demands, amounts, margins.amounts)
                    )
                    choice = self._chosen(solver, measures, choice)
                amounts[1, -len(choice.premiums) :] += choice.premiums
                demands = margins.demanded(before.demands, amounts, margins.amounts)
                solver = replace(
                    solver, demands=replace(demands, policy=replace(demands.policy, gains=choice.gains))
                )
                plan = choice.plan
            if self._solved(plan, solver):
                change = abs(self.checked.attempt.point.cost - before.point.cost)
                self.gains_are_stale = is_stale and change > _SETTLED * abs(before.point.cost)
                margins.accept(amounts)
                return True
            if self.solver.monitor.reason_to_stop or not (amounts > margins.amounts).any():
                return False
            self.is_held_back = True
            margins.refused(amounts, self._reached(self.refusal), self.refusal.attempt)
        return margins.reconsider()

    def _chosen(
        self, solver: Solver, measures: Measures | None = None, earlier: "Choice | None" = None
    ) -> "Choice":
        from ocpdsl.solving import gains

        attempt, flight = self.checked.attempt, self.checked.inspection.flight
        assert flight is not None
        return gains.chosen(solver, attempt, flight, measures.totals if measures else None, earlier)

    def _solved(self, plan: Plan, solver: Solver) -> bool:
        attempt = solver.demanding(penalty=PENALTY).attempt(plan, self.checked.attempt)
        checked = repair.repaired(solver, repair.verified(solver, attempt))
        self.seconds += checked.seconds
        if is_good := checked.attempt.converged and checked.inspection.verification.ok:
            self.checked = checked
        else:
            self.refusal = checked
        return is_good

    def _reached(self, checked: Checked) -> np.ndarray:
        """How many standard deviations each condition kept in an attempt that failed."""
        reached = np.full(len(self.compiled.conditions), np.inf)
        if checked.inspection.flight is not None:
            survey = self._survey(checked, risk.VERIFICATION + 1)
            for event in self.margins.courses:
                reached[list(event.indices)] = survey.linearised(event).nearest
        return reached

    def _concluded(self, checked: Checked, patience: int = _PATIENCE[-1]) -> Checked:
        inspection, began, self.final = checked.inspection, time.perf_counter(), Measures({}, (), None)
        if inspection.flight is not None and risk.is_worth_sampling(self.compiled, inspection.verification):
            self.survey, verification = self._survey(checked, risk.VERIFICATION), inspection.verification
            self.final = self.survey.decide(
                lambda: self.solver.monitor.reason_to_stop or not verification.ok, patience
            )
            verification = risk.with_measures(verification, self.compiled, self.survey.scales, self.final)
            inspection = replace(inspection, verification=verification)
        self.seconds += time.perf_counter() - began
        return Checked(checked.attempt, inspection, self.seconds)

    def _explained(self, checked: Checked) -> Checked:
        attempt, verification = checked.attempt, checked.inspection.verification
        if not verification.ok and (reason := self.solver.monitor.reason_to_stop):
            message = (
                f"Stopped early because {reason}, before the risks were shown to be within their budgets."
            )
            return replace(checked, attempt=replace(attempt, status=Status.LIMIT, message=message))
        if verification.ok or not self.is_held_back:
            return checked
        return replace(checked, attempt=self._infeasible(attempt, checked))

    def _infeasible(self, attempt: Attempt, checked: Checked) -> Attempt:
        verification = checked.inspection.verification
        spent: list[Risk] = sorted(
            (one for one in verification.risks if not one.ok), key=lambda one: -one.share / one.budget
        )
        conflicts = [Conflict(one.name, one.phase, one.time, one.share - one.budget, ()) for one in spent]
        if spent:
            least = risk.described(self.compiled, spent[0])
            message = f"The budget cannot be met: at the least risk found, {least}."
            advice = "Allow more risk, lessen the noise, or leave that part out with `during`."
        else:
            check = verification.checks[0]
            conflicts = [Conflict(check.name, check.phase, None, check.violation, ())]
            message = f"Over the flights, '{check.name}' is exceeded by {check.violation:.3g} at best."
            advice = "Raise the limit, or lessen the noise."
        return replace(
            attempt,
            status=Status.INFEASIBLE,
            message=f"Infeasible. {message} {advice}",
            conflicts=tuple(conflicts),
        )
