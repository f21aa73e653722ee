"""The decision vector of one mesh, and each phase's division into pieces.

A piece is a stretch of an interval over which nothing switches: an impulse, a pulse, or the rest. A
final impulse has an interval of zero length to itself.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocpdsl.compile import angles, guess
from ocpdsl.compile.compiled import Compiled, HoldKind, Stage
from ocpdsl.kernels import graph
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.records import Plan
from ocpdsl.shooting.stepper import END, FRACTIONS, KICK, ON, START, Stepper, frame_of, stepper_of
from ocpdsl.shooting.stepping import Pace


@dataclass(frozen=True)
class Readout:
    """Everything that a phase's conditions and convex integrands need from a row, side by side."""

    function: Smooth
    parts: dict[tuple[int, int], slice]  # by condition and part
    terms: list[slice]


@dataclass(frozen=True)
class _Slot:
    """A piece that every interval has, between two offsets in time from the interval's start."""

    kick: bool
    start: float
    end: float | None  # None for the interval's end
    on: np.ndarray  # for each control


class Grid:
    """One phase of a mesh. Index arrays point into the decision vector."""

    def __init__(
        self, compiled: Compiled, phase: int, fractions: np.ndarray | None, first: int, parameters: np.ndarray
    ) -> None:
        self.compiled, self.phase, self.fractions, self.parameters = compiled, phase, fractions, parameters
        self.paces: dict[Stepper, Pace] = {}  # each is chosen at its first flight on this mesh
        stage = self.stage = compiled.stages[phase]
        self.frame = frame_of(compiled, stage)
        self.readout = compiled.derived(("readout", phase), lambda: _readout(compiled, phase))
        self.count = len(stage.anchors if fractions is None else fractions) - 1
        intervals = np.arange(self.count + int(stage.final_impulses.any()))
        self._number_decisions(first, len(intervals) + 1)
        self._place_in_time(intervals)
        self._gather_decisions(intervals, first_variable=len(compiled.timeline.low))
        self._divide(compiled)

    def _number_decisions(self, first: int, nodes: int) -> None:
        layout, stage = self.frame.layout, self.stage
        self.states = first + np.arange(nodes * layout.states).reshape(nodes, -1)
        # Only a first-order hold and a final impulse have a value at the last node.
        self.decided = np.ones((self.count + 1, layout.controls), dtype=bool)
        self.decided[-1] = (stage.holds == HoldKind.FIRST_ORDER) | stage.final_impulses
        self.controls = (self.states.max() + np.cumsum(self.decided)).reshape(self.decided.shape)
        self.controls[-1] = np.where(self.decided[-1], self.controls[-1], self.controls[-2])
        self.stop = first + self.states.size + int(self.decided.sum())

    def _place_in_time(self, intervals: np.ndarray) -> None:
        """Each interval's two anchors, and the shares of the time between them at which it starts and ends.

        The interval of a final impulse ends at a share of 2, only so that no hold divides by zero.
        """
        anchors, fractions = self.stage.anchors, self.fractions
        if fractions is None:
            inner = np.minimum(intervals, self.count - 1)
            self.anchors = np.column_stack([anchors[inner], anchors[inner + 1]])
            self.shares = np.column_stack([intervals - inner, intervals - inner + 1]).astype(float)
        else:
            self.anchors = np.tile(anchors, (len(intervals), 1))
            self.shares = np.column_stack([fractions[intervals], np.append(fractions, 2)[intervals + 1]])

    def _gather_decisions(self, intervals: np.ndarray, first_variable: int) -> None:
        """The decisions that each interval depends on, in the order of the frame's row."""
        layout, count = self.frame.layout, len(intervals)
        ahead = self.controls[np.minimum(intervals + 1, self.count)][:, self.frame.ramped]
        variables = np.tile(first_variable + np.arange(layout.variables), (count, 1))
        self.inputs = np.hstack([self.controls[intervals], ahead, variables, self.anchors])
        # Running integrals start from the decision that is always zero.
        zeros = np.full((count, self.frame.size - layout.states), first_variable + layout.variables)
        self.starts = np.hstack([self.states[:-1], zeros])
        self.local = np.hstack([self.starts, self.inputs])[:, : self.frame.varying]

    def _divide(self, compiled: Compiled) -> None:
        """Cut the intervals into pieces, and fill in the data of each."""
        stage, slots = self.stage, _slots(self.stage)
        self.steppers = [stepper_of(compiled, stage, "impulse" if slot.kick else "flow") for slot in slots]
        self.intervals = np.repeat(np.arange(self.count), len(slots))
        self.slots = np.tile(np.arange(len(slots)), self.count)
        if stage.final_impulses.any():
            self.intervals, self.slots = np.append(self.intervals, self.count), np.append(self.slots, 0)

        first_parameter = ON + 2 * len(stage.holds)
        self.data = np.zeros((len(self.slots), self.frame.data_size))
        self.data[:, FRACTIONS] = self.shares[self.intervals]
        self.data[:, first_parameter : self.frame.pulse_shares.start] = self.parameters
        self.on, self.roundings = np.hsplit(self.data[:, ON:first_parameter], 2)
        for number, slot in enumerate(slots):
            pieces = self.slots == number
            first, last = self.shares[self.intervals[pieces]].T
            self.data[pieces, START] = _clocks(first, slot.start)
            self.data[pieces, END] = _clocks(last, 0.0) if slot.end is None else _clocks(first, slot.end)
            self.data[pieces, KICK], self.on[pieces] = slot.kick, slot.on
        if stage.lengths is not None:
            self._free_pulses(stage.lengths)
        if stage.final_impulses.any():
            brief = (stage.holds == HoldKind.IMPULSE) | (stage.holds == HoldKind.PULSE)
            self.on[-1] = stage.final_impulses | ~brief
        self.kicks = self.data[:, KICK] > 0
        self.pieces = [np.flatnonzero(self.slots == number) for number in range(len(slots))]  # of each slot
        self.intervals_of = [self.intervals[pieces] for pieces in self.pieces]

    def _free_pulses(self, lengths: np.ndarray) -> None:
        """A variable takes the place of the pulse's length, which is the only offset in a clock."""
        offsets, shares = [START.stop - 1, END.stop - 1], self.frame.pulse_shares
        self.data[:, shares], self.data[:, offsets] = self.data[:, offsets] > 0, 0.0
        pieces = np.flatnonzero(self.intervals < self.count)
        self.data[pieces, shares.stop + lengths[self.intervals[pieces]]] = 1.0

    def times(
        self, decisions: np.ndarray, pieces: np.ndarray | slice, progress: np.ndarray | float
    ) -> np.ndarray:
        start, end = self.frame.edges(decisions[self.inputs[self.intervals[pieces]]], self.data[pieces])
        return start * (1 - progress) + end * progress


