"""Evaluate a one-vector CasADi function on many rows, without copies into CasADi's own types."""

import threading
import time
from collections.abc import Callable

import casadi as ca
import numpy as np

from ocpdsl.kernels.native import Build

_LARGEST_BATCH = 256
_LOOK_UP_AFTER = 0.003  # seconds in the interpreter before the cache is worth a look
_COMPILE_AFTER = 0.04  # and before the compiler is worth starting


class Kernel:
    """Maps an array of input rows to an array of output rows, and moves to native code once it is hot."""

    def __init__(self, function: ca.Function, native: bool = True) -> None:
        self.function, self._native = function, native
        self.current = function  # the fastest form at hand
        self.inputs, self.outputs = function.nnz_in(0), function.nnz_out(0)
        self._batches: dict[tuple[int, int], tuple[np.ndarray, np.ndarray, Callable[[], None], object]] = {}
        self._build: Build | None = None
        self._seconds = 0.0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        began, done, results = time.perf_counter(), 0, np.empty((len(rows), self.outputs))
        while done < len(rows) and self.outputs:
            size = min(_LARGEST_BATCH, 1 << (len(rows) - done).bit_length() - 1)
            inputs, outputs, run, _ = self._batches.get((size, threading.get_ident())) or self._batch(size)
            inputs[:] = rows[done : done + size]
            run()
            results[done : done + size] = outputs
            done += size
        if self._native and self.current is self.function:
            self.used_for(time.perf_counter() - began)
        return results

    def used_for(self, seconds: float, wait: bool = False) -> None:
        """Count time spent interpreting, and switch to native code when that is ready."""
        self._seconds += seconds
        if self._seconds < _LOOK_UP_AFTER or self.current is not self.function:
            return
        self._build = self._build or Build(self.function)
        if self._seconds >= _COMPILE_AFTER:
            self._build.advance(wait)
        if self._build.ready is not None:
            self.current, self._batches = self._build.ready, {}

    def _batch(self, size: int) -> tuple[np.ndarray, np.ndarray, Callable[[], None], object]:
        mapped = self.current.map(size)
        buffer, run = mapped.buffer()
        inputs, outputs = np.zeros((size, self.inputs)), np.zeros((size, self.outputs))
        buffer.set_arg(0, inputs.data)
        buffer.set_res(0, outputs.data)
        batch = self._batches[size, threading.get_ident()] = (inputs, outputs, run, (mapped, buffer))
        return batch


class MatrixKernel:
    """A kernel for a sparse matrix expression, which returns dense matrices."""

    def __init__(self, name: str, argument: ca.SX, matrix: ca.SX) -> None:
        self.shape = matrix.shape
        self.rows, self.columns = (
            np.array(indices, dtype=int) for indices in matrix.sparsity().get_triplet()
        )
        entries = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
        self.entries = Kernel(ca.Function(name, [argument], [entries], {"cse": True}))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        dense = np.zeros((len(rows), *self.shape))
        dense[:, self.rows, self.columns] = self.entries(rows)
        return dense
