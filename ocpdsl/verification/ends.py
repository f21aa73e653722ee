"""Check nodes, boundary values, variables, free times, and the conditions on ends and integrals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.sizes import RELATIVE_TOLERANCE, Scales
from ocpdsl.records import Check
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.path_checks import Shortfall


@dataclass(frozen=True)
class Miss:
    """The largest gap from a planned node, relative to the scales."""

    gap: float
    phase: int
    time: float


def largest_miss(flight: Flight, scales: Scales) -> Miss:
    size, plan = scales.overall[flight.layout.x], flight.plan
    gaps = [
        np.nan_to_num(np.abs(flown[0] - planned) / size, nan=np.inf).max(1)
        for flown, planned in zip(flight.nodes, plan.states, strict=True)
    ]
    phase = int(np.argmax([gap.max() for gap in gaps]))
    node = min(gaps[phase].argmax(), len(plan.times[phase]) - 1)
    return Miss(float(gaps[phase].max()), phase, float(plan.times[phase][node]))


def largest_blur(flight: Flight, scales: Scales) -> Miss:
    """What unstable dynamics may add to that."""
    errors = (flight.grown / scales.overall[: flight.layout.u.stop])[:, flight.layout.x].max(1)
    at = errors.argmax()
    phase = flight.stretches.phase[flight.pieces.stretch[at]]
    return Miss(float(errors[at]), int(phase), float(flight.pieces.points[at, -1, 0]))


def end_checks(flight: Flight, scales: Scales) -> tuple[list[Check], list[Shortfall]]:
    """Every check but those of the conditions along the path."""
    miss = max(largest_miss(flight, scales), largest_blur(flight, scales), key=lambda one: one.gap)
    phase = flight.compiled.stages[miss.phase].name
    row_checks, shortfalls = _row_checks(flight, scales)
    checks = [
        _judged("dynamics", phase, miss.gap, RELATIVE_TOLERANCE, miss.time, equality=True),
        *_boundary_value_checks(flight, scales),
        *_variable_checks(flight, scales),
        *_burn_length_checks(flight, scales),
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
    unit: str | None = None,
) -> Check:
    excess = np.inf if np.isnan(excess) else float(excess)
    margin = -excess + 0.0  # never a negative zero
    return Check(
        name, phase, margin, float(tolerance), bool(excess <= tolerance), time, equality=equality, unit=unit
    )


def _boundary_value_checks(flight: Flight, scales: Scales) -> Iterator[Check]:
    compiled, plan = flight.compiled, flight.plan
    initial, final = compiled.boundary_values(plan.parameters)
    for end, at, wanted in ("initial", 0, initial), ("final", -1, final):
        phase, time = compiled.stages[at].name, float(plan.times[at][at])
        reached, sizes = flight.nodes[at][0, at], scales.variations[at, flight.layout.x]
        for entry in np.flatnonzero(~np.isnan(wanted)):
            state = next(state for state in compiled.having("state") if entry < state.part.stop)
            gap, tolerance = abs(reached[entry] - wanted[entry]), RELATIVE_TOLERANCE * sizes[entry]
            # An initial value is normally met exactly, and is then not worth listing.
            if end == "final" or not gap <= 1e-6 * tolerance:
                yield _judged(
                    f"{end} {state.name}", phase, gap, tolerance, time, equality=True, unit=state.unit
                )


def _variable_checks(flight: Flight, scales: Scales) -> Iterator[Check]:
    compiled, values, entries = flight.compiled, flight.plan.variables, flight.layout.v
    beyond = np.maximum(compiled.low[entries] - values, values - compiled.high[entries])
    for variable in compiled.having("variable"):
        if (excess := beyond[variable.part].max()) != -np.inf:
            tolerance = RELATIVE_TOLERANCE * scales.variations.max(0)[entries][variable.part].min()
            yield _judged(f"bounds of {variable.name}", None, excess, tolerance, unit=variable.unit)


def _burn_length_checks(flight: Flight, scales: Scales) -> Iterator[Check]:
    """A pulse whose length the solver chose is within its limits, and fits its interval."""
    compiled, entries = flight.compiled, flight.layout.v
    for phase, (stage, times) in enumerate(zip(compiled.stages, flight.plan.times, strict=True)):
        if stage.lengths is not None:
            lengths, most = flight.plan.variables[stage.lengths], compiled.high[entries][stage.lengths]
            excess = np.maximum(
                compiled.low[entries][stage.lengths] - lengths, lengths - np.minimum(most, np.diff(times))
            )
            at, tolerance = excess.argmax(), RELATIVE_TOLERANCE * min(most.max(), scales.points[phase, 0])
            yield _judged(
                "burn length", stage.name, excess[at], tolerance, float(times[at]), unit=compiled.time_unit
            )


def _free_time_checks(flight: Flight, scales: Scales) -> Iterator[Check]:
    compiled = flight.compiled
    timeline, anchors = compiled.timeline, guess.anchors(compiled, flight.plan)
    for anchor, least, most, phase in timeline.gaps:
        time, gap = anchors[anchor], anchors[anchor] - anchors[anchor - 1]
        excess = max(least - gap, gap - most)
        if timeline.low[anchor] < timeline.high[anchor]:
            excess = max(excess, timeline.low[anchor] - time, time - timeline.high[anchor])
        tolerance = RELATIVE_TOLERANCE * scales.variations[phase, 0]
        yield _judged(
            "free times", compiled.stages[phase].name, excess, tolerance, float(time), unit=compiled.time_unit
        )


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
        check = _judged(row.name, phase, excess, scales.row_tolerances[number], time, row.equality, row.unit)
        checks.append(check)
        if not check.ok:
            shortfalls.append(
                Shortfall(len(compiled.conditions) + number, abs(value), np.zeros(0), np.zeros(0))
            )
    return checks, shortfalls
