"""Choose a finer mesh, and carry a plan over to it."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile.compiled import Compiled, HoldKind, Stage
from ocpdsl.records import Plan
from ocpdsl.safety.spans import spans_of
from ocpdsl.shooting.shot import Shot, Sites
from ocpdsl.transcription.program import Point

Splits = list[np.ndarray]  # for each phase, how many intervals each one becomes

_MOST = 8  # intervals out of one, in one round


def uniform(plan: Plan, count: int) -> Splits:
    return [np.full(len(times) - 1, count) for times in plan.times]


def by_steps(shot: Shot) -> Splits:
    """Split where the integrator works hardest."""
    steps = [np.bincount(leg.grid.intervals, leg.steps)[: leg.grid.count] for leg in shot.legs]
    return [np.clip(own // 50, 1, _MOST).astype(int) for own in steps]


def misfits(compiled: Compiled, plan: Plan, scales: np.ndarray) -> list[np.ndarray]:
    """How badly each interval's hold fits the control around it. That falls with the square of a split."""
    return [
        _misfit(stage, times, controls / scales[compiled.layout.u]) * stage.refinable
        for stage, times, controls in zip(compiled.stages, plan.times, plan.controls, strict=True)
    ]


def by_misfits(errors: list[np.ndarray]) -> Splits:
    """Even out the misfits, with at most about twice the intervals."""
    roots = np.sqrt(np.concatenate(errors))
    if not roots.any():
        return [np.full(len(own), 2) for own in errors]
    # Below this level, splits would be wasted beside the misfit that the worst interval keeps.
    levels = roots.max() * np.geomspace(1, 0.5 / _MOST, 100)
    totals = np.clip(np.ceil(roots / levels[:, None]), 1, _MOST).sum(1)
    level = levels[min(np.searchsorted(totals, 2 * len(roots)), len(levels) - 1)]
    return [np.clip(np.ceil(np.sqrt(own) / level), 1, _MOST).astype(int) for own in errors]


def reach(errors: list[np.ndarray], splits: Splits) -> float:
    """How much of the misfit these splits remove, in multiples of what halving every interval would."""
    error, counts = np.concatenate(errors), np.concatenate(splits)
    return float(error @ (1 - 1 / counts**2) / (0.75 * error.sum())) if error.any() else 1.0


def by_equalities(point: Point) -> Splits:
    """Split where a path equality, which is imposed once an interval, strays too far in between."""
    splits = []
    for leg in point.shot.legs:
        ratios = np.zeros(len(leg.ends))
        for (index, _), columns in leg.grid.readout.parts.items():
            condition = leg.compiled.conditions[index]
            if condition.equality:
                spans = spans_of(condition, leg.grid, point.decisions, False)
                reading = leg.read(spans.sites(np.arange(len(spans))[:, None], np.linspace(0, 1, 7)))
                residuals = np.abs(reading.values[:, columns.start]) / point.program.scales.tolerances[index]
                np.maximum.at(ratios, reading.intervals, np.nan_to_num(residuals))
        splits.append(
            np.where(ratios > 0.7, np.clip(np.ceil(np.sqrt(2 * ratios)), 2, _MOST), 1)[
                : leg.grid.count
            ].astype(int)
        )
    return splits


def allowed(compiled: Compiled, plan: Plan, splits: Splits) -> Splits:
    """No split where the user fixed the mesh, or where a pulse would outlast its interval."""
    timeline, limited = compiled.timeline, []
    for stage, times, wanted in zip(compiled.stages, plan.times, splits, strict=True):
        widths = np.diff(times)
        most = (
            np.where(widths > 1e-9 * np.abs(times).max(), _MOST, 1)
            if stage.refinable
            else np.ones(len(widths))
        )
        if stage.pulses.any():
            least = next(
                (gap for anchor, gap, _, _ in timeline.gaps if anchor == stage.anchors[-1]), np.ptp(times)
            )
            most = np.minimum(most, widths * least / np.ptp(times) / stage.pulses.max() * (1 + 1e-9))
        limited.append(np.maximum(np.minimum(wanted, most), 1).astype(int))
    return limited


def split(compiled: Compiled, plan: Plan, splits: Splits, shot: Shot | None) -> Plan:
    """The same controls on the finer mesh. New nodes lie on the shot's path, or else on straight lines."""
    times, states, controls = [], [], []
    for phase, (stage, counts) in enumerate(zip(compiled.stages, splits, strict=True)):
        old_times, old_states, old_controls = plan.times[phase], plan.states[phase], plan.controls[phase]
        parent = np.repeat(np.arange(len(counts)), counts)
        share = (np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]) / counts[parent]
        new = share > 0

        def between(rows: np.ndarray, parent: np.ndarray = parent, share: np.ndarray = share) -> np.ndarray:
            return rows[parent] + (share * (rows[parent + 1] - rows[parent]).T).T

        nodes = between(old_states)
        if shot is not None and new.any():
            grid, leg = shot.legs[phase].grid, shot.legs[phase]
            pieces = np.flatnonzero(grid.slots == grid.slots.max())[parent[new]]
            start, end = (grid.times(shot.decisions, pieces, progress) for progress in (0.0, 1.0))
            reading = leg.read(
                Sites.at(pieces, np.clip((between(old_times)[new] - start) / (end - start), 0, 1))
            )
            nodes[new] = reading.tape.values[reading.nodes, : compiled.layout.states]
        held = np.where(stage.holds == HoldKind.FIRST_ORDER, between(old_controls), old_controls[parent])
        held[new[:, None] & (stage.holds >= HoldKind.PULSE)] = 0
        times.append(np.append(between(old_times), old_times[-1]))
        states.append(np.vstack([nodes, old_states[len(counts) :]]))
        controls.append(np.vstack([held, old_controls[-1:]]))
    return replace(plan, times=tuple(times), states=tuple(states), controls=tuple(controls), gains=None)


def _misfit(stage: Stage, times: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Each interval's length times how far the control at its ends departs from what the hold can follow."""
    widths, changes = np.diff(times)[:, None], np.diff(controls, axis=0)
    bends = np.abs(np.diff(changes / widths, axis=0)) * widths[1:] * widths[:-1] / (widths[1:] + widths[:-1])
    at_nodes = np.select(
        [stage.holds == HoldKind.FIRST_ORDER, stage.holds == HoldKind.ZERO_ORDER],
        [bends, np.abs(changes[:-1])],
        np.abs(controls[1:-1]),
    ).sum(1)
    padded = np.pad(at_nodes, 1)
    return widths[:, 0] * np.maximum(padded[1:], padded[:-1])
