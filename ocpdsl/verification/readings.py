"""Read a plan and its flight into the records that are shown and saved."""

from collections.abc import Iterator

import numpy as np

from ocpdsl.compile.compiled import Compiled, Condition, HoldKind, Quantity, Region
from ocpdsl.geometry.shapes import violation
from ocpdsl.records import Burn, Check, Drifts, Plan, Series, Zone
from ocpdsl.verification import chebyshev
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.integrator import integrator_of

_HOLD_NAMES = {HoldKind.ZERO_ORDER: "zero-order", HoldKind.PULSE: "pulse", HoldKind.IMPULSE: "impulse"}
_ZONE_POINTS = 240
_DRIFTS = 24
_DRIFT_POINTS = 121


def at_nodes(
    compiled: Compiled, by_phase: list[np.ndarray] | tuple[np.ndarray, ...], plan: Plan
) -> np.ndarray:
    """Join rows by node. A shared node takes the later phase's row, and stands twice only where a
    first-order hold has a value on each side. The last row is after any final impulse."""
    rows = []
    for phase, own in enumerate(by_phase):
        pair = [stage.holds == HoldKind.FIRST_ORDER for stage in compiled.stages[phase : phase + 2]]
        keeps_end = len(pair) == 1 or (pair[0] & pair[1]).any()
        rows += [own[: len(plan.times[phase]) - 1], own[-1:][: int(keeps_end)]]
    return np.concatenate(rows)


def at_times(flight: Flight, times: np.ndarray, samples: int = 1) -> np.ndarray:
    """(samples, times, time + states + controls). At a node: after any jump, before its impulse."""
    flowing = [segment for segment in flight.segments if not segment.stretch.impulse]
    starts, ends = np.array([segment.points[0, [0, -1], 0] for segment in flowing]).T
    slack = 1e-12 * max(abs(starts[0]), abs(ends[-1]))
    which = np.clip(np.searchsorted(starts, times + slack, side="right") - 1, 0, len(starts) - 1)
    weights = chebyshev.weights(np.clip((times - starts[which]) / (ends - starts)[which], 0, 1))
    points = np.einsum(
        "tn,tsnd->std", weights, np.array([segment.points[:samples] for segment in flowing])[which]
    )
    for segment in reversed(flight.segments):
        if segment.stretch.impulse:
            is_last = segment is flight.segments[-1]
            if is_last or abs(segment.stretch.start - ends[-1]) > slack:
                points[:, np.abs(times - segment.stretch.start) <= slack] = segment.points[
                    :samples, [-is_last]
                ]
    return points


