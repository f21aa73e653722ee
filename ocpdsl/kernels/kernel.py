"""Evaluate a one-vector CasADi function on many rows in one call: once on each, or in a loop.

Compiled, the loops over rows and rounds run in C. Interpreted, CasADi maps each round over the rows, with
the same results.
"""

import ctypes
import threading
import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.kernels.native import Build

_LARGEST_BATCH = 256
_LOOK_UP_AFTER = 0.001  # seconds in the interpreter before the cache is worth a look
_COMPILE_AFTER = 0.02  # and before the compiler is worth starting
_SHORT = 100  # instructions

# `rounds` is 0 for a plain map. Otherwise the last output says whether to go on, and the first `carried`
# replace those of the row. With `counts`, every round's outputs are kept, and not just each row's last.
_DRIVER = """
#include <stdlib.h>
#include <string.h>
CASADI_SYMBOL_EXPORT int drive(double* rows, double* out, long long* counts, long long n, long long carried,
                               long long rounds) {{
  const double* arg[{arguments}];
  double* res[{results}];
  casadi_int* iw = malloc({integers} * sizeof(casadi_int));
  double* w = malloc({reals} * sizeof(double));
  int failed = !iw || !w;
  for (long long i = 0; i < n && !failed; i++, rows += {inputs}) {{
    long long done = 0;
    int go;
    do {{
      arg[0] = rows;
      res[0] = out;
      failed = {name}(arg, res, iw, w, 0);
      if (carried) memcpy(rows, out, carried * sizeof(double));
      go = ++done < rounds && out[{outputs} - 1] > 0 && !failed;
      if (counts || !go) out += {outputs};
    }} while (go);
    if (counts) counts[i] = done;
  }}
  free(iw);
  free(w);
  return failed;
}}
"""


class Kernel:
    """Maps an array of input rows to an array of output rows, and moves to native code once it is hot."""

    def __init__(self, function: ca.Function, native: bool = True) -> None:
        self.function, self._native = function, native
        self.current = function  # the fastest form at hand
        self.inputs, self.outputs = function.nnz_in(0), function.nnz_out(0)
        self._batches: dict[tuple[int, int], tuple[np.ndarray, np.ndarray, Callable[[], None], object]] = {}
        self._build: Build | None = None
        self._driver: Any = None
        self._seconds = 0.0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        results = np.empty((len(rows), self.outputs))
        if not results.size:
            return results
        if self._driver is not None and rows.shape[1:] == (self.inputs,):
            self._drive(np.ascontiguousarray(rows, float), results, None, 0, 0)
            return results
        began, done = time.perf_counter(), 0
        while done < len(rows):
            size = min(_LARGEST_BATCH, 1 << (len(rows) - done).bit_length() - 1)
            inputs, outputs, run, _ = self._batches.get((size, threading.get_ident())) or self._batch(size)
            inputs[:] = rows[done : done + size]
            run()
            results[done : done + size] = outputs
            done += size
        if self._native and self.current is self.function:
            self.used_for(time.perf_counter() - began)
        return results

    def settle(self, rows: np.ndarray, carried: int, rounds: int) -> np.ndarray:
        """Each row's outputs once the last of them is no longer positive, or after so many rounds.

        After each round the first `carried` outputs replace the first inputs, in place.
        """
        if self._driver is not None:
            results = np.empty((len(rows), self.outputs))
            self._drive(self._checked(rows), results, None, carried, rounds)
            return results
        results, active = np.empty((len(rows), self.outputs)), np.arange(len(rows))
        for _ in range(rounds):
            results[active] = latest = self(rows[active])
            rows[active, :carried] = latest[:, :carried]
            if not len(active := active[latest[:, -1] > 0]):
                break
        return results

    def trace(self, rows: np.ndarray, carried: int, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """As `settle`, but the outputs of every round, row after row, and the row that each belongs to."""
        if self._driver is not None:
            results, counts = np.empty((len(rows) * rounds, self.outputs)), np.empty(len(rows), np.int64)
            self._drive(self._checked(rows), results, counts, carried, rounds)
            owners = np.arange(len(rows)).repeat(counts)
            return results[: len(owners)], owners
        found, active = [], np.arange(len(rows))
        for _ in range(rounds):
            found.append((latest := self(rows[active]), active))
            rows[active, :carried] = latest[:, :carried]
            if not len(active := active[latest[:, -1] > 0]):
                break
        results, owners = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(owners, kind="stable")
        return results[order], owners[order]

    def prepare(self) -> None:
        """Start the compiler ahead of heavy use, unless the function is too short to gain from it."""
        if self._native and self.function.n_instructions() >= _SHORT:
            self.used_for(_COMPILE_AFTER)

    def used_for(self, seconds: float, wait: bool = False) -> None:
        """Count time spent interpreting, and switch to native code when that is ready."""
        self._seconds += seconds
        if self._seconds < _LOOK_UP_AFTER or self.current is not self.function:
            return
        self._build = self._build or Build(self.function, self._driver_source())
        if self._seconds >= _COMPILE_AFTER:
            self._build.advance(wait)
        if self._build.ready is not None:
            driver = ctypes.CDLL(str(self._build.path)).drive
            driver.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_longlong] * 3
            self.current, self._batches, self._driver = self._build.ready, {}, driver

    def _driver_source(self) -> str:
        function = self.function
        return _DRIVER.format(
            name=function.name(),
            inputs=self.inputs,
            outputs=self.outputs,
            arguments=function.sz_arg() + 1,
            results=function.sz_res() + 1,
            integers=function.sz_iw() + 1,
            reals=function.sz_w() + 1,
        )

    def _checked(self, rows: np.ndarray) -> np.ndarray:
        if rows.shape[1:] != (self.inputs,) or rows.dtype != float or not rows.flags.carray:
            raise ValueError(f"a loop needs writable, contiguous rows of {self.inputs} floats")
        return rows

    def _drive(
        self, rows: np.ndarray, results: np.ndarray, counts: np.ndarray | None, carried: int, rounds: int
    ) -> None:
        counted = None if counts is None else counts.ctypes.data
        if self._driver(rows.ctypes.data, results.ctypes.data, counted, len(rows), carried, rounds):
            raise RuntimeError(f"'{self.function.name()}' could not be evaluated")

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
        self._places = self.rows * self.shape[1] + self.columns
        entries = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
        self.entries = Kernel(ca.Function(name, [argument], [entries], {"cse": True}))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        dense = np.zeros((len(rows), self.shape[0] * self.shape[1]))
        dense[:, self._places] = self.entries(rows)
        return dense.reshape(len(rows), *self.shape)

    def symbolic(self, argument: ca.SX) -> ca.SX:
        """The matrix at other symbols."""
        pattern = ca.Sparsity.triplet(*self.shape, self.rows.tolist(), self.columns.tolist())
        return ca.SX(pattern, called(self.entries.function, argument))


def called(function: ca.Function, argument: ca.SX) -> ca.SX:
    """A large function stays a call, so that generated C holds it once."""
    return function.call([argument], False, function.n_instructions() > 150)[0]
