"""A sparse matrix as plain arrays. Each operation on a SciPy matrix costs more than a small solve, and
importing SciPy more than a large one.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy import sparse


class ByRows(NamedTuple):
    """Compressed rows, by SciPy's names, whose entries may repeat and come in any order."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray


class Triplets(NamedTuple):
    """Entries at one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @staticmethod
    def join(*parts: "Triplets") -> "Triplets":
        return Triplets(*map(np.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def diagonal(values: np.ndarray, first: int = 0) -> "Triplets":
        places = np.arange(first, first + len(values))
        return Triplets(places, places, values)

    def where(self, kept: np.ndarray) -> "Triplets":
        return Triplets(self.rows[kept], self.columns[kept], self.values[kept])

    def transposed(self) -> "Triplets":
        return Triplets(self.columns, self.rows, self.values)

    def times(self, matrix: "ByRows | sparse.csr_array") -> "Triplets":
        firsts = matrix.indptr[self.columns]
        counts = matrix.indptr[self.columns + 1] - firsts
        places = (firsts + counts - counts.cumsum()).repeat(counts) + np.arange(counts.sum())
        return Triplets(
            self.rows.repeat(counts), matrix.indices[places], self.values.repeat(counts) * matrix.data[places]
        )

    def by_rows(self, height: int) -> ByRows:
        """Its rows must be in order already."""
        return ByRows(self.values, self.columns, self.rows.searchsorted(np.arange(height + 1)))

    def dot(self, vector: np.ndarray, height: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], height).astype(float, copy=False)

    def compressed(self, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By columns: the values, their rows, and where each column starts."""
        keys = self.columns.astype(np.int64) << 32 | self.rows
        order = keys.argsort(kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)])
        values, keys = np.add.reduceat(self.values[order], firsts), keys[firsts]
        starts = keys.searchsorted(np.arange(width + 1, dtype=np.int64) << 32)
        return values, (keys & 0xFFFFFFFF).astype(np.int32), starts.astype(np.int32)

    def csc(self, height: int, width: int) -> "sparse.csc_array":
        from scipy import sparse

        return sparse.csc_array(self.compressed(width), shape=(height, width))

    def csr(self, height: int, width: int) -> "sparse.csr_array":
        from scipy import sparse

        return sparse.csr_array(self.transposed().compressed(height), shape=(height, width))
