"""Vectors that are affine in the values of a network."""

from functools import cached_property

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.kernels import graph
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.kernels.triplets import Triplets


class Affine:
    """Each row is its offset plus its terms, and a term is a factor times the value in a column."""

    def __init__(self, terms: Triplets, offset: np.ndarray) -> None:
        self.terms, self.offset = terms, offset

    @staticmethod
    def of(
        columns: np.ndarray, factors: np.ndarray | float = 1.0, offset: np.ndarray | float = 0.0
    ) -> "Affine":
        """One value in each row."""
        zeros = np.zeros(columns.shape)
        terms = Triplets(np.arange(columns.size), columns.ravel(), (zeros + factors).ravel())
        return Affine(terms, (zeros + offset).ravel())

    @staticmethod
    def constant(offset: np.ndarray) -> "Affine":
        return Affine(Triplets.diagonal(np.zeros(0)), offset.ravel())

    @staticmethod
    def stack(parts: "list[Affine]") -> "Affine":
        terms, first = [], 0
        for part in parts:
            terms.append(Triplets(part.terms.rows + first, *part.terms[1:]))
            first += len(part)
        return Affine(Triplets.join(*terms), np.concatenate([part.offset for part in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: np.ndarray) -> "Affine":
        counts, places = self._places(rows := rows.ravel())
        factors, columns, _ = self._by_rows
        terms = Triplets(np.arange(len(rows)).repeat(counts), columns[places], factors[places])
        return Affine(terms, self.offset[rows])

    def __add__(self, other: "Affine") -> "Affine":
        return Affine(Triplets.join(self.terms, other.terms), self.offset + other.offset)

    def __mul__(self, factors: np.ndarray) -> "Affine":
        (rows, columns, values), factors = self.terms, factors.ravel()
        return Affine(Triplets(rows, columns, values * factors[rows]), self.offset * factors)

    def shifted(self, offset: np.ndarray) -> "Affine":
        return Affine(self.terms, self.offset + offset.ravel())

    def placed(self, rows: np.ndarray, height: int) -> "Affine":
        """Each row added to one of so many."""
        rows = rows.ravel()
        terms = Triplets(rows[self.terms.rows], *self.terms[1:])
        return Affine(terms, np.bincount(rows, self.offset, height).astype(float))

    def mapped(self, matrix: Triplets, height: int) -> "Affine":
        counts, places = self._places(matrix.columns)
        factors, columns, _ = self._by_rows
        products = matrix.values.repeat(counts) * factors[places]
        terms = Triplets(matrix.rows.repeat(counts), columns[places], products)
        return Affine(terms, matrix.dot(self.offset, height))

    def mapped_by_blocks(self, matrices: np.ndarray, blocks: np.ndarray) -> "Affine":
        """Each matrix times a block of the rows, which are in blocks of its width."""
        (count, height, width), (which, row, column) = matrices.shape, np.nonzero(matrices)
        entries = Triplets(which * height + row, blocks[which] * width + column, matrices[which, row, column])
        return self.mapped(entries, count * height)

    def uses(self, first: int = 0) -> np.ndarray:
        """For each row, whether it has a term in this column or a later one."""
        rows, columns, values = self.terms
        return np.bincount(rows[(columns >= first) & (values != 0)], minlength=len(self)) > 0

    @cached_property
    def _by_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.terms.transposed().compressed(len(self))

    def _places(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many terms each of these rows has, and where they all are in `_by_rows`."""
        starts = self._by_rows[2]
        ends = starts[rows + 1]
        counts = ends - starts[rows]
        return counts, (ends - counts.cumsum()).repeat(counts) + np.arange(counts.sum())


def affine_outputs(compiled: Compiled, smooth: Smooth) -> np.ndarray:
    """For each output of one of a problem's functions, whether it is affine in the varying inputs."""

    def find() -> np.ndarray:
        inputs = smooth.argument[: smooth.varying, 0]
        return np.array([graph.is_affine(one, inputs) for one in smooth.result.nonzeros()], dtype=bool)

    return compiled.derived(("affine outputs", smooth), find)


def tangent(smooth: Smooth, inputs: Affine, rows: np.ndarray, wanted: np.ndarray) -> Affine:
    """The wanted outputs at each row, to first order about it. The inputs replace its varying part."""
    jacobians, each = smooth.jacobians, np.arange(len(rows))[:, None]
    kept, height = wanted[jacobians.rows], smooth.values.outputs
    slopes = jacobians.entries(rows)[:, kept]
    places = each * height + jacobians.rows[kept], each * smooth.varying + jacobians.columns[kept]
    matrix = Triplets(*(one[slopes != 0] for one in (*places, slopes)))
    moves = inputs.shifted(-rows[:, : smooth.varying])
    return moves.mapped(matrix, len(rows) * height).shifted(np.where(wanted, smooth.values(rows), 0))