class Mesh:
    """The decisions are the anchors, the variables, a zero, then each phase's states and controls."""

    def __init__(self, compiled: Compiled, plan: Plan) -> None:
        self.compiled, self.parameters, layout = compiled, plan.parameters, compiled.layout
        self.anchors = np.arange(len(compiled.timeline.low))
        self.variables = len(self.anchors) + np.arange(layout.variables)
        self.zero = len(self.anchors) + layout.variables
        self.grids: list[Grid] = []
        for phase, (stage, times) in enumerate(zip(compiled.stages, plan.times, strict=True)):
            fractions = None if stage.fractions is None else (times - times[0]) / (times[-1] - times[0])
            first = self.grids[-1].stop if self.grids else self.zero + 1
            self.grids.append(Grid(compiled, phase, fractions, first, plan.parameters))
        self.size = self.grids[-1].stop
        self.low, self.high = (
            self.spread(np.tile(side, (len(self.grids), 1))) for side in (compiled.low, compiled.high)
        )
        self.low[self.anchors], self.high[self.anchors] = compiled.timeline.low, compiled.timeline.high
        nodes = (self.grids[0].states[0], self.grids[-1].states[-1])
        for node, values in zip(nodes, compiled.boundary_values(plan.parameters), strict=True):
            given = ~np.isnan(values)
            self.low[node[given]] = self.high[node[given]] = values[given]
        for grid, controls in zip(self.grids, plan.controls, strict=True):
            pinned = grid.decided & np.isin(np.arange(layout.controls), compiled.pinned)
            self.low[grid.controls[pinned]] = self.high[grid.controls[pinned]] = controls[pinned]
        self.free = np.flatnonzero(self.low < self.high)
        self.ends = np.concatenate([self._ends(grid) for grid in self.grids] + [self.variables])
        self.boundary = compiled.derived("boundary", lambda: _boundary(compiled))

    @property
    def intervals(self) -> int:
        return sum(grid.count for grid in self.grids)

    @cached_property
    def turns(self) -> np.ndarray:
        """The change of each decision that is a whole turn of an angle; or else infinity."""
        turns = np.full(self.size, np.inf)
        for grid in self.grids:
            turns[grid.controls] = angles.turns(self.compiled)
        return turns

    def spread(self, points: np.ndarray) -> np.ndarray:
        """A value for each decision, from one point for each phase."""
        layout, values = self.compiled.layout, np.zeros(self.size)
        values[self.variables] = points[0, layout.v]
        for grid, point in zip(self.grids, points, strict=True):
            values[grid.states], values[grid.controls] = point[layout.x], point[layout.u]
            values[grid.stage.anchors] = point[0]
        return values

    def pack(self, plan: Plan) -> np.ndarray:
        decisions = np.zeros(self.size)
        decisions[self.anchors] = guess.anchors(self.compiled, plan)
        decisions[self.variables] = plan.variables
        for grid, states, controls in zip(self.grids, plan.states, plan.controls, strict=True):
            decisions[grid.states], decisions[grid.controls[grid.decided]] = states, controls[grid.decided]
        return np.clip(decisions, self.low, self.high)

    def unpack(self, decisions: np.ndarray) -> Plan:
        return Plan(
            tuple(
                guess.node_times(grid.stage, decisions[self.anchors], grid.fractions) for grid in self.grids
            ),
            tuple(decisions[grid.states] for grid in self.grids),
            tuple(decisions[grid.controls] for grid in self.grids),
            decisions[self.variables],
            self.parameters,
        )

    def _ends(self, grid: Grid) -> np.ndarray:
        first, last = (np.where(grid.on[n] > 0, grid.controls[n], self.zero) for n in (0, -1))
        return np.concatenate(
            [grid.stage.anchors[:1], grid.states[0], first, grid.stage.anchors[-1:], grid.states[-1], last]
        )


