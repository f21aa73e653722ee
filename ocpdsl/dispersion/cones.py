"""Write a cone program row by row, and solve it with Clarabel."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

_SMALL = 300  # variables, up to which the last digits of a solution cost next to nothing


@dataclass(frozen=True)
class Affine:
    """constant + slopes @ variables[columns]. A column may stand more than once."""

    constant: np.ndarray
    slopes: np.ndarray
    columns: np.ndarray
    __array_ufunc__ = None

    @staticmethod
    def of(constant: Any, slopes: Any = (), columns: Any = ()) -> "Affine":
        constant, columns = np.atleast_1d(constant).astype(float), np.asarray(columns, dtype=int)
        return Affine(constant, np.reshape(slopes, (len(constant), len(columns))), columns)

    def __add__(self, other: Any) -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.constant + other, self.slopes, self.columns)
        slopes = np.concatenate([self.slopes, other.slopes], axis=1)
        return Affine(self.constant + other.constant, slopes, np.concatenate([self.columns, other.columns]))

    def __sub__(self, other: Any) -> "Affine":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Affine":
        return Affine(self.constant * factor, self.slopes * factor, self.columns)

    def __rmatmul__(self, matrix: np.ndarray) -> "Affine":
        return Affine(matrix @ self.constant, matrix @ self.slopes, self.columns)

    def __getitem__(self, rows: slice) -> "Affine":
        return Affine(self.constant[rows], self.slopes[rows], self.columns)


class ConeProgram:
    def __init__(self) -> None:
        self.size, self.cost = 0, Affine.of(0.0)
        self._squares: list[tuple[np.ndarray, np.ndarray]] = []
        self._rows: list[Affine] = []
        self._cones: list[Any] = []

    def variables(self, count: int) -> Affine:
        self.size += count
        return Affine(np.zeros(count), np.eye(count), np.arange(self.size - count, self.size))

    def penalise(self, columns: np.ndarray, weights: Any) -> None:
        """Add half the weighted squares of some variables to the cost."""
        self._squares.append((columns, np.broadcast_to(weights, columns.shape)))

    def zero(self, rows: Affine) -> None:
        self._add(clarabel.ZeroConeT, [rows])

    def not_negative(self, rows: Affine) -> None:
        self._add(clarabel.NonnegativeConeT, [rows])

    def semidefinite(self, triangle: Affine, side: int) -> None:
        self._rows.append(triangle)
        self._cones.append(clarabel.PSDTriangleConeT(side))

    def norm(self, *parts: Affine) -> Affine:
        """A variable that is at least the norm of all the parts."""
        self._add(clarabel.SecondOrderConeT, [bound := self.variables(1), *parts])
        return bound

    def maximum(self, rows: Affine) -> Affine:
        self.not_negative(np.ones((len(rows.constant), 1)) @ (bound := self.variables(1)) - rows)
        return bound

    def half_square(self, rows: Affine) -> Affine:
        bound = self.variables(1)
        self._add(clarabel.SecondOrderConeT, [bound + 0.5, bound - 0.5, rows])
        return bound

    def solve(self) -> np.ndarray | None:
        counts = np.cumsum([0, *(len(one.constant) for one in self._rows)])
        entries = [np.nonzero(one.slopes) for one in self._rows]
        parts = [
            (-one.slopes[at], first + at[0], one.columns[at[1]])
            for one, at, first in zip(self._rows, entries, counts, strict=False)
        ]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), shape=(counts[-1], self.size))
        squared, weights = map(np.concatenate, zip(*self._squares, strict=True))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method, settings.max_iter = False, "qdldl", 80
        settings.chordal_decomposition_enable = False
        if self.size > _SMALL:
            settings.tol_gap_abs, settings.tol_feas, settings.iterative_refinement_enable = 1e-5, 1e-6, False
        found = clarabel.DefaultSolver(
            sparse.csc_array((weights, (squared, squared)), shape=(self.size, self.size)),
            np.bincount(self.cost.columns, self.cost.slopes[0], self.size),
            matrix,
            np.concatenate([one.constant for one in self._rows]),
            self._cones,
            settings,
        ).solve()
        solution = np.array(found.x)
        return solution if found.r_prim < 1e-4 and np.isfinite(solution).all() else None

    def _add(self, cone: Any, parts: list[Affine]) -> None:
        if count := sum(len(one.constant) for one in parts):
            self._rows += parts
            self._cones.append(cone(count))


@cache
def triangle(side: int) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices, in the order of Clarabel's semidefinite cone."""
    columns, rows = np.tril_indices(side)
    basis = np.zeros((len(rows), side, side))
    weights = np.where(rows == columns, 1, np.sqrt(0.5))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = weights
    return basis


def packed(matrices: np.ndarray) -> np.ndarray:
    """The coordinates of symmetric matrices in that basis."""
    return np.tensordot(matrices, triangle(matrices.shape[-1]), ((-2, -1), (1, 2)))
