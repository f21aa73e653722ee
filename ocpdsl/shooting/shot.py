"""Fly every interval of a mesh from its own node, and read values off anywhere along it or its drifts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.sizes import Scales
from ocpdsl.shooting.derivatives import lifted
from ocpdsl.shooting.mesh import Grid, Mesh
from ocpdsl.shooting.stepper import END, KICK, ON, START, stepper_of
from ocpdsl.shooting.tape import Accuracy, Chains, Tape

_INSTANT = 1e-6  # of a drift: the least that is flown


def tabled(kind: type, *arrays: Any) -> np.ndarray:
    """The arrays broadcast together, as flat rows. `np.broadcast_arrays` takes several times as long."""
    table: np.ndarray = np.empty((len(arrays), *np.broadcast(*arrays).shape), kind)
    for index, values in enumerate(arrays):
        table[index] = values
    return table.reshape(len(arrays), -1)


@dataclass(frozen=True)
class Sites:
    """Places in one phase: on the path, or on the drift that starts there."""

    piece: np.ndarray
    progress: np.ndarray
    time: np.ndarray  # where it is not NaN, the site stays at this time when free times move
    drift: np.ndarray  # the condition whose drift it lies on, or -1
    until: np.ndarray  # the drift ends a horizon after this progress, which is later for a coast
    along: np.ndarray  # the share of that drift

    @staticmethod
    def at(
        piece: Any, progress: Any, time: Any = np.nan, drift: Any = -1, until: Any = 0.0, along: Any = 0.0
    ) -> "Sites":
        piece, progress, time, drift, until, along = tabled(float, piece, progress, time, drift, until, along)
        return Sites(piece.astype(int), progress, time, drift.astype(int), until, along)

    @staticmethod
    def join(parts: "list[Sites]") -> "Sites":
        if len(parts := [part for part in parts if len(part)]) < 2:
            return parts[0] if parts else _NO_SITES
        return Sites(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, which: Any) -> "Sites":
        return Sites(*(values[which] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.piece)


_NO_SITES = Sites.at([], [])


class Reading:
    """A phase's readout at some nodes of a tape."""

    def __init__(
        self, grid: Grid, tape: Tape, nodes: np.ndarray, rows: np.ndarray, origins: np.ndarray
    ) -> None:
        self.grid, self.tape, self.nodes, self.rows = grid, tape, nodes, rows
        self.origins = origins  # the node on the path where each site's drift began
        self.intervals = tape.intervals[nodes]
        self.values = grid.readout.function.values(rows)

    @cached_property
    def partials(self) -> np.ndarray:
        """The derivatives by the row."""
        return self.grid.readout.function.jacobians(self.rows)

    @cached_property
    def moves(self) -> np.ndarray:
        """The derivatives of the row by the interval's decisions."""
        return lifted(self.tape.linearisation().sensitivities[self.nodes])