def _slots(stage: Stage) -> list[_Slot]:
    impulses, pulses = stage.holds == HoldKind.IMPULSE, stage.holds == HoldKind.PULSE
    slots = [_Slot(True, 0.0, 0.0, np.ones_like(impulses))] if impulses.any() else []
    edges = np.unique([0.0, *stage.pulses]).tolist()
    for start, end in zip(edges, [*edges[1:], None], strict=True):
        slots.append(_Slot(False, start, end, ~impulses & (~pulses | (stage.pulses > start))))
    return slots


def _clocks(shares: np.ndarray, offset: float) -> np.ndarray:
    return np.column_stack([1 - shares, shares, np.full(len(shares), offset)])


def _readout(compiled: Compiled, phase: int) -> Readout:
    stage, frame = compiled.stages[phase], frame_of(compiled, compiled.stages[phase])
    parts = {
        (index, number): part.inner(frame.point)
        for index, condition in enumerate(compiled.conditions)
        if condition.phase == phase and not (condition.is_bound and condition.uses[compiled.layout.u].any())
        for number, part in enumerate(condition.parts)
    }
    # A norm or a maximum times the piece's length is the norm or maximum of its arguments times that.
    terms = [
        (frame.duration + frame.kick) * arguments(frame.point) for _, _, arguments in stage.convex_integrands
    ]
    outputs = [*parts.values(), *terms]
    edges = np.cumsum([0, *(output.numel() for output in outputs)]).tolist()
    slices = [slice(*pair) for pair in zip(edges, edges[1:], strict=False)]
    function = frame.smooth("readout", graph.guarded(frame.row, ca.vertcat(ca.SX(0, 1), *outputs)))
    return Readout(function, dict(zip(parts, slices, strict=False)), slices[len(parts) :])


def _boundary(compiled: Compiled) -> Smooth:
    """The boundary rows, followed by the states after each jump."""
    layout, width = compiled.layout, compiled.layout.u.stop
    ends = ca.SX.sym("ends", compiled.boundary.smooth.nnz_in(0))
    constants = ends[2 * len(compiled.stages) * width :, 0]
    jumps = [
        stage.jump(ca.vertcat(ends[(2 * phase + 1) * width : (2 * phase + 2) * width], constants))
        for phase, stage in enumerate(compiled.stages)
        if stage.jump is not None
    ]
    result = graph.guarded(ends, ca.vertcat(compiled.boundary.smooth(ends), *jumps))
    return Smooth("boundary", ends, result, ends.numel() - layout.parameters)
