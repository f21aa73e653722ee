"""Decide whether a plan is safe, from an independent flight of its controls."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled, Condition
from ocpdsl.compile.sizes import RELATIVE_TOLERANCE, Scales
from ocpdsl.kernels import graph
from ocpdsl.records import Check, Plan, Verification
from ocpdsl.verification import cells, drifts, risk
from ocpdsl.verification.bounds import Judge, Worst
from ocpdsl.verification.flight import Flight, FlightError, careful_flight

_UNSTABLE = 1e3  # growth of an error over the flight, beyond which flying it in one go proves nothing
_RESTART_GAP = 1e-7  # the largest miss of one interval, relative to the scales, when restarting at nodes


@dataclass(frozen=True)
class Shortfall:
    """Where a condition was not shown to hold. `index` counts conditions, then boundary rows."""

    index: int
    excess: float  # the most that it may be violated by
    times: np.ndarray  # of failures on the path, or of the loss of control
    drift_times: np.ndarray


@dataclass(frozen=True)
class Inspection:
    verification: Verification
    flight: Flight | None
    shortfalls: list[Shortfall] = field(default_factory=list)


@dataclass(frozen=True)
class _Miss:
    """The largest gap from a planned node, relative to the scales."""

    gap: float
    phase: int
    time: float


def inspect(compiled: Compiled, plan: Plan, scales: Scales, sampled: bool = True) -> Inspection:
    """Without `sampled`, chance conditions are only checked to first order, and risks not at all."""
    try:
        with np.errstate(all="ignore"):
            flight = _flight(compiled, plan, scales)
            checks, shortfalls = _end_checks(flight, scales)
            for index, condition in enumerate(compiled.conditions):
                if found := _check(flight, condition, index, scales.tolerances[index]):
                    checks.append(found[0])
                    shortfalls += found[1]
    except FlightError as error:
        phase = compiled.stages[error.phase].name
        check = Check("dynamics", phase, -np.inf, RELATIVE_TOLERANCE, False, error.time, equality=True)
        message = (
            f"Its controls cannot be flown: the integration breaks down in phase '{phase}' "
            f"at time {error.time:g}. Look for NaN, a blow-up or a brief spike in a rate or an integrand."
        )
        return Inspection(Verification(False, (check,), np.nan, np.inf, False, message), None)
    ranked = _ranked(checks)
    ok, cost = all(check.ok for check in ranked), float(compiled.sign * flight.point_rows()[0, 0]) + 0.0
    message = _message(compiled, ranked, flight.restart)
    if not np.isfinite(cost):
        ok, message = False, f"Its objective is {cost} when flown. {message}"
    verification = Verification(ok, ranked, cost, _miss(flight, scales).gap, flight.restart, message)
    return Inspection(
        risk.amended(verification, flight, scales) if sampled else verification, flight, shortfalls
    )


def _flight(compiled: Compiled, plan: Plan, scales: Scales) -> Flight:
    """In one go, unless that fails only because the dynamics blow rounding errors up."""
    flight: Flight | None
    try:
        flight = careful_flight(compiled, plan, scales.points, restart=False)
        miss = _miss(flight, scales).gap
    except FlightError as error:
        flight, miss, failure = None, np.inf, error
    if flight is None or miss > 0.1 * RELATIVE_TOLERANCE:
        restarted = careful_flight(compiled, plan, scales.points, restart=True)
        gap = _miss(restarted, scales).gap
        if gap <= _RESTART_GAP and miss > _UNSTABLE * gap * sum(map(len, plan.times)) ** 0.5:
            return restarted
    if flight is None:
        raise failure
    return flight


def _miss(flight: Flight, scales: Scales) -> _Miss:
    size, plan = scales.overall[flight.layout.x], flight.plan
    gaps = [
        np.nan_to_num(np.abs(flown[0] - planned) / size, nan=np.inf).max(1)
        for flown, planned in zip(flight.nodes, plan.states, strict=True)
    ]
    phase = int(np.argmax([gap.max() for gap in gaps]))
    node = min(gaps[phase].argmax(), len(plan.times[phase]) - 1)
    return _Miss(float(gaps[phase].max()), phase, float(plan.times[phase][node]))


def _check(
    flight: Flight, condition: Condition, index: int, tolerance: float
) -> tuple[Check, list[Shortfall]] | None:
    chance = condition.probability is not None
    path = cells.along_path(flight, condition, chance, everywhere=False)
    if path is None:
        return None
    worst = Worst.unknown(len(flight.segments))
    for form in condition.parts if chance else (condition.stated,):
        judge = Judge(flight, condition, form, tolerance, condition.quantile)
        for cover in (
            drifts.along_drifts(flight, condition, path, judge.allowance) if condition.drift else [path]
        ):
            judge.search(cover, cover.segment, worst, decide_only=False)
            if condition.drift is not None:
                worst.bound[drifts.unsound(flight, condition, cover)] = np.inf
    losses = worst.time
    if condition.drift is not None:
        # Any failure on a coast leads to the same drift, so name the latest that reaches it.
        losses = np.minimum(worst.latest_loss, worst.time)
    at, bound = int(worst.violation.argmax()), float(max(worst.bound.max(), worst.violation.max()))
    check = Check(
        condition.name,
        flight.compiled.stages[condition.phase].name,
        -float(worst.violation[at] if bound <= tolerance or worst.violation[at] > tolerance else bound) + 0.0,
        float(tolerance),
        bool(bound <= tolerance),
        float(np.clip(losses[at], *flight.plan.times[condition.phase][[0, -1]])),  # but for rounding
        float(worst.time[at]) if condition.drift else None,
        condition.probability,
        condition.equality,
    )
    failing = worst.violation > 0.5 * tolerance
    return check, [] if check.ok else [Shortfall(index, bound, losses[failing], worst.time[failing])]


def _end_checks(flight: Flight, scales: Scales) -> tuple[list[Check], list[Shortfall]]:
    """Every check but those of the conditions along the path."""
    miss = _miss(flight, scales)
    phase = flight.compiled.stages[miss.phase].name
    row_checks, shortfalls = _row_checks(flight, scales)
    checks = [
        _judged("dynamics", phase, miss.gap, RELATIVE_TOLERANCE, miss.time, equality=True),
        *_boundary_value_checks(flight, scales),
        *_variable_checks(flight, scales),
        *_free_time_checks(flight, scales),
        *row_checks,
    ]
    return checks, shortfalls


def _judged(
    name: str,
    phase: str | None,
    excess: float,
    tolerance: float,
    time: float | None = None,
    equality: bool = False,
) -> Check:
    excess = np.inf if np.isnan(excess) else float(excess)
    margin = -excess + 0.0  # never a negative zero
    return Check(name, phase, margin, float(tolerance), bool(excess <= tolerance), time, equality=equality)


def _boundary_value_checks(flight: Flight, scales: Scales) -> Iterator[Check]:
    compiled, plan = flight.compiled, flight.plan
    initial, final = compiled.boundary_values(plan.parameters)
    for end, at, wanted in ("initial", 0, initial), ("final", -1, final):
        phase, time = compiled.stages[at].name, float(plan.times[at][at])
        reached, sizes = flight.nodes[at][0, at], scales.points[at, flight.layout.x]
        for entry in np.flatnonzero(~np.isnan(wanted)):
            name = next(state.name for state in compiled.having("state") if entry < state.part.stop)
            gap, tolerance = abs(reached[entry] - wanted[entry]), RELATIVE_TOLERANCE * sizes[entry]
            # An initial value is normally met exactly, and is then not worth listing.
            if end == "final" or not gap <= 1e-6 * tolerance:
                yield _judged(f"{end} {name}", phase, gap, tolerance, time, equality=True)


def _variable_checks(flight: Flight, scales: Scales) -> Iterator[Check]:
    compiled, values, entries = flight.compiled, flight.plan.variables, flight.layout.v
    beyond = np.maximum(compiled.low[entries] - values, values - compiled.high[entries])
    for variable in compiled.having("variable"):
        if (excess := beyond[variable.part].max()) != -np.inf:
            tolerance = RELATIVE_TOLERANCE * scales.overall[entries][variable.part].min()
            yield _judged(f"bounds of {variable.name}", None, excess, tolerance)


def _free_time_checks(flight: Flight, scales: Scales) -> Iterator[Check]:
    compiled = flight.compiled
    timeline, anchors = compiled.timeline, guess.anchors(compiled, flight.plan)
    for anchor, least, most, phase in timeline.gaps:
        time, gap = anchors[anchor], anchors[anchor] - anchors[anchor - 1]
        excess = max(least - gap, gap - most)
        if timeline.low[anchor] < timeline.high[anchor]:
            excess = max(excess, timeline.low[anchor] - time, time - timeline.high[anchor])
        tolerance = RELATIVE_TOLERANCE * scales.points[phase, 0]
        yield _judged("free times", compiled.stages[phase].name, excess, tolerance, float(time))


def _row_checks(flight: Flight, scales: Scales) -> tuple[list[Check], list[Shortfall]]:
    """The conditions on ends and integrals. The first row is the objective, which has no check."""
    compiled, values = flight.compiled, flight.point_rows()[0]
    checks, shortfalls = [], []
    for number, row in enumerate(compiled.boundary.rows[1:], start=1):
        if row.statistical:  # that is for sampling to judge
            continue
        phase = None if row.phase is None else compiled.stages[row.phase].name
        time = None
        if row.instant is not None:
            index, is_end = row.instant
            time = float(flight.plan.times[index][-1 if is_end else 0])
        value = values[number]
        excess = abs(value) if row.equality else value
        check = _judged(row.name, phase, excess, scales.row_tolerances[number], time, row.equality)
        checks.append(check)
        if not check.ok:
            shortfalls.append(
                Shortfall(len(compiled.conditions) + number, abs(value), np.zeros(0), np.zeros(0))
            )
    return checks, shortfalls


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


def describe(check: Check) -> str:
    place = "" if check.phase is None else f" in phase '{check.phase}'"
    if check.drift_time is not None:
        place += f" after a failure at time {check.time:.6g} (closest at {check.drift_time:.6g})"
    elif check.time is not None:
        place += f" at time {check.time:.6g}"
    if not np.isfinite(check.margin):
        return (
            f"'{check.name}' could not be evaluated or bounded{place} "
            "(look for NaN, a jump or a brief spike in it or in the dynamics)"
        )
    return f"'{check.name}' is violated by {check.violation:.3g}{place}"


def _message(compiled: Compiled, checks: tuple[Check, ...], restarted: bool) -> str:
    if checks[0].ok:
        message = "An independent flight meets every condition at every instant."
    else:
        message = f"Not verified: {describe(checks[0])}, against a tolerance of {checks[0].tolerance:.2g}."
    if restarted:
        message += (
            " The dynamics are unstable, so the flight restarted at each node: "
            "flying the plan needs feedback."
        )
    if compiled.stochastics is not None and compiled.stochastics.measured_covariance:
        message += " Chance margins use the measured-state covariance, which is not the true one."
    if (
        compiled.stochastics is not None
        and compiled.stochastics.process
        and any(one.drift and one.probability for one in compiled.conditions)
    ):
        message += (
            " With process noise, the probability of passive safety holds at each instant of the drift, "
            "not over all of it."
        )
    functions = [one.stated.inner for one in compiled.conditions] + [stage.rate for stage in compiled.stages]
    if any(ca.OP_CALL in graph.operations(function) for function in functions):
        message += " Lookup tables were sampled densely, not bounded."
    return message
