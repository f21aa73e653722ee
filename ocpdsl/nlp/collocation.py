"""A program's entries, with Radau collocation in place of the shot.

The variables are the scaled step in the free decisions, and the scaled departure of the states at each
Radau point from the shot. Running integrals need no variables: they are the quadrature of their rates.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ocpdsl.kernels.smooth import Smooth
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.nlp import elements
from ocpdsl.nlp.affine import Affine, affine_outputs, tangent
from ocpdsl.nlp.curves import Knots, collocated
from ocpdsl.nlp.elements import Limits
from ocpdsl.nlp.network import Network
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
    is_guess: bool  # the solution may be far from the point that the elements are fitted to


class Collocation:
    def __init__(self, network: Network, point: Point, fidelity: Fidelity) -> None:
        self._network, self._point, self._fidelity = network, point, fidelity
        program, mesh = point.program, point.program.mesh
        step = Triplets(mesh.free, network.variables(len(mesh.free)), program.decision_scales)
        self._decisions = Affine(step, point.decisions)
        self.defects: list[Affine] = []  # one row for each variable after the step, in their order

        rows = np.append(np.arange(program.rows), program.terms.rows[program.terms.owners])  # of each entry
        matrix = _triplets(program.matrix)
        on_drifts = np.bincount(rows[matrix.rows], _on_drifts(point)[matrix.columns], program.rows) > 0
        self.tangents = fidelity.loose & on_drifts
        tangents = self.tangents[rows]
        matrix = matrix.where(~tangents[matrix.rows])
        needed = np.bincount(matrix.columns, minlength=program.matrix.shape[1]) > 0
        is_needed = needed[mesh.size : mesh.size + mesh.boundary.values.outputs]
        raw = [
            self._decisions,
            self._outputs(mesh.boundary, self._decisions[mesh.ends], point.shot.ends, is_needed),
        ]
        for leg, sites, reading in zip(point.shot.legs, program.sites, point.readings, strict=True):
            first = sum(map(len, raw)) + len(leg.grid.starts) * leg.grid.frame.size
            raw += self._phase(
                leg, sites, reading, needed[first : first + reading.values.size].reshape(reading.values.shape)
            )
        offset = np.where(tangents, point.entries, program.offset)
        self.entries = Affine.stack(raw).mapped(matrix, len(rows)).shifted(offset)
        if tangents.any():
            slopes = _triplets(point.jacobian)
            self.entries += Affine(slopes.where(tangents[slopes.rows]), np.zeros(len(rows)))

    def _outputs(self, smooth: Smooth, inputs: Affine, rows: np.ndarray, needed: np.ndarray) -> Affine:
        """Those that are needed. The affine ones stay out of the graph."""
        is_affine = affine_outputs(self._point.program.mesh.compiled, smooth)
        outputs = Affine.constant(np.zeros(len(rows) * len(needed)))
        if (needed & is_affine).any():
            outputs = tangent(smooth, inputs, rows, needed & is_affine)
        if (needed & ~is_affine).any():
            outputs += self._network.apply(smooth, inputs, rows) * np.tile(~is_affine, len(rows))
        return outputs

    def _phase(self, leg: Leg, sites: Sites, reading: Reading, needed: np.ndarray) -> list[Affine]:
        """The ends of the intervals, and the readout at every site."""
        grid, scales, compiled = leg.grid, self._point.program.scales, leg.compiled
        read = np.flatnonzero(needed.any(1))
        rows = reading.rows[read]
        tracks, on = tracks_to(leg, sites[read], rows)
        totals = scales.rows[compiled.boundary.sources[compiled.boundary.integrating]]
        sizes = np.concatenate([scales.points[grid.phase, compiled.layout.x], totals])
        found = elements.fitted(tracks, self._limits(tracks, sizes, on, rows[:, -1]))
        if self._fidelity.is_guess:
            found = elements.with_a_spare_degree(tracks, found, sizes)
        curves, defects, ends = collocated(
            self._network, Knots(tracks, found, sizes), self._decisions[grid.local]
        )
        self.defects += defects
        if not len(read):
            return [ends, Affine.constant(reading.values)]
        outputs = self._outputs(
            grid.readout.function, curves.inputs_at(on, rows[:, -1]), rows, needed.sum(0) > 0
        )
        return [ends, outputs.placed(np.arange(needed.size).reshape(needed.shape)[read], needed.size)]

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


def _triplets(matrix: sparse.csr_array) -> Triplets:
    return Triplets(np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data)


def _on_drifts(point: Point) -> np.ndarray:
    """For each raw value, whether it is read on a drift."""
    program, parts = point.program, []
    for leg, sites, reading in zip(point.shot.legs, program.sites, point.readings, strict=True):
        parts += [np.zeros(leg.grid.starts.size), np.repeat(sites.drift >= 0, reading.values.shape[1])]
    return np.concatenate([np.zeros(program.matrix.shape[1] - sum(map(len, parts))), *parts])
