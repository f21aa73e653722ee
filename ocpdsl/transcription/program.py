"""The finite problem that both backends solve, with its exact derivatives.

    minimise row 0,  subject to  row <= 0  or  row == 0,  and bounds on the decisions,

where a row is a smooth entry plus some terms, and a term is a norm or a maximum of further smooth
entries. All entries are one sparse linear map of the raw values: decisions, boundary functions, interval
ends and readouts. Everything here is scaled, and only free decisions appear in derivatives.
"""

import enum
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ocpdsl.compile.sizes import Scales
from ocpdsl.geometry.shapes import Kind
from ocpdsl.kernels.triplets import ByRows, Triplets
from ocpdsl.safety.cuts import Cuts
from ocpdsl.shooting.mesh import Mesh
from ocpdsl.shooting.shot import Reading, Shot, Sites
from ocpdsl.shooting.tape import Accuracy

if TYPE_CHECKING:
    from scipy import sparse

Blocks = list[tuple[np.ndarray, np.ndarray]]  # (free indices or -1, matrices), each stacked

PENALTY, LARGEST_PENALTY = 10.0, 1e5  # on a scaled violation: the usual level, and the last resort


class Rank(enum.IntEnum):
    """Which rows give way first when not all can hold. The value multiplies the penalty."""

    PATH = 1
    POINT = 10
    DYNAMICS = 100
    HARD = 10_000


@dataclass(frozen=True)
class Group:
    """Rows that the user knows under one name."""

    name: str
    phase: int | None
    rows: np.ndarray
    times: np.ndarray


@dataclass(frozen=True)
class Terms:
    rows: np.ndarray
    kinds: np.ndarray  # the values of `Kind`
    sizes: np.ndarray

    @cached_property
    def owners(self) -> np.ndarray:
        """The term of each argument."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def _are_norms(self) -> bool:
        return bool(self.of_kind(Kind.NORM).all())

    def of_kind(self, kind: Kind) -> np.ndarray:
        return self.kinds == kind.value

    def values(self, arguments: np.ndarray) -> np.ndarray:
        if not len(arguments):
            return np.zeros(0)
        if self._are_norms:
            return np.sqrt(np.add.reduceat(arguments**2, self.starts))
        lengths = np.sqrt(np.add.reduceat(self._counted(arguments) ** 2, self.starts))
        return np.where(self.of_kind(Kind.MAX), np.maximum.reduceat(arguments, self.starts), lengths)

    def slopes(self, arguments: np.ndarray) -> np.ndarray:
        """A subgradient: zero at the tip of a norm."""
        values = self.values(arguments)[self.owners]
        ties = arguments >= values
        shared = ties / np.maximum(np.bincount(self.owners, ties), 1)[self.owners]
        return np.where(
            self.of_kind(Kind.MAX)[self.owners],
            shared,
            self._counted(arguments) / np.where(values > 0, values, 1),
        )

    def _counted(self, arguments: np.ndarray) -> np.ndarray:
        return np.where(self.of_kind(Kind.EXCESS)[self.owners], np.maximum(arguments, 0), arguments)


@dataclass(frozen=True, eq=False)
class Program:
    mesh: Mesh
    scales: Scales
    accuracy: Accuracy
    sites: list[Sites]  # of each phase
    links: Triplets  # from raw values to entries, in order: the rows' smooth parts, then the terms' arguments
    width: int  # of the raw values
    offset: np.ndarray
    terms: Terms
    row_scales: np.ndarray
    allowances: np.ndarray  # a row within this counts as met
    equalities: np.ndarray
    ranks: np.ndarray
    provisional: np.ndarray  # rows that hold a plane or a margin which the next refresh will replace
    bundles: (
        np.ndarray
    )  # one number for the cuts of a condition in an interval: only their worst is penalised
    groups: list[Group]
    cuts: list[tuple[Cuts, np.ndarray]]  # and the row of each

    @property
    def rows(self) -> int:
        return len(self.row_scales)

    @cached_property
    def matrix(self) -> "sparse.csr_array":
        return self.links.csr(len(self.offset), self.width)

    @cached_property
    def decision_scales(self) -> np.ndarray:
        return self.mesh.spread(self.scales.points)[self.mesh.free]

    @cached_property
    def columns(self) -> np.ndarray:
        """Each decision's place among the free ones, or -1."""
        columns = np.full(self.mesh.size, -1)
        columns[self.mesh.free] = np.arange(len(self.mesh.free))
        return columns

    def moved(self, decisions: np.ndarray, step: np.ndarray) -> np.ndarray:
        result = decisions.copy()
        result[self.mesh.free] += step * self.decision_scales
        return np.clip(result, self.mesh.low, self.mesh.high)

    def evaluate(self, decisions: np.ndarray, most_steps: int | None = None) -> "Point":
        accuracy = (
            self.accuracy
            if most_steps is None
            else replace(self.accuracy, most_steps=most_steps, is_trial=True)
        )
        shot = Shot(self.mesh, decisions, self.scales, accuracy)
        return Point(
            self, shot, [leg.read(sites, accuracy) for leg, sites in zip(shot.legs, self.sites, strict=True)]
        )

    def row_values(self, entries: np.ndarray) -> np.ndarray:
        return entries[: self.rows] + np.bincount(
            self.terms.rows, self.terms.values(entries[self.rows :]), self.rows
        )

    def violations(self, rows: np.ndarray) -> np.ndarray:
        violations = np.where(self.equalities, np.abs(rows), np.maximum(rows, 0))
        violations[0] = 0
        return violations

    def by_bundle(self, values: np.ndarray) -> np.ndarray:
        """The largest in each bundle, of values that are not negative."""
        largest = np.zeros(self.bundles.max() + 1)
        np.maximum.at(largest, self.bundles, values)
        return largest

    def penalties(self, level: float) -> np.ndarray:
        """Path rows stop rising early, so that a plan which cannot be met keeps its ends and its dynamics."""
        return np.where(self.ranks == Rank.PATH, min(level, 3e3), max(level, PENALTY) * self.ranks)

    def total(self, violations: np.ndarray) -> float:
        """The violation beyond the allowances, weighed by rank."""
        return float(self.by_bundle(self.ranks * np.maximum(violations - self.allowances, 0)).sum())

    def chain(self, entries: np.ndarray) -> Triplets:
        """The derivative of the rows by the entries."""
        terms, count = self.terms, len(entries)
        slopes = np.concatenate([np.ones(self.rows), terms.slopes(entries[self.rows :])])
        rows = np.concatenate([np.arange(self.rows), terms.rows[terms.owners]])
        return Triplets(rows, np.arange(count), slopes)


