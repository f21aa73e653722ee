"""The margins that sampling asks of the solver, and how each measurement moves them."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Verification
from ocpdsl.solving.attempts import Attempt
from ocpdsl.solving.repair import Checked
from ocpdsl.transcription.rows import Demands
from ocpdsl.verification.estimation import Estimate, Estimator
from ocpdsl.verification.events import Event, events_of
from ocpdsl.verification.importance import deviations
from ocpdsl.verification.totals import Totals

# Shares of a budget. The aim leaves room for a confidence interval, and anything in the band will do.
AIM, _BAND = 0.73, (0.6, 0.84)
_CHOOSY, _WIDE_BAND = 2, (0.54, 0.89)  # after so many looks, do not chase the noise of sampling
_BINDING = 0.15  # standard deviations beyond its margin within which a condition may be what holds the plan
_EXPLAINED = 0.3  # the share of a risk that first order must foresee, for its spread to be a guide
_GAINS = (0.4, 2.5)  # bounds on the secant's slope, which sampling makes noisy
_GRID, _MILD = 0.25, 2  # the logarithm of the ratio of risks in one step; and steps that need no second look
_CAUTIONS = (0.05, 0.5)  # the first price of spread, and one beyond which it is raised no more
_LONGEST = 0.3  # standard deviations, beyond which the secant may not lengthen a step
_NEGLIGIBLE = 0.02  # share of a budget that a wider margin is not worth winning
_RETRIES = 3  # of margins that were too much under other gains
_LEAST_STEP = 0.01  # standard deviations
_ROW_BAND = (-1.7, -0.5)  # of a limit on a statistic, in half-widths of its interval


@dataclass
class _Course:
    """How one event's margins have been moved."""

    additive: bool = False  # by a back-off, since its spread to first order is no guide
    may_add: bool = True
    is_curved: bool = False  # sampling has seen violations that first order does not foresee
    is_mild: bool = False  # its last change was too small to be wasteful
    looks: int = 0
    aim: float = AIM
    last: tuple[np.ndarray, np.ndarray] | None = None  # the margins, and the change that they called for


