"""The local model of a program: its rows linearised, and the curvature of its Lagrangian."""

from functools import cached_property

import numpy as np

from ocpdsl.compile.compiled import HoldKind
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.scp.subproblem import Step, Subproblem
from ocpdsl.scp.tuning import TUNING
from ocpdsl.shooting.mesh import Mesh
from ocpdsl.transcription.program import Blocks, Point, assembled


def step_metric(mesh: Mesh) -> np.ndarray:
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
    """The Hessian is split block by block into `convex` less `concave`. The subproblem takes the first.

    Making a product such as thrust times duration convex adds curvature to both factors. Split in units
    of the step that last `moved` them, that falls on the one which has settled, and leaves the other free.
    """

    def __init__(
        self,
        point: Point,
        multipliers: np.ndarray | None,
        metric: np.ndarray,
        moved: np.ndarray | None = None,
    ) -> None:
        """Without multipliers it has no curvature."""
        self.point, self.metric = point, metric
        convex: Blocks = []
        concave: Blocks = []
        for indices, matrices in () if multipliers is None else _hessian(point, multipliers):
            used = matrices.any(axis=(0, 1))
            indices, matrices = indices[:, used], matrices[:, used][:, :, used]
            units = _units(indices, moved)
            values, axes = np.linalg.eigh(matrices * (units * units[:, None]))
            values = values.clip(-TUNING.steepest_curvature, TUNING.steepest_curvature)
            axes *= ((indices >= 0) / units)[:, :, None]
            for parts, own in (convex, np.maximum(values, 0)), (concave, np.maximum(-values, 0)):
                parts.append((indices, (axes * own[:, None]) @ axes.swapaxes(1, 2)))
        self.convex, self._concave = assembled(convex), concave

    @cached_property
    def concave(self) -> Triplets:
        return assembled(self._concave)

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.point)

    def step(self, weight: float, penalties: np.ndarray | None) -> Step | None:
        """The convex subproblem's answer under this proximal weight."""
        return self.subproblem.solve(
            Triplets.join(self.convex, Triplets.diagonal(weight * self.metric)), penalties
        )

    def curvatures(self, direction: np.ndarray) -> tuple[float, float]:
        """Of the convex part and of the concave part, along a direction."""
        convex, concave = (
            float(part.values @ (direction[part.rows] * direction[part.columns]))
            for part in (self.convex, self.concave)
        )
        return convex, concave


def _hessian(point: Point, multipliers: np.ndarray) -> Blocks:
    return point.hessian(point.program.chain(point.entries).transposed().dot(multipliers, len(point.entries)))


def _units(indices: np.ndarray, moved: np.ndarray | None) -> np.ndarray:
    """For each column of the blocks, how far it last moved, beside the one that moved most."""
    if moved is None or not indices.size:
        return np.ones(indices.shape[1])
    sizes = np.sqrt(((moved[indices] * (indices >= 0)) ** 2).sum(0)) + 1e-300
    return np.maximum(sizes / sizes.max(), TUNING.least_unit)
