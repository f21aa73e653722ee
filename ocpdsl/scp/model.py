"""The local model of a program: its rows linearised, and the curvature of its Lagrangian."""

from functools import cached_property

import numpy as np

from ocpdsl.compile.compiled import HoldKind
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.scp.subproblem import Step, Subproblem
from ocpdsl.scp.tuning import TUNING, Weights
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
    of the step that last moved them, that falls on the one which has settled, and leaves the other free.
    """

    def __init__(self, point: Point, multipliers: np.ndarray, metric: np.ndarray, weights: Weights) -> None:
        self.point, self.metric = point, metric
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []  # the places, and the two parts stacked
        for indices, matrices in () if weights.is_linear else _hessian(point, multipliers):
            if not (used := np.flatnonzero(matrices.any(axis=(0, 1)))).size:
                continue
            indices, units = indices[:, used], _units(indices[:, used], weights.moved)
            values, axes = np.linalg.eigh(matrices[:, used[:, None], used] * (units * units[:, None]))
            sizes = np.minimum(np.maximum([values, -values], 0), TUNING.steepest_curvature)
            axes *= ((indices >= 0) / units)[:, :, None]
            self._blocks.append((indices, (axes * sizes[:, :, None]) @ axes.mT))
        self.convex = assembled([(indices, parts[0]) for indices, parts in self._blocks])

    def hessian(self) -> Triplets:
        return assembled([(indices, parts[0] - parts[1]) for indices, parts in self._blocks])

    @property
    def concave_trace(self) -> float:
        return sum(float(np.einsum("bii->", parts[1])) for _, parts in self._blocks)

    def concave_times(self, direction: np.ndarray) -> np.ndarray:
        product = np.zeros(len(direction))
        for indices, parts in self._blocks:
            np.add.at(product, indices, (parts[1] @ direction[indices, None])[..., 0])
        return product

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
        total = np.zeros(2)
        for indices, parts in self._blocks:
            moves = direction[indices]
            total += parts.reshape(2, -1) @ (moves[:, :, None] * moves[:, None]).ravel()
        return float(total[0]), float(total[1])


def _hessian(point: Point, multipliers: np.ndarray) -> Blocks:
    return point.hessian(point.program.chain(point.entries).transposed().dot(multipliers, len(point.entries)))


def _units(indices: np.ndarray, moved: np.ndarray | None) -> np.ndarray:
    """For each column of the blocks, how far it last moved, beside the one that moved most."""
    if moved is None:
        return np.ones(indices.shape[1])
    sizes = np.sqrt(((moved[indices] * (indices >= 0)) ** 2).sum(0)) + 1e-300
    return np.maximum(sizes / sizes.max(), TUNING.least_unit)