class Leg:
    """One phase of a shot."""

    def __init__(
        self, compiled: Compiled, grid: Grid, decisions: np.ndarray, scales: Scales, accuracy: Accuracy
    ) -> None:
        totals = scales.rows[compiled.boundary.sources[compiled.boundary.integrating]]
        sizes = np.concatenate([scales.points[grid.phase, compiled.layout.x], totals])
        # A drift feeds no later interval, so it need only be as exact as its own condition.
        self._leeway = np.clip(3e7 * scales.tolerances / scales.conditions, 3, 300)
        process = compiled.stochastics.process if compiled.stochastics else None
        if process is not None and len(process.times) > 1:
            accuracy = replace(accuracy, stops=tuple(sorted({*accuracy.stops, *process.times.tolist()})))
        self.compiled, self.grid, self.accuracy = compiled, grid, accuracy
        self.tape = Tape(
            grid.phase, grid.frame, decisions[grid.starts], decisions[grid.inputs], sizes, process, grid.paces
        )
        self.ends = np.arange(len(grid.starts))
        self.firsts = np.empty(len(grid.slots), dtype=int)  # the node at which each piece starts
        self.steps = np.empty(len(grid.slots), dtype=int)
        self._chains: list[Chains] = []  # slots in a row that have one stepper share theirs
        self._chain, self._path = np.empty((2, len(grid.slots)), dtype=int)  # of each piece
        for stepper, pieces, intervals in zip(grid.steppers, grid.pieces, grid.intervals_of, strict=True):
            self.firsts[pieces] = firsts = self.ends[intervals]
            chains = self.tape.integrate(stepper, firsts, grid.data[pieces], accuracy)
            self.ends[intervals], self.steps[pieces] = chains.ends, chains.steps
            if self._chains and self._chains[-1].stepper is chains.stepper:
                chains = self._chains.pop().followed_by(chains)
            self._chain[pieces], self._path[pieces] = (
                len(self._chains),
                intervals + len(chains.ends) - len(pieces),
            )
            self._chains.append(chains)

    def read(self, sites: Sites, accuracy: Accuracy | None = None) -> Reading:
        """`accuracy` gives the drifts their own tolerance and least steps."""
        tape = self.tape.fork()
        origins, data, progress = self._locate(tape, sites)
        nodes = origins.copy()
        for condition in sorted(set(sites.drift.tolist()) - {-1}):
            own = np.flatnonzero(sites.drift == condition)
            # Sites that start from one place share one drift, which is flown as far as they need it.
            key = 4.0 * sites.piece + 2 * (sites.time == sites.time) + sites.progress + 1j * sites.until
            _, first, line = np.unique(key[own], return_index=True, return_inverse=True)
            starts, along, furthest = own[first], sites.along[own], np.full(len(first), _INSTANT)
            np.maximum.at(furthest, line, along)
            located = origins[starts], data[starts], progress[starts]
            chains = self._drifts(
                tape, replace(sites[starts], along=furthest), *located, accuracy or self.accuracy
            )
            nodes[own], data[own], progress[own] = tape.branch(chains, line, along), chains.data[line], along
        return Reading(self.grid, tape, nodes, tape.rows(nodes, data, progress), origins)

    def fans(self, starts: Sites, accuracy: Accuracy) -> Reading:
        """The drifts of one condition from these sites, each read at the start and after every least step."""
        tape, count = self.tape.fork(), accuracy.least_steps + 1
        origins, data, progress = self._locate(tape, starts)
        chains = self._drifts(tape, starts, origins, data, progress, accuracy)
        line, entry = np.divmod(np.arange(len(starts) * count), count)
        nodes = tape.branch(chains, line, along := entry / (count - 1))
        return Reading(self.grid, tape, nodes, tape.rows(nodes, chains.data[line], along), origins[line])

    def _locate(self, tape: Tape, sites: Sites) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        grid, pinned, path = self.grid, sites.time == sites.time, self._path[sites.piece]
        data, progress = grid.data.take(sites.piece, 0), sites.progress.copy()
        if len(self._chains) == 1 and not pinned.any():
            return tape.branch(self._chains[0], path, progress), data, progress
        nodes = np.empty(len(sites), dtype=int)
        if pinned.any():
            data[pinned, END], progress[pinned] = np.outer(sites.time[pinned], [0, 0, 1]), 1
            if grid.stage.lengths is not None:
                data[pinned, grid.frame.pulse_shares.stop - 1] = 0
            starts = self.firsts[sites.piece[pinned]]
            nodes[pinned] = tape.integrate(grid.steppers[-1], starts, data[pinned], self.accuracy).ends
        for number, chains in enumerate(self._chains):
            if (own := (self._chain[sites.piece] == number) & ~pinned).any():
                nodes[own] = tape.branch(chains, path[own], progress[own])
        return nodes, data, progress

    def _drifts(
        self,
        tape: Tape,
        sites: Sites,
        origins: np.ndarray,
        data: np.ndarray,
        progress: np.ndarray,
        wanted: Accuracy,
    ) -> Chains:
        """From the places of these sites on the path, as far as their shares `along`."""
        condition = int(sites.drift[0])
        drift, whole = self.compiled.conditions[condition].drift, self.grid.data[sites.piece]
        assert drift is not None
        drifts, later, shares = (
            data.copy(),
            (sites.until > sites.progress)[:, None],
            self.grid.frame.pulse_shares,
        )
        clocks = [(START, END)] + [
            (slice(shares.start, shares.stop - 1), slice(shares.stop - 1, shares.stop))
        ] * (shares.stop > shares.start)
        for start, end in clocks:
            lost = data[:, start] + progress[:, None] * (data[:, end] - data[:, start])
            latest = whole[:, start] + sites.until[:, None] * (whole[:, end] - whole[:, start])
            drifts[:, start], drifts[:, end] = lost, np.where(later, latest, lost)
        drifts[:, END.stop - 1] += drift.horizon
        drifts[:, KICK : ON + self.compiled.layout.controls] = 0
        tolerance = max(self._leeway[condition] * self.accuracy.tolerance, wanted.drift_tolerance)
        accuracy = replace(
            self.accuracy, tolerance=tolerance, least_steps=wanted.least_steps, is_survey=wanted.is_survey
        )
        stepper = stepper_of(self.compiled, self.grid.stage, "drift", drift.rate)
        return tape.integrate(stepper, origins, drifts, accuracy, sites.along)


class Shot:
    """All phases, flown for one value of the decisions."""

    def __init__(self, mesh: Mesh, decisions: np.ndarray, scales: Scales, accuracy: Accuracy) -> None:
        self.mesh, self.decisions = mesh, decisions
        self.legs = [Leg(mesh.compiled, grid, decisions, scales, accuracy) for grid in mesh.grids]
        self.ends = np.concatenate([decisions[mesh.ends], mesh.parameters])[None]
