"""A sparse NLP as one CasADi graph of small functions, each mapped over many rows.

The functions' inputs z are affine in the variables x. The objective and the constraints are affine in x and
the functions' outputs y. Derivatives follow by the chain rule, as sparse products, so the graph has a few
dozen nodes however long the horizon is. Its numbers are one parameter, which CasADi reads from an array.
"""

from dataclasses import dataclass
from itertools import accumulate

import casadi as ca
import numpy as np

from ocpdsl.kernels.kernel import MatrixKernel
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.nlp.affine import Affine

OUTPUTS = 1 << 30  # the column of the first output; those of the variables start at 0


@dataclass(frozen=True)
class Graph:
    functions: dict[str, ca.Function]  # the NLP and its derivatives, under the names that CasADi gives them
    numbers: np.ndarray  # their parameter

    def evaluated(self, name: str, variables: np.ndarray) -> np.ndarray:
        """The nonzeros of a function's second output."""
        buffer, run = self.functions[name].buffer()
        values = np.zeros(self.functions[name].nnz_out(1))
        buffer.set_arg(0, variables.data)
        buffer.set_arg(1, self.numbers.data)
        buffer.set_res(1, values.data)
        run()
        return values


@dataclass(frozen=True)
class _Block:
    smooth: Smooth
    rows: Affine
    count: int
    first: int  # of its outputs


class Network:
    def __init__(self) -> None:
        self.size = self._outputs = 0
        self._blocks: list[_Block] = []

    def variables(self, count: int) -> np.ndarray:
        """The columns of some new variables."""
        self.size += count
        return np.arange(self.size - count, self.size)

    def apply(self, smooth: Smooth, inputs: Affine, rows: np.ndarray) -> Affine:
        """The outputs for each row. The inputs, which use variables alone, replace its varying part."""
        first, varying = self._outputs, smooth.varying
        self._outputs += len(rows) * smooth.values.outputs
        if self._outputs > first:
            whole = np.hstack([inputs.offset.reshape(-1, varying), rows[:, varying:]])
            row, column = np.divmod(inputs.terms.rows, varying)
            terms = Triplets(row * rows.shape[1] + column, *inputs.terms[1:])
            self._blocks.append(_Block(smooth, Affine(terms, whole.ravel()), len(rows), first))
        return Affine.of(OUTPUTS + np.arange(first, self._outputs))

    def graph(self, objective: Affine, constraints: Affine) -> Graph:
        size, count, blocks = self.size, len(constraints), self._blocks
        rows = Affine.stack([Affine.constant(np.zeros(0)), *(block.rows for block in blocks)])
        (cost_by_x, cost_by_y), (by_x, by_y) = _split(objective.terms), _split(constraints.terms)
        p, numbers, parts = _parameter(
            np.bincount(cost_by_x.columns, cost_by_x.values, size),
            (cost_by_y, 1, self._outputs),
            objective.offset,
            constraints.offset,
            rows.offset,
            (by_x, count, size),
            (by_y, count, self._outputs),
            (rows.terms, len(rows), size),
        )
        gradient, prices, cost, offset, start, jacobian, gather, spread = parts
        x, weight, multipliers = ca.MX.sym("x", size), ca.MX.sym("weight"), ca.MX.sym("multipliers", count)
        f, g, hessian = cost + ca.dot(gradient, x), ca.mac(jacobian, x, offset), ca.MX(size, size)
        if blocks:
            pulls = ca.mac(multipliers.T, gather, ca.densify(weight * prices)).T
            y, slopes, curvature = _called(blocks, ca.mac(spread, x, start), pulls)
            g, jacobian = ca.mac(gather, y, g), jacobian + gather @ slopes @ spread
            hessian = ca.triu(spread.T @ (curvature @ spread))
            if len(cost_by_y.values):
                f, gradient = ca.mac(prices, y, f), ca.mac(ca.densify(prices @ slopes), spread, gradient.T).T
        # IPOPT never asks for the values that come with the first derivatives.
        functions = {
            "nlp": ca.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"]),
            "grad_f": ca.Function("grad_f", [x, p], [cost, gradient]),
            "jac_g": ca.Function("jac_g", [x, p], [offset, jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, p, weight, multipliers], [hessian]),
        }
        return Graph(functions, numbers)


def _split(terms: Triplets) -> tuple[Triplets, Triplets]:
    """The terms in the variables, and those in the outputs."""
    rows, columns, values = terms.where(terms.columns >= OUTPUTS)
    return terms.where(terms.columns < OUTPUTS), Triplets(rows, columns - OUTPUTS, values)


def _parameter(*parts: np.ndarray | tuple[Triplets, int, int]) -> tuple[ca.MX, np.ndarray, list[ca.MX]]:
    """A symbol for the entries of vectors and of matrices with their shapes; its value; and they in it."""
    values, patterns = [], {}
    for index, part in enumerate(parts):
        if isinstance(part, tuple):
            terms, height, width = part
            part, rows, starts = terms.where(terms.values != 0).compressed(width)
            patterns[index] = ca.Sparsity(height, width, starts.tolist(), rows.tolist())
        values.append(part)
    symbol = ca.MX.sym("p", sum(map(len, values)))
    symbols = ca.vertsplit(symbol, [0, *accumulate(map(len, values))])
    shaped = [
        ca.sparsity_cast(one, patterns[at]) if at in patterns else one for at, one in enumerate(symbols)
    ]
    return symbol, np.concatenate(values, dtype=float), shaped


def _called(blocks: list[_Block], rows: ca.MX, pulls: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
    """The outputs, their Jacobian by the rows, and the Hessian of their sum with these weights."""
    edges = [0, *accumulate(len(block.rows) for block in blocks)]
    weights = ca.vertsplit(pulls, [*(block.first for block in blocks), pulls.size1()])
    values, slopes, curvatures = [], [], []
    for block, own, weight in zip(blocks, ca.vertsplit(rows, edges), weights, strict=True):
        smooth, own = block.smooth, ca.reshape(own, -1, block.count)
        values.append(smooth.values.on_columns(own))
        slopes.append((smooth.jacobians, own, smooth.values.outputs))
        own = ca.vertcat(own, ca.reshape(weight, -1, block.count))
        curvatures.append((smooth.curvature, own, smooth.values.inputs))
    return ca.veccat(*values), _diagonal(blocks, slopes), _diagonal(blocks, curvatures)


def _diagonal(blocks: list[_Block], calls: list[tuple[MatrixKernel, ca.MX, int]]) -> ca.MX:
    """A kernel's matrix for each row, padded to a height and to the width of the row.

    A derivative that does not exist, as an angle's at the origin, is zero.
    """
    entries, rows, counts, top = [], [], [np.zeros(1, dtype=int)], 0
    for block, (kernel, columns, height) in zip(blocks, calls, strict=True):
        if len(kernel.rows):
            entries.append(kernel.entries.on_columns(columns))
        rows.append((top + height * np.arange(block.count)[:, None] + kernel.rows).ravel())
        counts.append(np.tile(np.bincount(kernel.columns, minlength=block.smooth.values.inputs), block.count))
        top += height * block.count
    starts = np.concatenate(counts).cumsum()
    pattern = ca.Sparsity(top, len(starts) - 1, starts.tolist(), np.concatenate(rows).tolist())
    if not entries:
        return ca.MX(pattern)
    joined = ca.veccat(*entries)
    return ca.sparsity_cast(ca.if_else(ca.fabs(joined) < np.inf, joined, 0), pattern)
