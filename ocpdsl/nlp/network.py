"""A sparse NLP as one CasADi graph of small functions, each mapped over many rows.

The values are the variables, followed by the outputs of each block. A block's inputs are affine in the
values before it, and so are the objective and the constraints. Derivatives follow by the chain rule from
the blocks' own, as sparse products, so the graph has a few dozen nodes however long the horizon is.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import casadi as ca
import numpy as np
from scipy import sparse

from ocpdsl.kernels.smooth import Smooth


@dataclass(frozen=True)
class Affine:
    """matrix @ values + offset. The matrix may stop short of the later values."""

    matrix: sparse.csr_array
    offset: np.ndarray

    @staticmethod
    def of(
        columns: np.ndarray, factors: np.ndarray | float = 1.0, offset: np.ndarray | float = 0.0
    ) -> "Affine":
        """One value in each row, or none where its column is negative."""
        columns, factors, offset = (one.ravel() for one in np.broadcast_arrays(columns, factors, offset))
        used = columns >= 0
        parts = factors[used].astype(float), columns[used], np.append(0, np.cumsum(used))
        return Affine(sparse.csr_array(parts, shape=(len(used), columns.max(initial=0) + 1)), offset)

    @staticmethod
    def stack(parts: "list[Affine]") -> "Affine":
        matrices = [part.matrix for part in parts]
        starts = np.cumsum([0, *(one.nnz for one in matrices)])
        rows = np.concatenate(
            [[0], *(one.indptr[1:] + at for one, at in zip(matrices, starts, strict=False))]
        )
        data, columns = (
            np.concatenate([getattr(one, name) for one in matrices]) for name in ("data", "indices")
        )
        shape = len(rows) - 1, max(one.shape[1] for one in matrices)
        offset = np.concatenate([part.offset for part in parts])
        return Affine(sparse.csr_array((data, columns, rows), shape=shape), offset)

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: np.ndarray | slice) -> "Affine":
        rows = rows if isinstance(rows, slice) else rows.ravel()
        return Affine(self.matrix[rows], self.offset[rows])

    def __add__(self, other: "Affine") -> "Affine":
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(self.widened(width) + other.widened(width), self.offset + other.offset)

    def mapped(self, matrix: sparse.csr_array, offset: np.ndarray | float = 0.0) -> "Affine":
        return Affine(matrix @ self.matrix, matrix @ self.offset + offset)

    def widened(self, width: int) -> sparse.csr_array:
        matrix = self.matrix
        if matrix.shape[1] == width:
            return matrix
        return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(len(self), width))


class Network:
    def __init__(self) -> None:
        self._variables: list[np.ndarray] = []  # where they are among the values
        self._blocks: list[_Block] = []
        self._width = 0

    @property
    def size(self) -> int:
        return sum(map(len, self._variables))

    def variables(self, count: int) -> np.ndarray:
        """The columns of some new variables."""
        self._variables.append(self._columns(count))
        return self._variables[-1]

    def apply(self, smooth: Smooth, inputs: Affine, rows: np.ndarray) -> np.ndarray:
        """The columns of the outputs, for each row. The inputs replace the varying part of the rows."""
        columns = self._columns(len(rows) * smooth.values.outputs)
        if len(columns):
            self._blocks.append(_Block(smooth, inputs, rows, columns))
        return columns.reshape(len(rows), smooth.values.outputs)

    def functions(self, objective: Affine, constraints: Affine) -> dict[str, ca.Function]:
        """The NLP and its derivatives, under the names that CasADi's solvers give them."""
        x, p = ca.MX.sym("x", self.size), ca.MX.sym("p", 0)
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", len(constraints))
        sources = [_Source(np.concatenate(self._variables), x)]
        calls: list[_Call] = []
        for block in self._blocks:
            calls.append(_Call(block, _Sum(block.inputs, [*sources, *calls], self._width)))
        f, g = (_Sum(one, [*sources, *calls], self._width) for one in (objective, constraints))
        f.pull(weight)
        g.pull(multipliers)
        curved = [one for call in reversed(calls) if (one := call.curvature()) is not None]
        hessian = ca.MX(self.size, self.size)
        if curved:
            moves, matrices = zip(*curved, strict=True)
            hessian = ca.triu(ca.horzcat(*moves) @ ca.diagcat(*matrices) @ ca.horzcat(*moves).T)
        # IPOPT never asks for the values that come with the first derivatives.
        return {
            "nlp": ca.Function("nlp", [x, p], [f.value, g.value], ["x", "p"], ["f", "g"]),
            "grad_f": ca.Function("grad_f", [x, p], [ca.MX.zeros(1), ca.densify(f.slopes)]),
            "jac_g": ca.Function("jac_g", [x, p], [ca.MX.zeros(len(constraints)), g.slopes.T]),
            "hess_lag": ca.Function("hess_lag", [x, p, weight, multipliers], [hessian]),
        }

    def varies(self) -> np.ndarray:
        """For each value, whether it may depend on the variables."""
        varies = np.ones(self._width)
        for block in self._blocks:
            varies[block.columns] = np.tile(~block.constants, len(block.rows))
        return varies

    def _columns(self, count: int) -> np.ndarray:
        self._width += count
        return np.arange(self._width - count, self._width)


