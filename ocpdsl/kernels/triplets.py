"""A sparse matrix as plain arrays. Each operation on a SciPy matrix costs more than a small solve."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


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

    def times(self, matrix: sparse.csr_array) -> "Triplets":
        firsts = matrix.indptr[self.columns]
        counts = matrix.indptr[self.columns + 1] - firsts
        places = (firsts + counts - counts.cumsum()).repeat(counts) + np.arange(counts.sum())
        return Triplets(
            self.rows.repeat(counts), matrix.indices[places], self.values.repeat(counts) * matrix.data[places]
        )

    def dot(self, vector: np.ndarray, height: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], height).astype(float)

    def compressed(self, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By columns: the values, their rows, and where each column starts."""
        keys = self.columns.astype(np.int64) << 32 | self.rows
        order = keys.argsort(kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)])
        values, keys = np.add.reduceat(self.values[order], firsts), keys[firsts]
        starts = keys.searchsorted(np.arange(width + 1, dtype=np.int64) << 32)
        return values, (keys & 0xFFFFFFFF).astype(np.int32), starts.astype(np.int32)

    def csc(self, height: int, width: int) -> sparse.csc_array:
        return sparse.csc_array(self.compressed(width), shape=(height, width))

    def csr(self, height: int, width: int) -> sparse.csr_array:
        return sparse.csr_array(self.transposed().compressed(height), shape=(height, width))
