"""Each condition's margin along the flight, and the limits that conditions set on states and controls."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ocpdsl.compile.compiled import Condition, Form, HoldKind
from ocpdsl.records import Check, Limit, Margin, Zone
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.readings import limit_lines
from ocpdsl.verification.readings.limit_lines import Bounded
from ocpdsl.verification.readings.track import PhaseFlight, Track, grid, in_order
from ocpdsl.verification.readings.zones import of_phases, worst_times

_POINTS = 160  # of a phase


def of_conditions(flight: Flight | None, checks: tuple[Check, ...]) -> dict[str, Any]:
    """The `zones`, `margins` and `limits` of a result."""
    if flight is None:
        return {"zones": (), "margins": (), "limits": ()}
    compiled = flight.compiled
    phases = [PhaseFlight(flight, phase) for phase in range(len(compiled.stages))]
    zones = of_phases(phases, checks)
    by_condition = {region.condition: zone for region, zone in zip(compiled.regions, zones, strict=True)}
    found: list[Margin | Limit] = []
    known: dict[Form, Bounded | None] = {}  # Phases share their forms.
    for number, phase in enumerate(phases):
        own = [
            (one, by_condition.get(index))
            for index, one in enumerate(compiled.conditions)
            if one.phase == number and not one.is_bound
        ]
        if own:
            found += _of_phase(phase, own, checks, known)
    if not all(row.equality for row in compiled.boundary.rows[1:]):
        found += _of_rows(flight)
    return {
        "zones": zones,
        "margins": _least([one for one in found if isinstance(one, Margin)]),
        "limits": tuple(one for one in found if isinstance(one, Limit)),
    }


def _of_phase(
    phase: PhaseFlight,
    conditions: list[tuple[Condition, Zone | None]],
    checks: tuple[Check, ...],
    known: dict[Form, Bounded | None],
) -> Iterator[Margin | Limit]:
    flight, layout = phase.flight, phase.flight.layout
    which, shares = _places(phase, [condition for condition, _ in conditions], checks)
    path = phase.track(which, shares)
    moves = np.append(0, flight.scales[conditions[0][0].phase, 1 : layout.u.stop])
    probed = Track(flight.compiled, limit_lines.probes(path.points, moves))
    for condition, zone in conditions:
        unit = zone.unit if zone else condition.unit
        if condition.drift is not None:
            if zone is not None and zone.drift_times is not None and zone.drift_margins is not None:
                yield Margin(
                    condition.name, phase.name, unit, zone.drift_times[:, 0], zone.drift_margins.min(1)
                )
            continue
        if condition.instant is None:
            track, binds = path, _binds(phase, condition, which, path.points[:, 0])
            within = phase.within(condition, path.points[:, 0])
        else:
            track = phase.track(*phase.instant(condition))
            binds = within = np.ones(1, dtype=bool)
        times = track.points[:, 0].copy()
        yield Margin(
            condition.name, phase.name, unit, times, np.where(binds, track.margins(condition), np.nan)
        )
        for form in condition.parts if within.any() else ():
            if form not in known:
                known[form] = limit_lines.of_form(form, probed)
            if (bounded := known[form]) is not None:
                nominal = Track(flight.compiled, track.points[within])
                yield bounded.limit(condition.name, nominal, nominal.form_margins(form))


def _places(
    phase: PhaseFlight, conditions: list[Condition], checks: tuple[Check, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Both sides of every switch and impulse, the edges of windows, and the worst instants."""
    every = np.arange(len(phase.segments))
    times = [np.linspace(phase.nodes[0], phase.nodes[-1], _POINTS)]
    times += [worst_times(checks, name, phase.name) for name in {one.name for one in conditions}]
    times += [np.array(phase.window(one)) for one in conditions]
    sampled = phase.places(np.clip(np.concatenate(times), *phase.nodes[[0, -1]]))
    return in_order(sampled, grid(every, np.arange(2.0)), grid(every[~phase.impulse], np.array([0.5])))


def _binds(phase: PhaseFlight, condition: Condition, which: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Within its window; and a condition on controls alone says nothing while they are all off."""
    layout, within = phase.flight.layout, phase.within(condition, times)
    controls = condition.uses[layout.u]
    if condition.uses[layout.x].any() or not controls.any():
        return within
    impulsive = phase.flight.compiled.stages[condition.phase].holds == HoldKind.IMPULSE
    return within & (controls & phase.on & (impulsive == phase.impulse[:, None])).any(axis=1)[which]


def _of_rows(flight: Flight) -> Iterator[Limit]:
    """The limits among the conditions on ends. The first row is the objective."""
    compiled, width = flight.compiled, flight.layout.u.stop
    for row, excess, (bounded, end) in zip(
        compiled.boundary.rows[1:], flight.point_rows()[0, 1:], limit_lines.of_rows(flight), strict=True
    ):
        if bounded is not None and not row.equality:
            track = Track(compiled, flight.ends[:, end * width : (end + 1) * width])
            yield bounded.limit(row.name, track, -excess)


def _least(margins: list[Margin]) -> tuple[Margin, ...]:
    """One curve for the conditions of one name that were sampled at the same times."""
    merged: dict[tuple[str, str | None, bytes], Margin] = {}
    for one in margins:
        key = one.name, one.phase, one.times.tobytes()
        other = merged.get(key, one)
        unit = one.unit if one.unit == other.unit else None
        merged[key] = replace(one, unit=unit, values=np.fmin(one.values, other.values))
    return tuple(merged.values())
