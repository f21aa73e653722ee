"""Second-order help for SCP: a convex model of the Hessian, and corrections back onto the constraints."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ocpdsl.compile.compiled import HoldKind
from ocpdsl.geometry.shapes import Kind
from ocpdsl.scp.subproblem import Step
from ocpdsl.shooting.mesh import Mesh
from ocpdsl.transcription.program import Blocks, Point, assembled

_STEEPEST = 1e6  # more curvature than this marks a kink, and would freeze the step


@dataclass(frozen=True)
class Guide:
    """What the last subproblem says will bind in the next."""

    multipliers: np.ndarray
    pinned: np.ndarray | None  # None until the iterates have settled on a set of constraints
    shift: float


def metric(mesh: Mesh) -> np.ndarray:
    """Weights that make the squared length of a step an average over time, whatever the mesh."""
    weights = np.ones(mesh.size)
    for grid in mesh.grids:
        widths = np.full(grid.count, 1 / grid.count) if grid.fractions is None else np.diff(grid.fractions)
        shares = np.maximum(
            (np.append(widths, widths[-1]) + np.insert(widths, 0, widths[0])) / 2, 1e-3 / grid.count
        )
        weights[grid.states] = np.append(shares, shares[-1])[: len(grid.states), None]
        weights[grid.controls] = np.where(grid.stage.holds >= HoldKind.PULSE, 1 / grid.count, shares[:, None])
    return weights[mesh.free]


class Model:
    """The Hessian of the Lagrangian, split block by block into its convex and concave parts."""

    def __init__(self, point: Point, guide: Guide) -> None:
        self.point, self.guide, self.shift, size = point, guide, 0.0, len(point.program.mesh.free)
        convex: Blocks = []
        concave: Blocks = []
        for indices, matrices in point.hessian(point.program.chain(point.entries).T @ guide.multipliers):
            used = matrices.any(axis=(0, 1))
            indices, matrices = indices[:, used], matrices[:, used][:, :, used]
            values, axes = np.linalg.eigh(matrices)
            values = np.clip(values, -_STEEPEST, _STEEPEST)
            axes = axes * (indices >= 0)[:, :, None]
            for parts, own in (convex, np.maximum(values, 0)), (concave, np.maximum(-values, 0)):
                parts.append((indices, (axes * own[:, None]) @ axes.swapaxes(1, 2)))
        self.convex, self.concave = assembled(convex, size), assembled(concave, size)

    def convexified(
        self, weight: float, metric: np.ndarray
    ) -> tuple[sparse.csc_array, np.ndarray, sparse.csc_array]:
        """P and q for the subproblem, and the Hessian that they stand for.

        Near a solution the Hessian is only convex along the active constraints. Adding their squares
        makes it convex everywhere and leaves the Newton step as it is. If that is not enough, a shift is
        added, as long as that is milder than dropping the concave part altogether.
        """
        proximal, self.shift = sparse.diags_array(metric, format="csc"), 0.0
        if self.guide.pinned is not None:
            program, bends = self.point.program, self.concave.diagonal()
            active = np.abs(self.guide.multipliers) > 1e-5 / len(metric)
            normals, residuals = binding(self.point, self.point.entries, active | program.equalities)
            local = np.diff(normals.indptr) <= 3 * max(grid.frame.varying for grid in program.mesh.grids)
            normals, residuals = normals[local], residuals[local]
            stiffness = max(10.0, 10 * program.mesh.intervals**2 * bends.mean(), 100 * bends.max())
            hessian = self.convex - self.concave
            stiffened = hessian + stiffness * (
                normals.T @ normals + sparse.diags_array(self.guide.pinned.astype(float))
            )
            most = 0.5 * bends.sum() / metric.sum()
            shift = self.guide.shift / 5 if self.guide.shift > 1e-3 * most else 0.0
            while shift < most:
                if _is_positive_definite(stiffened + (0.5 * weight + shift) * proximal):
                    self.shift = shift
                    return (
                        (stiffened + (weight + 1.5 * shift) * proximal).tocsc(),
                        stiffness * (normals.T @ residuals),
                        hessian,
                    )
                shift = max(5 * shift, 1e-3 * most)
        return self.convex + weight * proximal, np.zeros(len(metric)), self.convex


class Corrector:
    """Least-squares steps that bring a trial's binding rows back to what the linearisation promised."""

    def __init__(self, point: Point, step: Step, weights: np.ndarray) -> None:
        self.program, self.rows = point.program, step.active | point.program.equalities
        self.tips = _tips(point, step.entries)
        normals, _ = binding(point, step.entries, self.rows)
        self.free = np.flatnonzero(~step.pinned)
        normals = normals[:, self.free]
        ridge = sparse.diags_array(np.full(normals.shape[0], -1e-9))
        self.size = len(weights)
        system = sparse.block_array(
            [[sparse.diags_array(weights[self.free] / weights.max()), normals.T], [normals, ridge]],
            format="csc",
        )
        self._factors = _factorised(system)

    def __call__(self, trial: Point, promised: np.ndarray) -> np.ndarray:
        program, correction = self.program, np.zeros(self.size)
        misses = np.concatenate(
            [
                (program.row_values(promised) - trial.rows)[1:][self.rows[1:]],
                (promised - trial.entries)[self.tips],
            ]
        )
        if self._factors is not None:
            correction[self.free] = self._factors.solve(np.concatenate([np.zeros(len(self.free)), misses]))[
                : len(self.free)
            ]
        return correction


def binding(point: Point, entries: np.ndarray, active: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The gradients and violations of the active rows, and of norms' arguments held at zero."""
    rows, tips = 1 + np.flatnonzero(active[1:]), _tips(point, entries)
    normals = sparse.vstack(
        [point.program.chain(entries)[rows] @ point.jacobian, point.jacobian[tips]], format="csr"
    )
    return normals, np.concatenate(
        [np.where(point.program.equalities, point.rows, point.violations)[rows], point.entries[tips]]
    )


def _tips(point: Point, entries: np.ndarray) -> np.ndarray:
    terms, rows = point.program.terms, point.program.rows
    sizes = terms.values(entries[rows:])
    at_tip = (
        terms.of_kind(Kind.NORM) & (terms.rows == 0) & (sizes < 1e-5 * sizes[terms.rows == 0].max(initial=0))
    )
    return rows + np.flatnonzero(at_tip[terms.owners])


def _factorised(matrix: sparse.csc_array) -> SuperLU | None:
    """Without pivoting, so that it is an LDL factorisation."""
    try:
        return splu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None


def _is_positive_definite(matrix: sparse.csc_array) -> bool:
    factors = _factorised(matrix.tocsc())
    return factors is not None and bool(
        (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all()
    )
