"""A program's entries, with Radau collocation in place of the shot.

The variables are the scaled step in the free decisions, and the scaled departure of the states at each
Radau point from the shot. Running integrals need no variables: they are the quadrature of their rates.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ocpdsl.nlp import elements
from ocpdsl.nlp.curves import Knots, collocated
from ocpdsl.nlp.elements import Limits
from ocpdsl.nlp.network import Affine, Network
from ocpdsl.nlp.tracks import Tracks, tracks_to
from ocpdsl.shooting.shot import Leg, Reading, Sites
from ocpdsl.transcription.program import Point

_INSIDE = 0.03  # of a condition's tolerance, for the error of the states at its cuts


@dataclass(frozen=True)
class Fidelity:
    """How closely the collocation follows the dynamics."""

    tolerance: float  # of an element's error at its end, relative to the scales
    tightening: float  # a factor on that, and on the error at the cuts
    loose: np.ndarray  # rows in which a drift's tangent may stand in for the drift


class Collocation:
    def __init__(self, network: Network, point: Point, fidelity: Fidelity) -> None:
        self._network, self._point, self._fidelity = network, point, fidelity
        program, mesh = point.program, point.program.mesh
        step = network.variables(len(mesh.free))
        scales = np.append(program.decision_scales, 0.0)[program.columns]
        self._decisions = Affine.of(np.append(step, -1)[program.columns], scales, point.decisions)
        self.defects: list[Affine] = []  # one row for each variable after the step, in their order

        rows = np.append(np.arange(program.rows), program.terms.rows[program.terms.owners])  # of each entry
        self.tangents = fidelity.loose & (np.bincount(rows, abs(program.matrix) @ _on_drifts(point)) > 0)
        tangents = self.tangents[rows]
        matrix = sparse.diags_array(1.0 * ~tangents, format="csr") @ program.matrix
        needed = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
        ends = point.shot.ends
        raw = [self._decisions, Affine.of(network.apply(mesh.boundary, self._decisions[mesh.ends], ends))]
        for leg, sites, reading in zip(point.shot.legs, program.sites, point.readings, strict=True):
            first = sum(map(len, raw)) + len(leg.grid.starts) * leg.grid.frame.size
            is_read = needed[first : first + reading.values.size].reshape(reading.values.shape).any(1)
            raw += self._phase(leg, sites, reading, np.flatnonzero(is_read))
        self.entries = Affine.stack(raw).mapped(matrix, program.offset * ~tangents)
        if tangents.any():
            chosen = sparse.diags_array(1.0 * tangents, format="csr")
            self.entries += Affine(point.jacobian, point.entries).mapped(chosen)
        self.is_constant = abs(self.entries.matrix) @ network.varies()[: self.entries.matrix.shape[1]] == 0

    def _phase(self, leg: Leg, sites: Sites, reading: Reading, read: np.ndarray) -> list[Affine]:
        """The ends of the intervals, and the readout at every site."""
        grid, scales, compiled = leg.grid, self._point.program.scales, leg.compiled
        rows = reading.rows[read]
        tracks, on = tracks_to(leg, sites[read], rows)
        totals = scales.rows[compiled.boundary.sources[compiled.boundary.integrating]]
        sizes = np.concatenate([scales.points[grid.phase, compiled.layout.x], totals])
        found = elements.fitted(tracks, self._limits(tracks, sizes, on, rows[:, -1]))
        curves, defects, ends = collocated(
            self._network, Knots(tracks, found, sizes), self._decisions[grid.local]
        )
        self.defects += defects
        outputs = np.full(reading.values.shape, -1)
        if len(read):
            outputs[read] = self._network.apply(
                grid.readout.function, curves.inputs_at(on, rows[:, -1]), rows
            )
        return [ends, Affine.of(outputs)]

    def _limits(self, tracks: Tracks, sizes: np.ndarray, on: np.ndarray, positions: np.ndarray) -> Limits:
        """A drift need only be as exact as its condition, and an element's inside as those read there."""
        program, fidelity, drifts = self._point.program, self._fidelity, tracks.sites.drift
        phases = np.array([one.phase for one in tracks.leg.compiled.conditions], dtype=int)
        ratios = _INSIDE * program.scales.tolerances / program.scales.conditions
        ratios = np.append(ratios, ratios[phases == tracks.leg.grid.phase].min(initial=1e-6))
        own = np.maximum(ratios[drifts], 10 * fidelity.tolerance)
        places, shares = np.append(on, tracks.parents), np.append(positions, tracks.departures)
        is_read = np.isin(np.arange(len(tracks)), places[(shares > 0) & (shares < 1)])
        noise = program.accuracy.tolerance * np.where(drifts >= 0, np.clip(1e9 * ratios[drifts], 3, 300), 1)
        return Limits(
            sizes,
            fidelity.tightening * np.where(drifts >= 0, own / 3, fidelity.tolerance),
            np.where(is_read, fidelity.tightening * own, np.inf),
            noise,
        )


def _on_drifts(point: Point) -> np.ndarray:
    """For each raw value, whether it is read on a drift."""
    program, parts = point.program, []
    for leg, sites, reading in zip(point.shot.legs, program.sites, point.readings, strict=True):
        parts += [np.zeros(leg.grid.starts.size), np.repeat(sites.drift >= 0, reading.values.shape[1])]
    return np.concatenate([np.zeros(program.matrix.shape[1] - sum(map(len, parts))), *parts])
