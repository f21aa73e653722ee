"""Evaluate a one-vector CasADi function on many rows in one call: once on each, or in a loop.

The native evaluator runs the loops over rows and rounds. Without it, CasADi maps each round over the rows,
with the same results.
"""

import ctypes
import threading
from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from ocpdsl.kernels.program import Program, program_of

_LARGEST_BATCH = 256
_SHAPING = threading.Lock()


class Kernel:
    """Maps an array of input rows to an array of output rows."""

    def __init__(self, function: ca.Function, native: bool = True) -> None:
        self.function, self._native = function, native
        self.inputs, self.outputs = function.nnz_in(0), function.nnz_out(0)
        self._batches: dict[tuple[int, int], tuple[np.ndarray, np.ndarray, Callable[[], None], object]] = {}

    @cached_property
    def program(self) -> Program | None:
        return program_of(self.function) if self._native else None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        results = np.empty((len(rows), self.outputs))
        if not results.size:
            return results
        if (program := self.program) is not None and rows.shape[1:] == (self.inputs,):
            rows = np.ascontiguousarray(rows, float)
            self._check(
                not program.library.once(program.address, _address(rows), _address(results), len(rows))
            )
            return results
        done = 0
        while done < len(rows):
            size = min(_LARGEST_BATCH, 1 << (len(rows) - done).bit_length() - 1)
            inputs, outputs, run, _ = self._batches.get((size, threading.get_ident())) or self._batch(size)
            inputs[:] = rows[done : done + size]
            run()
            results[done : done + size] = outputs
            done += size
        return results

    def settle(self, rows: np.ndarray, carried: int, rounds: int) -> np.ndarray:
        """Each row's outputs once the last of them is no longer positive, or after so many rounds.

        After each round the first `carried` outputs replace the first inputs, in place.
        """
        results = np.empty((len(rows), self.outputs))
        if self.program is not None:
            self._repeat(self.program, rows, results, None, carried, rounds)
            return results
        active = np.arange(len(rows))
        for _ in range(rounds):
            results[active] = latest = self(rows[active])
            rows[active, :carried] = latest[:, :carried]
            if not len(active := active[latest[:, -1] > 0]):
                break
        return results

    def trace(
        self, rows: np.ndarray, carried: int, rounds: int, ordered: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `settle`, but the outputs of every round, and the row that each belongs to.

        They come row after row if `ordered`. Otherwise only the rounds of each row are in order.
        """
        if self.program is not None:
            results = np.empty((len(rows) * rounds, self.outputs))
            owners = np.empty(len(results), np.int64)
            owners = owners[: self._repeat(self.program, rows, results, owners.ctypes.data, carried, rounds)]
        else:
            found, active = [], np.arange(len(rows))
            for _ in range(rounds):
                found.append((latest := self(rows[active]), active))
                rows[active, :carried] = latest[:, :carried]
                if not len(active := active[latest[:, -1] > 0]):
                    break
            results, owners = map(np.concatenate, zip(*found, strict=True))
        if not ordered:
            return results[: len(owners)], owners
        order = owners.argsort(kind="stable")
        return results.take(order, 0), owners[order]

    def on_columns(self, columns: ca.MX) -> ca.MX:
        """The same within a graph of CasADi's, which must not outlive the kernel, nor be differentiated."""
        count = columns.size2()
        if (program := self.program) is None or not self.inputs * self.outputs * count:
            return self.function.map(count)(columns)
        with _SHAPING:
            dense = [2, 1, 1, self.inputs, count, 1, self.outputs, count, 1]
            (ctypes.c_longlong * len(dense)).in_dll(program.library, "shapes")[:] = dense
            external = ca.external("columns", program.library._name)
        return external([program.address, count], columns)

    def _repeat(
        self, program: Program, rows: np.ndarray, results: np.ndarray, owners: int | None, *loop: int
    ) -> int:
        if rows.shape[1:] != (self.inputs,) or rows.dtype != float or not rows.flags.carray:
            raise ValueError(f"a loop needs writable, contiguous rows of {self.inputs} floats")
        kept = program.library.repeat(
            program.address, _address(rows), _address(results), owners, len(rows), *loop
        )
        self._check(kept >= 0)
        return kept

    def _check(self, has_run: bool) -> None:
        if not has_run:
            raise RuntimeError(f"'{self.function.name()}' could not be evaluated")

    def _batch(self, size: int) -> tuple[np.ndarray, np.ndarray, Callable[[], None], object]:
        mapped = self.function.map(size)
        buffer, run = mapped.buffer()
        inputs, outputs = np.zeros((size, self.inputs)), np.zeros((size, self.outputs))
        buffer.set_arg(0, inputs.data)
        buffer.set_res(0, outputs.data)
        batch = self._batches[size, threading.get_ident()] = (inputs, outputs, run, (mapped, buffer))
        return batch


def _address(array: np.ndarray) -> int:
    """`array.ctypes` takes longer than a small kernel."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):  # it is read-only, or empty
        return array.ctypes.data


class MatrixKernel:
    """A kernel for a sparse matrix expression, which returns dense matrices."""

    def __init__(self, name: str, argument: ca.SX, matrix: ca.SX) -> None:
        self.shape = matrix.shape
        self.rows, self.columns = (
            np.array(indices, dtype=int) for indices in matrix.sparsity().get_triplet()
        )
        self._places = self.rows * self.shape[1] + self.columns
        entries = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
        self.entries = Kernel(ca.Function(name, [argument], [entries]))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        dense = np.zeros((len(rows), self.shape[0] * self.shape[1]))
        dense[:, self._places] = self.entries(rows)
        return dense.reshape(len(rows), *self.shape)

    def symbolic(self, argument: ca.SX) -> ca.SX:
        """The matrix at other symbols."""
        pattern = ca.Sparsity.triplet(*self.shape, self.rows.tolist(), self.columns.tolist())
        return ca.SX(pattern, called(self.entries.function, argument))


def called(function: ca.Function, argument: ca.SX) -> ca.SX:
    """A large function stays a call, so that it is built and translated once."""
    return function.call([argument], False, function.n_instructions() > 150)[0]
