"""Choose a finer mesh, and carry a plan over to it."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.records import Plan
from ocpdsl.safety.spans import spans_of
from ocpdsl.shooting.shot import Shot, Sites
from ocpdsl.transcription.program import Point

Splits = list[np.ndarray]  # for each phase, how many intervals each one becomes

MOST_SPLITS = 8  # intervals out of one, in one round


def uniform(plan: Plan, count: int) -> Splits:
    return [np.full(len(times) - 1, count) for times in plan.times]


def by_steps(shot: Shot) -> Splits:
    """Split where the integrator works hardest."""
    steps = [np.bincount(leg.grid.intervals, leg.steps)[: leg.grid.count] for leg in shot.legs]
    return [np.clip(own // 50, 1, MOST_SPLITS).astype(int) for own in steps]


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
            np.where(ratios > 0.7, np.clip(np.ceil(np.sqrt(2 * ratios)), 2, MOST_SPLITS), 1)[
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
            np.where(widths > 1e-9 * np.abs(times).max(), MOST_SPLITS, 1)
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