@dataclass(frozen=True)
class _Block:
    smooth: Smooth
    inputs: Affine
    rows: np.ndarray
    columns: np.ndarray

    @property
    def constants(self) -> np.ndarray:
        return np.bincount(self.smooth.jacobians.rows, minlength=self.smooth.values.outputs) == 0


class _Source:
    """Some values in the graph. All `slopes` are transposed Jacobians, since columns join for free."""

    def __init__(self, columns: np.ndarray, value: ca.MX) -> None:
        self.columns, self.value = columns, value
        self.pulls: list[ca.MX] = []  # parts of the Lagrangian's derivative by these values


class _Sum:
    """An affine expression in the graph."""

    def __init__(self, affine: Affine, sources: list[_Source], width: int) -> None:
        matrix, used = affine.matrix, np.zeros(width, dtype=bool)
        used[matrix.indices] = True
        variables, *calls = sources
        self.calls = [call for call in calls if isinstance(call, _Call) and used[call.columns].any()]
        sources = [variables, *self.calls]
        columns = np.concatenate([one.columns for one in sources])
        places = np.empty(width, dtype=int)
        places[columns] = np.arange(len(columns))
        own = sparse.csr_array(
            (matrix.data.copy(), places[matrix.indices], matrix.indptr), shape=(len(affine), len(columns))
        )
        own.sort_indices()
        pattern = ca.Sparsity(len(columns), len(affine), own.indptr.tolist(), own.indices.tolist())
        self._transposed = ca.MX(ca.DM(pattern, _dense(own.data)))
        values = ca.vertcat(*(one.value for one in sources))
        self.value = ca.mac(values.T, self._transposed, ca.MX(_dense(affine.offset).T)).T
        self._edges = [0, *accumulate(len(one.columns) for one in sources)]

    @cached_property
    def slopes(self) -> ca.MX:
        if not self.calls:
            return self._transposed
        identity = ca.MX(ca.DM.eye(self._edges[1]))
        return ca.horzcat(identity, *(call.slopes for call in self.calls)) @ self._transposed

    def pull(self, weights: ca.MX) -> None:
        """Hand the Lagrangian's derivative by this expression on to the blocks in it."""
        if self.calls:
            parts = ca.vertsplit(ca.densify(self._transposed @ weights), self._edges)
            for call, part in zip(self.calls, parts[1:], strict=True):
                call.pulls.append(part)


class _Call(_Source):
    """A block in the graph."""

    def __init__(self, block: _Block, inputs: _Sum) -> None:
        self._smooth, self._inputs, self._count = block.smooth, inputs, len(block.rows)
        varying = block.smooth.varying
        fixed = ca.reshape(_dense(block.rows[:, varying:]), -1, self._count)
        self._rows = ca.vertcat(ca.reshape(inputs.value, varying, self._count), fixed)
        super().__init__(block.columns, ca.vec(block.smooth.values.on_columns(self._rows)))

    @cached_property
    def slopes(self) -> ca.MX:
        return self._inputs.slopes @ self._jacobian.T

    def curvature(self) -> tuple[ca.MX, ca.MX] | None:
        """The slopes of the inputs, and the Lagrangian's Hessian by them. Ask later blocks first."""
        if not self.pulls:
            return None
        weights = sum(self.pulls[1:], self.pulls[0])
        if self._inputs.calls:
            self._inputs.pull(self._jacobian.T @ weights)
        if self._smooth.is_affine:
            return None
        rows = ca.vertcat(self._rows, ca.reshape(weights, -1, self._count))
        return self._inputs.slopes, self._diagonal("curvature", rows)

    @cached_property
    def _jacobian(self) -> ca.MX:
        return self._diagonal("jacobians", self._rows)

    def _diagonal(self, name: str, rows: ca.MX) -> ca.MX:
        """A block for each row. A derivative that does not exist, as an angle's at the origin, is zero."""
        kernel = getattr(self._smooth, name)
        block = ca.Sparsity.triplet(*kernel.shape, kernel.rows.tolist(), kernel.columns.tolist())
        pattern = ca.kron(ca.Sparsity.diag(self._count), block)
        if not block.nnz():
            return ca.MX(pattern)
        entries = ca.vec(kernel.entries.on_columns(rows))
        return ca.sparsity_cast(ca.if_else(ca.fabs(entries) < np.inf, entries, 0), pattern)


def _dense(values: np.ndarray) -> ca.DM:
    """A column. CasADi reads a list faster than an array."""
    return ca.DM(values.ravel().tolist())