class Point:
    """A program at one value of the decisions."""

    def __init__(self, program: Program, shot: Shot, readings: list[Reading]) -> None:
        self.program, self.shot, self.readings, self.decisions = program, shot, readings, shot.decisions
        raw = [shot.decisions, shot.mesh.boundary.values(shot.ends)[0]]
        for leg, reading in zip(shot.legs, readings, strict=True):
            raw += [leg.tape.values[leg.ends].ravel(), reading.values.ravel()]
        self._splits = np.cumsum([len(part) for part in raw])[:-1]
        self.entries = program.links.dot(np.concatenate(raw), len(program.offset)) + program.offset
        self.rows = program.row_values(self.entries)
        self.violations = program.violations(self.rows)

    @property
    def cost(self) -> float:
        """Unscaled, and signed to be minimised."""
        return float(self.rows[0] * self.program.row_scales[0])

    @property
    def excess(self) -> float:
        """The worst violation, in multiples of its allowance. The point is feasible up to 1."""
        return float(np.max(self.violations / self.program.allowances))

    @property
    def steps(self) -> int:
        """The most integrator steps that a path and its drifts took."""
        return max(reading.tape.depth for reading in self.readings)

    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most step that the bounds allow."""
        mesh, scales = self.program.mesh, self.program.decision_scales
        return (mesh.low - self.decisions)[mesh.free] / scales, (mesh.high - self.decisions)[
            mesh.free
        ] / scales

    @cached_property
    def slopes(self) -> Triplets:
        """Of the entries, in order."""
        return self.program.links.times(self._raw_jacobian())

    @cached_property
    def jacobian(self) -> "sparse.csr_array":
        return self.slopes.csr(len(self.entries), len(self.program.mesh.free))

    def differentiated(self, sums: Triplets) -> Triplets:
        """The slopes of some sums of entries."""
        return sums.times(self.slopes.by_rows(len(self.entries)))

    def hessian(self, weights: np.ndarray) -> Blocks:
        """Of weights . entries: a block for each interval, and one for the boundary."""
        # Interior points leave a trace of weight on every idle cut, whose drift is dear to differentiate.
        rows = self.program.rows
        idle = self.program.provisional & (
            np.abs(weights[:rows]) < 1e-4 * np.abs(weights[:rows][self.program.provisional]).max(initial=0)
        )
        weights = np.concatenate([np.where(idle, 0, weights[:rows]), weights[rows:]])
        mesh, raw = self.program.mesh, self.program.links.transposed().dot(weights, self.program.width)
        parts = np.split(raw, self._splits)
        blocks = []
        for leg, reading, ends, outputs in zip(
            self.shot.legs, self.readings, parts[2::2], parts[3::2], strict=True
        ):
            tape, outputs, readout = (
                reading.tape,
                outputs.reshape(reading.values.shape),
                leg.grid.readout.function,
            )
            felt = np.flatnonzero(outputs.any(1))
            pulls = np.einsum(
                "po,poi->pi", outputs[felt], _finite(reading.partials[felt, :, : tape.frame.size])
            )
            seeds = np.zeros((tape.count, tape.frame.size))
            seeds[leg.ends] = ends.reshape(len(leg.ends), -1)
            np.add.at(seeds, reading.nodes[felt], pulls)
            matrices = tape.hessians(seeds)
            if len(felt) and not readout.is_affine:
                moves, own = reading.moves[felt], _finite(readout.hessians(reading.rows[felt], outputs[felt]))
                matrices += tape.by_interval(moves.swapaxes(1, 2) @ own @ moves, reading.nodes[felt])
            blocks.append((leg.grid.local, matrices))
        if not mesh.boundary.is_affine:
            curvature = mesh.boundary.curvature
            used, places = np.unique(curvature.rows, return_inverse=True)
            matrix = np.zeros((1, len(used), len(used)))
            matrix[0, places, np.searchsorted(used, curvature.columns)] = curvature.entries(
                np.hstack([self.shot.ends, parts[1][None]])
            )[0]
            blocks.append((mesh.ends[used][None], matrix))
        scales = np.append(self.program.decision_scales, 0.0)
        scaled = [(self.program.columns[indices], matrices) for indices, matrices in blocks]
        return [
            (at, _finite(matrices) * scales[at][:, :, None] * scales[at][:, None, :])
            for at, matrices in scaled
        ]

    def _raw_jacobian(self) -> ByRows:
        program, mesh = self.program, self.program.mesh
        needed = np.zeros(program.width, dtype=bool)
        needed[program.links.columns] = True
        boundary, starts = mesh.boundary.jacobians, self._splits
        order = boundary.rows.argsort(kind="stable")
        rows = [np.arange(mesh.size), starts[0] + boundary.rows[order]]
        columns = [np.arange(mesh.size), mesh.ends[boundary.columns[order]]]
        values = [np.ones(mesh.size), boundary.entries(self.shot.ends)[0, order]]
        for leg, reading, ends, outputs in zip(
            self.shot.legs, self.readings, starts[1::2], starts[2::2], strict=True
        ):
            local, width = leg.grid.local, leg.grid.frame.varying
            site, output = np.nonzero(
                needed[outputs : outputs + reading.values.size].reshape(reading.values.shape)
            )
            rows += [
                np.repeat(np.arange(ends, outputs), width),
                np.repeat(outputs + site * reading.values.shape[1] + output, width),
            ]
            columns += [
                np.repeat(local, leg.grid.frame.size, axis=0).ravel(),
                local[reading.intervals[site]].ravel(),
            ]
            values.append(reading.tape.linearisation().sensitivities[leg.ends].ravel())
            values.append((_finite(reading.partials[site, output, None]) @ reading.moves[site]).ravel())
        row, column, value = (
            np.concatenate(rows),
            program.columns[np.concatenate(columns)],
            np.concatenate(values),
        )
        kept = (column >= 0) & (value != 0)
        value = _finite(value[kept]) * program.decision_scales[column[kept]]
        return Triplets(row[kept], column[kept], value).by_rows(len(needed))


def assembled(blocks: Blocks) -> Triplets:
    """The sum of the blocks."""
    parts = [tuple(Triplets.diagonal(np.zeros(0)))]
    for indices, matrices in blocks:
        block, row, column = np.nonzero(matrices)
        parts.append((indices[block, row], indices[block, column], matrices[block, row, column]))
    return Triplets(*map(np.concatenate, zip(*parts, strict=True)))


def _finite(values: np.ndarray) -> np.ndarray:
    """A derivative that does not exist at this very point, such as an angle's at the origin, reads zero."""
    return values if np.isfinite(values).all() else np.where(np.isfinite(values), values, 0.0)
