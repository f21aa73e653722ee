"""The states, controls and burns of a plan, as planned and as flown."""

from collections.abc import Iterator

import numpy as np

from ocpdsl.compile.compiled import Compiled, HoldKind, Quantity
from ocpdsl.records import Burn, Plan, Series
from ocpdsl.verification import chebyshev
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.segment import Segment

_HOLD_NAMES = {HoldKind.ZERO_ORDER: "zero-order", HoldKind.PULSE: "pulse", HoldKind.IMPULSE: "impulse"}
_POINTS = 600  # of the whole flight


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


def dense(flight: Flight) -> tuple[np.ndarray, np.ndarray | None]:
    """Points along the whole flight, and the standard deviations of their states and controls."""
    segments, layout = flight.segments, flight.layout
    shares = np.linspace(0, 1, int(np.clip(_POINTS // len(segments), 3, 60)))
    weights, nodal = chebyshev.weights(shares), np.array([one.points[0] for one in segments])
    holds = np.array([stage.holds for stage in flight.compiled.stages])[[one.phase for one in segments]]
    shown = np.hstack([np.ones((len(segments), layout.u.start)), holds != HoldKind.IMPULSE])[:, None]
    points = weights @ nodal * shown
    points[:, :, 0] = np.linspace(nodal[:, 0, 0], nodal[:, -1, 0], len(shares), axis=1)
    kept = np.array([not one.stretch.impulse for one in segments])[:, None] | (shares % 1 == 0)
    if segments[0].spread is None:
        return points[kept], None
    variances = np.array([_variances(one, weights) for one in segments])
    return points[kept], (np.sqrt(np.abs(variances)) * shown[..., 1:])[kept]


def _variances(segment: Segment, weights: np.ndarray) -> np.ndarray:
    assert segment.spread is not None
    variances = np.sum(np.tensordot(weights, segment.spread, 1) ** 2, axis=2)
    if segment.diffusion is not None:
        variances[:, : segment.diffusion.shape[1]] += weights @ np.einsum("nii->ni", segment.diffusion)
    return variances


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
            one.labels,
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
                        float(
                            width
                            if hold == HoldKind.ZERO_ORDER
                            else stage.pulses_in(interval, plan.variables)[first]
                        ),
                    )


def burns(compiled: Compiled, plan: Plan, flight: Flight | None) -> tuple[Burn, ...]:
    listed = list(_each_burn(compiled, plan))
    costs = _costs(flight, listed) if flight and listed else np.full(len(listed), np.nan)
    found = []
    for (phase, interval, control, hold, duration), cost in zip(listed, costs.tolist(), strict=True):
        value, time = plan.controls[phase][interval, control.part], float(plan.times[phase][interval])
        total = value * (1 if hold == HoldKind.IMPULSE else duration)
        name = compiled.stages[phase].name
        found.append(Burn(control.name, name, _HOLD_NAMES[hold], time, duration, value, total, cost))
    return tuple(found)


def _costs(flight: Flight, listed: list[tuple[int, int, Quantity, HoldKind, float]]) -> np.ndarray:
    """The objective, less what it would be without each burn's share of the integrals."""
    segments: dict[tuple[int, int], list[Segment]] = {}
    for segment in flight.segments:
        segments.setdefault((segment.phase, segment.interval), []).append(segment)
    integrals = np.repeat(flight.integrals, 1 + len(listed), axis=0)
    for row, (phase, interval, control, hold, _) in zip(integrals[1:], listed, strict=True):
        for one in segments[phase, interval]:
            if one.stretch.on[control.part.start] and one.stretch.impulse == (hold == HoldKind.IMPULSE):
                row -= one.gained[0]
    objective = flight.compiled.sign * flight.point_rows(integrals)[:, 0]
    return objective[0] - objective[1:]


def burn_sizes(compiled: Compiled, plan: Plan, corrections: np.ndarray) -> np.ndarray:
    """(samples, burns), given (samples, intervals of the whole flight, controls) of corrections."""
    sizes = [np.zeros((len(corrections), 0))]
    firsts = np.cumsum([0, *(len(states) - 1 for states in plan.states)])
    for phase, interval, control, hold, duration in _each_burn(compiled, plan):
        value = plan.controls[phase][interval] + corrections[:, firsts[phase] + interval]
        sizes.append(
            np.linalg.norm(value[:, control.part], axis=1, keepdims=True)
            * (1 if hold == HoldKind.IMPULSE else duration)
        )
    return np.hstack(sizes)
