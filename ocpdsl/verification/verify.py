"""Decide whether a plan is safe, from an independent flight of its controls."""

import contextlib
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.sizes import RELATIVE_TOLERANCE, Scales
from ocpdsl.records import Check, Plan, Verification
from ocpdsl.verification import risk, threads, wording
from ocpdsl.verification.brief import Event
from ocpdsl.verification.deadline import OutOfTime
from ocpdsl.verification.ends import end_checks, largest_blur, largest_miss
from ocpdsl.verification.flight import Flight, FlightError
from ocpdsl.verification.path_checks import Shortfall, Survey
from ocpdsl.verification.wording import describe

__all__ = ["Inspection", "Shortfall", "describe", "flown", "inspect"]

_UNSTABLE = 1e3  # growth of an error over the flight, beyond which flying it in one go proves nothing
_BLUR = 0.03  # of its tolerance: how much what acts unseen in one step may change a condition
_RESTART_GAP = 1e-7  # the largest miss of one interval, relative to the scales, when restarting at nodes


@dataclass(frozen=True)
class Inspection:
    verification: Verification
    flight: Flight | None
    shortfalls: list[Shortfall] = field(default_factory=list)
    events: tuple[Event, ...] = ()  # the start and end of each brief feature on the path or a drift
    timed_out: bool = False


@threads.single_blas()
def inspect(
    compiled: Compiled, plan: Plan, scales: Scales, sampled: bool = True, deadline: float | None = None
) -> Inspection:
    """Without `sampled`, chance conditions are only checked to first order, and risks not at all.

    Past the `deadline`, on the clock of `time.perf_counter`, the plan is returned as not verified.
    """
    flight = None
    try:
        with np.errstate(all="ignore"):
            flight = _flight(compiled, plan, scales, deadline)
            if (survey := Survey(flight, scales.tolerances)).is_blurred and flight.fineness:
                flight = _flight(compiled, plan, scales, deadline, finest=True)
                survey = Survey(flight, scales.tolerances)
            found = _inspection(survey, scales)
        return (
            replace(found, verification=risk.amended(found.verification, flight, scales))
            if sampled
            else found
        )
    except FlightError as error:
        phase = compiled.stages[error.phase].name
        check = Check("dynamics", phase, -np.inf, RELATIVE_TOLERANCE, False, error.time, equality=True)
        return Inspection(
            Verification(False, (check,), np.nan, np.inf, False, wording.breakdown(compiled, check)), None
        )
    except OutOfTime:
        check = Check("time limit", None, -np.inf, RELATIVE_TOLERANCE, False, None)
        return Inspection(
            Verification(False, (check,), np.nan, np.inf, False, wording.OUT_OF_TIME), flight, timed_out=True
        )
    finally:
        if flight is not None:
            flight.deadline = None


def flown(compiled: Compiled, plan: Plan, scales: Scales, deadline: float | None) -> Flight | None:
    """The flight that `inspect` would judge, if it can be had."""
    with np.errstate(all="ignore"), contextlib.suppress(FlightError, OutOfTime):
        flight = _flight(compiled, plan, scales, deadline)
        flight.deadline = None
        return flight
    return None


def _inspection(survey: Survey, scales: Scales) -> Inspection:
    flight, compiled = survey.flight, survey.flight.compiled
    checks, shortfalls = end_checks(flight, scales)
    checks += survey.checks()
    for phase, stage in enumerate(compiled.stages):
        if (call := flight.flow(phase, False).opaque) is not None:
            checks.append(
                Check("dynamics", stage.name, -np.inf, RELATIVE_TOLERANCE, False, None, equality=True)
            )
            survey.opaque.append((call, f"the dynamics or an integrand of phase '{stage.name}'"))
    ranked = _ranked(checks)
    ok, cost = all(check.ok for check in ranked), float(compiled.sign * flight.point_rows()[0, 0]) + 0.0
    message = wording.verdict(compiled, ranked, survey.opaque, flight.restart)
    if survey.is_blurred or largest_blur(flight, scales).gap > RELATIVE_TOLERANCE:
        message += wording.BLURRED
    if not np.isfinite(cost):
        ok, message = False, f"Its objective is {cost} when flown. {message}"
    verification = Verification(ok, ranked, cost, largest_miss(flight, scales).gap, flight.restart, message)
    return Inspection(verification, flight, shortfalls + survey.shortfalls(), events=flight.events)


def _flight(
    compiled: Compiled, plan: Plan, scales: Scales, deadline: float | None, finest: bool = False
) -> Flight:
    """In one go, unless that fails only because the dynamics blow rounding errors up."""
    tightest = np.min(scales.tolerances / scales.conditions, initial=np.inf, where=scales.conditions > 0)
    totals = _integral_limits(compiled, plan, scales)
    fly = partial(
        Flight,
        compiled,
        plan,
        scales.points,
        careful=True,
        totals=totals,
        fineness=0.0 if finest else _BLUR * tightest,
        deadline=deadline,
    )
    flight: Flight | None
    try:
        flight = fly(restart=False)
        miss = largest_miss(flight, scales).gap + largest_blur(flight, scales).gap
        if flight.grown.any() and not finest:
            return _flight(compiled, plan, scales, deadline, finest=True)
    except FlightError as error:
        flight, miss, failure = None, np.inf, error
    if flight is None or miss > 0.1 * RELATIVE_TOLERANCE:
        with contextlib.suppress(FlightError):
            restarted = fly(restart=True)
            gap = largest_miss(restarted, scales).gap
            if gap <= _RESTART_GAP and miss > _UNSTABLE * gap * sum(map(len, plan.times)) ** 0.5:
                is_blurred = restarted.grown.any() and not finest
                return _flight(compiled, plan, scales, deadline, finest=True) if is_blurred else restarted
    if flight is None:
        raise failure
    return flight


def _integral_limits(compiled: Compiled, plan: Plan, scales: Scales) -> np.ndarray:
    """For each integral, the largest size by which its errors stay small beside the tolerance of every
    row."""
    stated, count = compiled.boundary.stated, compiled.stages[0].integrands.nnz_out(0)
    nodes = [guess.node_points(compiled, plan, phase) for phase in range(len(plan.times))]
    ends = [points[[0, -1], : compiled.layout.u.stop] for points in nodes]
    at = np.concatenate([np.ravel(ends), plan.variables, plan.parameters, np.zeros(count)])
    rows = compiled.kernel(stated)(at + np.eye(count + 1, len(at), len(at) - count))
    limits = scales.row_tolerances / RELATIVE_TOLERANCE / np.abs(rows[:-1] - rows[-1])
    return np.where(limits > 0, limits, np.inf).min(1)


def _ranked(checks: list[Check]) -> tuple[Check, ...]:
    """The worst of each name in each phase. Failures come first, by how many tolerances they miss by.

    A plan that misses its nodes also misses whatever stands at them, which is the more useful thing to name.
    """

    def badness(check: Check) -> tuple[bool, bool, float, float]:
        return (
            not check.ok,
            not check.ok and check.name != "dynamics",
            check.violation * check.ok,
            -check.margin / check.tolerance,
        )

    worst = {(check.name, check.phase): check for check in sorted(checks, key=badness)}
    return tuple(sorted(worst.values(), key=badness, reverse=True))