def dense(flight: Flight) -> tuple[np.ndarray, np.ndarray | None]:
    """Points along the whole flight, and the standard deviations of their states and controls."""
    points, sigmas, layout = [], [], flight.layout
    count = int(np.clip(600 // len(flight.segments), 3, 60))
    for segment in flight.segments:
        impulse = segment.stretch.impulse
        weights = chebyshev.weights(np.linspace(0, 1, 2 if impulse else count))
        shown = np.append(
            np.ones(layout.u.start), flight.compiled.stages[segment.phase].holds != HoldKind.IMPULSE
        )
        points.append(weights @ segment.points[0] * shown)
        start, end = segment.points[0, [0, -1], 0]
        points[-1][:, 0] = np.linspace(start, end, len(weights))
        if segment.spread is not None:
            variance = np.sum(np.tensordot(weights, segment.spread, 1) ** 2, axis=2)
            if segment.diffusion is not None:
                variance[:, : layout.states] += weights @ np.einsum("nii->ni", segment.diffusion)
            sigmas.append(np.sqrt(np.abs(variance)) * shown[1:])
    return np.concatenate(points), np.concatenate(sigmas) if sigmas else None


def series(
    compiled: Compiled, plan: Plan, flown: np.ndarray | None, sigmas: np.ndarray | None
) -> dict[str, Series]:
    layout, found = compiled.layout, {}
    first = {"state": 1, "control": layout.u.start, "variable": layout.v.start, "parameter": layout.v.stop}
    for one in compiled.quantities:
        columns = first[one.role] + np.arange(one.part.start, one.part.stop)
        if one.role == "state":
            times, values = (
                at_nodes(compiled, plan.times, plan),
                at_nodes(compiled, plan.states, plan)[:, one.part],
            )
        elif one.role == "control":
            times, values = _decisions(compiled, plan, one)
        else:
            times, values = (
                np.zeros(0),
                (plan.variables if one.role == "variable" else plan.parameters)[None, one.part],
            )
        path = flown[:, columns] if flown is not None and len(times) else None
        sigma = sigmas[:, columns - 1] if sigmas is not None and len(times) else None
        found[one.name] = Series(
            one.name,
            one.role,
            one.unit,
            times,
            values,
            compiled.low[columns],
            compiled.high[columns],
            path,
            sigma,
        )
    return found


def _decisions(compiled: Compiled, plan: Plan, control: Quantity) -> tuple[np.ndarray, np.ndarray]:
    times, values = [], []
    for stage, nodes, rows in zip(compiled.stages, plan.times, plan.controls, strict=True):
        has_last = (
            stage.holds[control.part.start] == HoldKind.FIRST_ORDER
            or stage.final_impulses[control.part.start]
        )
        times.append(nodes[: len(nodes) - 1 + has_last])
        values.append(rows[: len(nodes) - 1 + has_last, control.part])
    return np.concatenate(times), np.concatenate(values)


def _each_burn(compiled: Compiled, plan: Plan) -> Iterator[tuple[int, int, Quantity, HoldKind, float]]:
    """The phase, interval, control, hold and duration of each."""
    for phase, (stage, times) in enumerate(zip(compiled.stages, plan.times, strict=True)):
        for interval, width in enumerate([*np.diff(times), 0.0]):
            for control in compiled.having("control"):
                first = control.part.start
                hold = HoldKind(stage.holds[first])
                if hold in _HOLD_NAMES and (interval < len(times) - 1 or stage.final_impulses[first]):
                    yield (
                        phase,
                        interval,
                        control,
                        hold,
                        float(width if hold == HoldKind.ZERO_ORDER else stage.pulses[first]),
                    )


def burns(compiled: Compiled, plan: Plan, flight: Flight | None) -> tuple[Burn, ...]:
    found, segments = [], dict[tuple[int, int], list]()
    for segment in flight.segments if flight else ():
        segments.setdefault((segment.phase, segment.interval), []).append(segment)
    for phase, interval, control, hold, duration in _each_burn(compiled, plan):
        value, cost = plan.controls[phase][interval, control.part], np.nan
        if flight is not None:
            own = [one for one in segments[phase, interval] if one.stretch.on[control.part.start]]
            gained = sum(one.gained for one in own if one.stretch.impulse == (hold == HoldKind.IMPULSE))
            with_it, without = flight.point_rows(np.vstack([flight.integrals, flight.integrals - gained]))[
                :, 0
            ]
            cost = float(compiled.sign * (with_it - without))
        time, total = (
            float(plan.times[phase][interval]),
            value * (1 if hold == HoldKind.IMPULSE else duration),
        )
        found.append(
            Burn(
                control.name,
                compiled.stages[phase].name,
                _HOLD_NAMES[hold],
                time,
                duration,
                value,
                total,
                cost,
            )
        )
    return tuple(found)


def burn_sizes(flight: Flight) -> np.ndarray:
    """(samples, burns), with feedback and actuation error."""
    sizes = [np.zeros((len(flight.ends), 0))]
    for phase, interval, control, hold, duration in _each_burn(flight.compiled, flight.plan):
        value = flight.plan.controls[phase][interval] + flight.corrections[phase][:, interval]
        sizes.append(
            np.linalg.norm(value[:, control.part], axis=1, keepdims=True)
            * (1 if hold == HoldKind.IMPULSE else duration)
        )
    return np.hstack(sizes)


def zones(flight: Flight, checks: tuple[Check, ...]) -> tuple[Zone, ...]:
    compiled, found = flight.compiled, []
    for region, path in zip(compiled.regions, zone_paths(flight, 1), strict=True):
        condition = compiled.conditions[region.condition]
        drifts = _drifts(flight, region, _failures(flight, condition, checks)) if condition.drift else None
        nodes = _positions(flight, region, at_times(flight, flight.plan.times[condition.phase]))[0]
        found.append(
            Zone(
                condition.name,
                compiled.stages[condition.phase].name,
                region.rule,
                region.shape,
                region.geometry,
                region.center,
                region.moving,
                region.labels,
                region.unit,
                _zone_times(flight, region),
                path[0],
                nodes,
                *((drifts.times, drifts.points, drifts.distances) if drifts else ()),
            )
        )
    return tuple(found)


def zone_paths(flight: Flight, samples: int) -> tuple[np.ndarray, ...]:
    return tuple(
        _positions(flight, one, at_times(flight, _zone_times(flight, one), samples))
        for one in flight.compiled.regions
    )


def _zone_times(flight: Flight, region: Region) -> np.ndarray:
    nodes = flight.plan.times[flight.compiled.conditions[region.condition].phase]
    return np.union1d(nodes, np.linspace(nodes[0], nodes[-1], _ZONE_POINTS))


def _positions(flight: Flight, region: Region, points: np.ndarray) -> np.ndarray:
    return flight.compiled.kernel(region.position)(flight.full(points)).reshape(*points.shape[:-1], -1)


def sample_drifts(flight: Flight, samples: int) -> tuple[Drifts | None, ...]:
    found = []
    for region in flight.compiled.regions:
        nodes = flight.plan.times[flight.compiled.conditions[region.condition].phase]
        found.append(
            _drifts(
                flight,
                region,
                at_times(flight, _thinned(nodes, 5), samples).reshape(-1, flight.layout.u.stop),
            )
        )
    return tuple(found)


def _failures(flight: Flight, condition: Condition, checks: tuple[Check, ...]) -> np.ndarray:
    """Points to draw drifts from: nodes, the middles of burns, and the worst that verification found."""
    own = [segment for segment in flight.segments if segment.phase == condition.phase]
    inner = [0, chebyshev.POINTS // 2]
    starts = np.vstack(
        [*(one.points[0, inner if one.stretch.on.any() else [0]] for one in own), own[-1].points[0, -1]]
    )
    if condition.instant is not None:
        return starts[[-(condition.instant == "end")]]
    phase, within = (
        flight.compiled.stages[condition.phase].name,
        (condition.window[0] <= starts[:, 0]) & (starts[:, 0] <= condition.window[1]),
    )
    worst = [
        one.time
        for one in checks
        if (one.name, one.phase) == (condition.name, phase) and one.drift_time is not None
    ]
    return np.vstack(
        [_thinned(starts[within] if within.any() else starts, _DRIFTS), at_times(flight, np.array(worst))[0]]
    )


def _thinned(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]


def _drifts(flight: Flight, region: Region, starts: np.ndarray) -> Drifts | None:
    compiled, layout, condition = flight.compiled, flight.layout, flight.compiled.conditions[region.condition]
    if condition.drift is None:
        return None
    spans = np.column_stack([starts[:, 0], np.full(len(starts), condition.drift.horizon)])
    integrator = integrator_of(compiled, condition.drift.rate, None, False, False)
    scales = flight.scales[condition.phase, layout.x]
    states = integrator(
        starts[:, layout.x],
        spans,
        np.zeros(2 * layout.controls),
        flight.constants,
        scales,
        1e-8,
        _DRIFT_POINTS,
    )
    times = spans[:, :1] + spans[:, 1:] * chebyshev.nodes(_DRIFT_POINTS)
    points = np.concatenate([times[..., None], states, np.zeros((*times.shape, layout.controls))], axis=2)
    inner = compiled.kernel(condition.stated.inner)(flight.full(points))
    distances = -violation(condition.stated.shape.plane(np.nan_to_num(inner)), inner, None)
    return Drifts(times, _positions(flight, region, points), distances.reshape(times.shape))