class Margins:
    """`amounts` holds a quantile, and then a back-off, for each condition and each boundary row."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self._count = compiled, len(compiled.conditions)
        self.least = np.zeros((2, self._count + len(compiled.boundary.rows)))
        self.least[0, : self._count] = [one.quantile for one in compiled.conditions]
        self.least[1, self._count :] = -np.inf
        self.amounts = np.maximum(self.least, 0)
        self.courses = {event: _Course() for event in events_of(compiled) if event.whole_flight}
        chooses_gains = compiled.stochastics is not None and compiled.stochastics.optimal_gains
        # As if all the risk arose at one instant. Chosen gains let every condition of a budget bind.
        for event in self.courses:
            ways = len(event.indices) if chooses_gains else 1
            self.amounts[0, list(event.indices)] = max(deviations(AIM * event.budget / ways), 0)
        self.caution, self._most_caution, self.is_wary = 0.0, _CAUTIONS[1] * chooses_gains, False
        # What has proved too much, and how far towards that a step may go.
        self._ceilings, self._strides = np.full_like(self.least, np.inf), np.ones_like(self.least)
        self._retries = _RETRIES * chooses_gains

    def demanded(self, demands: Demands, amounts: np.ndarray, met: np.ndarray) -> Demands:
        """The demands that stood for `met`, changed to stand for `amounts`."""
        policy = replace(demands.policy, quantiles=amounts[0, : self._count], caution=self.caution)
        return replace(demands, policy=policy, backoffs=demands.backoffs + amounts[1] - met[1])

    def accept(self, amounts: np.ndarray) -> None:
        """These were met. Where that took new gains, what was too much under the old ones may not be now."""
        self.amounts = amounts
        if self._retries and np.isfinite(self._ceilings).any():
            self._ceilings[:], self._strides[:], self._retries = np.inf, 1, self._retries - 1

    def for_event(
        self, wanted: np.ndarray, estimator: Estimator, found: Estimate, checked: Checked, final: bool
    ) -> None:
        """Change `wanted` so that the event's risk comes to its aim. A `final` estimate has failed."""
        event, risk = estimator.event, found.risk
        course, own = self.courses.setdefault(event, _Course()), list(event.indices)
        course.is_curved |= final or (risk.share > 0.1 * event.budget and found.explained < 0.5)
        if final and risk.share < event.budget:  # it was too close to tell
            course.aim *= 0.85 if course.last is not None else 1
        spent = risk.share / event.budget * AIM / course.aim
        course.is_mild = False
        course.looks += 1
        low, high = _BAND if course.looks <= _CHOOSY else _WIDE_BAND
        if not final and low <= spent <= high:
            return
        measured = deviations(max(risk.share, 1e-2 * event.budget))
        if spent > 1 and found.explained < 2 * _EXPLAINED and self.caution < self._most_caution:
            self.is_wary, course.last = (
                True,
                None,
            )  # gains can narrow the spread, and its nonlinearity with it
            return
        if spent > 1 and course.may_add and not course.additive and found.explained < _EXPLAINED:
            course.additive, course.last = True, None
            wanted[1, own] = self._clearances(event, found, checked.inspection.verification)
        if course.additive:
            shares = np.where(found.anywhere > 0, found.anywhere / max(risk.share, 1e-300), 1 / len(own))
            change = estimator.excesses(course.aim * event.budget * np.minimum(shares, 4))
            change = np.nan_to_num(change, posinf=0, neginf=0)
            wanted[1, own] = np.where((change > 0) | (self.amounts[1, own] > 0), wanted[1, own], 0)
        else:
            # First order misses the spread that multiplied noises add, and would take it for slack.
            slack = 0 if _is_active(event, checked.attempt) else (found.nearest - self.amounts[0, own]).min()
            if slack > _BINDING and spent < low:  # the budget does not bind
                return
            change = np.full(len(own), deviations(course.aim * event.budget) - measured)
            if measured > 0.5 and slack <= _BINDING:  # the risk of a union is about in proportion to one tail
                tails = [NormalDist().cdf(-one) for one in self.amounts[0, own]]
                change[:] = [
                    deviations(min(one / max(spent, 1e-2) * AIM, 0.5)) - deviations(one) for one in tails
                ]
                if event.whole_flight and spent > 1:  # the risk lies with the other conditions
                    change[
                        np.maximum(tails, found.anywhere)
                        < _NEGLIGIBLE * min(event.budget, found.anywhere.max())
                    ] = 0
            wanted[0, own] += slack if _BINDING < slack < np.inf else 0
        now, gain = wanted[int(course.additive), own], np.ones(len(own))
        if course.last is not None:
            moved, gained = now - course.last[0], course.last[1] - change
            gain = np.where(moved * gained > 0, moved / np.where(gained == 0, 1, gained), 1.5).clip(*_GAINS)
            if event.whole_flight and not course.additive:  # other margins moved too, so only an overshoot
                gain = np.where(course.last[1] * change > 0, np.maximum(gain, 1), gain)  # is a reason to damp
        course.last = now, change
        gain = (
            gain if course.additive else np.minimum(gain, np.maximum(_LONGEST / (np.abs(change) + 1e-9), 1))
        )
        wanted[int(course.additive), own] = now + gain * change
        if not (course.additive or event.whole_flight):
            # Whole steps, so that the same problem in other units comes to the same margin.
            step, least = _GRID / max(deviations(event.budget), 1), self.least[0, own]
            steps = np.maximum(
                np.rint((wanted[0, own] - least) / step),
                np.rint((now - least) / step) + 1 if spent > 1 else 0,
            )
            wanted[0, own] = least + step * steps
            course.is_mild = final and bool(steps.max() <= _MILD) and slack <= _BINDING

    def for_rows(
        self, wanted: np.ndarray, totals: Totals, attempt: Attempt, tolerances: np.ndarray, final: bool
    ) -> None:
        """Change `wanted` so that each limit on a statistic is just shown to hold."""
        boundary, point = self.compiled.boundary, attempt.point
        values = (point.rows * point.program.row_scales)[: len(boundary.sources)]
        for number, row in enumerate(boundary.rows):
            value, width = totals.rows[number], totals.high[number] - totals.rows[number]
            if not (number and row.statistical and np.isfinite(value + width)):
                continue
            slack, tolerance = max(-values[boundary.sources == number].max(), 0), tolerances[number]
            if value > _ROW_BAND[1] * width + tolerance / 2 or (final and value + width > tolerance):
                wanted[1, self._count + number] += slack + value + width * (1 + final)
            elif value < _ROW_BAND[0] * width - 10 * tolerance and slack < 10 * tolerance and not final:
                wanted[1, self._count + number] += value + width

    def grow_cautious(self) -> bool:
        """Raise the price of spread, if an event has asked for that since the last call."""
        was_wary, self.is_wary = self.is_wary, False
        if was_wary:
            self.caution = max(4 * self.caution, _CAUTIONS[0])
        return was_wary

    def bounded(self, wanted: np.ndarray) -> np.ndarray:
        """As much of `wanted` as is worth trying."""
        room = self._strides * np.maximum(self._ceilings - self.amounts, 0)
        step = np.minimum(np.maximum(wanted, self.least) - self.amounts, room)
        # A back-off has no unit to compare with, but one that hardly nears its aim is at its ceiling.
        is_real = [np.abs(step[0]) > _LEAST_STEP, np.abs(step[1]) > 0.03 * np.abs(wanted - self.amounts)[1]]
        return self.amounts + step * is_real

    def within(self, amounts: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """With each quantile kept short of what its condition has `reached`, where the plan has no room."""
        amounts, own = amounts.copy(), slice(self._count)
        amounts[0, own] = np.minimum(
            amounts[0, own], self.amounts[0, own] + 0.7 * np.maximum(reached - self.amounts[0, own], 0)
        )
        return amounts

    def is_idle(self, amounts: np.ndarray) -> bool:
        change = np.abs(amounts - self.amounts)
        return bool(change[0].max() <= _LEAST_STEP and not change[1].any())

    def refused(self, tried: np.ndarray, reached: np.ndarray, attempt: Attempt) -> None:
        """Learn from margins that could not be met. `reached` is each condition's quantile then."""
        raised, short = tried > self.amounts, np.zeros_like(tried, dtype=bool)
        if attempt.outcome is not None:  # blame what the attempt violates, if any of that was raised
            point = attempt.point
            is_violated = point.violations > point.program.allowances
            names = {group.name for group in point.program.groups if is_violated[group.rows].any()}
            own = [one.name for one in self.compiled.conditions] + [
                one.name for one in self.compiled.boundary.rows
            ]
            blamed = raised & [name in names for name in own]
            raised = blamed if blamed.any() else raised
        short[0, : self._count] = reached < tried[0, : self._count] - _LEAST_STEP
        if (known := short & raised).any():
            self._ceilings[known], self._strides[known] = reached[known[0, : self._count]], 0.9
            return
        self._ceilings[raised], self._strides[raised] = tried[raised], 0.5

    def reconsider(self) -> bool:
        """A back-off is the same at every instant. Where none fits, the spread's shape may still do."""
        stuck = [one for one in self.courses.values() if one.additive]
        for course in stuck:
            course.additive, course.may_add, course.last = False, False, None
        return bool(stuck)

    def _clearances(self, event: Event, found: Estimate, checked: Verification) -> np.ndarray:
        """The back-off at which each condition would begin to bind."""
        margins = {one.phase: one.margin for one in checked.checks if one.name == event.name}
        room = np.array([margins.get(self.compiled.stages[one.phase].name, 0.0) for one in event.conditions])
        unchecked = (self.amounts - self.least)[
            0, list(event.indices)
        ]  # the check knows only the least margin
        return np.maximum(room * (1 - unchecked / np.maximum(found.nearest, 1e-9)), 0)


def _is_active(event: Event, attempt: Attempt) -> bool:
    """Whether a row of the event holds the solver's plan."""
    program = attempt.point.program
    is_active = attempt.point.rows > -10 * program.allowances
    return any(is_active[group.rows].any() for group in program.groups if group.name == event.name)
